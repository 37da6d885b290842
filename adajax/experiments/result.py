"""The result of a sweep, which knows its axes."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from adajax._base.inputs import import_extra
from adajax._base.meshes import taken
from adajax._base.players import numbers_by_player
from adajax.certificates.status import Status
from adajax.experiments import ranking, selection
from adajax.solving.debugging import without_nan_checks
from adajax.solving.solution import Solution, own_numbers, solution_fields

_COLUMNS = ("value", "gap", "residual", "steps")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SweepResult(Solution):
    """A `Solution` whose every field has the leading axes (instance, repeat, *problem_grid, *grid).

    `result[i, j]` is one run's. A slice such as `result[:3]` keeps the names of its axes. A dict selects by value,
    as in `result[{"learning_rate": 0.1}]` or `result[result.best()]`.

    Attributes:
        hyperparams: For each name in the two grids, every run's value.
        axes: The names of the leading axes: "instance" and "repeat" if there are any, then those of the grids.
            A listed `grid` has one, which is named "point".
        problem_axes: Those of them that come from `problem_grid`.
    """

    hyperparams: dict[str, jax.Array]
    axes: tuple[str, ...] = dataclasses.field(metadata=dict(static=True))
    problem_axes: tuple[str, ...] = dataclasses.field(default=(), metadata=dict(static=True))

    @without_nan_checks()
    def __getitem__(self, index: Any) -> Solution:
        self = self._with_batch_axis()
        if isinstance(index, Mapping):
            picked, axes = selection.by_value(self, index)
        else:
            picked = tuple(position[index] for position in np.indices(self.status.shape))
            axes = selection.axes_left(self.axes, index)
        fields, hyperparams = jax.tree.map(lambda leaf: taken(leaf, picked), (solution_fields(self), self.hyperparams))
        if not axes:
            return Solution(**fields)
        return SweepResult(
            **fields,
            hyperparams={name: values for name, values in hyperparams.items() if selection.axis_of(self, name) in axes},
            axes=axes,
            problem_axes=tuple(name for name in self.problem_axes if name in axes),
        )

    def _with_batch_axis(self) -> "SweepResult":
        """A `vmap` around `path` or `sweep` adds an axis in front, which counts as that of the instances."""
        is_batched = self.status.ndim == len(self.axes) + 1 and "instance" not in self.axes
        return dataclasses.replace(self, axes=("instance", *self.axes)) if is_batched else self

    def best(self, by: str | None = None, *, maximize: bool = False, per_instance: bool = False) -> dict[str, Any]:
        """The grid point with the lowest median over instances, as keywords for the method.

        Failed runs are left out: only the grid points with the fewest failures compete. With a `problem_grid`, each
        keyword is an array that holds the winner for each of its points. It warns if a winner is at the edge of the
        grid, since a better point may lie beyond.

        Args:
            by: `"gap"`, `"residual"`, `"value"`, `"steps"`, or the name of a metric. By default the gap, or the
                residual where the gap is infinite, with all converged runs equal and ties going to the fewest steps.
            maximize: Whether the highest median wins, as for an accuracy.
            per_instance: Whether to tune each instance by itself, on the median over its repeats. Each keyword is
                then an array whose first axis is that of the instances.
        """
        if not selection.method_axes(self):
            raise ValueError("`best` compares grid points, but this sweep has no `grid`. Pass one to `sweep`.")
        choice = ranking.rank(self._with_batch_axis(), by, maximize, per_instance)
        if choice.failure:
            raise ValueError(choice.failure)
        if choice.edges:
            warnings.warn(ranking.edge_warning(choice), stacklevel=2)
        return choice.point

    def to_pandas(self) -> Any:
        """A table with one row for each run: its instance, hyperparameters, certificate, status and metrics."""
        pandas = import_extra("pandas", "table")
        self = self._with_batch_axis()
        axes: dict[str, Any] = dict(zip(self.axes, np.indices(self.status.shape), strict=False)) | self.hyperparams
        taken = (*_COLUMNS, "status", "converged", "method", "is_best", "extra_calls")
        names = [name for axis in self.axes for name in (axis, *selection.names_along(self, axis))]
        columns = {f"grid_{name}" if name in taken else name: axes[name] for name in names}
        columns |= {name: getattr(self, name) for name in (*_COLUMNS, "status", "converged")}
        columns |= {
            f"metric_{name}" if name in (*taken, *columns) else name: values
            for name, values in own_numbers(self).items()
        }
        for prefix, numbers in ("loss", self.losses), ("regret", self.regrets):
            columns |= {f"{prefix}_{name}": own for name, own in numbers_by_player(numbers).items()}
        table = pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()})
        return table.assign(
            status=pandas.Categorical.from_codes(table.status, [status.name.lower() for status in Status])
        )


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a chunked sweep, or during a comparison.

    Attributes:
        result: The `SweepResult` or `Comparison`, where unfinished runs have the status `NOT_RUN`. `resume=`
            finishes it.
    """

    def __init__(self, result: Any) -> None:
        super().__init__(f"{result.message}. The finished runs are in this exception's `result`.")
        self.result = result
