"""Feeding a sweep to the devices chunk by chunk, and collecting the results on the host."""

import dataclasses
import itertools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from adajax._base.inputs import is_key, is_traced
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.experiments.batch import Chunk, chunk_specs, problem_checksums, run_chunk, run_differentiably
from adajax.experiments.checkpoint import Checkpoint
from adajax.experiments.recipe import Case, Recipe
from adajax.solving import bar
from adajax.solving.solution import Solution, Status


@dataclasses.dataclass
class Chunks:
    """A whole sweep, as one `Chunk`, with the way to cut it.

    The whole holds each instance and each point of the problem's grid once. Only a cut pairs them into cases.
    """

    whole: Chunk
    shape: tuple[int, int]
    mesh: Mesh | None
    axis: int
    seconds: float = 0.0  # that the finished chunks of `run_into` took to compute
    compile_seconds: float = 0.0

    @property
    def runs(self) -> tuple[int, int]:
        return len(self.whole.indices), len(self.whole.positions)

    def corners(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*(range(0, n, size) for n, size in zip(self.runs, self.shape, strict=True))))

    def run_at_once(self, recipe: Recipe) -> Solution:
        solution = run_differentiably(recipe, self._cut(0, 0), self.mesh, self.axis)
        if self.mesh is not None and not is_traced(solution):
            solution = jax.device_get(solution)
        if self.shape == self.runs:
            return solution
        return jax.tree.map(lambda leaf: leaf[: self.runs[0], : self.runs[1]], solution)

    def trace(self, recipe: Recipe) -> None:
        run_chunk.shapes(recipe, self._cut(0, 0), Static(self.mesh), Static(self.axis))

    def compile(self, recipe: Recipe) -> None:
        start = time.perf_counter()
        run_chunk.compile(recipe, self._cut(0, 0), Static(self.mesh), Static(self.axis))
        self.compile_seconds = time.perf_counter() - start

    def run_into(self, result: Solution, recipe: Recipe, checkpoint: Checkpoint | None) -> None:
        """Fills in the runs of `result`, in NumPy arrays, that have the status NOT_RUN."""
        for row, column in self.corners():
            window = np.s_[row : row + self.shape[0], column : column + self.shape[1]]
            missing = result.status[window] == Status.NOT_RUN
            if missing.any():
                chunk, start = self._cut(row, column), time.perf_counter()
                solution = run_chunk(recipe, chunk, Static(self.mesh), Static(self.axis))
                _wait(solution.status)
                seconds = time.perf_counter() - start
                fill_missing(result, (row, column), jax.tree.leaves(jax.device_get(solution)))
                self.seconds += seconds
                if checkpoint is not None:
                    checkpoint.save((row, column), [leaf[window] for leaf in jax.tree.leaves(result)], seconds)
            bar.finish_chunk(recipe.settings)

    def check_same_problems(self, result: Solution, recipe: Recipe) -> None:
        """The finished runs of an interrupted sweep would otherwise pass for answers to other problems."""
        on_host = dataclasses.replace(self, whole=self.whole._replace(saved=None), mesh=None)
        for row, column in self.corners():
            window = np.s_[row : row + self.shape[0], column : column + self.shape[1]]
            saved = np.where(result.status[window] == Status.NOT_RUN, 0, np.asarray(result.state.problem_id)[window])
            if saved.any():
                found = np.asarray(problem_checksums(recipe, on_host._cut(row, column)))
                if np.any((saved != 0) & (saved != found[: saved.shape[0], : saved.shape[1]])):
                    raise ValueError(
                        "`resume` was interrupted, and its problems differ from these. "
                        "Finish it with its own `problem` and `instances`, or start afresh."
                    )

    def _cut(self, row: int, column: int) -> Chunk:
        """One chunk. Past the edge it repeats the last run, so that every chunk has the same shape."""
        chunk = self.whole
        if self.shape != self.runs or chunk.cases.parameters:
            rows, columns = (
                np.minimum(np.arange(first, first + size), count - 1)
                for first, size, count in zip((row, column), self.shape, self.runs, strict=True)
            )
            settings = max(map(len, chunk.cases.parameters.values()), default=1)
            cases = Case(*map(_take, chunk.cases, np.divmod(rows, settings)))
            chunk = Chunk(cases, *map(_take, chunk[1:], (rows, columns, columns, np.ix_(rows, columns))))
        if self.mesh is None:
            return chunk
        shardings = (NamedSharding(self.mesh, spec) for spec in chunk_specs(self.axis))  # type: ignore[arg-type]
        return Chunk(*map(_spread, chunk, shardings))


def fill_missing(result: Solution, corner: tuple[int, ...], leaves: list[np.ndarray]) -> None:
    """Copies a chunk's leaves into those runs of `result` that have the status NOT_RUN."""
    window = tuple(slice(first, first + size) for first, size in zip(corner, leaves[0].shape, strict=False))
    missing = result.status[window] == Status.NOT_RUN
    # The status goes last, so that an interrupt cannot leave a half-written run marked as done.
    pairs = zip(jax.tree.leaves(result), leaves, strict=True)
    for buffer, part in sorted(pairs, key=lambda pair: pair[0] is result.status):
        part = part[: missing.shape[0], : missing.shape[1]]
        np.copyto(buffer[window], part, where=missing.reshape(missing.shape + (1,) * (part.ndim - 2)))


def _take(tree: PyTree, index: Any) -> PyTree:
    def take(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf[index]
        if is_key(leaf):
            return jax.random.wrap_key_data(take(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)[index]

    return jax.tree.map(take, tree)


def on_every_device(recipe: Recipe, mesh: Mesh | None) -> Recipe:
    """Copies arrays that lie on other devices, or are split among them."""
    if mesh is None:
        return recipe
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda leaf: _spread(leaf, whole) if isinstance(leaf, jax.Array) else leaf, recipe)


def _spread(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Sends each device its own part. Every process holds the whole input."""

    def spread(leaf: Any) -> Any:
        if is_traced(leaf) or (is_key(leaf) and not sharding.is_fully_addressable):
            return leaf
        if sharding.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(spread, tree)


def _wait(array: Any) -> None:
    """Waits in a way that Ctrl-C can break."""
    start = time.perf_counter()
    while not array.is_ready():
        time.sleep(min(0.05, 1e-4 + (time.perf_counter() - start) / 100))


def empty_result(one: Solution, runs: tuple[int, int], earlier: Solution | None) -> Solution:
    """NumPy arrays for a whole sweep in which nothing has run. They hold `earlier`, so an interrupt loses nothing."""
    result = jax.tree.map(lambda leaf: _aligned_zeros((*runs, *leaf.shape), leaf.dtype), one)
    result.value[...], result.gap[...], result.residual[...] = np.nan, np.inf, np.inf
    for leaf in jax.tree.leaves((result.aux, result.metrics, result.violation)):
        leaf[...] = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
    if earlier is not None:
        jax.tree.map(np.copyto, *(dataclasses.replace(part, history=None) for part in (result, earlier)))
        if earlier.history is not None:
            jax.tree.map(lambda rows, old: np.copyto(rows[:, :, : old.shape[2]], old), result.history, earlier.history)
    result.status[...] = Status.NOT_RUN
    return result


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX on a CPU can take over without a copy."""
    size = math.prod(shape) * jnp.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
