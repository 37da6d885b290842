"""One penalty for each part of a point."""

from collections.abc import Callable
from typing import Any

import jax

from adajax._base import trees
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty
from adajax.penalties.custom import as_penalty
from adajax.penalties.separable import Separable
from adajax.sets.base import align


class Zero(Separable):
    """No penalty."""

    def _weights(self) -> tuple[PyTree, PyTree]:
        return None, None

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        return x


def is_factor(node: Any) -> bool:
    return node is None or hasattr(node, "prox")


class Product(Penalty):
    """The sum of one penalty for each part of the point.

    Args:
        tree_of_penalties: A pytree of penalties that is a prefix of the point. `None` leaves a part free.

    Examples:
        >>> penalty = penalties.Product({"weights": penalties.L1(2), "bias": None})
        >>> print(penalty.value({"weights": [1.0, -2.0], "bias": 5.0}))
        6.0
    """

    _data = ("factors",)

    def __init__(self, tree_of_penalties: PyTree) -> None:
        self.factors = jax.tree.map(
            lambda node: Zero() if node is None else as_penalty(node, "tree_of_penalties"),
            tree_of_penalties,
            is_leaf=is_factor,
        )

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return all(factor._takes_metric for factor in jax.tree.leaves(self.factors, is_leaf=is_factor))

    def _aligned(self, x: PyTree) -> PyTree:
        return align(self.factors, x, is_factor, Zero(), "tree_of_penalties")

    def _map(self, function: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        return jax.tree.map(function, self._aligned(x), x, *others, is_leaf=is_factor)

    def _check_fits(self, x: PyTree) -> None:
        self._map(lambda factor, part: factor._check_fits(part), x)

    def _snapshot(self, x: PyTree) -> Penalty:
        return Product.tree_unflatten((), [self._map(lambda factor, part: factor._snapshot(part), x)])

    def _value(self, x: PyTree) -> jax.Array:
        return trees.total(trees.cast(self._map(lambda factor, part: factor._value(part), x), trees.working_dtype(x)))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        def prox(factor: Penalty, part: PyTree, metric: PyTree = None) -> PyTree:
            return factor._prox(part, step, metric)

        return self._map(prox, x, *(() if metric is None else (metric,)))
