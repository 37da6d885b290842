"""How a run can end, and the one function that says how it has. The codes are a stored format."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import Point
from adajax.problems.oracle import Oracle


class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        CONVERGED: The answer is within the tolerance. `certified` says whether that is proved or estimated.
        MAX_STEPS: The steps ran out first, or the run had stalled for good.
        NON_FINITE: The run met NaN or infinity, and returns its last checked finite point.
        PRECISION_LIMIT: Rounding keeps the run from reaching the tolerance, or from showing that it has.
        INNER_SOLVE_FAILED: The steps ran out, and an inner solve had missed its tolerance.
        NOT_RUN: A sweep was interrupted before this run.
        INFEASIBLE: No point satisfies the constraints. `multipliers` holds the proof.
        UNBOUNDED: `params` is feasible, and the objective falls without limit along `state.rays.descent_ray`.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    PRECISION_LIMIT = 3
    INNER_SOLVE_FAILED = 4
    NOT_RUN = 5
    INFEASIBLE = 6
    UNBOUNDED = 7


UNDECIDED = Status.MAX_STEPS  # nothing is claimed, so a run goes on if it has steps left
WITHOUT_ANSWER = Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED  # their point is not even near a solution


class Reason(enum.IntEnum):
    """The evidence for what a run claims, or what kept it from converging."""

    UNKNOWN = 0
    GAP = 1
    RESIDUAL = 2
    ESTIMATE = 3
    ROUNDING = 4
    PROGRESSING = 5
    NOISY = 6
    REFUTED = 7
    RUNNING_AWAY = 8
    NON_SMOOTH = 9
    STALLED = 10
    STALLED_THOUGH_CONVEX = 11
    VIOLATES_LINEAR_ROWS = 12
    VIOLATES_CURVED_ROWS = 13
    CUTS = 14
    CYCLING = 15
    FIRST_ORDER = 16
    RAY = 17
    COLLINEAR = 18
    UNRESOLVED = 19
    NEAR = 20
    INFINITE_SLOPE = 21


class Verdict(NamedTuple):
    """What `certify` found at a point.

    Attributes:
        claim: CONVERGED, INFEASIBLE or UNBOUNDED. Otherwise it is UNDECIDED.
        reason: The evidence for the claim, what a probe found against it, or UNKNOWN.
        point: The point to report. It may differ from the given one by entries rounded to 0, or by its multipliers.
        tol: The gap or residual at which the tolerance is met, or is expected to be.
        expected_error: The gap or residual at which to try again. It is NaN if the point says nothing of that.
        relative_error: The largest of any kind, by which to tell progress where rows have no common unit.
        is_near_floor: Whether the point is no answer, but rounding may be to blame.
        descent_ray: A direction along which the objective falls without limit, if `has_descent_ray`.
        lower_point: One that refutes this point, if the reason is COLLINEAR.
        is_pending: Whether nothing is claimed only because `certify` was not thorough.
    """

    claim: jax.Array
    reason: jax.Array
    point: Point
    value: Any
    gap: jax.Array
    residual: jax.Array
    tol: jax.Array
    expected_error: jax.Array
    relative_error: jax.Array
    is_near_floor: jax.Array
    is_nearly_feasible: jax.Array
    has_descent_ray: Any = None
    descent_ray: Point = None
    lower_point: Point = None
    is_pending: Any = None


class Trend(NamedTuple):
    """What `monitor` makes of the checks so far."""

    has_failed: Any  # the run has met NaN or infinity
    is_monitored: bool = False  # if not, as with `tol=0`, nothing else is known
    is_stalled: Any = False  # its error has not fallen during the latter half of its steps
    is_exhausted: Any = False  # it is stalled at a scheduled check, and no better cuts will come
    has_stopped: Any = False  # its answer no longer moves, so more steps cannot help
    is_cycling: Any = False
    looks_non_smooth: Any = False
    is_near: Any = False  # under constraints, it still moves and nearly meets the optimality conditions


class Outcome(NamedTuple):
    status: jax.Array
    reason: jax.Array
    is_final: jax.Array  # whether the run ends here, even if it has steps left


def outcome(
    oracle: Oracle, verdict: Verdict, trend: Trend, is_last_resort: Any, inner_failures: Any, earlier: Any = None
) -> Outcome:
    """The status of a run that ends at this check. Only the verdict can claim anything about the problem.

    Args:
        is_last_resort: Whether no later stage could get past what looks like the limit of precision.
        inner_failures: How many of the method's inner solves have missed their tolerance.
        earlier: The reason at the check before. What a probe found then stands until `certify` runs again.
    """
    has_claim = verdict.claim != UNDECIDED.value
    is_at_limit = verdict.is_near_floor & trend.is_exhausted & is_last_resort
    unfinished = {Status.PRECISION_LIMIT: is_at_limit, Status.INNER_SOLVE_FAILED: inner_failures > 0}
    status = jnp.where(has_claim, verdict.claim, first_that_holds(unfinished, Status.MAX_STEPS))
    status = trees.select(trend.has_failed, code(Status.NON_FINITE), status)

    is_convex = oracle.ready_made is not None
    violates = Reason.VIOLATES_LINEAR_ROWS if oracle.constraints.are_linear else Reason.VIOLATES_CURVED_ROWS
    obstacles = {
        Reason.NOISY: oracle.is_stochastic,
        Reason.INFINITE_SLOPE: (earlier == Reason.INFINITE_SLOPE.value) & jnp.isnan(verdict.expected_error),
        Reason.CYCLING: trend.is_cycling & ~verdict.is_near_floor & (not is_convex),
        Reason.NON_SMOOTH: trend.looks_non_smooth,
        Reason.NEAR: trend.is_near,
        violates: trend.is_stalled & ~verdict.is_nearly_feasible,
        Reason.STALLED_THOUGH_CONVEX if is_convex else Reason.STALLED: trend.is_stalled,
    }
    needs_obstacle = (verdict.reason == Reason.UNKNOWN.value) & trend.is_monitored
    reason = jnp.where(needs_obstacle, first_that_holds(obstacles, Reason.PROGRESSING), verdict.reason)
    reason = trees.select(trend.has_failed, code(Reason.UNKNOWN), reason)
    return Outcome(status, reason, has_claim | is_at_limit | trend.has_failed | trend.has_stopped)


def code(member: enum.IntEnum) -> jax.Array:
    return jnp.asarray(member.value, jnp.int32)


def first_that_holds(conditions: dict[Any, Any], otherwise: enum.IntEnum) -> jax.Array:
    """The code of the first key whose condition holds."""
    found = code(otherwise)
    for member, holds in reversed(conditions.items()):
        found = trees.select(holds, code(member), found)
    return found
