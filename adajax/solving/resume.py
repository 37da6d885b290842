"""Going on from a saved run: unchanged if the problem is the same, and as a warm start if it is not."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.control import when
from adajax._base.inputs import is_readable
from adajax._base.varying import vary_alike
from adajax.methods.core.states import find_answer, looking_ahead
from adajax.solving.observing import without_observations
from adajax.solving.run import Run
from adajax.solving.settings import Settings
from adajax.solving.solution import AnyHistory, RunState, Solution, Status, row_of, status_code

_ROUNDING = 64  # in units of ε


def settings_for(saved: Solution, identity: int, settings: Settings) -> Settings:
    """The settings with which the saved run goes on, once it is clear that it can."""
    plan, found = settings.plan, saved.state.method_id
    if is_readable(found) and np.any((np.asarray(found) != identity) & (np.asarray(found) != 0)):  # 0: never run
        raise ValueError(
            "`resume` comes from another method. Pass the `method` and `same_sample` that made it, "
            "or start afresh from `resume.params`."
        )
    if saved.history is not None and plan.rows and (saved.history.params is not None) != plan.record_params:
        raise ValueError("`record_params` differs from that of `resume`, so the histories cannot join. Use the same.")
    phase = looking_ahead(saved.state.method)
    in_phase = plan.fixed_steps is None or phase is None or (is_readable(phase) and not np.any(phase))
    return settings._replace(plan=dataclasses.replace(plan, starts_in_phase=in_phase))


def reopened(run: Run, saved: Solution) -> Solution:
    """The saved run, ready for its next check, with an empty history."""
    saved = without_observations(run.oracle, saved)
    fresh = run.start(trees.select(trees.all_finite(saved.params), saved.params, run.oracle.x0))
    old, new = saved.state, fresh.state
    # A checksum is missing from format 1, and cannot see the data behind a callback.
    is_unsure = (old.problem_id == 0) | run.oracle.calls_host
    is_same = (old.problem_id == 0) | (old.problem_id == new.problem_id)
    is_same, old = when(is_unsure & is_same, lambda: _compared_by_values(run, saved, new), (is_same, old))

    # All that the run has learnt about another problem is void: its lower bounds, its tolerance, its iterates.
    warm = new._replace(
        steps=old.steps, seed=old.seed, probed_at=old.steps, progress=new.progress._replace(step=old.steps)
    )
    warm_start = dataclasses.replace(fresh, steps=saved.steps, state=warm, history=None)
    going_on = dataclasses.replace(saved, state=old._replace(problem_id=new.problem_id), history=None)
    # Where the method could not be compared before compilation, a wrong one fails the run.
    failed = (is_same & (saved.status == Status.NON_FINITE.value)) | (old.method_id != new.method_id)
    status = jnp.where(failed, status_code(Status.NON_FINITE), status_code(Status.NOT_RUN))
    saved = trees.select(is_same, going_on, warm_start)
    history = fresh.history
    if history is not None:
        row = row_of(run.observed(saved), history.params is not None)
        history = jax.tree.map(lambda rows, entry: jnp.broadcast_to(entry, rows.shape), history, row)
    return vary_alike(dataclasses.replace(saved, status=status, history=history))


def _compared_by_values(run: Run, saved: Solution, fresh: RunState) -> tuple[Any, RunState]:
    """Whether the saved answer is feasible and has its saved value, and the state to go on from if so."""
    oracle, state, has_record = run.oracle, saved.state, jnp.isfinite(saved.residual)
    x = trees.select(has_record, saved.params, find_answer(state.method, state.query))
    agrees: Any = True
    if oracle.is_exact:
        value, g, _, residual, _ = oracle.certify(x)
        eps = trees.epsilon(x)
        if value is None:
            allowed = eps**0.5 * residual + _ROUNDING * eps * (trees.norm(x) + trees.norm(g))
            agrees = jnp.abs(residual - saved.residual) <= allowed
        else:
            agrees = jnp.abs(value - saved.value) <= _ROUNDING * eps * (jnp.abs(value) + trees.abs_vdot(g, x))
    # A bare state has no value to compare, so its lower bounds cannot be trusted.
    cautious = state._replace(bundle=fresh.bundle, default_tol=fresh.default_tol)
    is_feasible = oracle.geometry.contains(x) | (not run.stepper.traits.answer_is_feasible)
    return is_feasible & (agrees | ~has_record), trees.select(has_record, state, cautious)


def joined(earlier: AnyHistory | None, solution: Solution) -> Solution:
    """The solution, with the earlier rows before its own."""
    if earlier is None:
        return solution
    if solution.history is not None:
        earlier = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, solution.history)
    return dataclasses.replace(solution, history=earlier)
