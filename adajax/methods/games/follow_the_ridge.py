"""Follow-the-Ridge, for sequential games."""

from typing import Any

import jax
import optax

from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import TWO_PLAYERS, check_rate, players
from adajax.sets.geometry import Geometry


def follow_the_ridge(
    learning_rate: optax.ScalarOrSchedule,
    *,
    follower_rate: optax.ScalarOrSchedule | None = None,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Follow-the-Ridge, for unconstrained games in which x moves first and f need not be convex in x.

    The moves are Δx = −ηₓ∇ₓf and Δy = ηᵧ∇ᵧf + ηₓHᵧᵧ⁻¹Hᵧₓ∇ₓf. The last term keeps y at its best response to x, so
    that with small steps the stable points are the local minimax points (Wang, Zhang and Ba, 2020). It needs the
    parameters to be a pair (x, y), an invertible Hᵧᵧ, and the extra `operator_fn`.

    Args:
        learning_rate: The leader's step size ηₓ, as a number or a schedule.
        follower_rate: The follower's step size ηᵧ. By default it is ηₓ.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> game = adajax.MinMax(lambda x, y: -3 * x**2 - y**2 + 4 * x * y, 5.0, 7.0)
        >>> print(adajax.solve(game, adajax.follow_the_ridge(0.05), tol=1e-4).converged)
        True
    """
    rate = check_rate(learning_rate) if follower_rate is None else check_rate(follower_rate, "follower_rate")
    return build(
        FollowTheRidge(
            learning_rate, rate, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average
        )
    )


class FollowTheRidge(InnerSolveRule):
    learning_rate: optax.ScalarOrSchedule
    follower_rate: optax.ScalarOrSchedule

    name, solves, takes_domain = "follow_the_ridge", TWO_PLAYERS, False

    def step(self, g: Point, state: SecondOrderState, z: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        (x, y), operator = players(z, self.name), self.extras.operator
        eta_x, eta_y = self.rate(self.learning_rate, state.count), self.rate(self.follower_rate, state.count)
        dx = optax.tree.scale(-eta_x, g[0])
        # The operator's second part is −∇ᵧf, so these are −Hᵧᵧ and −HᵧₓΔx.
        own_curvature = jax.linearize(lambda y: operator((x, y))[1], y)[1]
        drift = jax.jvp(lambda x: operator((x, y))[1], (x,), (dx,))[1]
        correction, residual = self.solve(own_curvature, drift, symmetric=True)
        dy = optax.tree.sub(optax.tree.scale(-eta_y, g[1]), correction)
        z_next = geometry.step(z, (dx, dy), -1)
        return z_next, self.next_state(state, z_next, eta_x, residual)
