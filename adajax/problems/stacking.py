"""Many constraints as one block of rows for each kind: dense matrices, sparse ones, and functions."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import sparse, trees
from adajax._base.compiling import Compiled
from adajax._base.flattening import Flattening, Grouping
from adajax._base.inputs import on_host_if_known
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.problems.oracle import Oracle
from adajax.problems.rows import LinearRows, Rows, TracedRows, is_rows
from adajax.sets import Box, Product
from adajax.sets.base import fit
from adajax.sets.geometry import Geometry

_MOST_COPIED = 2**16  # numbers that a function reads. More are likely to be data that all the functions share


class StackedRows(TracedRows):
    """The rows of several functions, with c and y as one vector.

    Functions that differ only in the numbers that they read form a family, as a loop in the user's code makes them. A
    family is compiled once, as a loop over those numbers.

    Attributes:
        families: For each, one function. Its leaves have a leading axis if the family has several members.
        shapes: For each, the number of its members, and the flattening of one member's values.
    """

    _data = ("allowed", "families")  # type: ignore[assignment]
    _static = ("shapes",)

    def __init__(self, allowed: Geometry, families: list[Any], shapes: tuple[tuple[int, Flattening], ...]) -> None:
        self.allowed, self.families, self.shapes = allowed, families, shapes

    def evaluate(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        return self.checked(x, y, data)[:2]

    def checked(self, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point, PyTree]:
        gradient, (c, are_finite) = _checked(self, x, y, data)
        return c, gradient, are_finite

    def jacobian(self, x: Point, y: PyTree, data: PyTree) -> jax.Array:
        return self.scan(lambda _, rows, y: (None, rows.jacobian(x, y, data)), None, y)[1]

    def scan(self, step: Callable[[Any, Rows, PyTree], Any], carry: PyTree, y: jax.Array) -> tuple[PyTree, PyTree]:
        """`carry, found = step(carry, rows, their y)` for each function. All that is found is joined along its rows."""
        found, start = [], 0
        for family, (count, flat) in zip(self.families, self.shapes, strict=True):
            own, start = y[start : start + count * flat.size], start + count * flat.size

            def of_member(carry: PyTree, member: tuple[Any, jax.Array], flat: Flattening = flat) -> Any:
                return step(carry, TracedRows(self.allowed, member[0]), flat.to_tree(member[1]))

            if count == 1:
                carry, rows = of_member(carry, (family, own))
            else:
                carry, rows = jax.lax.scan(of_member, carry, (family, own.reshape(count, flat.size)))
                rows = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), rows)
            found.append(rows)
        return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


@Compiled  # so that it is traced once, however many parts of a run call it
def _checked(stacked: StackedRows, x: Point, y: jax.Array, data: PyTree) -> tuple[Point, tuple[jax.Array, jax.Array]]:
    def add(total: Point, rows: Rows, y: PyTree) -> tuple[Point, tuple[jax.Array, jax.Array]]:
        c, gradient, are_finite = rows.checked(x, y, data)
        return optax.tree.add(total, gradient), (trees.ravel(c)[0], trees.ravel(are_finite)[0])

    return stacked.scan(add, vary_alike(optax.tree.zeros_like(x), x, y), y)


class _Stated(NamedTuple):
    """One of the user's constraints."""

    place: int
    rows: Any
    y: PyTree  # its multipliers at the start


def with_stacked_rows(oracle: Oracle) -> Oracle:
    """The same problem, in which the constraints of each kind are one block."""
    x0, y0 = oracle.x0
    stated = [_Stated(place, *pair) for place, pair in enumerate(oracle.constraints.listed(y0))]
    rows, blocks = zip(*(_block(members, trees.working_dtype(x0)) for members in _grouped(stated, _kind)), strict=True)
    groups = tuple(
        (tuple(own.place for own in block), Flattening.of([own.y for own in block]) if block[1:] else None)
        for block in blocks
    )
    y0 = tuple(_joined([own.y for own in block]) if block[1:] else block[0].y for block in blocks)
    layout = Grouping(jax.tree.structure(oracle.rows, is_leaf=is_rows), groups)
    return oracle.replace(x0=(x0, y0), rows=rows, y_layout=layout)


