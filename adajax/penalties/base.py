"""What every penalty offers."""

from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.inputs import as_float_tree, as_number, require
from adajax._base.meshes import on_auto_axes
from adajax._base.pytrees import Node
from adajax._base.trees import PyTree, Scalar
from adajax.sets.base import all_leaves, checked_metric, uniform_metric

NO_METRIC = (
    "`{}` has no exact proximal step in a `metric`, which a per-coordinate method needs. "
    "Leave the metric out, or use a method with one step size."
)


class Penalty(Node):
    """A convex function h with a cheap proximal map. A subclass may override either operation."""

    # As in a set, the public methods clean their input, and the private ones take points of one dtype.

    _takes_metric = True
    _is_norm = False  # whether h(cx) = c·h(x) for c ≥ 0

    @on_auto_axes
    def value(self, x: PyTree) -> jax.Array:
        """h(x).

        Args:
            x: Any pytree of arrays.
        """
        x = trees.widen(as_float_tree(x, "x"))
        self._check_fits(x)
        return self._value(x)

    @on_auto_axes
    def prox(self, x: PyTree, step: Scalar = 1.0, metric: PyTree = None) -> PyTree:
        """The y that minimises step·h(y) + Σ metricᵢ·(yᵢ − xᵢ)²/2.

        Args:
            x: Any pytree of arrays.
            step: A number, at least 0.
            metric: Weights of at least 0, shaped like `x`. By default all are 1.
        """
        x = as_float_tree(x, "x")
        wide = trees.widen(x)
        self._check_fits(wide)
        if metric is not None and not self._takes_metric:
            raise TypeError(NO_METRIC.format(type(self).__name__))
        metric = None if metric is None else positive(checked_metric(metric, wide))
        return trees.cast_like(self._prox(wide, trees.scalar(as_number(step, "step"), wide), metric), x)

    def _value(self, x: PyTree) -> jax.Array:
        raise NotImplementedError

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        """`metric` is None or positive."""
        raise NotImplementedError

    def _check_fits(self, x: PyTree) -> None:
        """Raises if the penalty does not apply to points shaped like `x`."""

    def _snapshot(self, x: PyTree) -> "Penalty":
        """The penalty for points shaped like `x`, with any code of the user's traced as it is now."""
        return self

    def _usable_metric(self, metric: PyTree) -> PyTree:
        """A metric like this one in which the map is exact."""
        return metric if self._takes_metric else uniform_metric(metric)

    def _bounds_every_direction(self, x: PyTree) -> Any:
        """Whether this is a norm, and not only a seminorm. It is a Python bool unless traced values decide."""
        return False

    def _dual_norm(self, g: PyTree) -> jax.Array:
        """The largest ⟨g, y⟩ over h(y) ≤ 1, for a norm."""
        return trees.scalar(jnp.inf, g)

    def __repr__(self) -> str:
        shown = (name for name in self._data + self._static if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def checked_weight(weight: PyTree, name: str = "weight") -> PyTree:
    if weight is None or callable(weight):
        raise TypeError(f"`{name}` must be a number or an array, got {weight!r}. Use 0 for no penalty.")
    return require(
        as_float_tree(weight, name),
        lambda xp, tree: all_leaves(xp, lambda leaf: (leaf >= 0) & xp.isfinite(leaf), tree),
        f"`{name}` must be finite and at least 0 in every entry. Use 0 to leave an entry free.",
    )


def positive(metric: PyTree) -> PyTree:
    """The metric with 0 raised to a weight that is negligible beside the others, and that can be divided by."""
    top, limits = trees.max_abs(metric), jnp.finfo(trees.working_dtype(metric))
    least = jax.lax.stop_gradient(jnp.maximum(top * limits.eps**2, float(limits.tiny) ** 0.5))
    return jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, least), metric)


def dual_ratio(size: jax.Array, weight: jax.Array) -> jax.Array:
    """size/weight, where 0/0 is 0."""
    return trees.divide(size, weight, jnp.where(size > 0, jnp.inf, 0))
