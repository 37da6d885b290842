"""Two equilibrium problems from economics and traffic."""

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax.problems.base import Known, VariationalInequality
from adajax.sets import NonNegative, Simplex


def nash_cournot() -> VariationalInequality:
    """Builds a Nash–Cournot market, in which five firms each choose an output qᵢ ≥ 0 to maximise their own profit.

    The total output Q = Σq sets the price p = (5000/Q)^(1/1.1). The operator is each firm's marginal cost minus its
    marginal revenue, Fᵢ = cᵢ + (qᵢ/5)^(1/bᵢ) − p + qᵢp/(1.1Q), with fixed cost parameters c and b. It is NaN outside
    the domain, so the problem needs a method that evaluates only feasible points.
    """
    x0, costs, exponents = np.full(5, 10.0), np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    return VariationalInequality(_marginal_loss, x0, NonNegative(), (costs, exponents))._knowing(_cournot_facts)


def _marginal_loss(q: jax.Array, costs: jax.Array, exponents: jax.Array) -> jax.Array:
    price = (5000 / q.sum()) ** (1 / 1.1)
    return costs + (q / 5) ** (1 / exponents) - price + q * price / (1.1 * q.sum())


def _cournot_facts(_: VariationalInequality) -> Known:
    return Known(solution=jnp.array([36.9325, 41.8181, 43.7066, 42.6592, 39.1790]))  # to four decimals


def braess(shortcut: bool = True) -> VariationalInequality:
    """Builds the traffic equilibrium of Braess's paradox, in which an extra road makes every journey slower.

    Six units of traffic travel from node 1 to node 2. A point holds the flows on the routes 1-3-2, 1-4-2 and, with
    the shortcut, 1-3-4-2. The operator gives the cost of each route. At a flow of v, the links 1→3, 1→4, 3→2, 3→4
    and 4→2 cost 10v, 50 + v, 50 + v, 10 + v and 10v. The problem's `args[0]` is the matrix that maps route flows to
    link flows.

    Args:
        shortcut: Whether the link 3→4 is open.

    Examples:
        >>> for network in problems.braess(), problems.braess(shortcut=False):
        ...     print(network.operator(adajax.solve(network).params).round(1))
        [92. 92. 92.]
        [83. 83.]
    """
    routes = np.array([[1.0, 0, 1, 0, 0], [0, 1, 0, 0, 1], [1, 0, 0, 1, 1]])[: 3 if shortcut else 2]
    args = routes.T, np.array([0.0, 50, 50, 10, 0]), np.array([10.0, 1, 1, 1, 10])
    x0 = 6 * np.eye(len(routes))[0]
    return VariationalInequality(_route_costs, x0, Simplex(6), args)._knowing(_braess_facts)


def _route_costs(flows: jax.Array, links: jax.Array, free_costs: jax.Array, slopes: jax.Array) -> jax.Array:
    return (free_costs + slopes * (links @ flows)) @ links


def _braess_facts(network: VariationalInequality) -> Known:
    links, _, slopes = network.args
    eigenvalues = np.linalg.eigvalsh(links.T @ (slopes[:, None] * links))
    even_split = trees.cast_like(np.full(links.shape[1], 6 / links.shape[1]), network.x0)
    return Known(even_split, None, eigenvalues[-1], eigenvalues[0])
