"""The relative test of convergence, which depends only on the problem near the returned point.

A gap bounds the error, but it grows with the width of the set, and an unbounded set has none. So the test also
estimates how far the objective could still fall, from the gradient and the curvature that it measures at the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.core.equilibration import equilibrate, power_of_two, relative_probe
from adajax.problems.oracle import Certificate, Oracle

# A step this many times the coordinate-wise Newton step resolves gradients far below their rounding.
_LONG_STEP = 64.0
# Many games have their solution at 0, which methods approach only linearly. This near to it counts as there.
_GAME_ZERO = 1e-9


class Accuracy(NamedTuple):
    size: jax.Array  # what a relative tolerance multiplies
    decrease: jax.Array  # an estimate of the error
    rounding_multiple: jax.Array  # how many times its rounding the worst entry of the projected gradient is
    size_is_rounding: jax.Array


def default_rtol(oracle: Oracle) -> float:
    """An inequality gets a tenth, since the terms in its scale add up to more than a value would."""
    return (1e-7 if trees.working_dtype(oracle.x0) == jnp.float64 else 1e-4) / (1 if oracle.has_values else 10)


def _assumed_condition(x: Point) -> float:
    """The estimate holds if no direction is this many times flatter than the coordinates are."""
    return 1e10 if trees.working_dtype(x) == jnp.float64 else 1e6


def term_sizes(oracle: Oracle, x: Point, g: Point) -> Point:
    """For each entry of F, roughly the sum of the sizes of its terms: |F| + |Jacobian|·|x|.

    ε times this is what rounding x and F changes it by. Entries of x below ε count as ε, so that a solution at 0
    is reached before the numbers underflow.
    """
    geometry, probe, eps = oracle.geometry, relative_probe(x), trees.epsilon(x)

    def response(number: jax.Array) -> Point:
        sign = trees.scalar(1 - 2 * (number % 2), x) * probe
        nudge = jax.tree.map(
            lambda x, u: jnp.where(u < 0, -sign, sign) * jnp.maximum(jnp.abs(x), eps),
            x,
            trees.irregular_like(x, number // 2),
        )
        change = optax.tree.sub(oracle.evaluate(geometry.project(optax.tree.add(x, nudge), near=x))[1], g)
        return jax.tree.map(lambda leaf: jnp.nan_to_num(jnp.abs(leaf), posinf=0) / probe, change)

    def combined(g: jax.Array, responses: jax.Array) -> jax.Array:
        # A kink or a wall shows on one side only, and is no sign of rounding. But a bound can hide one side.
        pairs = responses.reshape(2, 2, *g.shape)
        smaller, larger = pairs.min(axis=1), pairs.max(axis=1)
        return jnp.abs(g) + jnp.where(
            smaller > 0, jnp.minimum(larger, 4 * smaller), jnp.minimum(larger, jnp.abs(g)[None] / eps**0.5)
        ).max(axis=0)

    return jax.tree.map(combined, g, jax.lax.map(response, jnp.arange(4, dtype=jnp.int32)))


def rounding_floor(oracle: Oracle, x: Point, certificate: Certificate, sizes: Point) -> jax.Array:
    """Roughly the gap, or else the residual, that rounding causes by itself."""
    geometry = oracle.geometry
    noise = jax.tree.map(
        lambda size, u: jnp.where(u < 0, -size, size) * trees.epsilon(x), sizes, trees.irregular_like(x)
    )
    if geometry.has_gap(x) is False:
        return trees.norm(noise)
    gap = geometry.gap_of_noise(x, certificate.operator, certificate.loss, noise)
    return trees.select(geometry.has_gap(x), gap, trees.norm(noise))


def gap_allowance(oracle: Oracle, x: Point, sizes: Point, floor: jax.Array) -> jax.Array:
    """How much the gap may understate the error because F itself is rounded.

    For a minimisation the error of F meets the distance to the solution, which is small too, so it counts squared.
    """
    eps = trees.epsilon(x)
    return jnp.minimum(floor, eps * trees.abs_vdot(sizes, x) * (1e3 * eps if oracle.is_minimization else 1))


def measure(oracle: Oracle, x: Point, certificate: Certificate, sizes: Point) -> Accuracy:
    """Takes one long backward step in the metric of the local curvature, and reads the error from it."""
    (value, g, *_), eps = certificate, trees.epsilon(x)
    own, responds = equilibrate(lambda x: oracle.evaluate(x)[1], x, g, value, oracle.geometry)
    own = jax.tree.map(lambda scale, responds: jnp.where(responds, scale, eps**0.5 * scale), own, responds)
    scale = power_of_two(oracle.geometry.usable_scale(own))
    u = optax.tree.mul(x, scale)
    move = optax.tree.sub(u, oracle.geometry.scaled(scale).step(u, optax.tree.div(g, scale), _LONG_STEP))
    # g splits into a projected gradient and a part that presses on constraints and kinks, which the move may approach.
    projected = optax.tree.mul(optax.tree.scale(1 / _LONG_STEP, move), scale)
    pressing = optax.tree.sub(g, projected)
    penalty = oracle.geometry.penalty_at(x)
    saved = penalty - oracle.geometry.penalty_at(optax.tree.div(optax.tree.sub(u, move), scale))
    slackness = jnp.maximum(trees.vdot(pressing, optax.tree.div(move, scale)) + saved, 0)
    slackness_noise = eps * (penalty + trees.abs_vdot(pressing, x) + trees.abs_vdot(sizes, optax.tree.div(move, scale)))

    noise = optax.tree.scale(eps, sizes)
    if not oracle.is_minimization:
        noise = jax.tree.map(
            lambda noise, x, own: noise + jnp.where((x != 0) & (jnp.abs(x) <= _GAME_ZERO), _GAME_ZERO * own**2, 0),
            noise,
            x,
            own,
        )
    multiples = jax.tree.map(
        lambda r, noise: trees.divide(jnp.abs(r), noise, jnp.where(r == 0, 0, jnp.inf)), projected, noise
    )
    excess = jax.tree.map(lambda r, noise, own: jnp.maximum(jnp.abs(r) - 2 * noise, 0) / own, projected, noise, own)
    terms = trees.abs_vdot(sizes, x)
    size = terms if value is None else jnp.abs(value)
    return Accuracy(
        size=size,
        decrease=jnp.maximum(slackness - 2 * slackness_noise, 0) + _assumed_condition(x) / 2 * trees.norm(excess) ** 2,
        rounding_multiple=jnp.maximum(trees.max_abs(multiples), trees.divide(slackness, slackness_noise)),
        size_is_rounding=size <= 64 * eps * terms,
    )
