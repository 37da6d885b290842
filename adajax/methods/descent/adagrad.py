"""AdaGrad, whose step size comes from the sizes of the gradients, and AdaGrad+, which uses the iterates' movement."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from adajax._base.trees import Point, Scalar
from adajax.methods.core.adaptive_step import AdaptiveRule, accumulate, first_gradient
from adajax.methods.core.averaging import Average, Mean, Sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def adagrad_norm(
    *,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """AdaGrad with one step size, for convex problems that may be non-smooth or noisy.

    It needs no Lipschitz constant. The rule is η = R/√Σ‖g‖², with this gradient included, and x ← P(x − ηg).
    The error of the mean is at most 3RG/(2√T), and at most 9βR²/(8T) if f is smooth with ∇f(x*) = 0
    (McMahan and Streeter, 2010; Duchi, Hazan and Singer, 2011).

    Args:
        diameter: R, by default the domain's. On an unbounded domain, the guarantee needs a bound on the distance to
            a solution here. Without one, R is 0.1·max(‖x‖, 1) at the current x, which suits training a network.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which every step is multiplied.

    Examples:
        >>> problem = adajax.Minimization(lambda x: jnp.abs(x - 0.3), 1.0, sets.Box(-1, 1))
        >>> print(adajax.solve(problem, adajax.adagrad_norm(), tol=0.01).converged)
        True
    """
    return build(
        AdaGradNorm(diameter=diameter, domain=penalized(domain, penalty), average=average, step_scale=step_scale)
    )


def adagrad_diagonal(
    *,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """AdaGrad with a step size for each coordinate, for gradients whose entries differ widely in size.

    With Dᵢ = √Σgᵢ²/R∞, the step is x ← P(x − g/D), projected in the metric D. The error of the mean is at most
    (2R∞/T)·Σᵢ√Σgᵢ², and at most 2βdR∞²/T if f is smooth with ∇f(x*) = 0 (Duchi, Hazan and Singer, 2011).

    Args:
        diameter: R∞, the largest range of one coordinate. By default it is the domain's. If that is unbounded, it is
            0.1·max(‖x‖∞, 1) at the current x, and the guarantee does not apply.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which every step is multiplied.

    Examples:
        >>> problem = adajax.Minimization(lambda x: 1e6 * x[0] + x[1], [0.5, 0.5], sets.Box(0, 1))
        >>> print(adajax.solve(problem, adajax.adagrad_diagonal(average=None), max_steps=1).params)
        [0. 0.]
    """
    return build(
        AdaGradDiagonal(
            diameter=diameter,
            per_coordinate=True,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


def adagrad_plus(
    *,
    initial_step: Scalar | None = None,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    per_coordinate: bool = False,
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """AdaGrad+, for constrained problems whose gradient does not vanish at the solution.

    It shortens the step by how far the iterate moves, which does vanish there: x⁺ = P(x − ηg), and then
    1/η² ← (1 + ‖x⁺ − x‖²/R²)/η². Up to logarithms, the error of the mean falls as 1/T if f is smooth and as 1/√T
    if it is not (Ene, Nguyen and Vladu, 2021).

    Args:
        initial_step: The first step size η₀. By default it is R/‖g₁‖, so that rescaling f changes nothing.
        diameter: R, by default the domain's. On an unbounded domain, give a bound on the distance to a solution.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        per_coordinate: Whether each coordinate gets its own step size. `diameter` is then R∞.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which every step is multiplied.

    Examples:
        >>> problem = adajax.Minimization(lambda x: (x - 3) ** 2, 0.0, sets.Box(0, 1))
        >>> print(adajax.solve(problem, adajax.adagrad_plus(), tol=0.01).converged)
        True
    """
    return build(
        AdaGradPlus(
            initial_step,
            diameter,
            per_coordinate,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


@method_state(kept_on_restart=("inverse_step",))
class AdaGradState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    inverse_step: Sum
    mean: Mean | None


class _AdaGrad(AdaptiveRule):
    def init(self, x: Point) -> AdaGradState:
        return AdaGradState(zero_count(), self.start_inverse_step(x), self.start_mean(x))


class AdaGradNorm(_AdaGrad):
    name, guesses_diameter = "adagrad_norm", True

    def step(self, g: Point, state: AdaGradState, x: Point, geometry: Geometry) -> tuple[Point, AdaGradState]:
        counted = first_gradient(g, x, geometry, state.count == 0)
        d = accumulate(state.inverse_step, self.size(counted, over=self.radius(x, geometry)))
        x_next = self.move(x, g, d, state.count, geometry)
        mean = self.update_mean(state, x, x_next, self.step_size(d, state.count))
        return x_next, AdaGradState(optax.safe_increment(state.count), d, mean)

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        radius = self.radius_in_theorem(constants)
        if constants.has_free_minimum:
            return 9 * constants.lipschitz * radius**2 / (8 * iterations)
        return 3 * radius * constants.gradient_bound / (2 * np.sqrt(iterations))


class AdaGradDiagonal(AdaGradNorm):
    name = "adagrad_diagonal"

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        """Σᵢ√Σgᵢ² is at most G√(dT)."""
        radius = self.radius_in_theorem(constants)
        if constants.has_free_minimum:
            return 2 * constants.lipschitz * constants.size * radius**2 / iterations
        return 2 * radius * constants.gradient_bound * np.sqrt(constants.size / iterations)


class AdaGradPlus(_AdaGrad):
    name = "adagrad_plus"

    def step(self, g: Point, state: AdaGradState, x: Point, geometry: Geometry) -> tuple[Point, AdaGradState]:
        d = self.initial_inverse_step(state.inverse_step, g, x, geometry)
        x_next = self.move(x, g, d, state.count, geometry)
        mean = self.update_mean(state, x, x_next, self.step_size(d, state.count))
        d = self.grow(d, self.size(optax.tree.sub(x_next, x)), x, geometry)
        return x_next, AdaGradState(optax.safe_increment(state.count), d, mean)
