"""Extragradient with a second step of adapted length, for some problems that are not monotone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_number, require
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule, check_rate
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.methods.core.two_calls import base_point
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def extragradient_plus(
    learning_rate: optax.ScalarOrSchedule,
    delta: Scalar = 0.0,
    *,
    domain: Any = None,
    average: Average = None,
    penalty: Any = None,
) -> Method:
    """Adaptive EG+ (Pethick, Latafat, Patrinos, Fercoq and Cevher, 2022), which escapes some limit cycles.

    An iteration takes two updates: x = P(z − ηF(z)), and then z⁺ = z + αd, where d = (x − z) − η(F(x) − F(z)) and
    α = δ/η + ⟨x − z, d⟩/‖d‖². For η < 1/β it converges if some solution has ⟨F(x), x − x*⟩ ≥ δ‖F(x)‖² for every x.
    That weak Minty condition holds with δ = 0 for a monotone F. The answer is x, since z may leave the domain, so F
    must be defined outside it.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations. Take it near 1/β.
        delta: δ, above −η/2 and at most 0. A lower one covers more problems, with shorter steps.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y - 0.15 * (x**2 - y**2), 1.0, 1.0)  # x is concave, and y convex
        >>> print(adajax.solve(game, adajax.extragradient_plus(0.9, -0.3), tol=1e-4).converged)
        True
    """
    rate = check_rate(learning_rate)
    delta = require(
        as_number(delta, "delta", minimum=-np.inf),
        lambda _, delta, rate: (delta == 0) | ((delta < 0) & (delta > -rate / 2)),
        "`delta` must be at most 0, and above −learning_rate/2. Bring it nearer to 0.",
        np.inf if callable(rate) else rate,
    )
    return build(ExtragradientPlus(rate, delta, domain=penalized(domain, penalty), average=average))


@method_state(answer=lambda state: state.x)
class ExtragradientPlusState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    z: Point
    operator_at_z: Point
    x: Point
    mean: Mean | None


class ExtragradientPlus(Rule):
    learning_rate: optax.ScalarOrSchedule
    delta: Scalar

    name, alternates, stays_feasible = "extragradient_plus", True, False

    def init(self, x: Point) -> ExtragradientPlusState:
        zeros = optax.tree.zeros_like(x)
        return ExtragradientPlusState(zero_count(), jnp.asarray(False), x, zeros, x, self.start_mean(x))

    def step(
        self, g: Point, state: ExtragradientPlusState, query: Point, geometry: Geometry
    ) -> tuple[Point, ExtragradientPlusState]:
        eta, is_second = self.rate(self.learning_rate, state.count), state.looking_ahead
        z = base_point(state, query)
        x = trees.select(is_second, query, geometry.step(z, g, eta))

        ahead = optax.tree.sub(x, z)
        d = optax.tree.add_scale(ahead, -eta, optax.tree.sub(g, state.operator_at_z))
        unit, length = trees.normalize(d)
        alpha = trees.divide(self.delta, eta) + trees.divide(trees.vdot(ahead, unit), length)
        next_query = trees.select(is_second, optax.tree.add_scale(z, alpha, d), x)

        mean = self.update_mean(state, x, x, eta, due=is_second)
        count = count_if(is_second, state.count)
        return next_query, ExtragradientPlusState(count, jnp.logical_not(is_second), z, g, x, mean)
