"""Accelerated dual averaging, with a fixed or an adaptive step size."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core import averaging
from adajax.methods.core.adaptive_step import AdaptiveRule
from adajax.methods.core.averaging import Average, Mean, Sum, add, start_sum, update_running_mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def agd_plus(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = "linear", penalty: Any = None
) -> Method:
    """AGD+, an accelerated method for smooth f that evaluates it only at feasible points.

    With a = t/2 and A = Σa, it queries (A₋z̄ + az)/A, and then sets S += a·g, z = P(z₀ − ηS) and
    z̄ = (A₋z̄ + az)/A. At η = 1/β the error of z̄ is at most 2β‖z₀ − x*‖²/(T(T+1)) (Gasnikov and Nesterov, 2018;
    Cohen, Diakonikolas and Orecchia, 2018).

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: Which mean of the points z is the answer. The default, `"linear"`, is z̄.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: (x - 3) ** 2, 0.0, sets.Box(0, 1))
        >>> print(adajax.solve(problem, adajax.agd_plus(0.5)).params)
        1.0
    """
    return build(AGDPlus(learning_rate, domain=penalized(domain, penalty), average=average))


def ada_agd_plus(
    *,
    initial_step: Scalar | None = None,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "linear",
    per_coordinate: bool = False,
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """AdaAGD+, an accelerated method that need not be told whether f is smooth.

    It is `agd_plus` with 1/η² ← (1 + ‖z⁺ − z‖²/R²)/η² after each iteration. Up to logarithms, the error of z̄ falls
    as 1/T² if f is smooth and as 1/√T if it is not (Ene, Nguyen and Vladu, 2021).

    Args:
        initial_step: The first step size η₀. By default it is R/‖g₁‖, so that rescaling f changes nothing.
        diameter: R, by default the domain's. On an unbounded domain, give a bound on the distance to a solution.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: Which mean of the points z is the answer. The default, `"linear"`, is z̄.
        per_coordinate: Whether each coordinate gets its own step size. `diameter` is then R∞.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.
        step_scale: A number, or a schedule that counts iterations, by which each weight a is multiplied. For a number
            that is the same as scaling η, and at 0 the method rests. A decay of η would draw z back to its start.

    Examples:
        >>> problem = adajax.Minimization(lambda x: jnp.sum(x**2), [1.0, 0.0], sets.Simplex())
        >>> print(adajax.solve(problem, adajax.ada_agd_plus()).params.round(2))
        [0.5 0.5]
    """
    return build(
        AdaAGDPlus(
            initial_step,
            diameter,
            per_coordinate,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


@method_state(answer=lambda state: state.z_bar.value, kept_on_restart=("inverse_step",))
class AGDPlusState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    z0: Point
    gradient_sum: Sum  # under a schedule of scales, the pair of S and A
    z_bar: Sum
    mean: Mean | None  # only for an `average` other than z̄'s own
    z: Point = None  # this field and the next only for the adaptive step
    inverse_step: Sum | None = None


class _DualAveraging(Rule):
    solves = MINIMIZATION

    def init(self, x: Point) -> AGDPlusState:
        mean = None if self.average == "linear" else averaging.start_mean(x, self.average or "last")
        return AGDPlusState(zero_count(), x, start_sum(optax.tree.zeros_like(x)), start_sum(x), mean)

    def accelerate(
        self, g: Point, state: AGDPlusState, geometry: Geometry, eta: Scalar, metric: Point = None, scale: Any = 1.0
    ) -> tuple[Point, Point, AGDPlusState]:
        """The next query point, the new z, and the state. The `scale` of the weights is a number or a schedule."""
        t, mean, factor = trees.scalar(state.count, g) + 1, state.mean, self.rate(scale, state.count)
        if callable(scale):
            a, a_next = factor * t / 2, self.rate(scale, optax.safe_increment(state.count)) * (t + 1) / 2
            gradient_sum = add(state.gradient_sum, (optax.tree.scale(a, g), a))
            total, weight = gradient_sum.value
            share, next_share = trees.divide(a, weight), trees.divide(a_next, weight + a_next)
        else:
            gradient_sum = add(state.gradient_sum, optax.tree.scale(factor * t / 2, g))
            total, weight = gradient_sum.value, factor * t * (t + 1) / 4
            share, next_share = 2 / (t + 1), 2 / (t + 2)  # a/A
        z = geometry.weighted(weight).step(state.z0, total, eta, metric)
        z_bar = update_running_mean(state.z_bar, z, share)
        if mean is not None:
            mean = averaging.update_mean(mean, self.average or "last", state.count, factor * eta, z, z)
        state = state._replace(
            count=optax.safe_increment(state.count), gradient_sum=gradient_sum, z_bar=z_bar, mean=mean
        )
        return trees.lerp(z_bar.value, z, next_share), z, state


class AGDPlus(_DualAveraging):
    learning_rate: optax.ScalarOrSchedule

    name = "agd_plus"

    def step(self, g: Point, state: AGDPlusState, x: Point, geometry: Geometry) -> tuple[Point, AGDPlusState]:
        query, _, state = self.accelerate(g, state, geometry, self.rate(self.learning_rate, state.count))
        return query, state

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        constants.require_average(self.average, "linear")
        eta = constants.short_step_size(self.learning_rate)
        return 2 * constants.distance**2 / (eta * iterations * (iterations + 1))


class AdaAGDPlus(_DualAveraging, AdaptiveRule):
    name = "ada_agd_plus"

    def init(self, x: Point) -> AGDPlusState:
        state = super().init(x)._replace(z=x, inverse_step=self.start_inverse_step(x))
        with_weights = start_sum((state.gradient_sum.value, trees.scalar(0, x)))
        return state._replace(gradient_sum=with_weights) if callable(self.step_scale) else state

    def step(self, g: Point, state: Any, x: Point, geometry: Geometry) -> tuple[Point, AGDPlusState]:
        d = self.initial_inverse_step(state.inverse_step, g, x, geometry)
        query, z, state = self.accelerate(g, state, geometry, self.step_size(d), self.metric(d), self.step_scale)
        d = self.grow(d, self.size(optax.tree.sub(z, state.z)), x, geometry)
        return query, state._replace(z=z, inverse_step=d)
