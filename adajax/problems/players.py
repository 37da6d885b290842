"""The players of a `Game`, as a run sees them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import players, trees
from adajax._base.compiling import Compiled
from adajax._base.pytrees import Node
from adajax._base.tracing import snapshot
from adajax._base.trees import Point, PyTree
from adajax.penalties.composite import geometry_of
from adajax.penalties.parts import penalty_of_slice
from adajax.problems.regrets import own_losses_look_convex, reach
from adajax.sets.geometry import Geometry
from adajax.sets.slices import set_of_slice, slice_of


class Standings(NamedTuple):
    """Each has one entry for each player."""

    losses: jax.Array
    regrets: jax.Array
    are_convex: jax.Array


@dataclasses.dataclass(eq=False, repr=False)
class Players(Node):
    """What a run knows of a game besides its operator. All points here are as the user stated them.

    Attributes:
        geometry: The domain and the penalty.
        losses_of_replies: A function of (x, replies, data), or None if the losses have only estimates.
    """

    _data = ("geometry", "losses_of_replies")
    _static = ("count",)

    geometry: Geometry
    losses_of_replies: Callable[..., jax.Array] | None
    count: int

    @property
    def kind(self) -> str:
        return f"Game of {self.count} players"

    def owners(self, x: Point) -> np.ndarray:
        """For each entry of the flattened x, the number of its player."""
        return players.owners_of(x)

    def sums(self, x: Point) -> jax.Array:
        """For each player, the sum of its entries."""
        return jnp.stack([trees.scalar(trees.total(part), x) for part in players.parts_of(x).values()])

    def map(self, function: Callable[..., PyTree], x: Point, *others: Point) -> PyTree:
        """`function(geometry, part of x, parts of others)` for each player, stacked."""
        parts = (players.parts_of(tree).values() for tree in (x, *others))
        return trees.stack(list(map(function, self.geometry.split(x) or (), *parts)))

    def reported(self, x: Point, numbers: jax.Array) -> PyTree:
        """One number for each player, as the user sees them."""
        return players.joined_like(x, numbers)

    def operator(self) -> Callable[..., tuple[None, Point]] | None:
        """It is derived from the traced losses, so that a repeated call need not differentiate them again."""
        return jax.tree_util.Partial(_operator, self.losses_of_replies)

    def standings(self, data: PyTree, x: Point, operator: Point, gradient: Point) -> Standings:
        """`operator` is the players' own gradient, and `gradient` that with what they pay for shared constraints."""

        def losses(x: Point, replies: Point) -> jax.Array:
            assert self.losses_of_replies is not None
            return self.losses_of_replies(x, replies, data)

        def measured(own: Geometry, x: Point, g: Point) -> list[jax.Array]:
            return [trees.scalar(number, x) for number in (own.penalty_at(x), own.gap(x, g), reach(own, x))]

        (penalties, gaps, reaches), values = self.map(measured, x, gradient), losses(x, x)
        constants = jax.lax.stop_gradient((self.geometry, x, values, operator, reaches))
        are_convex = own_losses_look_convex(losses, self.owners(x), *constants)
        return Standings(values + penalties, jnp.where(are_convex, gaps, jnp.inf), are_convex)


class PlayersAlongAxis(Players):
    """Player i owns x[i]."""

    @property
    def kind(self) -> str:
        return "Game along an axis"

    def owners(self, x: Point) -> np.ndarray:
        numbers = np.arange(self.count, dtype=np.int32)
        return np.concatenate([np.repeat(numbers, leaf.size // self.count) for leaf in jax.tree.leaves(x)])

    def sums(self, x: Point) -> jax.Array:
        return jax.vmap(trees.total)(x)

    def map(self, function: Callable[..., PyTree], x: Point, *others: Point) -> PyTree:
        def of_player(player: jax.Array) -> PyTree:
            domain = set_of_slice(self.geometry.domain, x, player)
            geometry = geometry_of(domain, penalty_of_slice(self.geometry.penalty, x, player))
            return function(geometry, *slice_of((x, *others), player))

        return jax.vmap(of_player)(jnp.arange(self.count, dtype=jnp.int32))

    def reported(self, x: Point, numbers: jax.Array) -> PyTree:
        return numbers

    def operator(self) -> None:
        """None, so that a run traces `axis.own_gradients` instead. That shares one forward pass among all players."""


def _operator(losses_of_replies: Any, x: Point, key: None, data: PyTree) -> tuple[None, Point]:
    return None, _own_gradients(losses_of_replies, x, data)


@Compiled  # so that it is traced once, however many parts of a run call it
def _own_gradients(losses_of_replies: Any, x: Point, data: PyTree) -> Point:
    def gradients(x: Point) -> Point:
        values, pull_back = jax.vjp(lambda replies: losses_of_replies(x, replies, data), x)
        return where_defined(values, pull_back(jnp.ones_like(values))[0])

    return snapshot(gradients, x)(x)  # a snapshot keeps the gradient of a maximum right


def where_defined(losses: jax.Array, gradient: Point) -> Point:
    """The gradient, or all NaN if any loss is. A logarithm has a finite slope where it has no value."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(losses).any(), jnp.nan, leaf), gradient)
