"""The one driver, which takes a run or a batch of runs from the start to the end.

Under `jit`, `vmap` or `grad` it puts the whole loop into the caller's program. With concrete data the loop is Python's:
it reads what the runs need next, and calls the compiled code for that. So a stage that no run reaches is never
compiled, and no call lasts long enough to keep Ctrl-C waiting.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.compiling import Compiled, compiling_together
from adajax._base.inputs import is_staging, is_traced
from adajax._base.interrupts import deferred_interrupts
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax._base.waiting import waits_allowed
from adajax.certificates.certify import is_costly
from adajax.defaults.plans import asks_for_few_digits
from adajax.solving import fixed_loop
from adajax.solving.batch import Batch
from adajax.solving.loop import Decision, Loop, Phase, certified, close_loop, enter, open_loop, take_turn
from adajax.solving.resume import reopened
from adajax.solving.run import Run, Setup
from adajax.solving.solution import AnyHistory, Solution, SolveInterrupted

Runs: TypeAlias = Setup | Batch

_SECONDS_OF_A_TURN = 0.25
_CERTIFY, _ENTER = -1, -2  # any other task is the number of a method, whose turn it is


def drive(setup: Setup, saved: Solution | None) -> Solution:
    """The solution of one run, which goes on from `saved` if that is given."""
    return Driver(setup).solve(saved) if can_be_driven((setup, saved)) else in_one_program(setup, saved)


def can_be_driven(arguments: PyTree, is_on_own_mesh: bool = False) -> bool:
    """Whether the loop can be Python's. Only within one program can XLA give a state the sharding of its point."""
    leaves = jax.tree.leaves(arguments)
    if is_traced(leaves) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return is_on_own_mesh or all(len(leaf.sharding.device_set) == 1 for leaf in leaves if isinstance(leaf, jax.Array))


@Compiled
def in_one_program(runs: Runs, saved: Solution | None) -> Solution:
    loop = _each(runs, _opened, saved)
    stragglers = runs.stragglers if isinstance(runs, Batch) else 0
    loop = _each(runs, lambda setup, loop: run_to_end(Run(setup), loop, stragglers), loop)
    if stragglers:

        def finish_some(loop: Loop) -> Loop:
            is_active = loop.phase != Phase.NOTHING.value
            return _each(runs, lambda setup, loop: run_to_end(Run(setup), loop), loop, only=is_active)

        loop = jax.lax.while_loop(lambda loop: jnp.any(loop.phase != Phase.NOTHING.value), finish_some, loop)
    return _closed(runs, loop, None if saved is None else saved.history)


def run_to_end(run: Run, loop: Loop, stragglers: int = 0) -> Loop:
    """The whole loop inside a trace."""
    if not run.stops_early:
        return fixed_loop.take_all_steps(run, loop)
    with waits_allowed():
        return take_turn(run, loop, stragglers=stragglers)


