"""The user's own quantities: `metrics`, and the aux of a problem's function."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.inputs import THREEFRY
from adajax._base.trees import Point
from adajax.problems.oracle import Oracle
from adajax.solving.solution import RunState, Solution


def bound_metrics(metrics: Any, offered: dict[str, Any]) -> Callable[[Point], dict[str, Any]] | None:
    """`metrics` as a function of the point alone. It receives those of the `offered` values that it names."""
    if metrics is None:
        return None
    example = 'as in `lambda x: {"norm": jnp.linalg.norm(x)}`'
    if not callable(metrics):
        raise TypeError(f"`metrics` must be one function that returns a dict, {example}, got {metrics!r}.")
    signature = inspect.signature(metrics)
    keywords = {name: offered[name] for name in list(signature.parameters)[1:] if name in offered}
    try:
        signature.bind(None, **keywords)
    except TypeError as error:
        raise TypeError(
            f"`metrics` cannot be called: {error}. It takes the point, and then any of these by name: "
            f"{', '.join(offered)}."
        ) from None

    def measure(x: Point) -> dict[str, Any]:
        found = metrics(x, **keywords)
        if not (isinstance(found, Mapping) and all(isinstance(name, str) for name in found)):
            raise TypeError(f"`metrics` returned shapes {trees.describe(found)}. Return a dict by name, {example}.")
        return jax.tree.map(jnp.asarray, dict(found))

    return measure


def sample_key(state: RunState, index: jax.Array) -> jax.Array | None:
    """The key of a run's sample number `index`; None if the run has no noise."""
    if state.seed is None:
        return None
    return jax.random.fold_in(jax.random.wrap_key_data(state.seed, impl=THREEFRY), index)


def with_observations(oracle: Oracle, solution: Solution) -> Solution:
    """The solution as the user sees it. Inside the loop, `params` is the whole point and nothing is observed."""
    key = sample_key(solution.state, solution.steps) if oracle.observers else None
    return dataclasses.replace(solution, **trees.without_weak_types(oracle.report(solution.params, key)))


def without_observations(oracle: Oracle, solution: Solution) -> Solution:
    absent: dict[str, Any] = dict.fromkeys(("aux", "metrics", "multipliers", "violation"))
    return dataclasses.replace(solution, params=oracle.point_of(solution), **absent)
