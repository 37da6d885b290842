"""Feeding a sweep to the devices chunk by chunk, and collecting the results on the host."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from adajax._base.host_data import copied
from adajax._base.inputs import is_key, is_traced
from adajax._base.trees import PyTree
from adajax.certificates.status import Status
from adajax.experiments.buffers import fill_missing, window_at
from adajax.experiments.devices import as_if_on_every_device, on_every_device, spread
from adajax.experiments.recipe import Case, Recipe
from adajax.experiments.running import (
    Chunk,
    chunk_specs,
    fit_problems,
    observations,
    run_chunk,
    run_differentiably,
    trace_chunk,
    warm_states,
)
from adajax.solving import bar
from adajax.solving.settings import with_static
from adajax.solving.solution import Solution


@dataclasses.dataclass
class Chunks:
    """A whole sweep, as one `Chunk`, with the way to cut it.

    The whole holds each instance and each point of the problem's grid once. Only a cut pairs them into cases.
    """

    whole: Chunk
    cases: tuple[int, int, int]  # the numbers of instances, of repeats, and of points of the problem's grid
    shape: tuple[int, int]
    mesh: Mesh | None
    axis: int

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
        trace_chunk(as_if_on_every_device(recipe, self.mesh), self._cut(0, 0), self.mesh, self.axis)

    def run_into(self, result: Solution, recipe: Recipe, is_timed: bool) -> Iterator[tuple[Any, float, float]]:
        """Fills in the runs of `result` that have the status NOT_RUN.

        It yields each chunk's corner, and the seconds of its runs and of its compilations. Unless it `is_timed`, the
        former include the latter.
        """
        cases_from = functools.lru_cache(1)(self._cases_from)  # the chunks of one row share their instances
        for corner in self.corners():
            if np.any(result.status[window_at(corner, self.shape)] == Status.NOT_RUN):
                chunk, start = self._cut(corner[0], corner[1], cases_from(corner[0])), time.perf_counter()
                solution, compile_seconds = run_chunk(recipe, chunk, self.mesh, self.axis, is_timed)
                _wait(solution.status)
                seconds = time.perf_counter() - start - compile_seconds
                fill_missing(result, corner, jax.device_get(solution))
                yield corner, seconds, compile_seconds
            bar.finish_chunk(recipe.settings)

    def one_run(self, row: int, column: int) -> Chunk:
        return dataclasses.replace(self, shape=(1, 1), mesh=None)._cut(row, column)

    def fit_problems(self, result: Solution, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
        """For each run that has been made, whether it was on its problem here, and that problem's checksum."""
        is_made = np.asarray(result.status) != Status.NOT_RUN
        found = np.zeros(self.runs, bool), np.zeros(self.runs, np.uint32)
        settings = with_static(recipe.settings, has_checksums=bool(result.state.problem_id[is_made].all()))
        self._fill(found, is_made, fit_problems, recipe._replace(settings=settings), result)
        return found

    def observe(self, result: Solution, recipe: Recipe, chosen: np.ndarray) -> PyTree:
        """The aux and the metrics of `result`, computed anew for the `chosen` runs."""
        found = jax.tree.map(np.array, (result.aux, result.metrics))
        self._fill(found, chosen, observations, recipe, result)
        return found

    def give_warm_states(self, result: Solution, recipe: Recipe, chosen: np.ndarray) -> None:
        """Replaces the states of the `chosen` runs by fresh ones at their answers."""
        self._fill(result.state, chosen, warm_states, recipe, result)

    def _fill(self, buffers: PyTree, chosen: np.ndarray, function: Any, recipe: Recipe, result: Solution) -> None:
        """Computes `function(recipe, chunk)` on the runs of `result`, and copies it into `buffers` where `chosen`."""
        recipe, saved = on_every_device(recipe, None), dataclasses.replace(result, history=None)
        on_host = dataclasses.replace(self, whole=self.whole._replace(saved=saved), mesh=None)
        for corner in self.corners():
            window = window_at(corner, self.shape)
            if (mask := chosen[window]).any():
                found = jax.device_get(function(recipe, on_host._cut(corner[0], corner[1])))
                for buffer, part in zip(jax.tree.leaves(buffers), jax.tree.leaves(found), strict=True):
                    buffer[window][mask] = part[: mask.shape[0], : mask.shape[1]][mask]

    def _cut(self, row: int, column: int, cases: Case | None = None) -> Chunk:
        """One chunk, on its devices. The caller may already have its `cases`."""
        chunk = self.whole._replace(cases=Case(None, {}))
        if self.shape != self.runs:
            rows, columns = self._indices(0, row), self._indices(1, column)
            chunk = Chunk(chunk.cases, *map(_take, chunk[1:], (rows, columns, columns, np.ix_(rows, columns))))
        chunk = Chunk(*map(self._sent, chunk, chunk_specs(self.axis)))
        return chunk._replace(cases=self._cases_from(row) if cases is None else cases)

    def _cases_from(self, row: int) -> Case:
        cases = self.whole.cases
        if not self.shape[0] == self.runs[0] == self.cases[0] or cases.parameters:
            instances, _, settings = np.unravel_index(self._indices(0, row), self.cases)
            cases = Case(_take(cases.instance, instances), _take(cases.parameters, settings))
        return self._sent(cases, chunk_specs(self.axis).cases)

    def _indices(self, axis: int, first: int) -> np.ndarray:
        """Past the edge a chunk repeats the last run, so that every chunk has the same shape."""
        return np.minimum(np.arange(first, first + self.shape[axis]), self.runs[axis] - 1)

    def _sent(self, part: PyTree, spec: Any) -> PyTree:
        part = copied(part)  # only now, since all the instances may be a file that is larger than the memory
        return on_every_device(part, None) if self.mesh is None else spread(part, NamedSharding(self.mesh, spec))


def _take(tree: PyTree, index: Any) -> PyTree:
    def take(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf[index]
        if is_key(leaf):
            return jax.random.wrap_key_data(take(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)[index]

    return jax.tree.map(take, tree)


def _wait(array: Any) -> None:
    """Waits in a way that Ctrl-C can break."""
    start = time.perf_counter()
    while not array.is_ready():
        time.sleep(min(0.05, 1e-4 + (time.perf_counter() - start) / 100))
