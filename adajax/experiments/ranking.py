"""Choosing the best point of a method's grid."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from adajax._base.inputs import check_choice
from adajax.certificates.status import Status
from adajax.experiments.selection import axis_values, method_axes
from adajax.solving.solution import has_only_estimates, own_numbers

FAILED = (Status.NON_FINITE, Status.INNER_SOLVE_FAILED, Status.NOT_RUN)
NO_CERTIFICATE = "The problem has only an `estimate`, and hence no value or gap"


class Choice(NamedTuple):
    point: dict[str, Any]
    edges: list[str]  # the names whose best value is the first or the last of theirs
    failure: str | None  # why the choice means nothing


def error_name(sources: Iterable[Any]) -> str:
    """ "gap", or "residual" if some run or row of these has only that. Under constraints a small gap is not enough."""
    sources = list(sources)
    if any(source.violation is not None for source in sources):
        return "residual"
    lacks_gap = (np.isinf(np.asarray(source.gap)) & np.isfinite(np.asarray(source.residual)) for source in sources)
    return "residual" if any(map(np.any, lacks_gap)) else "gap"


def default_metric(results: Iterable[Any]) -> str | None:
    """What stands in for the error where there is none: the first of the user's metrics, or else of the aux."""
    results = list(results)
    shared = [name for name in own_numbers(results[0]) if all(name in own_numbers(result) for result in results)]
    return min(shared, key=lambda name: name.partition(".")[0] not in (results[0].metrics or ()), default=None)


def quantity(source: Any, name: str) -> np.ndarray:
    """A field of a solution or a history, or one of the user's own numbers."""
    is_field = name in ("gap", "residual", "value", "steps")
    return np.asarray(getattr(source, name) if is_field else own_numbers(source)[name], float)


def calls_to_converge(result: Any) -> np.ndarray:
    return np.where(result.converged, np.asarray(result.steps), np.inf)


def check_ranking(result: Any, by: Any, maximize: Any) -> None:
    check_choice(by, "by", (None, "value", "gap", "residual", "steps", *own_numbers(result)))
    if check_choice(maximize, "maximize", (False, True)) and by in (None, "gap", "residual", "steps"):
        raise ValueError('`maximize=True` needs `by` to name a metric, or "value".')


def rank(result: Any, by: str | None, maximize: bool) -> Choice:
    check_ranking(result, by, maximize)
    if by is None:
        score = np.where(result.converged, 0, quantity(result, error_name([result])))
    else:
        score = calls_to_converge(result) if by == "steps" else quantity(result, by) * (-1 if maximize else 1)
    values = {name: axis_values(result, name) for name in method_axes(result)}
    shape = tuple(len(axis_values(result, name)) for name in result.problem_axes)
    grid_shape = tuple(map(len, values.values()))

    def by_problem(array: Any) -> np.ndarray:
        """Axes: problem, instance, grid point."""
        return np.reshape(array, (-1, int(np.prod(shape)), int(np.prod(grid_shape)))).swapaxes(0, 1)

    failed, score, failure = by_problem(np.isin(result.status, FAILED)), by_problem(score), None
    if np.all(result.status == Status.NOT_RUN):
        failure = "No run has been made yet."
    elif failed.all():
        failure = f"Every run failed ({result.message}). Try a `grid` of shorter steps."
    elif by in (None, "gap", "residual", "value") and has_only_estimates(result):
        name = default_metric([result])
        failure = (
            f"{NO_CERTIFICATE}, so the grid points cannot be ranked. "
            + (f'Pass `by="{name}"`' if name else "Pass `metrics=`, and `by=` with a metric's name")
            + ", and `maximize=True` if higher is better."
        )
    elif not np.isfinite(score[~failed]).any():
        failure = (
            f"No run has a finite {by or 'gap or residual'}, so the grid points cannot be ranked. Choose another `by`: "
            'the gap needs a bounded set, and "steps" needs runs that converged.'
        )
    tied = np.stack(list(map(_winners, failed, score, by_problem(result.steps))))
    winners = np.unravel_index(tied.argmax(axis=1).reshape(shape), grid_shape)
    point, edges = {}, []
    positions = np.indices(grid_shape).reshape(len(grid_shape), -1)
    for (name, axis), winner, position in zip(values.items(), winners, positions, strict=True):
        # By way of its shortest decimal, a float32 0.1 comes back as 0.1.
        chosen = np.asarray(axis[winner]).astype(str).astype(float) if axis.dtype.kind == "f" else axis[winner]
        point[name] = chosen if shape else chosen.item()
        # Nothing lies beyond 0 or infinity, and a winner that ties with an inner point has levelled off.
        is_limit = (axis == 0) | np.isinf(axis)
        is_inner = ((axis > axis.min()) & (axis < axis.max())) | is_limit | (axis.min() == axis.max())
        edges += [] if (tied & is_inner[position]).any(axis=1).all() else [name]
    return Choice(point, [] if failure else edges, failure)


def _winners(failed: np.ndarray, score: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which grid points have the fewest failures, then the lowest median score, and then the fewest steps."""
    wins = failed.sum(axis=0) == failed.sum(axis=0).min()
    if failed.all():
        return wins
    for values in (np.where(np.isnan(score), np.inf, score), steps):
        medians = np.nanmedian(np.where(failed, np.nan, values)[:, wins], axis=0)
        wins[wins] = medians == medians.min()
    return wins


def edge_warning(choice: Choice) -> str:
    found = " and ".join(f"{name}={choice.point[name]}" for name in choice.edges)
    return f"The best point, {found}, is at the edge of the grid. Widen the grid: a better point may lie beyond it."
