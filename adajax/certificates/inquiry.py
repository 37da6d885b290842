"""The costly part of judging a point: an examination, a search for rays, and probes.

Most checks need none of it. It knows no method and no run, so an eager call compiles it apart from its loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.control import when
from adajax._base.flattening import flattening_for
from adajax._base.inputs import is_traced
from adajax._base.trees import Point
from adajax.certificates import examination, rays
from adajax.certificates.corroboration import Objections, no_objections, objections
from adajax.certificates.evidence import Evidence, Moment, extended, is_drifting
from adajax.certificates.examination import Findings
from adajax.certificates.kinks import Kink, no_kink, weigh_cuts
from adajax.certificates.measures import Measures, error_of, has_gap
from adajax.certificates.verdict import Tolerance
from adajax.methods.core.cuts import Cuts
from adajax.methods.core.progress import Progress, has_stalled, note_error
from adajax.problems.oracle import Oracle


class Case(NamedTuple):
    """A point before the judge, with all that is known of it without further calls."""

    measures: Measures
    tolerance: Tolerance
    moment: Moment
    evidence: Evidence  # with this check's marks
    takes_marks: Any
    kink: Kink
    is_stalled: Any = False
    needs_inquiry: Any = False
    has_remnants: Any = False  # entries that have all but vanished


class Inquiry(NamedTuple):
    found: Findings
    progress: Progress
    tol: jax.Array  # the gap or residual at which the tolerance is met, or is expected to be
    proofs: rays.Proofs
    against: Objections


def open_case(
    oracle: Oracle, measures: Measures, tolerance: Tolerance, before: Evidence, moment: Moment, cuts: Cuts | None = None
) -> Case:
    kink = no_kink(measures.x)
    if cuts is not None and oracle.values_match_operator and not oracle.is_stochastic:
        measures, kink = weigh_cuts(oracle, measures, cuts, tolerance, moment)
    case = Case(measures, tolerance, moment, before, before.takes_marks(moment), kink)
    if tolerance.is_zero or not oracle.is_exact:
        return case
    # Rows have no common unit, so their progress is that of the relative errors, which every check must examine.
    progress = before.progress if oracle.has_rows else _progress(case, error_of(oracle, measures))
    evidence = before._replace(trail=extended(oracle, before.trail, measures, moment), progress=progress)
    is_stalled = moment.is_regular & has_stalled(progress, moment.steps)
    is_stalled &= ~is_drifting(oracle.split(before.trail.sizes)[0], measures.x)
    is_due = oracle.has_rows or (
        examination.is_due(oracle, measures, tolerance, evidence, moment, is_stalled) | jnp.isfinite(kink.error)
    )
    return case._replace(
        evidence=evidence,
        is_stalled=is_stalled,
        needs_inquiry=is_due,
        has_remnants=tolerance.is_relative and examination.has_remnants(measures, evidence.trail.sizes, is_stalled),
    )


def _progress(case: Case, error: jax.Array) -> Progress:
    before = case.evidence.progress
    return trees.select(case.takes_marks, note_error(before, error, case.moment.steps), before)


def no_inquiry(oracle: Oracle, case: Case) -> Inquiry:
    """What stands in for an inquiry that is not needed."""
    found = examination.no_findings(case.measures, case.tolerance, case.evidence)
    tol = _accepted_error(oracle, found, case.tolerance)
    return Inquiry(found, case.evidence.progress, tol, rays.no_proofs(case.measures), no_objections())


def is_long(oracle: Oracle, tolerance: Tolerance) -> bool:
    """Whether an inquiry probes the curvature. Otherwise it is too short to be worth compiling apart."""
    return oracle.is_exact and not oracle.is_program and (tolerance.is_relative or oracle.has_rows)


def inquire(oracle: Oracle, case: Case) -> Inquiry:
    """Outside `jit`, the measures without remnants are compiled only for a run that has some."""
    has_remnants = case.has_remnants if is_traced(case.has_remnants) else bool(case.has_remnants)
    return look_into(oracle, case, when(has_remnants, lambda: _cleared(oracle, case), case.measures))


@functools.partial(Compiled, is_rare=True)
def _cleared(oracle: Oracle, case: Case) -> Measures:
    return examination.without_remnants(oracle, case.measures, case.evidence.trail.sizes, case.is_stalled)


@functools.partial(Compiled, is_rare=True)
def look_into(oracle: Oracle, case: Case, cleared: Measures) -> Inquiry:
    """Only rows and players give a point's parts a meaning. Without them, it works on one vector."""
    flat = None if oracle.has_rows or oracle.is_game else flattening_for(cleared.x)
    if flat is None:
        return _inquiry(oracle, case, cleared)
    trail = case.evidence.trail
    flat_case = case._replace(
        measures=_with_points(flat.to_vector, case.measures),
        moment=case.moment._replace(query=flat.to_vector(case.moment.query)),
        evidence=case.evidence._replace(trail=trail._replace(sizes=flat.to_vector(trail.sizes))),
    )
    inquiry = _inquiry(oracle.flattened(flat), flat_case, _with_points(flat.to_vector, cleared))
    found = inquiry.found._replace(measures=_with_points(flat.to_tree, inquiry.found.measures))
    return inquiry._replace(found=found, proofs=rays.no_proofs(cleared))


def _with_points(convert: Callable[[Point], Point], measures: Measures) -> Measures:
    x, gradient = convert(measures.x), convert(measures.gradient)
    return measures._replace(point=x, x=x, own_gradient=gradient, gradient=gradient)


def _inquiry(oracle: Oracle, case: Case, cleared: Measures) -> Inquiry:
    found = examination.examine(oracle, case.measures, cleared, case.tolerance, case.evidence, case.is_stalled)
    found = examination.with_kink(oracle, found, case.measures, case.kink, case.tolerance)
    progress = _progress(case, found.shortfall) if oracle.has_rows else case.evidence.progress
    tol = _accepted_error(oracle, found, case.tolerance)
    proofs = rays.search(
        oracle, case.measures, case.evidence._replace(progress=progress), case.moment, found.seems_solved
    )
    query = case.moment.query
    against = objections(oracle, found.measures, found.seems_solved, query, tol, found.allowed, is_zero=False)
    return Inquiry(found, progress, tol, proofs, against)


def _accepted_error(oracle: Oracle, found: Findings, tolerance: Tolerance) -> jax.Array:
    relative = jnp.where(found.seems_solved, error_of(oracle, found.measures), found.expected_error)
    return jnp.maximum(relative, trees.select(has_gap(oracle, found.measures), found.allowed, tolerance.absolute))
