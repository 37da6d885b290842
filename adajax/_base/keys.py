"""PRNG keys in places that hold only plain arrays, such as NumPy buffers."""

import dataclasses
from typing import Any

import jax

from adajax._base.inputs import THREEFRY, is_key
from adajax._base.trees import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RawKey:
    data: Any
    impl: Any = dataclasses.field(metadata=dict(static=True))


def unwrap_keys(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: RawKey(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf, tree
    )


def wrap_keys(tree: PyTree) -> PyTree:
    def is_raw(node: Any) -> bool:
        return isinstance(node, RawKey)

    return jax.tree.map(
        lambda node: jax.random.wrap_key_data(node.data, impl=node.impl) if is_raw(node) else node, tree, is_leaf=is_raw
    )


def draws_depend_on_batch(tree: PyTree) -> bool:
    """Whether code that gets `tree` may draw from an `rbg` key. Under `vmap` those use the batch's first key alone."""
    leaves = jax.tree.leaves(tree)
    generators = [
        jax.config.values["jax_default_prng_impl"],
        *(jax.random.key_impl(leaf) for leaf in leaves if is_key(leaf)),
    ]
    is_raw_rbg = any(leaf.dtype == "uint32" and leaf.shape[-1:] == (4,) for leaf in leaves if not is_key(leaf))
    return bool(leaves) and (is_raw_rbg or any(generator != THREEFRY for generator in generators))
