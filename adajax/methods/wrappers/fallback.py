"""A subgradient method that takes over when a smooth method stalls at a kink."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax._base.waiting import when_in_step
from adajax.methods.core.progress import Progress, has_stalled, note_error, start_progress
from adajax.methods.core.protocol import Method, advance, build
from adajax.methods.core.states import find_answer, method_state, zero_count
from adajax.methods.descent.distance_over_gradients import AutoSubgradientState, DistanceOverGradients
from adajax.methods.wrappers.base import Wrapper, method_and_domain
from adajax.sets.geometry import Geometry


def with_fallback(method: Any, *, domain: Any = None, penalty: Any = None) -> Method:
    """Makes a method for smooth problems converge on non-smooth ones too.

    A method is stalled when its error has not fallen by a tenth during the latter half of the run. It then takes
    turns with `auto_subgradient`, until it makes progress again and has the lower error. The answer is that of the
    one with the lower error. So a smooth problem takes at most twice the calls, and usually no more, while a
    non-smooth one converges as 1/√T.

    Args:
        method: An adajax method, alone or inside optax wrappers.
        domain: A set to stay in. By default it is that of `method`.
        penalty: A penalty to add to the objective. By default it is that of `method`.

    Examples:
        >>> problem = adajax.Minimization(lambda x: jnp.abs(x - 0.3), 1.0, sets.Box(-1, 1))
        >>> print(adajax.solve(problem, adajax.with_fallback(adajax.auto_lbfgs()), tol=1e-2).converged)
        True
    """
    inner, domain = method_and_domain(method, domain, penalty)
    return build(WithFallback(inner, domain=domain))


class Fallback(NamedTuple):
    state: AutoSubgradientState
    query: Point
    mean_operator: Point
    error: jax.Array  # an estimate, from the mean of F in place of F at the mean


def _fallback_leads(state: Any) -> jax.Array:
    return state.fallback.error < state.progress.error


def _answer(state: Any) -> Point:
    mean = find_answer(state.fallback.state, state.fallback.query)
    return trees.select(_fallback_leads(state), mean, find_answer(state.inner, state.inner_query))


@method_state(
    answer=_answer,
    kept_on_restart=("inner",),
    averages_next_query=lambda state: state.on_fallback,
    answers_with_query_mean=_fallback_leads,
)
class FallbackState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    on_fallback: jax.Array  # whether the query point is the fallback's
    inner: optax.OptState
    inner_query: Point
    progress: Progress
    fallback: Fallback


def _subgradient_method() -> Method:
    return build(DistanceOverGradients(average="linear"))


class WithFallback(Wrapper):
    name = "with_fallback"

    def init(self, x: Point) -> FallbackState:
        fallback = Fallback(_subgradient_method().init(x), x, optax.tree.zeros_like(x), trees.scalar(jnp.inf, x))
        return FallbackState(zero_count(), jnp.asarray(False), self.inner_init(x), x, start_progress(x), fallback)

    def step(self, g: Point, state: FallbackState, x: Point, geometry: Geometry) -> tuple[Point, FallbackState]:
        query, inner = advance(self.inner, g, state.inner, x, **self.inner_extras(geometry))
        progress = note_error(state.progress, geometry.stationarity(x, g), state.count)
        waiting = state.inner_query, state.inner, state.progress
        query, inner, progress = trees.select(state.on_fallback, waiting, (query, inner, progress))
        fallback = when_in_step(
            state.on_fallback, lambda: self._fallback_step(g, state.fallback, x, geometry), state.fallback
        )
        turn = (has_stalled(progress, state.count) | (fallback.error < progress.error)) & ~state.on_fallback
        # The fallback starts where the method stalled.
        next_query = trees.select(turn & (fallback.state.count > 0), fallback.query, query)
        return next_query, FallbackState(optax.safe_increment(state.count), turn, inner, query, progress, fallback)

    def _fallback_step(self, g: Point, fallback: Fallback, x: Point, geometry: Geometry) -> Fallback:
        query, state = advance(_subgradient_method(), g, fallback.state, x, **self.inner_extras(geometry))
        mean_operator = trees.lerp(fallback.mean_operator, g, 2 / (trees.scalar(state.count, x) + 1))
        mean_operator = trees.select(state.count > fallback.state.count, mean_operator, fallback.mean_operator)
        error = geometry.stationarity(find_answer(state, x), mean_operator)
        return Fallback(state, query, mean_operator, jnp.where(state.count > 0, error, jnp.inf))

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        return True
