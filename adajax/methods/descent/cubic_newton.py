"""Newton's method with cubic regularisation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import check_positive
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.linear import gain
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION
from adajax.methods.descent.cubic_model import minimize_model
from adajax.sets.geometry import Geometry


def cubic_newton(
    regularization: Scalar | None = None,
    *,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Cubic Newton, a second-order method that converges from any start, also where f is not convex.

    Each step s minimises ⟨g, s⟩ + ½sᵀHs + (M/6)‖s‖³ globally. So f never rises beyond its rounding, and the method
    leaves a strict saddle even from exactly on it (Nesterov and Polyak, 2006). It needs the extra `value_fn`.

    Args:
        regularization: M, ideally the Lipschitz constant of the Hessian. By default it is adapted. An update that
            gains less than the model predicts stays in place and doubles M. A good update halves M, but not below
            the value given here.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> saddle = adajax.Minimization(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0.0, 0.0])
        >>> print(adajax.solve(saddle, adajax.cubic_newton(), max_steps=20, tol=0).value.round(6))
        0.0
    """
    regularization = check_positive(regularization, "regularization")
    return build(
        CubicNewton(regularization, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average)
    )


class CubicNewton(InnerSolveRule):
    regularization: Scalar | None

    name, solves, takes_domain = "cubic_newton", MINIMIZATION, False

    def init(self, x: Point) -> SecondOrderState:
        return super().init(x)._replace(regularization=trees.scalar(0, x))

    def step(self, g: Point, state: Any, x: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        f, eps = self.extras.objective, trees.epsilon(x)
        hessian = jax.linearize(self.extras.gradient, x)[1]
        if self.regularization is None:
            length = geometry.length_scale(x)
            natural = jax.lax.stop_gradient((trees.norm(g) / length + gain(hessian, x)) / length)
            m = jnp.where(state.regularization == 0, natural, jnp.maximum(state.regularization, eps * natural))
            m = jnp.where(m == 0, 1, m)
        else:
            m = jnp.maximum(state.regularization, self.regularization)

        def model_gradient(s: Point) -> Point:
            return optax.tree.add_scale(optax.tree.add(g, hessian(s)), m / 2 * trees.norm(s), s)

        s, residual = self.implicit(
            model_gradient, g, lambda: minimize_model(g, hessian, m, self.aim(x), self.inner_steps)
        )
        x_next, before = geometry.step(x, s, -1), f(x)
        predicted = trees.vdot(g, s) + trees.vdot(s, hessian(s)) / 2 + m / 6 * trees.norm(s) ** 3
        # With M given, any step that does not raise f stands, so that the rule is the textbook's.
        needed = jnp.minimum(predicted, 0) / 2 if self.regularization is None else 0
        accepted = f(x_next) - before <= needed + 4 * eps * jnp.abs(before)
        m_next = jnp.minimum(jnp.where(accepted, m / 2, 2 * m), jnp.finfo(m.dtype).max / 4)
        x_next = trees.select(accepted, x_next, x)
        return x_next, self.next_state(state._replace(regularization=m_next), x_next, 1.0, residual)
