"""All that a run needs in order to go on. The field names here are a stored format."""

from typing import Any, NamedTuple

import jax
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.certificates.bundle import Bundle
from adajax.certificates.monitor import MonitorState, RaySearch
from adajax.defaults.stages import GIVEN_METHOD
from adajax.methods.core.progress import Progress
from adajax.methods.core.states import find_answer, method_state

FORMAT = 4

# Two values of `method_id` say that there is no method's state to go on from.
NEVER_RUN, OF_ANOTHER_DEFAULT = 0, 1


class Ending(NamedTuple):
    """What the latest check has to add to a message. It has no effect on the run."""

    has_stopped: Any  # whether the answer had stopped moving
    failed_constraint: Any  # which one was not finite, counting from 1
    looks_non_smooth: Any
    relative_error: Any  # that of the verdict, under constraints


class SolverState(NamedTuple):
    """`query` and `method` are optax's parameters and state.

    Attributes:
        stage: For the name of each stage of the plan, whether the run is in it, or would go on in it.
        is_entering: Whether that stage's method has yet to be initialised at `query`.
        bundle: The mean of the lower bounds seen, if the method's guarantee is about one.
        seed: Of the run's noise.
        method_id: A checksum of the method's names.
        problem_id: A checksum of the problem, or 0 if it is unknown.
    """

    query: Point
    method: optax.OptState
    steps: jax.Array
    stage: dict[str, jax.Array]
    is_entering: jax.Array
    monitor: MonitorState
    bundle: Bundle | None
    ending: Ending
    seed: jax.Array | None
    method_id: jax.Array
    problem_id: jax.Array
    format: jax.Array

    @property
    def rays(self) -> RaySearch | None:
        return self.monitor.rays

    @property
    def stage_name(self) -> str | None:
        """That of one run of a default which has several stages."""
        is_worth_naming = len(self.stage) > 1 and GIVEN_METHOD not in self.stage
        return next((name for name, is_in in self.stage.items() if is_worth_naming and is_in), None)


@method_state(kept_on_restart=("state",))
class Part(NamedTuple):
    """One of a default's methods, as of its latest scheduled check."""

    state: optax.OptState
    query: Point  # where it goes on
    progress: Progress  # of its own error
    merit: jax.Array  # lower is better. It is infinite once its answer is out of the running
    leads: jax.Array  # whether its answer is the run's


def _leading_answer(state: "PlanState") -> Point:
    first, *others = state.parts.values()
    answer = find_answer(first.state, first.query)
    for part in others:
        answer = trees.select(part.leads, find_answer(part.state, part.query), answer)
    return answer


@method_state(answer=_leading_answer, kept_on_restart=("parts",))
class PlanState(NamedTuple):
    """The optax state of a default that has several methods, by the names of their stages."""

    parts: dict[str, Part]
