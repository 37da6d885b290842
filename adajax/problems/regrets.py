"""What each player of a game could gain by moving alone.

The tangent of a player's loss bounds that gain, but only if the loss is convex in the player's own variables. No run
can assume that of a game, so the loss is sampled on some lines, and one value below the tangent voids the bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import players, trees
from adajax._base.flattening import Flattening
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.sets.geometry import Geometry

_DISTANCES = np.outer([1 / 32, 1 / 4, 1 / 2, 1, 2], [1, -1]).ravel()  # times a player's reach
_SEARCH_STEPS, _MARGIN = 24, 1.25
_ROUNDING = 256  # in units of ε


class Standings(NamedTuple):
    """Each has one entry for each player."""

    losses: jax.Array
    regrets: jax.Array
    are_convex: jax.Array


def standings(
    losses_of_replies: Callable[[Point, Point], jax.Array],
    geometry: Geometry,
    x: Point,
    own_gradient: Point,
    gradient: Point,
) -> Standings:
    """`gradient` is the players' own, with what they pay for shared constraints."""
    parts = list(
        zip(geometry.split(x) or (), *(players.parts_of(tree).values() for tree in (x, gradient)), strict=True)
    )
    penalties = jnp.stack([trees.scalar(own.penalty_at(part), x) for own, part, _ in parts])
    gaps = jnp.stack([trees.scalar(own.gap(part, g), x) for own, part, g in parts])
    reaches = jnp.stack([trees.scalar(_reach(own, part), x) for own, part, _ in parts])
    losses = losses_of_replies(x, x)
    constants = jax.lax.stop_gradient((geometry, x, own_gradient, losses, reaches))
    are_convex = _look_convex(losses_of_replies, *constants)
    return Standings(losses + penalties, jnp.where(are_convex, gaps, jnp.inf), are_convex)


def _reach(geometry: Geometry, x: Point) -> jax.Array:
    diameter = geometry.diameter(x, np.inf)
    return jnp.where(jnp.isfinite(diameter), diameter, 2 * jnp.maximum(trees.max_abs(x), 1))


def _look_convex(
    losses_of_replies: Callable[[Point, Point], jax.Array],
    geometry: Geometry,
    x: Point,
    gradient: Point,
    losses: jax.Array,
    reaches: jax.Array,
) -> jax.Array:
    layout, owners = Flattening.of(x), players.owners_of(x)
    vector, slope = layout.to_vector(x), layout.to_vector(gradient)

    def sums(entries: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(entries, owners, len(losses), indices_are_sorted=True)

    def terms_of(found: jax.Array, move: jax.Array) -> jax.Array:
        return jnp.abs(found) + sums(jnp.abs(slope) * (jnp.abs(move) + jnp.abs(vector)))

    def sample(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Every other sample moves the rivals too. That shows how large the terms are that cancel at x."""
        line, moves_rivals = number // 2, number % 2 == 1
        direction = reaches[owners] * trees.signs_like(vector, line // 2)
        replies = geometry.project(layout.to_tree(vector + trees.scalar(_DISTANCES, x)[line] * direction))
        found = losses_of_replies(trees.select(moves_rivals, replies, x), replies)
        move = layout.to_vector(replies) - vector
        shortfall = jnp.where(moves_rivals, 0, losses + sums(slope * move) - found)
        return shortfall, terms_of(found, move)

    shortfalls, terms = jax.lax.map(sample, jnp.arange(2 * len(_DISTANCES), dtype=jnp.int32))

    def search(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], Any]:
        """Power iteration, toward the direction in which each player's own curvature is least."""
        direction, steepest = carry
        stride = trees.divide(reaches / 4, jnp.sqrt(sums(direction**2)))[owners] * direction
        replies = geometry.project(layout.to_tree(vector + stride))
        found, pull_back = jax.vjp(lambda replies: losses_of_replies(x, replies), replies)
        move = layout.to_vector(replies) - vector
        change = jnp.nan_to_num(layout.to_vector(pull_back(jnp.ones_like(found))[0]) - slope, posinf=0, neginf=0)
        steepest = jnp.maximum(steepest, trees.divide(jnp.sqrt(sums(change**2)), jnp.sqrt(sums(move**2))))
        following = move - trees.divide(change, _MARGIN * steepest[owners])
        return (following, steepest), (losses + sums(slope * move) - found, terms_of(found, move))

    if len(owners) > len(losses):  # a few lines can miss a direction only where there are several
        start = vary_alike((trees.irregular_like(vector), jnp.zeros_like(losses)), (vector, losses))
        searched = jax.lax.scan(search, start, length=_SEARCH_STEPS)[1]
        shortfalls, terms = map(jnp.vstack, zip((shortfalls, terms), searched, strict=True))
    largest = jnp.abs(losses) + jnp.nan_to_num(terms, posinf=0).max(axis=0)
    return ~(shortfalls > _ROUNDING * trees.epsilon(x) * largest[None]).any(axis=0)
