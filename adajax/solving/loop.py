"""The loop of a run: advance to the next check, then decide what follows.

Those two make a block. To decide is to certify the answer if the monitor asks for that, to conclude, and to enter the
next stage. Each of these operations acts only on a run whose `Phase` calls for it. So the runs of a batch need not be
in step, and the driver can compile the rare operations apart from the steps.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import given_any_run, min_over_runs, sum_over_runs, when, while_loop
from adajax._base.varying import vary_alike
from adajax.certificates.certify import certify
from adajax.certificates.status import Status
from adajax.solving import bar, history
from adajax.solving.history import MOST_STEPS
from adajax.solving.run import Run, Setup, Step
from adajax.solving.solution import AnyHistory, Solution
from adajax.solving.state import SolverState


class Phase(enum.IntEnum):
    """What a run needs next."""

    ADVANCE = 0
    CERTIFY = 1
    CONCLUDE = 2
    ENTER = 3
    NOTHING = 4  # it has ended
    CERTIFY_THOROUGHLY = 5  # its verdict is pending


class Decision(NamedTuple):
    """A run's phase, with the check that is being decided. Between blocks it has one only if it `certifies_apart`."""

    phase: jax.Array
    check: Any = None  # a `Check`
    evidence: Any = None
    verdict: Any = None


class Loop(NamedTuple):
    """A run on its way. `solution.steps` lags behind `state.steps` only once a run with `tol=0` has failed."""

    solution: Solution  # as of the latest check, but with the latest state
    begin: jax.Array  # the count of steps at which this call began
    end: jax.Array  # and at which it ends
    is_unchecked: jax.Array  # whether this call has yet to make its first check, which comes before any step
    method_number: jax.Array  # the place of the current method among the plan's, for the driver to read
    decision: Decision

    @property
    def phase(self) -> jax.Array:
        return self.decision.phase

    @property
    def is_ready(self) -> jax.Array:
        """Whether a block can take it further."""
        return (self.phase == Phase.ADVANCE.value) | (self.phase == Phase.CONCLUDE.value)

    @property
    def certifies_apart(self) -> bool:
        """Whether it waits for the driver to call `certified`. Otherwise each block does that itself."""
        return self.decision.check is not None

    def in_phase(self, phase: jax.Array) -> "Loop":
        return self._replace(decision=self.decision._replace(phase=phase))


def open_loop(run: Run, solution: Solution, certifies_apart: bool = False) -> Loop:
    """The loop that goes on from a solution. A run that has failed goes no further."""
    begin = solution.steps
    end = begin + jnp.minimum(run.settings.max_steps, MOST_STEPS - begin)
    decision = Decision(_next_phase(solution, has_ended=solution.status == Status.NON_FINITE.value))
    if certifies_apart:
        shapes = jax.eval_shape(lambda state: _checked(run, state, True, ())[1], solution.state)
        decision = optax.tree.zeros_like(shapes)._replace(phase=decision.phase)
    return vary_alike(
        trees.without_weak_types(Loop(solution, begin, end, jnp.asarray(True), _method_of(run, solution), decision))
    )


def close_loop(run: Run, loop: Loop, earlier: AnyHistory | None = None, has_all_rows: bool = False) -> Solution:
    """The solution as the user sees it, after the `earlier` rows of its history."""
    solution = loop.solution
    if not has_all_rows:
        solution = history.with_last_row_repeated(run, solution, solution.steps - loop.begin)
    return history.joined(earlier, run.observed(solution))


def run_blocks(
    run: Run, loop: Loop, name: str | None = None, budget: Any = None, least_runs: Any = 0
) -> tuple[Loop, jax.Array]:
    """Advances and decides, for as long as it can. It also returns the number of steps.

    Args:
        name: The only method whose steps to compile, and then no stage is entered. By default it has all of them.
        budget: No block is longer, and none begins after so many steps. The caller then moves the progress bar.
        least_runs: It also ends when no more than so many runs of a batch can go on, or than wait for a certificate.
    """
    names = run.turns.names if name is None else (name,)

    def can_go_on(loop: Loop) -> jax.Array:
        is_ready = loop.is_ready | ((loop.phase == Phase.ENTER.value) & (name is None))
        return is_ready & run.turns.is_turn_of(loop.solution.state, *names)

    def goes_on(carry: tuple[Loop, jax.Array, jax.Array]) -> jax.Array:
        loop, taken, is_first = carry
        going, waiting = sum_over_runs(can_go_on(loop)), sum_over_runs(loop.phase == Phase.CERTIFY.value)
        is_worthwhile = (going > jnp.maximum(waiting, least_runs)) & (budget is None or taken < budget)
        return (going > 0) & (is_first | is_worthwhile)

    def block(carry: tuple[Loop, jax.Array, jax.Array]) -> tuple[Loop, jax.Array, jax.Array]:
        before, taken, _ = carry
        loop = enter(run, before) if name is None else before
        loop, length = advance(run, loop, names, budget)
        if before.certifies_apart:
            loop = conclude(run, loop, names)
        else:
            loop = conclude(run, loop._replace(decision=certified(run, loop.decision)), names)
            loop = loop._replace(decision=Decision(loop.phase))
        if budget is None:
            bar.report(run.settings, before.solution.steps - loop.begin, loop.solution.steps - loop.begin)
        return loop, taken + length, jnp.asarray(False)

    return while_loop(goes_on, block, (loop, jnp.int32(0), jnp.asarray(True)))[:2]


