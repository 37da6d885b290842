"""The phase of a method that calls the operator twice in an iteration: at z, and then at a point x ahead of it."""

from typing import Any

import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import count_if


def base_point(state: Any, query: Point) -> Point:
    """z, from which both updates of an iteration step."""
    return trees.select(state.looking_ahead, state.z, query)


def next_phase(rule: Rule, state: Any, query: Point, next_query: Point, eta: Scalar, **fields: Any) -> Any:
    """The state after an update that moved from `query` to `next_query`. The mean takes in the points x."""
    is_second = state.looking_ahead
    return state._replace(
        count=count_if(is_second, state.count),
        looking_ahead=jnp.logical_not(is_second),
        z=trees.select(is_second, next_query, query),
        mean=rule.update_mean(state, query, next_query, eta, due=is_second),
        **fields,
    )
