"""A dense method either ends in a few steps or not at all. When it gives up, it leaves its best answer to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.methods.core.states import zero_count

_REAL_GAIN = 0.1  # far along a ray, rounding alone can make a residual somewhat smaller
_LONGEST_REST = 4  # updates in which the answer changes only by rounding


class Attempt(NamedTuple):
    answer: Point
    best: Point
    least_residual: jax.Array  # at the latest real gain
    size: jax.Array  # of the answer then
    rest: jax.Array
    gives_up: jax.Array


def start_attempt(z: Point) -> Attempt:
    return Attempt(z, z, trees.scalar(jnp.inf, z), trees.max_abs(z), zero_count(), jnp.asarray(False))


def with_residual(attempt: Attempt, residual: jax.Array) -> Attempt:
    """The attempt, once the residual of its answer is known. An answer at which that overflows would end the run."""
    residual, size = jax.lax.stop_gradient((residual, trees.max_abs(attempt.answer)))
    has_gained = residual < _REAL_GAIN * attempt.least_residual
    # Nearby, a later answer is the better one unless it is clearly worse. Rounding in one entry can hide the others.
    is_as_good = (size <= 2 * attempt.size) & (_REAL_GAIN * residual <= attempt.least_residual)
    least, size = trees.select(has_gained, (residual, size), (attempt.least_residual, attempt.size))
    best = trees.select(has_gained | is_as_good, attempt.answer, attempt.best)
    gives_up = attempt.gives_up | ~jnp.isfinite(residual)
    return Attempt(trees.select(gives_up, best, attempt.answer), best, least, size, attempt.rest, gives_up)


def with_answer(attempt: Attempt, answer: Point, is_resting: Any, has_failed: Any) -> Attempt:
    rest = jnp.where(is_resting, attempt.rest + 1, 0)
    gives_up = attempt.gives_up | has_failed | trees.could_overflow(answer) | (rest >= _LONGEST_REST)
    return attempt._replace(answer=trees.select(gives_up, attempt.best, answer), rest=rest, gives_up=gives_up)


def attempted(state: Any, z: Point, advance: Callable[[], tuple[Point, Any]]) -> tuple[Point, Any]:
    """One counted update of a state that has an `attempt`. Once it has given up, it stays where it is."""
    query, state = when(~state.attempt.gives_up, advance, (z, state))
    return query, state._replace(count=optax.safe_increment(state.count))


def is_within_rounding(new: Point, old: Point) -> jax.Array:
    new, old = trees.ravel(new)[0], trees.ravel(old)[0]
    return jnp.all(jnp.abs(new - old) <= 16 * trees.epsilon(new) * jnp.abs(old))
