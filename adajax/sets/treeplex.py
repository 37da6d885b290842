"""The strategies of a player in a game with a tree of moves, in sequence form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax._base.trees import PyTree
from adajax.sets.base import Set, relative_metric
from adajax.sets.levels import Level, Tree, tree_of
from adajax.sets.tree_projection import padded, project_on_tree


class Treeplex(Set):
    """A player's strategies in sequence form: x ≥ 0, x[0] = 1, and each information set's actions sum to its parent.

    Entry 0 belongs to the empty sequence. The actions of the information sets follow, in the order of the sets. An
    entry is the probability that the player's own choices lead to that action and take it.

    Args:
        parents: For each information set, the index of the player's last action before it, or 0 if there is none.
        sizes: For each information set, the number of its actions.

    Examples:
        >>> tree = sets.Treeplex(parents=[0, 1], sizes=[2, 2])  # a second choice follows the first action
        >>> print(tree.project([1, 0.5, 0.5, 1, 0]).round(2))
        [1.   0.67 0.33 0.67 0.  ]
    """

    _data = ("_tree", "_padded")
    _static = ("_widest",)
    _bounded = True
    _has_entropy = _has_regrets = True

    def __init__(self, parents: Any, sizes: Any) -> None:
        parents = _as_whole_numbers(parents, "parents", 0)
        sizes = _as_whole_numbers(sizes, "sizes", 1)
        if len(parents) != len(sizes):
            raise ValueError(f"`parents` has {len(parents)} entries, and `sizes` {len(sizes)}. Give one for each set.")
        if parents.max(initial=0) > sizes.sum():
            raise ValueError(
                f"`parents` form no tree: {parents.max()} is no sequence, as the last is {sizes.sum()}. Count the "
                "actions from 1, in the order of the information sets."
            )
        self._tree = tree_of(parents, sizes)
        self._padded = padded(self._tree)
        self._widest = _most_differences(self._tree)

    def _check_fits(self, x: PyTree) -> None:
        if optax.tree.size(x) != len(self._tree.order):
            raise ValueError(
                f"The treeplex has {len(self._tree.order)} sequences, the empty one included, but the point has "
                f"shapes {trees.describe(x)}. Give it one entry for each."
            )

    def _as_vector(self, x: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
        self._check_fits(x)
        return trees.ravel(x)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        vector, to_tree = self._as_vector(x)
        weights = jnp.ones_like(vector) if metric is None else relative_metric(trees.ravel(metric)[0])
        guess = vector if near is None else trees.ravel(near)[0]
        return to_tree(project_on_tree(self._padded, vector, weights, guess))

    def _support(self, g: PyTree) -> jax.Array:
        values = self._tree.backed_up(self._as_vector(g)[0], Level.largest)
        return values[0]  # of the empty sequence

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return trees.scalar(self._widest**0.5 if ord == 2 else min(self._widest, 1), x)

    def _softmax(self, logits: PyTree) -> tuple[PyTree, PyTree]:
        """By the dilated entropy with equal weights, whose logits are the logarithms of each set's own strategy."""
        vector, to_tree = self._as_vector(logits)
        whole = self._tree.whole
        values = self._tree.backed_up(vector, Level.log_sum_exp)
        logarithms = values - whole.spread(whole.log_sum_exp(values))
        return to_tree(self._tree.realized(jnp.exp(logarithms))), to_tree(vector - logarithms)

    def _logits(self, logarithms: PyTree) -> PyTree:
        vector, to_tree = self._as_vector(logarithms)
        whole = self._tree.whole
        return to_tree(vector - whole.spread(whole.inherited(vector)))

    def _local_strategy(self, weights: PyTree) -> PyTree:
        vector, to_tree = self._as_vector(weights)
        return to_tree(self._tree.whole.shares(vector))

    def _realized(self, strategy: PyTree) -> PyTree:
        vector, to_tree = self._as_vector(strategy)
        return to_tree(self._tree.realized(vector))

    def _advantages(self, strategy: PyTree, utilities: PyTree) -> PyTree:
        vector, to_tree = self._as_vector(utilities)
        shares = trees.ravel(strategy)[0]
        whole = self._tree.whole
        values = self._tree.backed_up(vector, _expected, shares)
        return to_tree(values - whole.spread(_expected(whole, values, shares)))

    def __repr__(self) -> str:
        count = len(self._tree.whole.parents) - 1
        return f"Treeplex of {count} information sets and {len(self._tree.order)} sequences"


def _expected(level: Level, values: jax.Array, shares: jax.Array) -> jax.Array:
    return level.total(shares * values)


def _as_whole_numbers(value: Any, name: str, least: int) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"`{name}` fixes the compiled program and cannot be traced. Pass a list or a NumPy array.")
    array = np.asarray(value)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or np.any(array % 1 != 0) or np.any(array < least):
        hint = " The empty sequence is 0." if name == "parents" else ""
        raise ValueError(f"`{name}` must be a list of whole numbers of at least {least}, one for each set.{hint}")
    return array.astype(np.int64)


def _most_differences(tree: Tree) -> int:
    """The most entries in which two pure strategies differ. At each set they take the same action, or part ways."""
    counts = [1, *(len(level.owners) for level in tree.levels)]
    longest: np.ndarray = np.ones(counts[-1])
    widest: np.ndarray = np.zeros(counts[-1])
    for level, count_above in zip(tree.levels[::-1], counts[-2::-1], strict=True):
        firsts, sizes = np.unique(level.owners, return_index=True, return_counts=True)[1:]
        ranked = np.append(longest[np.lexsort((-longest, level.owners))], 0)
        apart = np.where(sizes > 1, ranked[firsts] + ranked[firsts + 1], 0)
        widest = np.bincount(level.parents, np.maximum(apart, np.maximum.reduceat(widest, firsts)), count_above)
        longest = 1 + np.bincount(level.parents, ranked[firsts], count_above)
    return int(widest[0])
