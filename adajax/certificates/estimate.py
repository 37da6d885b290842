"""The relative test of the value, for where no gap proves it. It depends only on the problem near the point.

A gap grows with the width of the set, and an unbounded set has none. The estimate asks instead how far the value
could still fall: by reaching the constraints that the gradient presses on, and by following what is left of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, rounding, trees
from adajax._base.rounding import Level
from adajax._base.trees import Point
from adajax.certificates.measure import Measures, error_of, without_multipliers
from adajax.certificates.terms import Terms, lengths
from adajax.certificates.tolerance import Tolerance
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.oracle import Oracle
from adajax.sets.strategies import Strategies

_LONG_STEP = 64.0  # times the coordinate-wise Newton step, which resolves gradients far below their rounding
_MAGNIFIED = 8  # how much multipliers magnify the rounding of the violations that they follow from


class RelativeTest(NamedTuple):
    is_met: Any = False
    is_met_exactly: Any = False  # with no allowance for rounding
    is_near_floor: Any = False  # met if rounding is at its worst
    expected_error: Any = 0.0  # the gap or residual at which it is likely to be met
    relative_error: Any = 0.0
    residual: Point = None  # of each entry


class _Estimate(NamedTuple):
    error: jax.Array  # of the value, for each level of rounding
    relative_error: jax.Array  # the largest residual, as a fraction of its terms
    roundings: jax.Array  # how many times its rounding the worst residual is
    residual: Point


class _Split(NamedTuple):
    """A gradient, split into a residual and a part that is normal to the domain and to kinks."""

    residual: Point
    normal: Point
    slackness: jax.Array  # what reaching those would save
    slackness_terms: jax.Array


def assumed_condition(like: Point) -> float:
    """No direction is taken to be this many times flatter than the coordinates are. `collinear` seeks one that is."""
    return 1e10 if trees.working_dtype(like) == jnp.float64 else 1e6


def size_of_value(oracle: Oracle, measures: Measures, terms: Terms) -> jax.Array:
    """What the relative tolerance is a fraction of. Players' losses have no common unit, so the smallest counts."""
    if measures.value is not None:
        return oracle.size_of(measures.value)
    if oracle.players is None:
        return trees.abs_vdot(terms.operator, measures.x)
    sums, stated = oracle.players.sums, oracle.x_layout.to_tree
    sizes = sums(stated(jax.tree.map(lambda terms, x: jnp.abs(terms * x), terms.operator, measures.x)))
    # A player at 0 has no size. It counts unless its domain holds it there.
    moves = optax.tree.sub(oracle.primal_geometry.step(measures.x, measures.gradient, 1.0), measures.x)
    counts = (sizes > 0) | (sums(stated(jax.tree.map(jnp.abs, moves))) > 0)
    return len(sizes) * jnp.nan_to_num(jnp.min(sizes, where=counts, initial=jnp.inf), posinf=0)


def relative_test(
    oracle: Oracle,
    measures: Measures,
    terms: Terms,
    curvature: Point,
    sizes: Point,
    tolerance: Tolerance,
    is_stalled: Any,
) -> tuple[Measures, RelativeTest]:
    """The test, and the measures that it is about. They have y = 0 if that passes. `sizes` are the past ones of x."""
    eps, size = trees.epsilon(measures.x), size_of_value(oracle, measures, terms)
    allowed = tolerance.relative * size
    is_zero = size <= rounding.AT_WORST * eps * trees.abs_vdot(terms.operator, measures.x)  # it has no relative error
    accepts_rounding = tolerance.accepts_rounding | is_zero
    level = jnp.where(accepts_rounding, jnp.where(is_stalled, Level.FUNCTION, Level.SUM), Level.NONE)

    def estimated(measures: Measures, terms: Terms) -> _Estimate:
        return _estimate(oracle, measures, terms, curvature, sizes, tolerance)

    if oracle.has_rows:  # where x needs no multipliers, those of a run only tend to 0, and have no scale
        zeros = optax.tree.zeros_like(measures.x)
        with_none = without_multipliers(oracle, measures), terms._replace(row_gradient=zeros, past_row_gradient=zeros)
        both = trees.stack([(measures, terms), with_none])
        estimates = jax.vmap(estimated)(*both)
        measures, found = trees.take((both[0], estimates), jnp.int32(estimates.error[1, level] <= allowed))
    else:
        found = estimated(measures, terms)

    # The estimate falls as the square of the error. From far away that is a poor guess, so it spans at most 4 decades.
    by_estimate = trees.sqrt(trees.divide(allowed, found.error[Level.SUM], 1.0))
    by_floor = trees.divide(rounding.OF_A_SUM, found.roundings, 1.0)
    fall = jnp.clip(jnp.nan_to_num(2 * jnp.maximum(by_estimate, by_floor)), 1e-4, 0.5)
    holds = found.error <= allowed
    return measures, RelativeTest(
        is_met=holds[level] & tolerance.is_relative & (accepts_rounding | (tolerance.relative >= eps)),
        is_met_exactly=holds[Level.NONE],
        is_near_floor=holds[Level.WORST],
        expected_error=tolerance.is_relative * jnp.nan_to_num(error_of(oracle, measures) * fall),
        relative_error=found.relative_error,
        residual=found.residual,
    )


