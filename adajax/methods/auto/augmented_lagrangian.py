"""The default for general constraints: the method of multipliers, around the default minimiser.

With estimates ȳ and a penalty ρ for each row, let y(x) = ȳ + ρ(c(x) − P(c(x) + ȳ/ρ)). The augmented Lagrangian is
f + Σ(y² − ȳ²)/2ρ, and its gradient is ∇f + Jᵀy. So a query at (x, y(x)) is one call of it. A round minimises it
until what is left to gain is small beside the gain of the update ȳ ← y (Rockafellar, 1976). Then, as in ALPAQA, a
row whose violation has not fallen enough gets up to ten times its penalty. If f outgrows the penalties, a round
runs away from the rows. It then starts again, with ten times the penalties.

Penalties that are far too high make a round very slow, and f may be far steeper where they were chosen than it is near
the solution. So a long round chooses them again.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import when
from adajax._base.trees import Point, PyTree
from adajax.methods.auto.quasi_newton import AutoQuasiNewtonState, auto_quasi_newton
from adajax.methods.core.protocol import advance
from adajax.methods.core.rule import OracleRule
from adajax.methods.core.states import after_restart, method_state, zero_count
from adajax.problems.oracle import Oracle
from adajax.sets.geometry import Geometry

_FIRST_PENALTY, _ENOUGH_FALL, _MOST_GROWTH = 10.0, 0.25, 10.0
_INEXACTNESS, _GAIN_KEPT, _SHORTEST_ROUND, _LONG_ROUND = 1e-3, 0.3, 4, 100
_MOST_BACKTRACKS, _STIFFEST = 12, 0.01
_FAR, _CLEAR_VIOLATION = 1e3, 1e-3  # times the size of x at the start of a round; a share of a row's terms


def _natural_penalties(oracle: Oracle, x: Point, is_start: Any) -> PyTree:
    """Each row is scaled by its slope, as in Algencan. Then a violation as large as x outweighs the objective.

    f may be nearly flat at x, so its slope is also taken aside: as far as the constraints are likely to push x, and
    after the start also as far as each entry is from 0.
    """
    geometry, constraints, y = oracle.primal_geometry, oracle.constraints, trees.widen(oracle.x0)[1]
    x = geometry.project(x)
    slopes, violations = constraints.slopes(x, y), constraints.violations(constraints.evaluate(x, y)[0])
    to_the_rows = trees.scalar(trees.max_abs(jax.tree.map(trees.divide, violations, slopes)), x)
    reach = jax.tree.map(lambda x: to_the_rows + jnp.where(is_start, 0, jnp.abs(x)), x)
    aside = geometry.project(optax.tree.add(x, optax.tree.mul(reach, trees.irregular_like(x))))
    sizes = jax.lax.map(lambda x: geometry.slope(x, oracle.objective(x)[1]), trees.stack([x, aside]))
    gradient_size = jnp.nan_to_num(sizes, posinf=0).max() / optax.tree.size(x) ** 0.5
    distance = jnp.maximum(trees.max_abs(x), to_the_rows)
    stiffness = _FIRST_PENALTY * jnp.where(gradient_size > 0, gradient_size, 1) / jnp.where(distance > 0, distance, 1)
    return jax.tree.map(lambda slope: stiffness / jnp.where(slope > 0, slope, 1) ** 2, slopes)


class Round(NamedTuple):
    estimates: PyTree  # ȳ
    penalties: PyTree  # ρ
    violation: jax.Array  # the largest of the round before, each row in its own scale. If inf, no penalty rises
    gain: jax.Array  # a running mean of what the minimiser's steps were expected to gain
    start: Point = None  # where it goes back to if it runs away


@method_state(answer=lambda state: (state.inner.kept.point, state.multipliers), kept_on_restart=("inner",))
class AugmentedLagrangianState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    inner: AutoQuasiNewtonState
    multipliers: PyTree  # y at the minimiser's answer
    round: Round
    first_penalties: PyTree = None


class AugmentedLagrangian(OracleRule):
    """An update evaluates the constraints twice."""

    name = "augmented_lagrangian"

    def init(self, z: Point) -> AugmentedLagrangianState:
        (x, y), penalties = z, optax.tree.ones_like(z[1])  # the first step chooses them
        first = Round(y, penalties, trees.scalar(jnp.inf, z), trees.scalar(0, z), x)
        return AugmentedLagrangianState(zero_count(), auto_quasi_newton().init(x), y, first, penalties)  # type: ignore[arg-type]

    def step(self, g: Point, state: Any, z: Point, geometry: Geometry) -> tuple[Point, AugmentedLagrangianState]:
        (x, y), round_, first_penalties, is_first = z, state.round, state.first_penalties, state.count == 0
        oracle, primal = jax.lax.stop_gradient(self.oracle), self.oracle.primal_geometry

        # 1. One step of the minimiser.
        value = self._augmented_value(g, round_, z)
        x_next, inner = advance(auto_quasi_newton(), g[0], state.inner, x, domain=primal, value=value)
        is_kept = trees.max_abs(optax.tree.sub(inner.kept.point, x)) == 0
        multipliers = trees.select(is_kept, y, state.multipliers)
        round_, is_over = _after_step(round_, inner, x_next, multipliers, value, primal)

        # 2. Where the minimiser would begin again. The first query had the start's y, and not y(x), so it does then.
        start = trees.select(is_first, x, inner.kept.point)
        fresh = after_restart(auto_quasi_newton().init(start), trees.select(is_first, state.inner, inner))

        # 3. A round that has run away goes back to its start.
        is_far = trees.max_abs(start) > _FAR * primal.length_scale(round_.start)
        has_run_away = when(is_far, lambda: _has_strayed(oracle, round_, first_penalties, start), jnp.asarray(False))
        start, multipliers = trees.select(has_run_away, (round_.start, round_.estimates), (start, multipliers))
        fresh = trees.select(has_run_away, auto_quasi_newton().init(start), fresh)
        round_ = round_._replace(start=trees.select(is_far | is_over, start, round_.start))
        round_ = trees.select(has_run_away, _stiffened(round_), round_)

        # 4. New estimates and penalties, where they are due.
        round_ = when(
            is_over & ~has_run_away, lambda: _next_round(oracle, round_, first_penalties, start, multipliers), round_
        )
        round_, is_chosen = when(
            is_first | ((inner.count % _LONG_ROUND == 0) & ~has_run_away),
            lambda: _with_penalties_chosen(oracle, round_, first_penalties, start, is_first),
            (round_, jnp.asarray(False)),
        )
        first_penalties = trees.select(is_first, round_.penalties, first_penalties)
        x_next, inner = trees.select(is_over | is_chosen | has_run_away, (start, fresh), (x_next, inner))

        state = AugmentedLagrangianState(optax.safe_increment(state.count), inner, multipliers, round_, first_penalties)
        return (x_next, self._multipliers_at(x_next, y, round_, geometry)), state

    def _augmented_value(self, g: Point, round_: Round, z: Point) -> jax.Array:
        """f + Σ(y² − ȳ²)/2ρ. It is NaN where a row is not finite, so that the minimiser retreats."""
        move, total = optax.tree.sub(z[1], round_.estimates), optax.tree.add(z[1], round_.estimates)
        added = trees.scalar(trees.vdot(optax.tree.div(move, round_.penalties), total), z[0]) / 2
        added = jnp.where(trees.all_finite(g[1]), added, jnp.nan)
        return added if self.extras.value is None else self.extras.value + added  # a game's rows alone have none

    def _multipliers_at(self, x: Point, y: PyTree, round_: Round, geometry: Geometry) -> PyTree:
        """y(x). The given y only fills a place in the call that evaluates the rows."""
        absent, metric = optax.MaskedNode(), jax.tree.map(jnp.reciprocal, round_.penalties)
        moved = optax.tree.sub(round_.estimates, optax.tree.mul(round_.penalties, self.extras.operator((x, y))[1]))
        found = geometry.backward((absent, moved), 1.0, (absent, metric), near=None, is_usable=True)[1]
        return jax.tree.map(jnp.nan_to_num, found)  # where c overflows, the next update rejects the query


def _after_step(
    round_: Round, inner: AutoQuasiNewtonState, x_next: Point, y: PyTree, value: jax.Array, geometry: Geometry
) -> tuple[Round, jax.Array]:
    """The round with the expected gain of the minimiser's next step, and whether it is over."""
    (x, _, gradient), is_step = inner.kept, ~inner.searching & (inner.backtracks == 0)
    gain = trees.vdot(gradient, optax.tree.sub(x, x_next)) + geometry.penalty_at(x) - geometry.penalty_at(x_next)
    gain = jnp.where(is_step, jnp.maximum(jnp.abs(gain), _GAIN_KEPT * round_.gain), round_.gain)
    update = optax.tree.sub(y, round_.estimates)
    dual_gain = trees.scalar(trees.vdot(update, optax.tree.div(update, round_.penalties)), x)

    is_solved = ~inner.searching & (inner.count >= _SHORTEST_ROUND) & (gain < _INEXACTNESS * dual_gain)
    is_blocked = ~inner.searching & (inner.backtracks > _MOST_BACKTRACKS)
    # After an overflow, the rows may have become far steeper than they were when their penalties were set.
    is_over = is_solved | is_blocked | (is_step & (inner.failures > 0))
    # Stiff penalties magnify the rounding of c, and the gain then falls no further. Raising them would not help.
    is_at_rounding = ~is_over & is_step & (inner.count >= _LONG_ROUND) & (gain < trees.epsilon(x) * jnp.abs(value))
    violation = jnp.where(is_at_rounding, jnp.inf, round_.violation)
    return round_._replace(gain=gain, violation=violation), is_over | is_at_rounding


