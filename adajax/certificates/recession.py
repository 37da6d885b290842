"""Telling a small gradient at a solution from one on a slope that goes on for ever."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.problems.oracle import Oracle

_FAR = 4


def is_running_away(oracle: Oracle, x: Point, g: Point, query: Point, tol: jax.Array) -> jax.Array:
    """Whether the objective still falls far from x, as −log x does although its slope fades.

    It probes three candidate recession directions, at four times the size of x: the steepest feasible one, the
    method's latest move, and the displacement from the start.
    """
    geometry, length = oracle.geometry, oracle.geometry.length_scale(x)
    ahead = geometry.step(x, g, 1e3 * geometry.probing_step(x, g)), query, trees.lerp(oracle.x0, x, 2)

    def still_falls(near: Point) -> jax.Array:
        direction = trees.normalize(optax.tree.sub(near, x))[0]
        far = geometry.project(optax.tree.add_scale(x, _FAR * length, direction), near=x)
        move = optax.tree.sub(far, x)
        value, g_far, _, residual, _ = oracle.certify(far)
        rounding = 8 * trees.epsilon(x) * trees.abs_vdot(g_far, far)
        added = geometry.penalty_at(optax.tree.add(far, move)) - geometry.penalty_at(far)  # at least its slope there
        falls = (
            (trees.vdot(g_far, move) + added < -rounding)
            & (trees.norm(move) > length)
            & trees.all_finite((value, g_far))
        )
        # A rotation points onward along every line, but it also grows.
        return falls if oracle.is_minimization else falls & (residual <= 2 * tol)

    would_overflow = trees.max_abs(x) > float(jnp.finfo(trees.working_dtype(x)).max) ** 0.8
    return would_overflow | jnp.any(jax.lax.map(still_falls, jax.tree.map(lambda *ends: jnp.stack(ends), *ahead)))
