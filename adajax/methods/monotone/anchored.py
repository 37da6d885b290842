"""Extragradient that is drawn back toward its start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.core.two_calls import base_point, next_phase
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def anchored_extragradient(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = None, penalty: Any = None
) -> Method:
    """Lee and Kim's (2021) fast extragradient, whose last iterate has the optimal rate. An iteration takes two updates.

    In iteration k, from 0, it sets b = 1/(k + 1) and w = z + b(z₀ − z). Then x = P(w − (1 − b)ηF(z)) and
    z⁺ = P(w − ηF(x)). At η = 1/β, ‖F(z)‖ ≤ 2β‖z₀ − z*‖/k. That is proved only without a domain or a penalty. The
    rate stays 1/k even on an easy problem, so wrap it in `restarted` for high accuracy.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.anchored_extragradient(1.0), tol=1e-2).converged)
        True
    """
    return build(Anchored(learning_rate, domain=penalized(domain, penalty), average=average))


@method_state(answer=lambda state: state.z)
class AnchoredState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    z: Point
    anchor: Point
    mean: Mean | None


class Anchored(Rule):
    learning_rate: optax.ScalarOrSchedule

    name, alternates = "anchored_extragradient", True

    def init(self, x: Point) -> AnchoredState:
        return AnchoredState(zero_count(), jnp.asarray(False), x, x, self.start_mean(x))

    def step(self, g: Point, state: AnchoredState, query: Point, geometry: Geometry) -> tuple[Point, AnchoredState]:
        eta = self.rate(self.learning_rate, state.count)
        b = 1 / (trees.scalar(state.count, query) + 1)
        w = trees.lerp(base_point(state, query), state.anchor, b)
        next_query = geometry.step(w, g, trees.select(state.looking_ahead, eta, (1 - b) * eta))
        return next_query, next_phase(self, state, query, next_query, eta)

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        constants.require_average(self.average, None, "last")
        constants.require(constants.geometry.is_everything, "a problem with no `domain` and no `penalty`")
        return 2 * constants.distance / (constants.short_step_size(self.learning_rate) * iterations)
