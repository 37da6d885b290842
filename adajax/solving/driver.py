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
from adajax.solving import bar, fixed_loop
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
from adajax.solving.windows import Served, Work, in_windows

Runs: TypeAlias = Setup | Batch

_SECONDS_OF_A_CALL = 0.25


class _Report(NamedTuple):
    """What Python knows of each run."""

    phases: np.ndarray
    methods: np.ndarray
    steps: np.ndarray  # since the loop was opened
    spent: np.ndarray  # the steps that the latest call took on the run's device, one after another
    is_paused: np.ndarray  # whether that call must be repeated, since its budget ran out


class _Task(NamedTuple):
    """One call of compiled code. It serves the runs in this phase, and only those of one method if it takes steps."""

    phase: Phase
    method: int = 0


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
    def to_end(setup: Setup, loop: Loop, _: Any, least_runs: Any) -> tuple[Loop, jax.Array]:
        return run_to_end(Run(setup), loop, least_runs), jnp.int32(0)

    loop = _each(runs, _opened, saved)
    if _setup_of(runs).settings.stops_early:
        loop = _served(runs, to_end, loop, lambda loop, _: loop.phase != Phase.NOTHING.value).state
    else:
        loop = _each(runs, lambda setup, loop: run_to_end(Run(setup), loop), loop)
    return _closed(runs, loop, None if saved is None else saved.history, is_driven=False)


def run_to_end(run: Run, loop: Loop, least_runs: Any = 0) -> Loop:
    """The whole loop inside a trace. With a tolerance it ends once no more than `least_runs` of its batch go on."""
    if not run.stops_early:
        return fixed_loop.take_all_steps(run, loop)
    with waits_allowed():
        return run_blocks(run, loop, least_runs=least_runs)[0]


class Driver:
    """The loop in Python.

    Attributes:
        compile_seconds: How long it has waited for compilations, if it `is_timed`.
    """

    def __init__(self, runs: Runs, is_timed: bool = False) -> None:
        self.is_timed, self.compile_seconds = is_timed, 0.0
        self.is_batch = isinstance(runs, Batch)
        # On an accelerator, each call would otherwise send the data again. A batch is there already.
        self.runs = runs if self.is_batch or jax.default_backend() == "cpu" else jax.device_put(runs)
        self.setup = _setup_of(self.runs)
        self.runs_to_certify = self.runs if self.is_batch else self.setup._replace(method=None)
        self.budgets: dict[_Task, int] = {}
        self._prepared: dict[Any, Callable[..., Any]] = {}

    def solve(self, saved: Solution | None) -> Solution:
        earlier, notes = None if saved is None else saved.history, _start.notes(self.runs, saved)
        if "budgets" not in notes:
            self._compile_ahead(saved)
        self.budgets = notes.setdefault("budgets", {})

        with deferred_interrupts() as interrupt:
            loop, numbers = self._call(_start, self.runs, saved)
            # Python need not wait for a start whose report it knows.
            report = _Report(*(np.zeros(numbers.shape, int) if self._begins_plainly(saved) else np.asarray(numbers)))
            task = _commonest_task(report)
            while task is not None:
                if interrupt.is_set():
                    if self.is_batch or not self.setup.settings.stops_early:
                        break
                    loop = loop._replace(end=jnp.copy(loop.solution.steps))  # so that its next check is its last
                if task.phase in (Phase.CERTIFY, Phase.CERTIFY_THOROUGHLY):
                    loop, report = self._certify(loop, report, task)
                elif task.phase is Phase.ENTER:
                    loop, report = _read(*self._call(_enter, loop, self.runs))
                else:
                    loop, report = self._advance(loop, task)
                bar.show(self.setup.settings, report.steps, report.phases == Phase.NOTHING.value)
                task = task if report.is_paused.any() else _commonest_task(report)

        if interrupt.is_set() and self.is_batch:
            raise KeyboardInterrupt
        solution = loop.solution
        if self._needs_finish(loop, earlier):
            solution = dataclasses.replace(
                self._call(_finish, self.runs, self._to_finish(loop), earlier), state=solution.state
            )
        if interrupt.is_set():
            raise SolveInterrupted(solution)
        return solution

    def trace(self, saved: Solution | None) -> None:
        """Raises what tracing the first steps would."""
        _blocks.shapes(_start.shapes(self.runs, saved)[0], self.runs, np.int32(1), Static(_FIRST_TASK))

    def _advance(self, loop: Loop, task: _Task) -> tuple[Loop, _Report]:
        """Its budget is the number of steps that have lately taken the time of a call, in this run or an earlier."""
        budget, start = np.int32(self.budgets.get(task, 1)), time.perf_counter()
        loop, report = _read(*self._call(_blocks, loop, self.runs, budget, Static(task)))
        if taken := int(report.spent.max()):
            self.budgets[task] = min(max(int(_SECONDS_OF_A_CALL * taken / (time.perf_counter() - start)), 1), 2**30)
        return loop, report

    def _certify(self, loop: Loop, report: _Report, task: _Task) -> tuple[Loop, _Report]:
        phase, verdict, phases = self._call(_certify, loop.decision, self.runs_to_certify, Static(task))
        decision = loop.decision._replace(phase=phase, verdict=verdict)
        return loop._replace(decision=decision), report._replace(phases=np.asarray(phases))

    def _needs_finish(self, loop: Loop, earlier: AnyHistory | None) -> bool:
        oracle, has_history = self.setup.oracle, loop.solution.history is not None or earlier is not None
        return has_history or oracle.has_rows or oracle.is_observed

    def _to_finish(self, loop: Loop) -> Loop:
        """Only the user's metrics may read the method's state, whose large arrays would have `_finish` optimised."""
        if self.setup.oracle.metrics is not None:
            return loop
        return loop._replace(
            solution=dataclasses.replace(loop.solution, state=loop.solution.state._replace(method=None))
        )

    def _begins_plainly(self, saved: Solution | None) -> bool:
        """Whether every run is sure to begin at step 0 with the plan's first method."""
        return saved is None and not (self.setup.oracle.is_program and asks_for_few_digits(self.setup.settings.rtol))

    def _is_rare(self, function: Compiled[Any]) -> bool:
        """A batch spends as long on its certificates as on its steps."""
        return function is not _blocks and not (function is _certify and self.is_batch)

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
                compile(_finish, runs, self._to_finish(loop), earlier)


