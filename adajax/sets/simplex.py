"""The simplex and the l1 ball."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_axis, as_number
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRow, Set, as_rows, relative_metric
from adajax.sets.threshold import project_simplex, project_simplex_in_metric


@jax.custom_jvp
def _least(g: jax.Array) -> jax.Array:
    return g.min(axis=-1, keepdims=True)


@_least.defjvp
def _least_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule looks for g == min(g). It finds none, and gives NaN, if XLA computes g twice and rounds apart."""
    return _least(*primals), jnp.take_along_axis(tangents[0], primals[0].argmin(axis=-1, keepdims=True), axis=-1)


def simplex_gap(x: jax.Array, g: jax.Array, total: jax.Array) -> jax.Array:
    """The gap of rows that each sum to `total`. It goes term by term, so that a constant in g cannot cancel it."""
    least = _least(g)
    # Rounding leaves the sum of x a little off, and the least slope is the price of that.
    off = jnp.abs(x.sum(axis=-1, keepdims=True) - total) + trees.epsilon(x) * total
    return jnp.sum(x * (g - least)) + jnp.sum(jnp.abs(least) * off)


class Simplex(Set):
    """x ≥ 0 and Σx = total.

    Args:
        total: A number, at least 0.
        axis: If given, every slice of every leaf along this axis is a simplex of its own.

    Examples:
        >>> print(sets.Simplex().project([0, 0.5, 1]))
        [0.   0.25 0.75]
    """

    _data = ("total",)
    _static = ("axis",)
    _has_entropy = _has_regrets = True
    _bounded = True

    def __init__(self, total: float | jax.Array = 1.0, axis: int | None = None) -> None:
        self.total = as_number(total, "total")
        self.axis = None if axis is None else as_axis(axis)

    def _as_box_and_row(self, x: PyTree) -> BoxAndRow | None:
        is_single = sum(rows.size // rows.shape[-1] for rows in self._rows(x)[0]) == 1
        return BoxAndRow(lower=0.0, weights=1.0, least=self.total, most=self.total) if is_single else None

    def _rows(self, x: PyTree) -> tuple[list[jax.Array], Callable[[list[jax.Array]], PyTree]]:
        """`x` as arrays with one simplex along each last axis, and the way back."""
        return as_rows(x, self.axis)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        if metric is not None:
            rows, restore = self._rows(metric)
            metric = restore(list(map(jnp.vectorize(relative_metric, signature="(n)->(n)"), rows)))
        return self._project_in_usable_metric(x, metric, near)

    def _project_in_usable_metric(self, x: PyTree, metric: PyTree, near: PyTree) -> PyTree:
        (rows, restore), total = self._rows(x), trees.scalar(self.total, x)
        guesses = [None] * len(rows) if near is None else self._rows(near)[0]
        if metric is None:
            return restore([project_simplex(row, total, guess) for row, guess in zip(rows, guesses, strict=True)])
        inputs = zip(rows, self._rows(metric)[0], guesses, strict=True)
        return restore([project_simplex_in_metric(row, total, *others) for row, *others in inputs])

    def _softmax(self, logits: PyTree) -> tuple[PyTree, PyTree]:
        (rows, restore), total = self._rows(logits), trees.scalar(self.total, logits)
        tops = [jnp.broadcast_to(row.max(axis=-1, keepdims=True), row.shape) for row in rows]
        return restore([total * jax.nn.softmax(row) for row in rows]), restore(tops)

    def _local_strategy(self, weights: PyTree) -> PyTree:
        rows, restore = self._rows(jax.tree.map(jax.nn.relu, weights))
        return restore([trees.divide(row, row.sum(axis=-1, keepdims=True), 1 / row.shape[-1]) for row in rows])

    def _realized(self, strategy: PyTree) -> PyTree:
        return optax.tree.scale(trees.scalar(self.total, strategy), strategy)

    def _advantages(self, strategy: PyTree, utilities: PyTree) -> PyTree:
        rows, restore = self._rows(utilities)
        pairs = zip(self._rows(strategy)[0], rows, strict=True)
        return restore([row - jnp.sum(shares * row, axis=-1, keepdims=True) for shares, row in pairs])

    def _support(self, g: PyTree) -> jax.Array:
        return trees.scalar(self.total, g) * trees.total([row.max(axis=-1) for row in self._rows(g)[0]])

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        rows = zip(self._rows(x)[0], self._rows(g)[0], strict=True)
        return sum((simplex_gap(*row, trees.scalar(self.total, x)) for row in rows), trees.scalar(0, x))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        simplices = sum(row.size // row.shape[-1] for row in self._rows(x)[0] if row.shape[-1] > 1)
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
