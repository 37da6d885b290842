"""The result of a sweep, which knows its axes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from adajax._base.inputs import check_choice, import_extra
from adajax.solving.debugging import without_nan_checks
from adajax.solving.solution import Solution, Status, solution_fields

_FAILED = (Status.NON_FINITE, Status.INNER_SOLVE_FAILED, Status.NOT_RUN)
_COLUMNS = ("value", "gap", "residual", "steps")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SweepResult(Solution):
    """A `Solution` whose every field has the leading axes (instance, *grid). `result[i, j]` is one run's.

    A slice such as `result[:3]` keeps the names of its axes.

    Attributes:
        hyperparams: For each name in the grid, every run's value.
        axes: The names of the leading axes: "instance" if there are instances, then the grid's.
    """

    hyperparams: dict[str, jax.Array]
    axes: tuple[str, ...] = dataclasses.field(metadata=dict(static=True))

    @without_nan_checks()
    def __getitem__(self, index: Any) -> Solution:
        positions = np.indices(self.status.shape)
        picked = tuple(position[index] for position in positions)
        fields, hyperparams = jax.tree.map(lambda leaf: leaf[picked], (solution_fields(self), self.hyperparams))
        axes = _axes_left(self.axes, index)
        if not axes:
            return Solution(**fields)
        return SweepResult(**fields, hyperparams={k: v for k, v in hyperparams.items() if k in axes}, axes=axes)

    def best(self, by: str | None = None) -> dict[str, Any]:
        """The grid point with the lowest median over instances, as keywords for the method.

        Failed runs are left out: only the grid points with the fewest failures compete.

        Args:
            by: `"gap"`, `"residual"`, `"value"` or `"steps"`. By default the gap, or the residual where the gap is
                infinite, with all converged runs equal and ties going to the fewest steps.
        """
        if not self.hyperparams:
            raise ValueError("`best` compares grid points, but this sweep has no `grid`. Pass one to `sweep`.")
        check_choice(by, "by", (None, *_COLUMNS))

        def by_instance(values: Any) -> np.ndarray:
            return np.reshape(values, (len(self.status) if self.axes[0] == "instance" else 1, -1))

        failed = by_instance(np.isin(self.status, _FAILED))
        if failed.all():
            raise ValueError(f"Every run failed ({self.message}). Try a `grid` of shorter steps.")
        converged, steps = np.asarray(self.converged), np.asarray(self.steps)
        scores = {
            None: np.where(converged, 0, final_error(self)),
            "steps": np.where(converged, steps, np.inf),
        }
        score = scores[by] if by in scores else np.asarray(getattr(self, str(by)))
        if not np.isfinite(by_instance(score)[~failed]).any():
            raise ValueError(
                f"No run has a finite {by or 'gap or residual'}, so `best` cannot rank them. Choose another `by`: "
                'the gap needs a bounded set, "steps" runs that converged, and all of them an exact function.'
            )
        contenders = np.flatnonzero(failed.sum(axis=0) == failed.sum(axis=0).min())
        medians = (
            np.nanmedian(np.where(failed, np.nan, by_instance(v))[:, contenders], axis=0) for v in (steps, score)
        )
        winner = contenders[np.lexsort(tuple(medians))[0]]
        values = {name: by_instance(self.hyperparams[name])[0, winner] for name in self.axes if name != "instance"}
        # By way of its shortest decimal, a float32 0.1 comes back as 0.1.
        return {name: float(str(v)) if v.dtype.kind == "f" else v.item() for name, v in values.items()}

    def to_pandas(self) -> Any:
        """A table with one row for each run: its instance, hyperparameters, certificate and status."""
        pandas = import_extra("pandas", "table")
        axes: dict[str, Any] = {"instance": np.indices(self.status.shape)[:1], **self.hyperparams}
        taken = (*_COLUMNS, "status", "converged")
        columns = {f"grid_{name}" if name in taken else name: axes[name] for name in self.axes}
        columns |= {name: getattr(self, name) for name in _COLUMNS}
        table = pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()})
        names = [status.name.lower() for status in Status]
        return table.assign(
            status=pandas.Categorical.from_codes(np.ravel(self.status), names),
            converged=np.ravel(self.converged),
        )


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a chunked sweep.

    Attributes:
        result: The `SweepResult`, where unfinished runs have the status `NOT_RUN`. `resume=` finishes it.
    """

    def __init__(self, result: SweepResult) -> None:
        super().__init__(f"{result.message}. The finished runs are in this exception's `result`.")
        self.result = result


def _axes_left(axes: tuple[str, ...], index: Any) -> tuple[str, ...]:
    """The axes that integers and slices leave. After any other index their meaning is lost."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(np.ndim(part) or np.asarray(part).dtype.kind not in "iu" for part in parts if type(part) is not slice):
        return ()
    return tuple(name for at, name in enumerate(axes) if at >= len(parts) or isinstance(parts[at], slice))


def final_error(solution: Any) -> np.ndarray:
    """The gap of a solution or a history, or the residual if some run has only that."""
    gap, residual = np.asarray(solution.gap), np.asarray(solution.residual)
    return residual if (np.isinf(gap) & np.isfinite(residual)).any() else gap
