"""Newton's system for a program's optimality conditions, factorised once and solved for several targets."""

import jax
import jax.numpy as jnp

from adajax._base import factorizations, matrices, trees
from adajax.methods.interior.program import DenseProgram, Iterate, outward

_TIGHT = 0.01  # a row with less give than this, in the scaled system, is so tight that Δx rounds its move away


class NewtonSystem:
    """With the slacks and multipliers eliminated, it is [[P + D, Aᵀ], [A, −W]]·(Δx, Δy) = a right-hand side.

    D is multiplier/slack for the bounds on x, and W is slack/multiplier for the rows. It is not reduced
    to normal equations, which would square its condition. Derivatives see only the residuals, and so are those of the
    point at which the conditions hold. They need a symmetric P.
    """

    def __init__(self, program: DenseProgram, at: Iterate, scale: jax.Array, is_symmetric: bool) -> None:
        self.program, self.at = jax.lax.stop_gradient((program, at))
        self.dual_residual, self.slack_residuals, self.equation_residual = _residuals(program, self.at)
        row_stiffness, x_stiffness = program.split((self.at.prices / self.at.slacks).sum(axis=0))
        is_equation, is_fixed = program.split(program.is_equation)
        give = jnp.where(is_equation, 0, 1 / row_stiffness)
        self.is_absent = jnp.concatenate([is_fixed, jnp.isinf(give)])
        self.give = jnp.where(jnp.isinf(give), 0, give)
        self.matrix, self.scale = self._equilibrated(x_stiffness, scale)
        # Dependent rows and free directions make it singular. Refinement takes the regularisation out again.
        signs = jnp.concatenate([jnp.ones_like(x_stiffness), -jnp.ones_like(give)])
        regularization = signs * jnp.where(self.is_absent, 1, trees.epsilon(scale))
        regular = self.matrix + jnp.diag(regularization)
        self.factors = factorizations.lu_of_transpose(regular if is_symmetric else regular.T)

    def _equilibrated(self, x_stiffness: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The matrix with entries of at most about 1, and its scale."""
        hessian, _, rows, _ = self.program
        curvature = jnp.diag(x_stiffness) + (0 if hessian is None else hessian)
        matrix = jnp.block([[curvature, rows.T], [rows, -jnp.diag(self.give)]])
        matrix = jnp.where(self.is_absent[:, None] | self.is_absent[None], 0, matrix)
        scale = jnp.minimum(scale, jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix))))
        sums = scale * matrices.term_sums(matrix, scale)
        scale *= jax.lax.rsqrt(jnp.where(sums > 0, sums, 1))
        return scale[:, None] * matrix * scale[None], scale

    def _solved(self, rhs: jax.Array, is_corrector: bool) -> jax.Array:
        rhs = jnp.where(self.is_absent, 0, rhs) * self.scale
        if not is_corrector:
            return factorizations.refined_solve(self.matrix, self.factors, rhs) * self.scale
        # Dependent equations leave part of their multipliers open. It returns to 0, lest its rounding drown the costs.
        prices = jnp.concatenate([jnp.zeros_like(self.at.x), self.program.split(self.at.equation_prices)[0]])
        nudged = rhs + trees.epsilon(rhs) * prices / self.scale
        return factorizations.nudged_solve(self.matrix, self.factors, rhs, nudged) * self.scale

    def direction(self, excess: jax.Array, is_corrector: bool = False) -> Iterate:
        """The move that removes all residuals, and lowers each product slack·multiplier by its `excess`."""
        program, at = self.program, self.at
        shifts = outward((at.prices * self.slack_residuals - excess) / at.slacks).sum(axis=0)
        row_shifts, x_shifts = program.split(shifts)
        row_errors, x_errors = program.split(self.equation_residual)
        # A fixed variable is at its bound already. Only a derivative moves it.
        fixed_move = -x_errors
        x_rhs = -self.dual_residual - x_shifts - program.curved(fixed_move)
        row_rhs = -row_errors - self.give * row_shifts - matrices.product(program.matrix, fixed_move)
        dx, dy = jnp.split(self._solved(jnp.concatenate([x_rhs, row_rhs]), is_corrector), [len(at.x)])
        dx += fixed_move

        row_scale = self.scale[len(dx) :]
        is_tight = self.give * row_scale * row_scale < _TIGHT
        row_moves = jnp.where(is_tight, self.give * (dy - row_shifts), matrices.product(program.matrix, dx))
        moves = jnp.concatenate([row_moves, dx])
        slacks = jnp.where(program.has_slack, -self.slack_residuals - outward(jnp.stack([moves, moves])), 0)
        prices = jnp.where(program.has_slack, -(excess + at.prices * slacks) / at.slacks, 0)
        equation_prices = jnp.where(program.is_equation, jnp.concatenate([dy, jnp.zeros_like(dx)]), 0)
        return Iterate(dx, slacks, prices, equation_prices)


def _residuals(program: DenseProgram, at: Iterate) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Of stationarity, of each slack, and of each equation."""
    y, x_multipliers = program.split(at.multipliers)
    gradient = program.curved(at.x) + program.cost + program.transposed(at.multipliers)
    gradient_terms = jnp.abs(program.cost) + matrices.term_sums(program.matrix, y, transposed=True)
    if program.hessian is not None:
        gradient_terms += matrices.term_sums(program.hessian, at.x)
    terms = jnp.concatenate([matrices.term_sums(program.matrix, at.x), jnp.abs(at.x)])
    rooms = program.rooms(at.x)
    # The mean of an equation's two bounds shares a derivative between them.
    equation_errors = (rooms[0] - rooms[1]) / 2
    return (
        _beyond_rounding(gradient, gradient_terms + jnp.abs(x_multipliers)),
        jnp.where(program.has_slack, _beyond_rounding(at.slacks - rooms, terms[None] + at.slacks), 0),
        jnp.where(program.is_equation, _beyond_rounding(equation_errors, terms), 0),
    )


def _beyond_rounding(residual: jax.Array, terms: jax.Array) -> jax.Array:
    """0 for mere rounding, which would block the steps once a slack is smaller. The derivative stays."""
    is_noise = jnp.abs(residual) <= trees.epsilon(residual) * terms
    return residual - jax.lax.stop_gradient(jnp.where(is_noise, residual, 0))
