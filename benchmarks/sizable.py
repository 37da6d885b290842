"""Problems with some thousands of variables and rows: too many for a cheap dense step, and hard without one.

Each generator returns the problem, and a function that gives the relative error of an answer with NumPy or SciPy alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import adajax
from adajax import penalties, problems, sets

from harness import main, seconds


def travel_cost(flows, free_times, capacities):
    """Beckmann's integral of the time t₀·(1 + 0.15·(v/c)⁴) on each link, where v is the flow from all origins."""
    load = flows.sum(axis=0) / capacities
    return jnp.sum(free_times * capacities * (load + 0.03 * load**5))


def traffic(seed, shape=(4, 6), congestion=1.0):
    """Trips between all nodes of a grid, with a flow for each origin and link. The default has Sioux Falls' sizes."""
    rng, nodes = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    roads = np.hstack([[nodes[:, :-1].ravel(), nodes[:, 1:].ravel()], [nodes[:-1].ravel(), nodes[1:].ravel()]])
    (tails, heads), n = np.hstack([roads, roads[::-1]]), nodes.size
    free_times = np.tile(rng.integers(2, 11, roads.shape[1]), 2).astype(float)
    capacities = np.tile(5000 * 5 ** rng.uniform(0, 1, roads.shape[1]) ** 2, 2)
    weights = rng.lognormal(0, 0.6, n)
    trips = np.outer(weights, weights) * rng.uniform(0.5, 1.5, (n, n)) * (1 - np.eye(n))
    trips *= congestion * 1.2 * capacities.sum() / (sum(shape) / 3) / trips.sum()
    incidence = scipy.sparse.csr_array(np.eye(n)[:, heads] - np.eye(n)[:, tails])
    balance, arrivals = scipy.sparse.kron(np.eye(n), incidence, "csr"), (trips - np.diag(trips.sum(axis=1))).ravel()

    def error(flows):
        """The tangent of the cost is least where each trip takes a shortest path, and that bounds the optimum."""
        flows = np.asarray(flows, float)
        total = flows.sum(axis=0)
        times = free_times * (1 + 0.15 * (total / capacities) ** 4)
        shortest = dijkstra(scipy.sparse.csr_array((times, (tails, heads))))
        excess = abs(times @ total - np.sum(trips * shortest)) / (times @ total)
        return max(excess, np.abs(balance @ flows.ravel() - arrivals).max() / np.abs(arrivals).max())

    rows = [adajax.LinearConstraint(balance, arrivals, arrivals)]
    start, data = np.zeros((n, len(tails))), (free_times, capacities)
    return adajax.Minimization(travel_cost, start, sets.NonNegative(), data, constraints=rows), error


def least_cvar(seed, assets=100, scenarios=2000, level=0.95):
    """Rockafellar and Uryasev's program in the weights, the value at risk, and each scenario's loss beyond that."""
    rng = np.random.default_rng(seed)
    common = rng.standard_t(4, (scenarios, 3)) @ rng.normal(0.5, 0.5, (3, assets))
    own = rng.standard_t(4, (scenarios, assets)) * rng.uniform(0.5, 2, assets)
    returns = rng.uniform(0, 1e-3, assets) + 0.01 * (common + own)
    cost = np.r_[np.zeros(assets), 1, np.full(scenarios, 1 / ((1 - level) * scenarios))]
    beyond = scipy.sparse.hstack([returns, np.ones((scenarios, 1)), scipy.sparse.eye_array(scenarios)])
    budget = np.r_[np.ones(assets), np.zeros(scenarios + 1)][None]
    least = np.r_[np.zeros(assets), -np.inf, np.zeros(scenarios)]

    def error(x):
        x = np.asarray(x, float)
        best = linprog(cost, -beyond, np.zeros(scenarios), budget, [1], [(low, None) for low in least]).fun
        return max(abs(cost @ x / best - 1), -(beyond @ x).min() / best, abs(x[:assets].sum() - 1))

    matrix = scipy.sparse.vstack([beyond, budget], "csr")
    lower, upper = np.r_[np.zeros(scenarios), 1], np.r_[np.full(scenarios, np.inf), 1]
    return problems.linear_program(cost, matrix, lower, upper, domain=sets.Box(least, np.inf)), error


