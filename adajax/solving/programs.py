"""The compiled programs that the driver calls: the whole loop at once, or its pieces.

Each takes one run or a batch. A piece that changes the runs also returns a `Report` of what they need next.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.compiling import Compiled
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax._base.waiting import waits_allowed
from adajax.solving import fixed_loop
from adajax.solving.batch import Batch
from adajax.solving.loop import Decision, Loop, Phase, certified, close_loop, enter, open_loop, run_blocks
from adajax.solving.resume import reopened
from adajax.solving.run import Run, Setup
from adajax.solving.solution import AnyHistory, Solution
from adajax.solving.windows import Served, Work, in_windows

Runs: TypeAlias = Setup | Batch


class Report(NamedTuple):
    """What Python knows of each run."""

    phases: np.ndarray
    methods: np.ndarray
    steps: np.ndarray  # since the loop was opened
    spent: np.ndarray  # the steps that the latest call took on the run's device, one after another
    is_paused: np.ndarray  # whether that call must be repeated, since its budget ran out


class Task(NamedTuple):
    """One call of compiled code. It serves the runs in this phase, and only those of one method if it takes steps."""

    phase: Phase
    method: int = 0


@Compiled
def in_one_program(runs: Runs, saved: Solution | None) -> Solution:
    def to_end(setup: Setup, loop: Loop, _: Any, least_runs: Any) -> tuple[Loop, jax.Array]:
        return run_to_end(Run(setup), loop, least_runs), jnp.int32(0)

    loop = _each(runs, _opened, saved)
    if setup_of(runs).settings.stops_early:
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


@Compiled
def start(runs: Runs, saved: Solution | None) -> tuple[Loop, jax.Array]:
    opened = functools.partial(_opened, is_driven=True, certifies_apart=_certifies_apart(runs))
    return _with_report(runs, _each(runs, opened, saved))


@Compiled
def brief_tasks(setup: Setup) -> Static:
    """Meant for `.shapes`. With `tol=0` one task has the steps of all methods."""
    turns = Run(setup).turns
    numbers = (at for at, name in enumerate(turns.names) if turns.owners[name].is_brief and setup.settings.stops_early)
    return Static(frozenset(Task(Phase.ADVANCE, number) for number in numbers))


@functools.partial(Compiled, reuses_first=True)
def blocks(loop: Loop, runs: Runs, budget: jax.Array, task: Static) -> tuple[Loop, jax.Array]:
    number = task.value.method

    def advanced(setup: Setup, loop: Loop, budget: Any, least_runs: Any) -> tuple[Loop, jax.Array]:
        run = Run(setup)
        if not run.stops_early:
            return fixed_loop.run_blocks(run, loop, budget)
        with waits_allowed():
            return run_blocks(run, loop, run.turns.names[number], budget, least_runs)

    def waits(loop: Loop, width: int) -> jax.Array:
        """The ready runs step if they fill a window, or outnumber those that wait for a certificate."""
        is_ready = loop.is_ready & (loop.method_number == number)
        return is_ready & (is_ready.sum() > jnp.minimum(jnp.sum(loop.phase == Phase.CERTIFY.value), width - 1))

    return _with_report(runs, *_served(runs, advanced, loop, waits, budget))


@Compiled
@waits_allowed()
def verdicts(decision: Decision, runs: Runs, task: Static) -> tuple[jax.Array, Any, jax.Array]:
    """The phases, the verdicts, and the phases again for Python to read."""
    phase = task.value.phase

    def with_verdict(setup: Setup, decision: Decision, *_: Any) -> tuple[Decision, jax.Array]:
        return certified(setup, decision, phase), jnp.int32(1)

    windows = 1 if phase is Phase.CERTIFY_THOROUGHLY else None  # that is slow, and Ctrl-C waits for the call
    decision = _served(runs, with_verdict, decision, lambda decision, _: decision.phase == phase.value, windows).state
    return decision.phase, decision.verdict, _for_python(runs, decision.phase)


@functools.partial(Compiled, reuses_first=True)
def enter_stages(loop: Loop, runs: Runs) -> tuple[Loop, jax.Array]:
    return _with_report(runs, _each(runs, lambda setup, loop: enter(Run(setup), loop), loop))


@Compiled
def finish(runs: Runs, loop: Loop, earlier: AnyHistory | None) -> Solution:
    """All but the state, which stays as it is."""
    return dataclasses.replace(_closed(runs, loop, earlier, is_driven=True), state=None)  # type: ignore[arg-type]


def _each(runs: Runs, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return runs.map(function, *arguments) if isinstance(runs, Batch) else function(runs, *arguments)


def _served(runs: Runs, work: Work, state: PyTree, waits: Any, budget: Any = None) -> Served:
    if isinstance(runs, Batch):
        return in_windows(runs, work, state, waits, budget)
    return Served(*work(runs, state, budget, 0))


def setup_of(runs: Runs) -> Setup:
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
    """The loop, and its `Report` as one array, for one transfer."""
    steps = loop.solution.state.steps - loop.begin
    numbers = loop.phase, loop.method_number, steps, jnp.full_like(steps, spent), jnp.full_like(steps, is_paused)
    return loop, _for_python(runs, jnp.stack(numbers))


def _certifies_apart(runs: Runs) -> bool:
    """Whether `certify` is a program of its own, which compiles beside the steps, and for one run unoptimised."""
    oracle, _, settings = setup = setup_of(runs)
    if oracle.is_program or not (oracle.is_exact and settings.stops_early):
        return False
    # With rows a batch would go to Python and back at every check. An absolute tolerance needs little code.
    return not isinstance(runs, Batch) or (not oracle.has_rows and setup.tolerance.is_relative)
