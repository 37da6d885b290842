"""Newton's step by conjugate directions, which resolves curvatures down to ε².

A Hessian that is formed entry by entry loses every curvature below ε times its largest. But its product with a weak
direction is accurate if the function is of a fit's kind, since that product begins with the small change of the
residuals. So this is the conjugate gradient method with each direction made conjugate to all earlier ones, and
measured again while that cancels most of it. With room for n directions it ends after n, like a factorisation.
With less room it is Lanczos' method, which finds the weakest directions in which there is a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import while_loop
from adajax._base.trees import Point, PyTree

_KEPT_ENTRIES, _FEWEST_KEPT = 2**16, 2  # so all directions are kept for up to 256 variables
_USUAL = 1 / 4  # of its bound, since the roundings in a sum mostly cancel


class Direction(NamedTuple):
    """A vector w, the move Zw that it causes on a face of the domain, and the change of the slope along that move."""

    vector: Point
    move: Point
    change: Point


class NewtonStep(NamedTuple):
    vector: Point
    move: Point
    normal_slope: Point  # what the model's slope presses on the face with, after the step
    gain: jax.Array  # how far the model falls
    is_complete: jax.Array  # if not, it ran out of products, and the model may fall further


class _Iterate(NamedTuple):
    step: Direction  # with the slope added to its change, which is then the residual
    gain: jax.Array
    kept: Direction  # along a leading axis, each with ⟨move, change⟩ = 1
    steepest: Point  # the residual on the face
    latest: Point  # the latest vector
    is_conjugate: jax.Array  # if not, that has to be measured again
    is_useful: jax.Array
    found: jax.Array
    products: jax.Array


def flat_curvature(like: PyTree) -> float:
    """The least curvature that can be told from 0, where the Hessian's diagonal is about 1.

    It is that of a design with a condition number of 2e6 in float32, or 2e13 in float64. Its root is a few times ε.
    """
    return (2e13 if trees.working_dtype(like) == jnp.float64 else 2e6) ** -2


def most_products(like: PyTree) -> int:
    """With the Hessian, for one system."""
    return min(16 * optax.tree.size(like), 1000)


def newton_step(
    respond: Callable[[Point], Direction],
    on_face: Callable[[Point], Point],
    slope: Point,
    terms: Point,
    harmless: jax.Array,
) -> NewtonStep:
    """Minimises the quadratic model with this slope. Each direction gets the `flat_curvature` besides its own.

    It ends at a negative curvature, at a flat direction with no clear slope, or when the residual is only rounding.

    Args:
        respond: The `Direction` of a vector.
        on_face: Z, which removes what the domain absorbs.
        terms: Those of each entry of the slope.
        harmless: A residual larger than this is followed even if it looks like rounding.
    """
    size, eps, flat, steepest = optax.tree.size(slope), trees.epsilon(slope), flat_curvature(slope), on_face(slope)
    room = min(size, max(_KEPT_ENTRIES // size, _FEWEST_KEPT))
    noise = eps * trees.max_abs(jax.tree.map(lambda terms, free: jnp.where(free == 0, 0, terms), terms, steepest))
    least_slope = jnp.minimum(_USUAL * noise, harmless) + rounding.OF_A_FUNCTION * eps * trees.max_abs(steepest)

    def iterate(last: _Iterate) -> _Iterate:
        kept = last.kept
        fresh = _without(last.steepest, _products(kept.change, last.steepest), kept.vector)
        vector = trees.select(last.is_conjugate, fresh, last.latest)
        vector, move, change = respond(optax.tree.scale(1 / trees.max_abs(vector), vector))
        measured = Direction(vector, move, optax.tree.add_scale(change, flat, move))
        overlaps = _products(kept.move, measured.change)
        new = _without(measured, overlaps, kept)

        energy, square, pull = (trees.vdot(new.move, other) for other in (new.change, new.move, last.step.change))
        is_conjugate = energy >= trees.vdot(overlaps, overlaps)
        is_level = (energy < 2 * flat * square) & (pull**2 < (rounding.OF_A_FUNCTION * noise) ** 2 * square)
        is_useful = (trees.vdot(measured.move, measured.change) > 0) & ~(is_conjugate & is_level)
        factor = jnp.where(is_conjugate & is_useful, jax.lax.rsqrt(energy), 0)
        unit = jax.tree.map(lambda leaf: jnp.where(factor > 0, factor * leaf, 0), new)
        length = jnp.where(factor > 0, -factor * pull, 0)

        step, gain = optax.tree.add_scale(last.step, length, unit), last.gain + length**2 / 2
        kept = jax.tree.map(lambda rows, row: rows.at[last.found % room].set(row), kept, unit)
        counts = last.found + is_conjugate, last.products + 1
        return _Iterate(step, gain, kept, on_face(step.change), new.vector, is_conjugate, is_useful, *counts)

    def goes_on(last: _Iterate) -> jax.Array:
        has_room = (last.products < most_products(slope)) & ((last.found < size) | (room < size))
        return has_room & last.is_useful & (trees.max_abs(last.steepest) > least_slope)

    zeros, count, yes = optax.tree.zeros_like(slope), jnp.int32(0), jnp.asarray(True)
    rows = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), zeros)
    nothing = Direction(zeros, zeros, slope), trees.scalar(0, slope), Direction(rows, rows, rows)
    last = while_loop(goes_on, iterate, _Iterate(*nothing, steepest, zeros, yes, yes, count, count))
    (vector, move, residual), is_complete = last.step, last.products < most_products(slope)
    return NewtonStep(vector, move, optax.tree.sub(residual, last.steepest), last.gain, is_complete)


def _products(rows: Point, vector: Point) -> jax.Array:
    parts = jax.tree.map(lambda rows, leaf: jnp.tensordot(rows, leaf, leaf.ndim, precision="highest"), rows, vector)
    return jax.tree.reduce(jnp.add, parts)


def _without(tree: PyTree, weights: jax.Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, rows: leaf - jnp.tensordot(weights, rows, 1, precision="highest"), tree, rows)