def _block(members: list[_Stated], dtype: Any) -> tuple[Rows, list[_Stated]]:
    """The rows of these constraints of one kind, and the constraints in the order of those rows."""
    if len(members) == 1:
        return members[0].rows, members
    if members[0].rows.is_linear:
        matrix = _joined_matrices([own.rows.matrix for own in members], dtype)
        return LinearRows(_joined_bounds(members), matrix), members
    families = _grouped(members, _family)
    ordered = [own for family in families for own in family]
    functions = [_stacked([own.rows.function for own in family]) for family in families]
    shapes = tuple((len(family), Flattening.of(family[0].y)) for family in families)
    return StackedRows(_joined_bounds(ordered), functions, shapes), ordered


def _grouped(constraints: list[_Stated], key: Callable[[_Stated], Hashable]) -> list[list[_Stated]]:
    """Those with equal keys together. One whose key is None stays alone."""
    groups = collections.defaultdict(list)
    for own in constraints:
        groups[key(own) or own.place].append(own)
    return list(groups.values())


def _kind(constraint: _Stated) -> str | None:
    """None if it has no rows, or has a set in place of bounds."""
    _, rows, y = constraint
    if not (isinstance(rows.allowed.domain, Box) and optax.tree.size(y)):
        return None
    if rows.is_linear:
        return "sparse" if sparse.is_sparse(rows.matrix) else "dense"
    return "function"


def _family(constraint: _Stated) -> Hashable:
    """Its function's program, which also fixes the shapes of its numbers. None if those are too many to copy."""
    numbers, program = jax.tree.flatten(constraint.rows.function)
    return program if sum(map(np.size, numbers)) <= _MOST_COPIED else None


def _stacked(functions: list[Any]) -> Any:
    def stack(*leaves: Any) -> Any:
        return (jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np).stack(leaves)

    return jax.tree.map(stack, *functions) if functions[1:] else functions[0]


def _joined(tree: PyTree) -> Any:
    xp, leaves = on_host_if_known(jax.tree.leaves(tree))
    return xp.concatenate([leaf.ravel() for leaf in leaves])


def _joined_bounds(members: list[_Stated]) -> Geometry:
    boxes, multipliers = [own.rows.allowed.domain for own in members], [own.y for own in members]
    xp, sides = on_host_if_known([[box.lower for box in boxes], [box.upper for box in boxes]])
    lower, upper = (_joined(list(map(functools.partial(fit, name="bound", xp=xp), own, multipliers))) for own in sides)
    return Geometry(Box.tree_unflatten((Geometry(Product(boxes)).is_bounded,), (lower, upper)))


def _joined_matrices(matrices: list[Any], dtype: Any) -> Any:
    if not sparse.is_sparse(matrices[0]):
        xp, matrices = on_host_if_known(matrices)
        return xp.concatenate([matrix.astype(dtype) for matrix in matrices])
    xp, parts = on_host_if_known([(matrix.data, matrix.indices) for matrix in matrices])
    ends = np.cumsum([matrix.shape[0] for matrix in matrices])
    # JAX pads a sparse matrix with indices past its end, which must not become entries of the next one.
    moved = [
        xp.where(indices[:, :1] < matrix.shape[0], indices + np.array([end - matrix.shape[0], 0]), ends[-1])
        for (_, indices), matrix, end in zip(parts, matrices, ends, strict=True)
    ]
    entries = xp.concatenate([entries.astype(dtype) for entries, _ in parts])
    return sparse.bcoo(entries, xp.concatenate(moved), (int(ends[-1]), matrices[0].shape[1]))
