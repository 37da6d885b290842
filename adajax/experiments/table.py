"""A comparison as text."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from adajax.experiments import ranking
from adajax.experiments.selection import axis_values
from adajax.solving.solution import Status, own_numbers


def comparison_table(comparison: Any) -> str:
    """One row for each method at each point of the problem's grid."""
    first, error = next(iter(comparison.values())), ranking.error_name(comparison.values())
    parameters = {name: axis_values(first, name) for name in first.problem_axes}
    runs, points = ({name: get(name) for name in comparison} for get in (comparison.at_best, comparison.best))
    rows = []
    for index in np.ndindex(*map(len, parameters.values())):
        for name, cost in ((name, comparison.costs[name]) for name in comparison):
            row = {"method": comparison.label(name)}
            row |= {axis: f"{values[at]:.4g}" for (axis, values), at in zip(parameters.items(), index, strict=True)}
            row |= _summary(runs[name], (..., *index), error)
            chosen = (f"{axis}={np.asarray(values)[index]:.3g}" for axis, values in points[name].items())
            row["hyperparameters"] = ", ".join(chosen)
            # One program runs a method's whole sweep, so its times stand once.
            for column, seconds in (("run time", cost.run_time), ("compile time", cost.compile_time)):
                row[column] = "" if any(index) else f"{seconds:.3g} s"
            rows.append(row)
    has_grid, has_star = any((*points.values(), parameters)), any(c.extra_calls for c in comparison.costs.values())
    notes = {
        "Each entry is a median over the instances [with the quartiles, if they differ].": "instance" in first.axes,
        "Run time covers all of a method's runs, at every point of the grids.": has_grid,
        "* Its steps call the function again, in a line search or an inner solve. Those are not counted.": has_star,
    }
    return "\n".join([*_aligned(rows), *(note for note, applies in notes.items() if applies), *comparison.warnings()])


def _summary(runs: Any, index: tuple[Any, ...], error: str) -> dict[str, str]:
    status, steps = np.asarray(runs.status)[index], np.asarray(runs.steps)[index]
    solved, is_lost = status == Status.CONVERGED, np.isin(status, (Status.NON_FINITE, Status.NOT_RUN))
    has_goal = np.any(np.asarray(runs.tol)[index] != 0)
    errors = np.where(is_lost, np.inf, ranking.quantity(runs, error)[index])
    calls = _quartiles(np.where(solved | ~has_goal, steps, np.inf))
    # A run that never converged shows only that its calls were not enough.
    unsolved = f">{steps[~solved].max(initial=0)}" if not is_lost.all() else "failed"
    cells = {
        "solved": f"{solved.mean():.0%}" if has_goal else "",
        error: _cell(f"{value:.1e}" for value in _quartiles(errors)),
        "calls": _cell(f"{count:.0f}" if np.isfinite(count) else unsolved for count in calls),
    }
    for name, values in own_numbers(runs).items():
        column = f"metric {name}" if name in (*cells, "method") else name
        cells[column] = _cell(f"{value:.3g}" for value in _quartiles(np.asarray(values, float)[index]))
    return cells


def _cell(quartiles: Iterable[str]) -> str:
    median, low, high = quartiles
    return median if low == high else f"{median} [{low}, {high}]"


def _quartiles(values: np.ndarray) -> np.ndarray:
    """The median and the two quartiles. Next to an infinite entry they are entries themselves, not interpolated."""
    levels = 0.5, 0.25, 0.75
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, levels)
    return np.where(np.isfinite(between), between, np.quantile(values, levels, method="higher"))


def _aligned(rows: list[dict[str, str]]) -> list[str]:
    columns = [[name, *(row[name] for row in rows)] for name in rows[0] if any(row[name] for row in rows)]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
