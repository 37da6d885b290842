"""A comparison as text."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from adajax.certificates.status import Status
from adajax.experiments import ranking
from adajax.experiments.selection import axis_values, grid_axes, sample_axes
from adajax.solving.solution import error_name, has_only_estimates, own_numbers, quantity


def columns_of(comparison: Any) -> dict[str, list[str]]:
    """The cells under each heading. There is one row for each method at each point of the problem's grid."""
    if not comparison:
        return {}
    error = None if any(map(has_only_estimates, comparison.values())) else error_name(comparison.values())
    first = next(iter(comparison.values()))
    parameters = {name: axis_values(first, name) for name in first.problem_axes}
    runs, points = ({name: get(name) for name in comparison} for get in (comparison.at_best, comparison.best))
    rows = []
    for index in np.ndindex(*map(len, parameters.values())):
        for name, cost in ((name, comparison.costs[name]) for name in comparison):
            row = {"method": comparison.label(name)}
            row |= {axis: f"{values[at]:.4g}" for (axis, values), at in zip(parameters.items(), index, strict=True)}
            row |= _summary(runs[name], (..., *index), error)
            chosen = {axis: np.asarray(values)[..., *index] for axis, values in points[name].items()}
            row["hyperparameters"] = _settings(comparison[name], chosen) if "calls" in row else ""
            # One program runs a method's whole sweep, so its times stand once.
            for column, seconds in (("run time", cost.run_time), ("compile time", cost.compile_time)):
                row[column] = "" if any(index) or not seconds else f"{seconds:.3g} s"
            rows.append(row)
    columns = {name: [row.get(name, "") for row in rows] for name in max(rows, key=len)}
    return {name: cells for name, cells in columns.items() if any(cells)}


def comparison_table(comparison: Any) -> str:
    first, has_error = next(iter(comparison.values())), not any(map(has_only_estimates, comparison.values()))
    has_grid, has_star = any(map(grid_axes, comparison.values())), any(c.extra_calls for c in comparison.costs.values())
    samples = " and ".join(f"{name}s" for name in sample_axes(first))
    is_unfinished = not all(map(comparison.is_finished, comparison))
    notes = {
        f"Each entry is a median over the {samples} [with the quartiles, if they differ].": bool(samples),
        "Each instance has hyperparameters of its own.": comparison.per_instance and has_grid,
        "It is unfinished. Each row is over the runs that have been made.": is_unfinished,
        f"{ranking.NO_CERTIFICATE}. Pass `metrics=` to score the answers.": not (has_error or own_numbers(first)),
        "Run time covers all of a method's runs, at every point of the grids.": has_grid,
        "* Its steps call the function again, in a line search or an inner solve. Those are not counted.": has_star,
    }
    lines = _aligned(columns_of(comparison))
    return "\n".join([*lines, *(note for note, applies in notes.items() if applies), *comparison.warnings()])


def _settings(result: Any, chosen: dict[str, np.ndarray]) -> str:
    """The best point, or those of the instances. A median of listed points is none of them, so the commonest stands."""
    if set(chosen) <= set(result.axes) or not all(map(np.ndim, chosen.values())):
        return ", ".join(f"{name}={_spread(values)}" for name, values in chosen.items())
    winners, counts = np.unique(np.column_stack([*chosen.values()]), axis=0, return_counts=True)
    commonest = ", ".join(f"{name}={value:.3g}" for name, value in zip(chosen, winners[counts.argmax()], strict=True))
    return f"{commonest} for {counts.max()} of {counts.sum()}"


def _summary(runs: Any, index: tuple[Any, ...], error: str | None) -> dict[str, str]:
    """The cells of one row, over the runs that have been made. `error` is None if they have no certificate."""
    is_made = np.asarray(runs.status)[index] != Status.NOT_RUN

    def of_made(values: Any) -> np.ndarray:
        return np.asarray(values)[index][is_made]

    cells = {"made": "" if is_made.all() else f"{is_made.sum()} of {is_made.size}"}
    if not is_made.any():
        return cells
    status, steps = of_made(runs.status), of_made(runs.steps)
    solved, is_lost = status == Status.CONVERGED, status == Status.NON_FINITE
    has_goal = error is not None and bool(np.any(of_made(runs.tol) != 0))
    cells["solved"] = f"{solved.mean():.0%}" if has_goal else ""
    if error is not None:
        errors = np.where(is_lost, np.inf, of_made(quantity(runs, error)))
        cells[error] = _cell(f"{value:.1e}" for value in _quartiles(errors))
    # A run that never converged shows only that its calls were not enough.
    unsolved = f">{steps[~solved].max(initial=0)}" if not is_lost.all() else "failed"
    calls = _quartiles(np.where(solved | (not has_goal), steps, np.inf))
    cells["calls"] = _cell(f"{count:.0f}" if np.isfinite(count) else unsolved for count in calls)
    for name, values in own_numbers(runs).items():
        column = f"metric {name}" if name in (*cells, "method") else name
        cells[column] = _spread(of_made(values))
    return cells


def _spread(values: np.ndarray) -> str:
    return _cell(f"{value:.3g}" for value in _quartiles(values.astype(float)))


def _cell(quartiles: Iterable[str]) -> str:
    median, low, high = quartiles
    return median if low == high else f"{median} [{low}, {high}]"


def _quartiles(values: np.ndarray) -> np.ndarray:
    """The median and the two quartiles. Next to an infinite entry they are entries themselves, not interpolated."""
    levels = 0.5, 0.25, 0.75
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, levels)
    return np.where(np.isfinite(between), between, np.quantile(values, levels, method="higher"))


def _aligned(by_heading: dict[str, list[str]]) -> list[str]:
    columns = [[heading, *cells] for heading, cells in by_heading.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
