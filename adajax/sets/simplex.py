"""The simplex and the l1 ball."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_axis, as_number, is_traced
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRows, Set, is_array
from adajax.sets.pieces import (
    Row,
    checked_total,
    divide,
    entrywise,
    maximum,
    row_length,
    row_max,
    row_min,
    row_sum,
    rows_of,
    totals_of,
    with_totals,
)
from adajax.sets.threshold import project_simplex, project_simplex_in_metric


def simplex_gap(x: Row, g: Row, total: jax.Array) -> jax.Array:
    """The gap of rows that each sum to `total`. It goes term by term, so that a constant in g cannot cancel it."""
    least = row_min(g)
    # Rounding leaves the sum of x a little off, and the least slope is the price of that.
    off = jnp.abs(row_sum(x) - total) + trees.epsilon(x) * total
    return trees.total(x * (g - least)) + jnp.sum(jnp.abs(least) * off)


def project_row(x: Row, total: jax.Array, metric: Row, near: Row) -> Row:
    """The projection on the simplex. `metric` is None or positive."""
    return project_simplex(x, total, near) if metric is None else project_simplex_in_metric(x, total, metric, near)


def relative_by_row(metric: Row) -> Row:
    """`relative_metric`, for each row by itself. None stays None."""
    return None if metric is None else maximum(divide(metric, row_max(metric), 1.0), trees.epsilon(metric) ** 2)


class Simplex(Set):
    """x ≥ 0 and Σx = total.

    Args:
        total: A number, at least 0. With an `axis` it may be an array with one for each slice, or a pytree of those.
        axis: If given, every slice of every leaf along this axis is a simplex of its own.

    Examples:
        >>> print(sets.Simplex().project([0, 0.5, 1]))
        [0.   0.25 0.75]
    """

    _data = ("total",)
    _static = ("axis",)
    _has_entropy = _has_regrets = True
    _bounded = True

    def __init__(self, total: PyTree = 1.0, axis: int | None = None) -> None:
        self.axis = None if axis is None else as_axis(axis)
        self.total = checked_total(total, self.axis)

    def _rows(self, x: PyTree, *others: PyTree) -> tuple[list[tuple[Row, ...]], Callable[[Any], PyTree]]:
        """`rows_of`, with the total first in each item."""
        rows, restore = rows_of(self.axis, x, *others)
        return [(total, *own) for total, own in zip(totals_of(self.total, self.axis, x), rows, strict=True)], restore

    def _check_fits(self, x: PyTree) -> None:
        totals_of(self.total, self.axis, x, jnp if is_traced(self) else np)

    @property
    def _per_entry(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return () if self.axis is None else None

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        return with_totals(0.0, np.inf, 1.0, self.total, self.axis, x)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        rows, restore = self._rows(x, metric, near)
        return restore(
            [project_row(row, total, relative_by_row(weights), guess) for total, row, weights, guess in rows]
        )

    def _project_in_usable_metric(self, x: PyTree, metric: PyTree, near: PyTree) -> PyTree:
        rows, restore = self._rows(x, metric, near)
        return restore([project_row(row, total, weights, guess) for total, row, weights, guess in rows])

    def _softmax(self, logits: PyTree) -> tuple[PyTree, PyTree]:
        rows, restore = self._rows(logits)
        weights = [(total, entrywise(jnp.exp)(row - jax.lax.stop_gradient(row_max(row)))) for total, row in rows]
        tops = [optax.tree.zeros_like(row) + row_max(row) for _, row in rows]
        return restore([total * (row / row_sum(row)) for total, row in weights]), restore(tops)

    def _local_strategy(self, weights: PyTree) -> PyTree:
        rows, restore = rows_of(self.axis, jax.tree.map(jax.nn.relu, weights))
        return restore([divide(row, row_sum(row), 1 / row_length(row)) for (row,) in rows])

    def _realized(self, strategy: PyTree) -> PyTree:
        rows, restore = self._rows(strategy)
        return restore([total * row for total, row in rows])

    def _advantages(self, strategy: PyTree, utilities: PyTree) -> PyTree:
        rows, restore = rows_of(self.axis, utilities, strategy)
        return restore([row - row_sum(shares * row) for row, shares in rows])

    def _support(self, g: PyTree) -> jax.Array:
        return sum((jnp.sum(total * row_max(row)) for total, row in self._rows(g)[0]), trees.scalar(0, g))

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        return sum((simplex_gap(row, slopes, total) for total, row, slopes in self._rows(x, g)[0]), trees.scalar(0, x))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        rows = [(total, row) for total, row in self._rows(x)[0] if row_length(row) > 1]
        if not is_array(self.total) or np.ndim(self.total):
            totals = [trees.scalar(0, x), *(total for total, _ in rows)]
            return 2**0.5 * trees.norm(totals) if ord == 2 else trees.max_abs(totals)
        simplices = sum(optax.tree.size(row) // row_length(row) for _, row in rows)
        return trees.scalar(self.total, x) * ((2 * simplices) ** 0.5 if ord == 2 else min(simplices, 1))


class L1Ball(Set):
    """Σ|x| ≤ radius.

    Args:
        radius: A number, at least 0.

    Examples:
        >>> print(sets.L1Ball(1).project([1.0, -0.5, 0.125]))
        [ 0.75 -0.25  0.  ]
    """

    _data = ("radius",)
    _per_entry = ()
    _bounded = True

    def __init__(self, radius: float | jax.Array) -> None:
        self.radius = as_number(radius, "radius")

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        sizes, radius = jax.tree.map(jnp.abs, x), trees.scalar(self.radius, x)
        shrunk = Simplex.tree_unflatten((None,), (self.radius,))._project(sizes, metric, near)
        on_sphere = jax.tree.map(lambda leaf, size: jnp.where(size == 0, 0, jnp.sign(leaf) * size), x, shrunk)
        return trees.select((trees.total(sizes) <= radius) & (radius > 0), x, on_sphere)

    def _support(self, g: PyTree) -> jax.Array:
        return trees.scalar(self.radius, g) * trees.max_abs(g)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return 2 * trees.scalar(self.radius, x)
