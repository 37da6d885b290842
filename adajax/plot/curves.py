"""Figures of what the calls of the operator achieve."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from adajax._base.inputs import as_number
from adajax.certificates.status import Status
from adajax.experiments import ranking
from adajax.experiments.comparison import Comparison
from adajax.experiments.selection import grid_axes, points_of
from adajax.plot.drawing import (
    add_colour_bar,
    axes_or_new,
    colour_scale,
    draw_median,
    for_the_legend,
    note_missing_runs,
    with_legend,
)
from adajax.plot.results import Metric, at_best, by_label, grid_of, history_of, spans
from adajax.solving.solution import error_name, quantity

_LONGEST_LEGEND, _DASHES = 6, ("-", "--", ":", "-.")


def convergence(
    results: Any, *, metric: str | None = None, optimum: Any = 0.0, ax: Any = None, bound: Any = None
) -> Any:
    """Plots the error against the number of operator calls, to show how fast methods converge.

    A curve is the median over the instances and repeats, and a band around it spans the 10th to the 90th percentile.
    It ends where half of the runs have stopped.

    A comparison gets one curve for each method, at its best grid point and over all its problems. A sweep gets one for
    each grid point. If that makes more than six, one sweep gets a colour bar, and several are drawn as a comparison.

    Args:
        results: A result of `solve`, `sweep` or `compare` that has a history, or a dict from labels to
            solutions and sweeps.
        metric: What to plot: `"gap"`, `"residual"`, `"value"`, or the name of one of your `metrics`. By default it
            is the gap, or the residual if the gap is infinite, or your first metric if there is only an `estimate`.
        optimum: A number to subtract from the metric, or one for each instance. To plot f − f*, pass
            `metric="value", optimum=problem.known.value`.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        bound: A function from an array of steps to bounds on the metric, such as one that calls `guarantee`, or a
            dict of them by label. Each is drawn as a dashed line, in the colour of the curve with its label.

    Returns:
        The axes.
    """
    bounds, labelled = _checked_bounds(bound), by_label(results)
    ax = axes_or_new(ax)
    note_missing_runs(ax, labelled.values())
    is_crowded = sum(math.prod(map(len, grid_of(result).values())) for result in labelled.values()) > _LONGEST_LEGEND
    is_pooled = isinstance(results, Comparison) or (is_crowded and len(labelled) > 1)
    labelled = at_best(results) if is_pooled else labelled
    shown = Metric(labelled.values(), metric, optimum, by_row=True)
    first_line = len(ax.lines)
    for label, result in labelled.items():
        grid, history = {} if is_pooled else grid_of(result), history_of(result)
        curves = np.asarray(history.steps), shown.of(history)
        styles = _by_colour(ax, grid) if is_crowded and grid else _by_legend(label, result if grid else None)
        for index, style in zip(np.ndindex(*map(len, grid.values())), styles, strict=True):
            is_made = np.asarray(result.status)[..., *index] != Status.NOT_RUN
            steps, errors = (curve[..., *index, :][is_made] for curve in curves)
            if is_made.any():
                draw_median(ax, *_until_most_stop(steps, errors), is_made=True, **style)
    _draw_bounds(ax, bounds, ax.lines[first_line:])
    ax.set(xscale="log", yscale=shown.scale, xlabel="operator calls", ylabel=shown.label)
    return with_legend(ax)


def _checked_bounds(bound: Any) -> Mapping[Any, Callable[[np.ndarray], Any]]:
    bounds = {} if bound is None else bound if isinstance(bound, Mapping) else {"": bound}
    if not all(map(callable, bounds.values())):
        raise TypeError("`bound` must be a function of the steps, as in `lambda steps: 1 / steps`, or a dict of them.")
    return bounds


def _draw_bounds(ax: Any, bounds: Mapping[Any, Callable[[np.ndarray], Any]], curves: list[Any]) -> None:
    """Each over the steps of its curve, or else of all the curves."""
    for label, bound in bounds.items():
        own = [curve for curve in curves if curve.get_label().removesuffix("*") == str(label)]
        steps = np.unique(np.concatenate([curve.get_xdata() for curve in own or curves]))
        steps = steps[steps > 0]
        if np.shape(values := bound(steps)) not in ((), steps.shape):
            raise ValueError(f"`bound` gave shape {np.shape(values)} for {len(steps)} steps. Return a number for each.")
        colour = own[0].get_color() if own else "black" if len(bounds) == 1 else None
        text = f"{label}, bound" if own else str(label) or "bound"
        for_the_legend(*ax.plot(steps, np.broadcast_to(values, steps.shape), "--", color=colour, label=text))


def _points(grid: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _named(point: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value:.3g}" for name, value in point.items())


def _by_legend(label: str, result: Any) -> list[dict[str, Any]]:
    """`result` is None for one curve over all runs."""
    columns = {} if result is None else points_of(result, grid_axes(result))
    points = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)] or [{}]
    return [dict(label=", ".join(filter(None, (label, _named(point))))) for point in points]


def _by_colour(ax: Any, grid: dict[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    """The longest axis gets a colour bar. The others get dashes and a legend, if there are dashes enough."""
    coloured = max(grid, key=lambda name: len(grid[name]))
    colours = colour_scale(grid[coloured], spans(grid[coloured]))
    add_colour_bar(ax, colours, coloured)
    others = list(map(_named, _points({name: values for name, values in grid.items() if name != coloured})))
    dashes = dict(zip(others, _DASHES, strict=False)) if len(others) <= len(_DASHES) else {}
    for point in _points(grid):
        value = point.pop(coloured)
        name = _named(point)
        label = name if name in dashes and value == grid[coloured][0] else ""
        colour = colours.to_rgba(value)
        if np.isinf(value):  # it has no place on the bar
            colour = "black" if value > 0 else "grey"
            label = _named({coloured: value, **point})
        yield dict(with_band=False, color=colour, linestyle=dashes.get(name, "-"), label=label)


def _until_most_stop(steps: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The calls and errors of the rows up to the median run's end. After it, the median would look like a stall."""
    calls = steps.max(axis=0)
    rows = np.searchsorted(calls, np.quantile(steps[:, -1], 0.5, method="higher")) + 1
    return calls[:rows], errors[:, :rows]


