"""The nuclear norm."""

from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.factorizations import singular_values
from adajax._base.inputs import as_number
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty, dual_ratio
from adajax.penalties.separable import soft_threshold
from adajax.sets.spectral import check_matrices, shrink_singular_values


class Nuclear(Penalty):
    """weight·(the sum of the singular values). It gives a matrix a low rank.

    Every leaf of the point is a matrix or a stack of them, and their norms add up.

    Args:
        weight: A number, at least 0.

    Examples:
        >>> print(penalties.Nuclear(1).prox([[3.0, 0.0], [0.0, 0.5]], 1.0))
        [[2. 0.]
         [0. 0.]]
    """

    _data = ("weight",)
    _takes_metric, _is_norm = False, True

    def __init__(self, weight: float | jax.Array) -> None:
        self.weight = as_number(weight, "weight")

    def _check_fits(self, x: PyTree) -> None:
        check_matrices(x, "penalties.Nuclear")

    def _value(self, x: PyTree) -> jax.Array:
        return trees.scalar(self.weight, x) * trees.total(jax.tree.map(singular_values, x))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        threshold = step * trees.scalar(self.weight, x)
        return jax.tree.map(lambda matrix: shrink_singular_values(soft_threshold, matrix, threshold), x)

    def _bounds_every_direction(self, x: PyTree) -> Any:
        return jnp.asarray(self.weight) > 0

    def _dual_norm(self, g: PyTree) -> jax.Array:
        return dual_ratio(trees.max_abs(jax.tree.map(singular_values, g)), trees.scalar(self.weight, g))
