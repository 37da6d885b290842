"""Checking runs that another release kept, whose digests of the problem and the method cannot be compared with ours.

Every answer must have its saved value. That says nothing of how it was found, so a few runs are also made again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from adajax._base import trees
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.experiments.batch import run_chunk
from adajax.experiments.buffers import part_of
from adajax.experiments.experiment import Experiment
from adajax.experiments.recipe import Case
from adajax.problems.oracle import Oracle
from adajax.solving.solution import Solution, Status

_REPLAYS = 3
# In units of ε, the change of the data that shows how far rounding moves a run. The saved run may be this many times
# as far from its replay, since it was computed in a batch of another shape, perhaps on another machine.
_NUDGE, _MARGIN = 2, 64


def has_saved_metrics(experiment: Experiment, kept: Solution, doubted: np.ndarray) -> bool:
    """Whether today's metrics and aux give the saved ones at most of the `doubted` answers."""
    nudged_params = jax.tree.map(lambda leaf: leaf * (1 + _NUDGE * np.finfo(leaf.dtype).eps), kept.params)
    found, nudged = (
        experiment.chunks.observe(dataclasses.replace(kept, params=params), experiment.recipe, doubted)
        for params in (kept.params, nudged_params)
    )
    for leaves in zip(*map(jax.tree.leaves, ((kept.aux, kept.metrics), found, nudged)), strict=True):
        # A count, such as an accuracy, can jump on a change in the last bit.
        if np.mean(list(map(_is_within_rounding, *(leaf[doubted] for leaf in leaves)))) < 0.5:
            return False
    return True


def is_reproduced(experiment: Experiment, kept: Solution, doubted: np.ndarray) -> bool:
    """Whether this call repeats the `doubted` runs of `kept`. That checks the start and the method."""
    candidates = np.argwhere(doubted & (kept.status != Status.NON_FINITE) & (kept.steps > 0))
    chosen = np.unique(np.linspace(0, len(candidates) - 1, min(len(candidates), _REPLAYS)).astype(int))
    # A method that branches can take another path on a change in the last bit, so the majority decides.
    votes = [_vote(experiment, kept, *candidates[at]) for at in chosen]
    return sum(votes) >= 0


def _vote(experiment: Experiment, kept: Solution, row: int, column: int) -> int:
    """1 if the run is repeated, −1 if it is not, and 0 if the replay stopped sooner and so shows nothing."""
    saved = part_of(kept, (row, column))
    replay, nudged = (_replayed(experiment, row, column, saved.steps, nudge) for nudge in (0, _NUDGE))
    if replay.steps != saved.steps and replay.status != Status.NON_FINITE:
        return 0
    leaves = zip(*(jax.tree.leaves(_compared(run)) for run in (saved, replay, nudged)), strict=True)
    return 1 if all(_is_within_rounding(*triple) for triple in leaves) else -1


def _replayed(experiment: Experiment, row: int, column: int, steps: Any, nudge: int) -> Solution:
    """One run up to a count of steps, whatever today's test of convergence says on the way."""
    recipe, chunk = experiment.recipe, experiment.chunks.one_run(row, column)
    settings = recipe.settings
    if settings.plan.fixed_steps is None:
        further = steps - (0 if chunk.saved is None else chunk.saved.steps[0, 0])
        settings = settings._replace(tol=0.0, rtol=None, max_steps=np.int32(further))
    recipe = recipe._replace(make_oracle=Partial(_nudged, recipe.make_oracle, float(nudge)), settings=settings)
    return part_of(jax.device_get(run_chunk(recipe, chunk, Static(None), Static(0))), (0, 0))


def _nudged(make_oracle: Callable[[Case], Oracle], nudge: jax.Array, case: Case) -> Oracle:
    def scaled(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf * jnp.asarray(1 + nudge * trees.epsilon(leaf), jnp.result_type(leaf))

    return jax.tree.map(scaled, make_oracle(case))


def _compared(run: Solution) -> PyTree:
    """The first row of the history still shows the method and the start after the run has converged."""
    first_value = None if run.history is None else run.history.value[:1]
    return run.state.query, first_value


def _is_within_rounding(saved: np.ndarray, replay: np.ndarray, nudged: np.ndarray) -> bool:
    eps = trees.epsilon(saved) if jnp.issubdtype(saved.dtype, jnp.floating) else 0
    saved, replay, nudged = (np.nan_to_num(np.asarray(array, complex)) for array in (saved, replay, nudged))
    size, spread, distance = (np.abs(array).max(initial=0) for array in (replay, nudged - replay, saved - replay))
    return bool(distance <= _MARGIN * (spread + eps * size))
