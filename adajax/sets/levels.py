"""A player's tree of decisions, cut into levels so that a pass over it is a few segment operations for each.

Level 0 holds the empty sequence. Level k holds the actions of the information sets that follow k − 1 moves of the
player. A vector over all sequences becomes a list with one array for each level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees

ByLevel = list[jax.Array]


class Level(NamedTuple):
    owners: Any  # for each action, the place of its information set in this level. They are sorted
    parents: Any  # for each information set, the place of its parent sequence in the level above

    def total(self, of_actions: jax.Array) -> jax.Array:
        return _segments(jax.ops.segment_sum, of_actions, self.owners, len(self.parents))

    def largest(self, of_actions: jax.Array) -> jax.Array:
        return _segments(jax.ops.segment_max, of_actions, self.owners, len(self.parents))

    def spread(self, of_sets: jax.Array) -> jax.Array:
        """Each set's number, for each of its actions."""
        return _taken(of_sets, self.owners)

    def inherited(self, above: jax.Array) -> jax.Array:
        """For each set, the number of its parent sequence."""
        return _taken(above, self.parents)

    def passed_up(self, of_sets: jax.Array, above: jax.Array) -> jax.Array:
        """`above`, with each set's number added to its parent's."""
        return above + _segments(jax.ops.segment_sum, of_sets, self.parents, len(above))

    def shares(self, weights: jax.Array) -> jax.Array:
        """The positive weights as shares of each set's sum, or even shares where there are none."""
        positive = jnp.maximum(weights, 0)
        sums = self.spread(self.total(jnp.stack([positive, jnp.ones_like(positive)], axis=-1)))
        return trees.divide(positive, sums[:, 0], 1 / sums[:, 1])


def _segments(reduce: Callable[..., jax.Array], values: jax.Array, places: Any, count: int) -> jax.Array:
    return reduce(values, jnp.asarray(places), count, indices_are_sorted=True, mode="promise_in_bounds")


def _taken(values: jax.Array, places: Any) -> jax.Array:
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds")


class Tree(NamedTuple):
    levels: tuple[Level, ...]  # from level 1 on
    order: Any  # the sequences, level by level
    places: Any  # of each sequence in that order

    def split(self, vector: jax.Array) -> ByLevel:
        ends = np.cumsum([1, *(len(level.owners) for level in self.levels)])
        return jnp.split(_taken(vector, self.order), ends[:-1])

    def joined(self, by_level: ByLevel) -> jax.Array:
        return _taken(jnp.concatenate(by_level), self.places)

    def backed_up(self, own: ByLevel, worth: Callable[[int, jax.Array], jax.Array]) -> tuple[ByLevel, ByLevel]:
        """Each sequence's own value plus the worth of the sets that follow it, and the worth of each of those.

        `worth(k, values)` gives that of the sets in `levels[k]` from the values of their actions.
        """
        values, worths = list(own), []
        for index, level in reversed(list(enumerate(self.levels))):
            worths.append(worth(index, values[index + 1]))
            values[index] = level.passed_up(worths[-1], values[index])
        return values, worths[::-1]

    def relative(self, values: ByLevel, worths: ByLevel) -> ByLevel:
        """How far each action's value is above the worth of its set."""
        pairs = zip(self.levels, values[1:], worths, strict=True)
        return [jnp.zeros_like(values[0]), *(own - level.spread(worth) for level, own, worth in pairs)]

    def shares(self, weights: ByLevel) -> ByLevel:
        pairs = zip(self.levels, weights[1:], strict=True)
        return [jnp.ones_like(weights[0]), *(level.shares(own) for level, own in pairs)]

    def realized(self, shares: ByLevel) -> ByLevel:
        """The product of the shares along each sequence."""
        masses = [jnp.ones_like(shares[0])]
        for level, own in zip(self.levels, shares[1:], strict=True):
            masses.append(own * level.spread(level.inherited(masses[-1])))
        return masses


def tree_of(parents: np.ndarray, sizes: np.ndarray) -> Tree:
    """Raises if some information set cannot be reached from the empty sequence."""
    firsts, places = np.cumsum(sizes) - sizes + 1, np.full(1 + sizes.sum(), -1)
    above, order, levels = np.zeros(1, int), [np.zeros(1, int)], []
    while True:
        in_level = np.full(len(places), -1)
        in_level[above] = np.arange(len(above))
        (chosen,) = np.nonzero(in_level[parents] >= 0)
        if not len(chosen):
            break
        chosen = chosen[np.argsort(in_level[parents[chosen]], kind="stable")]
        owners = np.repeat(np.arange(len(chosen)), sizes[chosen])
        above = firsts[chosen][owners] + np.arange(len(owners)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[owners]
        levels.append(Level(owners.astype(np.int32), in_level[parents[chosen]].astype(np.int32)))
        order.append(above)
    listed = np.concatenate(order)
    places[listed] = np.arange(len(listed))
    if (places < 0).any():
        raise ValueError(
            f"`parents` form no tree: going up from information set {np.argmax(places[firsts] < 0)} leads round a "
            "cycle, and never to the empty sequence 0. Give each set the player's last action before it."
        )
    return Tree(tuple(levels), listed.astype(np.int32), places.astype(np.int32))
