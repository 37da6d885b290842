"""The general constraints as a run sees them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, rounding, trees
from adajax._base.inputs import as_dense
from adajax._base.pytrees import Node, find_all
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

    def checked(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point, PyTree]:
        """Those two, and for each row whether the constraint that the user stated it in is finite in both."""
        c, gradient = self.evaluate(x, y, data)
        is_finite = trees.all_finite((c, gradient))
        return c, gradient, jax.tree.map(lambda c: jnp.broadcast_to(is_finite, c.shape), c)

    def jacobian(self, x: Point, y: PyTree, data: PyTree) -> jax.Array:
        """J as a dense matrix. `y` gives only the shapes."""
        raise NotImplementedError

    def term_sizes(self, x: Point, y: PyTree, data: PyTree, sizes: tuple[Point, PyTree]) -> tuple[PyTree, Point]:
        """For each entry of those two, roughly the sum of the sizes of its terms, if x and y have these `sizes`."""
        raise NotImplementedError

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        """Roughly the largest entry in each row of J."""
        raise NotImplementedError

    def ranges(self, x: Point, y: PyTree, lower: Point, upper: Point) -> Point:
        """The length of an interval to which these rows confine each entry of x, within its bounds."""
        return optax.tree.full_like(x, jnp.inf)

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

    def checked(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point, PyTree]:
        """The matrix may join several constraints, and an entry that is not finite shows in the value of its row."""
        c, gradient = self.evaluate(x, y, data)
        return c, gradient, jnp.isfinite(c)

    def jacobian(self, x: Point, y: PyTree, data: PyTree) -> jax.Array:
        return trees.scalar(as_dense(self.matrix), x)

    def term_sizes(self, x: Point, y: PyTree, data: PyTree, sizes: tuple[Point, PyTree]) -> tuple[PyTree, Point]:
        return self._both(matrices.term_sums, *sizes)

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        return matrices.largest_terms(self.matrix, jnp.ones(self.matrix.shape[1], y.dtype))

    def ranges(self, x: Point, y: PyTree, lower: Point, upper: Point) -> Point:
        """An entry can use up no more than the room that its row has when all entries are at their best bounds."""
        box = jnp.stack([trees.ravel(lower)[0], trees.ravel(upper)[0]])
        finite = jnp.where(jnp.isinf(box), 0, box)
        vectors = jnp.stack([finite, jnp.abs(finite), jnp.isinf(box).astype(box.dtype)])

        def products(sign: int, vectors: jax.Array) -> jax.Array:
            return jnp.vectorize(lambda v: matrices.positive_product(self.matrix, v, sign), signature="(n)->(m)")(
                vectors
            )

        rising, falling = products(1, vectors), products(-1, vectors[:, ::-1])
        least, most = rising[0] - falling[0]
        _, terms, unbounded = rising + falling
        low, high = self.bounds(y) or (-jnp.inf, jnp.inf)
        rooms = jnp.abs(jnp.stack([high - least, most - low])) + 2 * rounding.OF_A_SUM * trees.epsilon(x) * terms
        room = jnp.maximum(jnp.where(unbounded > 0, jnp.inf, rooms).min(axis=0), jnp.finfo(box.dtype).tiny ** 0.5)
        return trees.ravel(x)[1](1 / matrices.largest_terms(self.matrix, 1 / room, transposed=True))


class TracedRows(Rows):
    """Only values and transposed products are at hand, so sizes come from a few probes with random signs."""

    _data = ("allowed", "function")

    def __init__(self, allowed: Geometry, function: Callable[..., Any]) -> None:
        self.allowed, self.function = allowed, function

    def evaluate(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        c, gradient = self.function(x, y, data)
        # Without multipliers Jᵀy is 0, even where J is not finite, as that of a norm is at 0.
        is_slack = trees.max_abs(y) == 0
        return c, jax.tree.map(lambda gradient: jnp.where(is_slack & jnp.isnan(gradient), 0, gradient), gradient)

    def jacobian(self, x: Point, y: PyTree, data: PyTree) -> jax.Array:
        vector, to_tree = trees.ravel(y)
        # A loop, since the user's function may have no rule for `vmap`.
        picks = jnp.eye(len(vector), dtype=vector.dtype)
        return jax.lax.map(lambda pick: trees.ravel(self.evaluate(x, to_tree(pick), data)[1])[0], picks)

    def _responses(self, x: Point, y: PyTree, data: PyTree, sizes: PyTree, fraction: float) -> PyTree:
        """The largest changes of c and Jᵀy for each `fraction` of `sizes` by which the entries of x and y move."""
        base = self.evaluate(x, y, data)

        def response(number: jax.Array) -> PyTree:
            moved = optax.tree.add_scale((x, y), fraction, optax.tree.mul(trees.signs_like(sizes, number), sizes))
            found = self.evaluate(moved[0], moved[1], data)
            return jax.tree.map(lambda new, old: jnp.nan_to_num(jnp.abs(new - old) / fraction, posinf=0), found, base)

        return jax.tree.map(lambda leaf: leaf.max(axis=0), jax.lax.map(response, jnp.arange(_PROBES, dtype=jnp.int32)))

    def term_sizes(self, x: Point, y: PyTree, data: PyTree, sizes: tuple[Point, PyTree]) -> tuple[PyTree, Point]:
        responses = self._responses(x, y, data, sizes, rounding.difference_step(x))
        values = jax.tree.map(jnp.abs, self.evaluate(x, y, data))
        return jax.tree.map(jnp.maximum, responses, values)

    def slopes(self, x: Point, y: PyTree, data: PyTree) -> PyTree:
        """Over a finite distance, since J may vanish at x."""
        length = jnp.where(trees.max_abs(x) > 0, trees.max_abs(x), 1)
        sizes = optax.tree.scale(length, optax.tree.ones_like(x)), optax.tree.zeros_like(y)
        return optax.tree.scale(1 / length, self._responses(x, y, data, sizes, 0.01)[0])


def is_rows(node: Any) -> bool:
    return isinstance(node, Rows)


class AllRows(NamedTuple):
    """All of a problem's constraints, perhaps none. Values c and multipliers y have a part for each."""

    tree: PyTree
    data: PyTree

    @property
    def are_linear(self) -> bool:
        return all(rows.is_linear for rows in find_all(self.tree, is_rows))

    def map(self, function: Callable[..., Any], *others: PyTree) -> PyTree:
        """`function(rows, their parts of others)` for each constraint."""
        return jax.tree.map(function, self.tree, *others, is_leaf=is_rows)

    def listed(self, *others: PyTree) -> list[tuple[Any, ...]]:
        """(rows, their parts of others) for each constraint."""
        structure: Any
        listed, structure = jax.tree.flatten(self.tree, is_leaf=is_rows)
        return list(zip(listed, *map(structure.flatten_up_to, others), strict=True))

    def gathered(self, x: Point, pairs: list[tuple[PyTree, Point]]) -> tuple[PyTree, Point]:
        """Each constraint's first result, and the sum of their second ones."""
        structure = jax.tree.structure(self.tree, is_leaf=is_rows)
        gradients = [gradient for _, gradient in pairs] or [optax.tree.zeros_like(x)]
        return jax.tree.unflatten(structure, [c for c, _ in pairs]), functools.reduce(optax.tree.add, gradients)

    def evaluate(self, x: Point, y: PyTree) -> tuple[PyTree, Point]:
        """c(x), and Σ Jᵀy."""
        with jax.default_matmul_precision("highest"):
            return self.gathered(x, [rows.evaluate(x, part, self.data) for rows, part in self.listed(y)])

    def checked(self, x: Point, y: PyTree) -> tuple[PyTree, Point, PyTree]:
        """Those two, and flags shaped like c that say whose constraint is finite."""
        with jax.default_matmul_precision("highest"):
            each = [rows.checked(x, part, self.data) for rows, part in self.listed(y)]
        return *self.gathered(x, [own[:2] for own in each]), [own[2] for own in each]

    def term_sizes(self, x: Point, y: PyTree, sizes: tuple[Point, PyTree] | None = None) -> tuple[PyTree, Point]:
        """The sizes of the terms in those two. By default x and y count with their own sizes."""
        x_sizes, y_sizes = (x, y) if sizes is None else sizes
        pairs = [rows.term_sizes(x, part, self.data, (x_sizes, size)) for rows, part, size in self.listed(y, y_sizes)]
        row_terms, gradient_terms = self.gathered(x, pairs)
        return self.map(Rows.by_row, row_terms), gradient_terms

    def slopes(self, x: Point, y: PyTree) -> PyTree:
        return self.map(lambda rows, y: rows.by_row(rows.slopes(x, y, self.data)), y)

    def ranges(self, x: Point, y: PyTree, domain: Any) -> Point:
        found = optax.tree.full_like(x, jnp.inf)
        for rows, part in self.listed(y) if isinstance(domain, Box) else ():
            own = rows.ranges(x, part, fit(domain.lower, x, "lower"), fit(domain.upper, x, "upper"))
            found = jax.tree.map(jnp.minimum, found, own)
        return found

    def nearest(self, c: PyTree) -> PyTree:
        return self.map(lambda rows, c: rows.allowed.project(c), c)

    def violations(self, c: PyTree) -> PyTree:
        return optax.tree.sub(c, self.nearest(c))

    def pressed(self, c: PyTree, y: PyTree) -> PyTree:
        return self.map(Rows.pressed, c, y)

    def slack(self, c: PyTree, y: PyTree) -> PyTree:
        """How far c is from the point that y presses on."""
        return self.map(Rows.by_row, optax.tree.sub(c, self.pressed(c, y)))

    def supports(self, y: PyTree) -> PyTree:
        return self.map(Rows.support, y)
