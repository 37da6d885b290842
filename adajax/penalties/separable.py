"""Penalties that treat each entry by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty, checked_weight
from adajax.sets.base import fit


def soft_threshold(x: jax.Array, threshold: jax.Array) -> jax.Array:
    """Moves x toward 0 by `threshold`. At a threshold of 0 it is the identity, in derivatives too."""
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - jnp.sign(x) * threshold)


class Entrywise(Penalty):
    """A sum with a term for each entry. Each of its `_data` is a weight that broadcasts to the point."""

    def _check_fits(self, x: PyTree) -> None:
        for name in self._data:
            weight = getattr(self, name)
            fit(weight, x, name, jnp if is_traced(weight) else np)


class Separable(Entrywise):
    """Σ l1ᵢ·|xᵢ| + l2ᵢ·xᵢ²/2, where a weight of None is absent."""

    def _weights(self) -> tuple[PyTree, PyTree]:
        raise NotImplementedError

    def _fitted(self, x: PyTree) -> list[PyTree]:
        return [fit(0.0 if weight is None else weight, x, "weight") for weight in self._weights()]

    def _value(self, x: PyTree) -> jax.Array:
        return trees.total(jax.tree.map(lambda l1, l2, x: l1 * jnp.abs(x) + l2 * x * x / 2, *self._fitted(x), x))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        def prox(l1: jax.Array, l2: jax.Array, x: jax.Array, metric: Any = 1) -> jax.Array:
            return soft_threshold(x, step * l1 / metric) / (1 + step * l2 / metric)

        return jax.tree.map(prox, *self._fitted(x), x, *(() if metric is None else (metric,)))


class L1(Separable):
    """Σ weightᵢ·|xᵢ|, the lasso's penalty. It makes entries exactly 0.

    Args:
        weight: A number, or an array or pytree shaped like the point. A weight of 0 leaves its entry free.

    Examples:
        >>> print(penalties.L1(1).prox([3.0, -0.5], 1.0))
        [2. 0.]
    """

    _data = ("weight",)

    def __init__(self, weight: PyTree) -> None:
        self.weight = checked_weight(weight)

    def _weights(self) -> tuple[PyTree, PyTree]:
        return self.weight, None


class SquaredL2(Separable):
    """Σ weightᵢ·xᵢ²/2, the ridge penalty. It is strongly convex, so it gives a gap on any domain.

    Args:
        weight: A number, or an array or pytree shaped like the point. A weight of 0 leaves its entry free.

    Examples:
        >>> print(penalties.SquaredL2(3).prox([8.0], 1.0))
        [2.]
    """

    _data = ("weight",)

    def __init__(self, weight: PyTree) -> None:
        self.weight = checked_weight(weight)

    def _weights(self) -> tuple[PyTree, PyTree]:
        return None, self.weight


class ElasticNet(Separable):
    """Σ l1ᵢ·|xᵢ| + l2ᵢ·xᵢ²/2.

    Args:
        l1: A number, or an array or pytree shaped like the point.
        l2: The same for the squares.

    Examples:
        >>> print(penalties.ElasticNet(1, 1).prox([3.0, -0.5], 1.0))
        [1. 0.]
    """

    _data = ("l1", "l2")

    def __init__(self, l1: PyTree, l2: PyTree) -> None:
        self.l1, self.l2 = checked_weight(l1, "l1"), checked_weight(l2, "l2")

    def _weights(self) -> tuple[PyTree, PyTree]:
        return self.l1, self.l2
