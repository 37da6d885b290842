"""The axes of a sweep's result."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.inputs import is_traced
from adajax._base.keys import wrap_keys
from adajax._base.memory import bytes_of_accelerator, size_in_bytes
from adajax.experiments.inputs import grid_points
from adajax.experiments.result import SweepResult
from adajax.experiments.selection import POINT_AXIS
from adajax.solving.solution import Solution, solution_fields

_SHARE_FOR_A_RESULT = 8  # a result that would take more of an accelerator's memory stays in NumPy arrays


class Axes(NamedTuple):
    """The computation folds them into two: the cases, and the points of the method's grid."""

    instances: int | None
    repeats: int | None
    problem_grid: dict[str, Any]
    grid: dict[str, Any]
    is_listed: bool = False  # whether the vectors of `grid` go together, along one axis

    @property
    def samples(self) -> dict[str, int]:
        """The axes over which tables and figures take medians."""
        sizes = {"instance": self.instances, "repeat": self.repeats}
        return {name: size for name, size in sizes.items() if size is not None}

    @property
    def of_method(self) -> dict[str, int]:
        sizes = {name: len(values) for name, values in self.grid.items()}
        return {POINT_AXIS: max(sizes.values())} if self.is_listed else sizes

    @property
    def points(self) -> dict[str, Any]:
        """For each name in the method's grid, its value at each point."""
        return self.grid if self.is_listed else grid_points(self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.samples.values(), *map(len, self.problem_grid.values()), *self.of_method.values())

    @property
    def cases(self) -> tuple[int, int, int]:
        """The numbers of instances, of repeats, and of points of the problem's grid."""
        return self.instances or 1, self.repeats or 1, math.prod(map(len, self.problem_grid.values()))

    @property
    def runs(self) -> tuple[int, int]:
        return math.prod(self.cases), math.prod(self.of_method.values())

    def noise_indices(self) -> np.ndarray:
        """Which random stream each case gets. The problem's grid shares one, and more repeats leave the others'."""
        instance, repeat, _ = np.indices(self.cases, np.int32, sparse=True)
        return np.broadcast_to(instance + repeat * self.cases[0], self.cases).ravel()

    def labels(self) -> dict[str, Any]:
        """For each name in the grids, every run's value."""
        of_problem = {name: values[:, None] for name, values in grid_points(self.problem_grid).items()}
        labels = {}
        for name, values in (of_problem | self.points).items():
            xp = jnp if is_traced(values) else np
            labels[name] = xp.broadcast_to(values, (math.prod(self.cases[:2]), self.cases[2], self.runs[1]))
        return {name: values.reshape(self.shape) for name, values in labels.items()}

    def label(self, solution: Solution) -> SweepResult:
        """The runs, with their axes unfolded and named."""
        shape, runs, room = self.shape, solution.status.shape, bytes_of_accelerator()
        stays_on_host = room is not None and size_in_bytes(solution) > room // _SHARE_FOR_A_RESULT

        def unfold(leaf: Any) -> Any:
            if is_traced(leaf):
                return leaf.reshape(shape + leaf.shape[2:])
            if shape == runs and isinstance(leaf, jax.Array):
                return leaf
            return np.reshape(np.asarray(leaf), shape + leaf.shape[2:])

        def is_sent(leaf: Any) -> bool:
            """A float64 checkpoint may be opened where JAX would round it to float32."""
            return isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype

        leaves, structure = jax.tree.flatten(jax.tree.map(unfold, solution))
        if not stays_on_host:
            sent = iter(jax.device_put(list(filter(is_sent, leaves)), may_alias=True))  # one call takes half as long
            leaves = [next(sent) if is_sent(leaf) else leaf for leaf in leaves]
        return SweepResult(
            **solution_fields(wrap_keys(jax.tree.unflatten(structure, leaves))),
            hyperparams=jax.device_put(self.labels()),
            axes=(*self.samples, *self.problem_grid, *self.of_method),
            problem_axes=tuple(self.problem_grid),
        )
