"""Nesterov's accelerated gradient method."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_number, check_choice
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average, Mean, Sum, add, start_sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry


def nesterov(
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Literal["fista", "simple", "constant"] | None = None,
    condition_number: Scalar | None = None,
    domain: Any = None,
    average: Average = None,
    penalty: Any = None,
) -> Method:
    """Nesterov's accelerated method for smooth f: x⁺ = P(y − ηF(y)), and then y = x⁺ + m(x⁺ − x).

    The query point y may leave the domain, so f must be defined outside it. (`agd_plus` and `auto_gradient` stay
    inside.) At η = 1/β the error of x is at most 2β‖x₀ − x*‖²/(T+1)², and with constant momentum it falls as
    (1 − 1/√κ)ᵀ (Nesterov, 1983 and 2004; Beck and Teboulle, 2009; Su, Boyd and Candès, 2015).

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        momentum: The rule for m. `"fista"`, the default, is m = (t − 1)/t⁺ with t⁺ = (1 + √(1 + 4t²))/2.
            `"simple"` is m = (k − 1)/(k + 2). `"constant"` is m = (√κ − 1)/(√κ + 1).
        condition_number: κ = β/μ. Giving it selects constant momentum.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = problems.nesterov_worst(10)
        >>> print(adajax.solve(problem, adajax.nesterov(0.25), tol=1e-4).converged)
        True
    """
    known = condition_number is not None
    chosen = check_choice(momentum, "momentum", ("fista", "simple", "constant", None)) or (
        "constant" if known else "fista"
    )
    if (chosen == "constant") != known:
        raise ValueError('`condition_number` and `momentum="constant"` go together. Give both or neither.')
    kappa = as_number(condition_number, "condition_number", minimum=1) if known else 1.0
    return build(Nesterov(learning_rate, chosen, kappa, domain=penalized(domain, penalty), average=average))  # type: ignore[arg-type]


@method_state(answer=lambda state: state.x)
class NesterovState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    x: Point
    t: Sum
    mean: Mean | None


class Nesterov(Rule):
    learning_rate: optax.ScalarOrSchedule
    momentum: Literal["fista", "simple", "constant"]
    kappa: Scalar

    name, solves, stays_feasible = "nesterov", MINIMIZATION, False

    def init(self, x: Point) -> NesterovState:
        return NesterovState(zero_count(), x, start_sum(trees.scalar(1, x)), self.start_mean(x))

    def step(self, g: Point, state: NesterovState, y: Point, geometry: Geometry) -> tuple[Point, NesterovState]:
        eta, t = self.rate(self.learning_rate, state.count), state.t
        x = geometry.step(y, g, eta)
        if self.momentum == "fista":
            t = add(t, 0.5 + 0.25 / (jnp.sqrt(0.25 + t.value**2) + t.value))  # t⁺ − t, without cancellation
            m = (state.t.value - 1) / t.value
        elif self.momentum == "simple":
            k = trees.scalar(state.count, x) + 1
            m = (k - 1) / (k + 2)
        else:
            m = (jnp.sqrt(self.kappa) - 1) / (jnp.sqrt(self.kappa) + 1)
        mean = self.update_mean(state, x, x, eta)
        return trees.lerp(x, state.x, -m), NesterovState(optax.safe_increment(state.count), x, t, mean)

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        constants.require_average(self.average, None, "last")
        eta = constants.short_step_size(self.learning_rate)
        if self.momentum != "constant":
            return 2 * constants.distance**2 / (eta * (iterations + 1) ** 2)
        kappa = float(self.kappa)
        constants.require_at_most(1 / (eta * constants.strong_monotonicity), kappa, "1/(ημ)", "`condition_number`")
        return (1 - kappa**-0.5) ** iterations * (constants.first_error + constants.distance**2 / (2 * eta * kappa))
