"""Figures of convergence, sensitivity to the step size, and paths in the plane."""

from typing import Any

import jax
import numpy as np

from adajax._base.inputs import check_choice, import_extra
from adajax._base.trees import ravel
from adajax.experiments.result import SweepResult, final_error
from adajax.solving.solution import History, Solution, Status


def convergence(results: Any, *, metric: str | None = None, optimum: Any = 0.0, ax: Any = None) -> Any:
    """Plots the error against the number of operator calls, to show how fast methods converge.

    A sweep gets one curve for each grid point. The curve is the median over the instances, and a band around it
    spans the 10th to the 90th percentile.

    Args:
        results: A result of `solve` or `sweep` that was made with `record_every`, or a dict from labels to results.
        metric: What to plot: `"gap"`, `"residual"` or `"value"`. By default it is the gap, or the residual if the gap
            is infinite.
        optimum: A number to subtract from the metric, or one for each instance. To plot f − f*, pass
            `metric="value", optimum=problem.known.value`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    for label, result in _by_label(results).items():
        history = _history(result, "record_every=")
        errors, name = _errors(history, metric, optimum)
        for suffix, (steps, error) in _grid_points(result, np.asarray(history.steps), errors):
            _band(ax, steps.max(axis=0), error, ", ".join(filter(None, (label, suffix))))
    ax.set(xscale="log", yscale="log", xlabel="operator calls", ylabel=name)
    return _with_legend(ax)


def step_sensitivity(results: Any, *, metric: str | None = None, optimum: Any = 0.0, ax: Any = None) -> Any:
    """Plots the final error against the step size, to show how much a method depends on tuning.

    The curve is the median over the instances, and a band around it spans the 10th to the 90th percentile. A run
    that became non-finite counts as an infinite error.

    Args:
        results: A sweep whose grid has one name, or a dict from labels to results. A result without a grid, such as
            that of a method with no step size, is drawn as a dashed horizontal line.
        metric: What to plot: `"gap"`, `"residual"` or `"value"`. By default it is the gap, or the residual if the gap
            is infinite.
        optimum: A number to subtract from the metric, or one for each instance. To plot f − f*, pass
            `metric="value", optimum=problem.known.value`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, grid_name = _axes(ax), "step size"
    for number, (label, result) in enumerate(_by_label(results).items()):
        errors, name = _errors(result, metric, optimum)
        if np.any(result.status == Status.NOT_RUN):
            raise ValueError("`results` holds an interrupted sweep. Finish it with `resume=`, or plot a slice of it.")
        errors = np.where(result.status == Status.NON_FINITE, np.inf, errors)
        grid = getattr(result, "hyperparams", {})
        if len(grid) > 1:
            raise ValueError(f"`results` has a grid of {len(grid)} names. Sweep one name for this figure.")
        if grid:
            ((grid_name, values),) = grid.items()
            sizes = np.reshape(values, (-1, values.shape[-1]))[0]
            order = np.argsort(sizes)
            _band(
                ax,
                sizes[order],
                errors.reshape(-1, sizes.size)[:, order],
                label,
                marker=".",
                color=f"C{number}",
            )
        else:
            ax.axhline(np.median(errors), label=label, linestyle="--", color=f"C{number}")
    ax.set(xscale="log", yscale="log", xlabel=grid_name.replace("_", " "), ylabel=f"final {name}")
    return _with_legend(ax)


def trajectory(results: Any, *, problem: Any = None, limit: float | None = None, ax: Any = None) -> Any:
    """Plots the path that the answer takes during a run, for a problem with two unknowns.

    A star marks the end of each path.

    Args:
        results: A solution that was made with `record_every` and `record_params=True`, or a dict from labels to
            such solutions.
        problem: If given, each path begins at the problem's start, and the streamlines of −F are drawn behind it.
        limit: If given, only the square |x|, |y| ≤ limit is shown. Use it when a path diverges.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    for label, result in _by_label(results).items():
        params = _history(result, "record_every=1, record_params=True").params
        if params is None:
            raise ValueError("`results` holds no points. Solve with `record_params=True`.")
        path = np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(params)])
        if np.ndim(result.status) or path.shape[1] != 2:
            raise ValueError("`results` must be single runs of a problem with two unknowns. Use `convergence`.")
        if problem is not None:
            path = np.vstack([ravel(problem.domain.project(problem.x0))[0], path])
        (line,) = ax.plot(*path.T, label=label, linewidth=1.2)
        ax.plot(*path[-1], marker="*", markersize=11, color=line.get_color())
    if limit is not None:
        ax.set(xlim=(-limit, limit), ylim=(-limit, limit))
    if problem is not None:
        _draw_flow(ax, problem)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return _with_legend(ax)


def _draw_flow(ax: Any, problem: Any) -> None:
    limits, (start, unravel) = dict(xlim=ax.get_xlim(), ylim=ax.get_ylim()), ravel(problem.x0)
    xs, ys = np.meshgrid(*(np.linspace(low, high, 25) for low, high in limits.values()))
    points = np.column_stack([xs.ravel(), ys.ravel()]).astype(start.dtype)
    flow = -np.asarray(jax.vmap(lambda point: ravel(problem.operator(unravel(point)))[0])(points))
    ax.streamplot(xs, ys, *flow.T.reshape(2, *xs.shape), color="0.85", linewidth=0.6, density=0.7, zorder=0)
    ax.set(**limits)


def _axes(ax: Any) -> Any:
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _by_label(results: Any) -> dict[str, Solution]:
    labelled = results if isinstance(results, dict) else {"": results}
    if not labelled or not all(isinstance(result, Solution) for result in labelled.values()):
        raise TypeError("`results` must be what `solve` or `sweep` returned, or a dict of those by label.")
    return {str(label): result for label, result in labelled.items()}


def _history(result: Solution, remedy: str) -> History:
    if result.history is None:
        raise ValueError(f"`results` has no history. Run with `{remedy}`.")
    return result.history


def _errors(source: Any, metric: str | None, optimum: Any) -> tuple[np.ndarray, str]:
    if check_choice(metric, "metric", (None, "gap", "residual", "value")) is None:
        metric = "gap" if np.array_equal(final_error(source), source.gap) else "residual"
    errors = np.asarray(getattr(source, str(metric)), float)
    optimum = np.reshape(optimum, np.shape(optimum) + (1,) * (errors.ndim - np.ndim(optimum)))  # one per instance
    return errors - optimum, f"{metric} − optimum" if np.any(optimum) else str(metric)


def _grid_points(result: Solution, *curves: np.ndarray) -> list[tuple[str, list[np.ndarray]]]:
    """For each grid point, its label and the curves as (instance, row)."""
    names = [name for name in result.axes if name != "instance"] if isinstance(result, SweepResult) else []
    shape = np.shape(result.status)[np.ndim(result.status) - len(names) :]
    found = []
    for index in np.ndindex(shape):
        values = (np.ravel(np.asarray(result.hyperparams[name])[..., *index])[0] for name in names)  # type: ignore[attr-defined]
        label = ", ".join(f"{name}={value:.3g}" for name, value in zip(names, values, strict=True))
        found.append((label, [curve[..., *index, :].reshape(-1, curve.shape[-1]) for curve in curves]))
    return found


def _band(ax: Any, x: np.ndarray, errors: np.ndarray, label: str, **style: Any) -> None:
    low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0, method="nearest")
    (line,) = ax.plot(x, median, label=label, **style)
    if len(errors) > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _with_legend(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax
