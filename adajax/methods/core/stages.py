"""A default is a short list of stages: methods, each with the signs on which it hands over to another."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.core.progress import Progress
from adajax.methods.core.states import find_answer, method_state


class Sign(enum.Enum):
    """What a run can notice at a regular check."""

    ALWAYS = enum.auto()
    STALLED = enum.auto()  # the stage's own error has not fallen during the latter half of the run
    STALLED_OUTSIDE = enum.auto()  # the judge sees no progress, and the answer violates the constraints
    FEASIBLE = enum.auto()
    GIVES_UP = enum.auto()  # the state of its method says so, in a field of that name
    OVERDUE = enum.auto()  # its method has made `patience` updates, and a rescue can follow, so `tol` is not 0
    OPENING_ENDS = enum.auto()  # its method has made `patience` iterations
    DESCENT_RAY = enum.auto()


class Stage(NamedTuple):
    """A stage begins at the best answer so far, and goes on where it left off if its turn comes again.

    Attributes:
        method: Stages with the very same method share its state and its compiled steps.
        hands_over: For each sign, the index of the stage that follows. The first sign that holds decides.
        keeps_lower_bounds: Whether its queries make the certificate of a non-smooth problem, and their mean its answer.
        starts_afresh: Whether the run forgets all but its rays there, since the stage before may have run far off.
        seeks_a_point: Whether it drops the objective, and looks for a feasible point from the problem's start.
        is_provisional: Whether what looks like the limit of precision there is left to the next stage to confirm.
        opens_rough_runs: Whether a run with a rough tolerance begins here, and not at the first stage.
        patience: The number of updates after which it is overdue.
    """

    method: Any
    hands_over: Mapping[Sign, int] = {}
    keeps_lower_bounds: bool = False
    starts_afresh: bool = False
    seeks_a_point: bool = False
    is_provisional: bool = False
    opens_rough_runs: bool = False
    patience: int = 0


class Standing(NamedTuple):
    """How one method was doing at its latest regular check."""

    query: Point  # where it goes on
    progress: Progress
    merit: jax.Array  # lower is better: its value in a minimisation, and otherwise its error


def _answer(state: "StagedState") -> Point:
    return state.answer_of(state.leader)


@method_state(answer=_answer, kept_on_restart=("inner",))
class StagedState(NamedTuple):
    """The state of a default that has several methods. The answer is that of the `leader`."""

    count: jax.Array  # type: ignore[assignment]
    inner: optax.OptState  # of the first method
    later: tuple[optax.OptState, ...]
    standings: tuple[Standing, ...]
    leader: jax.Array

    @property
    def parts(self) -> tuple[optax.OptState, ...]:
        return self.inner, *self.later

    def with_part(self, slot: int, part: optax.OptState, standing: Standing) -> "StagedState":
        parts = *self.parts[:slot], part, *self.parts[slot + 1 :]
        standings = *self.standings[:slot], standing, *self.standings[slot + 1 :]
        return self._replace(inner=parts[0], later=parts[1:], standings=standings)

    def answer_of(self, slot: jax.Array) -> Point:
        answers = [find_answer(part, own.query) for part, own in zip(self.parts, self.standings, strict=True)]
        return trees.choose(slot, answers)