def advance(run: Run, loop: Loop, names: tuple[str, ...], most_steps: Any = None) -> tuple[Loop, jax.Array]:
    """Steps to the next check or row of the history, and makes that check. It also returns the number of steps."""
    solution, state = loop.solution, loop.solution.state
    is_moving = (loop.phase == Phase.ADVANCE.value) & run.turns.is_turn_of(state, *names)
    period = run.check_period(state)
    wanted = jnp.minimum(period - state.steps % period, loop.end - state.steps)
    if solution.history is not None:
        wanted = jnp.minimum(wanted, history.steps_to_a_row(run, state.steps - loop.begin))
    wanted = jnp.where(loop.is_unchecked, 0, wanted)

    # One length for the whole batch keeps the inner loop free of selects. A run that wanted more is checked later.
    fewest = min_over_runs(jnp.where(is_moving, wanted, MOST_STEPS))
    is_any_moving = fewest < MOST_STEPS
    length = jnp.where(is_any_moving, fewest if most_steps is None else jnp.minimum(fewest, most_steps), 0)

    def repeat(step: Step, state: SolverState) -> SolverState:
        return jax.lax.fori_loop(0, length, lambda _, state: step(state), state)

    state = run.stepped(state, repeat, names, given_any_run(is_moving))
    is_checked = is_moving & (length == wanted)
    state, decision = _checked(run, state, is_checked & (state.steps % period == 0), names)
    if loop.certifies_apart:
        decision = trees.select(is_checked, decision, loop.decision)
    else:
        decision = decision._replace(phase=jnp.where(is_checked, decision.phase, loop.phase))
    solution = dataclasses.replace(solution, steps=state.steps, state=state)
    return loop._replace(solution=solution, decision=decision), length


def certified(run: Run | Setup, decision: Decision, served: Phase | None = None) -> Decision:
    """The decision with its verdict. It needs only the problem and the tolerance, so all methods share its code.

    Args:
        served: Which of its two phases to serve, if the driver compiles them apart.
    """
    if not run.oracle.is_exact:
        return decision
    phase, check, evidence, verdict = decision
    is_due, is_thorough = phase == (Phase.CERTIFY if served is None else served).value, served is not Phase.CERTIFY
    verdict = when(is_due, lambda: certify(run.oracle, check.measures, run.tolerance, evidence, is_thorough), verdict)
    is_pending = verdict.is_pending is not None and verdict.is_pending
    following = trees.select(is_pending, jnp.int32(Phase.CERTIFY_THOROUGHLY), jnp.int32(Phase.CONCLUDE))
    return decision._replace(phase=jnp.where(is_due, following, phase), verdict=verdict)


def conclude(run: Run, loop: Loop, names: tuple[str, ...]) -> Loop:
    """Gives the solution the status of its check, moves it to the next stage, and records it.

    This is where a run ends: if its `outcome` is final, or its steps have run out.
    """
    last, (_, check, _, verdict) = loop.solution, loop.decision
    is_due = (loop.phase == Phase.CONCLUDE.value) & run.turns.is_turn_of(last.state, *names)
    solution, is_final = run.concluded(last, check, verdict)
    has_ended, done = is_final | (solution.steps >= loop.end), solution.steps - loop.begin
    solution, phase = trees.select(is_due, (solution, _next_phase(solution, has_ended)), (last, loop.phase))
    ends_row = solution.history is None or has_ended | (history.steps_to_a_row(run, done - 1) == 1)
    solution = history.with_row(run, solution, done, is_due, ends_row)
    loop = loop._replace(is_unchecked=loop.is_unchecked & ~is_due, method_number=_method_of(run, solution))
    return loop._replace(solution=solution).in_phase(phase)


def enter(run: Run, loop: Loop) -> Loop:
    """Initialises the method of a stage that has just begun."""
    if len(run.turns.plan) == 1:
        return loop
    is_due, state = loop.phase == Phase.ENTER.value, loop.solution.state
    entered = run.turns.entered(state._replace(is_entering=is_due))._replace(is_entering=state.is_entering & ~is_due)
    loop = loop._replace(solution=dataclasses.replace(loop.solution, state=entered))
    return loop.in_phase(jnp.where(is_due, Phase.ADVANCE.value, loop.phase))


def _checked(run: Run, state: SolverState, is_scheduled: Any, names: tuple[str, ...]) -> tuple[SolverState, Decision]:
    state, check, wants_certificate, evidence = run.checked(state, is_scheduled, names)
    phase = jnp.where(wants_certificate, jnp.int32(Phase.CERTIFY), jnp.int32(Phase.CONCLUDE))
    return state, trees.without_weak_types(Decision(phase, check, evidence, run.no_verdict(state, check)))


def _method_of(run: Run, solution: Solution) -> jax.Array:
    """With `tol=0` a block has the steps of all methods, and counts as the first one's."""
    names = run.turns.names if run.stops_early else ()
    return sum(
        (at * jnp.int32(run.turns.is_turn_of(solution.state, name)) for at, name in enumerate(names)), jnp.int32(0)
    )


def _next_phase(solution: Solution, has_ended: jax.Array) -> jax.Array:
    going_on = jnp.where(solution.state.is_entering, jnp.int32(Phase.ENTER), jnp.int32(Phase.ADVANCE))
    return jnp.where(has_ended, jnp.int32(Phase.NOTHING), going_on)
