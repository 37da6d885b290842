"""Figures of how the answer itself moves."""

from typing import Any

import jax
import numpy as np

from adajax._base.trees import ravel
from adajax.certificates.status import Status
from adajax.plot.drawing import axes_or_new, for_the_legend, with_legend
from adajax.plot.results import by_label, grid_of, history_of, spans


def path(result: Any, *, names: Any = None, ax: Any = None) -> Any:
    """Plots each entry of the answer against the value that a path or a sweep runs through.

    Entries that are 0 all along are left out. If there are names, the legend has the ten largest entries.

    Args:
        result: What `adajax.path` returned, or a sweep with one axis.
        names: A name for each entry of the flattened point.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    grid = grid_of(result) if np.ndim(getattr(result, "status", 0)) == 1 else {}
    if not grid:
        raise ValueError("`result` must have one named axis, as from `adajax.path`. Pick one path, as in `result[0]`.")
    (name, values), ax = *grid.items(), axes_or_new(ax)
    entries = np.column_stack([np.reshape(leaf, (len(values), -1)) for leaf in jax.tree.leaves(result.params)]).T
    entries = np.where(result.status == Status.NOT_RUN, np.nan, entries)
    if names is not None and len(names) != len(entries):
        raise ValueError(
            f"`names` has {len(names)} items, but the point has {len(entries)} entries. Give one for each."
        )
    order, sizes = np.argsort(values), np.abs(np.nan_to_num(entries)).max(axis=1)
    for rank, index in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        style = dict(label="" if names is None else str(names[index])) if rank < 10 else dict(color="0.75", zorder=1)
        for_the_legend(*ax.plot(values[order], entries[index, order], **style))
    ax.set(xscale="log" if spans(values) else "linear", xlabel=name, ylabel="coefficient")
    return with_legend(ax)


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
    ax = axes_or_new(ax)
    for label, result in by_label(results).items():
        params = history_of(result, "record_every=1, record_params=True").params
        if params is None:
            raise ValueError("`results` holds no points. Solve with `record_params=True`.")
        path = np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(params)])
        if np.ndim(result.status) or path.shape[1] != 2:
            raise ValueError("`results` must be single runs of a problem with two unknowns. Use `convergence`.")
        if problem is not None:
            path = np.vstack([ravel(problem.domain.project(problem.x0))[0], path])
        line = for_the_legend(*ax.plot(*path.T, label=label, linewidth=1.2))
        ax.plot(*path[-1], marker="*", markersize=11, color=line.get_color())
    if limit is not None:
        ax.set(xlim=(-limit, limit), ylim=(-limit, limit))
    if problem is not None:
        _draw_flow(ax, problem)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return with_legend(ax)


def _draw_flow(ax: Any, problem: Any) -> None:
    limits, (start, unravel) = dict(xlim=ax.get_xlim(), ylim=ax.get_ylim()), ravel(problem.x0)
    xs, ys = np.meshgrid(*(np.linspace(low, high, 25) for low, high in limits.values()))
    points = np.column_stack([xs.ravel(), ys.ravel()]).astype(start.dtype)
    flow = -np.asarray(jax.vmap(lambda point: ravel(problem.operator(unravel(point)))[0])(points))
    ax.streamplot(xs, ys, *flow.T.reshape(2, *xs.shape), color="0.85", linewidth=0.6, density=0.7, zorder=0)
    ax.set(**limits)
