"""What the default methods for general constraints need to know of a problem. It is computed before the loop."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, PyTree
from adajax.methods.auto.defaults import RowHints, first_penalties, precondition
from adajax.problems.constrained import ConstrainedOracle


def hints_for(oracle: ConstrainedOracle) -> dict[str, Any]:
    oracle, primal = jax.lax.stop_gradient(oracle), oracle.primal
    return (
        _for_program(oracle)
        if oracle.is_program
        else {"row_hints": _row_hints(oracle)._replace(primal=primal.geometry)}
    )


def _for_program(oracle: ConstrainedOracle) -> dict[str, Any]:
    (hessian, cost, _), (rows,), (x, (y,)) = oracle.primal.data, oracle.rows, oracle.x0
    bounds = jnp.abs(jnp.stack(rows.bounds(y)))
    bounds = jnp.where(jnp.isinf(bounds), 0, bounds).max(axis=0)
    return {"preconditioner": precondition(hessian, trees.scalar(cost, x), rows.matrix, bounds, oracle.primal.geometry)}


def _row_hints(oracle: ConstrainedOracle) -> RowHints:
    primal, y = oracle.primal, oracle.x0[1]
    x = primal.geometry.project(trees.widen(oracle.x0[0]))
    c, slopes = oracle.constraints(x, y)[0], oracle.slopes(x)
    violations = optax.tree.sub(c, oracle.nearest(c))
    # The start may be where f is nearly flat, so its slope is also taken where the constraints are likely to push x.
    distance = trees.scalar(trees.max_abs(jax.tree.map(trees.divide, violations, slopes)), x)
    aside = primal.geometry.project(optax.tree.add_scale(x, distance, trees.irregular_like(x)))
    sizes = jax.lax.map(
        lambda x: primal.geometry.slope(x, primal.evaluate(x)[1]), jax.tree.map(lambda *ends: jnp.stack(ends), x, aside)
    )
    gradient_size = jnp.nan_to_num(sizes, posinf=0).max() / optax.tree.size(x) ** 0.5

    def term_sizes(x: Point) -> PyTree:
        return oracle.map_rows(lambda rows, terms: rows.by_row(terms), oracle.term_sizes(x, y)[0])

    def objective_size(x: Point) -> jax.Array:
        return trees.abs_vdot(primal.evaluate(x)[1], x) + jnp.abs(primal.geometry.penalty_at(x))

    return RowHints(primal.geometry, first_penalties(x, gradient_size, violations, slopes), term_sizes, objective_size)
