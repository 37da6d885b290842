"""Extragradient and past extragradient, with step sizes from differences of the operator."""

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
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.methods.core.two_calls import next_phase
from adajax.methods.monotone.extragradient import ExtragradientState
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def ada_extragradient(
    *,
    initial_step: Scalar | None = None,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    per_coordinate: bool = False,
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """Adaptive extragradient, which has the best rate whether or not F is smooth. An iteration takes two updates.

    It sets x = P(z − ηF(z)) and 1/η⁺² = 1/η² + ‖F(x) − F(z)‖²/R². Then, with w = η⁺/η,
    z⁺ = P(wz + (1 − w)x − η⁺F(x)). The error of the mean is O(βR²/T) if F is Lipschitz, and O(RG/√T) if it is not
    (Ene and Nguyen, 2020).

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
        >>> print(adajax.solve(game, adajax.ada_extragradient(), tol=1e-2).converged)
        True
    """
    return build(
        AdaExtragradient(
            initial_step,
            diameter,
            per_coordinate,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


def ada_peg(
    *,
    initial_step: Scalar | None = None,
    diameter: Scalar | None = None,
    domain: Any = None,
    average: Average = "uniform",
    per_coordinate: bool = False,
    penalty: Any = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
) -> Method:
    """Adaptive past extragradient, which does the work of `ada_extragradient` with one call an iteration.

    It uses the previous F(x) in place of F(z), so T iterations take T + 1 updates. The error of the mean is at most
    5RG/√T + R²/(η₀T), and is O(βR²/T) if F is Lipschitz (Ene and Nguyen, 2020).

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
        >>> print(adajax.solve(game, adajax.ada_peg(), tol=1e-2).converged)
        True
    """
    return build(
        AdaPEG(
            initial_step,
            diameter,
            per_coordinate,
            domain=penalized(domain, penalty),
            average=average,
            step_scale=step_scale,
        )
    )


@method_state(answer=lambda state: state.z, kept_on_restart=("inverse_step",))
class AdaPEGState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    started: jax.Array
    z: Point
    previous_operator: Point
    inverse_step: Sum
    mean: Mean | None


class _FromDifferences(AdaptiveRule):
    def shorten(self, d: Sum, change: Point, z: Point, x: Point, geometry: Geometry) -> tuple[Sum, Point]:
        """1/η⁺ after the operator changed by `change`, and the point wz + (1 − w)x."""
        d_next = accumulate(d, self.size(change, over=self.radius(z, geometry)))
        share = jax.tree.map(lambda old, new: 1 - trees.divide(old, new, 1.0), d.value, d_next.value)  # 1 − w
        return d_next, jax.tree.map(trees.lerp, z, x, share) if self.per_coordinate else trees.lerp(z, x, share)


class AdaExtragradient(_FromDifferences):
    name, alternates = "ada_extragradient", True

    def init(self, x: Point) -> ExtragradientState:
        d, zeros = self.start_inverse_step(x), optax.tree.zeros_like(x)
        return ExtragradientState(zero_count(), jnp.asarray(False), x, self.start_mean(x), d, zeros)

    def step(self, g: Point, state: Any, query: Point, geometry: Geometry) -> tuple[Point, ExtragradientState]:
        d = self.initial_inverse_step(state.inverse_step, g, query, geometry)
        shortened = self.shorten(d, optax.tree.sub(g, state.operator_at_z), state.z, query, geometry)
        d_next, base = trees.select(state.looking_ahead, shortened, (d, query))
        next_query, eta = self.move(base, g, d_next, state.count, geometry), self.step_size(d, state.count)
        return next_query, next_phase(self, state, query, next_query, eta, inverse_step=d_next, operator_at_z=g)


class AdaPEG(_FromDifferences):
    name = "ada_peg"

    def init(self, x: Point) -> AdaPEGState:
        d, zeros = self.start_inverse_step(x), optax.tree.zeros_like(x)
        return AdaPEGState(zero_count(), jnp.asarray(False), x, zeros, d, self.start_mean(x))

    def step(self, g: Point, state: AdaPEGState, x: Point, geometry: Geometry) -> tuple[Point, AdaPEGState]:
        d = self.initial_inverse_step(state.inverse_step, g, x, geometry)
        d_next, base = self.shorten(d, optax.tree.sub(g, state.previous_operator), state.z, x, geometry)
        # The first update only supplies F(z₀).
        d_next, z = trees.select(state.started, (d_next, self.move(base, g, d_next, state.count, geometry)), (d, x))
        mean = self.update_mean(state, x, z, self.step_size(d, state.count), due=state.started)
        count = count_if(state.started, state.count)
        return self.move(z, g, d_next, count, geometry), AdaPEGState(count, jnp.asarray(True), z, g, d_next, mean)

    def iterations_in(self, calls: np.ndarray) -> np.ndarray:
        return calls - 1

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        constants.require(not self.per_coordinate, "`per_coordinate=False`")
        constants.require_exact_calls()
        radius, slope = self.radius_in_theorem(constants), constants.gradient_bound
        inverse_step = constants.first_slope / radius if self.initial_step is None else 1 / float(self.initial_step)
        return 5 * radius * slope / np.sqrt(iterations) + radius**2 * inverse_step / iterations
