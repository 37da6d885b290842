"""What a method may know of a problem besides its operator. It is worked out once, before the loop."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, PyTree
from adajax.methods.auto.defaults import RowHints, first_penalties, precondition
from adajax.problems.oracle import Oracle


def shortcuts(oracle: Oracle) -> dict[str, Any]:
    """Extras with which a method can save work."""
    change = None if oracle.ready_made is None or oracle.has_rows else oracle.ready_made._rough_change(oracle.data)
    return {} if change is None else {"change_fn": change}


def hints_on_rows(oracle: Oracle) -> dict[str, Any]:
    """The extras that the default methods for general constraints need."""
    if not oracle.has_rows:
        return {}
    constant = jax.lax.stop_gradient(oracle)
    if oracle.is_program:
        return {"preconditioner": _preconditioner(constant)}
    return {"row_hints": _row_hints(constant)._replace(primal=oracle.primal_geometry)}


def _preconditioner(oracle: Oracle) -> PyTree:
    hessian, cost, _ = oracle.data
    (rows,) = oracle.rows
    x, (y,) = oracle.x0
    lower, upper = rows.bounds(y)
    return precondition(hessian, trees.scalar(cost, x), rows.matrix, lower, upper, oracle.primal_geometry)


def _row_hints(oracle: Oracle) -> RowHints:
    geometry = oracle.primal_geometry
    constraints = oracle.constraints
    x, y = trees.widen(oracle.x0)
    x = geometry.project(x)
    slopes = constraints.slopes(x, y)
    violations = constraints.violations(constraints.evaluate(x, y)[0])
    # The start may be where f is nearly flat, so its slope is also taken where the constraints are likely to push x.
    distance = trees.scalar(trees.max_abs(jax.tree.map(trees.divide, violations, slopes)), x)
    aside = geometry.project(optax.tree.add_scale(x, distance, trees.irregular_like(x)))
    sizes = jax.lax.map(lambda x: geometry.slope(x, oracle.objective(x)[1]), trees.stack([x, aside]))
    gradient_size = jnp.nan_to_num(sizes, posinf=0).max() / optax.tree.size(x) ** 0.5

    def term_sizes(x: Point) -> PyTree:
        return constraints.term_sizes(x, y)[0]

    def objective_size(x: Point) -> jax.Array:
        return trees.abs_vdot(oracle.objective(x)[1], x) + jnp.abs(geometry.penalty_at(x))

    return RowHints(geometry, first_penalties(x, gradient_size, violations, slopes), term_sizes, objective_size)
