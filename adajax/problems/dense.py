"""A small problem's rows and domain as dense arrays, for the methods that factorise them."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_dense
from adajax._base.trees import Point
from adajax.methods.interior.program import DenseProgram
from adajax.methods.interior.sequential import DenseRows
from adajax.problems.oracle import Oracle
from adajax.sets import Box


def dense_side(oracle: Oracle) -> int:
    """The number of variables and rows, if the problem is made of bounds on those and has no penalty. Otherwise 0."""
    geometry = oracle.primal_geometry
    if not oracle.has_rows or geometry.has_penalty or not oracle.is_minimization:
        return 0
    are_bounds = all(isinstance(rows.allowed.domain, Box) for (rows,) in oracle.constraints.listed())
    has_form = jax.eval_shape(geometry.as_box_and_row, oracle.x0[0]) is not None
    return optax.tree.size(oracle.x0) if are_bounds and has_form else 0


def dense_rows(oracle: Oracle) -> DenseRows:
    """The domain's row comes last among the rows."""
    x, y = trees.widen(oracle.x0)
    vector, listed = trees.ravel(x)[0], oracle.constraints.listed(y)
    domain = trees.cast(oracle.primal_geometry.as_box_and_row(x), vector.dtype)
    of_rows = [jnp.stack([trees.ravel(side)[0] for side in rows.bounds(part)]) for rows, part in listed]
    of_x = jnp.stack([jnp.broadcast_to(side, vector.shape) for side in (domain.lower, domain.upper)])
    bounds = jnp.column_stack([*of_rows, jnp.stack([domain.least, domain.most]), of_x])

    def jacobian(x: Point) -> jax.Array:
        parts = [rows.jacobian(x, part, oracle.data) for rows, part in listed]
        return jnp.vstack([*parts, jnp.broadcast_to(domain.weights, vector.shape)])

    return DenseRows(bounds, jacobian)


def dense_program(oracle: Oracle) -> DenseProgram:
    hessian, cost, _ = oracle.data
    x, rows = trees.widen(oracle.x0)[0], dense_rows(oracle)
    objective = trees.cast((as_dense(hessian), cost), x.dtype)
    hessian, cost = optax.tree.scale(trees.scalar(oracle.objective_weight, x), objective)
    return DenseProgram(hessian, cost, rows.jacobian(x), rows.bounds)
