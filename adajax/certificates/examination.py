"""Holding a point against the tolerance. That costs some tens of calls, so it waits until it may be worth them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.certificates import scales
from adajax.certificates.estimate import Estimate, estimate
from adajax.certificates.evidence import Evidence, Moment
from adajax.certificates.feasibility import feasibility
from adajax.certificates.kinks import Kink
from adajax.certificates.levels import FORGIVEN, Level
from adajax.certificates.measures import Measures, can_prove, error_of, has_gap, is_finite, measure, without_multipliers
from adajax.certificates.verdict import Reason, Tolerance, code, first_that_holds, tolerance_for
from adajax.problems.oracle import Oracle

_VANISHED = 1e-10  # of an entry's largest size. It only says when 0 is worth a try
_VALUE_ROUNDING = 64  # a value within so many ε of its terms is 0 for all that can be told


class Findings(NamedTuple):
    grounds: jax.Array  # the `Reason` for which the point seems to be a solution, or UNKNOWN
    measures: Measures  # of the point to report
    allowed: jax.Array  # the error of the value that the tolerance allows
    expected_error: jax.Array  # the gap or residual at which the relative test is likely to be met
    is_feasible: jax.Array
    is_nearly_feasible: jax.Array
    is_near_floor: jax.Array
    shortfall: jax.Array  # the largest relative error of any kind

    @property
    def seems_solved(self) -> jax.Array:
        return self.grounds != Reason.UNKNOWN.value


class _Relative(NamedTuple):
    """The outcome of the relative test of the value."""

    measures: Measures
    is_met: Any = False
    is_met_exactly: Any = False  # with no credit for rounding
    is_near_floor: Any = False
    expected_error: Any = 0.0
    shortfall: Any = 0.0


def no_findings(measures: Measures, tolerance: Tolerance, evidence: Evidence) -> Findings:
    zero, yes = jnp.zeros_like(tolerance.absolute), jnp.asarray(True)
    expected = jnp.maximum(evidence.default_tol, 0) if tolerance.is_relative else zero
    return Findings(code(Reason.UNKNOWN), measures, tolerance.absolute, expected, yes, yes, ~yes, zero)


def is_due(
    oracle: Oracle, measures: Measures, tolerance: Tolerance, evidence: Evidence, moment: Moment, is_stalled: jax.Array
) -> jax.Array:
    """Whether the run may have converged, or has stalled."""
    expected = tolerance.absolute
    if tolerance.is_relative:
        expected = jnp.maximum(expected, jnp.where(evidence.default_tol >= 0, evidence.default_tol, jnp.inf))
    if tolerance.is_relative and measures.value is not None:
        proving = jnp.maximum(expected, tolerance.relative * oracle.size_of(measures.value))
        expected = trees.select(has_gap(oracle, measures), proving, expected)
    # An early prediction can be far too small, so it is renewed each time that the run has tripled.
    age = moment.steps - evidence.probed_at
    is_outdated = tolerance.is_relative & (age // 2 > evidence.probed_at + 50)
    is_outdated |= is_stalled & (age > evidence.probed_at // 8)
    return (error_of(oracle, measures) <= expected) | (moment.is_regular & is_outdated)


def examine(
    oracle: Oracle, given: Measures, measures: Measures, tolerance: Tolerance, evidence: Evidence, is_stalled: jax.Array
) -> Findings:
    """`measures` are the `given` ones without remnants. They are reported only if they show a solution."""
    sizes = evidence.trail.sizes
    terms = scales.terms_at(oracle, measures, sizes)
    allowed = tolerance.relative * _size_of_value(oracle, measures, terms)
    allowance = scales.gap_allowance(oracle, measures, terms)

    curvature = None
    if tolerance.is_relative or oracle.has_rows:
        x_sizes = oracle.split(sizes)[0]
        curvature = scales.curvature_at(oracle, measures, terms, x_sizes)
        value = _relative_test(oracle, measures, terms, curvature, x_sizes, tolerance, is_stalled)
    else:
        floor = scales.rounding_floor(oracle, measures, terms)
        value = _Relative(measures, is_near_floor=error_of(oracle, measures) <= FORGIVEN[Level.NEAR_FLOOR] * floor)
    # Once a ray of descent is known, all that is left to find is a point that is feasible by the default tolerance.
    seeks_a_point = evidence.rays is not None and evidence.rays.has_descent_ray
    if curvature is not None:  # that search has no objective, so no row pushes against its curvature
        curvature = trees.select(seeks_a_point, optax.tree.zeros_like(curvature), curvature)
    rows = feasibility(oracle, measures, terms, curvature, _for_rows(oracle, tolerance, seeks_a_point), is_stalled)

    measures = value.measures._replace(gap=value.measures.gap + allowance)
    error = error_of(oracle, measures)
    is_within_tol = error <= tolerance.absolute
    is_bounded_by_gap = (measures.gap <= allowed) | (is_within_tol & (measures.gap <= tolerance.absolute))
    grounds = {
        Reason.UNKNOWN: seeks_a_point | ~jnp.isfinite(error),
        Reason.GAP: is_bounded_by_gap & can_prove(oracle, measures),
        Reason.RESIDUAL: is_within_tol & (tolerance.absolute > 0),
        Reason.ESTIMATE: rows.holds & value.is_met & value.is_met_exactly,
        Reason.ROUNDING: (rows.holds & value.is_met) | is_within_tol,
    }
    found = first_that_holds(grounds, Reason.UNKNOWN)
    is_reported = (found != Reason.UNKNOWN.value) | (seeks_a_point & rows.holds)
    return Findings(
        grounds=found,
        measures=trees.select(is_reported, measures, given._replace(gap=given.gap + allowance)),
        allowed=jnp.maximum(allowed, tolerance.absolute),
        expected_error=trees.scalar(value.expected_error, error),
        is_feasible=rows.holds,
        is_nearly_feasible=rows.is_near_floor,
        is_near_floor=rows.is_near_floor & value.is_near_floor & jnp.logical_not(seeks_a_point),
        shortfall=jnp.maximum(rows.shortfall, jnp.where(seeks_a_point, 0, value.shortfall)),
    )


def with_kink(oracle: Oracle, found: Findings, measures: Measures, kink: Kink, tolerance: Tolerance) -> Findings:
    """The findings with what the cuts show of the point that has these `measures`."""
    if measures.value is None or not tolerance.is_relative:
        return found
    size = oracle.size_of(measures.value)
    accepts_rounding = tolerance.accepts_rounding | (size <= _VALUE_ROUNDING * kink.rounding)
    allowed = tolerance.relative * size + jnp.where(accepts_rounding, kink.roundings_forgiven * kink.rounding, 0)
    decides = ~found.seems_solved & (kink.error <= allowed) & (accepts_rounding | (allowed >= kink.rounding))
    found = found._replace(
        is_near_floor=found.is_near_floor | (kink.error <= FORGIVEN[Level.NEAR_FLOOR] * kink.rounding)
    )
    return trees.select(decides, found._replace(grounds=code(Reason.CUTS), measures=measures), found)


def _size_of_value(oracle: Oracle, measures: Measures, terms: scales.Terms) -> jax.Array:
    """What the relative tolerance is a share of. Players' losses have no common unit, so the least stakes count."""
    if measures.value is not None:
        return oracle.size_of(measures.value)
    if oracle.players is None:
        return trees.abs_vdot(terms.own, measures.x)
    stakes = oracle.players.sums(jax.tree.map(lambda terms, x: jnp.abs(terms * x), terms.own, measures.x))
    # A player at 0 has no stakes. It counts unless its domain holds it there.
    moves = optax.tree.sub(oracle.primal_geometry.step(measures.x, measures.gradient, 1.0), measures.x)
    counts = (stakes > 0) | (oracle.players.sums(jax.tree.map(jnp.abs, moves)) > 0)
    return len(stakes) * jnp.nan_to_num(jnp.min(stakes, where=counts, initial=jnp.inf), posinf=0)


