"""Sparse matrices among a sweep's instances. They travel as two dense arrays, and are matrices again inside a run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from adajax._base import sparse
from adajax._base.inputs import as_sparse, is_readable
from adajax._base.trees import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseStack:
    """Each instance's entries and their indices, padded to one length with zeros that lie past the end."""

    entries: Any
    indices: Any
    shape: tuple[int, ...] = dataclasses.field(metadata=dict(static=True))


def stack_of(matrices: list[Any]) -> SparseStack:
    """From one matrix for each instance, all of one shape."""
    listed = list(map(_listed, matrices))
    owners = np.repeat(np.arange(len(listed)), [len(entries) for entries, _ in listed])
    entries, indices = map(np.concatenate, zip(*listed, strict=True))
    return _padded(entries, owners, indices, (len(listed), *matrices[0].shape))


def split_along_first_axis(matrix: Any) -> SparseStack:
    entries, indices = _listed(matrix)
    order = np.argsort(indices[:, 0], kind="stable")
    return _padded(entries[order], indices[order, 0], indices[order, 1:], matrix.shape)


def _listed(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    if not is_readable(matrix):
        raise TypeError("`instances` holds a traced sparse matrix. Pass its entries, and build the matrix from them.")
    with jax.ensure_compile_time_eval():
        matrix = as_sparse(matrix, "instances")
    return sparse.summed(np.asarray(matrix.data), np.asarray(matrix.indices), matrix.shape)


def _padded(entries: np.ndarray, owners: np.ndarray, indices: np.ndarray, shape: tuple[int, ...]) -> SparseStack:
    """`owners` says, in rising order, to which instance each entry belongs."""
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    size = shape[0], places.max(initial=0) + 1
    stack = SparseStack(np.zeros(size, entries.dtype), np.full((*size, len(shape) - 1), shape[1:], np.int32), shape[1:])
    stack.entries[owners, places], stack.indices[owners, places] = entries, indices
    return stack


def as_matrices(instance: PyTree) -> PyTree:
    def is_stack(node: Any) -> bool:
        return isinstance(node, SparseStack)

    def restore(node: Any) -> Any:
        return sparse.bcoo(node.entries, node.indices, node.shape) if is_stack(node) else node

    return jax.tree.map(restore, instance, is_leaf=is_stack)
