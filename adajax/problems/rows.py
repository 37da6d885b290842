"""One constraint as a run sees it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.pytrees import Node
from adajax._base.trees import Point, PyTree
from adajax.sets import Box
from adajax.sets.base import fit
from adajax.sets.geometry import Geometry

_PROBES = 4


class Rows(Node):
    """c(x) must lie in `allowed`. Its Jacobian is J, and y are its multipliers."""

    allowed: Geometry
    is_linear = False

    def evaluate(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        """c(x) and Jᵀy."""
        raise NotImplementedError

    def term_sizes(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        """For each entry of those two, roughly the sum of the sizes of its terms."""
        raise NotImplementedError

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        """Roughly the largest entry in each row of J."""
        raise NotImplementedError

    def bounds(self, c: PyTree) -> tuple[PyTree, PyTree] | None:
        box = self.allowed.domain
        return (fit(box.lower, c, "lower"), fit(box.upper, c, "upper")) if isinstance(box, Box) else None

    def by_row(self, sizes: PyTree) -> PyTree:
        """A set other than a box couples the rows, so they share their largest size."""
        return (
            sizes if self.bounds(sizes) else jax.tree.map(lambda leaf: jnp.full_like(leaf, trees.max_abs(sizes)), sizes)
        )

    def pressed(self, c: PyTree, y: PyTree) -> PyTree:
        """The allowed point near c that y presses on. At a solution it is c."""
        if bounds := self.bounds(c):
            return jax.tree.map(
                lambda y, near, low, high: jnp.where(y > 0, high, jnp.where(y < 0, low, near)),
                y,
                self.allowed.project(c),
                *bounds,
            )
        reach = jax.lax.stop_gradient(jnp.where(trees.norm(c) > 0, trees.norm(c), 1))
        return self.allowed.project(optax.tree.add_scale(c, reach, trees.normalize(y)[0]))

    def support(self, y: PyTree) -> jax.Array:
        return -self.allowed.lowest(optax.tree.scale(-1, y))


class LinearRows(Rows):
    _data = ("allowed", "matrix")
    is_linear = True

    def __init__(self, allowed: Geometry, matrix: Any) -> None:
        self.allowed, self.matrix = allowed, matrix

    def _both(self, product: Callable[..., jax.Array], x: Point, y: jax.Array) -> tuple[jax.Array, Point]:
        vector, unravel = trees.ravel(x)
        return product(self.matrix, vector), unravel(product(self.matrix, y, transposed=True))

    def evaluate(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        return self._both(matrices.product, x, y)

    def term_sizes(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        return self._both(matrices.term_sums, x, y)

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        return matrices.largest_terms(self.matrix, jnp.ones(self.matrix.shape[1], y.dtype))


class TracedRows(Rows):
    """Only values and transposed products are at hand, so sizes come from a few probes with random signs."""

    _data = ("allowed", "function")

    def __init__(self, allowed: Geometry, function: Callable[..., Any]) -> None:
        self.allowed, self.function = allowed, function

    def evaluate(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        return self.function(x, y, data)

    def _responses(self, x: Point, y: PyTree, data: PyTree, sizes: PyTree, share: float) -> PyTree:
        """The largest changes of c and Jᵀy for each `share` of `sizes` by which the entries of x and y move."""
        base = self.evaluate(x, y, data)

        def response(number: jax.Array) -> PyTree:
            signs = jax.tree.map(
                lambda u: jnp.where(u < 0, -share, share).astype(u.dtype), trees.irregular_like(sizes, number)
            )
            moved = optax.tree.add((x, y), optax.tree.mul(signs, sizes))
            found = self.evaluate(moved[0], moved[1], data)
            return jax.tree.map(lambda new, old: jnp.nan_to_num(jnp.abs(new - old) / share, posinf=0), found, base)

        return jax.tree.map(lambda leaf: leaf.max(axis=0), jax.lax.map(response, jnp.arange(_PROBES, dtype=jnp.int32)))

    def term_sizes(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        responses = self._responses(x, y, data, (x, y), trees.epsilon(x) ** 0.5)
        return jax.tree.map(
            lambda change, value: jnp.maximum(change, jnp.abs(value)), responses, self.evaluate(x, y, data)
        )

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        """Over a finite distance, since J may vanish at x."""
        length = jnp.where(trees.max_abs(x) > 0, trees.max_abs(x), 1)
        sizes = optax.tree.scale(length, optax.tree.ones_like(x)), optax.tree.zeros_like(y)
        return optax.tree.scale(1 / length, self._responses(x, y, data, sizes, 0.01)[0])


def is_rows(node: Any) -> bool:
    return isinstance(node, Rows)
