"""Projected gradient descent."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from adajax._base.trees import Point
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def gradient_descent(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = "last", penalty: Any = None
) -> Method:
    """Projected gradient descent: x ← P(x − ηg).

    With a schedule and `average="step"` it is the projected subgradient method, whose error is at most
    (R² + G²Ση²)/(2Ση). With noisy gradients it is projected SGD (Nemirovski, Juditsky, Lan and Shapiro, 2009).

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: (x - 3) ** 2, 0.0, sets.Box(0, 1))
        >>> print(adajax.solve(problem, adajax.gradient_descent(0.1)).params)
        1.0
    """
    return build(GradientDescent(learning_rate, domain=penalized(domain, penalty), average=average))


@method_state()
class GradientDescentState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: Mean | None


class GradientDescent(Rule):
    learning_rate: optax.ScalarOrSchedule

    name = "gradient_descent"

    def init(self, x: Point) -> GradientDescentState:
        return GradientDescentState(zero_count(), self.start_mean(x))

    def step(
        self, g: Point, state: GradientDescentState, x: Point, geometry: Geometry
    ) -> tuple[Point, GradientDescentState]:
        eta = self.rate(self.learning_rate, state.count)
        x_next = geometry.step(x, g, eta)
        return x_next, GradientDescentState(optax.safe_increment(state.count), self.update_mean(state, x, x_next, eta))

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        if self.average not in ("last", None):
            constants.require_average(self.average, "step", *["uniform"] * (not callable(self.learning_rate)))
            # A game's gap is the worst over all points, but a minimisation needs only the distance to a solution.
            needs_distance = constants.is_minimization and not constants.geometry.is_bounded
            radius = constants.distance if needs_distance else constants.diameter()
            total, squares = self._sums_of_steps(iterations, constants)
            return (radius**2 + constants.gradient_bound**2 * squares) / (2 * total)
        if constants.is_minimization:
            eta = constants.short_step_size(self.learning_rate)
            return constants.distance**2 / (2 * eta * iterations)
        eta, mu, beta = constants.step_size(self.learning_rate), constants.strong_monotonicity, constants.lipschitz
        constants.require_at_most(eta, 2 * mu / beta**2, "the step size `learning_rate`", "2μ/β²")
        return constants.distance**2 * max(1 - 2 * eta * mu + (eta * beta) ** 2, 0) ** iterations

    def _sums_of_steps(self, iterations: np.ndarray, constants: Constants) -> tuple[np.ndarray, np.ndarray]:
        """Ση and Ση²."""
        if not callable(self.learning_rate):
            eta = constants.step_size(self.learning_rate)
            return eta * iterations, eta**2 * iterations
        etas = np.append(0.0, jax.vmap(self.learning_rate)(np.arange(iterations.max(initial=1), dtype=np.int32)))
        return np.cumsum(etas)[iterations.astype(int)], np.cumsum(etas**2)[iterations.astype(int)]