class Driver:
    """The loop in Python.

    Attributes:
        compile_seconds: How long it has waited for compilations, if it `is_timed`.
    """

    def __init__(self, runs: Runs, is_timed: bool = False) -> None:
        self.is_batch = isinstance(runs, Batch)
        # On an accelerator, each call would otherwise send the data again.
        self.runs = runs if self.is_batch or jax.default_backend() == "cpu" else jax.device_put(runs)
        self.setup = runs.setups if isinstance(runs, Batch) else runs
        self.few = runs.stragglers * runs.devices if isinstance(runs, Batch) else 0
        self.is_timed, self.compile_seconds = is_timed, 0.0

    def solve(self, saved: Solution | None) -> Solution:
        earlier = None if saved is None else saved.history
        # For each kind of turn, the steps that have lately taken the time of one. It is kept from call to call.
        if "budgets" not in (notes := _start.notes(self.runs, saved)):
            self._compile_ahead(saved)
        budgets = notes.setdefault("budgets", {})

        with deferred_interrupts() as interrupt:
            loop, report = self._call(_start, self.runs, saved)
            phases, methods, steps = np.asarray(report)
            while np.any(phases != Phase.NOTHING):
                if interrupt.is_set():
                    if self.is_batch or not self.setup.settings.stops_early:
                        break
                    loop = loop._replace(end=jnp.copy(loop.solution.steps))  # so that its next check is its last
                task, is_narrow = self._commonest_task(phases, methods)
                if task == _CERTIFY:
                    decision = self._call(_certify, loop.decision, self._without_method, Static(is_narrow))
                    loop = loop._replace(decision=loop.decision._replace(phase=decision[0], verdict=decision[1]))
                    phases = np.asarray(decision[2])
                elif task == _ENTER:
                    loop, report = self._call(_enter, loop, self.runs)
                    phases, methods, steps = np.asarray(report)
                else:
                    budget, start, before = budgets.get((task, is_narrow), 1), time.perf_counter(), steps
                    loop, report = self._call(_turn, loop, self.runs, np.int32(budget), Static((task, is_narrow)))
                    phases, methods, steps = np.asarray(report)
                    if taken := int(np.max(steps - before)):
                        pace = taken / (time.perf_counter() - start)
                        budgets[task, is_narrow] = int(np.clip(_SECONDS_OF_A_TURN * pace, 1, 2**30))
        if interrupt.is_set():
            raise KeyboardInterrupt if self.is_batch else SolveInterrupted(self._finished(loop, earlier))
        return self._finished(loop, earlier)

    def trace(self, saved: Solution | None) -> None:
        """Raises what tracing the first turn would."""
        loop = _start.shapes(self.runs, saved)[0]
        _turn.shapes(loop, self.runs, np.int32(1), Static((0, False)))

    def _commonest_task(self, phases: np.ndarray, methods: np.ndarray) -> tuple[int, bool]:
        """The task that most runs wait for, and whether they are few enough for a narrow batch."""
        tasks = np.where(phases == Phase.CERTIFY, _CERTIFY, np.where(phases == Phase.ENTER, _ENTER, methods))
        counts = np.bincount(tasks[phases != Phase.NOTHING] - _ENTER)
        task = _ENTER if counts[0] else int(counts.argmax()) + _ENTER  # entering is cheap, and lets a run join others
        return task, bool(counts.max() <= self.few)

    @functools.cached_property
    def _without_method(self) -> Runs:
        return self.runs if isinstance(self.runs, Batch) else self.runs._replace(method=None)

    def _needs_finish(self, loop: Loop, earlier: AnyHistory | None) -> bool:
        oracle, has_history = self.setup.oracle, loop.solution.history is not None or earlier is not None
        return has_history or oracle.has_rows or oracle.is_observed

    def _finished(self, loop: Loop, earlier: AnyHistory | None) -> Solution:
        if not self._needs_finish(loop, earlier):
            return loop.solution
        return dataclasses.replace(self._call(_finish, self.runs, loop, earlier), state=loop.solution.state)

    def _call(self, function: Compiled[Any], *arguments: PyTree) -> Any:
        is_rare = function is not _turn and not self.is_batch
        if self.is_timed and "is_compiled" not in (notes := function.notes(*arguments)):
            with self._compiling():
                function.lower(*arguments, is_rare=is_rare).compile()
            notes["is_compiled"] = True
        return function(*arguments, is_rare=is_rare)

    @contextlib.contextmanager
    def _compiling(self) -> Any:
        start = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - start

    def _compile_ahead(self, saved: Solution | None) -> None:
        """What nearly every run reaches. XLA compiles one part while Python traces the next."""
        runs, is_rare, earlier = self.runs, not self.is_batch, None if saved is None else saved.history
        if isinstance(runs, Batch) and runs.mesh is not None:  # bare shapes would not say where the arrays lie
            return
        with self._compiling(), compiling_together((runs, saved)) as compile:
            loop = _start.shapes(runs, saved)[0]
            may_begin_later = saved is not None or (self.setup.oracle.is_program and self._asks_for_few_digits())
            if not may_begin_later:
                compile(_turn, loop, runs, np.int32(1), Static((0, False)))
            if loop.decision.check is not None:
                compile(_certify, loop.decision, self._without_method, Static(False), is_rare=is_rare)
            compile(_start, runs, saved, is_rare=is_rare)
            if self._needs_finish(loop, earlier):
                compile(_finish, runs, loop, earlier, is_rare=is_rare)

    def _asks_for_few_digits(self) -> bool:
        return bool(asks_for_few_digits(self.setup.settings.rtol))


