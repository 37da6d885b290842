"""The one form of a sparse matrix: a `BCOO` that stores each entry once, so that a stored number is an entry's size."""

from typing import Any

import jax
import numpy as np

_TILE = 2**13  # rows and columns


def is_sparse(value: Any) -> bool:
    return hasattr(value, "todense")


def with_entries(matrix: Any, entries: Any) -> Any:
    """The `BCOO` with other numbers in its stored places."""
    return jax.tree.unflatten(jax.tree.structure(matrix), (entries, matrix.indices))


def from_scipy(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The entries and their indices."""
    listed = matrix.tocoo()
    places = (listed.row, listed.col) if listed.ndim == 2 else listed.coords
    return listed.data, np.stack(places, axis=1)


def in_tiles(matrix: Any) -> Any:
    """The same SciPy matrix, listed tile by tile. A product then reads and writes within the processor's cache."""
    if matrix.ndim != 2 or max(matrix.shape) <= _TILE:
        return matrix
    listed = matrix.tocoo()
    order = np.lexsort((listed.row // _TILE, listed.col // _TILE))
    return type(listed)((listed.data[order], (listed.row[order], listed.col[order])), shape=listed.shape)


def as_plain_bcoo(matrix: Any) -> Any:
    """Any of JAX's sparse formats as a `BCOO` with no batch axes and no dense ones."""
    from jax.experimental import sparse  # slow to import, and rarely needed

    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO):
        return sparse.BCOO.fromdense(matrix.todense())
    if matrix.n_batch or matrix.n_dense:
        return matrix.update_layout(n_batch=0, n_dense=0)
    return matrix


def summed(entries: np.ndarray, indices: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The entries with their repeats added up. A stored 0 stays, since it may be an observation."""
    is_inside = np.all(indices < shape, axis=1)  # JAX pads with indices past the end
    entries, indices = entries[is_inside], indices[is_inside]
    if not len(entries):
        return entries, indices
    places = np.ravel_multi_index(tuple(indices.T), shape, mode="wrap")
    if np.all(np.diff(np.sort(places))):
        return entries, indices
    _, first, owner = np.unique(places, return_index=True, return_inverse=True)
    # In a narrow type the repeats could overflow, or cancel with a large error.
    wide = bool if entries.dtype == bool else np.result_type(entries, np.int64)
    totals = np.zeros(len(first), wide)
    np.add.at(totals, owner, entries)
    return totals if totals.dtype.kind in "iu" else totals.astype(entries.dtype), indices[first]


def bcoo(entries: Any, indices: Any, shape: tuple[int, ...]) -> Any:
    """The matrix of entries whose indices are all different."""
    from jax.experimental import sparse

    return sparse.BCOO((entries, indices.astype(np.int32)), shape=shape, unique_indices=True)
