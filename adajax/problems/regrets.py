"""What each player of a game could gain by moving alone.

The tangent of a player's loss bounds that gain, but only if the loss is convex in the player's own variables. No run
can assume that of a game, so the loss is sampled, and one value below a tangent voids the bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import players, trees
from adajax._base.flattening import Flattening
from adajax._base.trees import Point
from adajax.problems.convexity import Blocks, Sample, look_convex
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry

_DISTANCES = np.outer([1 / 32, 1 / 4, 1 / 2, 1, 2], [1, -1])  # times a player's reach


class Standings(NamedTuple):
    """Each has one entry for each player."""

    losses: jax.Array
    regrets: jax.Array
    are_convex: jax.Array


def standings(
    losses_of_replies: Callable[[Point, Point], jax.Array],
    geometry: Geometry,
    x: Point,
    operator: Point,
    gradient: Point,
) -> Standings:
    """`operator` is the players' own gradient, and `gradient` that with what they pay for shared constraints."""
    parts = list(
        zip(geometry.split(x) or (), *(players.parts_of(tree).values() for tree in (x, gradient)), strict=True)
    )
    penalties = jnp.stack([trees.scalar(own.penalty_at(part), x) for own, part, _ in parts])
    gaps = jnp.stack([trees.scalar(own.gap(part, g), x) for own, part, g in parts])
    reaches = jnp.stack([trees.scalar(_reach(own, part), x) for own, part, _ in parts])
    losses = losses_of_replies(x, x)
    constants = jax.lax.stop_gradient((geometry, x, losses, operator, reaches))
    are_convex = _look_convex(losses_of_replies, *constants)
    return Standings(losses + penalties, jnp.where(are_convex, gaps, jnp.inf), are_convex)


def _reach(geometry: Geometry, x: Point) -> jax.Array:
    diameter = geometry.diameter(x, np.inf)
    return jnp.where(jnp.isfinite(diameter), diameter, 2 * jnp.maximum(trees.max_abs(x), 1))


def _look_convex(
    losses_of_replies: Callable[[Point, Point], jax.Array],
    geometry: Geometry,
    x: Point,
    losses: jax.Array,
    operator: Point,
    reaches: jax.Array,
) -> jax.Array:
    layout, owners = Flattening.of(x), players.owners_of(x)
    vector, flat = layout.to_vector(x), Flat(geometry, layout)

    def own_losses(replies: jax.Array) -> tuple[jax.Array, jax.Array]:
        losses, pull_back = jax.vjp(lambda replies: losses_of_replies(x, layout.to_tree(replies)), replies)
        return jax.lax.stop_gradient((losses, pull_back(jnp.ones_like(losses))[0]))

    def if_all_move(number: jax.Array) -> jax.Array:
        """That shows how large the terms are that cancel at x."""
        move = trees.scalar(_DISTANCES.ravel(), x)[number] * reaches[owners] * trees.signs_like(vector, number // 2)
        point = layout.to_tree(flat.project(vector + move))
        return jnp.nan_to_num(jnp.abs(losses_of_replies(point, point)), posinf=0)

    terms = jax.lax.stop_gradient(jax.lax.map(if_all_move, jnp.arange(_DISTANCES.size, dtype=jnp.int32)).max(axis=0))
    blocks = Blocks(
        sums=lambda entries: jax.ops.segment_sum(entries, owners, len(reaches), indices_are_sorted=True),
        spread=lambda numbers: numbers[owners],
    )
    return look_convex(
        own_losses, blocks, flat, Sample(vector, losses, layout.to_vector(operator)), reaches, _DISTANCES, terms
    )
