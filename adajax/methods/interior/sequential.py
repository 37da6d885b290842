"""Sequential quadratic programming (Han, 1977; Powell, 1978), the default for small problems with general constraints.

Each move minimises a BFGS model of the Lagrangian subject to the linearised rows. It is shortened until the merit,
which is f plus a weighted sum of the violations, has not lost its recent gains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.methods.core.rule import OracleRule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.interior.attempt import (
    Attempt,
    attempted,
    is_within_rounding,
    start_attempt,
    with_answer,
    with_residual,
)
from adajax.methods.interior.program import typical
from adajax.methods.interior.subproblem import Linearization, Move, best_move, linearized, without_noise
from adajax.problems.dense import dense_rows
from adajax.sets.geometry import Geometry

_SLACK_KEPT = 0.5
_MOST_BACKTRACKS = 12
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5  # of a move that was too long
_MOST_GROWTH = 10.0  # of x in one move
_FIRST_CAUTION = 10.0
_SOFTENING = 0.5
_LEAST_CURVATURE = 0.2  # of what the model had along a move
_LEAST_UPDATES, _UPDATES_PER_VARIABLE = 100, 15


class Search(NamedTuple):
    """The search along one move."""

    base: Linearization
    move: Move
    weights: jax.Array  # of the violations in the merit
    share: jax.Array  # of the move, at the query
    backtracks: jax.Array
    slack: jax.Array  # how far the merit may rise


@method_state(answer=lambda state: state.attempt.answer)
class SequentialQuadraticState(NamedTuple):
    """A query has no multipliers, so that its operator holds the gradient of f."""

    count: jax.Array  # type: ignore[assignment]
    search: Search
    hessian: jax.Array
    lengths: jax.Array  # the units of x, as far as the start shows them
    stakes: jax.Array  # what f changes by over those lengths
    attempt: Attempt

    @property
    def gives_up(self) -> jax.Array:
        return self.attempt.gives_up


class SequentialQuadratic(OracleRule):
    """Its steps have no derivative."""

    name, check_every = "sequential_quadratic", 5

    def init(self, z: Point) -> SequentialQuadraticState:
        x, zero = trees.ravel(z[0])[0], trees.scalar(0, z)
        rows = jnp.zeros(jax.eval_shape(lambda: dense_rows(self.oracle).bounds).shape[1] - len(x), x.dtype)
        base = Linearization(x, zero, jnp.zeros_like(x), rows, jnp.zeros((len(rows), len(x)), x.dtype))
        search = Search(base, Move(jnp.zeros_like(x), rows, zero), rows, zero, zero_count(), zero)
        hessian = jnp.zeros((len(x), len(x)), x.dtype)
        return SequentialQuadraticState(zero_count(), search, hessian, jnp.ones_like(x), zero, start_attempt(z))

    def step(
        self, g: Point, state: SequentialQuadraticState, z: Point, geometry: Geometry
    ) -> tuple[Point, SequentialQuadraticState]:
        def advanced() -> tuple[Point, SequentialQuadraticState]:
            rows = dense_rows(self.oracle)
            here = linearized(z, g, self.extras.value, rows)
            return _advanced(*jax.lax.stop_gradient((here, state, rows.bounds, z, geometry)))

        return attempted(state, z, advanced)


def _advanced(
    here: Linearization, state: SequentialQuadraticState, bounds: jax.Array, z: Point, geometry: Geometry
) -> tuple[Point, SequentialQuadraticState]:
    is_first, search = state.count == 0, state.search
    rise = _rise(search, here, bounds)
    is_kept = trees.all_finite(here) & (is_first | (rise <= search.slack))
    learnt = state._replace(
        hessian=_learnt(state.hessian, search, here), search=search._replace(slack=_SLACK_KEPT * (search.slack - rise))
    )
    moved = trees.select(is_first, _first_model(state, here, bounds), learnt)
    shortened = state._replace(search=_shortened(search, rise, bounds))
    state = when(is_kept, lambda: _with_new_move(moved, here, bounds), shortened)

    base, move = state.search.base, state.search.move
    (to_x, to_y), count = (trees.ravel(part)[1] for part in z), optax.tree.size(z[1])  # the other rows are the domain's
    answer = to_x(base.x), to_y(without_noise(move.multipliers, base, state.hessian)[:count])
    operator = to_x(base.gradient_with(move.multipliers[:count])), to_y(-base.rows[:count])
    target = base.x + state.search.share * move.direction
    has_failed = (is_first & ~is_kept) | (state.search.backtracks > _MOST_BACKTRACKS) | ~trees.all_finite(target)
    has_failed |= state.count >= _LEAST_UPDATES + _UPDATES_PER_VARIABLE * len(target)
    attempt = with_answer(state.attempt, answer, is_within_rounding(target, base.x), has_failed)
    attempt = trees.select(attempt.gives_up, attempt, with_residual(attempt, geometry.residual(answer, operator)))
    query = geometry.project((to_x(target), optax.tree.zeros_like(z[1])), near=z)
    return trees.select(attempt.gives_up, z, query), state._replace(attempt=attempt)


def _first_model(state: SequentialQuadraticState, here: Linearization, bounds: jax.Array) -> SequentialQuadraticState:
    """One whose first move changes each entry by a share of its own size. An entry near 0 borrows a size."""
    widths = (bounds[1] - bounds[0])[len(here.rows) :]
    borrowed = jnp.minimum(jnp.maximum(trees.max_abs(here.x), 1), jnp.where(widths > 0, widths, jnp.inf))
    lengths = jnp.where(jnp.abs(here.x) > trees.epsilon(here.x) ** 0.5 * borrowed, jnp.abs(here.x), borrowed)
    each = jnp.abs(here.gradient) * lengths
    stakes = jnp.where(each.any(), each.sum(), jnp.where(here.value != 0, jnp.abs(here.value), 1))
    # BFGS mends too little curvature at once. Too much can make the moves so short that rounding swallows them.
    each = jnp.where(each > 0, each, jnp.where(each.any(), typical(each), stakes))
    curvature = jnp.minimum(_FIRST_CAUTION * each, stakes) / lengths / lengths
    return state._replace(hessian=jnp.diag(curvature), lengths=lengths, stakes=stakes)


def _with_new_move(state: SequentialQuadraticState, here: Linearization, bounds: jax.Array) -> SequentialQuadraticState:
    stakes = jnp.maximum(state.stakes, trees.abs_vdot(here.gradient, here.x))
    move = best_move(here, state.hessian, bounds, stakes)
    prices = jnp.abs(move.multipliers)
    weights = jnp.maximum(prices, (state.search.weights + prices) / 2)
    # Outside the rows the merit may fall without end, so no move may leap far.
    reach = _MOST_GROWTH * (1 + trees.max_abs(here.x / state.lengths))
    share = reach / jnp.maximum(trees.max_abs(move.direction / state.lengths), reach)
    return state._replace(search=Search(here, move, weights, share, zero_count(), state.search.slack))


def _rise(search: Search, here: Linearization, bounds: jax.Array) -> jax.Array:
    """How much the merit rose, less what rounding explains."""
    base = search.base
    worsening = jnp.abs(here.violations(bounds)) - jnp.abs(base.violations(bounds))
    row_terms = matrices.term_sums(base.jacobian, base.x) + jnp.abs(base.rows)
    terms = jnp.abs(base.value) + trees.abs_vdot(base.gradient, base.x) + trees.vdot(search.weights, row_terms)
    return here.value - base.value + trees.vdot(search.weights, worsening) - 4 * trees.epsilon(terms) * terms


def _shortened(search: Search, rise: jax.Array, bounds: jax.Array) -> Search:
    """To where a parabola through the merit has its minimum, within limits."""
    base, move = search.base, search.move
    mended = (1 - move.left_over) * trees.abs_vdot(search.weights, base.violations(bounds))
    fall = search.share * (mended - trees.vdot(base.gradient, move.direction))
    share = jnp.clip(jnp.nan_to_num(fall / (2 * (rise + fall))), _LEAST_SHARE, _MOST_SHARE)
    return search._replace(share=share * search.share, backtracks=search.backtracks + 1)


def _learnt(hessian: jax.Array, search: Search, here: Linearization) -> jax.Array:
    """The BFGS update, damped so that the model stays convex where the Lagrangian is not."""
    base, multipliers = search.base, search.move.multipliers
    move = here.x - base.x
    change = here.gradient - base.gradient
    change += matrices.product(here.jacobian - base.jacobian, multipliers, transposed=True)
    expected = matrices.product(hessian, move)
    modelled, seen = trees.vdot(move, expected), trees.vdot(move, change)
    # A model that is far too curved along a move is likely to be so in the directions that no move has tried.
    softening = jnp.where(jnp.abs(seen) < _LEAST_CURVATURE * modelled, trees.scalar(_SOFTENING, move), 1)
    hessian, expected, modelled = optax.tree.scale(softening, (hessian, expected, modelled))
    trust = jnp.where(seen < _LEAST_CURVATURE * modelled, (1 - _LEAST_CURVATURE) * modelled / (modelled - seen), 1)
    change = trees.lerp(expected, change, trust)
    learnt = hessian - jnp.outer(expected, expected / modelled) + jnp.outer(change, change / trees.vdot(move, change))
    learnt += jnp.diag(4 * trees.epsilon(move) * jnp.diagonal(hessian))  # or rounding could leave it indefinite
    return jnp.where((modelled > 0) & trees.all_finite(learnt), learnt, hessian)