def _for_rows(oracle: Oracle, tolerance: Tolerance, seeks_a_point: Any) -> Tolerance:
    default = tolerance_for(oracle, None, None, is_zero=False)
    relative, is_loose = trees.select(
        seeks_a_point, (default.relative, default.is_loose), (tolerance.relative, tolerance.is_loose)
    )
    return dataclasses.replace(tolerance, relative=relative, is_loose=is_loose)


def _cleared(z: Point, sizes: Point, is_stalled: jax.Array) -> Point:
    within_rounding = max(FORGIVEN[Level.STALLED] * trees.epsilon(sizes), _VANISHED)
    share = trees.scalar(jnp.where(is_stalled, within_rounding, _VANISHED), sizes)
    return jax.tree.map(lambda z, size: jnp.where(jnp.abs(z) <= share * size, 0, z), z, sizes)


def has_remnants(measures: Measures, sizes: Point, is_stalled: jax.Array) -> jax.Array:
    return trees.max_abs(optax.tree.sub(_cleared(measures.point, sizes, is_stalled), measures.point)) > 0


def without_remnants(oracle: Oracle, measures: Measures, sizes: Point, is_stalled: jax.Array) -> Measures:
    """Those of the point with 0 in the entries that have all but vanished, unless that point is worse.

    No relative test is met on the way to a solution at 0, since the terms shrink with the error. At 0 itself it is.
    """
    z = _cleared(measures.point, sizes, is_stalled)
    cleared = measure(oracle, oracle.geometry.project(z, near=measures.point))
    is_no_worse = is_finite(cleared) & (error_of(oracle, cleared) <= 2 * error_of(oracle, measures))
    return trees.select(is_no_worse, cleared, measures)


