"""Giving an `estimate` its `step`.

Only a function that asks for the step is wrapped. It then takes a `Sample` in the place of its key, so that the step
passes through everything that passes on a key.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base.inputs import THREEFRY, required_parameters
from adajax._base.pytrees import Node, find_all
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary, varying_axes


class Sample(NamedTuple):
    key: jax.Array
    step: jax.Array


class Stepped(Node):
    """A user's estimate, as a function of a `Sample`. In a `Game` it may be one that asks for no step."""

    _data = ("estimate",)

    def __init__(self, estimate: Callable[..., Any]) -> None:
        self.estimate = estimate

    def __call__(self, *args: Any) -> Any:
        (sample,) = (own for own in args if isinstance(own, Sample))
        keywords = {"step": sample.step} if asks_for_step(self.estimate) else {}
        return self.estimate(*(sample.key if own is sample else own for own in args), **keywords)


def asks_for_step(estimate: Any) -> bool:
    """Whether it has a keyword-only `step` with no default. Any other `step` is the user's own."""
    step = required_parameters(estimate).get("step") if callable(estimate) else None
    return step is not None and step.kind is step.KEYWORD_ONLY


def check_step_is_keyword_only(estimate: Any, arguments: int) -> None:
    """`arguments` is the number that the estimate will get by position."""
    required = required_parameters(estimate) if callable(estimate) else {}
    if list(required)[arguments:] == ["step"] and not asks_for_step(estimate):
        raise TypeError("`estimate` gets the `step` only if that is keyword-only. End its parameters with `*, step`.")


def stepped(estimate: Any) -> Any:
    return Stepped(estimate) if asks_for_step(estimate) else estimate


def takes_samples(function: PyTree) -> bool:
    return bool(find_all(function, lambda node: isinstance(node, Stepped)))


def sample_for(function: PyTree, sample: Any) -> Any:
    """What a function takes in the place of its key, from a `Sample` or a bare key."""
    return sample.key if isinstance(sample, Sample) and not takes_samples(function) else sample


def example_sample(x0: Point, takes_step: bool) -> Any:
    key = jax.random.key(0, impl=THREEFRY)
    return vary(Sample(key, jnp.int32(0)) if takes_step else key, varying_axes(x0))