def _estimate(
    oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, sizes: Point, tolerance: Tolerance
) -> _Estimate:
    """The error is the sum of what x could gain by reaching its constraints, and by following its residual."""
    x = measures.x
    split = _split(oracle, measures, terms, curvature, sizes)
    all_terms = optax.tree.add(terms.operator, terms.row_gradient)
    excess = jax.tree.map(rounding.excess, split.residual, all_terms)
    if oracle.has_rows:
        excess = jax.tree.map(_with_rounding_of_multipliers, excess, all_terms)

    # Σ|y·slack| covers what a violation gains, as well as what room in an active row loses.
    slacks = jax.tree.map(rounding.excess, oracle.constraints.slack(measures.rows, measures.y), terms.rows)
    complementarity = rounding.totals(jax.tree.map(lambda y, slack: jnp.abs(y)[None] * slack, measures.y, slacks))
    reaching = rounding.excess(split.slackness, split.slackness_terms) + complementarity

    inflation = _inflation(measures, curvature, sizes)
    costs = jax.tree.map(lambda r, h: _cost_by_curvature(r, h, inflation), excess, curvature)
    if oracle.has_rows:
        costs = jax.tree.map(jnp.minimum, costs, _cost_by_rows(measures, terms, excess, tolerance))
        ranges = oracle.constraints.ranges(x, measures.y, oracle.primal_geometry.domain)
        costs = jax.tree.map(lambda cost, r, length: jnp.fmin(cost, r * length[None]), costs, excess, ranges)
    following = jnp.maximum(rounding.totals(costs), _gain_of_replies(oracle, x, split.residual, excess))

    value_terms = trees.abs_vdot(all_terms, x) + (0 if measures.value is None else jnp.abs(measures.value))
    errors = trees.take((excess, reaching), Level.SUM)
    raw_errors = jax.tree.map(jnp.abs, split.residual), split.slackness
    found = _Estimate(
        error=reaching + following + _hidden_by_rounding(oracle, measures, terms, split, inflation),
        relative_error=trees.largest_ratio(errors, (optax.tree.add(all_terms, terms.past_row_gradient), value_terms)),
        roundings=trees.largest_ratio(raw_errors, (all_terms, split.slackness_terms)) / trees.epsilon(x),
        residual=split.residual,
    )
    return _with_best_replies(oracle, measures, terms, found)


def _with_best_replies(oracle: Oracle, measures: Measures, terms: Terms, found: _Estimate) -> _Estimate:
    """In a zero-sum game of probabilities, the error is at most what best replies gain beyond their payoffs' rounding.

    That needs no step, whose projection spreads the rounding of some entries to others that have none.
    """
    geometry = oracle.primal_geometry
    if not (oracle.is_game and Strategies(geometry).has_regrets) or geometry.has_penalty or oracle.has_rows:
        return found

    def gain(noise: Point) -> jax.Array:
        as_played = trees.vdot(optax.tree.sub(measures.gradient, noise), measures.x)
        return as_played - geometry.lowest(optax.tree.add(measures.gradient, noise))

    gains = jax.vmap(gain)(jax.tree.map(rounding.at_each_level, terms.operator))
    one_rounding = (gains[Level.NONE] - gains[Level.FUNCTION]) / rounding.OF_A_FUNCTION
    return found._replace(
        error=jnp.fmin(found.error, jnp.maximum(gains, 0)),
        roundings=jnp.fmin(found.roundings, trees.divide(measures.gap, one_rounding, jnp.inf)),
    )