def _with_penalties_chosen(
    oracle: Oracle, round_: Round, first_penalties: PyTree, x: Point, is_first: jax.Array
) -> tuple[Round, jax.Array]:
    """The round with the natural penalties if it is to have them, and whether it is.

    After the first step, all must be far below its own. Nor do they replace any that a round has had to raise, since
    the rows may conflict, which only high penalties show.
    """
    at = jax.lax.stop_gradient(trees.select(is_first, trees.widen(oracle.x0)[0], x))
    natural = _natural_penalties(oracle, at, is_first)
    are_raised = trees.largest_ratio(round_.penalties, first_penalties) > 1
    are_lowered = trees.largest_ratio(first_penalties, round_.penalties) > 1
    # Lowered ones may have been raised again by any round that has ended since.
    may_fall = ~are_raised & (~are_lowered | jnp.isinf(round_.violation))
    is_due = is_first | (may_fall & (trees.largest_ratio(natural, round_.penalties) < 1 / _MOST_GROWTH))
    return trees.select(is_due, round_._replace(penalties=natural, violation=trees.scalar(jnp.inf, x)), round_), is_due


def _has_strayed(oracle: Oracle, round_: Round, first_penalties: PyTree, x: Point) -> jax.Array:
    """Whether a row whose penalty can still grow is far more violated at x than any was at the round's start."""
    constraints, zeros = oracle.constraints, trees.widen(oracle.x0)[1]
    ends = trees.stack([round_.start, x])
    violations = jax.lax.map(lambda x: constraints.violations(constraints.evaluate(x, zeros)[0]), ends)
    roots = jax.tree.map(jnp.sqrt, first_penalties)
    worst_before = trees.max_abs(optax.tree.mul(trees.take(violations, 0), roots))

    def by_row(off: jax.Array, terms: jax.Array, penalty: jax.Array, root: jax.Array) -> jax.Array:
        can_grow = penalty < root**2 / trees.epsilon(x)
        is_clear = jnp.abs(off) > _CLEAR_VIOLATION * terms
        return can_grow & is_clear & (jnp.abs(off) * root > _MOST_GROWTH * worst_before)

    terms = constraints.term_sizes(x, zeros)[0]
    strayed = jax.tree.map(by_row, trees.take(violations, 1), terms, round_.penalties, roots)
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(strayed)), jnp.asarray(False))