def _each(runs: Runs, function: Callable[..., PyTree], *arguments: PyTree, only: Any = None) -> PyTree:
    return runs.map(function, *arguments, only=only) if isinstance(runs, Batch) else function(runs, *arguments)


def _in_every_process(runs: Runs, tree: PyTree) -> PyTree:
    return runs.in_every_process(tree) if isinstance(runs, Batch) else tree


def _opened(setup: Setup, saved: Solution | None, is_driven: bool = False, keeps_checks: bool = False) -> Loop:
    run = Run(setup)
    return open_loop(run, run.start(may_defer=not is_driven) if saved is None else reopened(run, saved), keeps_checks)


def _closed(runs: Runs, loop: Loop, earlier: AnyHistory | None) -> Solution:
    return _each(runs, lambda setup, loop, earlier: close_loop(Run(setup), loop, earlier), loop, earlier)


def _with_report(runs: Runs, loop: Loop) -> tuple[Loop, jax.Array]:
    """The loop, and in one array for one transfer each run's phase, the number of its method, and its steps."""
    return loop, _in_every_process(runs, jnp.stack([loop.phase, loop.method, loop.solution.state.steps]))


@Compiled
def _start(runs: Runs, saved: Solution | None) -> tuple[Loop, jax.Array]:
    def opened(setup: Setup, saved: Solution | None) -> Loop:
        # With rows every check is certified, and a batch would spend its time on the way to Python and back.
        is_apart = is_costly(setup.oracle, setup.tolerance) and not (setup.oracle.has_rows and isinstance(runs, Batch))
        return _opened(setup, saved, is_driven=True, keeps_checks=is_apart)

    return _with_report(runs, _each(runs, opened, saved))


@functools.partial(Compiled, reuses_first=True)
def _turn(loop: Loop, runs: Runs, budget: jax.Array, kind: Static) -> tuple[Loop, jax.Array]:
    number, is_narrow = kind.value
    stragglers = runs.stragglers if isinstance(runs, Batch) and not is_narrow else 0

    def turn(setup: Setup, loop: Loop) -> Loop:
        run = Run(setup)
        if not run.stops_early:
            return fixed_loop.take_turn(run, loop, budget)
        with waits_allowed():
            return take_turn(run, loop, run.turns.names[number], budget, stragglers)

    is_ready = (loop.phase == Phase.ADVANCE.value) | (loop.phase == Phase.CONCLUDE.value)
    return _with_report(runs, _each(runs, turn, loop, only=is_ready & (loop.method == number) if is_narrow else None))


@Compiled
@waits_allowed()
def _certify(decision: Decision, runs: Runs, is_narrow: Static) -> tuple[jax.Array, Any, jax.Array]:
    """The phases, the verdicts, and the phases again for Python to read."""
    decision = _each(runs, certified, decision, only=decision.phase == Phase.CERTIFY.value if is_narrow.value else None)
    return decision.phase, decision.verdict, _in_every_process(runs, decision.phase)


@functools.partial(Compiled, reuses_first=True)
def _enter(loop: Loop, runs: Runs) -> tuple[Loop, jax.Array]:
    return _with_report(runs, _each(runs, lambda setup, loop: enter(Run(setup), loop), loop))


@Compiled
def _finish(runs: Runs, loop: Loop, earlier: AnyHistory | None) -> Solution:
    """All but the state, which stays as it is."""
    return dataclasses.replace(_closed(runs, loop, earlier), state=None)  # type: ignore[arg-type]
