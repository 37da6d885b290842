"""The one driver, which takes a run or a batch of runs from the start to the end.

Under `jit`, `vmap` or `grad` it puts the whole loop into the caller's program. With concrete data the loop is Python's:
it reads what the runs need next, and calls the compiled code for that. So a stage that no run reaches is never
compiled, and no call lasts long enough to keep Ctrl-C waiting.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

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
from adajax.solving.loop import (
    Decision,
    Loop,
    Phase,
    certified,
    close_loop,
    enter,
    open_loop,
    run_blocks,
)
from adajax.solving.resume import reopened
from adajax.solving.run import Run, Setup
from adajax.solving.solution import AnyHistory, Solution, SolveInterrupted

Runs: TypeAlias = Setup | Batch

_SECONDS_OF_A_CALL = 0.25


class _Report(NamedTuple):
    """What Python knows of each run."""

    phases: np.ndarray
    methods: np.ndarray
    steps: np.ndarray


class _Task(NamedTuple):
    """One call of compiled code. It serves the runs in this phase, and only those of one method if it takes steps."""

    phase: Phase
    method: int = 0
    is_narrow: bool = False  # whether it serves only a narrow batch of them


_FIRST_TASK, _CERTIFY = _Task(Phase.ADVANCE), _Task(Phase.CERTIFY)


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
    return _closed(runs, loop, None if saved is None else saved.history, is_driven=False)


def run_to_end(run: Run, loop: Loop, stragglers: int = 0) -> Loop:
    """The whole loop inside a trace."""
    if not run.stops_early:
        return fixed_loop.take_all_steps(run, loop)
    with waits_allowed():
        return run_blocks(run, loop, stragglers=stragglers)


class Driver:
    """The loop in Python.

    Attributes:
        compile_seconds: How long it has waited for compilations, if it `is_timed`.
    """

    def __init__(self, runs: Runs, is_timed: bool = False) -> None:
        self.is_timed, self.compile_seconds = is_timed, 0.0
        self.is_batch = isinstance(runs, Batch)
        self.runs: Runs
        self.runs_to_certify: Runs
        self.budgets: dict[_Task, int] = {}
        self._prepared: dict[Any, Callable[..., Any]] = {}
        if isinstance(runs, Batch):
            self.runs = self.runs_to_certify = runs
            self.setup, self.few = runs.setups, runs.stragglers * runs.devices
        else:
            # On an accelerator, each call would otherwise send the data again.
            self.runs = self.setup = runs if jax.default_backend() == "cpu" else jax.device_put(runs)
            self.runs_to_certify, self.few = self.setup._replace(method=None), 0

    def solve(self, saved: Solution | None) -> Solution:
        earlier, notes = None if saved is None else saved.history, _start.notes(self.runs, saved)
        if "budgets" not in notes:
            self._compile_ahead(saved)
        self.budgets = notes.setdefault("budgets", {})

        with deferred_interrupts() as interrupt:
            loop, numbers = self._call(_start, self.runs, saved)
            # Python need not wait for a start whose report it knows.
            report = _Report(*(np.zeros(numbers.shape, int) if self._begins_plainly(saved) else np.asarray(numbers)))
            while (task := _commonest_task(report, self.few)) is not None:
                if interrupt.is_set():
                    if self.is_batch or not self.setup.settings.stops_early:
                        break
                    loop = loop._replace(end=jnp.copy(loop.solution.steps))  # so that its next check is its last
                if (
                    task.is_narrow
                    and task.phase is not Phase.CERTIFY_THOROUGHLY
                    and not any(known.is_narrow for known in self.budgets)
                ):
                    self._compile_narrow(loop, task)
                if task.phase in (Phase.CERTIFY, Phase.CERTIFY_THOROUGHLY):
                    loop, report = self._certify(loop, report, task)
                elif task.phase is Phase.ENTER:
                    loop, report = _read(*self._call(_enter, loop, self.runs))
                else:
                    loop, report = self._advance(loop, report, task)

        if interrupt.is_set() and self.is_batch:
            raise KeyboardInterrupt
        solution = loop.solution
        if self._needs_finish(loop, earlier):
            solution = dataclasses.replace(self._call(_finish, self.runs, loop, earlier), state=solution.state)
        if interrupt.is_set():
            raise SolveInterrupted(solution)
        return solution

    def trace(self, saved: Solution | None) -> None:
        """Raises what tracing the first steps would."""
        _blocks.shapes(_start.shapes(self.runs, saved)[0], self.runs, np.int32(1), Static(_FIRST_TASK))

    def _advance(self, loop: Loop, before: _Report, task: _Task) -> tuple[Loop, _Report]:
        """Its budget is the number of steps that have lately taken the time of a call, in this run or an earlier."""
        budget, start = np.int32(self.budgets.get(task, 1)), time.perf_counter()
        loop, report = _read(*self._call(_blocks, loop, self.runs, budget, Static(task)))
        if taken := int((report.steps - before.steps).max()):
            self.budgets[task] = min(max(int(_SECONDS_OF_A_CALL * taken / (time.perf_counter() - start)), 1), 2**30)
        return loop, report

    def _certify(self, loop: Loop, report: _Report, task: _Task) -> tuple[Loop, _Report]:
        phase, verdict, phases = self._call(_certify, loop.decision, self.runs_to_certify, Static(task))
        decision = loop.decision._replace(phase=phase, verdict=verdict)
        return loop._replace(decision=decision), report._replace(phases=np.asarray(phases))

    def _needs_finish(self, loop: Loop, earlier: AnyHistory | None) -> bool:
        oracle, has_history = self.setup.oracle, loop.solution.history is not None or earlier is not None
        return has_history or oracle.has_rows or oracle.is_observed

    def _begins_plainly(self, saved: Solution | None) -> bool:
        """Whether every run is sure to begin at step 0 with the plan's first method."""
        return saved is None and not (self.setup.oracle.is_program and asks_for_few_digits(self.setup.settings.rtol))

    def _is_rare(self, function: Compiled[Any]) -> bool:
        return function is not _blocks and not self.is_batch

    def _call(self, function: Compiled[Any], *arguments: PyTree) -> Any:
        key = function, *(argument.value for argument in arguments if isinstance(argument, Static))
        if key not in self._prepared:
            self._prepared[key] = function.prepared(*arguments, is_rare=self._is_rare(function))
            if self.is_timed and "is_compiled" not in (notes := function.notes(*arguments)):
                with self._compiling(arguments) as compile:
                    compile(function, *arguments)
                notes["is_compiled"] = True
        return self._prepared[key](*arguments)

    @contextlib.contextmanager
    def _compiling(self, inputs: PyTree) -> Iterator[Callable[..., None]]:
        """Gives `compile(function, *arguments)`. XLA compiles one function while Python traces the next."""
        start = time.perf_counter()
        with compiling_together(inputs) as compile:
            yield lambda function, *arguments: compile(function, *arguments, is_rare=self._is_rare(function))
        self.compile_seconds += time.perf_counter() - start

    def _compile_ahead(self, saved: Solution | None) -> None:
        """What nearly every run reaches."""
        runs, earlier = self.runs, None if saved is None else saved.history
        if isinstance(runs, Batch) and runs.mesh is not None:  # bare shapes would not say where the arrays lie
            return
        with self._compiling((runs, saved)) as compile:
            loop = _start.shapes(runs, saved)[0]
            if self._begins_plainly(saved):
                compile(_blocks, loop, runs, np.int32(1), Static(_FIRST_TASK))
            if loop.certifies_apart:
                compile(_certify, loop.decision, self.runs_to_certify, Static(_CERTIFY))
            compile(_start, runs, saved)
            if self._needs_finish(loop, earlier):
                compile(_finish, runs, loop, earlier)

    def _compile_narrow(self, loop: Loop, task: _Task) -> None:
        """What the stragglers of a batch are about to need."""
        with self._compiling(loop) as compile:
            if task.phase is Phase.ADVANCE:
                compile(_blocks, loop, self.runs, np.int32(1), Static(task))
            if loop.certifies_apart:
                compile(_certify, loop.decision, self.runs_to_certify, Static(_CERTIFY._replace(is_narrow=True)))
        self.budgets[task] = 1


