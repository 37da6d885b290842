"""Figures of how the final error depends on a grid."""

from typing import Any

import numpy as np

from adajax.certificates.status import Status
from adajax.experiments.comparison import Comparison
from adajax.plot.drawing import (
    add_colour_bar,
    axes_or_new,
    colour_scale,
    draw_median,
    for_the_legend,
    median_of,
    note_missing_runs,
    with_legend,
)
from adajax.plot.results import Metric, by_label, grid_of, spans

_MOST_TICKS = 9


def step_sensitivity(results: Any, *, metric: str | None = None, optimum: Any = 0.0, ax: Any = None) -> Any:
    """Plots the final error against the step size or any other axis of a grid, to show how much tuning matters.

    A curve is the median over the instances and repeats, and a band around it spans the 10th to the 90th percentile.
    One sweep with two grid axes gets a heat map of the median. A run that became non-finite counts as an infinite
    error, which leaves a blank. Listed points that differ in several names are drawn by their numbers, or
    beside other results as a dashed line at the lowest.

    Args:
        results: A sweep, a comparison, or a dict from labels to results. A result without a grid, such as that of
            a method with no step size, is drawn as a dashed horizontal line. So is an infinite value of a grid.
        metric: What to plot: `"gap"`, `"residual"`, `"value"`, or the name of one of your `metrics`. By default it
            is the gap, or the residual if the gap is infinite, or your first metric if there is only an `estimate`.
        optimum: A number to subtract from the metric, or one for each instance. To plot f − f*, pass
            `metric="value", optimum=problem.known.value`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, labelled = axes_or_new(ax), by_label(results)
    note_missing_runs(ax, labelled.values())
    shown, names, all_values = Metric(labelled.values(), metric, optimum), [], np.zeros(0)
    for number, (label, result) in enumerate(labelled.items()):
        errors, grid = np.where(result.status == Status.NON_FINITE, np.inf, shown.of(result)), grid_of(result)
        if isinstance(results, Comparison):
            grid = {name: values for name, values in grid.items() if name not in getattr(result, "problem_axes", ())}
        errors = errors.reshape(-1, *map(len, grid.values()))
        is_made = np.reshape(result.status, errors.shape) != Status.NOT_RUN
        if len(grid) == 2 and len(labelled) == 1:
            return _heat_map(ax, grid, median_of(errors, is_made), shown)
        if len(grid) > 1:
            raise ValueError(
                f"`results` has the grid axes {', '.join(grid)}. This figure shows one axis of several sweeps, or two "
                'of one. Fix the others, as in `result[{"momentum": 0.9}]`.'
            )
        if not is_made.any():
            continue
        # Numbers have no place on an axis of another result's values.
        is_numbered = bool(grid) and not grid.keys() & getattr(result, "hyperparams", {}).keys()
        if is_numbered and len(labelled) > 1:
            best = np.nanargmin(np.where(is_made.any(axis=0), median_of(errors, is_made), np.nan))
            grid, errors, is_made, label = {}, errors[:, best], is_made[:, best], f"{label}, at its lowest point"
        if not grid:
            for_the_legend(ax.axhline(median_of(errors, is_made), label=label, linestyle="--", color=f"C{number}"))
        for name, values in grid.items():
            order = np.argsort(values)
            style: dict[str, Any] = dict(label=label, marker=".", color=f"C{number}")
            style |= dict(linestyle="", marker="o", with_band=False) if is_numbered else {}
            draw_median(ax, values[order], errors[:, order], is_made[:, order], **style)
            for index in np.flatnonzero(np.isinf(values) & is_made.any(axis=0)):  # they have no place on the axis
                level = median_of(errors[:, index], is_made[:, index])
                text = f"{label} {name}={values[index]}".strip()
                dashes = "--" if values[index] > 0 else ":"
                for_the_legend(ax.axhline(level, label=text, linestyle=dashes, color=f"C{number}"))
            names.append(name)
            all_values = np.append(all_values, values)
    ax.set(xscale="log" if spans(all_values) else "linear", yscale=shown.scale)
    ax.set(xlabel=" or ".join(dict.fromkeys(names)), ylabel=f"final {shown.label}")
    return with_legend(ax)


def _heat_map(ax: Any, grid: dict[str, np.ndarray], medians: np.ndarray, shown: Metric) -> Any:
    """The first axis runs across. Each cell has the same size, however the values are spaced."""
    orders = [np.argsort(values) for values in grid.values()]
    colours, cells = colour_scale(medians, shown.scale == "log"), medians[np.ix_(*orders)].T
    cells = np.ma.masked_invalid(np.maximum(cells, colours.norm.vmin))
    image = ax.imshow(cells, norm=colours.norm, cmap=colours.cmap, origin="lower", aspect="auto")
    add_colour_bar(ax, image, f"final {shown.label}")
    for axis, (name, values), order in zip((ax.xaxis, ax.yaxis), grid.items(), orders, strict=True):
        ticks = np.arange(0, len(values), -(-len(values) // _MOST_TICKS))
        axis.set_ticks(ticks, [f"{value:.3g}" for value in values[order][ticks]])
        axis.set_label_text(name)
    return with_legend(ax)
