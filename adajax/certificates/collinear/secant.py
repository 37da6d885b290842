"""The Hessian's product by a finite difference, for a function that has no forward derivative.

A weak direction shows only over a long distance. So the move is lengthened until its energy ⟨move, change⟩ is a
good part of the value. It turns round once if it is confined, or meets a NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import while_loop
from adajax._base.trees import Point
from adajax.methods.core.conjugate import flat_curvature

_PART = 1 / 4
_MOST_GROWTH, _MOST_TRIES = 16, 32


class _Try(NamedTuple):
    number: jax.Array
    length: jax.Array  # of the next move, with a sign
    change: Point  # of the gradient, for each unit of length
    noise: jax.Array  # of the curvature that this shows
    blocked: jax.Array  # how many moves the domain has cut short
    is_short: jax.Array


def secant(
    evaluate: Callable[[Point], tuple[jax.Array, Point]],
    confine: Callable[[Point], Point],
    u: Point,
    value: jax.Array,
    gradient: Point,
    move: Point,
) -> Point:
    """The change of the gradient along `move`, where each curvature is about 1. What rounding explains counts as 0."""
    eps, (unit, size) = trees.epsilon(u), trees.normalize(move)
    energy = _PART * jnp.abs(value) + (rounding.OF_A_FUNCTION * eps * trees.norm(u)) ** 2

    def tried(last: _Try) -> _Try:
        length, wanted = jnp.abs(last.length), optax.tree.add_scale(u, last.length, unit)
        moved = confine(wanted)
        change = optax.tree.scale(1 / last.length, optax.tree.sub(evaluate(moved)[1], gradient))
        noise = eps * length * jnp.sqrt(jnp.abs(value))
        growth = jnp.sqrt(energy / jnp.abs(trees.vdot(unit, change))) / length

        is_free = trees.distance(moved, wanted) <= rounding.OF_A_FUNCTION * eps * trees.norm(wanted)
        is_free &= trees.all_finite(change)
        change, noise = trees.select(
            is_free | (last.number == 0), (change, noise / length**2), (last.change, last.noise)
        )
        is_short = ~is_free | ((growth > 2) & (length**2 * flat_curvature(u) < energy))
        following = last.length * jnp.where(is_free, jnp.minimum(growth, _MOST_GROWTH), -1)
        return _Try(last.number + 1, following, change, noise, last.blocked + ~is_free, is_short)

    def goes_on(last: _Try) -> jax.Array:
        return last.is_short & (last.blocked < 2) & (last.number < _MOST_TRIES)

    none, shortest = jnp.int32(0), jnp.sqrt(energy) / _MOST_GROWTH
    found = while_loop(goes_on, tried, _Try(none, shortest, gradient, energy, none, jnp.asarray(True)))
    curvature = trees.vdot(unit, found.change)
    return optax.tree.scale(
        size, optax.tree.add_scale(found.change, -jnp.where(jnp.abs(curvature) < found.noise, curvature, 0), unit)
    )
