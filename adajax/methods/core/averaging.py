"""Running sums and means that stay accurate over millions of float32 steps."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import optax

from adajax._base import trees
from adajax._base.trees import PyTree, Scalar

Average: TypeAlias = Literal["uniform", "step", "linear", "last"] | None


def check_average(average: Any, name: str) -> Average:
    if not isinstance(average, str | None) or average not in ("uniform", "step", "linear", "last", None):
        raise ValueError(f'`{name}` must be "uniform", "step", "linear", "last" or None, got {average!r}.')
    return average  # type: ignore[return-value]


class Sum(NamedTuple):
    """A Kahan sum: `error` holds what rounding has kept out of `value`."""

    value: PyTree
    error: PyTree


def start_sum(value: PyTree) -> Sum:
    return Sum(value, optax.tree.zeros_like(value))


def add(total: Sum, increment: PyTree) -> Sum:
    owed = optax.tree.add(increment, total.error)
    value = optax.tree.add(total.value, owed)
    return Sum(value, optax.tree.sub(owed, optax.tree.sub(value, total.value)))


def update_running_mean(mean: Sum, target: PyTree, fraction: Scalar) -> Sum:
    """mean + fraction·(target − mean). A fraction of 1 gives `target` exactly."""
    moved = add(mean, jax.tree.map(lambda m, t: fraction * (t - m), mean.value, target))
    return trees.select(fraction == 1, start_sum(target), moved)


class Mean(NamedTuple):
    """A weighted mean of iterates, which is in `value`. Fields that its kind of average does not need are None."""

    value: PyTree
    error: PyTree
    weight: Sum | None


def start_mean(x: PyTree, average: Average) -> Mean | None:
    if average in (None, "last"):
        return None if average is None else Mean(x, None, None)
    return Mean(*start_sum(x), start_sum(trees.scalar(0, x)) if average == "step" else None)


def update_mean(
    mean: Any,
    average: Average,
    count: jax.Array,
    step: Scalar,
    visited: PyTree,
    latest: PyTree,
    due: Any = True,
) -> Mean | None:
    """The mean after one more iteration, if one is `due`.

    Args:
        count: The number of earlier iterations.
        step: This iteration's step size.
        visited: The point that a mean takes in.
        latest: The last iterate.
    """
    if average is None or due is False:
        return mean
    if average == "last":
        return Mean(trees.select(due, latest, mean.value), None, None)
    weight, t = mean.weight, trees.scalar(count, visited) + 1
    if average == "step":
        weight = add(weight, step)
        fraction = trees.divide(step, weight.value)
    else:
        fraction = 1 / t if average == "uniform" else 2 / (t + 1)
    return trees.select(due, Mean(*update_running_mean(Sum(mean.value, mean.error), visited, fraction), weight), mean)
