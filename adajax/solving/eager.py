"""A run outside `jit`, driven from Python, so that it compiles only what it reaches.

Each stage has a compiled loop of its own. It runs until its turn ends, or until the judge needs an inquiry. Then it
is called again with the result. Under `jit` and `vmap`, `loops.run_to_end` puts the same steps and checks in one loop.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.compiling import Compiled, compiling_together
from adajax._base.control import when
from adajax._base.inputs import is_staging, is_traced
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax._base.waiting import waits_allowed
from adajax.certificates.inquiry import Case, Inquiry, inquire, is_long, look_into, no_inquiry
from adajax.certificates.verdict import Status, code, is_rough
from adajax.problems.hints import Survey
from adajax.problems.oracle import Oracle
from adajax.solving import loops
from adajax.solving.resume import joined, reopened
from adajax.solving.run import Run
from adajax.solving.settings import Settings
from adajax.solving.solution import AnyHistory, RunState, Solution


class _Given(NamedTuple):
    """What stays the same during a run."""

    oracle: Oracle
    method: Any
    settings: Settings
    survey: Survey
    begin: jax.Array


class _Signals(NamedTuple):
    is_active: Any
    waits: Any
    slot: Any  # whose turn it is


class _Pause(NamedTuple):
    """A run between two calls of a loop. If it waits for an inquiry into `case`, its status is NOT_RUN."""

    solution: Solution
    case: Case | None  # None if it never waits
    signals: jax.Array  # `_Signals`, in one array for one transfer


def can_be_driven(arguments: PyTree) -> bool:
    """Whether the values are at hand. On several devices, each call of a loop might choose another sharding."""
    leaves = jax.tree.leaves(arguments)
    if is_traced(leaves) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(len(leaf.sharding.device_set) == 1 for leaf in leaves if isinstance(leaf, jax.Array))


@waits_allowed()
def drive(oracle: Oracle, method: Any, settings: Settings, saved: Solution | None) -> Solution:
    if jax.default_backend() != "cpu":  # or each call would send the data again
        oracle = jax.device_put(oracle)
    if _start.is_new(oracle, method, settings, saved):
        _compile_ahead(oracle, method, settings, saved)
    survey, begin, pause, nothing = _start(oracle, method, settings, saved)
    given = _Given(oracle, method, settings, survey, begin)

    signals = _Signals(is_active=True, waits=False, slot=0)
    if not _begins_at_first_stage(oracle, settings, saved):
        signals = _Signals(*pause.signals.tolist())
    while signals.is_active:
        inquiry = inquire(oracle, pause.case) if signals.waits and pause.case is not None else nothing
        pause = _take_turn(pause, given, inquiry, Static(signals.slot))
        signals = _Signals(*pause.signals.tolist())
    earlier = None if saved is None else saved.history
    if earlier is None and not loops.needs_finish(oracle, pause.solution):
        return pause.solution
    finished = _finish(given, pause.solution, earlier)
    return dataclasses.replace(finished, state=pause.solution.state)


def _begins_at_first_stage(oracle: Oracle, settings: Settings, saved: Solution | None) -> bool:
    """Whether that is certain without waiting for the start to be computed."""
    return saved is None and not (oracle.has_rows and is_rough(settings.rtol))


def _compile_ahead(oracle: Oracle, method: Any, settings: Settings, saved: Solution | None) -> None:
    """What nearly every run reaches. XLA compiles one part while Python traces the next."""
    survey, begin, pause, nothing = _start.shapes(oracle, method, settings, saved)
    given = _Given(oracle, method, settings, survey, begin)
    with compiling_together((oracle, method, settings, saved)) as compile:
        if _begins_at_first_stage(oracle, settings, None) if saved is None else saved.state.stage == 0:
            compile(_take_turn, pause, given, nothing, Static(0))
        if pause.case is not None:
            compile(look_into, oracle, pause.case, pause.case.measures)
        compile(_start, oracle, method, settings, saved)
        if loops.needs_finish(oracle, pause.solution):
            compile(_finish, given, pause.solution, None if saved is None else saved.history)


def _paused(run: Run, solution: Solution, end: jax.Array, case: Case | None, waits: Any) -> _Pause:
    signals = _Signals(loops.is_active(solution, end), waits, run.staging.current_slot(solution.state))
    return _Pause(solution, trees.without_weak_types(case), jnp.array(signals, jnp.int32))


@functools.partial(Compiled, is_rare=True)
def _start(
    oracle: Oracle, method: Any, settings: Settings, saved: Solution | None
) -> tuple[PyTree, jax.Array, _Pause, Inquiry | None]:
    """The survey of the rows, the first step's number, the run, and a placeholder for an inquiry."""
    run = Run(oracle, method, settings)
    solution = trees.without_weak_types(run.start() if saved is None else reopened(run, saved))
    case = nothing = None
    if is_long(oracle, run.tolerance):
        case = optax.tree.zeros_like(jax.eval_shape(functools.partial(run.open_case, slot=0), solution.state, True)[1])
        nothing = optax.tree.zeros_like(jax.eval_shape(functools.partial(no_inquiry, oracle), case))
    end = loops.last_step(solution.steps, settings.max_steps)
    return run.survey, solution.steps, _paused(run, solution, end, case, waits=False), nothing


