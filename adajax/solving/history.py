"""Writing the rows of a run's history. Each holds the latest check up to its own step of the call."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import when
from adajax.solving.run import Run
from adajax.solving.solution import AnyHistory, Solution, row_of

MOST_STEPS = 2**31 - 1


def with_row(run: Run, solution: Solution, done: jax.Array, is_due: Any = True, is_last: Any = True) -> Solution:
    """The solution after `done` steps of this call, with its row in the history where that `is_due`.

    Args:
        is_last: Whether no later check belongs to this row. The user's own quantities may be costly, and wait for that.
    """
    if solution.history is None:
        return solution
    index = _index(run, done)
    is_due &= run.settings.static.record_at is None or index < run.settings.static.rows  # a run may outlast its rows

    def observed() -> AnyHistory:
        return row_of(run.observed(solution), run.settings.static.record_params)

    old = trees.take(solution.history, index)
    row = when(is_due & is_last, observed, old) if run.oracle.is_observed else trees.select(is_due, observed(), old)
    history = jax.tree.map(
        lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, index, 0), solution.history, row
    )
    return dataclasses.replace(solution, history=history)


def with_last_row_repeated(run: Run, solution: Solution, done: jax.Array) -> Solution:
    """Fills the rows that a run which ended after `done` steps has not reached."""
    if solution.history is None:
        return solution
    index = jnp.minimum(jnp.arange(run.settings.static.rows, dtype=jnp.int32), _index(run, done))
    return dataclasses.replace(solution, history=trees.take(solution.history, index))


def joined(earlier: AnyHistory | None, solution: Solution) -> Solution:
    """The solution, with the rows of an earlier call before its own."""
    if earlier is None:
        return solution
    if solution.history is not None:
        earlier = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, solution.history)
    return dataclasses.replace(solution, history=earlier)


def steps_to_a_row(run: Run, done: jax.Array) -> jax.Array:
    """From `done` steps of this call to the step of the next row after that."""
    static = run.settings.static
    if static.record_at is None:
        return (static.record_every or MOST_STEPS) - done % (static.record_every or MOST_STEPS)
    later = jnp.asarray(static.record_at, jnp.int32) - done
    return jnp.min(later, where=later > 0, initial=MOST_STEPS)


def _index(run: Run, done: jax.Array) -> jax.Array:
    static = run.settings.static
    if static.record_at is None:
        return jnp.maximum(done - 1, 0) // (static.record_every or 1)
    return jnp.sum(jnp.asarray(static.record_at, jnp.int32) < done, dtype=jnp.int32)
