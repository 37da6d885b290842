"""The loop of a run with `tol=0`, which takes all its steps.

It advances and decides as `loop` does, but every count is fixed when it compiles. So reverse mode can go through the
steps, and an accelerator never waits for the host between two of them.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.control import any_run, when, while_loop
from adajax._base.varying import vary_alike
from adajax._base.waiting import when_in_step
from adajax.certificates.certify import certify
from adajax.certificates.status import Status
from adajax.methods.core.states import find_answer
from adajax.solving import bar, history
from adajax.solving.loop import Loop, Phase
from adajax.solving.run import Run
from adajax.solving.state import SolverState

_LONGEST_BLOCK = 200


def take_all_steps(run: Run, loop: Loop) -> Loop:
    """It writes every row of the history, even after the run has failed."""
    (total, length), record_at = _counts(run), run.settings.static.record_at
    starts: Any = jnp.arange(-length, total, length, dtype=jnp.int32)
    if record_at is not None:
        starts = np.union1d(np.arange(-length, total, length), [step for step in record_at if step < total])
    return jax.lax.scan(lambda loop, done: (_block(run, loop, done), None), loop, jnp.int32(starts))[0]


def run_blocks(run: Run, loop: Loop, budget: jax.Array) -> tuple[Loop, jax.Array]:
    """Whole blocks of one run, until they have taken at least `budget` steps. It also returns that number."""
    before, length = loop.solution.state.steps, _counts(run)[1]

    def goes_on(loop: Loop) -> jax.Array:
        return (loop.phase != Phase.NOTHING.value) & (loop.solution.state.steps - before < budget)

    def block(loop: Loop) -> Loop:
        return _block(run, loop, jnp.where(loop.is_unchecked, -length, loop.solution.state.steps - loop.begin))

    loop = while_loop(goes_on, block, loop)
    return loop, loop.solution.state.steps - before


def _block(run: Run, loop: Loop, done: jax.Array) -> Loop:
    """A block of steps after `done` of them, and a check. The first block is empty, so the check is compiled once."""
    (total, length), last, is_alive = _counts(run), loop.solution, loop.phase != Phase.NOTHING.value
    after = jnp.minimum(done + length, total)
    if run.settings.static.record_at is not None:  # a block then also ends at each row
        after = done + jnp.minimum(jnp.minimum(length - done % length, total - done), history.steps_to_a_row(run, done))
    has_steps = any_run(is_alive) & (done >= 0)
    state = jax.lax.cond(has_steps, lambda state: _steps(run, state, after - done), lambda state: state, last.state)

    state, check, wants_certificate, evidence = run.checked(state, True, run.turns.names)
    verdict = run.no_verdict(state, check)
    verdict = certify(run.oracle, check.measures, run.tolerance, evidence) if wants_certificate else verdict
    checked, _ = run.concluded(dataclasses.replace(last, state=state), check, verdict)
    # A failed run's state goes on with the batch, as holding it back would slow every step.
    solution = trees.select(is_alive, checked, dataclasses.replace(last, state=state))

    goes_on = is_alive & (solution.status != Status.NON_FINITE.value) & (state.steps < loop.end)
    phase = jnp.where(goes_on, jnp.int32(Phase.ADVANCE), jnp.int32(Phase.NOTHING))
    loop = loop._replace(solution=solution, is_unchecked=jnp.zeros_like(loop.is_unchecked)).in_phase(phase)
    bar.report(run.settings, jnp.maximum(done, 0), after)
    return vary_alike(loop._replace(solution=history.with_row(run, solution, after)))


def _steps(run: Run, state: SolverState, count: jax.Array) -> SolverState:
    """A block always has its full length, and skips the steps beyond `count`."""
    (total, length), turns, static = _counts(run), run.turns, run.settings.static
    if total % length or static.record_at is not None:

        def step(state: SolverState, index: jax.Array) -> tuple[SolverState, None]:
            return when_in_step(index < count, lambda: _step(run, state), state), None

        return jax.lax.scan(step, state, jnp.arange(length, dtype=jnp.int32))[0]
    alternates = not turns.has_several and turns.steppers[turns.names[0]].traits.alternates
    if alternates and static.starts_in_phase and length % 2 == 0:
        return jax.lax.scan(lambda state, _: (_pair_of_steps(run, state), None), state, length=length // 2)[0]
    return jax.lax.scan(lambda state, _: (_step(run, state), None), state, length=length)[0]


def _step(run: Run, state: SolverState) -> SolverState:
    """One step. Stages hand over at the steps at which they would with a tolerance."""
    turns = run.turns
    state = run.stepped(state, lambda step, state: step(state), turns.names, True)
    if not turns.has_several:
        return state

    def handed_over() -> SolverState:
        ranked = turns.ranked(state)
        return turns.entered(turns.handed_over(ranked, find_answer(ranked.method, state.query), True, True))

    return when(state.steps % run.check_period(state) == 0, handed_over, state)


def _pair_of_steps(run: Run, state: SolverState) -> SolverState:
    """Two steps of a method that `alternates`. With its phase known, each drops the other's work."""
    for phase in (False, True):
        state = _step(run, state._replace(method=state.method._replace(looking_ahead=phase)))
    return state


def _counts(run: Run) -> tuple[int, int]:
    """The steps of the call, and of a block. That divides them if it can, and for choice is even."""
    total = run.settings.static.fixed_steps or 0
    length = run.settings.static.record_every or total
    if run.settings.static.record_every is None and total > _LONGEST_BLOCK:
        divisors = [n for n in range(_LONGEST_BLOCK // 8, _LONGEST_BLOCK + 1) if total % n == 0]
        length = max(divisors, key=lambda n: (n % 2 == 0, -abs(n - 100)), default=100)
    return total, max(min(length, total), 1)
