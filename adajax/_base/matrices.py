"""Products with a matrix that is dense or a `BCOO`, and is never made dense."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax._base.sparse import is_sparse


def _reduce(matrix: Any, vector: jax.Array, axis: int, entry: Callable[..., Any], is_max: bool) -> jax.Array:
    """The sums or maxima along `axis` of entry(aᵢⱼ)·(the vector's entry along that axis)."""
    if 0 in matrix.shape:
        return jnp.zeros(matrix.shape[1 - axis], vector.dtype)
    if is_sparse(matrix):
        terms = entry(jnp.asarray(matrix.data, vector.dtype)) * vector.at[matrix.indices[:, axis]].get(mode="clip")
        result = jnp.zeros(matrix.shape[1 - axis], vector.dtype).at[matrix.indices[:, 1 - axis]]
        return (result.max if is_max else result.add)(terms, mode="drop")
    entries = entry(jnp.asarray(matrix, vector.dtype))
    if is_max:
        return jnp.max(entries * jnp.expand_dims(vector, 1 - axis), axis=axis)
    return jnp.matmul(*((entries, vector) if axis else (vector, entries)), precision="highest")


def product(matrix: Any, vector: jax.Array, *, transposed: bool = False) -> jax.Array:
    return _reduce(matrix, vector, 0 if transposed else 1, lambda entries: entries, is_max=False)


def term_sums(matrix: Any, vector: jax.Array, *, transposed: bool = False) -> jax.Array:
    """|A|·|v|."""
    return _reduce(matrix, jnp.abs(vector), 0 if transposed else 1, jnp.abs, is_max=False)


def positive_product(matrix: Any, vector: jax.Array, sign: int) -> jax.Array:
    """max(sign·A, 0)·v."""
    return _reduce(matrix, vector, 1, lambda entries: jnp.maximum(sign * entries, 0), is_max=False)


def largest_terms(matrix: Any, vector: jax.Array, *, transposed: bool = False) -> jax.Array:
    """The largest |aᵢⱼvⱼ| of each row."""
    return _reduce(matrix, jnp.abs(vector), 0 if transposed else 1, jnp.abs, is_max=True)


def diagonal(matrix: Any) -> jax.Array:
    if not is_sparse(matrix):
        return jnp.diagonal(matrix)
    rows, columns = matrix.indices.T
    return jax.ops.segment_sum(jnp.where(rows == columns, matrix.data, 0), rows, matrix.shape[0])


def largest_eigenvalue(apply: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The largest size of an eigenvalue of a symmetric map, by power iteration. It is approached from below."""

    def iterate(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, vector, old, goes_on = carry
        image, size = trees.normalize(apply(vector))
        vector, size = trees.select(goes_on, (image, size), (vector, old))
        return count + 1, vector, size, goes_on & (count < 500) & ((count < 16) | (size > old * (1 + 1e-4)))

    start = jnp.int32(0), trees.normalize(trees.irregular_like(like))[0], trees.scalar(0, like), jnp.asarray(True)
    return while_loop(lambda carry: any_run(carry[-1]), iterate, start)[2]
