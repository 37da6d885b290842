"""The one driver, which takes a run or a batch of runs from the start to the end.

Under `jit`, `vmap` or `grad` it puts the whole loop into the caller's program. With concrete data the loop is Python's:
it reads what the runs need next, and calls the one of `programs` for that. So a stage that no run reaches is never
compiled, and no call lasts long enough to keep Ctrl-C waiting.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.compiling import Compiled, compiling_together
from adajax._base.inputs import is_staging, is_traced
from adajax._base.interrupts import deferred_interrupts
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.defaults.plans import asks_for_few_digits
from adajax.solving import bar, programs
from adajax.solving.batch import Batch
from adajax.solving.loop import Loop, Phase
from adajax.solving.programs import Report, Runs, Task, setup_of
from adajax.solving.run import Setup
from adajax.solving.solution import AnyHistory, Solution, SolveInterrupted

_SECONDS_OF_A_CALL = 0.25
_FIRST_TASK, _CERTIFY = Task(Phase.ADVANCE), Task(Phase.CERTIFY)


def drive(setup: Setup, saved: Solution | None) -> Solution:
    """The solution of one run, which goes on from `saved` if that is given."""
    return Driver(setup).solve(saved) if can_be_driven((setup, saved)) else programs.in_one_program(setup, saved)


def can_be_driven(arguments: PyTree, is_on_own_mesh: bool = False) -> bool:
    """Whether the loop can be Python's. Only within one program can XLA give a state the sharding of its point."""
    leaves = jax.tree.leaves(arguments)
    if is_traced(leaves) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return is_on_own_mesh or all(len(leaf.sharding.device_set) == 1 for leaf in leaves if isinstance(leaf, jax.Array))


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
        self.setup = setup_of(self.runs)
        self.runs_to_certify = self.runs if self.is_batch else self.setup._replace(method=None)
        self.budgets: dict[Task, int] = {}
        self.brief_tasks: frozenset[Task] = frozenset()
        self._prepared: dict[Any, Callable[..., Any]] = {}

    def solve(self, saved: Solution | None) -> Solution:
        earlier, notes = None if saved is None else saved.history, programs.start.notes(self.runs, saved)
        if "brief_tasks" not in notes:
            notes["brief_tasks"] = frozenset() if self.is_batch else programs.brief_tasks.shapes(self.setup).value
        self.brief_tasks = notes["brief_tasks"]
        if "budgets" not in notes:
            self._compile_ahead(saved)
        self.budgets = notes.setdefault("budgets", {})

        with deferred_interrupts() as interrupt:
            loop, numbers = self._call(programs.start, self.runs, saved)
            # Python need not wait for a start whose report it knows.
            report = Report(*(np.zeros(numbers.shape, int) if self._begins_plainly(saved) else np.asarray(numbers)))
            task = _commonest_task(report)
            while task is not None:
                if interrupt.is_set():
                    if self.is_batch or not self.setup.settings.stops_early:
                        break
                    loop = loop._replace(end=jnp.copy(loop.solution.steps))  # so that its next check is its last
                if task.phase in (Phase.CERTIFY, Phase.CERTIFY_THOROUGHLY):
                    loop, report = self._certify(loop, report, task)
                elif task.phase is Phase.ENTER:
                    loop, report = _read(*self._call(programs.enter_stages, loop, self.runs))
                else:
                    loop, report = self._advance(loop, task)
                bar.show(self.setup.settings, report.steps, report.phases == Phase.NOTHING.value)
                task = task if report.is_paused.any() else _commonest_task(report)

        if interrupt.is_set() and self.is_batch:
            raise KeyboardInterrupt
        solution = loop.solution
        if self._needs_finish(loop, earlier):
            finished = self._call(programs.finish, self.runs, self._to_finish(loop), earlier)
            solution = dataclasses.replace(finished, state=solution.state)
        if interrupt.is_set():
            raise SolveInterrupted(solution)
        return solution

    def trace(self, saved: Solution | None) -> None:
        """Raises what tracing the first steps would."""
        programs.blocks.shapes(programs.start.shapes(self.runs, saved)[0], self.runs, np.int32(1), Static(_FIRST_TASK))

    def _advance(self, loop: Loop, task: Task) -> tuple[Loop, Report]:
        """Its budget is the number of steps that have lately taken the time of a call, in this run or an earlier."""
        budget, start = np.int32(self.budgets.get(task, 1)), time.perf_counter()
        loop, report = _read(*self._call(programs.blocks, loop, self.runs, budget, Static(task)))
        if taken := int(report.spent.max()):
            self.budgets[task] = min(max(int(_SECONDS_OF_A_CALL * taken / (time.perf_counter() - start)), 1), 2**30)
        return loop, report

    def _certify(self, loop: Loop, report: Report, task: Task) -> tuple[Loop, Report]:
        phase, verdict, phases = self._call(programs.verdicts, loop.decision, self.runs_to_certify, Static(task))
        decision = loop.decision._replace(phase=phase, verdict=verdict)
        return loop._replace(decision=decision), report._replace(phases=np.asarray(phases))

    def _needs_finish(self, loop: Loop, earlier: AnyHistory | None) -> bool:
        oracle, has_history = self.setup.oracle, loop.solution.history is not None or earlier is not None
        return has_history or oracle.has_rows or oracle.is_observed

    def _to_finish(self, loop: Loop) -> Loop:
        """Without the method's state, unless metrics may read it. Its large arrays would have `finish` optimised."""
        if self.setup.oracle.metrics is not None:
            return loop
        state = loop.solution.state._replace(method=None)
        return loop._replace(solution=dataclasses.replace(loop.solution, state=state))

    def _begins_plainly(self, saved: Solution | None) -> bool:
        """True only if every run is sure to begin at step 0 with the plan's first method."""
        return saved is None and not (self.setup.oracle.is_program and asks_for_few_digits(self.setup.settings.rtol))

    def _is_rare(self, function: Compiled[Any], arguments: tuple[PyTree, ...]) -> bool:
        """Whether it runs too little to be worth optimising. A batch spends long on its certificates too."""
        if function is programs.blocks:
            return arguments[-1].value in self.brief_tasks
        return not (function is programs.verdicts and self.is_batch)

    def _call(self, function: Compiled[Any], *arguments: PyTree) -> Any:
        key = function, *(argument.value for argument in arguments if isinstance(argument, Static))
        if key not in self._prepared:
            self._prepared[key] = function.prepared(*arguments, is_rare=self._is_rare(function, arguments))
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
            yield lambda function, *arguments: compile(function, *arguments, is_rare=self._is_rare(function, arguments))
        self.compile_seconds += time.perf_counter() - start

    def _compile_ahead(self, saved: Solution | None) -> None:
        """What nearly every run reaches."""
        runs, earlier = self.runs, None if saved is None else saved.history
        if isinstance(runs, Batch) and runs.mesh is not None:  # bare shapes would not say where the arrays lie
            return
        with self._compiling((runs, saved)) as compile:
            loop = programs.start.shapes(runs, saved)[0]
            if self._begins_plainly(saved):
                compile(programs.blocks, loop, runs, np.int32(1), Static(_FIRST_TASK))
            if loop.certifies_apart:
                compile(programs.verdicts, loop.decision, self.runs_to_certify, Static(_CERTIFY))
            compile(programs.start, runs, saved)
            if self._needs_finish(loop, earlier):
                compile(programs.finish, runs, self._to_finish(loop), earlier)


def _read(loop: Loop, report: jax.Array) -> tuple[Loop, Report]:
    return loop, Report(*np.asarray(report))


def _commonest_task(report: Report) -> Task | None:
    """What most runs wait for, or None if all have ended."""
    phases, methods = report.phases.ravel(), report.methods.ravel()
    advancing, waiting, concluding, entering, _, pending = np.bincount(phases, minlength=len(Phase)).tolist()
    if entering:  # that is cheap, and lets a run join others
        return Task(Phase.ENTER)
    if not advancing + waiting + concluding + pending:
        return None
    ready = np.bincount(methods[(phases == Phase.ADVANCE.value) | (phases == Phase.CONCLUDE.value)], minlength=1)
    most = int(ready.max())
    if pending >= max(most, waiting):
        return Task(Phase.CERTIFY_THOROUGHLY)
    return _CERTIFY if waiting >= most else Task(Phase.ADVANCE, int(ready.argmax()))
