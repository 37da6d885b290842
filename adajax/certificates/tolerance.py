"""Deciding when a run is done: the default tolerance, the rounding floor, and problems with no solution."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import PyTree
from adajax.problems.oracle import Oracle

_PROBE = 0.01
_FAR = 4
_LOCAL_SLACK = 10
# In units of the rounding floor: the least default `tol`, and how near a stalled run must be to blame rounding.
_LEAST_TOL, NEAR_FLOOR = 4, 100


def _share(error: jax.Array) -> float:
    return 1e-8 if error.dtype == jnp.float64 else 1e-5


def default_tolerance(first_error: jax.Array, floor: jax.Array) -> jax.Array:
    tol = jnp.maximum(_share(first_error) * first_error, _LEAST_TOL * floor)
    return jnp.where(jnp.isfinite(tol), tol, 0)


def local_tolerance(oracle: Oracle, x: PyTree, floor: jax.Array) -> jax.Array:
    """A limit on the default tolerance from how F varies around x. It holds where the start was far steeper."""
    stretch = jnp.maximum(trees.divide(oracle.geometry.length_scale(x), trees.norm(x), jnp.inf), 1)
    return jnp.where(floor > 0, _LOCAL_SLACK * _share(floor) / trees.epsilon(x) * floor * stretch, jnp.inf)


def rounding_floor(oracle: Oracle, x: PyTree, g: PyTree) -> jax.Array:
    """Roughly the error that rounding x and F(x) causes by itself."""
    geometry, signs = oracle.geometry, trees.irregular_like(x)
    nudged = geometry.step(x, optax.tree.mul(x, signs), _PROBE)
    response = optax.tree.sub(oracle.evaluate(nudged)[1], g)
    sizes = jax.tree.map(lambda g, r: jnp.abs(g) + jnp.nan_to_num(jnp.abs(r), posinf=0) / _PROBE, g, response)
    noise = optax.tree.scale(trees.epsilon(x), optax.tree.mul(sizes, signs))
    gap = geometry.gap(x, noise) + geometry.gap(x, optax.tree.scale(-1, noise))
    return trees.select(geometry.has_gap(x), gap / 2, trees.norm(noise))


def unsaturated_residual(oracle: Oracle, x: PyTree, g: PyTree) -> jax.Array:
    """The residual at a step short enough that a boundary cannot hide a huge gradient. Never the smaller."""
    step = jnp.minimum(trees.divide(oracle.geometry.length_scale(x), trees.norm(g), 1.0), 1)
    return oracle.geometry.residual(x, optax.tree.scale(step, g)) / step


def is_running_away(oracle: Oracle, x: PyTree, g: PyTree, query: PyTree, tol: jax.Array) -> jax.Array:
    """Whether the operator still points onward far from x, as for −log x, whose slope fades with no minimum.

    It looks along the steepest feasible direction, along the way that the method is heading, and along
    the way that it has come.
    """
    geometry = oracle.geometry
    ahead = geometry.step(x, g, 1e3 * geometry.probing_step(x, g)), query, trees.lerp(oracle.x0, x, 2)

    def points_onward(near: PyTree) -> jax.Array:
        direction = trees.normalize(optax.tree.sub(near, x))[0]
        far = geometry.step(x, direction, -_FAR * geometry.length_scale(x))
        move = optax.tree.sub(far, x)
        value, g_far, _, residual = oracle.certify(far)
        rounding = 8 * trees.epsilon(x) * trees.abs_vdot(g_far, far)
        onward = (trees.vdot(g_far, move) < -rounding) & (trees.norm(move) > geometry.length_scale(x))
        onward &= trees.all_finite((value, g_far))
        # A rotation points onward along every line, but it also grows.
        return onward if oracle.is_minimization else onward & (residual <= 2 * tol)

    no_room = trees.max_abs(x) > float(jnp.finfo(trees.working_dtype(x)).max) ** 0.8  # the probes could overflow
    return no_room | jnp.any(jax.lax.map(points_onward, jax.tree.map(lambda *ends: jnp.stack(ends), *ahead)))
