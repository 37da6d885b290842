"""The result of `compare`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from adajax._base.inputs import import_extra
from adajax.certificates.status import Status
from adajax.experiments import ranking, table
from adajax.experiments.result import SweepResult
from adajax.experiments.selection import by_value, method_axes
from adajax.solving.solution import Solution, solution_fields


class Cost(NamedTuple):
    """What one method of a comparison cost.

    Attributes:
        run_time: The seconds that all its runs took, at every grid point, without compilation.
        compile_time: The seconds that tracing and compiling took.
        extra_calls: Whether its steps call the problem's function again, as in a line search or an inner solve.
            `steps` does not count those calls, so tables and figures mark the method with a star.
    """

    run_time: float
    compile_time: float
    extra_calls: bool


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Mapping[str, SweepResult]):
    """A mapping from each method's name to its whole `SweepResult`. It prints as a table.

    Attributes:
        results: The mapping itself.
        costs: Each method's `Cost`.
        by: What chose the best grid points, as in `SweepResult.best`.
        maximize: Whether the highest value of `by` won.
        is_interrupted: Whether it is unfinished, as after Ctrl-C or a kill.
        per_instance: Whether each instance has a best grid point of its own.
    """

    results: dict[str, SweepResult]
    costs: dict[str, Cost]
    by: str | None = None
    maximize: bool = False
    is_interrupted: bool = False
    per_instance: bool = False

    def __getitem__(self, name: str) -> SweepResult:
        if name not in self.results:
            raise KeyError(f"The comparison has no method {name!r}. It has: {', '.join(self.results)}.")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def best(self, name: str) -> dict[str, Any]:
        """The grid point at which a method competes; empty if it has no grid.

        Args:
            name: The method's name.
        """
        return self._choice(name).point

    def at_best(self, name: str) -> Solution:
        """A method's runs at its best grid point.

        Args:
            name: The method's name.
        """
        point = self.best(name)
        return self[name][point] if point else self[name]

    def where(self, **point: Any) -> "Comparison":
        """The comparison at one value of a problem's parameter, as in `comparison.where(radius=2)`.

        Args:
            point: Values for names of the `problem_grid`.
        """
        return dataclasses.replace(self, results={name: _as_sweep(result[point]) for name, result in self.items()})

    def table(self) -> Any:
        """The printed table as a pandas DataFrame of texts, which its `to_latex` and `to_csv` write."""
        return import_extra("pandas", "table").DataFrame(table.columns_of(self))

    def to_pandas(self) -> Any:
        """A table with one row for each run. `is_best` marks those at their method's best grid point."""
        pandas, frames = import_extra("pandas", "table"), []
        for name, result in self.items():
            is_best = np.zeros(result.status.shape, bool)
            is_best[by_value(result, self.best(name))[0]] = True
            frame = result.to_pandas().assign(is_best=is_best.ravel(), extra_calls=self.costs[name].extra_calls)
            frame.insert(0, "method", name)
            frames.append(frame)
        return pandas.concat(frames, ignore_index=True)

    @property
    def message(self) -> str:
        """How many runs of each method have each status."""
        return "; ".join(f"{name}: {result.message}" for name, result in self.items()) or "No method has run"

    # The rest is for the library's own use.

    def is_finished(self, name: str) -> bool:
        return not np.any(self[name].status == Status.NOT_RUN)

    def label(self, name: str) -> str:
        return name + "*" * self.costs[name].extra_calls

    def warnings(self) -> list[str]:
        choices = {name: self._choice(name) for name in self if self.is_finished(name)}
        return [
            f"{name}: {choice.failure or ranking.edge_warning(choice)}"
            for name, choice in choices.items()
            if choice.failure or choice.edges
        ]

    def _choice(self, name: str) -> ranking.Choice:
        if not method_axes(self[name]):
            return ranking.Choice({}, [], None)
        return ranking.rank(self[name], self.by, self.maximize, self.per_instance)

    def __repr__(self) -> str:
        return table.comparison_table(self) if self else self.message


def _as_sweep(runs: Solution) -> SweepResult:
    return runs if isinstance(runs, SweepResult) else SweepResult(**solution_fields(runs), hyperparams={}, axes=())
