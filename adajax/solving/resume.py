"""Going on from a saved run: unchanged if the problem is the same, and as a warm start if it is not."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.checksum import unreadable_parts
from adajax._base.control import when
from adajax._base.inputs import is_readable
from adajax._base.varying import vary_alike
from adajax.certificates.records import has_measures, is_in_domain
from adajax.certificates.verdict import Status, code
from adajax.methods.core.states import find_answer, looking_ahead
from adajax.solving.observing import without_observations
from adajax.solving.run import Run
from adajax.solving.settings import Settings, with_plan
from adajax.solving.solution import AnyHistory, RunState, Solution, row_of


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
    has_checksums = is_readable(saved.state.problem_id) and bool(np.all(np.asarray(saved.state.problem_id) != 0))
    return with_plan(settings, starts_in_phase=in_phase, has_checksums=has_checksums)


def reopened(run: Run, saved: Solution) -> Solution:
    """The saved run, ready for its next check, with an empty history."""
    saved = without_observations(run.oracle, saved)
    warm_start = _warm_start(run, saved)
    old, new = saved.state, warm_start.state
    has_state = old.method_id != 0
    is_same = has_state & _is_same_problem(run, saved, new.problem_id) & (not unreadable_parts(run.oracle.statement()))
    if not run.settings.plan.has_checksums:
        # A bare state has no value to compare, so its lower bounds cannot be trusted.
        cautious = old._replace(bundle=new.bundle, default_tol=new.default_tol)
        old = trees.select((old.problem_id == 0) & ~jnp.isfinite(saved.residual), cautious, old)
    going_on = dataclasses.replace(saved, state=old._replace(problem_id=new.problem_id), history=None)
    # Where the method could not be compared before compilation, a wrong one fails the run.
    is_other_method = has_state & (old.method_id != new.method_id)
    failed = (is_same & (saved.status == Status.NON_FINITE.value)) | is_other_method
    status = jnp.where(failed, code(Status.NON_FINITE), code(Status.NOT_RUN))
    history = warm_start.history
    saved = trees.select(is_same, going_on, dataclasses.replace(warm_start, history=None))
    if history is not None:
        row = row_of(run.observed(saved), history.params is not None)
        history = jax.tree.map(lambda rows, entry: jnp.broadcast_to(entry, rows.shape), history, row)
    return vary_alike(dataclasses.replace(saved, status=status, history=history))


def _warm_start(run: Run, saved: Solution) -> Solution:
    """A fresh run from the saved answer. All that it had learnt is void: its lower bounds, tolerance and iterates."""
    fresh = run.start(trees.select(trees.all_finite(saved.params), saved.params, run.oracle.x0), saved.state.steps)
    return dataclasses.replace(fresh, steps=saved.steps, state=fresh.state._replace(seed=saved.state.seed))


def warm_state(run: Run, saved: Solution) -> RunState:
    """The state of this run's method at a saved answer that another method found."""
    state = saved.state._replace(steps=saved.steps, seed=run.start().state.seed)
    return _warm_start(run, dataclasses.replace(without_observations(run.oracle, saved), state=state)).state


def fits_problem(run: Run, saved: Solution) -> jax.Array:
    """Whether a saved run was on this problem, as far as the problem can be read."""
    shows_nothing = (saved.state.problem_id == 0) & _failed_without_a_record(saved)
    return shows_nothing | _is_same_problem(run, without_observations(run.oracle, saved), run.oracle.checksum())


def _failed_without_a_record(saved: Solution) -> jax.Array:
    return (saved.status == Status.NON_FINITE.value) & ~jnp.isfinite(saved.residual)


def _is_same_problem(run: Run, saved: Solution, problem_id: jax.Array) -> jax.Array:
    is_same = saved.state.problem_id == problem_id
    if run.settings.plan.has_checksums:
        return is_same
    return when(saved.state.problem_id == 0, lambda: jnp.asarray(_has_saved_values(run, saved)), is_same)


def _has_saved_values(run: Run, saved: Solution) -> Any:
    """Whether the saved answer is feasible, and has its saved value and residual up to rounding."""
    oracle, has_record = run.oracle, jnp.isfinite(saved.residual)
    x = trees.select(has_record, saved.params, find_answer(saved.state.method, saved.state.query))
    is_projected = run.staging.steppers[0].traits.answer_is_feasible
    is_feasible = is_in_domain(oracle, x) | (~has_record & (not is_projected))
    may_be_same = is_feasible & ~_failed_without_a_record(saved)
    if not oracle.is_exact:
        return may_be_same
    # The multipliers of an infeasible run are a ray, and not those of its residual.
    residual = jnp.where(saved.status == Status.INFEASIBLE.value, jnp.nan, saved.residual)
    return may_be_same & (has_measures(oracle, x, saved.value, residual) | ~has_record)


def joined(earlier: AnyHistory | None, solution: Solution) -> Solution:
    """The solution, with the earlier rows before its own."""
    if earlier is None:
        return solution
    if solution.history is not None:
        earlier = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, solution.history)
    return dataclasses.replace(solution, history=earlier)