def max_cut(seed, nodes=50, density=0.5):
    """Goemans and Williamson's relaxation: the largest ⟨L, X⟩/4 over semidefinite X with a unit diagonal."""
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.uniform(size=(nodes, nodes)) < density, 1) * rng.uniform(0.5, 1.5, (nodes, nodes))
    quarter = (np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T) / 4

    def error(x):
        """Against the mixing method, which moves one row of a factor of X at a time."""
        x, factor = np.asarray(x, float), np.linalg.qr(rng.normal(size=(nodes, nodes)))[0]
        for node in np.tile(np.arange(nodes), 3000):
            factor[node] = quarter[node] @ factor - quarter[node, node] * factor[node] + 1e-9 * factor[node]
            factor[node] /= np.linalg.norm(factor[node])
        return max(abs(np.sum(quarter * x) / np.sum(quarter * (factor @ factor.T)) - 1), np.abs(np.diag(x) - 1).max())

    rows = [adajax.Constraint(lambda x, _: jnp.diagonal(x), 1, 1)]
    domain = sets.PositiveSemidefinite()
    return adajax.Minimization(lambda x, c: -jnp.vdot(c, x), np.eye(nodes), domain, (quarter,), constraints=rows), error


def entropic_transport(seed, bins=100, temperature=0.01, floor=0.0):
    """Between two histograms of two bumps on [0, 1], at the squared distance. With no floor, their tails are tiny."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, bins)
    bumps = np.exp(-0.5 * ((places - rng.uniform(0.1, 0.9, (2, 2, 1))) / rng.uniform(0.05, 0.15, (2, 2, 1))) ** 2)
    bumps += floor
    (sources, sinks), costs = bumps.sum(axis=1) / bumps.sum(axis=(1, 2))[:, None], (places[:, None] - places) ** 2

    def error(plan):
        """Against Sinkhorn's iteration, as a share of the whole mass."""
        kernel, columns = np.exp(-costs / temperature), np.ones(bins)
        for _ in range(20_000):
            rows = sources / (kernel @ columns)
            columns = sinks / (rows @ kernel)
        return np.abs(plan - rows[:, None] * kernel * columns).sum()

    rows = [
        adajax.Constraint(lambda plan, _: plan.sum(axis=0), sinks, sinks),
        adajax.Constraint(lambda plan, _: plan.sum(axis=1), sources, sources),
    ]
    given = np.outer(sources, sinks), sets.NonNegative(), (costs,)
    entropy = penalties.Entropy(temperature)
    return adajax.Minimization(lambda plan, c: jnp.vdot(c, plan), *given, penalty=entropy, constraints=rows), error


KINDS = {
    "traffic": [lambda seed=seed: traffic(seed, congestion=2.0 ** (seed % 3 - 1)) for seed in range(9)],
    "least CVaR": [lambda seed=seed: least_cvar(seed) for seed in range(2)],
    "max-cut": [lambda seed=seed: max_cut(seed, density=0.1 + 0.2 * seed) for seed in range(5)],
    "entropic transport": [lambda seed=seed: entropic_transport(seed) for seed in range(2)],
}


def runs(kind):
    """For each problem of this kind: its solution by the default in float64, its error, and the time."""
    for build in KINDS[kind]:
        with jax.enable_x64():
            problem, error = build()
            time, found = seconds(lambda problem=problem: jax.device_get(adajax.solve(problem)))
        yield found, error(found.params), time


def middle_sizes():
    for kind in KINDS:
        found, errors, times = zip(*runs(kind), strict=True)
        steps, converged = [int(own.steps) for own in found], sum(bool(own.converged) for own in found)
        print(f"{kind}: {converged} of {len(found)} converged in {min(steps):,} to {max(steps):,} steps; ", end="")
        print(
            f"largest error {max(errors):.0e}; first call {times[0]:.0f} s; median later {np.median(times[1:]):.1f} s"
        )


if __name__ == "__main__":
    main(middle_sizes)
