"""Josephy's (1979) Newton method, for small problems of any class on which first-order steps are slow.

Each move goes to the equilibrium of the linearised problem, which the interior-point method finds whatever the units.
A game has no merit function, so a move is shortened until the linearisation has predicted the operator fairly well.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from adajax.methods.interior.subproblem import Linearization, best_move, linearized, without_noise
from adajax.problems.dense import DenseRows, dense_rows
from adajax.sets.geometry import Geometry

_MOST_MISS = 1 / 3  # of the predicted operator's terms. Far out on arctan, where Newton's method cycles, it is 1/2
_SHORTENING, _MOST_BACKTRACKS, _MOST_UPDATES = 0.5, 20, 100


class Prediction(NamedTuple):
    """A move, and what the operator of the Lagrangian should do along it. All are flat vectors."""

    x: jax.Array
    move: jax.Array
    share: jax.Array  # of the move, at the query
    prices: jax.Array  # of the rows in that Lagrangian
    operator: jax.Array
    change: jax.Array
    terms: jax.Array  # of the operator and its rounding
    change_terms: jax.Array
    weights: jax.Array  # of each entry's miss


@method_state(answer=lambda state: state.attempt.answer)
class JosephyNewtonState(NamedTuple):
    """A query has no multipliers, so that its operator is the problem's own."""

    count: jax.Array  # type: ignore[assignment]
    prediction: Prediction
    attempt: Attempt

    @property
    def gives_up(self) -> jax.Array:
        return self.attempt.gives_up


class JosephyNewton(OracleRule):
    """It gives up at once if the operator has no forward derivative. Its own steps have none."""

    name, check_every = "josephy_newton", 5

    def init(self, z: Point) -> JosephyNewtonState:
        x, y = self._vectors(z)
        zeros = jnp.zeros_like(x)
        prediction = Prediction(x, zeros, trees.scalar(1, z), y, zeros, zeros, zeros, zeros, zeros)
        return JosephyNewtonState(zero_count(), prediction, start_attempt(z))

    def step(
        self, g: Point, state: JosephyNewtonState, z: Point, geometry: Geometry
    ) -> tuple[Point, JosephyNewtonState]:
        if not _has_derivative(self.extras.operator, z):
            state = state._replace(attempt=state.attempt._replace(gives_up=jnp.asarray(True)))
            return z, state._replace(count=optax.safe_increment(state.count))
        given = jax.lax.stop_gradient((g, state, z, geometry))
        return attempted(state, z, lambda: self._advanced(dense_rows(self.oracle), *given))

    def _vectors(self, z: Point) -> tuple[jax.Array, jax.Array]:
        x, y = jnp.split(trees.ravel(z)[0], [optax.tree.size(z[0] if self.oracle.has_rows else z)])
        return x, y

    def _advanced(
        self, rows: DenseRows, g: Point, state: JosephyNewtonState, z: Point, geometry: Geometry
    ) -> tuple[Point, JosephyNewtonState]:
        here = linearized(z, g, 0.0, rows) if self.oracle.has_rows else linearized((z, ()), (g, ()), 0.0, rows)
        last, to_tree = state.prediction, trees.ravel(z)[1]

        def point(x: jax.Array, y: jax.Array) -> Point:
            return to_tree(jnp.concatenate([x, y]))

        def moved_on() -> tuple[Prediction, Attempt]:
            prices = self._vectors(state.attempt.answer)[1]
            jacobian = _jacobian(lambda x: self._vectors(self.extras.operator(point(x, prices)))[0], here.x)
            prediction, y = _predicted(here, jacobian, prices, rows)
            answer, operator = point(here.x, y), point(here.gradient_with(y), -here.rows[: len(y)])
            attempt = with_residual(state.attempt._replace(answer=answer), geometry.residual(answer, operator))
            # The rounding of one player's gradient can outweigh the whole residual of another.
            has_arrived = trees.max_abs(prediction.move) <= trees.epsilon(y) ** 0.5 * trees.max_abs(here.x)
            return prediction, attempt._replace(best=trees.select(has_arrived, answer, attempt.best))

        is_kept = trees.all_finite(here) & _is_as_predicted(last, here)
        prediction, attempt = when(is_kept, moved_on, (last._replace(share=_SHORTENING * last.share), state.attempt))
        target = prediction.x + prediction.share * prediction.move
        has_failed = ~trees.all_finite(target) | (prediction.share < _SHORTENING**_MOST_BACKTRACKS)
        has_failed |= state.count >= _MOST_UPDATES
        attempt = with_answer(attempt, attempt.answer, is_within_rounding(target, prediction.x), has_failed)
        query = geometry.project(point(target, jnp.zeros_like(last.prices)), near=z)
        following = JosephyNewtonState(state.count, prediction, attempt)
        return jax.lax.stop_gradient((trees.select(attempt.gives_up, z, query), following))


def _has_derivative(operator: Callable[[Point], Point], z: Point) -> bool:
    try:
        jax.eval_shape(lambda: jax.jvp(operator, (z,), (z,)))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _jacobian(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """With 0 for a slope that is infinite, as that of a root is at 0. It loops, since F may have no rule for `vmap`."""
    columns = jax.lax.map(lambda pick: jax.jvp(function, (x,), (pick,))[1], jnp.eye(len(x), dtype=x.dtype))
    return jnp.nan_to_num(columns.T, posinf=0, neginf=0)


def _predicted(
    here: Linearization, jacobian: jax.Array, prices: jax.Array, rows: DenseRows
) -> tuple[Prediction, jax.Array]:
    """The move from here, and the multipliers at its end."""
    lengths = jnp.where(here.x != 0, jnp.abs(here.x), jnp.where(here.x.any(), typical(here.x), 1))
    scales = lengths * (jnp.abs(here.gradient) + matrices.term_sums(jacobian, lengths))
    weights = _weights(scales, rows.owners)
    weighted, hessian = here._replace(gradient=weights * here.gradient), weights[:, None] * jacobian
    move = best_move(weighted, hessian, rows.bounds, trees.vdot(weights, scales), is_symmetric=False)

    operator = here.gradient_with(prices)
    rounding = 16 * trees.epsilon(operator) * (jnp.abs(here.gradient) + matrices.term_sums(jacobian, here.x))
    prediction = Prediction(
        x=here.x,
        move=move.direction,
        share=trees.scalar(1, here.x),
        prices=prices,
        operator=operator,
        change=matrices.product(jacobian, move.direction),
        terms=jnp.abs(operator) + rounding,
        change_terms=matrices.term_sums(jacobian, move.direction),
        weights=weights * jnp.abs(move.direction),
    )
    return prediction, without_noise(move.multipliers, weighted, hessian)[: len(prices)]


def _weights(scales: jax.Array, owners: np.ndarray | None) -> jax.Array:
    """Players who share no rows may each count in a unit of their own."""
    if owners is None:
        return jnp.ones_like(scales)
    return trees.divide(1.0, jax.ops.segment_sum(scales, owners, owners[-1] + 1), 1.0)[owners]


def _is_as_predicted(last: Prediction, here: Linearization) -> jax.Array:
    miss = here.gradient_with(last.prices) - last.operator - last.share * last.change
    terms = last.terms + last.share * last.change_terms
    return trees.abs_vdot(last.weights, miss) <= _MOST_MISS * trees.vdot(last.weights, terms)