def _with_rounding_of_multipliers(excess: jax.Array, terms: jax.Array) -> jax.Array:
    """Multipliers follow from violations, and magnify their rounding. That is no excuse, but it is to blame."""
    return excess.at[Level.WORST].set(rounding.excess(excess[Level.NONE], _MAGNIFIED * terms)[Level.WORST])


def _split(oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, sizes: Point) -> _Split:
    """Takes one long backward step. Without curvature, it moves an entry by a multiple of its own size."""
    x, g, geometry = measures.x, measures.gradient, oracle.primal_geometry

    def own_metric(curvature: jax.Array, g: jax.Array, of_rows: jax.Array, length: jax.Array) -> jax.Array:
        return of_rows / length + jnp.where(curvature > 0, curvature, jnp.abs(g) / length)

    def root(metric: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.clip(metric, jnp.finfo(metric.dtype).tiny ** 0.75, jnp.finfo(metric.dtype).max ** 0.75))

    metric = jax.tree.map(own_metric, curvature, g, terms.row_gradient, lengths(sizes))
    scale = power_of_two(geometry.usable_scale(jax.tree.map(root, metric)))
    u = optax.tree.mul(x, scale)
    reached = geometry.scaled(scale).step(u, optax.tree.div(g, scale), _LONG_STEP)
    residual = optax.tree.mul(optax.tree.scale(1 / _LONG_STEP, optax.tree.sub(u, reached)), scale)
    residual = _without_idle_entries(residual, metric, scale)
    move = optax.tree.div(optax.tree.sub(u, reached), scale)
    normal = optax.tree.sub(g, residual)
    penalty = geometry.penalty_at(x)
    saved = trees.vdot(normal, move) + penalty - geometry.penalty_at(optax.tree.div(reached, scale))
    move_terms = trees.abs_vdot(optax.tree.add(terms.operator, terms.row_gradient), move)
    return _Split(residual, normal, jnp.maximum(saved, 0), jnp.abs(penalty) + trees.abs_vdot(normal, x) + move_terms)


def _without_idle_entries(residual: Point, metric: Point, scale: Point) -> Point:
    """An entry with no slope and no curvature has no residual, if the step could move it freely.

    It only follows the penalty or the domain. What that saves is counted in full, as slackness.
    """
    negligible = trees.epsilon(scale) ** 0.5 * trees.max_abs(scale)
    return jax.tree.map(lambda r, m, s: jnp.where((m == 0) & (s <= negligible), 0, r), residual, metric, scale)


def _cost_by_curvature(residual: jax.Array, curvature: jax.Array, inflation: jax.Array) -> jax.Array:
    """r²/2h, times the `assumed_condition`."""
    newton = trees.divide(residual, jnp.sqrt(curvature)[None], jnp.inf)
    return jnp.where(residual == 0, 0, assumed_condition(residual) / 2 * inflation * newton**2)


def _gain_of_replies(oracle: Oracle, x: Point, residual: Point, excess: Point) -> jax.Array:
    """The gap of what is left of the residual at each level, in a game or an inequality on a bounded domain.

    There the curvature may only be the other player's response. A reply meets none, and can go as far as the set does.
    """
    domain = oracle.primal_geometry.without_penalty()
    if oracle.is_minimization or domain.has_gap(x) is False:
        return trees.scalar(0, x)
    signed = jax.tree.map(lambda residual, excess: jnp.sign(residual)[None] * excess, residual, excess)
    return trees.select(
        domain.has_gap(x), jax.vmap(domain.gap, (None, 0))(x, signed), jnp.zeros_like(rounding.totals(excess))
    )