def _read(loop: Loop, report: jax.Array) -> tuple[Loop, _Report]:
    return loop, _Report(*np.asarray(report))


def _commonest_task(report: _Report) -> _Task | None:
    """What most runs wait for, or None if all have ended."""
    phases, methods = report.phases.ravel(), report.methods.ravel()
    advancing, waiting, concluding, entering, _, pending = np.bincount(phases, minlength=len(Phase)).tolist()
    if entering:  # that is cheap, and lets a run join others
        return _Task(Phase.ENTER)
    if not advancing + waiting + concluding + pending:
        return None
    ready = np.bincount(methods[(phases == Phase.ADVANCE.value) | (phases == Phase.CONCLUDE.value)], minlength=1)
    most = int(ready.max())
    if pending >= max(most, waiting):
        return _Task(Phase.CERTIFY_THOROUGHLY)
    return _CERTIFY if waiting >= most else _Task(Phase.ADVANCE, int(ready.argmax()))


def _each(runs: Runs, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return runs.map(function, *arguments) if isinstance(runs, Batch) else function(runs, *arguments)


def _served(runs: Runs, work: Work, state: PyTree, waits: Any, budget: Any = None) -> Served:
    if isinstance(runs, Batch):
        return in_windows(runs, work, state, waits, budget)
    return Served(*work(runs, state, budget, 0))


def _setup_of(runs: Runs) -> Setup:
    return runs.setups if isinstance(runs, Batch) else runs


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


def _with_report(runs: Runs, loop: Loop, spent: Any = 0, is_paused: Any = False) -> tuple[Loop, jax.Array]:
    """The loop, and its `_Report` as one array, for one transfer."""
    steps = loop.solution.state.steps - loop.begin
    numbers = loop.phase, loop.method_number, steps, jnp.full_like(steps, spent), jnp.full_like(steps, is_paused)
    return loop, _for_python(runs, jnp.stack(numbers))


@Compiled
def _start(runs: Runs, saved: Solution | None) -> tuple[Loop, jax.Array]:
    def opened(setup: Setup, saved: Solution | None) -> Loop:
        # With rows every check is certified, and a batch would spend its time on the way to Python and back.
        is_apart = is_costly(setup.oracle, setup.tolerance) and not (setup.oracle.has_rows and isinstance(runs, Batch))
        return _opened(setup, saved, is_driven=True, certifies_apart=is_apart)

    return _with_report(runs, _each(runs, opened, saved))


@functools.partial(Compiled, reuses_first=True)
def _blocks(loop: Loop, runs: Runs, budget: jax.Array, task: Static) -> tuple[Loop, jax.Array]:
    number = task.value.method

    def advanced(setup: Setup, loop: Loop, budget: Any, least_runs: Any) -> tuple[Loop, jax.Array]:
        run = Run(setup)
        if not run.stops_early:
            return fixed_loop.run_blocks(run, loop, budget)
        with waits_allowed():
            return run_blocks(run, loop, run.turns.names[number], budget, least_runs)

    def waits(loop: Loop, width: int) -> jax.Array:
        """Runs that do not fill a window wait for company, if more than they are about to be certified."""
        is_ready = loop.is_ready & (loop.method_number == number)
        return is_ready & (is_ready.sum() > jnp.minimum(jnp.sum(loop.phase == Phase.CERTIFY.value), width - 1))

    return _with_report(runs, *_served(runs, advanced, loop, waits, budget))


@Compiled
@waits_allowed()
def _certify(decision: Decision, runs: Runs, task: Static) -> tuple[jax.Array, Any, jax.Array]:
    """The phases, the verdicts, and the phases again for Python to read."""
    phase = task.value.phase

    def with_verdict(setup: Setup, decision: Decision, *_: Any) -> tuple[Decision, jax.Array]:
        return certified(setup, decision, phase), jnp.int32(0)

    decision = _served(runs, with_verdict, decision, lambda decision, _: decision.phase == phase.value).state
    return decision.phase, decision.verdict, _for_python(runs, decision.phase)


@functools.partial(Compiled, reuses_first=True)
def _enter(loop: Loop, runs: Runs) -> tuple[Loop, jax.Array]:
    return _with_report(runs, _each(runs, lambda setup, loop: enter(Run(setup), loop), loop))


@Compiled
def _finish(runs: Runs, loop: Loop, earlier: AnyHistory | None) -> Solution:
    """All but the state, which stays as it is."""
    return dataclasses.replace(_closed(runs, loop, earlier, is_driven=True), state=None)  # type: ignore[arg-type]
