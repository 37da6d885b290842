"""Finishing a large matrix game by a small linear program.

A rough answer already shows which actions are clearly played and which are clearly not. The first kind must earn the
game's value, so one factorisation eliminates their weights. The second kind is dropped. What is left is a linear
program in the few doubtful actions, and if no action was misjudged its solution is that of the game.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, matrices, trees
from adajax._base.control import when, while_loop
from adajax._base.trees import Point
from adajax.methods.core.rule import GAMES, OracleRule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.interior.mehrotra import iteration
from adajax.methods.interior.program import DenseProgram, Iterate, first_iterate
from adajax.problems.oracle import Oracle
from adajax.problems.structure import loss_matrix
from adajax.sets.geometry import Geometry

_DOUBTFUL = 2.5  # actions of each player, times the root of their number
# They are nearly tied, so in either precision only a tiny complementarity tells which of them are played.
_FALL, _MOST_ITERATIONS = 1e-13, 30


@method_state()
class SmallProgramState(NamedTuple):
    """The query is the answer."""

    count: jax.Array  # type: ignore[assignment]
    is_due: jax.Array


class SmallProgram(OracleRule):
    """Its first update moves to the `finished` strategies if their gap is smaller. Later ones stay where they are."""

    name, solves, check_every = "small_program", GAMES, 1

    def init(self, z: Point) -> SmallProgramState:
        return SmallProgramState(zero_count(), jnp.asarray(True))

    def step(self, g: Point, state: SmallProgramState, z: Point, geometry: Geometry) -> tuple[Point, SmallProgramState]:
        # The runs of a batch take turns, so that only those that are due pay, and with the memory of one matrix.
        improved = jax.custom_batching.sequential_vmap(_improved)
        z = improved(*jax.lax.stop_gradient((self.oracle, z, g, state.is_due)))
        return z, SmallProgramState(optax.safe_increment(state.count), jnp.asarray(False))


def _improved(oracle: Oracle, z: Point, g: Point, is_due: jax.Array) -> Point:
    def attempt() -> Point:
        geometry, totals = oracle.geometry, jax.tree.map(jnp.sum, z)
        found = finished(loss_matrix(oracle, totals), *optax.tree.div(z, totals))
        found = optax.tree.mul(found, totals)
        return trees.select(geometry.gap(found, oracle.evaluate(found)[1]) < geometry.gap(z, g), found, z)

    return when(is_due, attempt, z)


class _Actions(NamedTuple):
    """One player's, as places in its strategy with a multiplier appended."""

    free: jax.Array  # room for the clear actions, and last the multiplier
    doubtful: jax.Array
    start: jax.Array  # the rough strategy without the dropped actions, and 0 for the multiplier

    def moved(self, free_move: jax.Array, doubtful_move: jax.Array) -> jax.Array:
        weights = jnp.maximum(self.start.at[self.free].add(free_move).at[self.doubtful].add(doubtful_move)[:-1], 0)
        return weights / weights.sum()


