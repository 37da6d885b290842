"""A problem of a pytree as a problem of one vector.

XLA compiles each operation once for each leaf, so this makes a market of many firms, or the certificate of a small
model, much quicker to compile.
"""

from typing import Any

import jax

from adajax._base import trees
from adajax._base.flattening import Flattening
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows, TracedRows
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry


def packed(oracle: Oracle) -> Oracle:
    """The oracle of a default, which is flat for a `Game` on boxes. A named method may need the players apart."""
    if oracle.players is None or not can_be_flat(oracle):
        return oracle
    domain = oracle.players.as_one_set(oracle.split(oracle.x0)[0])
    return oracle if domain is None else on_one_vector(oracle, oracle.players.layout, Geometry(domain))


def can_be_flat(oracle: Oracle) -> bool:
    """A subclass's own gap and residual take the point as it was stated."""
    return not oracle.functions.keys() & {"gap", "residual"}


def on_one_vector(oracle: Oracle, layout: Flattening, geometry: Geometry | None = None) -> Oracle:
    """The same problem with x as one vector. The caller may know a `geometry` that needs no way back to the tree."""
    x0, y0 = oracle.split(oracle.x0)

    def on_a_vector(function: Any) -> Any:
        return jax.tree_util.Partial(_on_a_vector, Static(layout), function)

    def flat_rows(rows: Rows) -> Rows:
        return TracedRows(rows.allowed, on_a_vector(rows.function)) if isinstance(rows, TracedRows) else rows

    return oracle.replace(
        x0=oracle.join(layout.to_vector(trees.widen(x0) if geometry is None else x0), y0),
        primal_geometry=geometry or Flat(oracle.primal_geometry, layout),
        functions={name: on_a_vector(function) for name, function in oracle.functions.items()},
        rows=oracle.constraints.map(flat_rows) if oracle.has_rows else None,
        players=oracle.players and oracle.players.on_one_vector(),
    )


def _on_a_vector(layout: Static, function: Any, x: jax.Array, *others: PyTree) -> tuple[PyTree, jax.Array]:
    values, gradient = function(layout.value.to_tree(x), *others)
    return values, layout.value.to_vector(gradient)
