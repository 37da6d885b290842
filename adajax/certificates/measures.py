"""What one call of the problem shows about a point: its value, its gap and its residual."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.trees import Point, PyTree
from adajax.certificates.lower_bounds import Bundle, bundle_gap
from adajax.problems.oracle import Oracle

_FAR_BETTER = 4  # where means do this much better than single gradients, there is likely a kink
_VALUE_ROUNDING = 16  # in units of ε


class Measures(NamedTuple):
    """A problem that has only an `estimate` gives no gradients, and an inequality no values."""

    point: Point  # z
    x: Point
    y: PyTree
    gap: jax.Array
    residual: jax.Array
    value: Any = None
    loss: Any = None  # the value without the penalty
    own_gradient: Point = None  # the operator of the problem's function
    gradient: Point = None  # that, and the pull Σ Jᵀy of the rows
    rows: PyTree = ()  # c(x)
    violation: Any = 0.0
    are_finite: tuple[jax.Array, ...] = ()  # each constraint's value and gradient
    looks_non_smooth: Any = False
    own_error: Any = None  # the error without the help of a run's lower bounds


@Compiled  # so that it is traced once, however many parts of a run need it
def measure(oracle: Oracle, z: Point) -> Measures:
    x, y = oracle.split(z)
    infinity = trees.scalar(jnp.inf, x)
    measures = Measures(z, x, y, infinity, infinity, looks_non_smooth=jnp.asarray(False), own_error=infinity)
    if not oracle.is_exact:
        return measures
    loss, own_gradient = oracle.objective(x)
    value = None if loss is None else loss + oracle.penalty_term(x)
    measures = measures._replace(value=value, loss=loss, own_gradient=own_gradient, gradient=own_gradient)
    if oracle.has_rows:
        each = oracle.constraints.evaluate_each(x, y)
        c, pull = oracle.constraints.gathered(x, each)
        measures = measures._replace(
            gradient=optax.tree.add(own_gradient, pull),
            rows=c,
            violation=trees.scalar(trees.max_abs(oracle.constraints.violations(c)), x),
            are_finite=tuple(map(trees.all_finite, each)),
        )
    return _with_errors(oracle, measures)


def without_multipliers(oracle: Oracle, measures: Measures) -> Measures:
    """The measures of the same x with y = 0."""
    y = optax.tree.zeros_like(measures.y)
    return _with_errors(oracle, measures._replace(point=(measures.x, y), y=y, gradient=measures.own_gradient))


def _with_errors(oracle: Oracle, measures: Measures) -> Measures:
    x, own = measures.x, oracle.functions
    gap = own["gap"](x) if "gap" in own else _gap(oracle, measures)
    residual = own["residual"](x) if "residual" in own else oracle.primal_geometry.residual(x, measures.gradient)
    if oracle.has_rows:
        slackness = trees.abs_vdot(measures.y, oracle.constraints.slack(measures.rows, measures.y))
        residual = functools.reduce(jnp.maximum, (residual, measures.violation, trees.scalar(slackness, x)))
    measures = measures._replace(gap=gap, residual=residual)
    return measures._replace(own_error=error_of(oracle, measures))


def _gap(oracle: Oracle, measures: Measures) -> jax.Array:
    """On feasible points f is at least the Lagrangian, and that is at least its tangent at x."""
    x, y, geometry = measures.x, measures.y, oracle.primal_geometry
    if not oracle.has_rows:
        return geometry.gap(x, measures.gradient, measures.loss)
    supports = oracle.constraints.supports(y)
    terms = trees.abs_vdot(y, measures.rows) + trees.total(jax.tree.map(jnp.abs, supports))
    below = trees.scalar(trees.total(supports) - trees.vdot(y, measures.rows) + 2 * trees.epsilon(x) * terms, x)
    lagrangian = None if measures.loss is None else measures.loss - jnp.where(jnp.isinf(below), 0, below)
    return jnp.maximum(below + geometry.tangent_gap(x, measures.loss, lagrangian, measures.gradient), 0)


def measure_answer(oracle: Oracle, z: Point, bundle: Bundle | None, is_mean: Any) -> Measures:
    """The measures of a method's answer, with the help of the lower bounds that its run has kept.

    Args:
        is_mean: Whether the answer is the mean of the queries in the bundle. In a game, its bound holds only there.
    """
    if bundle is None:
        return measure(oracle, z)._replace(looks_non_smooth=jnp.asarray(is_mean))
    measures = measure(oracle, z if bundle.point is None else trees.select(is_mean, bundle.point.value, z))
    geometry = oracle.geometry
    from_bounds = bundle_gap(bundle, geometry, measures.x, measures.loss)
    from_bounds = trees.select(bundle.point is None or is_mean, from_bounds, measures.gap)
    looks_non_smooth = is_mean | (_FAR_BETTER * from_bounds < measures.gap)
    if oracle.has_gap(z) is not True:
        of_mean = geometry.residual(measures.x, bundle.slope.value)
        looks_non_smooth |= (bundle.count > 0) & (_FAR_BETTER * of_mean < measures.residual)
    return measures._replace(gap=jnp.minimum(measures.gap, from_bounds), looks_non_smooth=looks_non_smooth)


def has_gap(oracle: Oracle, measures: Measures) -> Any:
    """Whether the gap is the error here. A loss can void it, by falling below its stated bound."""
    expected = oracle.has_gap(measures.x)
    may_be_void = oracle.primal_geometry.has_penalty and expected is not False
    return expected & jnp.isfinite(measures.gap) if may_be_void else expected


def can_prove(oracle: Oracle, measures: Measures) -> jax.Array:
    """Whether a small gap is a proof. If it is finite only by chance, rounding may hide an endless slope."""
    return (measures.violation == 0) & jnp.asarray(
        oracle.has_gap(measures.x) | oracle.primal_geometry.has_gap(measures.x)
    )


def error_of(oracle: Oracle, measures: Measures) -> jax.Array:
    """What `tol` applies to."""
    return trees.select(has_gap(oracle, measures), measures.gap, measures.residual)


def is_finite(measures: Measures) -> jax.Array:
    numbers = measures.point, measures.value, measures.gradient, measures.rows
    return trees.all_finite(numbers) & ~jnp.isnan(measures.gap + measures.residual)


def merit_of(oracle: Oracle, measures: Measures, wins_ties: bool) -> jax.Array:
    """By which the answers of two methods compare. Values that differ only by rounding are a tie."""
    merit = error_of(oracle, measures)
    if oracle.is_gradient and oracle.values_match_operator:
        merit = measures.value - wins_ties * _VALUE_ROUNDING * trees.epsilon(measures.x) * jnp.abs(measures.value)
    return jnp.where(jnp.isnan(merit), jnp.inf, merit)