def finished(losses: jax.Array, p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From rough strategies to exact ones, where p minimises pᵀAq and q maximises it. They may come out as NaN.

    With a multiplier for each Σ = 1, the Lagrangian is (p, μ)ᵀ[[A, −1], [−1, 0]](q, λ) + μ + λ. The clear actions and
    the multipliers have no bounds, so a Schur complement gives the Lagrangian of the others. The unknowns are moves
    from the rough strategies, so that the factorisation's error counts only in proportion to those.
    """
    losses = losses - trees.vdot(p, matrices.product(losses, q))
    losses /= trees.max_abs(losses)
    merits = _merits(losses, p, q), _merits(-losses.T, q, p)
    doubtful = min(round(_DOUBTFUL * losses.size**0.25), min(losses.shape) // 2)
    room = min(losses.shape) - doubtful
    clear = jnp.clip((sum(jnp.sum(own > 0) for own in merits) - doubtful) // 2, 1, room)

    def sorted_out(merit: jax.Array, weights: jax.Array) -> _Actions:
        order = jnp.argsort(-merit)
        start = jnp.zeros(len(order) + 1, weights.dtype)
        start = start.at[order].set(jnp.where(jnp.arange(len(order)) < clear + doubtful, weights[order], 0))
        return _Actions(jnp.append(order[:room], len(order)), jax.lax.dynamic_slice(order, [clear], [doubtful]), start)

    rows, columns = map(sorted_out, merits, (p, q))
    bordered = jnp.pad(losses, (0, 1), constant_values=-1).at[-1, -1].set(0)
    row_slopes = matrices.product(bordered, columns.start).at[-1].add(1)
    column_slopes = matrices.product(bordered, rows.start, transposed=True).at[-1].add(1)

    # The slopes are a last row and column, for a last unknown that is 1. Room that is not used holds an identity.
    is_used = jnp.append(jnp.arange(room) < clear, True)
    upper, lower = bordered[rows.free], jnp.vstack([bordered[rows.doubtful], column_slopes])
    corner = jnp.column_stack([lower[:, columns.doubtful], jnp.append(row_slopes[rows.doubtful], 0)])
    right = is_used[:, None] * jnp.column_stack([upper[:, columns.doubtful], row_slopes[rows.free]])
    below = is_used[None] * lower[:, columns.free]
    block = jnp.where(jnp.outer(is_used, is_used), upper[:, columns.free], jnp.eye(room + 1, dtype=losses.dtype))
    from_the_left, from_the_right = factorizations.lu_solvers(block)
    responses = from_the_left(right)
    complement = corner - factorizations.product(below, responses)

    x, y = _saddle_point(complement, rows.start[rows.doubtful], columns.start[columns.doubtful])
    free_x = -from_the_right(factorizations.product(jnp.append(x, 1)[None], below))[0]
    return rows.moved(free_x, x), columns.moved(-factorizations.product(responses, jnp.append(y, 1)), y)


def _merits(losses: jax.Array, own: jax.Array, other: jax.Array) -> jax.Array:
    """Each action's weight less its slack, where the value is 0. Both are in the action's own scale, and about 1."""
    scale = matrices.term_sums(losses, other)
    weights, slacks = own * scale, trees.divide(matrices.product(losses, other), scale)
    usual_weight, usual_slack = jnp.mean(weights, where=own > 0), jnp.mean(jnp.abs(slacks), where=own == 0)
    return trees.divide(weights, usual_weight) - jnp.where(usual_slack > 0, slacks / usual_slack, 0)


class _Solving(NamedTuple):
    number: jax.Array
    iterate: Iterate
    best: tuple[jax.Array, jax.Array]
    error: jax.Array


def _saddle_point(form: jax.Array, x0: jax.Array, y0: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The x ≥ −x₀ that minimises (x, 1)ᵀ·form·(y, 1), and the y ≥ −y₀ that maximises it, as multipliers y + y₀."""
    matrix, cost, constants, zeros = form[:-1, :-1], form[:-1, -1], form[-1, :-1], jnp.zeros_like(x0)
    bounds = jnp.block([[zeros - jnp.inf, -x0], [-constants, zeros + jnp.inf]])
    program = DenseProgram(None, cost - matrices.product(matrix, y0), matrix.T, bounds)
    first, frame = first_iterate(program, zeros)

    def goes_on(last: _Solving) -> jax.Array:
        is_far = trees.vdot(last.iterate.slacks, last.iterate.prices) > _FALL * trees.vdot(first.slacks, first.prices)
        return is_far & (last.number < _MOST_ITERATIONS)

    def advanced(last: _Solving) -> _Solving:
        iterate, (x, multipliers) = iteration(program, last.iterate, frame.scale)
        y = multipliers - y0
        slacks = matrices.product(matrix, y) + cost, -matrices.product(matrix, x, transposed=True) - constants
        # In float32 the last iterations can be worse than those before them.
        error = trees.max_abs(jax.tree.map(jnp.minimum, (x + x0, multipliers), slacks))
        return _Solving(last.number + 1, iterate, *trees.select(error < last.error, ((x, y), error), last[2:]))

    return while_loop(goes_on, advanced, _Solving(jnp.int32(0), first, (zeros, zeros), trees.scalar(jnp.inf, x0))).best