def _cost_by_rows(measures: Measures, terms: Terms, residual: Point, tolerance: Tolerance) -> Point:
    """r·x, where the rows pull against an entry's own slope and cancel all but the tolerated fraction of it."""

    def cost(
        residual: jax.Array, x: jax.Array, slope: jax.Array, own: jax.Array, of_rows: jax.Array, past: jax.Array
    ) -> jax.Array:
        # An entry with no cost of its own has only the rows' terms for a scale, and they may all tend to 0.
        costless = tolerance.relative * of_rows + tolerance.fraction_of_terms * past
        # Multipliers can be needlessly large, so they never excuse much of an entry's own slope.
        slope = jnp.abs(slope)
        limit = jnp.minimum(tolerance.relative * (slope + of_rows), jnp.sqrt(tolerance.relative) * slope)
        limit += tolerance.fraction_of_terms * of_rows
        return jnp.where(residual <= jnp.where(own == 0, costless, limit)[None], residual * jnp.abs(x)[None], jnp.inf)

    return jax.tree.map(
        cost, residual, measures.x, measures.operator, terms.operator, terms.row_gradient, terms.past_row_gradient
    )


def _inflation(measures: Measures, curvature: Point, sizes: Point) -> jax.Array:
    """How many times the value exceeds the part of it that x can still change.

    A constant, or a cost that a bound or a row holds fast, must not excuse a residual: it may be an endless slope.
    """
    if measures.value is None:
        return jnp.ones_like(measures.gap)
    value = jnp.abs(measures.value)
    noise = rounding.AT_WORST * trees.epsilon(measures.x) * value
    held = trees.vdot(measures.gradient, measures.x) - trees.vdot(measures.y, measures.rows)
    movable = jnp.maximum(jnp.abs(measures.value - held) - noise, 0)
    slopes = jax.tree.map(lambda g, h, size: jnp.abs(g) + h * size, measures.operator, curvature, sizes)
    return jnp.maximum(trees.divide(value, jnp.minimum(movable, trees.vdot(slopes, sizes)), jnp.inf), 1)


def _hidden_by_rounding(
    oracle: Oracle, measures: Measures, terms: Terms, split: _Split, inflation: jax.Array
) -> jax.Array:
    """What may be lost where one part of the gradient is so large that its rounding drowns another.

    The multipliers can drown the costs. The loss can drown the penalty, which may then be too high by all of itself.
    """
    x = measures.x
    hidden = rounding.at_each_level(
        jnp.maximum(
            trees.abs_vdot(terms.row_gradient, x) - rounding.OF_A_FUNCTION * trees.abs_vdot(terms.operator, x), 0
        )
    )
    if oracle.is_minimization and oracle.primal_geometry.has_penalty:
        penalty = jnp.abs(oracle.primal_geometry.penalty_at(x))
        unseen = jax.tree.map(
            lambda r, terms, x: jnp.minimum(jnp.abs(r)[None], rounding.at_each_level(terms)) * jnp.abs(x)[None],
            split.residual,
            terms.operator,
            x,
        )
        together = jax.vmap(trees.norm)(unseen)  # their signs are those of rounding, so they add up as at random
        together *= _penalized_fraction(x, split.normal, penalty)
        hidden += jnp.maximum(
            jnp.minimum(together, penalty) - rounding.at_each_level(rounding.OF_A_FUNCTION * penalty), 0
        )
    if oracle.is_program and oracle.data[0] is not None:
        drowning = _terms_beyond_the_costs(oracle, x)
        hidden += jnp.nan_to_num(inflation * rounding.at_each_level(drowning), posinf=jnp.inf)
    return hidden.at[Level.WORST].set(0)  # that level only decides whether rounding is to blame


def _penalized_fraction(x: Point, normal: Point, penalty: jax.Array) -> jax.Array:
    """How much of x a move would have to undo. A penalty on differences, for one, charges nothing for their level."""
    charged = jnp.maximum(jnp.abs(trees.vdot(normal, x)), penalty)
    return jnp.minimum(trees.divide(charged, trees.abs_vdot(normal, x), 1.0), 1)


def _terms_beyond_the_costs(oracle: Oracle, x: jax.Array) -> jax.Array:
    """Far along a direction in which a program's Hessian is flat, its terms drown the cost that tilts the direction."""
    hessian, cost, _ = oracle.data
    curved = matrices.term_sums(hessian, x)
    costs = trees.abs_vdot(jnp.minimum(jnp.abs(trees.scalar(cost, x)), curved), x)
    return jnp.where(costs > 0, jnp.maximum(trees.abs_vdot(curved, x) - rounding.OF_A_FUNCTION * costs, 0), 0)