def _next_round(oracle: Oracle, last: Round, first_penalties: PyTree, x: Point, y: PyTree) -> Round:
    """The round that starts from (x, y), with higher penalties on the rows whose violations have not fallen enough."""
    eps, terms = trees.epsilon(x), oracle.constraints.term_sizes(x, trees.widen(oracle.x0)[1])[0]
    off = jax.tree.map(lambda y, old, penalty: jnp.abs(y - old) / penalty, y, last.estimates, last.penalties)
    scaled = jax.tree.map(
        lambda off, terms, first: jnp.maximum(off - rounding.OF_A_FUNCTION * eps * terms, 0) * jnp.sqrt(first),
        off,
        terms,
        first_penalties,
    )
    worst = trees.scalar(trees.max_abs(scaled), x)
    objective_size = trees.abs_vdot(oracle.objective(x)[1], x) + jnp.abs(oracle.primal_geometry.penalty_at(x))
    # Past this limit, the rounding of c(x) would drown the multipliers.
    most = _STIFFEST * eps**-0.5 * (objective_size + trees.scalar(trees.abs_vdot(y, terms), x))

    def raised(penalty: jax.Array, off: jax.Array, terms: jax.Array, first: jax.Array) -> jax.Array:
        growth = jnp.maximum(_MOST_GROWTH * trees.divide(off, worst), 1)
        growth = jnp.where(off > _ENOUGH_FALL * last.violation, growth, 1)
        limit = jnp.where((terms > 0) & (most > 0), most / terms / terms, jnp.inf)
        limit = jnp.minimum(limit, first / eps)  # if no point is feasible, y then grows steadily along a ray
        return jnp.minimum(penalty * growth, jnp.maximum(limit, penalty / _MOST_GROWTH))

    penalties = jax.tree.map(raised, last.penalties, scaled, terms, first_penalties)
    penalties = jax.lax.stop_gradient(oracle.geometry.usable_metric((optax.MaskedNode(), penalties))[1])
    return Round(y, penalties, worst, last.gain, last.start)


def _stiffened(round_: Round) -> Round:
    return round_._replace(penalties=optax.tree.scale(_MOST_GROWTH, round_.penalties), gain=jnp.zeros_like(round_.gain))