def _read(loop: Loop, report: jax.Array) -> tuple[Loop, _Report]:
    return loop, _Report(*np.asarray(report))


def _commonest_task(report: _Report, few: int) -> _Task | None:
    """What most runs wait for, or None if all have ended. So `few` of them fit a narrow batch."""
    phases, methods = report.phases.ravel(), report.methods.ravel()
    advancing, waiting, concluding, entering, _, pending = np.bincount(phases, minlength=len(Phase)).tolist()
    if entering:  # that is cheap, and lets a run join others
        return _Task(Phase.ENTER)
    if not advancing + waiting + concluding + pending:
        return None
    ready = np.bincount(methods[(phases == Phase.ADVANCE.value) | (phases == Phase.CONCLUDE.value)], minlength=1)
    most, is_narrow = int(ready.max()), max(int(ready.max()), waiting) <= few
    if pending >= max(most, waiting):  # the slowest run decides what that costs, so a narrow batch does no worse
        return _Task(Phase.CERTIFY_THOROUGHLY, is_narrow=few > 0)
    if waiting >= most:
        return _Task(Phase.CERTIFY, is_narrow=is_narrow)
    return _Task(Phase.ADVANCE, int(ready.argmax()), is_narrow)


def _each(runs: Runs, function: Callable[..., PyTree], *arguments: PyTree, only: Any = None) -> PyTree:
    return runs.map(function, *arguments, only=only) if isinstance(runs, Batch) else function(runs, *arguments)


