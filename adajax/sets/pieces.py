"""Arithmetic on rows, where a row is one vector that a set constrains as a whole.

Rows come in two forms, and the functions here take either. An array holds one row along each last axis. `Pieces` holds
one row that stays in the leaves of its point, because joining sharded leaves would gather them on every device.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.flattening import is_cheap_to_join
from adajax._base.inputs import as_float_tree, as_number, require
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRows, all_leaves, as_rows, check_axis, fit, is_array


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function for rows. Beside `Pieces`, an operand that is one number applies to each piece."""

    def apply(*operands: Any) -> Any:
        counts = [len(operand.leaves) for operand in operands if isinstance(operand, Pieces)]
        if not counts:
            return function(*operands)
        spread = (operand.leaves if isinstance(operand, Pieces) else [operand] * counts[0] for operand in operands)
        return Pieces(list(map(function, *spread)))

    return apply


def _both_ways(function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    return entrywise(function), entrywise(lambda right, left: function(left, right))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """One row, as arrays of any shapes. Operators apply to each entry."""

    leaves: list[Any]

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __lt__, __gt__ = _both_ways(operator.lt)
    __or__, __and__, __invert__ = entrywise(operator.or_), entrywise(operator.and_), entrywise(operator.invert)
    __eq__, __ne__, __abs__ = entrywise(operator.eq), entrywise(operator.ne), entrywise(operator.abs)
    __array_ufunc__ = None  # NumPy's numbers then leave the operation to these

    def sum(self) -> Any:
        """In NumPy if the pieces are NumPy's."""
        return functools.reduce(operator.add, (piece.sum() for piece in self.leaves))


Row: TypeAlias = Any  # an array or `Pieces`

where, maximum, divide = entrywise(jnp.where), entrywise(jnp.maximum), entrywise(trees.divide)


def row_sum(x: Row) -> jax.Array:
    """For each row, in a shape that broadcasts against the rows. So are the next three."""
    return x.sum() if isinstance(x, Pieces) else jnp.sum(x, axis=-1, keepdims=True)


def row_count(is_counted: Row, like: Row) -> jax.Array:
    return row_sum(trees.cast_like(is_counted, like))


def row_max(x: Row) -> jax.Array:
    if isinstance(x, Pieces):
        return functools.reduce(jnp.maximum, map(jnp.max, x.leaves))
    return jnp.max(x, axis=-1, keepdims=True)


@jax.custom_jvp
def row_min(x: Row) -> jax.Array:
    if isinstance(x, Pieces):
        return functools.reduce(jnp.minimum, map(jnp.min, x.leaves))
    return jnp.min(x, axis=-1, keepdims=True)


@row_min.defjvp
def _row_min_jvp(primals: tuple[Row], tangents: tuple[Row]) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule looks for x == min(x). It finds none, and gives NaN, if XLA computes x twice and rounds apart."""
    (x,), (dx,), least = primals, tangents, row_min(*primals)
    if isinstance(x, Pieces):
        x, dx = trees.ravel(x)[0], trees.ravel(dx)[0]
    return least, jnp.take_along_axis(dx, x.argmin(axis=-1, keepdims=True), axis=-1).reshape(least.shape)


def row_length(x: Row) -> int:
    return optax.tree.size(x) if isinstance(x, Pieces) else x.shape[-1]


def rows_of(axis: int | None, x: PyTree, *others: PyTree) -> tuple[list[tuple[Row, ...]], Callable[[Any], PyTree]]:
    """Like `as_rows`, for x together with trees of its shapes, and in `Pieces` unless it is cheap to join.

    Each item of the list holds a row of x, and those of the `others`. A tree that is None has None for each row.
    """
    given = x, *others
    is_one_vector = [leaf.ndim for leaf in jax.tree.leaves(x)] == [1]
    is_joined = axis is not None or is_one_vector or optax.tree.size(x) == 0 or all(map(is_cheap_to_join, given))
    split = functools.partial(as_rows, axis=axis) if is_joined else _as_pieces
    rows, restore = split(x)
    others_rows = ([None] * len(rows) if tree is None else split(tree)[0] for tree in others)
    return list(zip(rows, *others_rows, strict=True)), restore


def checked_total(total: PyTree, axis: int | None, minimum: float = 0) -> PyTree:
    """One number, or with an `axis` one for each slice."""
    if not isinstance(total, list | tuple | dict) and np.ndim(total) == 0:
        return as_number(total, "total", minimum=minimum)
    if axis is None:
        raise ValueError(
            "`total` must be one number, unless you give the `axis` along which each slice has its own. To try "
            "several, use `adajax.sweep`."
        )
    return require(
        as_float_tree(total, "total"),
        lambda xp, tree: all_leaves(xp, lambda leaf: xp.isfinite(leaf) & (leaf >= minimum), tree),
        f"`total` must be finite{' and at least 0' * (minimum == 0)} in every entry.",
    )


def totals_of(total: PyTree, axis: int | None, x: PyTree, xp: Any = jnp) -> list[Any]:
    """The `total` of each array of rows from `rows_of`, in a shape that broadcasts against it."""
    leaves, dtype = [leaf for leaf in jax.tree.leaves(x) if leaf.size], trees.working_dtype(x)
    if axis is None or (is_array(total) and np.ndim(total) == 0):
        return [xp.asarray(total, dtype)] * (min(len(leaves), 1) if axis is None else len(leaves))
    check_axis(x, axis)
    slices = jax.tree.map(lambda leaf: np.empty(np.delete(leaf.shape, axis) if leaf.size else 0, dtype), x)
    try:
        return [leaf[..., None] for leaf in jax.tree.leaves(fit(total, slices, "total", xp)) if leaf.size]
    except ValueError:
        raise ValueError(
            f"`total` has shapes {trees.describe(total)}, which do not fit the slices along `axis={axis}` of a point "
            f"of shapes {trees.describe(x)}. Give one number, or the shapes {trees.describe(slices)}."
        ) from None


def with_totals(
    lower: PyTree, upper: PyTree, weights: PyTree, total: PyTree, axis: int | None, x: PyTree
) -> BoxAndRows:
    """The box in which each slice along the axis, or else the whole point, has its weighted sum."""
    lower, upper, weights = (trees.ravel(fit(side, x, "bounds"))[0] for side in (lower, upper, weights))
    if axis is None:
        return BoxAndRows(lower, upper, weights, total, total)
    totals, numbers = jnp.zeros(0, lower.dtype), []
    for leaf, own in zip((leaf for leaf in jax.tree.leaves(x) if leaf.size), totals_of(total, axis, x), strict=True):
        slices = np.delete(leaf.shape, axis)
        places = len(totals) + np.arange(slices.prod()).reshape(slices)
        numbers.append(np.broadcast_to(np.expand_dims(places, axis), leaf.shape).ravel())
        totals = jnp.append(totals, jnp.broadcast_to(own, (*slices, 1)))
    return BoxAndRows(lower, upper, weights, totals, totals, np.concatenate(numbers))


def _as_pieces(x: PyTree) -> tuple[list[Pieces], Callable[[list[Pieces]], PyTree]]:
    def restore(rows: list[Pieces]) -> PyTree:
        pieces = iter(rows[0].leaves)
        return jax.tree.map(lambda leaf: next(pieces) if leaf.size else leaf, x)

    return [Pieces([leaf for leaf in jax.tree.leaves(x) if leaf.size])], restore
