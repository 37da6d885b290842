"""Maps that change only a matrix's eigenvalues or singular values, with derivatives that are finite at ties.

The derivative of such a map has the divided differences of its values off the diagonal (Daleckii and Krein). Every
map here subtracts a threshold and cuts at 0, so between two values that are both kept, or both cut, they are 1 or 0.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.factorizations import eigh, product, svd, symmetric
from adajax._base.trees import PyTree

Shrink: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]  # from the values and a parameter to the new values


def check_matrices(x: PyTree, name: str, *, square: bool = False) -> None:
    for leaf in jax.tree.leaves(x):
        if leaf.ndim < 2 or (square and leaf.shape[-1] != leaf.shape[-2]):
            raise ValueError(
                f"`{name}` applies to {'square ' * square}matrices, but the point has a leaf of shape {leaf.shape}. "
                "Reshape it, or pick out the matrices with a `Product`."
            )


def _differences(values: jax.Array, shrunk: jax.Array, is_kept: jax.Array) -> jax.Array:
    slopes = trees.divide(shrunk[..., :, None] - shrunk[..., None, :], values[..., :, None] - values[..., None, :])
    return jnp.where(is_kept[..., :, None] & is_kept[..., None, :], 1, jnp.clip(slopes, 0, 1))


def _with_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), diagonal[..., None, :], matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def shrink_eigenvalues(shrink: Shrink, matrix: jax.Array, parameter: jax.Array) -> jax.Array:
    values, q = eigh(matrix)
    return symmetric(product(q * shrink(values, parameter)[..., None, :], q.mT))


@shrink_eigenvalues.defjvp
def _shrink_eigenvalues_jvp(shrink: Shrink, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    values, q = eigh(primals[0])
    rotated = product(q.mT, symmetric(tangents[0]), q)
    shrunk, diagonal = jax.jvp(shrink, (values, primals[1]), (jnp.linalg.diagonal(rotated), tangents[1]))
    change = _with_diagonal(_differences(values, shrunk, shrunk > 0) * rotated, diagonal)
    return symmetric(product(q * shrunk[..., None, :], q.mT)), symmetric(product(q, change, q.mT))


def _rebuilt(matrix: jax.Array, u: jax.Array, values: jax.Array, shrunk: jax.Array, vt: jax.Array) -> jax.Array:
    is_unchanged = jnp.all(shrunk == values, axis=-1)[..., None, None]
    return jnp.where(is_unchanged, matrix, product(u * shrunk[..., None, :], vt))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def shrink_singular_values(shrink: Shrink, matrix: jax.Array, parameter: jax.Array) -> jax.Array:
    u, values, vt = svd(matrix)
    return _rebuilt(matrix, u, values, shrink(values, parameter), vt)


@shrink_singular_values.defjvp
def _shrink_singular_values_jvp(shrink: Shrink, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (matrix, parameter), move = primals, tangents[0]
    u, values, vt = svd(matrix)
    is_tall = matrix.shape[-2] >= matrix.shape[-1]
    left, right, move = (u, vt.mT, move) if is_tall else (vt.mT, u, move.mT)
    along = product(move, right)
    rotated = product(left.mT, along)
    shrunk, diagonal = jax.jvp(shrink, (values, parameter), (jnp.linalg.diagonal(rotated), tangents[1]))
    # At a singular value of 0 only the map's own slope tells whether it is kept.
    slope = jax.jvp(lambda values: shrink(values, parameter), (values,), (jnp.ones_like(values),))[1]
    is_kept = (shrunk > 0) | (slope == 1)
    ratio = trees.divide(shrunk, values, is_kept.astype(values.dtype))
    shrunk_sums, value_sums = (v[..., :, None] + v[..., None, :] for v in (shrunk, values))
    sums = trees.divide(shrunk_sums, value_sums, ratio[..., None])
    inside = _differences(values, shrunk, is_kept) * symmetric(rotated) + sums * (rotated - rotated.mT) / 2
    inside = _with_diagonal(inside, diagonal) - rotated * ratio[..., None, :]
    change = product(product(left, inside) + along * ratio[..., None, :], right.mT)
    return _rebuilt(matrix, u, values, shrunk, vt), change if is_tall else change.mT
