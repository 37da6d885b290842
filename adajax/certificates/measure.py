"""What one call of the problem shows about a point: its value, its gap and its residual. Every check begins here."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.compiling import Compiled
from adajax._base.trees import Point, PyTree
from adajax.certificates.bundle import Bundle, bundle_gap
from adajax.problems.oracle import Oracle

_FAR_BETTER = 4  # where means do this much better than single gradients, there is likely a kink


class Measures(NamedTuple):
    """A problem that has only an `estimate` gives no gradients, and an inequality no values."""

    x: Point
    y: PyTree  # the multipliers, or () if there are no rows
    gap: jax.Array
    residual: jax.Array
    value: Any = None
    loss: Any = None  # the value without the penalty
    operator: Point = None  # of the problem's function, such as ∇f
    gradient: Point = None  # of the Lagrangian: the operator plus Σ Jᵀy
    rows: PyTree = ()  # c(x)
    violation: Any = 0.0
    are_finite: PyTree = ()  # for each row, its constraint's value and gradient
    looks_non_smooth: Any = False


@Compiled  # so that it is traced once, however many parts of a run need it
def measure(oracle: Oracle, z: Point) -> Measures:
    x, y = oracle.split(z)
    infinity = trees.scalar(jnp.inf, x)
    measures = Measures(x, y, infinity, infinity, looks_non_smooth=jnp.asarray(False))
    if not oracle.is_exact:
        return measures
    loss, operator = oracle.objective(x)
    value = None if loss is None else loss + oracle.penalty_term(x)
    measures = measures._replace(value=value, loss=loss, operator=operator, gradient=operator)
    if oracle.has_rows:
        c, row_gradient, are_finite = oracle.constraints.checked(x, y)
        measures = measures._replace(
            gradient=optax.tree.add(operator, row_gradient),
            rows=c,
            violation=trees.scalar(trees.max_abs(oracle.constraints.violations(c)), x),
            are_finite=are_finite,
        )
    return _with_errors(oracle, measures)


def without_multipliers(oracle: Oracle, measures: Measures) -> Measures:
    """The measures of the same x with y = 0."""
    return _with_errors(oracle, measures._replace(y=optax.tree.zeros_like(measures.y), gradient=measures.operator))


def _with_errors(oracle: Oracle, measures: Measures) -> Measures:
    """With rows, the residual is the largest of the errors in the KKT conditions."""
    x, own = measures.x, oracle.functions
    gap = own["gap"](x) if "gap" in own else _gap(oracle, measures)
    residual = own["residual"](x) if "residual" in own else oracle.primal_geometry.residual(x, measures.gradient)
    if oracle.has_rows:
        slackness = trees.abs_vdot(measures.y, oracle.constraints.slack(measures.rows, measures.y))
        residual = functools.reduce(jnp.maximum, (residual, measures.violation, trees.scalar(slackness, x)))
    return measures._replace(gap=gap, residual=residual)


def _gap(oracle: Oracle, measures: Measures) -> jax.Array:
    """On feasible points f is at least the Lagrangian, and that is at least its tangent at x."""
    x, y, geometry = measures.x, measures.y, oracle.primal_geometry
    if not oracle.has_rows:
        return geometry.gap(x, measures.gradient, measures.loss)
    supports = oracle.constraints.supports(y)
    terms = trees.abs_vdot(y, measures.rows) + trees.total(jax.tree.map(jnp.abs, supports))
    below = trees.total(supports) - trees.vdot(y, measures.rows) + rounding.OF_A_SUM * trees.epsilon(x) * terms
    below = trees.scalar(below, x)
    lagrangian = None if measures.loss is None else measures.loss - jnp.where(jnp.isinf(below), 0, below)
    return jnp.maximum(below + geometry.tangent_gap(x, measures.loss, lagrangian, measures.gradient), 0)


def with_bundle(oracle: Oracle, measures: Measures, bundle: Bundle | None, is_mean: Any) -> Measures:
    """The measures of a method's answer, with the help of the lower bounds that its run has kept.

    Args:
        is_mean: Whether the answer is the mean of the queries in the bundle. In a game, its bound holds only there.
    """
    if bundle is None:
        return measures._replace(looks_non_smooth=jnp.asarray(is_mean))
    geometry = oracle.geometry
    from_bounds = bundle_gap(bundle, geometry, measures.x, measures.loss)
    from_bounds = trees.select(bundle.point is None or is_mean, from_bounds, measures.gap)
    looks_non_smooth = is_mean | (_FAR_BETTER * from_bounds < measures.gap)
    if oracle.has_gap(measures.x) is not True:
        of_mean = geometry.residual(measures.x, bundle.slope.value)
        looks_non_smooth |= (bundle.count > 0) & (_FAR_BETTER * of_mean < measures.residual)
    return measures._replace(gap=jnp.minimum(measures.gap, from_bounds), looks_non_smooth=looks_non_smooth)


def point_of(oracle: Oracle, measures: Measures) -> Point:
    return oracle.join(measures.x, measures.y)


def has_gap(oracle: Oracle, measures: Measures) -> Any:
    """Whether the gap is the error here. A loss can void it, by falling below its stated bound."""
    expected = oracle.has_gap(measures.x)
    may_be_void = oracle.primal_geometry.has_penalty and expected is not False
    return expected & jnp.isfinite(measures.gap) if may_be_void else expected


def error_of(oracle: Oracle, measures: Measures) -> jax.Array:
    """What `tol` applies to: the gap if there is one, and otherwise the residual."""
    return trees.select(has_gap(oracle, measures), measures.gap, measures.residual)


def is_finite(measures: Measures) -> jax.Array:
    numbers = measures.x, measures.y, measures.value, measures.gradient, measures.rows
    return trees.all_finite(numbers) & ~jnp.isnan(measures.gap + measures.residual)
