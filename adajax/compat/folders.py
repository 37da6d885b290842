"""Reading the checkpoints of release 0.2.0, whose chunks are bare bytes and whose manifest is a list of digests.

Its digests of data can be made again. Those of code depend on that release's private classes, and left parts out.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from adajax._base.checksum import digest_of_leaves
from adajax._base.tracing import static_parts
from adajax.certificates.status import Status
from adajax.compat.states import RunState, inferred_reason
from adajax.experiments.checkpoints.files import Manifest, StoredChunk, as_leaf
from adajax.experiments.checkpoints.manifests import grid_in_order
from adajax.experiments.experiment import Experiment
from adajax.solving.saved import read_saved
from adajax.solving.settings import Settings
from adajax.solving.solution import Solution
from adajax.solving.state import SolverState

_OPTIONS = "`tol`, `max_steps`, `key` or other options"
_NONE = repr(type(None))
_DEFAULT_METHOD = "fa547aa9c85b90daf3c007f8ee4f1ca889f9aad85a94f14e6b0a06c3640f5a34"
_BEFORE_STATE = "params", "value", "gap", "residual", "steps", "status", "tol", "inner_failures", "history"
_AFTER_STATE = "aux", "metrics", "multipliers", "violation"


def kind_of(manifest: Manifest) -> str:
    return "sweep" if "`method`" in manifest else "comparison"


def differences(stored: Manifest, experiment: Experiment) -> list[str]:
    """The arguments in which the digests show a difference."""
    axes, instances = experiment.axes, experiment.chunks.whole.cases.instance
    wanted = {
        "`instances`": _digest(instances),
        "`problem_grid`": _digest(grid_in_order(axes.problem_grid)),
        "`grid`": _digest(grid_in_order(axes.grid)),
        _OPTIONS: _digest_of_settings(experiment.stated_settings),
    }
    names = [name for name, value in wanted.items() if stored.get(name, value) != value]
    names += ["`repeats`"] * (axes.repeats is not None)
    if "`method`" in stored and (stored["`method`"] == _DEFAULT_METHOD) != (experiment.method is None):
        names.append("`method`")
    return names


def without_method(stored: Manifest) -> Manifest:
    return {name: value for name, value in stored.items() if name not in ("`grid`", "`method`")}


def _digest(tree: Any) -> str:
    leaves, structure = jax.tree.flatten(tree)
    return digest_of_leaves(leaves, " ".join(map(repr, static_parts(structure))))


def _digest_of_settings(settings: Settings) -> str:
    plan = settings.static
    numbers = settings.tol, settings.rtol, settings.max_steps, settings.check_every, settings.key, None
    heading = (
        "<class 'adajax.solving.settings.Settings'> None <class 'adajax.solving.settings.Plan'> "
        f"Plan(fixed_steps={plan.fixed_steps}, record_every={plan.record_every}, rows={plan.rows}, "
        f"record_params={plan.record_params}, same_sample={plan.same_sample}, starts_in_phase=True, default_of='0.2')"
    )
    heading += "".join(f" {_NONE} None" for number in numbers if number is None)
    return digest_of_leaves(jax.tree.leaves(numbers), heading)


def mixes_up_tolerances(runs: Solution, settings: Settings) -> bool:
    """The digest cannot tell `tol` from an equal `rtol`, but each run reports the tolerance that it had."""
    if (settings.tol is None) == (settings.rtol is None):
        return False
    reported = runs.tol[np.isfinite(runs.tol) & (runs.status != Status.NOT_RUN)]
    is_absolute = np.all(reported == reported.dtype.type(settings.rtol if settings.tol is None else settings.tol))
    return bool(reported.size and is_absolute != (settings.rtol is None))


def decoded(chunk: StoredChunk, like: Solution) -> Solution | None:
    """The chunk's runs, or None if they have other shapes. Their `state` is None if only that has other shapes."""
    before, after = ([getattr(like, name) for name in names] for names in (_BEFORE_STATE, _AFTER_STATE))
    start, end = len(jax.tree.leaves(before)), len(chunk.leaves) - len(jax.tree.leaves(after))
    outside = _shaped(chunk.leaves[:start] + chunk.leaves[end:], chunk.size, before + after)
    if outside is None:
        return None
    state = _shaped(chunk.leaves[start:end], chunk.size, _in_format_2(like.state))
    fields = dict(zip(_BEFORE_STATE + _AFTER_STATE, outside, strict=True))
    runs = dataclasses.replace(like, **fields, state=state, reason=None)
    if state is None:
        return dataclasses.replace(runs, reason=inferred_reason(runs, None))
    return read_saved(runs, like, chunk.size)


def _in_format_2(state: SolverState) -> RunState:
    monitor = state.monitor
    first = state.query, state.method, state.steps, monitor.expected_error, monitor.progress, state.bundle, state.seed
    added = state.problem_id, monitor.certified_at, state.ending.looks_non_smooth, monitor.rays
    return RunState(*first, state.method_id, *added)


def _shaped(arrays: list[np.ndarray], size: tuple[int, ...], like: Any) -> Any:
    models, structure = jax.tree.flatten(like)
    try:
        leaves = [as_leaf(array, size, model) for array, model in zip(arrays, models, strict=True)]
    except ValueError:
        return None
    return jax.tree.unflatten(structure, leaves)
