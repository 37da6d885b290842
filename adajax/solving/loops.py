"""The two compiled loops: a scan of fixed length, and one that stops on the certificate.

Both alternate a block of steps with a check, and begin with an empty block so that the check is compiled once.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import any_run, given_any_run, max_over_runs, sum_over_runs, when, while_loop
from adajax._base.varying import vary_alike
from adajax._base.waiting import waits_allowed, when_in_step
from adajax.certificates.verdict import Status, code
from adajax.methods.core.inner_solves import inner_solves_in
from adajax.problems.oracle import Oracle
from adajax.solving import bar
from adajax.solving.run import Run, Step
from adajax.solving.solution import AnyHistory, RunState, Solution, row_of

_LONGEST_BLOCK = 200


def is_active(solution: Solution, end: jax.Array) -> jax.Array:
    unfinished = (solution.status == Status.MAX_STEPS.value) & (solution.steps < end) & ~solution.state.trail.gives_up
    return unfinished | (solution.status == Status.NOT_RUN.value)


def last_step(begin: jax.Array, max_steps: Any) -> jax.Array:
    """The step count at which this call ends. It stops at the largest int32 rather than wrap."""
    return begin + jnp.minimum(max_steps, jnp.iinfo(jnp.int32).max - begin)


def run_to_end(run: Run, solution: Solution) -> Solution:
    begin, end = solution.steps, last_step(solution.steps, run.settings.max_steps)
    solution = run_while_active(run, solution, begin, end) if run.stops_early else _scan(run, solution)
    return finish(run, solution, begin)


def needs_finish(oracle: Oracle, solution: Solution) -> bool:
    """Whether `finish` can change anything."""
    is_plain = solution.history is None and not inner_solves_in(solution.state.method)
    return oracle.has_rows or oracle.is_observed or not is_plain


def finish(run: Run, solution: Solution, begin: jax.Array) -> Solution:
    """Repeats the last row where the run stopped early, and names a failed inner solve as the cause."""
    history, plan = solution.history, run.settings.plan
    if history is not None and plan.fixed_steps is None:
        index = jnp.minimum(jnp.arange(plan.rows, dtype=jnp.int32), _row_index(solution, begin, plan))
        history = jax.tree.map(lambda rows: rows[index], history)
    missed = (solution.status == Status.MAX_STEPS.value) & (solution.inner_failures > 0)
    status = jnp.where(missed, code(Status.INNER_SOLVE_FAILED), solution.status)
    return run.observed(dataclasses.replace(solution, status=status, history=history))


@waits_allowed()
def run_while_active(run: Run, solution: Solution, begin: jax.Array, end: jax.Array, spare: int = 0) -> Solution:
    """Runs until at most `spare` of the runs in the enclosing batch are active."""

    def block(last: Solution) -> Solution:
        active = given_any_run(is_active(last, end))
        wanted, period = next_block(run, last, begin, end)
        # One length for the whole batch keeps the inner loop free of selects.
        length = -max_over_runs(jnp.where(active, -wanted, -jnp.iinfo(jnp.int32).max))
        state = run.advance(last.state, functools.partial(repeated, length), active)
        checked = run.check(last, state, state.steps % period == 0)
        # A run that only kept the others company is judged at its own next check.
        unjudged = dataclasses.replace(last, steps=state.steps, state=state)
        solution = trees.select(active, trees.select(given_any_run(length == wanted), checked, unjudged), last)
        return recorded(run, last, solution, begin, end)

    def goes_on(solution: Solution) -> jax.Array:
        return sum_over_runs(is_active(solution, end)) > spare

    return while_loop(goes_on, block, solution)


def next_block(run: Run, last: Solution, begin: jax.Array, end: jax.Array) -> tuple[jax.Array, Any]:
    """The steps up to the next check or row, and the period of the regular checks."""
    steps, record_every = last.steps, run.settings.plan.record_every
    period = run.check_period(last.state)
    length = jnp.minimum(period - steps % period, end - steps)
    if record_every:
        length = jnp.minimum(length, record_every - (steps - begin) % record_every)
    return jnp.where(last.status == Status.NOT_RUN.value, 0, length), period


def recorded(run: Run, last: Solution, solution: Solution, begin: jax.Array, end: jax.Array) -> Solution:
    """The solution after a block, with its row in the history."""
    plan, history = run.settings.plan, last.history
    bar.report(run.settings, last.steps - begin, solution.steps - begin)
    if history is None:
        return solution
    ends_row = ((solution.steps - begin) % (plan.record_every or 1) == 0) & (solution.status != Status.NOT_RUN.value)
    is_final = is_active(last, end) & (ends_row | ~is_active(solution, end))
    index = _row_index(solution, begin, plan)
    row = _next_row(run, solution, trees.take(history, index), is_final)
    history = jax.tree.map(lambda rows, entry: rows.at[index].set(entry), history, row)
    return dataclasses.replace(solution, history=history)


def repeated(times: jax.Array, step: Step, state: RunState) -> RunState:
    return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)


def _in_both_phases(step: Step, state: RunState) -> RunState:
    """Two steps of a method that `alternates`. With its phase known, each drops the other's work."""
    for phase in (False, True):
        state = step(state._replace(method=state.method._replace(looking_ahead=phase)))
    return state


