"""Holding a point against the tolerance. That costs some tens of calls, so it waits until it may be worth them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.certificates import scales
from adajax.certificates.estimate import Estimate, estimate
from adajax.certificates.evidence import Evidence
from adajax.certificates.feasibility import feasibility
from adajax.certificates.levels import FORGIVEN, Level
from adajax.certificates.measures import Measures, error_of, has_gap, is_finite, measure, without_multipliers
from adajax.certificates.verdict import Tolerance, tolerance_for
from adajax.problems.oracle import Oracle

_VANISHED = 1e-10  # of an entry's largest size. It only says when 0 is worth a try
_VALUE_ROUNDING = 64  # a value within so many ε of its terms is 0 for all that can be told


class Findings(NamedTuple):
    measures: Measures  # with an allowance for rounding in the gap, and without multipliers that are not needed
    allowed: jax.Array  # the error of the value that the tolerance allows
    expected_error: jax.Array  # the gap or residual at which the relative test is likely to be met
    is_met: jax.Array  # by the estimate
    needs_rounding: jax.Array  # to be met
    is_near_floor: jax.Array
    is_feasible: jax.Array
    shortfall: jax.Array  # the largest relative error of any kind


def unexamined(measures: Measures, tolerance: Tolerance, evidence: Evidence) -> Findings:
    zero, no = jnp.zeros_like(tolerance.absolute), jnp.asarray(False)
    expected = jnp.maximum(evidence.default_tol, 0) if tolerance.is_relative else zero
    return Findings(measures, zero, expected, no, no, no, ~no, zero)


def is_worth_examining(
    oracle: Oracle,
    measures: Measures,
    tolerance: Tolerance,
    evidence: Evidence,
    steps: jax.Array,
    is_regular: Any,
    is_stalled: jax.Array,
) -> Any:
    """Whether the run may have converged, or has stalled. With rows, only an examination can tell either."""
    if oracle.has_rows:
        return True
    expected = tolerance.absolute
    if tolerance.is_relative:
        expected = jnp.maximum(expected, jnp.where(evidence.default_tol >= 0, evidence.default_tol, jnp.inf))
    if tolerance.is_relative and measures.value is not None:
        proving = jnp.maximum(expected, tolerance.relative * jnp.abs(measures.value))
        expected = trees.select(has_gap(oracle, measures), proving, expected)
    # An early prediction can be far too small, so it is renewed each time that the run has tripled.
    age = steps - evidence.probed_at
    is_outdated = tolerance.is_relative & (age // 2 > evidence.probed_at + 50)
    is_outdated |= is_stalled & (age > evidence.probed_at // 8)
    return (error_of(oracle, measures) <= expected) | (is_regular & is_outdated)


def examine(
    oracle: Oracle, measures: Measures, tolerance: Tolerance, sizes: Point, is_stalled: jax.Array, seeks_a_point: Any
) -> Findings:
    """Holds the point against the tolerance.

    Args:
        sizes: The largest that the entries of z have had.
        seeks_a_point: Whether only feasibility is in question, since a ray of descent is known.
    """
    if tolerance.is_relative:
        measures = _without_remnants(oracle, measures, sizes, is_stalled)
    x, zero, no = measures.x, jnp.zeros_like(tolerance.absolute), jnp.asarray(False)
    terms = scales.terms_at(oracle, measures, sizes)
    value_terms = trees.abs_vdot(terms.own, x)
    size = value_terms if measures.value is None else jnp.abs(measures.value)
    allowed = tolerance.relative * size
    findings = Findings(measures, jnp.maximum(tolerance.absolute, allowed), zero, no, no, no, ~no, zero)
    if not oracle.has_rows:
        floor = scales.rounding_floor(oracle, measures, terms)
        allowance = trees.select(has_gap(oracle, measures), scales.gap_allowance(oracle, x, terms, floor), zero)
        is_near_floor = error_of(oracle, measures) <= FORGIVEN[Level.NEAR_FLOOR] * floor
        measures = measures._replace(gap=measures.gap + allowance)
        findings = findings._replace(measures=measures, is_near_floor=is_near_floor)
        if not tolerance.is_relative:
            return findings

    accepts_rounding = tolerance.accepts_rounding | (size <= _VALUE_ROUNDING * trees.epsilon(x) * value_terms)
    level = jnp.where(accepts_rounding, jnp.where(is_stalled, Level.STALLED, Level.AT_FLOOR), Level.EXACT)
    measures, value = _best_estimate(oracle, measures, terms, sizes, tolerance, allowed, level)
    holds = value.error <= allowed
    can_be_told = accepts_rounding | (tolerance.relative >= trees.epsilon(x))
    findings = findings._replace(
        measures=measures,
        expected_error=_expected_error(error_of(oracle, measures), value, allowed) if tolerance.is_relative else zero,
        is_met=holds[level] & can_be_told & tolerance.is_relative,
        needs_rounding=~holds[Level.EXACT],
        is_near_floor=holds[Level.NEAR_FLOOR],
        shortfall=value.shortfall,
    )
    if not oracle.has_rows:
        return findings
    default = tolerance_for(oracle, None, None, is_zero=False)
    asked = tolerance._replace(
        relative=jnp.where(seeks_a_point, default.relative, tolerance.relative),
        is_loose=tolerance.is_loose & ~seeks_a_point,
    )
    rows = feasibility(oracle, measures, terms, asked, is_stalled)
    return findings._replace(
        is_met=rows.holds & (findings.is_met | seeks_a_point),
        is_near_floor=rows.is_near_floor & findings.is_near_floor,
        is_feasible=rows.is_near_floor,
        shortfall=jnp.maximum(rows.shortfall, jnp.where(seeks_a_point, 0, value.shortfall)),
    )


def _without_remnants(oracle: Oracle, measures: Measures, sizes: Point, is_stalled: jax.Array) -> Measures:
    """Those of the point with 0 in the entries that have all but vanished, unless that point is worse.

    No relative test is met on the way to a solution at 0, since the terms shrink with the error. At 0 itself it is.
    """
    eps = trees.epsilon(sizes)
    share = trees.scalar(jnp.where(is_stalled, max(FORGIVEN[Level.STALLED] * eps, _VANISHED), _VANISHED), sizes)
    z = jax.tree.map(lambda z, size: jnp.where(jnp.abs(z) <= share * size, 0, z), measures.point, sizes)

    def better() -> Measures:
        cleared = measure(oracle, oracle.geometry.project(z, near=measures.point))
        is_no_worse = is_finite(cleared) & (error_of(oracle, cleared) <= 2 * error_of(oracle, measures))
        return trees.select(is_no_worse, cleared, measures)

    return when(trees.max_abs(optax.tree.sub(z, measures.point)) > 0, better, measures)


def _best_estimate(
    oracle: Oracle,
    measures: Measures,
    terms: scales.Terms,
    sizes: Point,
    tolerance: Tolerance,
    allowed: jax.Array,
    level: jax.Array,
) -> tuple[Measures, Estimate]:
    """With the run's multipliers, or with none if x needs none. Then those of a run only tend to 0, with no scale."""
    curvature = scales.curvature_at(oracle, measures, terms, oracle.split(sizes)[0])

    def estimated(measures: Measures, terms: scales.Terms) -> Estimate:
        return estimate(oracle, measures, terms, curvature, oracle.split(sizes)[0], tolerance)

    if not oracle.has_rows:
        return measures, estimated(measures, terms)
    zeros = optax.tree.zeros_like(measures.x)
    both = trees.stack(
        [(measures, terms), (without_multipliers(oracle, measures), terms._replace(pulls=zeros, pulls_so_far=zeros))]
    )
    found = jax.vmap(estimated)(*both)
    needs_none = found.error[1, level] <= allowed
    return trees.take((both[0], found), needs_none.astype(jnp.int32))


def _expected_error(error: jax.Array, value: Estimate, allowed: jax.Array) -> jax.Array:
    by_estimate = trees.sqrt(trees.divide(allowed, value.error[Level.AT_FLOOR], 1.0))
    by_floor = trees.divide(FORGIVEN[Level.AT_FLOOR], value.roundings, 1.0)
    # The prediction is poor from far away, so the test is repeated at least every four decades.
    return error * jnp.clip(jnp.nan_to_num(2 * jnp.maximum(by_estimate, by_floor)), 1e-4, 0.5)
