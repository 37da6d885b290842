"""An estimate of the error of the value, for where no gap proves it. It depends only on the problem near the point.

A gap grows with the width of the set, and an unbounded set has none. The estimate asks instead how far the value
could still fall.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.trees import Point
from adajax.certificates.levels import FORGIVEN, Level, beyond, largest_share, roundings, sums
from adajax.certificates.measures import Measures
from adajax.certificates.scales import Terms, lengths
from adajax.certificates.verdict import Tolerance
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.oracle import Oracle

_LONG_STEP = 64.0  # times the coordinate-wise Newton step, which resolves gradients far below their rounding
_MAGNIFIED = 8
_OWN_ROUNDING = 16  # other parts may blur the value this much more than its own terms do


class Estimate(NamedTuple):
    error: jax.Array  # for each level
    shortfall: jax.Array  # the largest relative error, by which to tell progress
    roundings: jax.Array  # how many times its rounding the worst residual is


class _Split(NamedTuple):
    """A gradient, split into a residual and a part that presses on the domain and on kinks."""

    residual: Point
    pressing: Point
    slackness: jax.Array  # what reaching those would save
    slackness_terms: jax.Array


def estimate(
    oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, sizes: Point, tolerance: Tolerance
) -> Estimate:
    """The error is the sum of what x could gain by reaching its constraints, and by following its residual."""
    x = measures.x
    split = _split(oracle, measures, terms, curvature, sizes)
    all_terms = optax.tree.add(terms.own, terms.pulls)
    excess = jax.tree.map(beyond, split.residual, all_terms)
    if oracle.has_rows:
        excess = jax.tree.map(_with_rounding_of_multipliers, excess, all_terms)
    reaching = beyond(split.slackness, split.slackness_terms) + _complementarity(oracle, measures, terms)
    inflation = _inflation(measures, split, curvature, sizes)
    costs = jax.tree.map(lambda r, h: _cost_by_curvature(r, h, inflation), excess, curvature)
    if oracle.has_rows:
        costs = jax.tree.map(jnp.minimum, costs, _cost_by_pulls(measures, terms, excess, tolerance))
        ranges = oracle.constraints.ranges(x, measures.y, oracle.primal_geometry.domain)
        costs = jax.tree.map(lambda cost, r, length: jnp.fmin(cost, r * length[None]), costs, excess, ranges)

    following = jnp.maximum(sums(costs), _gain_of_replies(oracle, x, split.residual, excess))
    value_terms = trees.abs_vdot(all_terms, x) + (0 if measures.value is None else jnp.abs(measures.value))
    errors = trees.take((excess, reaching), Level.AT_FLOOR)
    raw_errors = jax.tree.map(jnp.abs, split.residual), split.slackness
    found = Estimate(
        error=reaching + following + _hidden_by_rounding(oracle, measures, terms, split, inflation),
        shortfall=largest_share(errors, (optax.tree.add(all_terms, terms.pulls_so_far), value_terms)),
        roundings=largest_share(raw_errors, (all_terms, split.slackness_terms)) / trees.epsilon(x),
    )
    return _with_best_replies(oracle, measures, terms, found)


def _with_best_replies(oracle: Oracle, measures: Measures, terms: Terms, found: Estimate) -> Estimate:
    """In a zero-sum game of probabilities, the error is at most what best replies gain beyond their payoffs' rounding.

    That needs no step, whose projection spreads the rounding of some entries to others that have none.
    """
    geometry = oracle.primal_geometry
    if not (oracle.is_game and geometry.has_regrets) or geometry.has_penalty or oracle.has_rows:
        return found

    def gain(rounding: Point) -> jax.Array:
        as_played = trees.vdot(optax.tree.sub(measures.gradient, rounding), measures.x)
        return as_played - geometry.lowest(optax.tree.add(measures.gradient, rounding))

    gains = jax.vmap(gain)(jax.tree.map(roundings, terms.own))
    one_rounding = (gains[Level.EXACT] - gains[Level.STALLED]) / FORGIVEN[Level.STALLED]
    return found._replace(
        error=jnp.fmin(found.error, jnp.maximum(gains, 0)),
        roundings=jnp.fmin(found.roundings, trees.divide(measures.gap, one_rounding, jnp.inf)),
    )


def _with_rounding_of_multipliers(excess: jax.Array, terms: jax.Array) -> jax.Array:
    """Multipliers follow from violations, and magnify their rounding. That is no excuse, but it is to blame."""
    return excess.at[Level.NEAR_FLOOR].set(beyond(excess[Level.EXACT], _MAGNIFIED * terms)[Level.NEAR_FLOOR])


def _split(oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, sizes: Point) -> _Split:
    """Takes one long backward step. Without curvature, it moves an entry by a multiple of its own size."""
    x, g, geometry = measures.x, measures.gradient, oracle.primal_geometry

    def own_metric(curvature: jax.Array, g: jax.Array, pulls: jax.Array, length: jax.Array) -> jax.Array:
        return pulls / length + jnp.where(curvature > 0, curvature, jnp.abs(g) / length)

    def root(metric: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.clip(metric, jnp.finfo(metric.dtype).tiny ** 0.75, jnp.finfo(metric.dtype).max ** 0.75))

    metric = jax.tree.map(own_metric, curvature, g, terms.pulls, lengths(sizes))
    scale = power_of_two(geometry.usable_scale(jax.tree.map(root, metric)))
    u = optax.tree.mul(x, scale)
    reached = geometry.scaled(scale).step(u, optax.tree.div(g, scale), _LONG_STEP)
    residual = optax.tree.mul(optax.tree.scale(1 / _LONG_STEP, optax.tree.sub(u, reached)), scale)
    residual = _without_idle_entries(residual, metric, scale)
    move = optax.tree.div(optax.tree.sub(u, reached), scale)
    pressing = optax.tree.sub(g, residual)
    penalty = geometry.penalty_at(x)
    saved = trees.vdot(pressing, move) + penalty - geometry.penalty_at(optax.tree.div(reached, scale))
    blurred = trees.abs_vdot(optax.tree.add(terms.own, terms.pulls), move)
    return _Split(residual, pressing, jnp.maximum(saved, 0), jnp.abs(penalty) + trees.abs_vdot(pressing, x) + blurred)


def _without_idle_entries(residual: Point, metric: Point, scale: Point) -> Point:
    """An entry with no slope and no curvature has no residual, if the step could move it freely.

    It only follows the penalty or the domain. What that saves is counted in full, as slackness.
    """
    negligible = trees.epsilon(scale) ** 0.5 * trees.max_abs(scale)
    return jax.tree.map(lambda r, m, s: jnp.where((m == 0) & (s <= negligible), 0, r), residual, metric, scale)


def _complementarity(oracle: Oracle, measures: Measures, terms: Terms) -> jax.Array:
    """Σ|y·slack|, which covers what a violation gains as well as what room in a pressed row loses."""
    slack = jax.tree.map(beyond, oracle.constraints.slack(measures.rows, measures.y), terms.rows)
    return sums(jax.tree.map(lambda y, slack: jnp.abs(y)[None] * slack, measures.y, slack))


def _cost_by_curvature(residual: jax.Array, curvature: jax.Array, inflation: jax.Array) -> jax.Array:
    """r²/2h, times the assumed condition: no direction is that many times flatter than the coordinates are."""
    condition = 1e10 if residual.dtype == jnp.float64 else 1e6
    newton = trees.divide(residual, jnp.sqrt(curvature)[None], jnp.inf)
    return jnp.where(residual == 0, 0, condition / 2 * inflation * newton**2)


def _gain_of_replies(oracle: Oracle, x: Point, residual: Point, excess: Point) -> jax.Array:
    """The gap of what is left of the residual at each level, in a game or an inequality on a bounded domain.

    There the curvature may only be the other player's response. A reply meets none, and can go as far as the set does.
    """
    domain = oracle.primal_geometry.without_penalty()
    if oracle.is_minimization or domain.has_gap(x) is False:
        return trees.scalar(0, x)
    signed = jax.tree.map(lambda residual, excess: jnp.sign(residual)[None] * excess, residual, excess)
    return trees.select(domain.has_gap(x), jax.vmap(domain.gap, (None, 0))(x, signed), jnp.zeros_like(sums(excess)))


def _cost_by_pulls(measures: Measures, terms: Terms, residual: Point, tolerance: Tolerance) -> Point:
    """r·x, where the rows pull against an entry's own slope and cancel all but the tolerated share of it."""

    def cost(
        residual: jax.Array, x: jax.Array, slope: jax.Array, own: jax.Array, pulls: jax.Array, so_far: jax.Array
    ) -> jax.Array:
        # An entry with no cost of its own has only the pulls for a scale, and they may all tend to 0.
        costless = tolerance.relative * pulls + tolerance.share_of_terms * so_far
        # Multipliers can be needlessly large, so they never excuse much of an entry's own terms.
        limit = jnp.minimum(tolerance.relative * (jnp.abs(slope) + pulls), jnp.sqrt(tolerance.relative) * own)
        limit += tolerance.share_of_terms * pulls
        return jnp.where(residual <= jnp.where(own == 0, costless, limit)[None], residual * jnp.abs(x)[None], jnp.inf)

    return jax.tree.map(cost, residual, measures.x, measures.own_gradient, terms.own, terms.pulls, terms.pulls_so_far)