def _relative_test(
    oracle: Oracle,
    measures: Measures,
    terms: scales.Terms,
    curvature: Point,
    x_sizes: Point,
    tolerance: Tolerance,
    is_stalled: jax.Array,
) -> _Relative:
    eps = trees.epsilon(measures.x)
    size = _size_of_value(oracle, measures, terms)
    allowed = tolerance.relative * size
    accepts_rounding = tolerance.accepts_rounding | (
        size <= _VALUE_ROUNDING * eps * trees.abs_vdot(terms.own, measures.x)
    )
    level = jnp.where(accepts_rounding, jnp.where(is_stalled, Level.STALLED, Level.AT_FLOOR), Level.EXACT)

    def estimated(measures: Measures, terms: scales.Terms) -> Estimate:
        return estimate(oracle, measures, terms, curvature, x_sizes, tolerance)

    if oracle.has_rows:  # where x needs no multipliers, those of a run only tend to 0, and have no scale
        zeros = optax.tree.zeros_like(measures.x)
        with_none = without_multipliers(oracle, measures), terms._replace(pulls=zeros, pulls_so_far=zeros)
        both = trees.stack([(measures, terms), with_none])
        estimates = jax.vmap(estimated)(*both)
        measures, found = trees.take((both[0], estimates), jnp.int32(estimates.error[1, level] <= allowed))
    else:
        found = estimated(measures, terms)

    holds = found.error <= allowed
    can_be_told = tolerance.is_relative & (accepts_rounding | (tolerance.relative >= eps))
    return _Relative(
        measures=measures,
        is_met=holds[level] & can_be_told,
        is_met_exactly=holds[Level.EXACT],
        is_near_floor=holds[Level.NEAR_FLOOR],
        expected_error=tolerance.is_relative * _expected_error(error_of(oracle, measures), found, allowed),
        shortfall=found.shortfall,
    )


def _expected_error(error: jax.Array, found: Estimate, allowed: jax.Array) -> jax.Array:
    by_estimate = trees.sqrt(trees.divide(allowed, found.error[Level.AT_FLOOR], 1.0))
    by_floor = trees.divide(FORGIVEN[Level.AT_FLOOR], found.roundings, 1.0)
    # The prediction is poor from far away, so the test is repeated at least every four decades.
    return jnp.nan_to_num(error * jnp.clip(jnp.nan_to_num(2 * jnp.maximum(by_estimate, by_floor)), 1e-4, 0.5))