def _next_row(run: Run, solution: Solution, old: AnyHistory, is_final: jax.Array) -> AnyHistory:
    """The user's own quantities may be costly, so they wait for the last version of a row."""
    with_params = run.settings.plan.record_params
    if not run.oracle.is_observed:
        return row_of(run.observed(solution), with_params)
    return when(is_final, lambda: row_of(run.observed(solution), with_params), old)


def _row_index(solution: Solution, begin: jax.Array, plan: Any) -> jax.Array:
    return jnp.maximum(solution.steps - begin - 1, 0) // plan.record_every


def _block_length(steps: int) -> int:
    """A divisor of `steps` if there is a good one, and for choice an even one."""
    if steps <= _LONGEST_BLOCK:
        return max(steps, 1)
    divisors = [n for n in range(_LONGEST_BLOCK // 8, _LONGEST_BLOCK + 1) if steps % n == 0]
    return max(divisors, key=lambda n: (n % 2 == 0, -abs(n - 100)), default=100)


def _scan(run: Run, solution: Solution) -> Solution:
    plan, begin = run.settings.plan, solution.steps
    total = plan.fixed_steps or 0
    length = min(plan.record_every or _block_length(total), max(total, 1))
    alternates = not run.staging.has_rivals and run.staging.steppers[0].traits.alternates
    in_pairs = alternates and plan.starts_in_phase and total % length == 0 and length % 2 == 0

    def steps(state: RunState, done: jax.Array) -> RunState:
        if in_pairs:
            return jax.lax.scan(
                lambda state, _: (run.advance(state, _in_both_phases), None), state, length=length // 2
            )[0]

        def step(state: RunState, index: Any) -> tuple[RunState, None]:
            if total % length == 0:
                return run.unjudged_step(state), None
            return when_in_step(done + index < total, lambda: run.unjudged_step(state), state), None

        return jax.lax.scan(step, state, jnp.arange(length, dtype=jnp.int32) if total % length else None, length)[0]

    def block(last: Solution, done: jax.Array) -> tuple[Solution, AnyHistory | None]:
        alive = last.status != Status.NON_FINITE.value
        state = jax.lax.cond(any_run(alive) & (done >= 0), steps, lambda state, _: state, last.state, done)
        checked = run.check(last, state, is_regular=True)
        # A failed run's state goes on with the batch, as holding it back would slow every step.
        solution = dataclasses.replace(trees.select(alive, checked, last), state=state)
        bar.report(run.settings, last.steps - begin, solution.steps - begin)
        return vary_alike(solution), row_of(run.observed(solution), plan.record_params) if plan.rows else None

    starts = jnp.arange(-length, total, length, dtype=jnp.int32)
    solution, rows = jax.lax.scan(block, vary_alike(dataclasses.replace(solution, history=None)), starts)
    return dataclasses.replace(solution, history=jax.tree.map(lambda leaf: leaf[-plan.rows :], rows))
