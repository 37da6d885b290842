"""The second-order cone."""

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.inputs import as_axis
from adajax._base.trees import PyTree
from adajax.sets.base import Set, as_rows, cone_support, refuse_metric


class SecondOrderCone(Set):
    """‖x[1:]‖₂ ≤ x[0]. A pair `(t, v)` is read as one vector, and so must have ‖v‖₂ ≤ t.

    Args:
        axis: If given, every slice of every leaf along this axis lies in a cone of its own.

    Examples:
        >>> print(sets.SecondOrderCone().project([0.0, 3.0, 4.0]))
        [2.5 1.5 2. ]
    """

    _static = ("axis",)
    _bounded, _takes_metric = False, False

    def __init__(self, axis: int | None = None) -> None:
        self.axis = None if axis is None else as_axis(axis)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        refuse_metric(self, metric)
        rows, restore = as_rows(x, self.axis)
        return restore(list(map(jnp.vectorize(_project_row, signature="(n)->(n)"), rows)))

    def _support(self, g: PyTree) -> jax.Array:
        return cone_support(self, g)

    def _lent_sizes(self, sizes: PyTree) -> PyTree:
        rows, restore = as_rows(sizes, self.axis)
        return restore([jnp.broadcast_to(row[..., :1], row.shape).at[..., 0].set(0) for row in rows])


def _project_row(x: jax.Array) -> jax.Array:
    direction, length = trees.normalize(x[1:])
    height = jnp.maximum(x[0] / 2 + length / 2, 0)
    return jnp.where(length <= x[0], x, height * jnp.concatenate([jnp.ones_like(x[:1]), direction]))
