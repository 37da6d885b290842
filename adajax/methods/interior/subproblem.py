"""The quadratic program whose solution is the next move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.control import while_loop
from adajax._base.trees import Point
from adajax.methods.interior.mehrotra import iteration
from adajax.methods.interior.program import DenseProgram, Iterate, first_iterate
from adajax.problems.dense import DenseRows

_MOST_ITERATIONS, _AGREEMENT = 30, 0.1
_COST_OF_VIOLATION = 1e4  # times what the objective could change by


class Linearization(NamedTuple):
    """One call of a problem, on flat vectors."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    rows: jax.Array
    jacobian: jax.Array

    def violations(self, bounds: jax.Array) -> jax.Array:
        return self.rows - jnp.clip(self.rows, *bounds[:, : len(self.rows)])

    def gradient_with(self, multipliers: jax.Array) -> jax.Array:
        """They may be those of the first rows alone."""
        return self.gradient + matrices.product(self.jacobian[: len(multipliers)], multipliers, transposed=True)


def linearized(z: Point, g: Point, value: Any, rows: DenseRows) -> Linearization:
    (x, y), (gradient, minus_c) = (jnp.split(trees.ravel(pair)[0], [optax.tree.size(z[0])]) for pair in (z, g))
    jacobian = rows.jacobian(z[0])
    # A norm has no slope at 0. And only the start of a warm run has multipliers, whose Jᵀy is in the operator.
    jacobian = jnp.where(jnp.isnan(jacobian), 0, jacobian)
    gradient -= matrices.product(jacobian[: len(y)], y, transposed=True)
    values = jnp.concatenate([-minus_c, matrices.product(jacobian[len(y) :], x)])
    return Linearization(x, trees.scalar(value, x), gradient, values, jacobian)


class Move(NamedTuple):
    direction: jax.Array
    multipliers: jax.Array
    left_over: jax.Array  # the fraction of the violations that the linearised rows keep


class _Solving(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    iterate: Iterate
    move: Move
    goes_on: jax.Array


def best_move(
    at: Linearization, hessian: jax.Array, bounds: jax.Array, scale_of_value: jax.Array, is_symmetric: bool = True
) -> Move:
    """Minimises the quadratic model subject to the linearised rows. `bounds` are those of the rows and then of x.

    Those rows may conflict. So one more variable lets them keep a fraction of their violations, at a high cost
    (Powell, 1978). `scale_of_value` is roughly what the objective could change by. In a game, `hessian` is the
    Jacobian of the operator, and the move goes to the equilibrium of the model.
    """
    # Rows that depend on each other would conflict by their rounding, and get huge multipliers.
    is_met = jnp.abs(at.violations(bounds)) <= 2 * trees.epsilon(at.x) * matrices.term_sums(at.jacobian, at.x)
    at = at._replace(rows=jnp.where(is_met, jnp.clip(at.rows, *bounds[:, : len(at.rows)]), at.rows))
    shifted = bounds - jnp.concatenate([at.rows, at.x])[None]
    is_violated = trees.scalar(trees.max_abs(at.violations(bounds)) > 0, at.x)
    program = DenseProgram(
        hessian=jnp.pad(hessian, (0, 1)),
        cost=jnp.append(at.gradient, is_violated * _COST_OF_VIOLATION * scale_of_value),
        matrix=jnp.column_stack([at.jacobian, -at.violations(bounds)]),
        bounds=jnp.column_stack([shifted, jnp.stack([0 * is_violated, is_violated])]),
    )
    first, frame = first_iterate(program, jnp.zeros_like(program.cost))
    eps, root = trees.epsilon(at.x), jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))

    def advanced(last: _Solving) -> _Solving:
        iterate, (solution, multipliers) = iteration(program, last.iterate, frame.scale, is_symmetric)
        move = Move(solution[:-1], multipliers, solution[-1])
        change = trees.max_abs(root * (move.direction - last.move.direction))
        length, size = trees.max_abs(root * move.direction), trees.max_abs(root * at.x)
        is_settled = change <= eps**0.5 * length + eps * size
        # A wrong guess at the active bounds can stay the same too, while the iterate is still far from it.
        is_settled &= trees.max_abs(root * (move.direction - iterate.x[:-1])) <= _AGREEMENT * length + eps**0.5 * size
        is_settled &= trees.vdot(iterate.slacks, iterate.prices) <= eps**0.5 * trees.vdot(first.slacks, first.prices)
        is_finite = trees.all_finite(move)
        goes_on = is_finite & ~is_settled & (last.count < _MOST_ITERATIONS)
        return _Solving(last.count + 1, iterate, trees.select(is_finite, move, last.move), goes_on)

    none = Move(jnp.zeros_like(at.x), jnp.zeros_like(at.rows), is_violated)
    return while_loop(lambda last: last.goes_on, advanced, _Solving(jnp.int32(0), first, none, jnp.asarray(True))).move


def without_noise(multipliers: jax.Array, at: Linearization, hessian: jax.Array) -> jax.Array:
    """0 for a row whose part of Jᵀy is mere rounding in all entries that f depends on. Elsewhere it stands alone.

    Nothing determines the multiplier of a row with no slope, so that is 0 too.
    """
    parts = jnp.abs(multipliers[:, None] * at.jacobian)
    terms = jnp.abs(at.gradient) + parts.sum(axis=0) + matrices.term_sums(hessian, at.x)
    fractions = jnp.where(at.gradient[None] != 0, trees.divide(parts, terms[None]), 0).max(axis=1)
    is_rounding = (fractions > 0) & (fractions <= trees.epsilon(fractions))
    return jnp.where(is_rounding | ~at.jacobian.any(axis=1), 0, multipliers)
