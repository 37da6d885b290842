"""The quadratic program whose solution is the next move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import matrices, trees
from adajax._base.control import while_loop
from adajax.methods.interior.mehrotra import iteration
from adajax.methods.interior.program import DenseProgram, Iterate, first_iterate

_MOST_ITERATIONS = 30
_PRICE_OF_VIOLATION = 1e4  # times what the objective could change by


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
        return self.gradient + matrices.product(self.jacobian, multipliers, transposed=True)


class Move(NamedTuple):
    direction: jax.Array
    multipliers: jax.Array
    left_over: jax.Array  # the share of the violations that the linearised rows keep


class _Solving(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    iterate: Iterate
    move: Move
    goes_on: jax.Array


def best_move(at: Linearization, hessian: jax.Array, bounds: jax.Array, stakes: jax.Array) -> Move:
    """Minimises the quadratic model subject to the linearised rows. `bounds` are those of the rows and then of x.

    Those rows may conflict. So one more variable lets them keep a share of their violations, at a high price
    (Powell, 1978). `stakes` is roughly what the objective could change by.
    """
    shifted = bounds - jnp.concatenate([at.rows, at.x])[None]
    is_violated = trees.scalar(trees.max_abs(at.violations(bounds)) > 0, at.x)
    program = DenseProgram(
        hessian=jnp.pad(hessian, (0, 1)),
        cost=jnp.append(at.gradient, is_violated * _PRICE_OF_VIOLATION * stakes),
        matrix=jnp.column_stack([at.jacobian, -at.violations(bounds)]),
        bounds=jnp.column_stack([shifted, jnp.stack([0 * is_violated, is_violated])]),
    )
    first, frame = first_iterate(program, jnp.zeros_like(program.cost))
    eps, root = trees.epsilon(at.x), jnp.sqrt(jnp.diagonal(hessian))

    def advanced(last: _Solving) -> _Solving:
        iterate, (solution, multipliers) = iteration(program, last.iterate, frame.scale)
        move = Move(solution[:-1], multipliers, solution[-1])
        change = trees.max_abs(root * (move.direction - last.move.direction))
        is_settled = change <= eps**0.5 * trees.max_abs(root * move.direction) + eps * trees.max_abs(root * at.x)
        is_settled &= trees.vdot(iterate.slacks, iterate.prices) <= eps**0.5 * trees.vdot(first.slacks, first.prices)
        is_finite = trees.all_finite(move)
        goes_on = is_finite & ~is_settled & (last.count < _MOST_ITERATIONS)
        return _Solving(last.count + 1, iterate, trees.select(is_finite, move, last.move), goes_on)

    none = Move(jnp.zeros_like(at.x), jnp.zeros_like(at.rows), is_violated)
    return while_loop(lambda last: last.goes_on, advanced, _Solving(jnp.int32(0), first, none, jnp.asarray(True))).move
