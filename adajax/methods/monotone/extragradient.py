"""Extragradient with a given step size, and the two variants that change only the step size after an iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core.adaptive_step import AdaptiveRule, accumulate
from adajax.methods.core.averaging import Average, Mean, Sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.core.two_calls import base_point, next_phase
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def extragradient(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = "uniform", penalty: Any = None
) -> Method:
    """Extragradient, the standard method for games and monotone inequalities. An iteration takes two updates.

    It looks ahead to x = P(z − ηF(z)), and then steps with the operator there: z⁺ = P(z − ηF(x)). The error of the
    mean of the points x is at most βR²/(2T) at η = 1/β, and at most 2GR/√T at η = R/(2G√T). If F is strongly
    monotone, the last z converges linearly, and `average=None` returns it (Korpelevich, 1976).

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = problems.matrix_game([[2, -1], [-1, 1]])
        >>> print(adajax.solve(game, adajax.extragradient(0.3), tol=1e-3).converged)
        True
    """
    return build(Extragradient(learning_rate, domain=penalized(domain, penalty), average=average))


def universal_extragradient(
    *,
    initial_step: Scalar | None = None,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    per_coordinate: bool = False,
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """Extragradient that shortens its step by how far it moves, for operators that may be non-smooth or noisy.

    After each iteration, 1/η² ← (1 + (‖x − z‖² + ‖x − z⁺‖²)/(2R²))/η². Up to logarithms, the error of the mean falls
    as 1/T if F is Lipschitz, and as 1/√T if it is only bounded or is noisy (Bach and Levy, 2019).

    Args:
        initial_step: The first step size η₀. By default it is R/‖g₁‖, so that rescaling f changes nothing.
        diameter: R, by default the domain's. On an unbounded domain, give a bound on the distance to a solution.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        per_coordinate: Whether each coordinate gets its own step size. `diameter` is then R∞.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which every step is multiplied.

    Examples:
        >>> game = problems.matrix_game([[2, -1], [-1, 1]])
        >>> print(adajax.solve(game, adajax.universal_extragradient(), tol=1e-2).converged)
        True
    """
    return build(
        UniversalExtragradient(
            initial_step,
            diameter,
            per_coordinate,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


def adaprox(
    *,
    initial_step: Scalar = 1.0,
    domain: Any = None,
    average: Average = "step",
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """AdaProx, an adaptive extragradient method that needs no diameter, and so suits unbounded domains.

    The step size is η = 1/√(1/η₀² + Σ‖F(x) − F(z)‖²), summed over earlier iterations. If F is Lipschitz, η has a
    positive limit, and the error of the η-weighted mean falls as 1/T (Antonakopoulos, Belmega and Mertikopoulos,
    2021).

    Args:
        initial_step: The first step size η₀.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which every step is multiplied.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.adaprox(), tol=1e-2).converged)
        True
    """
    return build(
        AdaProx(
            1.0 if initial_step is None else initial_step,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


@method_state(answer=lambda state: state.z, kept_on_restart=("inverse_step",))
class ExtragradientState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array  # whether the query point is x, not z
    z: Point
    mean: Mean | None
    inverse_step: Sum | None = None
    operator_at_z: Point = None


class Extragradient(Rule):
    learning_rate: optax.ScalarOrSchedule

    name, alternates = "extragradient", True

    def init(self, x: Point) -> ExtragradientState:
        return ExtragradientState(zero_count(), jnp.asarray(False), x, self.start_mean(x))

    def step(
        self, g: Point, state: ExtragradientState, query: Point, geometry: Geometry
    ) -> tuple[Point, ExtragradientState]:
        eta = self.rate(self.learning_rate, state.count)
        next_query = geometry.step(base_point(state, query), g, eta)
        return next_query, next_phase(self, state, query, next_query, eta)

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        if self.average in ("last", None):
            eta = constants.short_step_size(self.learning_rate, 4)
            return constants.distance**2 * (1 - eta * constants.strong_monotonicity) ** iterations
        constants.require_average(self.average, "uniform", "step")
        constants.require_exact_calls()
        if "gradient_bound" in constants.given:
            eta = constants.step_size(self.learning_rate)
            return constants.diameter() ** 2 / (2 * eta * iterations) + 2 * eta * constants.gradient_bound**2
        eta = constants.short_step_size(self.learning_rate, remedy=". With `gradient_bound=`, any will do")
        return constants.diameter() ** 2 / (2 * eta * iterations)


class UniversalExtragradient(AdaptiveRule):
    name, alternates = "universal_extragradient", True

    def init(self, x: Point) -> ExtragradientState:
        return ExtragradientState(zero_count(), jnp.asarray(False), x, self.start_mean(x), self.start_inverse_step(x))

    def step(self, g: Point, state: Any, query: Point, geometry: Geometry) -> tuple[Point, ExtragradientState]:
        z, d = base_point(state, query), self.initial_inverse_step(state.inverse_step, g, query, geometry)
        next_query = self.move(z, g, d, state.count, geometry)
        distances = (self.size(optax.tree.sub(query, end), over=2**0.5) for end in (z, next_query))
        d_next = trees.select(state.looking_ahead, self.grow(d, jax.tree.map(trees.hypot, *distances), z, geometry), d)
        return next_query, next_phase(
            self, state, query, next_query, self.step_size(d, state.count), inverse_step=d_next
        )


class AdaProx(UniversalExtragradient):
    name = "adaprox"

    def init(self, x: Point) -> ExtragradientState:
        return super().init(x)._replace(operator_at_z=optax.tree.zeros_like(x))

    def step(self, g: Point, state: Any, query: Point, geometry: Geometry) -> tuple[Point, ExtragradientState]:
        d = self.initial_inverse_step(state.inverse_step, g, query, geometry)
        next_query = self.move(base_point(state, query), g, d, state.count, geometry)
        d_next = trees.select(state.looking_ahead, accumulate(d, trees.distance(g, state.operator_at_z)), d)
        return next_query, next_phase(
            self, state, query, next_query, self.step_size(d, state.count), inverse_step=d_next, operator_at_z=g
        )
