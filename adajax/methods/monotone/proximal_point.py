"""The proximal point method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import while_loop
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.contraction import ProjectionContraction
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.linear import gain
from adajax.methods.core.protocol import Method, advance, build
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def proximal_point(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_tol: Scalar | None = None,
    inner_steps: int = 10_000,
    domain: Any = None,
    average: Average = "last",
    penalty: Any = None,
) -> Method:
    """The proximal point method, which is stable at every step size: z⁺ = P(z − ηF(z⁺)).

    For a monotone F it converges at every η, and faster at a larger one. On f = xy, each step shrinks ‖z‖² by
    exactly 1/(1 + η²) (Rockafellar, 1976). The equation for z⁺ is solved by Newton's method, or on a domain by the
    rule of `auto_extragradient`, which needs more `inner_steps` as ηβ grows. It needs the extra `operator_fn`.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> x, y = adajax.solve(game, adajax.proximal_point(3.0), max_steps=1).params
        >>> print((x**2 + y**2).round(3))
        0.2
    """
    return build(
        ProximalPoint(
            learning_rate,
            inner_tol=inner_tol,
            inner_steps=inner_steps,
            domain=penalized(domain, penalty),
            average=average,
        )
    )


class ProximalPoint(InnerSolveRule):
    learning_rate: optax.ScalarOrSchedule

    name = "proximal_point"

    def step(self, g: Point, state: SecondOrderState, z: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        eta, operator = self.rate(self.learning_rate, state.count), self.extras.operator
        geometry = geometry.weighted(eta)  # the inner problem is η times the outer one
        shift = optax.tree.sub(g, operator(z))  # 0, unless an earlier transformation in a chain changed the gradient

        def regularized(u: Point) -> Point:
            """z⁺ solves the variational inequality of this strongly monotone operator."""
            return optax.tree.add_scale(optax.tree.sub(u, z), eta, optax.tree.add(operator(u), shift))

        # No solver gets below the rounding of the equation's terms, so a residual is measured against that too.
        stiffness = 1 + eta * gain(lambda v: jax.jvp(operator, (z,), (v,))[1], z)
        stiffness = jnp.where(jnp.isfinite(stiffness), stiffness, 1)
        rounding = trees.epsilon(z) * (stiffness * trees.norm(z) + eta * trees.norm(g))
        unit = geometry.residual(z, optax.tree.scale(eta, g)) + rounding / (self.aim(z) / 4)
        if geometry.is_everything:
            z_next, residual = self.newton_root(regularized, z, unit)
        else:
            short = jax.lax.stop_gradient(1 / stiffness)
            z_next, residual = self.implicit(
                lambda u: optax.tree.sub(u, geometry.step(u, regularized(u), short)),
                z,
                lambda: self._solve_on_domain(regularized, z, unit, geometry),
            )
        return z_next, self.next_state(state, z_next, eta, residual)

    def _solve_on_domain(
        self, operator: Callable[[Point], Point], z: Point, unit: jax.Array, geometry: Geometry
    ) -> tuple[Point, jax.Array]:
        method = build(ProjectionContraction())

        def iteration(carry: Any) -> Any:
            steps, query, state, _ = carry
            for _ in range(2):
                query, state = advance(method, operator(query), state, query, domain=geometry)
            return steps + 1, query, state, trees.divide(geometry.residual(state.z, state.operator_at_z), unit)

        def unfinished(carry: Any) -> jax.Array:
            return (carry[0] < self.inner_steps) & (carry[-1] > self.aim(z))

        start = trees.scalar(0, z), z, method.init(z), trees.scalar(jnp.inf, z)
        _, _, state, residual = while_loop(unfinished, iteration, start)
        return state.z, residual