def profile(results: Any, *, tol: float | None = None, ax: Any = None) -> Any:
    """Plots the performance profile of Dolan and Moré (2002).

    At τ, a method's curve is the share of the problems that it solved within τ times the calls of the best method
    on each. So the left end shows how often it was the fastest, and the right end how often it solved the problem.
    Of an unfinished comparison it shows the methods that have begun, on the problems that all of those have run.

    Args:
        results: A comparison, or a dict from labels to sweeps of the same instances. A method with a grid is shown
            at its best point.
        tol: If given, a problem counts as solved at the first row of the history whose error is at most this. By
            default it counts as solved where its run converged.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    labelled = at_best(results)
    if len({np.shape(result.status) for result in labelled.values()}) > 1:
        raise ValueError("`results` holds sweeps of unequal shapes. Run all on the same instances, with `compare`.")
    labelled = {label: result for label, result in labelled.items() if np.any(result.status != Status.NOT_RUN)}
    ax = axes_or_new(ax)
    note_missing_runs(ax, by_label(results).values())
    if tol is None:
        calls = [ranking.calls_to_converge(result) for result in labelled.values()]
    else:
        histories = list(map(history_of, labelled.values()))
        error, tol = error_name(histories), as_number(tol, "tol")
        calls = [np.where(quantity(rows, error) <= tol, rows.steps, np.inf).min(axis=-1) for rows in histories]
    made_by_all = np.all([np.ravel(result.status) != Status.NOT_RUN for result in labelled.values()], axis=0)
    costs = np.maximum(np.reshape(calls, (len(calls), -1)), 1)[:, made_by_all]
    if not np.isfinite(costs).any():
        raise ValueError("No run in `results` solved its problem. Pass a `tol` that some reach, or give more steps.")
    ratios = costs / np.where(np.isfinite(costs).any(axis=0), costs.min(axis=0), 1)
    end = max(1.3 * ratios[np.isfinite(ratios)].max(), 2)
    for label, own in zip(labelled, ratios, strict=True):
        corners = np.unique([1, *own[np.isfinite(own)], end])
        for_the_legend(*ax.step(corners, (own <= corners[:, None]).mean(axis=1), where="post", label=label))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), xlabel="calls over those of the best method", ylabel="share solved")
    return with_legend(ax)
