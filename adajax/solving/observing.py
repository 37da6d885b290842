"""The user's own quantities: `metrics`, and the aux of a problem's function."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.inputs import THREEFRY
from adajax._base.pytrees import Node
from adajax._base.tracing import Snapshot, snapshot
from adajax._base.trees import Point, PyTree
from adajax.certificates.certify import for_players
from adajax.problems.oracle import Oracle
from adajax.solving.solution import Solution
from adajax.solving.state import SolverState

_FROM_THE_RUN = "state", "last"


class Metrics(Node):
    """The user's `metrics` as they were when traced. `reads` names what they take from the run's state."""

    _data = ("function",)
    _static = ("reads",)

    def __init__(self, function: Snapshot, reads: tuple[str, ...]) -> None:
        self.function, self.reads = function, reads

    def __call__(self, x: Point, **from_the_run: PyTree) -> dict[str, Any]:
        return self.function(x, {name: from_the_run[name] for name in self.reads})


def reads_state(metrics: Any) -> bool:
    """Whether `with_metrics` may need the shapes of the method's state."""
    return callable(metrics) and "state" in _read_from_the_run(metrics)


def _read_from_the_run(metrics: Callable[..., Any]) -> tuple[str, ...]:
    """A parameter that is bound to a value of the user's, as in `lambda x, state=state`, keeps that value."""
    parameters = list(inspect.signature(metrics).parameters.values())[1:]
    unbound = (own.name for own in parameters if own.default is None or own.default is own.empty)
    return tuple(name for name in unbound if name in _FROM_THE_RUN)


def with_metrics(oracle: Oracle, metrics: Any, offered: dict[str, Any], state: PyTree) -> Oracle:
    """The oracle with `metrics`, which receive those of the `offered` values that they name.

    Args:
        state: The shapes of the method's state, if the metrics read it.
    """
    if metrics is None:
        return oracle
    example = 'as in `lambda x: {"norm": jnp.linalg.norm(x)}`'
    if not callable(metrics):
        raise TypeError(f"`metrics` must be one function that returns a dict, {example}, got {metrics!r}.")
    signature = inspect.signature(metrics)
    keywords = {name: offered[name] for name in list(signature.parameters)[1:] if name in offered}
    reads = tuple(name for name in _read_from_the_run(metrics) if name not in offered)
    try:
        signature.bind(None, **keywords, **dict.fromkeys(reads))
    except TypeError as error:
        raise TypeError(
            f"`metrics` cannot be called: {error}. It takes the point, and then any of these by name: "
            f"{', '.join([*offered, *_FROM_THE_RUN])}."
        ) from None

    def measure(x: Point, from_the_run: dict[str, PyTree]) -> dict[str, Any]:
        found = metrics(x, **keywords, **from_the_run)
        if not (isinstance(found, Mapping) and all(isinstance(name, str) for name in found)):
            raise TypeError(f"`metrics` returned shapes {trees.describe(found)}. Return a dict by name, {example}.")
        return jax.tree.map(jnp.asarray, dict(found))

    x0 = oracle.split(oracle.x0)[0]
    examples = {"last": x0, "state": state}
    return oracle.replace(metrics=Metrics(snapshot(measure, x0, {name: examples[name] for name in reads}), reads))


def sample_at(oracle: Oracle, state: SolverState, call: jax.Array, calls_of_a_sample: int = 1) -> Any:
    """What the estimate gets as its key, in the sample that begins with this call. None if the run has no noise."""
    if state.seed is None:
        return None
    key = jax.random.fold_in(jax.random.wrap_key_data(state.seed, impl=THREEFRY), call)
    return oracle.sample(key, call if calls_of_a_sample == 1 else call // calls_of_a_sample)


def with_observations(oracle: Oracle, solution: Solution) -> Solution:
    """The solution as the user sees it. Inside the loop, `params` is the whole point and nothing is observed."""
    state = solution.state
    fields = oracle.report(solution.params, None if oracle.aux is None else sample_at(oracle, state, solution.steps))
    if oracle.has_players_losses:
        losses, regrets, are_convex = oracle.standings(solution.params)
        fields |= dict(losses=losses, regrets=regrets)
        fields |= for_players(are_convex, solution.gap, solution.status, solution.reason)
    if oracle.metrics is not None:
        fields["metrics"] = oracle.metrics(fields["params"], last=oracle.stated(state.query), state=state.method)
    return dataclasses.replace(solution, **trees.without_weak_types(fields))


def without_observations(oracle: Oracle, solution: Solution) -> Solution:
    absent: dict[str, Any] = dict.fromkeys(("aux", "metrics", "multipliers", "violation", "losses", "regrets"))
    return dataclasses.replace(solution, params=oracle.point_of(solution), **absent)
