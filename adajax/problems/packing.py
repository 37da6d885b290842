"""A game as a problem of one vector. XLA compiles each operation once for each leaf, and a market has many."""

from typing import Any

import jax

from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows, TracedRows
from adajax.sets.geometry import Geometry


def packed(oracle: Oracle) -> Oracle:
    """The oracle that a default method gets. A named method may need the players apart."""
    x0, y0 = oracle.split(oracle.x0)
    if oracle.players is None or oracle.functions.keys() & {"gap", "residual"}:
        return oracle
    domain = oracle.players.as_one_set(x0)
    if domain is None:
        return oracle
    players = oracle.players.on_one_vector()

    def on_a_vector(function: Any) -> Any:
        return jax.tree_util.Partial(_on_a_vector, Static(players.layout), function)

    def packed_rows(rows: Rows) -> Rows:
        return TracedRows(rows.allowed, on_a_vector(rows.function)) if isinstance(rows, TracedRows) else rows

    return oracle.replace(
        x0=oracle.join(players.packed(x0), y0),
        primal_geometry=Geometry(domain),
        functions={name: on_a_vector(function) for name, function in oracle.functions.items()},
        rows=oracle.constraints.map(packed_rows) if oracle.has_rows else None,
        players=players,
    )


def _on_a_vector(layout: Static, function: Any, x: jax.Array, *others: PyTree) -> tuple[PyTree, jax.Array]:
    return layout.value.call(function, x, *others)
