"""Reading what a figure shows from the results that it was given."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from adajax._base.inputs import check_choice
from adajax.experiments import ranking
from adajax.experiments.comparison import Comparison
from adajax.experiments.selection import axis_values, grid_axes, method_axes, names_along
from adajax.solving.solution import AnyHistory, Solution, error_name, excess, has_only_estimates, own_numbers, quantity


def by_label(results: Any) -> dict[str, Solution]:
    """The whole results. A method that makes uncounted calls has a star in its label."""
    if isinstance(results, Comparison):
        results = {results.label(name): result for name, result in results.items()}
    labelled = results if isinstance(results, dict) else {"": results}
    if not labelled or not all(isinstance(result, Solution) for result in labelled.values()):
        raise TypeError("`results` must be what `solve`, `sweep` or `compare` returned, or a dict of those by label.")
    return {str(label): result for label, result in labelled.items()}


def at_best(results: Any) -> dict[str, Solution]:
    """Each result at the best point of its grid."""
    if isinstance(results, Comparison):
        return {results.label(name): results.at_best(name) for name in results}
    labelled: dict[str, Any] = by_label(results)
    return {
        label: result[ranking.rank(result, None, False).point] if method_axes(result) else result
        for label, result in labelled.items()
    }


def grid_of(result: Any) -> dict[str, np.ndarray]:
    """The name and values of each axis of the grids. Listed points go by their numbers, unless only one name varies."""
    grid = {}
    for axis in grid_axes(result):
        varying = [name for name in names_along(result, axis) if len(set(axis_values(result, name))) > 1]
        name = varying[0] if len(varying) == 1 else axis
        grid[name] = axis_values(result, name)
    return grid


def history_of(result: Solution, remedy: str = "record_every=` or `record_at=") -> AnyHistory:
    if result.history is None:
        raise ValueError(f"`results` has no history. Run with `{remedy}`.")
    return result.history


class Metric:
    """The one quantity that a figure shows of all its solutions or histories."""

    def __init__(self, results: Iterable[Solution], metric: str | None, optimum: Any, *, by_row: bool = False) -> None:
        results = list(results)
        sources = [history_of(result) if by_row else result for result in results]
        own = [name for name in own_numbers(sources[0]) if all(name in own_numbers(source) for source in sources)]
        metric = check_choice(metric, "metric", (None, "gap", "residual", "value", *own))
        if any(map(has_only_estimates, results)) and metric not in own:
            if metric is not None or not own:
                remedy = f'Pass `metric="{own[0]}"`' if own else "Run it with `metrics=`, and plot one of those"
                raise ValueError(f"{ranking.NO_CERTIFICATE} to plot. {remedy}.")
            metric = ranking.default_metric(results)
        self.name, self.optimum = metric or error_name(sources), optimum
        self.label = f"{self.name} − optimum" if np.any(optimum) else self.name
        # An accuracy or a value of either sign would be unreadable on a logarithmic axis.
        values = np.concatenate([self.of(source).ravel() for source in sources])
        is_error = self.name in ("gap", "residual") or np.any(optimum)
        self.scale = "log" if is_error or (not np.any(values < 0) and spans(values[values > 0], 30)) else "linear"

    def of(self, source: Any) -> np.ndarray:
        return excess(quantity(source, self.name), self.optimum)


def spans(values: np.ndarray, factor: float = 5) -> bool:
    """Whether the values are positive and cover a range that calls for a logarithmic axis."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() >= factor * values.min())
