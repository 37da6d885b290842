"""A player's tree of decisions, cut into levels so that a pass over it is a few segment operations for each.

Level 0 holds the empty sequence. Level k holds the actions of the information sets that follow k − 1 moves of the
player. A pass splits a vector over all sequences into one array for each level. Work that needs no pass treats all
information sets as one level.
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
        return self._by_set(jax.ops.segment_sum, of_actions)

    def largest(self, of_actions: jax.Array) -> jax.Array:
        return self._by_set(jax.ops.segment_max, of_actions)

    def log_sum_exp(self, of_actions: jax.Array) -> jax.Array:
        top = self.largest(jax.lax.stop_gradient(of_actions))
        return top + jnp.log(self.total(jnp.exp(of_actions - self.spread(top))))

    def _by_set(self, reduce: Callable[..., jax.Array], of_actions: jax.Array) -> jax.Array:
        owners = jnp.asarray(self.owners)
        return reduce(of_actions, owners, len(self.parents), indices_are_sorted=True, mode="promise_in_bounds")

    def spread(self, of_sets: jax.Array) -> jax.Array:
        """Each set's number, for each of its actions."""
        return _taken(of_sets, self.owners)

    def inherited(self, above: jax.Array) -> jax.Array:
        """For each set, the number of its parent sequence."""
        return _taken(above, self.parents)

    def passed_up(self, of_sets: jax.Array, above: jax.Array) -> jax.Array:
        """`above`, with each set's number added to its parent's."""
        return above.at[self.parents].add(of_sets, mode="promise_in_bounds", wrap_negative_indices=False)

    def shares(self, weights: jax.Array) -> jax.Array:
        """The positive weights as shares of each set's sum, or even shares where there are none."""
        positive = jnp.maximum(weights, 0)
        sizes = self.total(jnp.ones_like(weights))
        return trees.divide(positive, self.spread(self.total(positive)), self.spread(1 / sizes))


def _taken(values: jax.Array, places: Any) -> jax.Array:
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Tree(NamedTuple):
    whole: Level  # of all sequences as they were given. The empty one is a set of its own, and its own parent
    levels: tuple[Level, ...]  # from level 1 on
    order: Any  # the sequences, level by level
    places: Any  # of each sequence in that order

    def split(self, vector: jax.Array) -> ByLevel:
        ends = np.cumsum([1, *(len(level.owners) for level in self.levels)])
        return jnp.split(_taken(vector, self.order), ends[:-1])

    def joined(self, by_level: ByLevel) -> jax.Array:
        return _taken(jnp.concatenate(by_level), self.places)

    def backed_up(self, own: jax.Array, worth: Callable[..., jax.Array], *others: jax.Array) -> jax.Array:
        """Each sequence's own value plus the worth of the sets that follow it.

        `worth(level, values, *others)` gives that of a level's sets, from the entries of their actions.
        """
        values = self.split(own)
        others_by_level = [self.split(other) for other in others]
        for depth, level in reversed(list(enumerate(self.levels, 1))):
            worths = worth(level, values[depth], *(other[depth] for other in others_by_level))
            values[depth - 1] = level.passed_up(worths, values[depth - 1])
        return self.joined(values)

    def realized(self, shares: jax.Array) -> jax.Array:
        """The product of the shares along each sequence."""
        masses = [jnp.ones_like(shares[:1])]
        for level, own in zip(self.levels, self.split(shares)[1:], strict=True):
            masses.append(own * level.spread(level.inherited(masses[-1])))
        return self.joined(masses)


def tree_of(parents: np.ndarray, sizes: np.ndarray) -> Tree:
    """Raises if some information set cannot be reached from the empty sequence."""
    owners = np.repeat(np.arange(len(sizes) + 1), [1, *sizes])
    whole = Level(owners.astype(np.int32), np.append(0, parents).astype(np.int32))
    sequences = [np.zeros(1, int)]
    levels = []
    while True:
        following, level = _below(whole, sequences[-1])
        if not len(following):
            break
        sequences.append(following)
        levels.append(level)
    order = np.concatenate(sequences)
    if len(unreached := np.setdiff1d(owners, owners[order])):
        raise ValueError(
            f"`parents` form no tree: going up from information set {unreached[0] - 1} leads round a "
            "cycle, and never to the empty sequence 0. Give each set the player's last action before it."
        )
    return Tree(whole, tuple(levels), order.astype(np.int32), np.argsort(order).astype(np.int32))


def _below(whole: Level, above: np.ndarray) -> tuple[np.ndarray, Level]:
    """The sequences that directly follow those `above`, which are sorted, and their level."""
    follows = np.isin(whole.parents, above)
    follows[0] = False
    (sequences,) = np.nonzero(follows[whole.owners])
    sets, owners = np.unique(whole.owners[sequences], return_inverse=True)
    parents = np.searchsorted(above, whole.parents[sets])
    return sequences, Level(owners.astype(np.int32), parents.astype(np.int32))
