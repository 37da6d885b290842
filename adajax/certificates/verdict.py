"""What the judge is asked, and what it can answer. The codes are a stored format."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax.methods.core.progress import has_stalled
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


WITHOUT_ANSWER = Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED  # their point is not even near a solution


class Reason(enum.IntEnum):
    """The evidence on which a run converged, or what kept it from converging."""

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


def code(member: Status | Reason) -> jax.Array:
    return jnp.asarray(member.value, jnp.int32)


def first_that_holds(conditions: dict[Any, Any], otherwise: Status | Reason) -> jax.Array:
    """The code of the first key whose condition holds."""
    found = code(otherwise)
    for member, holds in reversed(conditions.items()):
        found = trees.select(holds, code(member), found)
    return found


def reason_of_older(solution: Any) -> Any:
    """The reason of a result from before format 3, as far as its numbers show it.

    Where an estimate decided, `tol` was raised to the gap. So only a gap below `tol` was a proof.
    """
    state = solution.state
    xp = jnp if is_traced(solution.status) else np
    converged = solution.status == Status.CONVERGED.value
    is_proved = (solution.gap < solution.tol) & (solution.multipliers is None)
    reasons = {
        Reason.GAP: converged & is_proved,
        Reason.ESTIMATE: converged,
        Reason.UNKNOWN: state is None or ~xp.isfinite(state.progress.error),
    }
    if state is not None:
        reasons[Reason.NOISY] = state.seed is not None
        reasons[Reason.NON_SMOOTH] = state.looks_non_smooth is not None and state.looks_non_smooth
        reasons[Reason.STALLED_THOUGH_CONVEX] = has_stalled(state.progress, state.steps)
    conditions = [xp.broadcast_to(holds, np.shape(converged)) for holds in reasons.values()]
    return xp.select(conditions, [reason.value for reason in reasons], Reason.PROGRESSING.value).astype(np.int32)


def default_rtol(oracle: Oracle) -> float:
    """An inequality gets a tenth, since the terms in its scale add up to more than a value would."""
    rtol = 1e-7 if trees.working_dtype(oracle.x0) == jnp.float64 else 1e-4
    return rtol if oracle.has_values else rtol / 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tolerance:
    """What the user asked for. A part that does not apply is 0."""

    absolute: jax.Array
    relative: jax.Array
    is_relative: bool = dataclasses.field(metadata={"static": True})
    is_zero: bool = dataclasses.field(metadata={"static": True})  # `tol=0`, for which a run spends nothing on estimates
    accepts_rounding: jax.Array  # a tolerance below the default is taken at its word
    is_loose: jax.Array  # above the default

    @property
    def share_of_terms(self) -> jax.Array:
        """What large terms excuse besides rounding. At the default it is 1e-7 in float32, and 6e-13 in float64."""
        return jnp.where(self.is_loose, self.relative**1.5, self.relative**1.75)


def is_rough(rtol: Any) -> Any:
    """Whether so few digits are asked for that a first-order method is likely to find them first."""
    return rtol is not None and rtol >= 0.999e-3


def tolerance_for(oracle: Oracle, tol: Any, rtol: Any, is_zero: bool) -> Tolerance:
    is_relative = tol is None or rtol is not None
    if rtol is None:
        rtol = default_rtol(oracle) if is_relative else 0
    absolute = trees.scalar(0 if tol is None else tol, oracle.x0)
    relative = trees.scalar(rtol, oracle.x0)
    default = default_rtol(oracle)
    return Tolerance(absolute, relative, is_relative, is_zero, relative >= default, relative > default)