def _inflation(measures: Measures, split: _Split, curvature: Point, sizes: Point) -> jax.Array:
    """How many times the value exceeds the part of it that x can still change.

    A constant, or the cost of an entry that rests on a bound, must not excuse a residual: it may be an endless slope.
    """
    if measures.value is None:
        return jnp.ones_like(split.slackness)
    value = jnp.abs(measures.value)
    rounding = FORGIVEN[Level.NEAR_FLOOR] * trees.epsilon(measures.x) * value
    unpressed = jnp.maximum(jnp.abs(measures.value - trees.vdot(split.pressing, measures.x)) - rounding, 0)
    slopes = jax.tree.map(lambda g, h, size: jnp.abs(g) + h * size, measures.own_gradient, curvature, sizes)
    return jnp.maximum(trees.divide(value, jnp.minimum(unpressed, trees.vdot(slopes, sizes)), jnp.inf), 1)


def _hidden_by_rounding(
    oracle: Oracle, measures: Measures, terms: Terms, split: _Split, inflation: jax.Array
) -> jax.Array:
    """What may be lost where one part of the gradient is so large that its rounding drowns another.

    The multipliers can drown the costs. The loss can drown the penalty, which may then be too high by all of itself.
    """
    x = measures.x
    hidden = roundings(jnp.maximum(trees.abs_vdot(terms.pulls, x) - _OWN_ROUNDING * trees.abs_vdot(terms.own, x), 0))
    if oracle.is_minimization and oracle.primal_geometry.has_penalty:
        penalty = jnp.abs(oracle.primal_geometry.penalty_at(x))
        unseen = jax.tree.map(
            lambda r, terms, x: jnp.minimum(jnp.abs(r)[None], roundings(terms)) * jnp.abs(x)[None],
            split.residual,
            terms.own,
            x,
        )
        together = jax.vmap(trees.norm)(unseen)  # their signs are those of rounding, so they add up as at random
        together *= _share_that_is_charged(x, split.pressing, penalty)
        hidden += jnp.maximum(jnp.minimum(together, penalty) - roundings(_OWN_ROUNDING * penalty), 0)
    if oracle.is_program and oracle.data[0] is not None:
        drowning = _terms_beyond_the_costs(oracle, x)
        hidden += jnp.nan_to_num(inflation * roundings(drowning), posinf=jnp.inf)
    return hidden.at[Level.NEAR_FLOOR].set(0)  # that level only decides whether rounding is to blame


def _share_that_is_charged(x: Point, pressing: Point, penalty: jax.Array) -> jax.Array:
    """How much of x a move would have to undo. A penalty on differences, for one, charges nothing for their level."""
    charged = jnp.maximum(jnp.abs(trees.vdot(pressing, x)), penalty)
    return jnp.minimum(trees.divide(charged, trees.abs_vdot(pressing, x), 1.0), 1)


def _terms_beyond_the_costs(oracle: Oracle, x: jax.Array) -> jax.Array:
    """Far along a direction in which a program's Hessian is flat, its terms drown the cost that tilts the direction."""
    hessian, cost, _ = oracle.data
    curved = matrices.term_sums(hessian, x)
    costs = trees.abs_vdot(jnp.minimum(jnp.abs(trees.scalar(cost, x)), curved), x)
    return jnp.where(costs > 0, jnp.maximum(trees.abs_vdot(curved, x) - _OWN_ROUNDING * costs, 0), 0)
