"""What a plan is made of: named stages, each a method with the condition on which it hands over.

`then` and `alternate` put stages in order. A run tests the conditions at its scheduled checks.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp

from adajax.methods.core.protocol import Method

# The names of the stage that runs a user's `method`, and of that which any problem with rows may end in.
GIVEN_METHOD, FEASIBILITY_SEARCH = "given method", "feasibility search"


class Situation(NamedTuple):
    """What a condition may look at."""

    state: Any  # of the stage's method
    is_stalled: Any  # whether that method's own error has not fallen during the latter half of the run
    is_run_stalled: Any  # the same for the run's best answer
    is_feasible: Any  # whether that answer meets the constraints, or nearly
    has_descent_ray: Any
    has_lower_point: Any = False  # whether the probe for collinear variables has found one


Condition: TypeAlias = Callable[[Situation], Any]


class Stage(NamedTuple):
    """A stage begins at the best point so far. If its method has run before, it goes on where that left off.

    The method's state needs a field `count` of its iterations, as every `Rule` has. A NaN or an infinity in any stage
    ends the run, so the method must be safe on data of any scale. At most one method of a plan may keep cuts. Once a
    plan has changed, the runs that were saved under the old one resume as warm starts.

    Attributes:
        name: It shows in messages and in `state.stage`, and must be unique in its plan.
        method: A method, or the name of the stage whose method it uses, with that one's state and compiled steps.
        until: When it hands over. Without it, the stage lasts to the end.
        following: The name of the stage that it hands over to. `then` and `alternate` fill this in.
        takes_over: When it takes over from any other stage.
        only_if: For a first stage, whether the run begins there, given the `rtol`. If not, it begins at the next.
        starts_afresh: Whether the run forgets all but its rays here, since the stage before may have run far off.
        drops_objective: Whether it looks only for a feasible point, from the problem's start.
        is_provisional: Whether what looks like the limit of precision here is left to a later stage to confirm.
        keeps_bundle: Whether its queries make the certificate of a non-smooth problem, and their mean is its answer.
        is_brief: Whether its method takes so few steps in one small run that optimising their code would not pay.
        takes_one_step: Whether its first step does all its work, so that a check follows whatever `check_every` is.
    """

    name: str
    method: Method | str
    until: Condition | None = None
    following: str | None = None
    takes_over: Condition | None = None
    only_if: Callable[[Any], Any] | None = None
    starts_afresh: bool = False
    drops_objective: bool = False
    is_provisional: bool = False
    keeps_bundle: bool = False
    is_brief: bool = False
    takes_one_step: bool = False

    @property
    def method_name(self) -> str:
        """The name of the stage that owns its method."""
        return self.method if isinstance(self.method, str) else self.name


Plan: TypeAlias = tuple[Stage, ...]


def then(*parts: Stage | Plan) -> Plan:
    """The stages in order. Each that has an `until`, and nowhere to go yet, hands over to the next."""
    stages = [stage for part in parts for stage in ([part] if isinstance(part, Stage) else part)]
    names = [stage.name for stage in stages]
    owners = {stage.name for stage in stages if not isinstance(stage.method, str)}
    if len(set(names)) < len(names) or not owners.issuperset(stage.method_name for stage in stages):
        raise ValueError(f"The stages {names} need distinct names, and may use only the methods of {sorted(owners)}.")
    return tuple(
        stage._replace(following=following) if stage.until and not stage.following else stage
        for stage, following in zip(stages, [*names[1:], None], strict=True)
    )


def alternate(first: Stage, second: Stage) -> Plan:
    """Two stages that hand over to each other."""
    return then(first, second._replace(following=first.name))


def following_stage(plan: Plan, stage: Stage, situation: Situation) -> dict[str, Any]:
    """For each stage that may follow this one, whether it does now. At most one does."""
    exits = [(other.name, other.takes_over) for other in plan if other.takes_over and other is not stage]
    if stage.until is not None:
        if stage.following is None:
            raise ValueError(f'The stage "{stage.name}" has an `until`, but is the last. Put another after it.')
        exits.append((stage.following, stage.until))
    found, stays = {}, jnp.asarray(True)
    for name, condition in exits:
        holds = jnp.asarray(condition(situation))
        found[name], stays = stays & holds, stays & ~holds
    return found


def stalled(situation: Situation) -> Any:
    return situation.is_stalled


def stalled_while_infeasible(situation: Situation) -> Any:
    return situation.is_run_stalled & jnp.logical_not(situation.is_feasible)


def feasible(situation: Situation) -> Any:
    return situation.is_feasible


def gives_up(situation: Situation) -> Any:
    """The method says so itself, in a field of its state."""
    return situation.state.gives_up


def has_descent_ray(situation: Situation) -> Any:
    return situation.has_descent_ray


def has_lower_point(situation: Situation) -> Any:
    return situation.has_lower_point


def next_check(situation: Situation) -> Any:
    return True


def after(iterations: int) -> Condition:
    """Those of the method, each of which may take several steps, as one of extragradient takes two."""
    return lambda situation: situation.state.count >= iterations


def either(*conditions: Condition) -> Condition:
    return lambda situation: functools.reduce(operator.or_, (condition(situation) for condition in conditions))


def both(first: Condition, second: Condition) -> Condition:
    return lambda situation: first(situation) & second(situation)
