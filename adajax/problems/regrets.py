"""What each player of a game could gain by moving alone.

The tangent of a player's loss bounds that gain, but only if the loss is convex in the player's own variables. No run
can assume that of a game, so the loss is sampled on some lines, and one value below the tangent voids the bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import players, trees
from adajax._base.flattening import Flattening
from adajax._base.pytrees import Node
from adajax._base.trees import Point, PyTree
from adajax.sets import Box, Reals
from adajax.sets.geometry import Geometry

_DISTANCES = np.outer([1 / 32, 1 / 4, 1 / 2, 1, 2], [1, -1]).ravel()  # times a player's reach
_ROUNDING = 256  # in units of ε


class Standings(NamedTuple):
    """Each has one entry for each player."""

    losses: jax.Array
    regrets: jax.Array
    are_convex: jax.Array


@dataclasses.dataclass(eq=False, repr=False)
class Players(Node):
    """What a run knows of a game besides its operator.

    Attributes:
        geometry: The domain and the penalty of the point as it was stated.
        losses_of_replies: A function of (x, replies, data), or None if the losses have only estimates.
        layout: That of the stated point.
        is_packed: Whether the run works on that point as one vector.
    """

    _data = ("geometry", "losses_of_replies")
    _static = ("layout", "is_packed")

    geometry: Geometry
    losses_of_replies: Callable[..., jax.Array] | None
    layout: Flattening
    is_packed: bool = False

    @property
    def count(self) -> int:
        return len(self.layout.structure.children())

    def on_one_vector(self) -> "Players":
        return dataclasses.replace(self, is_packed=True)

    def unpacked(self, x: Point) -> Point:
        return self.layout.to_tree(x) if self.is_packed else x

    def packed(self, x: Point) -> Point:
        return self.layout.to_vector(x) if self.is_packed else x

    def sums(self, x: Point) -> jax.Array:
        """For each player, the sum of its entries."""
        return _sums(self.unpacked(x))

    def as_one_set(self, x: Point) -> Any:
        """The domain of the packed point. It is None unless each entry has bounds of its own, and nothing else."""
        bounds = None if self.geometry.has_penalty else self.geometry.bounds(x)
        if bounds is None or self.geometry.is_everything:
            return bounds and Reals()
        return Box.tree_unflatten((self.geometry.is_bounded,), [self.layout.to_vector(side) for side in bounds])

    def standings(self, data: PyTree, x: Point, own_gradient: Point, gradient: Point) -> Standings:
        def losses(x: Point, replies: Point) -> jax.Array:
            assert self.losses_of_replies is not None
            return self.losses_of_replies(x, replies, data)

        return standings(losses, self.geometry, *map(self.unpacked, (x, own_gradient, gradient)))


def _sums(x: Point) -> jax.Array:
    return jnp.stack([trees.scalar(trees.total(part), x) for part in players.parts_of(x).values()])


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
    are_convex = _look_convex(lambda *points: jax.lax.stop_gradient(losses_of_replies(*points)), *constants)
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
    layout, sizes = Flattening.of(x), [optax.tree.size(part) for part in players.parts_of(x).values()]
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    vector, slope = layout.to_vector(x), layout.to_vector(gradient)

    def sums(entries: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(entries, owners, len(sizes), indices_are_sorted=True)

    def sample(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Every other sample moves the rivals too. That shows how large the terms are that cancel at x."""
        line, moves_rivals = number // 2, number % 2 == 1
        direction = reaches[owners] * trees.signs_like(vector, line // 2)
        replies = geometry.project(layout.to_tree(vector + trees.scalar(_DISTANCES, x)[line] * direction))
        found = losses_of_replies(trees.select(moves_rivals, replies, x), replies)
        move = layout.to_vector(replies) - vector
        shortfall = jnp.where(moves_rivals, 0, losses + sums(slope * move) - found)
        return shortfall, jnp.abs(found) + sums(jnp.abs(slope) * (jnp.abs(move) + jnp.abs(vector)))

    shortfalls, terms = jax.lax.map(sample, jnp.arange(2 * len(_DISTANCES), dtype=jnp.int32))
    largest = jnp.abs(losses) + jnp.nan_to_num(terms, posinf=0).max(axis=0)
    return ~(shortfalls > _ROUNDING * trees.epsilon(x) * largest[None]).any(axis=0)
