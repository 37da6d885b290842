"""Choosing the best point of a method's grid."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from adajax._base.inputs import check_choice
from adajax.certificates.status import Status
from adajax.experiments.selection import method_axes, points_of
from adajax.solving.solution import error_name, has_only_estimates, own_numbers, quantity

FAILED = (Status.NON_FINITE, Status.INNER_SOLVE_FAILED, Status.NOT_RUN)
NO_CERTIFICATE = "The problem has only an `estimate`, and hence no value or gap"


class Choice(NamedTuple):
    point: dict[str, Any]
    edges: list[str]  # the names whose best value is the least or the largest of theirs
    failure: str | None  # why the choice means nothing
    instances_at_an_edge: int | None = None  # if each is tuned by itself


def default_metric(results: Iterable[Any]) -> str | None:
    """What stands in for the error where there is none: the first of the user's metrics, or else of the aux."""
    results = list(results)
    shared = [name for name in own_numbers(results[0]) if all(name in own_numbers(result) for result in results)]
    return min(shared, key=lambda name: name.partition(".")[0] not in (results[0].metrics or ()), default=None)


def calls_to_converge(result: Any) -> np.ndarray:
    return np.where(result.converged, np.asarray(result.steps), np.inf)


def check_ranking(result: Any, by: Any, maximize: Any) -> None:
    check_choice(by, "by", (None, "value", "gap", "residual", "steps", *own_numbers(result)))
    if check_choice(maximize, "maximize", (False, True)) and by in (None, "gap", "residual", "steps"):
        raise ValueError('`maximize=True` needs `by` to name a metric, or "value".')


def check_per_instance(per_instance: Any, has_instances: bool) -> None:
    if check_choice(per_instance, "per_instance", (False, True)) and not has_instances:
        raise ValueError("`per_instance=True` tunes each of the `instances`, but there are none. Leave it out.")


def rank(result: Any, by: str | None, maximize: bool, per_instance: bool = False) -> Choice:
    check_ranking(result, by, maximize)
    check_per_instance(per_instance, "instance" in result.axes)
    if by is None:
        score = np.where(result.converged, 0, quantity(result, error_name([result])))
    else:
        score = calls_to_converge(result) if by == "steps" else quantity(result, by) * (-1 if maximize else 1)
    points, sizes = points_of(result, method_axes(result)), dict(zip(result.axes, result.status.shape, strict=True))
    apart = ["instance"] * per_instance + list(result.problem_axes)
    shape, count = tuple(sizes[axis] for axis in apart), math.prod(sizes[axis] for axis in method_axes(result))

    def by_problem(array: Any) -> np.ndarray:
        """Axes: what is tuned apart, the runs that it is tuned on, grid point."""
        moved = np.moveaxis(np.asarray(array), list(map(result.axes.index, apart)), range(len(apart)))
        return moved.reshape(math.prod(shape), -1, count)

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
    point, at_an_edge = {}, {}
    for name, values in points.items():
        chosen = values[tied.argmax(axis=1)].reshape(shape)
        # By way of its shortest decimal, a float32 0.1 comes back as 0.1.
        chosen = chosen.astype(str).astype(float) if values.dtype.kind == "f" else chosen
        point[name] = chosen if shape else chosen.item()
        # Nothing lies beyond 0 or infinity, and a winner that ties with an inner point has levelled off.
        is_limit = (values == 0) | np.isinf(values)
        is_inner = ((values > values.min()) & (values < values.max())) | is_limit | (values.min() == values.max())
        at_an_edge[name] = ~(tied & is_inner).any(axis=1)
    edges = [name for name, is_edge in at_an_edge.items() if is_edge.any() and not failure]
    if not per_instance:
        return Choice(point, edges, failure)
    return Choice(
        point, edges, failure, np.reshape([*at_an_edge.values()], (len(points), shape[0], -1)).any((0, 2)).sum()
    )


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
    subject = f"The best point, {found},"
    if choice.instances_at_an_edge is not None:
        subject = f"For {choice.instances_at_an_edge} of the instances, the best {' or '.join(choice.edges)}"
    return f"{subject} is at the edge of the grid. Widen the grid: a better point may lie beyond it."
