"""The adaptive golden ratio algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core import local_step
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry

_PHI = 1.5
_GROWTH = 1 / _PHI + 1 / _PHI**2


def golden_ratio(
    *, initial_step: Scalar | None = None, domain: Any = None, average: Average = "last", penalty: Any = None
) -> Method:
    """Malitsky's (2020) adaptive golden ratio algorithm: one call an iteration, with no step size and no line search.

    With φ = 1.5, ρ = 1/φ + 1/φ² and L = ‖F(x) − F(x₋)‖/‖x − x₋‖, it sets η = min(ρη₋, φθ₋/(4η₋L²)),
    x̄ = ((φ − 1)x + x̄₋)/φ, x⁺ = P(x̄ − ηF(x)) and θ = φη/η₋. The first update is a plain step, after which x̄ = x and
    θ = 1. The last iterate converges if F is monotone and locally Lipschitz.

    Args:
        initial_step: The step size of the first update, which is then the first η₋. By default that update is a short
            probe, and the first η₋ is φ/2L.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.nash_cournot(), adajax.golden_ratio()).params.round(1))
        [36.9 41.8 43.7 42.7 39.2]
    """
    return build(GoldenRatio(initial_step, domain=penalized(domain, penalty), average=average))


@method_state()
class GoldenRatioState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step: LocalStep  # it is warming up while only the first update has been made
    theta: jax.Array
    x_bar: Point
    previous: Point
    previous_operator: Point
    mean: Mean | None


class GoldenRatio(Rule):
    initial_step: Scalar | None = None

    name = "golden_ratio"

    def init(self, x: Point) -> GoldenRatioState:
        zeros = optax.tree.zeros_like(x)
        return GoldenRatioState(zero_count(), local_step.start(x), trees.scalar(1, x), x, x, zeros, self.start_mean(x))

    def step(self, g: Point, state: GoldenRatioState, x: Point, geometry: Geometry) -> tuple[Point, GoldenRatioState]:
        last, is_early = state.step
        lipschitz = local_step.lipschitz(x, g, state.previous, state.previous_operator)
        if self.initial_step is None:
            last = jnp.where(is_early & (last > 0), trees.divide(_PHI / 2, lipschitz, last), last)
        limit = trees.divide(_PHI * state.theta / 4 * last, (last * lipschitz) ** 2, jnp.inf)
        adapted = local_step.adapt(LocalStep(last, jnp.asarray(False)), limit, _GROWTH, jnp.asarray(True))
        eta = local_step.ready(adapted, x, g, geometry, self.initial_step).size

        x_bar = trees.select(is_early, x, trees.lerp(x, state.x_bar, 1 / _PHI))
        x_next = geometry.step(x_bar, g, eta)
        theta = trees.divide(_PHI * eta, last, 1.0)
        mean = self.update_mean(state, x, x_next, eta)
        return x_next, GoldenRatioState(
            optax.safe_increment(state.count), LocalStep(eta, last == 0), theta, x_bar, x, g, mean
        )
