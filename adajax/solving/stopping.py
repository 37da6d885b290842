"""Deciding whether a run has converged, or has reached the limit of its precision."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.certificates import accuracy
from adajax.certificates.recession import is_running_away
from adajax.methods.core.progress import has_stalled, note_error
from adajax.problems.oracle import Certificate, Oracle
from adajax.solving.settings import Settings
from adajax.solving.solution import RunState, Status, status_code

# In multiples of the rounding: where a run has converged, where a stalled one has, and where rounding is to blame.
_AT_FLOOR, _STALLED_AT_FLOOR, _NEAR_FLOOR = 2, 16, 100


class Verdict(NamedTuple):
    status: jax.Array
    tol: jax.Array
    allowance: jax.Array  # to be added to the gap, for the rounding of F
    state: RunState  # with this check noted


class _Findings(NamedTuple):
    """What probes around the point show."""

    allowance: jax.Array
    relative_tol: jax.Array  # the error at which the relative test is met, or is expected to be
    is_near_floor: jax.Array


def judge(
    oracle: Oracle, settings: Settings, state: RunState, x: Point, certificate: Certificate, is_regular: Any
) -> Verdict:
    """Probing costs some tens of calls, so it waits until the run may have converged, or has stalled.

    Only a regular check leaves a mark on the state, so that a pause changes nothing.
    """
    has_gap, is_relative = oracle.has_gap(x), settings.tol is None or settings.rtol is not None
    if oracle.geometry.has_penalty and has_gap is not False:  # the loss may have disproved its stated bound
        has_gap &= jnp.isfinite(certificate.gap)
    error, zero = trees.select(has_gap, certificate.gap, certificate.residual), trees.scalar(0, x)
    progress = trees.select(is_regular, note_error(state.progress, error, state.steps), state.progress)
    stalled = has_stalled(progress, state.steps) & is_regular
    absolute = zero if settings.tol is None else trees.scalar(settings.tol, x)
    rtol = trees.scalar(accuracy.default_rtol(oracle) if settings.rtol is None else settings.rtol, x)

    def probed() -> _Findings:
        sizes = accuracy.term_sizes(oracle, x, certificate.operator)
        floor = accuracy.rounding_floor(oracle, x, certificate, sizes)
        allowance = trees.select(has_gap, accuracy.gap_allowance(oracle, x, sizes, floor), zero)
        if not is_relative:
            return _Findings(allowance, zero, error <= _NEAR_FLOOR * floor)
        found = accuracy.measure(oracle, x, certificate, sizes)
        relative_tol = _relative_tolerance(
            found, error + allowance, rtol, has_gap, stalled, rtol >= accuracy.default_rtol(oracle)
        )
        return _Findings(allowance, relative_tol, found.rounding_multiple <= _NEAR_FLOOR)

    expected = zero
    if is_relative:
        expected = jnp.where(state.default_tol >= 0, state.default_tol, jnp.inf)
        if certificate.value is not None:
            expected = trees.select(has_gap, jnp.maximum(expected, rtol * jnp.abs(certificate.value)), expected)
    # An early measurement can predict too small a tolerance, so it is renewed as the run grows.
    is_outdated = (
        is_regular
        & (stalled | is_relative)
        & (
            state.steps - state.probed_at
            > jnp.where(stalled, state.probed_at // 8, 2 * jnp.minimum(state.probed_at, 2**29) + 100)
        )
    )
    is_due = (error <= jnp.maximum(absolute, expected)) | is_outdated
    unprobed = _Findings(zero, jnp.maximum(state.default_tol, 0) if is_relative else zero, jnp.asarray(False))
    found = when(is_due, probed, unprobed)

    tol = jnp.maximum(absolute, found.relative_tol)
    converged = is_due & (error + found.allowance <= tol) & jnp.isfinite(error)
    if has_gap is not True:
        doubtful = converged & jnp.logical_not(has_gap)
        converged = when(
            doubtful, lambda: ~is_running_away(oracle, x, certificate.operator, state.query, tol), converged
        )
    at_limit = stalled & found.is_near_floor & (error + found.allowance > tol)
    codes = map(status_code, (Status.CONVERGED, Status.NON_FINITE, Status.PRECISION_LIMIT))
    status = jnp.select([converged, jnp.isnan(absolute + rtol), at_limit], list(codes), status_code(Status.MAX_STEPS))
    noted = state._replace(default_tol=found.relative_tol, probed_at=state.steps)
    is_noted = is_due & is_regular & ~converged
    default_tol, probed_at = trees.select(
        is_noted, (noted.default_tol, noted.probed_at), (state.default_tol, state.probed_at)
    )
    return Verdict(
        status, tol, found.allowance, state._replace(progress=progress, default_tol=default_tol, probed_at=probed_at)
    )


def _relative_tolerance(
    found: accuracy.Accuracy, error: jax.Array, rtol: jax.Array, has_gap: Any, stalled: Any, floor_counts: Any
) -> jax.Array:
    """At least `error` if the relative test is met. Otherwise it is the error at which to test again."""
    allowed, floor = rtol * found.size, jnp.where(stalled, _STALLED_AT_FLOOR, _AT_FLOOR)
    floor_counts |= found.size_is_rounding
    is_met = (found.decrease <= allowed) & (floor_counts | (found.rounding_multiple > _AT_FLOOR) | (error <= allowed))
    is_met |= floor_counts & (found.rounding_multiple <= floor)
    share = jnp.maximum(trees.sqrt(trees.divide(allowed, found.decrease)), trees.divide(floor, found.rounding_multiple))
    # The prediction is poor from far away, so the test is repeated at least every four decades.
    local = jnp.where(is_met, error, error * jnp.clip(jnp.nan_to_num(2 * share), 1e-4, 0.5))
    return trees.select(has_gap, jnp.maximum(local, allowed), local)
