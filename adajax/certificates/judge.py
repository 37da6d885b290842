"""The one place where a status is decided."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.certificates import corroboration, rays
from adajax.certificates.evidence import Evidence, extended, has_stood_still
from adajax.certificates.examination import Findings, examine, is_worth_examining, unexamined
from adajax.certificates.measures import Measures, error_of, has_gap, is_finite
from adajax.certificates.verdict import Reason, Status, Tolerance, code, first_that_holds
from adajax.methods.core.progress import has_stalled, note_error
from adajax.problems.oracle import Oracle

# Up to each count of steps, the period of the checks. One costs about two calls, or a dozen with rows.
_PERIODS = (120, 10), (600, 20), (None, 40)
_PERIODS_WITH_ROWS = (200, 20), (1000, 40), (4000, 100), (None, 200)


class Moment(NamedTuple):
    """Where a run stands at a check. Only a regular check leaves marks, so that a pause changes nothing."""

    steps: jax.Array
    is_regular: Any
    query: Point


class Verdict(NamedTuple):
    status: jax.Array
    reason: jax.Array
    measures: Measures  # of the point to report
    tol: jax.Array
    evidence: Evidence


def check_period(oracle: Oracle, steps: jax.Array) -> jax.Array:
    """The steps between two checks. A late one wastes half a period, so longer runs check less often."""
    *earlier, (_, longest) = _PERIODS_WITH_ROWS if oracle.has_rows else _PERIODS
    period = jnp.int32(longest)
    for limit, shorter in reversed(earlier):
        period = jnp.where(steps < limit, shorter, period)
    return period


def is_new(evidence: Evidence, moment: Moment) -> Any:
    """Whether this check leaves marks. A resumed run repeats its last check, which must not count twice."""
    return moment.is_regular & (moment.steps >= evidence.trail.next_step)


def judge(oracle: Oracle, measures: Measures, tolerance: Tolerance, evidence: Evidence, moment: Moment) -> Verdict:
    if not oracle.is_exact:
        tol = trees.scalar(jnp.nan, measures.x) if tolerance.is_relative else tolerance.absolute
        verdict = Verdict(code(Status.MAX_STEPS), code(Reason.UNKNOWN), measures, tol, evidence)
    elif tolerance.is_zero:
        verdict = _without_estimates(oracle, measures, tolerance, evidence, moment)
    else:
        verdict = _weigh(oracle, measures, tolerance, evidence, moment)
    is_valid = ~jnp.isnan(tolerance.absolute + tolerance.relative)
    has_failed = ~(is_finite(measures) & trees.all_finite(moment.query) & is_valid)
    trail = verdict.evidence.trail._replace(culprit=_culprit(oracle, measures, moment.query))
    return verdict._replace(
        status=jnp.where(has_failed, code(Status.NON_FINITE), verdict.status),
        evidence=verdict.evidence._replace(trail=trail),
    )


def _culprit(oracle: Oracle, measures: Measures, query: Point) -> jax.Array:
    """The first constraint, counting from 1, that is not finite at a finite x, or has spoilt its multiplier there."""
    x, y = oracle.split(query)
    culprit = jnp.int32(0)
    for number, (_, part) in reversed(list(enumerate(oracle.constraints.listed(y)))):
        fails = trees.all_finite(measures.point) & ~measures.are_finite[number]
        culprit = jnp.where(fails | (trees.all_finite(x) & ~trees.all_finite(part)), number + 1, culprit)
    return culprit


def _without_estimates(
    oracle: Oracle, measures: Measures, tolerance: Tolerance, evidence: Evidence, moment: Moment
) -> Verdict:
    zero = tolerance.absolute
    is_exact = error_of(oracle, measures) == 0
    is_refuted = corroboration.objections(oracle, measures, is_exact, moment.query, zero, zero, is_zero=True).is_refuted
    status = first_that_holds({Status.CONVERGED: is_exact & ~is_refuted}, Status.MAX_STEPS)
    reasons = {Reason.REFUTED: is_refuted, Reason.GAP: is_exact & (measures.gap == 0), Reason.RESIDUAL: is_exact}
    measures = measures._replace(gap=jnp.where(is_refuted, jnp.inf, measures.gap))
    return Verdict(status, first_that_holds(reasons, Reason.UNKNOWN), measures, zero, evidence)


def _weigh(oracle: Oracle, measures: Measures, tolerance: Tolerance, before: Evidence, moment: Moment) -> Verdict:
    steps = moment.steps
    trail = extended(before.trail, measures, steps)
    leaves_marks = is_new(before, moment)
    progress = before.progress
    if not oracle.has_rows:
        progress = trees.select(leaves_marks, note_error(progress, error_of(oracle, measures), steps), progress)
    is_stalled = has_stalled(progress, steps) & moment.is_regular
    seeks_a_point = oracle.has_rows and before.rays is not None and before.rays.has_descent_ray

    is_examined = is_worth_examining(oracle, measures, tolerance, before, steps, moment.is_regular, is_stalled)
    found = when(
        is_examined,
        lambda: examine(oracle, measures, tolerance, trail.sizes, is_stalled, seeks_a_point),
        unexamined(measures, tolerance, before),
    )
    as_given, measures = measures, found.measures
    error = error_of(oracle, measures)
    if oracle.has_rows:  # rows have no common unit, so their progress is that of their relative errors
        progress = trees.select(leaves_marks, note_error(progress, found.shortfall, steps), progress)

    is_proved = is_examined & (measures.gap <= found.allowed) & (measures.violation == 0)
    is_within_tol = is_examined & (error <= tolerance.absolute)
    seems_solved = (is_proved | is_within_tol | found.is_met) & jnp.isfinite(error) & jnp.logical_not(seeks_a_point)
    tol = jnp.maximum(tolerance.absolute, jnp.where(found.is_met | is_proved, error, found.expected_error))
    tol = trees.select(has_gap(oracle, measures), jnp.maximum(tol, found.allowed), tol)

    # Iterates that run off along a ray make no progress. And far along one, the gradient can drown in its rounding.
    looks_for_rays = seems_solved | (moment.is_regular & (progress.step < steps))
    proofs = rays.search(oracle, as_given, before.rays, trail.sizes, looks_for_rays, seems_solved)
    against = corroboration.objections(oracle, measures, seems_solved, moment.query, tol, found.allowed, is_zero=False)
    is_doubted = against.is_refuted | against.is_running_away | proofs.has_descent_ray
    is_at_limit = is_stalled & has_stalled(progress, steps) & found.is_near_floor
    statuses = {
        Status.INFEASIBLE: proofs.is_infeasible,
        Status.UNBOUNDED: seeks_a_point & found.is_met,
        Status.CONVERGED: seems_solved & ~is_doubted,
        Status.PRECISION_LIMIT: is_at_limit & ~seems_solved & jnp.logical_not(seeks_a_point),
    }
    status = first_that_holds(statuses, Status.MAX_STEPS)

    grounds = {Reason.GAP: is_proved, Reason.RESIDUAL: is_within_tol, Reason.ROUNDING: found.needs_rounding}
    obstacle = _obstacle(oracle, measures, found, against, has_stalled(progress, steps))
    reason = jnp.where(status == Status.CONVERGED.value, first_that_holds(grounds, Reason.ESTIMATE), obstacle)

    trail = trees.select(leaves_marks, trail, before.trail)
    is_stuck = (is_stalled & has_stood_still(trail, steps)) | (against.is_refuted & (error == 0) & (steps > 0))
    trail = trail._replace(gives_up=leaves_marks & is_stuck & (not oracle.is_stochastic))
    is_noted = is_examined & leaves_marks & (status != Status.CONVERGED.value)
    after = Evidence(
        default_tol=jnp.where(is_noted, found.expected_error, before.default_tol),
        probed_at=jnp.where(is_noted, steps, before.probed_at),
        progress=progress,
        rays=rays.noted(before.rays, as_given.point, proofs, leaves_marks),
        trail=trail,
    )
    measures = trees.select(seems_solved | found.is_met, measures, as_given)
    measures = measures._replace(
        point=oracle.join(measures.x, trees.select(proofs.is_infeasible, proofs.farkas_ray, measures.y)),
        gap=jnp.where(against.is_refuted, jnp.inf, measures.gap),
    )
    return Verdict(status, reason, measures, tol, after)


def _obstacle(
    oracle: Oracle, measures: Measures, found: Findings, against: corroboration.Objections, is_stalled: jax.Array
) -> jax.Array:
    violated = Reason.VIOLATES_LINEAR_ROWS if oracle.constraints.are_linear else Reason.VIOLATES_CURVED_ROWS
    obstacles = {
        Reason.REFUTED: against.is_refuted,
        Reason.RUNNING_AWAY: against.is_running_away,
        Reason.NOISY: oracle.is_stochastic,
        Reason.NON_SMOOTH: measures.looks_non_smooth,
        violated: is_stalled & ~found.is_feasible,
        Reason.STALLED if oracle.ready_made is None else Reason.STALLED_THOUGH_CONVEX: is_stalled,
    }
    return first_that_holds(obstacles, Reason.PROGRESSING)
