"""The players of a `Game`, as a run sees them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import players, trees
from adajax._base.compiling import Compiled
from adajax._base.pytrees import Node
from adajax._base.tracing import snapshot
from adajax._base.trees import Point, PyTree
from adajax.problems.regrets import Standings, standings
from adajax.sets.geometry import Geometry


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

    def sums(self, x: Point) -> jax.Array:
        """For each player, the sum of its entries."""
        return jnp.stack([trees.scalar(trees.total(part), x) for part in players.parts_of(x).values()])

    def operator(self) -> Callable[..., tuple[None, Point]]:
        """It is derived from the traced losses, so that a repeated call need not differentiate them again."""
        return jax.tree_util.Partial(_operator, self.losses_of_replies)

    def standings(self, data: PyTree, x: Point, operator: Point, gradient: Point) -> Standings:
        def losses(x: Point, replies: Point) -> jax.Array:
            assert self.losses_of_replies is not None
            return self.losses_of_replies(x, replies, data)

        return standings(losses, self.geometry, x, operator, gradient)


def _operator(losses_of_replies: Any, x: Point, key: None, data: PyTree) -> tuple[None, Point]:
    return None, _own_gradients(losses_of_replies, x, data)


@Compiled  # so that it is traced once, however many parts of a run call it
def _own_gradients(losses_of_replies: Any, x: Point, data: PyTree) -> Point:
    def gradients(x: Point) -> Point:
        values, pull_back = jax.vjp(lambda replies: losses_of_replies(x, replies, data), x)
        return where_defined(values, pull_back(jnp.ones_like(values))[0])

    return snapshot(gradients, x)(x)  # a snapshot keeps the gradient of a maximum right


def where_defined(losses: jax.Array, gradient: Point) -> Point:
    """A logarithm has a finite slope where it has no value."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(losses).any(), jnp.nan, leaf), gradient)
