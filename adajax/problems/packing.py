"""A problem of many leaves or many constraints as one of a few vectors.

XLA compiles each operation once for each leaf. So a default works on the packed problem, and only the user's functions
and the result see the containers. A named method may need the leaves apart, as `optax.partition` does.
"""

from typing import Any

import jax

from adajax import penalties, sets
from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.flattening import Flattening, Grouping, Layout, Unchanged
from adajax._base.pytrees import Static
from adajax._base.trees import Point, PyTree
from adajax.penalties.composite import geometry_of
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows, TracedRows
from adajax.problems.stacking import with_stacked_rows
from adajax.sets.base import is_array
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry

_FEW = 4  # leaves or constraints. So few compile nearly as fast as one


def packed(oracle: Oracle) -> Oracle:
    """The problem with many leaves, or the players of a `Game`, as one vector, and with many constraints stacked."""
    x0 = oracle.split(oracle.x0)[0]
    # A ready-made problem reads its own structure off the stated point.
    has_many_leaves = len(jax.tree.leaves(x0)) > _FEW and oracle.ready_made is None
    if can_be_flat(oracle) and (has_many_leaves or oracle.players is not None) and not is_array(x0):
        # The methods for games balance two players against each other, so those stay apart.
        is_pair = oracle.players is None and not oracle.is_minimization and type(x0) is tuple and len(x0) == 2
        pack: Compiled[Any] = _packed_pair if is_pair else _packed_point
        x0, geometry, layout = pack(x0, oracle.primal_geometry, is_rare=True)
        oracle = oracle if layout.value == Unchanged() else _in_layout(oracle, layout.value, x0, geometry)
    return with_stacked_rows(oracle) if len(oracle.constraints.listed()) > _FEW else oracle


def can_be_flat(oracle: Oracle) -> bool:
    """A subclass's own gap and residual take the point as it was stated."""
    return not oracle.functions.keys() & {"gap", "residual"}


def with_flat_point(oracle: Oracle, layout: Flattening) -> Oracle:
    """The same problem for `certify`, with any geometry. That goes back to the tree for each operation."""
    x0 = layout.to_vector(trees.widen(oracle.split(oracle.x0)[0]))
    return _in_layout(oracle, layout, x0, Flat(oracle.primal_geometry, layout))


def _in_layout(oracle: Oracle, layout: Layout, x0: Point, geometry: Geometry) -> Oracle:
    def on_a_vector(function: Any) -> Any:
        return jax.tree_util.Partial(_on_a_vector, Static(layout), function)

    def flat_rows(rows: Rows) -> Rows:
        return TracedRows(rows.allowed, on_a_vector(rows.function)) if isinstance(rows, TracedRows) else rows

    return oracle.replace(
        x0=oracle.join(x0, oracle.split(oracle.x0)[1]),
        primal_geometry=geometry,
        functions={name: on_a_vector(function) for name, function in oracle.functions.items()},
        rows=oracle.constraints.map(flat_rows) if oracle.has_rows else None,
        x_layout=layout,
    )


def _on_a_vector(layout: Static, function: Any, x: jax.Array, *others: PyTree) -> tuple[PyTree, jax.Array]:
    values, gradient = function(layout.value.to_tree(x), *others)
    return values, layout.value.to_vector(gradient)


@Compiled
def _packed_point(x: Point, geometry: Geometry) -> tuple[Point, Geometry, Static]:
    """x, its geometry and its layout. They are unchanged unless the geometry reads the point as one vector."""
    flat = geometry.on_one_vector(x)
    layout = Unchanged() if flat is None else Flattening.of(x)
    return layout.to_vector(x), flat or geometry, Static(layout)


@Compiled
def _packed_pair(x: Point, geometry: Geometry) -> tuple[Point, Geometry, Static]:
    """The same for each of two players."""
    if (factors := geometry.split(x)) is None:
        return x, geometry, Static(Unchanged())
    flats = [own.on_one_vector(part) for own, part in zip(factors, x, strict=True)]
    # Each player is a group of one part.
    groups = tuple(((at,), Flattening.of([x[at]]) if flat else None) for at, flat in enumerate(flats))
    layout = Grouping(jax.tree.structure((0, 0)), groups)
    first, second = (flat or own for flat, own in zip(flats, factors, strict=True))
    penalty = penalties.Product((first.penalty, second.penalty)) if geometry.has_penalty else None
    return layout.to_vector(x), geometry_of(sets.Product((first.domain, second.domain)), penalty), Static(layout)
