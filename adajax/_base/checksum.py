"""A checksum of a pytree that compiled code can compute, and that every process agrees on."""

import hashlib
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.bits import words_of
from adajax._base.description import described
from adajax._base.inputs import is_key
from adajax._base.trees import PyTree

_GOLDEN = 0x9E3779B9


def checksum(tree: PyTree) -> jax.Array:
    """A uint32 that depends on every bit of every leaf, on its place, and on all that is static in `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    total = jnp.asarray(zlib.crc32(described(structure).digest.encode()), jnp.uint32)
    for number, leaf in enumerate(leaves):
        for half, words in enumerate(_as_words(leaf)):
            salt = np.uint32(zlib.crc32(f"{number} {half} {words.shape}".encode()))
            places = jnp.arange(words.size, dtype=jnp.uint32).reshape(words.shape)
            total += jnp.sum(_scrambled(words ^ (places * np.uint32(_GOLDEN) + salt)), dtype=jnp.uint32)
    return total


def digest(tree: PyTree) -> str:
    """Like `checksum`, but long enough to name an experiment, and computed on the host. A leaf may be a bare shape."""
    leaves, structure = jax.tree.flatten(tree)
    return digest_of_leaves(leaves, described(structure).digest)


def digest_of_leaves(leaves: list[Any], heading: str) -> str:
    """Checkpoints of every format hold these digests, so the rule must not change."""
    total = hashlib.sha256(heading.encode())
    for leaf in leaves:
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = np.asarray(leaf)
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
            total.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        total.update(f"{leaf.dtype}{leaf.shape}".encode())
    return total.hexdigest()


def unreadable_parts(tree: PyTree) -> list[str]:
    """What could change in `tree` without changing its checksum, such as the data behind a callback."""
    return list(dict.fromkeys(described(jax.tree.structure(tree)).unreadable))


def _as_words(leaf: Any) -> list[jax.Array]:
    leaf = jax.lax.stop_gradient(jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf))
    if jnp.iscomplexobj(leaf):
        return _as_words(leaf.real) + _as_words(leaf.imag)
    if leaf.dtype.itemsize == 8:
        return list(jnp.unstack(words_of(leaf), axis=-1))
    return [words_of(leaf if leaf.dtype.itemsize == 4 else leaf.astype(jnp.float32))]


def _scrambled(words: jax.Array) -> jax.Array:
    """A bijection in which every input bit affects every output bit, so that two changes do not cancel in a sum."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
