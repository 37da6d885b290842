"""What each status and reason means to the user, and what to do about it."""

from typing import Any

import jax
import numpy as np

from adajax._base.inputs import is_readable
from adajax._base.trees import PyTree
from adajax.certificates.status import Reason, Status

_GO_ON = "Raise `max_steps`, or go on with `resume=`."
_FLOAT64 = ', or use float64: `jax.config.update("jax_enable_x64", True)`, with float64 data.'
_UNLESS_A_KINK = ", unless the function has a kink here, which looks the same"
_MOST_ROWS_NAMED = 8

_OF_STATUS = {
    Status.NON_FINITE: (
        "The run met NaN or infinity; this is its last checked finite point. Check that the problem is finite on "
        "its domain and has a solution. If you chose a step size, check that it is valid and not too long."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding keeps the certificate above the tolerance{unless_a_kink}. Give a larger `tol` or `rtol`{or_float64}"
    ),
    Status.INNER_SOLVE_FAILED: "An inner solve missed its tolerance. Raise `inner_steps`, or shorten the step.",
    Status.NOT_RUN: "The sweep was interrupted before this run. Finish it with `resume=`.",
    Status.UNBOUNDED: (
        "The problem is unbounded: this point is feasible, and the objective falls without limit along "
        "`state.rays.descent_ray`. Check the objective's sign, and add the bound or constraint that is missing."
    ),
}

_OF_REASON = {
    Reason.UNKNOWN: "{ending}. " + _GO_ON,
    Reason.GAP: "The gap proves that the error is within the tolerance.",
    Reason.RESIDUAL: "The residual is within `tol`. It does not bound the error.",
    Reason.ESTIMATE: "An estimate of the error is within the tolerance. The gap does not prove it.",
    Reason.ROUNDING: "What is left of the gradient is rounding. The gap does not prove the tolerance.",
    Reason.CUTS: (
        "Gradients from near this point cancel each other. If the function is convex, the error is within the "
        "tolerance or within rounding. The gap does not prove it."
    ),
    Reason.FIRST_ORDER: (
        "No player's gradient leads to a gain. But a loss is not convex in its player's own variables, or its "
        "gradient is not its slope, so that player may still gain by moving. No gap is claimed."
    ),
    Reason.CYCLING: (
        "{ending}, and the run had stalled in a cycle: its point swings to and fro, and its error has not fallen since "
        "step {since}. If you chose the method, try the default, or `adajax.extragradient` with a shorter step. "
        "Otherwise ask `adajax.diagnose` whether the problem is monotone and smooth. If it is not monotone, try "
        "`adajax.extragradient_plus` or another start; there may be no equilibrium in pure strategies. State a kink "
        "as a penalty."
    ),
    Reason.PROGRESSING: "{ending} while the run was still making progress. " + _GO_ON,
    Reason.NEAR: (
        "{ending} short of the tolerance. The point violates the constraints by {violation:.3g}, and meets each "
        "optimality condition to within {latest.relative_error:.1e} of the size of its terms. If that is near "
        "enough, give a larger `rtol`. Otherwise raise `max_steps`, or go on with `resume=`. A violation that never "
        "falls is a conflict among the constraints."
    ),
    Reason.NOISY: (
        "{ending}. With noisy gradients the error falls only as 1/√steps, so give a `tol` or an `rtol` that is within "
        "reach, or use larger batches."
    ),
    Reason.REFUTED: (
        "The gradient says that this point is a solution, but values near it disagree. Either the gradient is not the "
        "slope of the function, as behind `round`, a comparison or `stop_gradient`, or the function is not convex "
        "here. State it with differentiable operations, or start elsewhere."
    ),
    Reason.RUNNING_AWAY: (
        "{ending}. The objective still falls far from this point, so there may be no solution. Bound the domain. If "
        "the solution is only far away, tighten the tolerance."
    ),
    Reason.NON_SMOOTH: (
        "{ending}, and the problem looks non-smooth: its gradient does not settle. The error then falls only as "
        "1/√steps, and only a bounded `domain` certifies it. Ask for about `rtol=1e-2`, or smooth the kinks. "
        "To minimise over up to a thousand variables, pass `adajax.r_algorithm()` as the method."
    ),
    Reason.STALLED: (
        "{ending}, and the run had stalled: its error has not fallen since step {since}, so more steps are unlikely "
        "to help. If you chose the method, try the default or another step size. Check that the problem has a "
        "solution, and with `adajax.diagnose` that it is convex and smooth{or_float64}"
    ),
    Reason.STALLED_THOUGH_CONVEX: (
        "{ending}, and the run had stalled: its error has not fallen since step {since}. If you chose the method, try "
        "the default or another step size. Otherwise the problem may have no solution, or be badly conditioned: "
        "raise `max_steps`{or_float64}"
    ),
    Reason.VIOLATES_LINEAR_ROWS: (
        "{ending}, and the run was making no progress. Its point violates the constraints by {violation:.3g}. The "
        "problem may have no solution, be barely feasible, or be badly conditioned: bound the variables, relax the "
        "constraints, raise `max_steps`{or_float64}"
    ),
    Reason.VIOLATES_CURVED_ROWS: (
        "{ending}, and the run had stalled at a point that violates the constraints by {violation:.3g}. If they are "
        "not convex, start elsewhere, or keep the domain away from points where their gradient vanishes. Otherwise "
        "the problem may be infeasible or barely feasible: relax it{or_float64}"
    ),
}

