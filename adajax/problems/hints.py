"""What a method may know of a problem besides its operator. It is worked out once, before the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.pytrees import find_all
from adajax._base.sparse import is_sparse
from adajax._base.trees import Point, PyTree
from adajax.methods.auto.defaults import SMALL_PROGRAM, RowHints, Sizes, first_penalties, precondition, working_set_size
from adajax.penalties import L1, ElasticNet
from adajax.problems.base import LinearFit, Problem
from adajax.problems.dense import dense_rows, dense_side
from adajax.problems.oracle import Oracle
from adajax.sets import Treeplex


class Survey(NamedTuple):
    """The numbers behind the hints. A part that does not apply is None."""

    rows: PyTree  # what the default method for general constraints needs
    rough_copy: PyTree


def survey_of(oracle: Oracle, is_default: bool) -> Survey:
    constant = jax.lax.stop_gradient(oracle)
    if not oracle.has_rows:
        return Survey(None, (oracle.ready_made or Problem)._rough_copy(constant.data))
    if not is_default:
        return Survey(None, None)
    return Survey(_preconditioner(constant) if oracle.is_program else _first_penalties(constant), None)


def shortcuts(oracle: Oracle, survey: Survey) -> dict[str, Any]:
    """Extras with which a method can save work."""
    if working_set(oracle):
        return {"on_columns": functools.partial(_on_columns, oracle)}
    if dense_side(oracle) and not oracle.is_program:
        return {"dense_rows": functools.partial(dense_rows, oracle)}
    if oracle.ready_made is None or survey.rough_copy is None:
        return {}
    return {"change_fn": functools.partial(oracle.ready_made._rough_change, survey.rough_copy)}


def sizes(oracle: Oracle, is_batch: bool) -> Sizes:
    variables = optax.tree.size(oracle.split(oracle.x0)[0])
    return Sizes(
        variables, working_set(oracle), dense_side(oracle), _may_have_kinks(oracle), _is_on_trees(oracle), is_batch
    )


def dense_entries(oracle: Oracle) -> int:
    """Of the matrix that each run of a batch may factorise at once."""
    side = dense_side(oracle)
    return side**2 if side <= SMALL_PROGRAM else 0


def working_set(oracle: Oracle) -> int:
    """How many features at a time a sparse linear fit should work on, or 0 for all."""
    geometry = oracle.primal_geometry
    is_sparse_fit = isinstance(geometry.penalty, L1 | ElasticNet) and geometry.without_penalty().is_everything
    if oracle.has_rows or not (is_sparse_fit and issubclass(oracle.ready_made or Problem, LinearFit)):
        return 0
    return 0 if is_sparse(oracle.data[0]) else working_set_size(*oracle.data[0].shape)


def _is_on_trees(oracle: Oracle) -> bool:
    geometry = oracle.primal_geometry
    has_tree = bool(find_all(geometry.domain, lambda node: isinstance(node, Treeplex)))
    return has_tree and geometry.has_regrets and not geometry.has_penalty


def hints_on_trees(oracle: Oracle) -> dict[str, Any]:
    """A probe cannot move a sequence that is never reached, so `equilibrated` reads the payoffs instead."""
    knows_terms = oracle.kind == "bilinear game" and oracle.ready_made is not None
    return {"term_sums_fn": oracle.term_sums} if knows_terms and _is_on_trees(oracle) else {}


def _may_have_kinks(oracle: Oracle) -> bool:
    geometry = oracle.primal_geometry
    has_slopes = oracle.is_gradient and oracle.values_match_operator
    may_lack_derivative = geometry.has_penalty and geometry.has_users_code
    is_smooth = oracle.ready_made is not None and oracle.ready_made._is_smooth
    return has_slopes and not is_smooth and not may_lack_derivative


def _on_columns(oracle: Oracle, indices: jax.Array) -> Callable[[Point], tuple[Any, Point]]:
    assert oracle.ready_made is not None and issubclass(oracle.ready_made, LinearFit)
    return oracle.replace(data=oracle.ready_made._on_columns(oracle.data, indices)).objective


def hints_on_rows(oracle: Oracle, survey: Survey) -> dict[str, Any]:
    """The extras of the default method for general constraints."""
    if survey.rows is None:
        return {}
    if oracle.is_program:
        return {"preconditioner": survey.rows}
    constant = jax.lax.stop_gradient(oracle)

    def term_sizes(x: Point) -> PyTree:
        return constant.constraints.term_sizes(x, trees.widen(constant.x0)[1])[0]

    def objective_size(x: Point) -> jax.Array:
        return trees.abs_vdot(constant.objective(x)[1], x) + jnp.abs(constant.primal_geometry.penalty_at(x))

    def violations(x: Point) -> PyTree:
        return constant.constraints.violations(constant.constraints.evaluate(x, trees.widen(constant.x0)[1])[0])

    return {"row_hints": RowHints(oracle.primal_geometry, survey.rows, term_sizes, objective_size, violations)}


def _preconditioner(oracle: Oracle) -> PyTree:
    hessian, cost, _ = oracle.data
    (rows,) = oracle.rows
    x, (y,) = oracle.x0
    lower, upper = rows.bounds(y)
    return precondition(hessian, trees.scalar(cost, x), rows.matrix, lower, upper, oracle.primal_geometry)


def _first_penalties(oracle: Oracle) -> PyTree:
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
    return first_penalties(x, gradient_size, violations, slopes)
