"""Generated games with known equilibria, in uneven units."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, minimize

import adajax
from adajax import sets


def cournot_loss(firm, outputs, intercept, slope, costs, stakes):
    return stakes[firm] * outputs[firm] * (costs[firm] - intercept + slope * jnp.stack(outputs).sum())


def cournot(intercept, slope, costs, capacity=None, stakes=None, unit=1.0):
    """The price is intercept − slope·Σq. A firm counts its loss in its own currency, and the capacity has a `unit`."""
    firms = len(costs)
    losses = [functools.partial(cournot_loss, firm) for firm in range(firms)]
    rows = None if capacity is None else [adajax.LinearConstraint(unit * jnp.ones(firms), upper=unit * capacity)]
    data = intercept, slope, costs, np.ones(firms) if stakes is None else stakes
    return adajax.Game(losses, [0.0] * firms, sets.NonNegative(), data, constraints=rows)


def cournot_equilibrium(intercept, slope, costs, capacity=np.inf):
    """The outputs and the price of the capacity. Only the cheapest firms produce."""

    def outputs(toll):
        ordered = np.sort(costs) + toll
        prices = (intercept + np.cumsum(ordered)) / np.arange(2, len(costs) + 2)
        return np.maximum(prices.min() - costs - toll, 0) / slope

    is_binding = outputs(0).sum() > capacity
    toll = brentq(lambda toll: outputs(toll).sum() - capacity, 0, intercept, xtol=1e-300) if is_binding else 0.0
    return outputs(toll), toll


def random_market(rng, firms):
    money, goods = 10 ** rng.uniform(-2, 4, 2)
    return 100 * money, money / goods, money * rng.uniform(5, 70, firms)


def grid_network(side):
    """Links lead right and down. Returns the node-link incidence, and each path from corner to corner by its links."""
    nodes = np.arange(side * side).reshape(side, side)
    links = [
        *zip(nodes[:, :-1].flat, nodes[:, 1:].flat, strict=True),
        *zip(nodes[:-1].flat, nodes[1:].flat, strict=True),
    ]
    incidence = np.array([[(node == tail) * 1.0 - (node == head) for tail, head in links] for node in nodes.flat])

    def paths_from(node):
        onward = [(number, head) for number, (tail, head) in enumerate(links) if tail == node]
        return [np.eye(len(links))[number] + rest for number, head in onward for rest in paths_from(head)] or [0.0]

    return incidence, np.array(paths_from(0))


def travel_times(flows, free_times, capacities):
    return free_times * (1 + 0.15 * (flows / capacities) ** 4)


def random_roads(rng, links):
    cars, minutes = 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-2, 3)
    return cars * rng.uniform(2, 4), minutes * rng.uniform(1, 3, links), cars * rng.uniform(0.5, 1.5, links)


def traffic_by_links(incidence, demand, free_times, capacities):
    supply = np.zeros(len(incidence))
    supply[[0, -1]] = demand, -demand
    conservation = adajax.LinearConstraint(incidence, supply, supply)
    start, data = np.zeros(incidence.shape[1]), (free_times, capacities)
    return adajax.VariationalInequality(travel_times, start, sets.NonNegative(), data, constraints=[conservation])


def flows_by_paths(paths, demand, free_times, capacities):
    """SciPy minimises Beckmann's potential over the shares of the paths."""
    times = free_times / free_times.sum()

    def potential(shares):
        flows = demand * shares @ paths
        value = times @ (flows + 0.03 * flows * (flows / capacities) ** 4) / demand
        return value, paths @ travel_times(flows, times, capacities)

    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    even = np.full(len(paths), 1 / len(paths))
    found = minimize(potential, even, jac=True, bounds=[(0, 1)] * len(paths), constraints=whole, tol=1e-16)
    return demand * found.x @ paths
