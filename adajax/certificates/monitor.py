"""Watching a run from check to check: when to certify, and whether it has stalled, cycles, or has stopped moving.

The monitor makes no call of the problem. It can end a run, but never with a claim. It remembers only scheduled checks,
and each of them once, so that a pause or a row of history changes nothing. The field names here are a stored format.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.checksum import checksum
from adajax._base.trees import Point
from adajax.certificates.certify import Evidence
from adajax.certificates.cuts import CombinedCut
from adajax.certificates.measure import Measures, error_of, has_gap, is_finite, point_of
from adajax.certificates.status import Reason, Trend, Verdict
from adajax.certificates.tolerance import Tolerance
from adajax.methods.core.progress import Progress, has_stalled, note_error
from adajax.methods.core.states import count_if, zero_count
from adajax.problems.oracle import Oracle

# Up to each count of steps, the period of the checks. One costs about two calls, or a dozen with rows.
_PERIODS = (120, 10), (600, 20), (None, 40)
_PERIODS_WITH_ROWS = (200, 20), (1000, 40), (4000, 100), (None, 200)
_LEAST_SWING, _LEAST_TURNS = 1e-3, 3  # a fraction of the point, far above its rounding
_LONG_RUN = 100
_NEAR = 1e-3  # a relative error. It only chooses the message
_LEAST_STILL_STEPS = 500  # a method may pause for hundreds of steps while it measures or backtracks


class Check(NamedTuple):
    """What a run shows at one check."""

    steps: jax.Array
    is_scheduled: Any  # and not only due to a pause or a row of history
    is_new: Any  # scheduled, and not repeated by a resumed run
    query: Point  # the method's next point
    measures: Measures  # of its answer
    cut: CombinedCut | None = None


class RaySearch(NamedTuple):
    """What a run with general constraints keeps in order to find out that there is no solution."""

    checks: jax.Array
    earlier: Point  # the answer at the latest scheduled check
    has_descent_ray: jax.Array
    descent_ray: Point  # shaped as the user stated the point


class Swing(NamedTuple):
    """How the query has moved along one fixed direction."""

    extreme: jax.Array  # the furthest that it has come since its latest turn
    is_falling: jax.Array
    turns: jax.Array  # since the latest progress


class MonitorState(NamedTuple):
    """State for detecting stalls, updated at scheduled checks."""

    next_step: jax.Array  # a check before this step has been seen already
    progress: Progress
    expected_error: jax.Array  # the gap or residual at which to certify again; negative before the first time
    certified_at: jax.Array  # the step at which that was predicted
    sizes: Point  # the largest size of each entry so far
    fingerprint: jax.Array  # of the answer and its gradient, and of the query in a game
    moved_at: jax.Array  # the step at which that last changed
    swing: Swing | None  # a minimisation cannot cycle
    rays: RaySearch | None


def start_monitor(oracle: Oracle, z: Point, steps: jax.Array) -> MonitorState:
    """That of a run which begins at z after so many steps."""
    zero, no = zero_count(), jnp.asarray(False)
    return MonitorState(
        next_step=zero,
        progress=Progress(trees.scalar(jnp.inf, z), steps),
        expected_error=trees.scalar(-1, z),
        certified_at=steps,
        sizes=optax.tree.zeros_like(z),
        fingerprint=jnp.uint32(0),
        moved_at=steps,
        swing=None if oracle.is_minimization else Swing(trees.scalar(0, z), no, zero),
        rays=RaySearch(zero, z, no, optax.tree.zeros_like(oracle.stated(z))) if oracle.has_rows else None,
    )


def check_period(oracle: Oracle, steps: jax.Array) -> jax.Array:
    """The steps between two scheduled checks. A late one wastes half a period, so longer runs check less often."""
    *earlier, (_, longest) = _PERIODS_WITH_ROWS if oracle.has_rows else _PERIODS
    period = jnp.int32(longest)
    for limit, shorter in reversed(earlier):
        period = jnp.where(steps < limit, shorter, period)
    return period


def monitor(
    oracle: Oracle, before: MonitorState, check: Check, tolerance: Tolerance
) -> tuple[MonitorState, Any, Evidence]:
    """Takes in a check. It returns the new state, whether to certify the answer, and the evidence for that."""
    measures, steps, z = check.measures, check.steps, point_of(oracle, check.measures)
    if not _is_monitored(oracle, tolerance):
        return before, oracle.is_exact, Evidence()

    # The error of a game need not fall on the way to its solution, so its best point can rest while the query travels.
    query = oracle.split(check.query)[0]
    fingerprint = checksum(jax.tree.leaves((measures.x, measures.gradient, () if oracle.is_minimization else query)))
    seen = before._replace(
        next_step=optax.safe_increment(steps),
        sizes=jax.tree.map(lambda size, z: jnp.maximum(size, jnp.abs(z)), before.sizes, z),
        fingerprint=fingerprint,
        moved_at=jnp.where(fingerprint == before.fingerprint, before.moved_at, steps),
        swing=None if before.swing is None else _swung(before.swing, query),
    )
    if not oracle.has_rows:  # rows have no common unit, so their progress waits for the verdict's relative error
        seen = _with_error(seen, error_of(oracle, measures), steps)
    state = trees.select(check.is_new, seen, before)

    # An error that stays level while x is further out than ever is a slope, and no floor.
    past_sizes = oracle.split(before.sizes)[0]
    growth = trees.max_abs(jax.tree.map(lambda size, x: jnp.maximum(jnp.abs(x) - size, 0), past_sizes, measures.x))
    is_drifting = growth > rounding.OF_A_FUNCTION * trees.epsilon(z) * trees.max_abs(past_sizes)
    is_idle = check.is_scheduled & has_stalled(state.progress, steps)
    is_stalled = is_idle & ~is_drifting
    evidence = Evidence(seen.sizes, query, is_stalled, check.cut, is_idle=is_idle, is_long=steps > _LONG_RUN)
    if before.rays is None:
        return state, _may_be_an_answer(oracle, state, check, tolerance, is_idle), evidence

    # Iterates run off along a ray, and make no progress there. Their latest move and their whole way are tried in turn.
    is_comparable = check.is_scheduled & (before.progress.step < steps)
    evidence = evidence._replace(
        earlier=trees.select(before.rays.checks % 2 == 0, before.rays.earlier, trees.widen(oracle.x0)),
        least_error=jnp.where(is_comparable, before.progress.error, jnp.inf),
        has_descent_ray=before.rays.has_descent_ray,
    )
    return state, True, evidence


def review(
    oracle: Oracle, state: MonitorState, check: Check, tolerance: Tolerance, verdict: Verdict
) -> tuple[MonitorState, Trend]:
    """Takes in the verdict on a check that `monitor` has seen, and says where the run is going."""
    measures, steps = check.measures, check.steps
    is_valid = ~jnp.isnan(tolerance.absolute + tolerance.relative)  # a bad traced tolerance has become NaN
    has_failed = ~(is_finite(measures) & trees.all_finite(check.query) & is_valid)
    if not _is_monitored(oracle, tolerance):
        return state, Trend(has_failed, looks_non_smooth=measures.looks_non_smooth)

    predicted = state._replace(expected_error=verdict.expected_error, certified_at=steps)
    seen = trees.select(jnp.isnan(verdict.expected_error), state, predicted)
    if (rays := state.rays) is not None:
        is_first_ray = verdict.has_descent_ray & ~rays.has_descent_ray
        rays = RaySearch(
            checks=optax.safe_increment(rays.checks),
            earlier=point_of(oracle, measures),
            has_descent_ray=rays.has_descent_ray | is_first_ray,
            descent_ray=trees.select(is_first_ray, oracle.x_layout.to_tree(verdict.descent_ray), rays.descent_ray),
        )
        seen = _with_error(seen, verdict.relative_error, steps)._replace(rays=rays)
    state = trees.select(check.is_new, seen, state)

    # The error at a kink rests until the cuts surround it, so there only the end of their search counts.
    is_stalled = has_stalled(state.progress, steps)
    is_idle = is_stalled if check.cut is None else is_stalled & ~check.cut.is_searching
    is_exhausted = is_idle if check.cut is None else is_idle | check.cut.is_final
    # At a kink the best answer may also rest for long, while a mean of subgradient steps catches up with it.
    is_still = steps - state.moved_at > jnp.maximum(state.moved_at, _LEAST_STILL_STEPS)
    is_resting = is_idle & is_still & ~measures.looks_non_smooth
    cannot_move = (verdict.reason == Reason.REFUTED.value) & (error_of(oracle, measures) == 0) & (steps > 0)
    has_stopped = check.is_new & (is_resting | cannot_move) & (not oracle.is_stochastic)
    return state, Trend(
        has_failed=has_failed,
        is_monitored=True,
        is_stalled=is_stalled,
        is_exhausted=check.is_scheduled & is_exhausted,
        has_stopped=has_stopped,
        is_cycling=state.swing is not None and is_stalled & (state.swing.turns >= _LEAST_TURNS),
        looks_non_smooth=measures.looks_non_smooth,
        is_near=rays is not None and (verdict.relative_error <= _NEAR) & ~rays.has_descent_ray & ~has_stopped,
    )


def failed_constraint(oracle: Oracle, check: Check) -> jax.Array:
    """The first constraint, counting from 1, that is not finite at a finite x, or has spoilt its multiplier there."""
    measures, (x, y) = check.measures, oracle.split(check.query)
    if not optax.tree.size(y):
        return jnp.int32(0)
    fails = trees.all_finite(point_of(oracle, measures)) & ~trees.ravel(measures.are_finite)[0]
    fails |= trees.all_finite(x) & ~jnp.isfinite(trees.ravel(y)[0])
    numbers = oracle.constraint_numbers()
    return jnp.where(fails.any(), jnp.min(numbers, where=fails, initial=numbers.max()), 0)


def _is_monitored(oracle: Oracle, tolerance: Tolerance) -> bool:
    return oracle.is_exact and not tolerance.is_zero


def _with_error(state: MonitorState, error: jax.Array, steps: jax.Array) -> MonitorState:
    progress, swing = note_error(state.progress, error, steps), state.swing
    if swing is not None:
        swing = swing._replace(turns=jnp.where(progress.step == steps, 0, swing.turns))
    return state._replace(progress=progress, swing=swing)


def _swung(swing: Swing, query: Point) -> Swing:
    direction = trees.irregular_like(query)
    level = jax.lax.stop_gradient(trees.vdot(direction, query))
    retreat = jnp.where(swing.is_falling, level - swing.extreme, swing.extreme - level)
    turns = retreat > _LEAST_SWING * trees.abs_vdot(direction, query)
    extreme = jnp.where(turns | (retreat < 0), level, swing.extreme)
    return Swing(extreme, swing.is_falling ^ turns, count_if(turns, swing.turns))


def _may_be_an_answer(
    oracle: Oracle, state: MonitorState, check: Check, tolerance: Tolerance, is_idle: jax.Array
) -> jax.Array:
    """Whether the error has come down to where `certify` expects to succeed, or that prediction is out of date."""
    measures, expected = check.measures, tolerance.absolute
    if tolerance.is_relative:
        expected = jnp.maximum(expected, jnp.where(state.expected_error >= 0, state.expected_error, jnp.inf))
    if tolerance.is_relative and measures.value is not None:
        proving = jnp.maximum(expected, tolerance.relative * oracle.size_of(measures.value))
        expected = trees.select(has_gap(oracle, measures), proving, expected)
    # An early prediction can be far too small, so it is renewed each time that the run has tripled.
    age = check.steps - state.certified_at
    is_outdated = tolerance.is_relative & (age // 2 > state.certified_at + 50)
    is_outdated |= is_idle & (age > state.certified_at // 8)
    has_cut = check.cut is not None and jnp.isfinite(check.cut.error)
    return (error_of(oracle, measures) <= expected) | (check.is_scheduled & is_outdated) | has_cut
