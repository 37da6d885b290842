"""Shipping from plants to markets at the least cost, with the prices that the multipliers give. The map is synthetic.

A plant's rent is what one more tonne of its capacity would save. A market's price is what one more tonne of its demand
would cost. Goods move only on routes where the rent and the freight add up to the price.
"""

import numpy as np
import scipy.sparse

import adajax
from adajax import problems

from output import panels, save

FREIGHT = 0.12  # dollars for a tonne and a kilometre


def main(plants=5, markets=24):
    rng = np.random.default_rng(0)
    sources, sinks = rng.uniform(0, 800, (plants, 2)), rng.uniform(0, 800, (markets, 2))
    demand = rng.uniform(200, 3000, markets).round()
    capacity = np.full(plants, (1.1 * demand.sum() / plants).round())
    cost = FREIGHT * np.linalg.norm(sources[:, None] - sinks, axis=-1)

    # The unknowns are the tonnes on each route. There is a row for each plant, and then one for each market.
    sent = scipy.sparse.kron(scipy.sparse.eye(plants), np.ones((1, markets)))
    received = scipy.sparse.kron(np.ones((1, plants)), scipy.sparse.eye(markets))
    lower, upper = np.r_[np.full(plants, -np.inf), demand], np.r_[capacity, np.full(markets, np.inf)]
    solution = adajax.solve(problems.linear_program(cost.ravel(), scipy.sparse.vstack([sent, received]), lower, upper))
    # A multiplier is at least 0 at an upper bound, and at most 0 at a lower one.
    flows, multipliers = np.asarray(solution.params).reshape(cost.shape), np.asarray(solution.multipliers[0])
    rents, prices = multipliers[:plants], -multipliers[plants:]
    print(solution)
    print(f"The markets pay ${prices @ demand:,.0f}: ${rents @ capacity:,.0f} in rent and the rest in freight")

    figure, (left, right) = panels(2, width=5)
    is_used = flows > 1
    for plant, market in np.argwhere(is_used):
        route = np.column_stack([sources[plant], sinks[market]])
        left.plot(*route, color="0.7", linewidth=0.5 + flows[plant, market] / 1000, zorder=0)
    colours = dict(vmin=0, vmax=prices.max(), edgecolors="black")
    left.scatter(*sources.T, c=rents, s=120, marker="s", **colours)
    figure.colorbar(left.scatter(*sinks.T, c=prices, **colours), label="rent or price, $ a tonne")
    left.set(title="Plants (squares) and markets", xlabel="km", ylabel="km", aspect="equal")
    delivered, paid = rents[:, None] + cost, np.broadcast_to(prices, cost.shape)
    right.scatter(paid[~is_used], delivered[~is_used], s=10, color="0.7", label="unused route")
    right.scatter(paid[is_used], delivered[is_used], s=18, label="used route")
    right.axline((0, 0), slope=1, color="black", linewidth=0.5)
    right.set(title="No route beats the price", xlabel="market's price, $ a tonne", ylabel="rent + freight, $ a tonne")
    right.legend(loc="lower right")
    save(figure, "transport")
    return solution, (cost, capacity, demand), (flows, rents, prices)


if __name__ == "__main__":
    main()
