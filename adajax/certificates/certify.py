"""The only source of CONVERGED, INFEASIBLE and UNBOUNDED.

`certify` sees the problem, a point, the tolerance and a small record of evidence, and nothing of the method. It first
holds the point against the tolerance. A checked ray overrules what that finds, and so does a probe that speaks against
it. That costs some tens of calls, so the monitor asks for it only when it may be worth them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import when
from adajax._base.flattening import flattening_for
from adajax._base.trees import Point
from adajax.certificates import rays
from adajax.certificates.collinear import probe as collinear
from adajax.certificates.collinear.screen import Known
from adajax.certificates.cuts import CombinedCut, is_met_by_cut
from adajax.certificates.estimate import RelativeTest, relative_test, size_of_value
from adajax.certificates.feasibility import feasibility
from adajax.certificates.measure import Measures, error_of, has_gap, is_finite, measure, point_of
from adajax.certificates.probes import objection
from adajax.certificates.status import UNDECIDED, Reason, Status, Verdict, code, first_that_holds
from adajax.certificates.terms import curvature_at, gap_allowance, rounding_floor, terms_at
from adajax.certificates.tolerance import Tolerance, tolerance_for
from adajax.methods.core.progress import is_progress
from adajax.problems.oracle import Oracle
from adajax.problems.packing import can_be_flat, with_flat_point

_NEAR_ZERO = 1e-10  # of an entry's largest size. It only says when 0 is worth a try


class Evidence(NamedTuple):
    """What a run has seen besides its answer. The defaults are those of a point that no run has found.

    Attributes:
        sizes: The largest size that each entry of the point has had. It gives a scale where all terms tend to 0.
        query: The method's next x. The run may be running away in that direction.
        is_stalled: A stalled run is allowed the rounding of a function, and any other only that of a sum.
        cut: What the subgradients from near a kink show.
        earlier: An earlier point. The move from it is tried as a ray.
        least_error: The relative error so far. Rays are sought only if this point does not improve on it.
        has_descent_ray: Whether one is known. All that is then left to find is a feasible point.
        is_idle: Whether the error has stopped falling, even if the point still drifts. Newton's method is then tried.
        is_long: Whether the run has taken more steps than a dense method does, whose first points may be far out.
    """

    sizes: Point = None
    query: Point = None
    is_stalled: Any = False
    cut: CombinedCut | None = None
    earlier: Point = None
    least_error: Any = None
    has_descent_ray: Any = None
    is_idle: Any = False
    is_long: Any = False


def certify(
    oracle: Oracle, measures: Measures, tolerance: Tolerance, evidence: Evidence, is_thorough: bool = True
) -> Verdict:
    """The verdict on the point that has these measures.

    Args:
        is_thorough: If not, it leaves out Newton's method, which is slow to compile and seldom needed. A verdict that
            needs it then `is_pending`.
    """
    if tolerance.is_zero:
        return _certify_exactly(oracle, measures, tolerance)
    if evidence.sizes is None:
        evidence = evidence._replace(sizes=jax.tree.map(jnp.abs, point_of(oracle, measures)), query=measures.x)
    # XLA compiles each operation once for each leaf. Only rows and players give a point's parts a meaning.
    flat = None if oracle.has_rows or oracle.is_game or not can_be_flat(oracle) else flattening_for(measures.x)
    if flat is None:
        return _certify(oracle, measures, tolerance, evidence, is_thorough)
    x, gradient, sizes, query = map(flat.to_vector, (measures.x, measures.gradient, evidence.sizes, evidence.query))
    measures = measures._replace(x=x, operator=gradient, gradient=gradient)
    evidence = evidence._replace(sizes=sizes, query=query)
    verdict = _certify(with_flat_point(oracle, flat), measures, tolerance, evidence, is_thorough)
    return verdict._replace(point=flat.to_tree(verdict.point), lower_point=flat.to_tree(verdict.lower_point))


def no_verdict(oracle: Oracle, measures: Measures, tolerance: Tolerance, expected_error: Any = 0.0) -> Verdict:
    """What stands for the verdict on a point that is not certified."""
    zero, nan, no = jnp.zeros_like(measures.gap), jnp.full_like(measures.gap, jnp.nan), jnp.asarray(False)
    tol = tolerance.absolute
    if tolerance.is_relative:
        tol = jnp.maximum(tol, expected_error) if oracle.is_exact else nan
    reported = point_of(oracle, measures), measures.value, measures.gap, measures.residual
    verdict = Verdict(code(UNDECIDED), code(Reason.UNKNOWN), *reported, tol, nan, zero, no, ~no)
    if collinear.is_probed(oracle, tolerance):
        verdict = verdict._replace(lower_point=verdict.point, is_pending=no)
    return verdict._replace(has_descent_ray=no, descent_ray=measures.x) if oracle.has_rows else verdict


def for_players(are_convex: jax.Array, gap: jax.Array, status: jax.Array, reason: Any) -> dict[str, Any]:
    """The gap and the reason of a `Game`'s answer. The gap stands only if each player's loss looks convex."""
    is_void = ~are_convex.all()
    reason = jnp.where(is_void & (status == Status.CONVERGED.value), code(Reason.FIRST_ORDER), reason)
    return dict(gap=jnp.where(is_void, jnp.inf, gap), reason=reason)


def _certify(oracle: Oracle, given: Measures, tolerance: Tolerance, evidence: Evidence, is_thorough: bool) -> Verdict:
    # 1. The sizes that errors are compared with.
    measures = _rounded_to_zero(oracle, given, evidence) if tolerance.is_relative else given
    terms, x_sizes = terms_at(oracle, measures, evidence.sizes), oracle.split(evidence.sizes)[0]
    allowed = tolerance.relative * size_of_value(oracle, measures, terms)
    allowance = gap_allowance(oracle, measures, terms)

    # 2. The estimates of the value's error and of the rows'.
    if tolerance.is_relative or oracle.has_rows:
        curvature = curvature_at(oracle, measures, terms, x_sizes)
        measures, test = relative_test(oracle, measures, terms, curvature, x_sizes, tolerance, evidence.is_stalled)
    else:
        floor = rounding.AT_WORST * rounding_floor(oracle, measures, terms)
        curvature, test = None, RelativeTest(is_near_floor=error_of(oracle, measures) <= floor)
    seeks_a_point, for_rows = evidence.has_descent_ray is not None and evidence.has_descent_ray, tolerance
    if oracle.has_rows:  # that search has the default tolerance, and no objective whose curvature a row could meet
        default = tolerance_for(oracle)
        relative, is_loose = trees.select(
            seeks_a_point, *((own.relative, own.is_loose) for own in (default, tolerance))
        )
        for_rows = dataclasses.replace(tolerance, relative=relative, is_loose=is_loose)
        curvature = trees.select(seeks_a_point, optax.tree.zeros_like(curvature), curvature)
    rows = feasibility(oracle, measures, terms, curvature, for_rows, evidence.is_stalled, evidence.is_long)

    # 3. The strongest evidence that the tolerance is met.
    measures = measures._replace(gap=measures.gap + allowance)
    error = error_of(oracle, measures)
    is_within_tol = error <= tolerance.absolute
    is_within_gap = (measures.gap <= allowed) | (is_within_tol & (measures.gap <= tolerance.absolute))
    by_cut, is_near_kink = is_met_by_cut(oracle, given, evidence.cut, tolerance)
    kinds = {  # the first that holds counts. CUTS is tried last, below, since it is about the point as it was given
        Reason.GAP: is_within_gap & _gap_is_a_proof(oracle, measures),
        Reason.RESIDUAL: is_within_tol & (tolerance.absolute > 0),
        Reason.ESTIMATE: rows.holds & test.is_met & test.is_met_exactly,
        Reason.ROUNDING: (rows.holds & test.is_met) | is_within_tol,
    }
    is_ruled_out = seeks_a_point | ~jnp.isfinite(error)
    grounds = jnp.where(is_ruled_out, code(Reason.UNKNOWN), first_that_holds(kinds, Reason.UNKNOWN))
    is_met = grounds != Reason.UNKNOWN.value
    fallback = given._replace(gap=given.gap + jnp.where(by_cut, 0, allowance))
    measures = trees.select(is_met | (seeks_a_point & rows.holds), measures, fallback)
    grounds, is_met = jnp.where(~is_met & by_cut, code(Reason.CUTS), grounds), is_met | by_cut

    allowed, expected_error = jnp.maximum(allowed, tolerance.absolute), trees.scalar(test.expected_error, error)
    tol = jnp.where(is_met, error_of(oracle, measures), expected_error)
    tol = jnp.maximum(tol, trees.select(has_gap(oracle, measures), allowed, tolerance.absolute))
    relative_error = jnp.maximum(rows.relative_error, jnp.where(seeks_a_point, 0, test.relative_error))
    is_near_floor = (rows.is_near_floor & test.is_near_floor & jnp.logical_not(seeks_a_point)) | is_near_kink

    # 4. What speaks against it. Far along a ray, the gradient can drown in its rounding.
    against = objection(oracle, measures, is_met, ~is_met & evidence.is_long, evidence.query, tol, allowed)
    is_accepted, is_near_floor, probed = is_met & (against == Reason.UNKNOWN.value), is_near_floor & ~is_met, {}
    if collinear.is_probed(oracle, tolerance):
        is_unproved = is_accepted & (grounds != Reason.GAP.value) & (grounds != Reason.RESIDUAL.value)
        is_stuck = ~is_met & evidence.is_idle & rows.is_near_floor & ~is_ruled_out
        known = Known(test.residual, curvature, x_sizes, allowed, is_met & (grounds != Reason.CUTS.value))
        finding = collinear.probe(oracle, measures, known, is_unproved | is_stuck, is_thorough)
        objects = finding.reason != Reason.UNKNOWN.value
        against, is_near_floor = jnp.where(objects, finding.reason, against), is_near_floor | finding.cancels
        is_accepted, is_near_floor = is_accepted & ~objects & ~finding.is_pending, is_near_floor | (is_met & objects)
        probed = dict(lower_point=finding.lower_point, is_pending=finding.is_pending)
    claims = {Status.CONVERGED: is_accepted}
    found = rays.no_rays(measures)
    if oracle.has_rows:
        is_level = evidence.earlier is not None and ~is_progress(relative_error, evidence.least_error)
        origin = trees.select(evidence.earlier is None or is_met, trees.widen(oracle.x0), evidence.earlier)
        found = when(is_met | is_level, lambda: rays.search(oracle, given, origin, trees.max_abs(x_sizes)), found)
        claims = {
            Status.INFEASIBLE: found.is_infeasible,
            Status.UNBOUNDED: seeks_a_point & rows.holds,
            Status.CONVERGED: is_accepted & ~found.has_descent_ray,
        }
    claim = first_that_holds(claims, UNDECIDED)
    evidence_for_claim = jnp.where(claim == Status.CONVERGED.value, grounds, code(Reason.RAY))
    return Verdict(
        claim=claim,
        reason=jnp.where(claim == UNDECIDED.value, against, evidence_for_claim),
        point=oracle.join(measures.x, trees.select(found.is_infeasible, found.farkas_ray, measures.y)),
        value=measures.value,
        gap=_unless_refuted(measures.gap, against),
        residual=measures.residual,
        tol=tol,
        expected_error=jnp.where(is_met, jnp.nan, expected_error),
        relative_error=trees.scalar(relative_error, error),
        is_near_floor=is_near_floor,
        is_nearly_feasible=rows.is_near_floor,
        has_descent_ray=found.has_descent_ray if oracle.has_rows else None,
        descent_ray=found.descent_ray if oracle.has_rows else None,
        **probed,
    )


def _certify_exactly(oracle: Oracle, measures: Measures, tolerance: Tolerance) -> Verdict:
    """With `tol=0`, only an error of exactly 0 counts."""
    is_met, zero = error_of(oracle, measures) == 0, tolerance.absolute
    against = objection(oracle, measures, is_met, False, None, zero, zero)
    is_refuted = against == Reason.REFUTED.value
    reasons = {
        Reason.REFUTED: is_refuted,
        Reason.GAP: is_met & (measures.gap == 0) & _gap_is_a_proof(oracle, measures),
        Reason.RESIDUAL: is_met,
    }
    return no_verdict(oracle, measures, tolerance)._replace(
        claim=first_that_holds({Status.CONVERGED: is_met & ~is_refuted}, UNDECIDED),
        reason=first_that_holds(reasons, Reason.UNKNOWN),
        gap=_unless_refuted(measures.gap, against),
    )


def _rounded_to_zero(oracle: Oracle, measures: Measures, evidence: Evidence) -> Measures:
    """Round near-zero entries to 0 and measure again. The result stands unless its error is much worse.

    No relative test is met on the way to a solution at 0, since the terms shrink with the error. At 0 itself it is.
    """
    z, within_rounding = point_of(oracle, measures), rounding.OF_A_FUNCTION * trees.epsilon(measures.x)
    fraction = trees.scalar(jnp.where(evidence.is_stalled, max(within_rounding, _NEAR_ZERO), _NEAR_ZERO), z)
    rounded = jax.tree.map(lambda z, size: jnp.where(jnp.abs(z) <= fraction * size, 0, z), z, evidence.sizes)

    def measured_again() -> Measures:
        found = measure(oracle, oracle.geometry.project(rounded, near=z))
        is_no_worse = is_finite(found) & (error_of(oracle, found) <= 2 * error_of(oracle, measures))
        return trees.select(is_no_worse, found, measures)

    return when(trees.max_abs(optax.tree.sub(rounded, z)) > 0, measured_again, measures)


def _gap_is_a_proof(oracle: Oracle, measures: Measures) -> jax.Array:
    """If the gap is finite only by chance, rounding may hide an endless slope."""
    is_always_finite = oracle.has_gap(measures.x) | oracle.primal_geometry.has_gap(measures.x)
    return (measures.violation == 0) & jnp.asarray(is_always_finite)


def _unless_refuted(gap: jax.Array, against: jax.Array) -> jax.Array:
    """A gap from a gradient that is not the slope bounds nothing."""
    return jnp.where(against == Reason.REFUTED.value, jnp.inf, gap)
