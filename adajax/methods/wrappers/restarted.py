"""Adaptive restarts for any adajax method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_number
from adajax._base.trees import Point, Scalar
from adajax._base.waiting import when_in_step
from adajax.methods.core.progress import restart_is_due
from adajax.methods.core.protocol import Method, advance, build
from adajax.methods.core.states import after_restart, find_answer, method_state, zero_count
from adajax.methods.wrappers.base import Wrapper, method_and_domain
from adajax.sets.geometry import Geometry


def restarted(method: Any, *, period: Scalar = 40, domain: Any = None, penalty: Any = None) -> Method:
    """Restarts a method as its error falls. On games and strongly monotone problems this makes 1/T a linear rate.

    After every `period` updates it spends one call on the method's answer, and compares the error there with that
    at the latest query. The error is the gap, or on an unbounded set the residual. It restarts from the better
    point if that error is 0.2 of the one at the last restart, or if the epoch has taken 0.36 of all updates
    (Applegate and others, 2021). The method keeps its adapted step size, but schedules start again. The answer is
    the best point seen. F must be continuous and free of noise.

    Args:
        method: An adajax method, alone or inside optax wrappers.
        period: The number of updates between two tests for a restart.
        domain: A set to stay in. By default it is that of `method`.
        penalty: A penalty to add to the objective. By default it is that of `method`.

    Examples:
        >>> game = problems.matrix_game([[2, -1], [-1, 1]])
        >>> print(adajax.solve(game, adajax.restarted(adajax.ada_peg()), tol=1e-6).converged)
        True
    """
    inner, domain = method_and_domain(method, domain, penalty)
    return build(Restarted(inner, as_number(period, "period", minimum=2), domain=domain))


class Candidate(NamedTuple):
    point: Point
    operator: Point
    error: jax.Array


@method_state(answer=lambda state: state.best)
class RestartedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    epoch_start: jax.Array
    since_probe: jax.Array
    probing: jax.Array  # whether the query point is the inner method's answer
    inner: optax.OptState
    held: Candidate  # the inner method's latest call, which waits during a probe
    first_error: jax.Array
    best: Point
    best_error: jax.Array


class Restarted(Wrapper):
    period: Scalar

    name = "restarted"

    def init(self, x: Point) -> RestartedState:
        zero, infinity = zero_count(), trees.scalar(jnp.inf, x)
        held = Candidate(x, optax.tree.zeros_like(x), infinity)
        return RestartedState(zero, zero, zero, jnp.asarray(False), self.inner_init(x), held, infinity, x, infinity)

    def step(self, g: Point, state: RestartedState, x: Point, geometry: Geometry) -> tuple[Point, RestartedState]:
        error = jax.lax.stop_gradient(geometry.stationarity(x, g))
        usable, feasible = self.extras.are_finite(g), state.probing | self.queries_are_feasible()
        call = Candidate(x, g, jnp.where(usable & feasible, error, jnp.inf))
        best, best_error = trees.select(call.error < state.best_error, (x, call.error), (state.best, state.best_error))
        probe = (trees.scalar(state.since_probe, x) >= self.period) & usable

        state, call = when_in_step(state.probing, lambda: self._after_probe(state, call), (state, call))
        query, inner = advance(self.inner, call.operator, state.inner, call.point, **self.inner_extras(geometry))
        query, inner = trees.select(probe, (find_answer(state.inner, x), state.inner), (query, inner))
        return query, state._replace(
            count=optax.safe_increment(state.count),
            since_probe=jnp.where(probe, 0, state.since_probe + 1),
            probing=probe,
            inner=inner,
            held=call,
            best=best if self.queries_are_feasible() else find_answer(inner, query),
            best_error=best_error,
        )

    def _after_probe(self, state: RestartedState, answer: Candidate) -> tuple[RestartedState, Candidate]:
        """The state, restarted if that is due, and the call with which the inner method goes on."""
        better = trees.select(answer.error <= state.held.error, answer, state.held)
        inner = after_restart(self.inner.init(better.point), state.inner)
        fresh = state._replace(inner=inner, epoch_start=state.count, first_error=better.error)
        due = restart_is_due(better.error, state.first_error, state.count - state.epoch_start, state.count)
        return trees.select(due & jnp.isfinite(better.error), (fresh, better), (state, state.held))
