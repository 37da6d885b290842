"""Competitive gradient descent, in which each player answers the other's next move through B = ∇²ₓᵧf."""

from typing import Any

import jax
import optax

from adajax._base import trees
from adajax._base.inputs import as_number
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.inner_solves import InnerSolveRule, SecondOrderState
from adajax.methods.core.linear import Linear
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import TWO_PLAYERS, players
from adajax.sets.geometry import Geometry


def competitive_gradient(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Competitive gradient descent, for unconstrained games in which the players are strongly coupled.

    With B = ∇²ₓᵧf, the moves are Δx = −η(I + η²BBᵀ)⁻¹(∇ₓf + ηB∇ᵧf) and Δy = η(∇ᵧf + BᵀΔx). On a bilinear game it
    equals `proximal_point`, so no step is too long there (Schäfer and Anandkumar, 2019). It needs the parameters
    to be a pair (x, y), and the extra `operator_fn`.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.competitive_gradient(10.0), max_steps=20).converged)
        True
    """
    return build(
        Competitive(learning_rate, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average)
    )


def cubic_competitive_gradient(
    regularization: Scalar,
    *,
    inner_tol: Scalar | None = None,
    inner_steps: int = 1000,
    domain: Any = None,
    average: Average = "last",
) -> Method:
    """Competitive gradient descent with a cubic penalty on the moves in place of a step size.

    It steps to the saddle point of ⟨∇ₓf, Δx⟩ + ⟨∇ᵧf, Δy⟩ + ΔxᵀBΔy + (M/6)(‖Δx‖³ − ‖Δy‖³). This model leaves out
    each player's own curvature, and its effective step size, 2/(M‖Δ‖), grows near a solution. So it suits games
    where the coupling dominates. Otherwise it circles the solution at a distance of order 1/M. It needs the
    parameters to be a pair (x, y), and the extra `operator_fn`.

    Args:
        regularization: M.
        inner_tol: The relative residual that an inner solve must reach. By default it is ε^0.6.
        inner_steps: The most iterations of one inner solve.
        domain: Must be None, since the method has no constrained form.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.cubic_competitive_gradient(1.0), max_steps=10).converged)
        True
    """
    m = as_number(regularization, "regularization", strict=True)
    return build(CubicCompetitive(m, inner_tol=inner_tol, inner_steps=inner_steps, domain=domain, average=average))


class _Coupled(InnerSolveRule):
    solves, takes_domain = TWO_PLAYERS, False

    def coupling(self, z: Point) -> tuple[Linear, Linear]:
        """Products with B and with Bᵀ."""
        (x, y), operator = players(z, self.name), self.extras.operator
        b = jax.linearize(lambda y: operator((x, y))[0], y)[1]
        return b, jax.linearize(lambda x: optax.tree.scale(-1, operator((x, y))[1]), x)[1]


class Competitive(_Coupled):
    learning_rate: optax.ScalarOrSchedule

    name = "competitive_gradient"

    def step(self, g: Point, state: SecondOrderState, z: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        eta, (b, b_transposed) = self.rate(self.learning_rate, state.count), self.coupling(z)
        gx, gy = g[0], optax.tree.scale(-1, g[1])

        def system(v: Point) -> Point:
            return optax.tree.add_scale(v, eta, b(optax.tree.scale(eta, b_transposed(v))))

        rhs = optax.tree.add_scale(optax.tree.scale(-eta, gx), -eta, b(optax.tree.scale(eta, gy)))
        is_zero_sum = self.extras.keywords.get("problem_kind") != TWO_PLAYERS[-1]
        dx, residual = self.solve(system, rhs, symmetric=is_zero_sum)
        dy = optax.tree.scale(eta, optax.tree.add(gy, b_transposed(dx)))
        z_next = geometry.step(z, (dx, dy), -1)
        return z_next, self.next_state(state, z_next, eta, residual)


class CubicCompetitive(_Coupled):
    regularization: Scalar

    name = "cubic_competitive_gradient"

    def step(self, g: Point, state: SecondOrderState, z: Point, geometry: Geometry) -> tuple[Point, SecondOrderState]:
        (b, b_transposed), half_m = self.coupling(z), self.regularization / 2

        def stationarity(move: Point) -> Point:
            dx, dy = move
            linear = optax.tree.add(g[0], b(dy)), optax.tree.sub(g[1], b_transposed(dx))
            return optax.tree.add(linear, tuple(optax.tree.scale(half_m * trees.norm(d), d) for d in move))

        # The guess is the saddle for B = 0, perturbed so that neither move is 0, where the equations are singular.
        direction, slope = trees.normalize(g)
        perturbed = optax.tree.add_scale(direction, 0.1, trees.normalize(trees.irregular_like(g))[0])
        move, residual = self.newton_root(stationarity, optax.tree.scale(-trees.sqrt(slope / half_m), perturbed), slope)
        z_next = geometry.step(z, move, -1)
        return z_next, self.next_state(state, z_next, 1.0, residual)
