"""Newton's method for minimisation."""

from typing import Any

import jax
import optax

from adajax._base.inputs import as_number
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION
from adajax.sets.geometry import Geometry


def newton(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    damping: Scalar = 0.0,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Newton's method, for smooth unconstrained problems of any conditioning: x ← x − η(H + damping·I)⁻¹g.

    Without damping and at η = 1 it converges quadratically near a minimum, but may diverge from further away
    (Nesterov, 2004). `cubic_newton` is safe from any start. It needs the extra `value_fn`.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        damping: A number that is added to the diagonal of the Hessian H.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> print(adajax.solve(problems.nesterov_worst(3), adajax.newton(), max_steps=1).params.round(2))
        [0.75 0.5  0.25]
    """
    damping = as_number(damping, "damping")
    return build(
        Newton(learning_rate, damping, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average)
    )


class Newton(InnerSolveRule):
    learning_rate: optax.ScalarOrSchedule
    damping: Scalar

    name, solves, takes_domain = "newton", MINIMIZATION, False

    def step(self, g: Point, state: SecondOrderState, x: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        eta, hessian = self.rate(self.learning_rate, state.count), jax.linearize(self.extras.gradient, x)[1]
        s, residual = self.solve(lambda v: optax.tree.add_scale(hessian(v), self.damping, v), g, symmetric=True)
        x_next = geometry.step(x, s, eta)
        return x_next, self.next_state(state, x_next, eta, residual)
