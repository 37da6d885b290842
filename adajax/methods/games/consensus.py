"""Consensus optimisation."""

from typing import Any

import jax
import optax

from adajax._base.inputs import as_number
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.protocol import Method, build
from adajax.methods.descent.gradient_descent import GradientDescent, GradientDescentState
from adajax.sets.geometry import Geometry


def consensus(
    learning_rate: optax.ScalarOrSchedule, *, gamma: Scalar = 1.0, domain: Any = None, average: Average = "last"
) -> Method:
    """Consensus optimisation, which damps the rotation in an unconstrained game: z ← z − η(F + γJᵀF).

    J is the Jacobian of F, so JᵀF is the gradient of ½‖F‖². That term also attracts the iterate to any other zero
    of F (Mescheder, Nowozin and Geiger, 2017). It needs the extra `operator_fn`.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        gamma: γ, the weight of the damping.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.consensus(0.5), tol=1e-6).converged)
        True
    """
    return build(Consensus(learning_rate, as_number(gamma, "gamma"), domain=domain, average=average))


class Consensus(GradientDescent):
    gamma: Scalar

    name, takes_domain = "consensus", False

    def step(
        self, g: Point, state: GradientDescentState, z: Point, geometry: Geometry
    ) -> tuple[Point, GradientDescentState]:
        (damping,) = jax.vjp(self.extras.operator, z)[1](optax.tree.scale(self.gamma, g))
        return super().step(optax.tree.add(g, damping), state, z, geometry)
