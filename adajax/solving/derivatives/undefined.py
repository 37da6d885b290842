"""A derivative that cannot be trusted is NaN. Outside `jit`, a warning says why."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base.control import max_over_runs
from adajax._base.inputs import is_staging
from adajax._base.varying import is_in_shard_map, vary_alike
from adajax._base.warning import warn


class Obstacle(enum.IntEnum):
    NONE = 0
    NO_ANSWER = 1
    TOO_FAR = 2
    NOT_SMOOTH = 3
    ILL_CONDITIONED = 4
    NOT_UNIQUE = 5
    NOISY = 6


_MESSAGES = {
    Obstacle.NO_ANSWER: "the run has no answer, as its `message` explains. Mask it by `jnp.where(converged, ...)`.",
    Obstacle.TOO_FAR: (
        "the run did not converge, and ended too far from a solution, or at a kink. Raise `max_steps`, mask it by "
        "`jnp.where(converged, ...)`, or give `tol=0` to differentiate the steps that it took."
    ),
    Obstacle.NOT_SMOOTH: (
        "the answer is at a kink, or not near enough to a smooth solution. Smooth the kink, or state it as a penalty "
        "or through constraints. If there is none, tighten the tolerance."
    ),
    Obstacle.ILL_CONDITIONED: (
        "the problem is too badly conditioned for this precision, as with nearly collinear features. Use float64, "
        "centre the features, or add a ridge penalty."
    ),
    Obstacle.NOT_UNIQUE: (
        "its linear system has no accurate solution. Most likely the problem's solution is not unique, and what you "
        "differentiate depends on which one is chosen. Add a ridge penalty to make it unique."
    ),
    Obstacle.NOISY: "the problem has only an `estimate`. Give its exact function too, or `tol=0`.",
}


def undefined_where(obstacle: jax.Array, derivative: jax.Array, any_move: jax.Array) -> jax.Array:
    """NaN by all data that `any_move` sums, if there is an obstacle. A cotangent of 0 gives 0, so a run can be masked.

    A product with NaN cannot do that. `custom_linear_solve` is JAX's way to give a linear map a transpose of one's own.
    """
    has_failed = obstacle != Obstacle.NONE.value
    undefined = jax.lax.custom_linear_solve(
        lambda vector: vector,
        vary_alike(jnp.broadcast_to(any_move, derivative.shape), derivative),
        lambda _, moves: jnp.where(has_failed, jnp.nan, moves),
        lambda _, cotangents: jnp.where(cotangents == 0, cotangents, jnp.nan),
    )
    return jnp.where(has_failed, undefined, derivative)


def watched(tangent: jax.Array, field: str, obstacle: jax.Array, in_reverse: bool) -> jax.Array:
    """The same tangent. It warns, once for a whole batch, if a NaN passes through it in this mode.

    A callback would slow a compiled program down, and raise its warning in another thread. So that gets none.
    """
    if is_staging() or is_in_shard_map():
        return tangent

    def watch(_: Any, passing: jax.Array) -> jax.Array:
        blamed = jnp.where(obstacle == Obstacle.NONE.value, jnp.int32(Obstacle.NOT_UNIQUE), obstacle)
        jax.debug.callback(functools.partial(_warn, field), max_over_runs(blamed * jnp.isnan(passing).any()))
        return passing

    def ignore(_: Any, passing: jax.Array) -> jax.Array:
        return passing

    return jax.lax.custom_linear_solve(
        lambda vector: vector, tangent, *((ignore, watch) if in_reverse else (watch, ignore))
    )


def _warn(field: str, obstacle: Any) -> None:
    if obstacle:
        warn(f"A derivative of `{field}` is NaN, because {_MESSAGES[Obstacle(int(obstacle))]}", RuntimeWarning)
