"""The one place where a status is decided."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.certificates import rays
from adajax.certificates.corroboration import Objections, objections
from adajax.certificates.evidence import LONGEST_PERIOD, Evidence, Moment, Trail, has_stood_still, is_cycling, swung
from adajax.certificates.examination import Findings
from adajax.certificates.inquiry import Case, Inquiry, inquire, no_inquiry
from adajax.certificates.measures import Measures, can_prove, error_of, is_finite
from adajax.certificates.verdict import Reason, Status, Tolerance, code, first_that_holds
from adajax.methods.core.progress import has_stalled
from adajax.problems.oracle import Oracle

# Up to each count of steps, the period of the checks. One costs about two calls, or a dozen with rows.
_PERIODS = (120, 10), (600, 20), (None, LONGEST_PERIOD)
_PERIODS_WITH_ROWS = (200, 20), (1000, 40), (4000, 100), (None, 200)


class Verdict(NamedTuple):
    status: jax.Array
    reason: jax.Array
    measures: Measures  # of the point to report
    tol: jax.Array
    evidence: Evidence
    is_feasible: Any = True  # or nearly so


def check_period(oracle: Oracle, steps: jax.Array) -> jax.Array:
    """The steps between two checks. A late one wastes half a period, so longer runs check less often."""
    *earlier, (_, longest) = _PERIODS_WITH_ROWS if oracle.has_rows else _PERIODS
    period = jnp.int32(longest)
    for limit, shorter in reversed(earlier):
        period = jnp.where(steps < limit, shorter, period)
    return period


def judge(oracle: Oracle, before: Evidence, case: Case, inquiry: Inquiry | None = None) -> Verdict:
    """The verdict on a case that was opened with the evidence `before`. Without `inquiry`, it makes one if needed."""
    measures, tolerance, moment = case.measures, case.tolerance, case.moment
    if not oracle.is_exact:
        tol = trees.scalar(jnp.nan, measures.x) if tolerance.is_relative else tolerance.absolute
        verdict = Verdict(code(Status.MAX_STEPS), code(Reason.UNKNOWN), measures, tol, before)
    elif tolerance.is_zero:
        verdict = _without_estimates(oracle, measures, tolerance, before, moment)
    else:
        inquiry = inquiry or when(case.needs_inquiry, lambda: inquire(oracle, case), no_inquiry(oracle, case))
        verdict = _weigh(oracle, before, case, inquiry)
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
    against = objections(oracle, measures, is_exact, moment.query, zero, zero, is_zero=True)
    status = first_that_holds({Status.CONVERGED: is_exact & ~against.is_refuted}, Status.MAX_STEPS)
    reasons = {
        Reason.REFUTED: against.is_refuted,
        Reason.GAP: is_exact & (measures.gap == 0) & can_prove(oracle, measures),
        Reason.RESIDUAL: is_exact,
    }
    return Verdict(
        status, first_that_holds(reasons, Reason.UNKNOWN), _unless_refuted(measures, against), zero, evidence
    )


def _weigh(oracle: Oracle, before: Evidence, case: Case, inquiry: Inquiry) -> Verdict:
    """A checked ray overrules the findings, and so does any probe that speaks against them."""
    measures, moment, takes_marks = case.measures, case.moment, case.takes_marks
    found, progress, tol, proofs, against = inquiry
    swing = swung(case.evidence.trail.swing, oracle.split(moment.query)[0], progress.step == moment.steps)
    evidence = case.evidence._replace(progress=progress, trail=case.evidence.trail._replace(swing=swing))
    is_stalled = has_stalled(progress, moment.steps)
    # The error at a kink rests until the cuts surround it, so there only the end of their search counts.
    has_ended = (is_stalled & ~case.kink.is_searching) | case.kink.is_final
    is_exhausted = moment.is_regular & moment.is_last_resort & has_ended
    statuses = {
        Status.INFEASIBLE: proofs.is_infeasible,
        Status.UNBOUNDED: before.rays is not None and before.rays.has_descent_ray & found.is_feasible,
        Status.MAX_STEPS: against.is_refuted | against.is_running_away | (found.seems_solved & proofs.has_descent_ray),
        Status.CONVERGED: found.seems_solved,
        Status.PRECISION_LIMIT: is_exhausted & found.is_near_floor,
    }
    status = first_that_holds(statuses, Status.MAX_STEPS)
    has_converged = status == Status.CONVERGED.value
    reason = jnp.where(has_converged, found.grounds, _obstacle(oracle, found, against, is_stalled, evidence.trail))

    cannot_move = against.is_refuted & (error_of(oracle, measures) == 0) & (moment.steps > 0)
    # At a kink the best answer may rest for long, while a mean of subgradient steps catches up with it.
    is_resting = is_stalled & has_stood_still(evidence.trail, moment.steps) & ~measures.looks_non_smooth
    is_resting &= ~case.kink.is_searching
    is_stuck = cannot_move | is_resting
    trail = trees.select(takes_marks, evidence.trail, before.trail)
    predicts = takes_marks & case.needs_inquiry & ~found.seems_solved
    evidence = evidence._replace(
        default_tol=jnp.where(predicts, found.expected_error, before.default_tol),
        probed_at=jnp.where(predicts, moment.steps, before.probed_at),
        rays=rays.noted(before.rays, measures.point, proofs, takes_marks),
        trail=trail._replace(gives_up=takes_marks & is_stuck & (not oracle.is_stochastic)),
    )
    multipliers = trees.select(proofs.is_infeasible, proofs.farkas_ray, found.measures.y)
    reported = _unless_refuted(found.measures._replace(point=oracle.join(found.measures.x, multipliers)), against)
    return Verdict(status, reason, reported, tol, evidence, found.is_nearly_feasible)


def _unless_refuted(measures: Measures, against: Objections) -> Measures:
    """A gap from a gradient that is not the slope bounds nothing."""
    return measures._replace(gap=jnp.where(against.is_refuted, jnp.inf, measures.gap))


def _obstacle(oracle: Oracle, found: Findings, against: Objections, is_stalled: jax.Array, trail: Trail) -> jax.Array:
    violated = Reason.VIOLATES_LINEAR_ROWS if oracle.constraints.are_linear else Reason.VIOLATES_CURVED_ROWS
    obstacles = {
        Reason.REFUTED: against.is_refuted,
        Reason.RUNNING_AWAY: against.is_running_away,
        Reason.NOISY: oracle.is_stochastic,
        Reason.CYCLING: is_stalled & is_cycling(trail) & ~found.is_near_floor & (oracle.ready_made is None),
        Reason.NON_SMOOTH: found.measures.looks_non_smooth,
        violated: is_stalled & ~found.is_nearly_feasible,
        Reason.STALLED if oracle.ready_made is None else Reason.STALLED_THOUGH_CONVEX: is_stalled,
    }
    return first_that_holds(obstacles, Reason.PROGRESSING)
