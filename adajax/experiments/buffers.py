"""A whole sweep's result on the host, which its chunks fill in. The leading axes are (case, grid point)."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.host_data import aligned_zeros
from adajax.certificates.status import Status
from adajax.solving.solution import Solution

Tree = TypeVar("Tree")


def empty_result(one: Solution, runs: tuple[int, ...], earlier: Solution | None = None) -> Solution:
    """NumPy arrays for a whole sweep in which nothing has run. They hold `earlier`, so an interrupt loses nothing."""
    result = jax.tree.map(lambda leaf: aligned_zeros((*runs, *leaf.shape), leaf.dtype), one)
    result.value[...], result.gap[...], result.residual[...] = np.nan, np.inf, np.inf
    for leaf in jax.tree.leaves((result.aux, result.metrics, result.violation, result.losses, result.regrets)):
        leaf[...] = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
    if earlier is not None:
        jax.tree.map(np.copyto, *(dataclasses.replace(part, history=None) for part in (result, earlier)))
        if earlier.history is not None:
            jax.tree.map(lambda rows, old: np.copyto(rows[:, :, : old.shape[2]], old), result.history, earlier.history)
    result.status[...] = Status.NOT_RUN
    return result


def window_at(corner: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(first, first + size) for first, size in zip(corner, shape, strict=True))


def part_of(result: Tree, window: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[window], result)


def fill_missing(result: Solution, corner: tuple[int, ...], chunk: Solution) -> bool:
    """Copies a chunk into those runs of `result` that have the status NOT_RUN, and says whether there were any."""
    window = window_at(corner, chunk.status.shape)
    missing = result.status[window] == Status.NOT_RUN
    # The status goes last, so that an interrupt cannot leave a half-written run marked as done.
    pairs = zip(jax.tree.leaves(result), jax.tree.leaves(chunk), strict=True)
    for buffer, part in sorted(pairs, key=lambda pair: pair[0] is result.status):
        part = part[: missing.shape[0], : missing.shape[1]]
        np.copyto(buffer[window], part, where=missing.reshape(missing.shape + (1,) * (part.ndim - 2)))
    return bool(missing.any())