# These say more than the status does, whichever it is.
_OF_A_PROBE = {
    Reason.INFINITE_SLOPE: (
        "The run did not converge. Some entries are near 0, on the boundary of the domain, and the slope is not finite "
        "there. If that comes from a term x·log x, take it out of the function and state it as `penalties.Entropy`. "
        "Otherwise keep the domain away from 0, as `sets.FlooredSimplex` does."
    ),
    Reason.COLLINEAR: (
        "Newton's method finds a lower value, though the gradient hardly shows it. Most likely some variables are "
        "nearly collinear. Use the default method with enough steps, centre the features{or_float64}"
    ),
    Reason.UNRESOLVED: (
        "Some variables are nearly collinear. The answer has large entries that cancel, and their rounding may cost "
        "more than the tolerance. Centre the features, give a larger `rtol`{or_float64}"
    ),
}

_OF_EQUILIBRIUM = {
    Reason.GAP: "If each loss is convex in its player's own variables, as samples suggest, the gap bounds all gains.",
}


def message(solution: Any, reason: Reason) -> str:
    """That of one run's `Solution`."""
    status, state = Status(int(solution.status)), solution.state
    if status is Status.INFEASIBLE:
        return _what_conflicts(solution.multipliers)
    if status is Status.NON_FINITE and state.ending.failed_constraint:
        name = _named(solution.multipliers)[int(state.ending.failed_constraint) - 1][0]
        return (
            f"The value or the gradient of {name} is NaN or "
            f"infinite {'at the start' if solution.steps == 0 else 'at a point that the run reached'}. Make it smooth "
            "on the whole domain, for instance by squaring a norm, or keep the start and the domain away from there."
        )
    if status is Status.NON_FINITE and solution.steps == 0:
        return "NaN or infinity at the start. Check the data, and give an `x0` with finite values and gradients."
    if status is Status.MAX_STEPS and reason is Reason.UNKNOWN and solution.tol == 0:
        return "The run took all its steps, as `tol=0` asks. The gap and the residual say how near it has come."
    text = _OF_A_PROBE.get(reason) if status in (Status.MAX_STEPS, Status.PRECISION_LIMIT) else None
    text = text or _OF_STATUS.get(status) or _OF_REASON[reason]
    if status is Status.CONVERGED and solution.losses is not None:
        text = f"This is a first-order equilibrium. {_OF_EQUILIBRIUM.get(reason, text)}"
    if status is not Status.CONVERGED and status is not Status.NOT_RUN and state.stage_name is not None:
        text += f' The default had reached its stage "{state.stage_name}".'
    return text.format(
        ending="The answer had stopped moving" if state.ending.has_stopped else "The steps ran out",
        unless_a_kink="" if reason is Reason.STALLED_THOUGH_CONVEX else _UNLESS_A_KINK,
        latest=state.ending,
        since=state.monitor.progress.step,
        violation=solution.violation,
        or_float64="." if solution.gap.dtype == np.float64 else _FLOAT64,
    )


def _named(multipliers: PyTree) -> list[tuple[str, PyTree]]:
    pairs = sorted(multipliers.items()) if isinstance(multipliers, dict) else enumerate(multipliers)
    return [(f"constraints[{name!r}]", part) for name, part in pairs]


def _what_conflicts(multipliers: PyTree) -> str:
    names = [] if is_readable(multipliers) else ["the `constraints`"]  # other processes may hold some of them
    for name, ray in [] if names else _named(multipliers):
        entries = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(ray))])
        rows = [f"{row}" for row in np.flatnonzero(entries)]
        shown = ", ".join(rows[:_MOST_ROWS_NAMED])
        shown += f" and {len(rows) - _MOST_ROWS_NAMED} more" if len(rows) > _MOST_ROWS_NAMED else ""
        detail = f" (row{'s' * (len(rows) > 1)} {shown})" if entries.size > 1 else ""
        names += [name + detail] if rows else []
    return (
        f"The problem is infeasible: no point of the domain satisfies {' and '.join(names)}. Relax one of these, "
        "or the domain. `multipliers` holds the weights with which they add up to a contradiction."
    )