def _for_python(runs: Runs, tree: PyTree) -> PyTree:
    """Every process reads the same report, and so takes the same branch."""
    return runs.in_every_process(tree) if isinstance(runs, Batch) else tree


def _opened(setup: Setup, saved: Solution | None, is_driven: bool = False, certifies_apart: bool = False) -> Loop:
    run = Run(setup)
    # One program compiles `enter` in any case, so it need not compile the first method's `init` here too.
    solution = run.start(may_defer=not is_driven) if saved is None else reopened(run, saved)
    return open_loop(run, solution, certifies_apart)


def _closed(runs: Runs, loop: Loop, earlier: AnyHistory | None, is_driven: bool) -> Solution:
    def closed(setup: Setup, loop: Loop, earlier: AnyHistory | None) -> Solution:
        return close_loop(Run(setup), loop, earlier, has_all_rows=not (is_driven or setup.settings.stops_early))

    return _each(runs, closed, loop, earlier)


def _with_report(runs: Runs, loop: Loop) -> tuple[Loop, jax.Array]:
    """The loop, and its `_Report` as one array, for one transfer."""
    return loop, _for_python(runs, jnp.stack([loop.phase, loop.method_number, loop.solution.state.steps]))


@Compiled
def _start(runs: Runs, saved: Solution | None) -> tuple[Loop, jax.Array]:
    def opened(setup: Setup, saved: Solution | None) -> Loop:
        # With rows every check is certified, and a batch would spend its time on the way to Python and back.
        is_apart = is_costly(setup.oracle, setup.tolerance) and not (setup.oracle.has_rows and isinstance(runs, Batch))
        return _opened(setup, saved, is_driven=True, certifies_apart=is_apart)

    return _with_report(runs, _each(runs, opened, saved))


@functools.partial(Compiled, reuses_first=True)
def _blocks(loop: Loop, runs: Runs, budget: jax.Array, task: Static) -> tuple[Loop, jax.Array]:
    _, number, is_narrow = task.value
    stragglers = runs.stragglers if isinstance(runs, Batch) and not is_narrow else 0

    def advanced(setup: Setup, loop: Loop) -> Loop:
        run = Run(setup)
        if not run.stops_early:
            return fixed_loop.run_blocks(run, loop, budget)
        with waits_allowed():
            return run_blocks(run, loop, run.turns.names[number], budget, stragglers)

    is_served = loop.is_ready & (loop.method_number == number)
    return _with_report(runs, _each(runs, advanced, loop, only=is_served if is_narrow else None))


@Compiled
@waits_allowed()
def _certify(decision: Decision, runs: Runs, task: Static) -> tuple[jax.Array, Any, jax.Array]:
    """The phases, the verdicts, and the phases again for Python to read."""
    phase, _, is_narrow = task.value
    only = decision.phase == phase.value if is_narrow else None
    decision = _each(runs, lambda setup, decision: certified(setup, decision, phase), decision, only=only)
    return decision.phase, decision.verdict, _for_python(runs, decision.phase)


@functools.partial(Compiled, reuses_first=True)
def _enter(loop: Loop, runs: Runs) -> tuple[Loop, jax.Array]:
    return _with_report(runs, _each(runs, lambda setup, loop: enter(Run(setup), loop), loop))


@Compiled
def _finish(runs: Runs, loop: Loop, earlier: AnyHistory | None) -> Solution:
    """All but the state, which stays as it is."""
    return dataclasses.replace(_closed(runs, loop, earlier, is_driven=True), state=None)  # type: ignore[arg-type]
