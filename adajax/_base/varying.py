"""Types inside a caller's `jax.shard_map`, where each value says along which mesh axes it differs.

A loop's carry must keep its type. So a carry that starts from a constant is marked as varying like the rest.
Outside `shard_map` these functions change nothing.
"""

from typing import Any

import jax


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset[Any]:
    leaves = jax.tree.leaves(tree) if is_in_shard_map() else []
    types = (jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
    marks = (getattr(kind, "manual_axis_type", None) for kind in types)
    return frozenset().union(*(mark.varying for mark in marks if mark is not None))


def vary(tree: Any, axes: frozenset[Any]) -> Any:
    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(jax.numpy.asarray(leaf), tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def vary_alike(tree: Any, *others: Any) -> Any:
    """`tree`, with every leaf varying wherever one of its leaves or of `others` does."""
    return vary(tree, varying_axes((tree, others)))
