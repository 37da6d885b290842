"""Sparse fits with far more features than they use, solved on a few features at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax.methods.auto.quasi_newton import auto_quasi_newton
from adajax.methods.core.protocol import advance
from adajax.methods.core.rule import MINIMIZATION, OracleRule
from adajax.methods.core.states import find_answer, method_state, zero_count
from adajax.penalties.composite import Composite
from adajax.penalties.separable import ElasticNet
from adajax.problems.oracle import Oracle
from adajax.problems.structure import objective_of_features, shape_of_sparse_fit
from adajax.sets.geometry import Geometry

_LEAST_FEATURES, _LEAST_ENTRIES = 1000, 2**18  # below these, all features together cost as little
_FALL, _MOST_STEPS = 0.03, 100  # where a solve on one set ends; its residual must fall by this factor
_MOST_USED = 0.9  # of the set. Beyond that, too few places are left for new features

Objective = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def working_set_size(oracle: Oracle) -> int:
    """0 if no set would pay. A lasso uses at most as many features as there are examples."""
    examples, features = shape_of_sparse_fit(oracle) or (0, 0)
    if features < _LEAST_FEATURES or examples * features < _LEAST_ENTRIES:
        return 0
    return min(examples + examples // 4, features // 4)


@method_state()
class WorkingSetState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    gives_up: jax.Array


class _Solve(NamedTuple):
    query: jax.Array
    state: Any
    goes_on: jax.Array


class WorkingSet(OracleRule):
    """Each update takes the features in use and those nearest to entering, and runs `auto_quasi_newton` on them alone.

    It gives up if the set stays nearly full, or if a solve on it gets nowhere.
    """

    size: int

    name, solves, check_every = "working_set", MINIMIZATION, 1

    def init(self, x: jax.Array) -> WorkingSetState:
        return WorkingSetState(zero_count(), jnp.asarray(False))

    def step(
        self, g: jax.Array, state: WorkingSetState, x: jax.Array, geometry: Geometry
    ) -> tuple[jax.Array, WorkingSetState]:
        assert isinstance(geometry, Composite)
        count = optax.safe_increment(state.count)
        l1, l2 = geometry.elastic_weights(x)
        urgency = jnp.where(x != 0, jnp.inf, trees.divide(jnp.abs(g), l1, jnp.finfo(jnp.float32).max))
        chosen = jnp.sort(jax.lax.top_k(urgency.astype(jnp.float32), self.size)[1])
        penalty = ElasticNet.tree_unflatten((), (l1[chosen], l2[chosen]))

        used = jnp.count_nonzero(x)
        fits = used <= self.size
        objective = objective_of_features(self.oracle, chosen)
        found, has_gained = _solved(objective, Composite(None, penalty), x[chosen], g[chosen], fits)
        stays_full = jnp.minimum(used, jnp.count_nonzero(found)) > _MOST_USED * self.size
        return x.at[chosen].set(found), WorkingSetState(count, ~fits | stays_full | ~has_gained)


def _solved(
    objective: Objective, geometry: Geometry, x: jax.Array, g: jax.Array, is_wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A better point than x, and whether its residual is at most half as large."""
    method, first = auto_quasi_newton(), geometry.residual(x, g)

    def residual(state: Any) -> jax.Array:
        return geometry.residual(state.kept.point, state.kept.gradient)

    def step(last: _Solve) -> _Solve:
        value, gradient = objective(last.query)
        query, state = advance(method, gradient, last.state, last.query, domain=geometry, value=value)
        goes_on = (residual(state) > _FALL * first) & (state.count < _MOST_STEPS)
        return trees.select(last.goes_on, _Solve(query, state, goes_on), last)

    state = while_loop(lambda solve: any_run(solve.goes_on), step, _Solve(x, method.init(x), is_wanted)).state
    return find_answer(state, x), residual(state) <= first / 2
