"""Newton's method for games."""

from typing import Any

import jax
import optax

from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.protocol import Method, build
from adajax.sets.geometry import Geometry


def game_newton(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Regularised Newton for unconstrained games: Δz = −(J + I/η)⁻¹F, where J is the Jacobian of F.

    On a quadratic game it equals `proximal_point` (Schäfer and Anandkumar, 2019). It needs the extra `operator_fn`.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.game_newton(10.0), max_steps=20).converged)
        True
    """
    return build(
        GameNewton(learning_rate, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average)
    )


class GameNewton(InnerSolveRule):
    learning_rate: optax.ScalarOrSchedule

    name, takes_domain = "game_newton", False

    def step(self, g: Point, state: SecondOrderState, z: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        eta, jacobian = self.rate(self.learning_rate, state.count), jax.linearize(self.extras.operator, z)[1]
        s, residual = self.solve(lambda v: optax.tree.add_scale(v, eta, jacobian(v)), g)  # (I + ηJ)s = F
        z_next = geometry.step(z, s, eta)
        return z_next, self.next_state(state, z_next, eta, residual)