@functools.partial(Compiled, reuses_first=True)
def _take_turn(pause: _Pause, given: _Given, inquiry: Inquiry | None, slot: Static) -> _Pause:
    """Blocks of steps by one stage's method. If the run was waiting, it first repeats that check with `inquiry`."""
    run = Run(given.oracle, given.method, given.settings, given.survey)
    end = loops.last_step(given.begin, run.settings.max_steps)

    def block(pause: _Pause) -> _Pause:
        last = pause.solution
        length, period = loops.next_block(run, last, given.begin, end)
        state = run.advance(last.state, functools.partial(loops.repeated, length), slot=slot.value)
        is_regular = state.steps % period == 0
        if inquiry is None:
            solution, case, waits = run.check(last, state, is_regular, slot.value), None, jnp.asarray(False)
        else:
            is_answered = _Signals(*pause.signals).waits == 1
            solution, case, waits = _check_or_wait(run, last, state, is_regular, slot.value, inquiry, is_answered)
        return _paused(run, loops.recorded(run, last, solution, given.begin, end), end, case, waits)

    def goes_on(carry: tuple[_Pause, Any]) -> jax.Array:
        pause, is_first = carry
        own_turn = _Signals(is_active=True, waits=False, slot=slot.value)
        return is_first | (pause.signals == np.array(own_turn, np.int32)).all()

    return jax.lax.while_loop(goes_on, lambda carry: (block(carry[0]), False), (pause, True))[0]


def _check_or_wait(
    run: Run,
    last: Solution,
    state: RunState,
    is_regular: jax.Array,
    slot: int,
    inquiry: Inquiry,
    is_answered: jax.Array,
) -> tuple[Solution, Case, jax.Array]:
    reviewed, case = run.open_case(state, is_regular, slot)
    waits = case.needs_inquiry & ~is_answered
    waiting = dataclasses.replace(last, steps=state.steps, state=state, status=code(Status.NOT_RUN))
    known = trees.select(is_answered, inquiry, no_inquiry(run.oracle, case))
    return when(~waits, lambda: run.close_case(last, reviewed, case, known), waiting), case, waits


@functools.partial(Compiled, is_rare=True)
def _finish(given: _Given, solution: Solution, earlier: AnyHistory | None) -> Solution:
    """All but the state, which stays as it is."""
    run = Run(given.oracle, given.method, given.settings, given.survey)
    return dataclasses.replace(joined(earlier, loops.finish(run, solution, given.begin)), state=None)  # type: ignore[arg-type]
