"""Going on from a saved run: unchanged if the problem is the same, and as a warm start if it is not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.checksum import unreadable_parts
from adajax._base.control import when
from adajax._base.inputs import is_readable
from adajax._base.varying import vary_alike
from adajax.compat.values import failed_without_a_record, has_saved_values
from adajax.methods.core.states import looking_ahead
from adajax.solving.observing import without_observations
from adajax.solving.run import Run
from adajax.solving.settings import Settings, with_static
from adajax.solving.solution import Solution, row_of
from adajax.solving.state import OF_ANOTHER_DEFAULT, SolverState


def settings_for(saved: Solution, identity: int, settings: Settings) -> Settings:
    """The settings with which the saved run goes on, once it is clear that it can."""
    static, found = settings.static, saved.state.method_id
    if is_readable(found) and np.any((np.asarray(found) != identity) & (np.asarray(found) > OF_ANOTHER_DEFAULT)):
        raise ValueError(
            "`resume` comes from another method. Pass the `method` and `same_sample` that made it, "
            "or start afresh from `resume.params`."
        )
    if saved.history is not None and static.rows and (saved.history.params is not None) != static.record_params:
        raise ValueError("`record_params` differs from that of `resume`, so the histories cannot join. Use the same.")
    phase = looking_ahead(saved.state.method)
    in_phase = static.fixed_steps is None or phase is None or (is_readable(phase) and not np.any(phase))
    has_checksums = is_readable(saved.state.problem_id) and bool(np.all(np.asarray(saved.state.problem_id) != 0))
    return with_static(settings, starts_in_phase=in_phase, has_checksums=has_checksums)


def reopened(run: Run, saved: Solution) -> Solution:
    """The saved run, ready for its next check, with an empty history."""
    saved = without_observations(run.oracle, saved)
    warm_start = _warm_start(run, saved)
    old, new = saved.state, warm_start.state
    has_state = old.method_id > OF_ANOTHER_DEFAULT
    is_same = has_state & _is_same_problem(run, saved, new.problem_id) & (not unreadable_parts(run.oracle.statement()))
    if not run.settings.static.has_checksums:
        # A bare state has no value to compare, so its lower bounds cannot be trusted.
        cautious = old._replace(
            bundle=new.bundle, monitor=old.monitor._replace(expected_error=new.monitor.expected_error)
        )
        old = trees.select((old.problem_id == 0) & ~jnp.isfinite(saved.residual), cautious, old)
    history, going_on = warm_start.history, dataclasses.replace(saved, state=old._replace(problem_id=new.problem_id))
    saved = trees.select(is_same, *(dataclasses.replace(either, history=None) for either in (going_on, warm_start)))
    # Where the method could not be compared before compilation, a wrong one fails the run at its first check.
    is_other_method = has_state & (old.method_id != new.method_id)
    query = jax.tree.map(lambda leaf: jnp.where(is_other_method, jnp.nan, leaf), saved.state.query)
    state = saved.state._replace(query=query)
    saved = dataclasses.replace(saved, state=state if run.stops_early else run.turns.entered(state))
    if history is not None:
        row = row_of(run.observed(saved), history.params is not None)
        history = jax.tree.map(lambda rows, entry: jnp.broadcast_to(entry, rows.shape), history, row)
    return vary_alike(dataclasses.replace(saved, history=history))


def _warm_start(run: Run, saved: Solution) -> Solution:
    """A fresh run from the saved answer. All that it had learnt is void: its lower bounds, tolerance and iterates."""
    fresh = run.start(trees.select(trees.all_finite(saved.params), saved.params, run.oracle.x0), saved.state.steps)
    return dataclasses.replace(fresh, state=fresh.state._replace(seed=saved.state.seed))


def warm_state(run: Run, saved: Solution) -> SolverState:
    """The state of this run's method at a saved answer that another method found."""
    state = saved.state._replace(steps=saved.steps, seed=run.start().state.seed)
    return _warm_start(run, dataclasses.replace(without_observations(run.oracle, saved), state=state)).state


def fits_problem(run: Run, saved: Solution) -> jax.Array:
    """Whether a saved run was on this problem, as far as the problem can be read."""
    shows_nothing = (saved.state.problem_id == 0) & failed_without_a_record(saved)
    return shows_nothing | _is_same_problem(run, without_observations(run.oracle, saved), run.oracle.checksum())


def _is_same_problem(run: Run, saved: Solution, problem_id: jax.Array) -> jax.Array:
    is_same = saved.state.problem_id == problem_id
    if run.settings.static.has_checksums:
        return is_same
    is_projected = run.turns.steppers[run.turns.names[0]].traits.answer_is_feasible
    return when(saved.state.problem_id == 0, lambda: has_saved_values(run.oracle, saved, is_projected), is_same)
