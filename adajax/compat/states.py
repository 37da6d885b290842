"""The states in results of formats 1 to 3. Such a result opens as it was saved, and `results` upgrades it to go on."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax._base.trees import Point
from adajax.certificates.status import Reason, Status
from adajax.methods.core.progress import has_stalled
from adajax.methods.core.states import find_answer, method_state


class Trail(NamedTuple):
    next_step: Any
    sizes: Any
    fingerprint: Any
    moved_at: Any
    gives_up: Any
    culprit: Any
    swing: Any = None


class RunState(NamedTuple):
    """Its properties are those of today's state that a solution needs for its message."""

    query: Any
    method: Any
    steps: Any
    default_tol: Any
    progress: Any
    bundle: Any
    seed: Any
    method_id: Any
    # Format 1 lacks the rest.
    problem_id: Any = None
    probed_at: Any = None
    looks_non_smooth: Any = None
    rays: Any = None
    # Format 2 lacks the rest.
    format: Any = None
    stage: Any = None
    trail: Any = None

    @property
    def stage_name(self) -> None:
        return None

    @property
    def monitor(self) -> SimpleNamespace:
        return SimpleNamespace(progress=self.progress)

    @property
    def ending(self) -> SimpleNamespace:
        has_stopped, culprit = (False, 0) if self.trail is None else (self.trail.gives_up, self.trail.culprit)
        return SimpleNamespace(has_stopped=has_stopped, failed_constraint=culprit)

    def reason_of(self, solution: Any) -> Any:
        return inferred_reason(solution, self)


def inferred_reason(solution: Any, state: Any) -> Any:
    """The reason of a result from before format 3, as far as its numbers and its state, if any, show it.

    Where an estimate decided, `tol` was raised to the gap. So only a gap below `tol` was a proof.
    """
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


class Standing(NamedTuple):
    query: Any
    progress: Any
    merit: Any


def _leading_answer(state: "StagedState") -> Point:
    pairs = zip((state.inner, *state.later), state.standings, strict=True)
    return trees.take(trees.stack([find_answer(part, standing.query) for part, standing in pairs]), state.leader)


@method_state(answer=_leading_answer)
class StagedState(NamedTuple):
    """The optax state of a default of release 0.3 that had several methods."""

    count: jax.Array  # type: ignore[assignment]
    inner: Any
    later: Any
    standings: Any
    leader: Any
