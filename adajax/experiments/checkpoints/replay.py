"""Checking runs that another release kept, whose digests of the problem and the method cannot be compared with ours.

Every answer must have its saved value and metrics. That says nothing of how it was found, so runs are also made
again. The saved ones were computed in a batch, perhaps on another machine, so they agree only up to rounding. How far
rounding moves a result is measured by changing the data in their last bits.
"""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from adajax._base import trees
from adajax._base.trees import PyTree
from adajax.certificates.status import Status
from adajax.experiments.buffers import part_of
from adajax.experiments.experiment import Experiment
from adajax.experiments.recipe import Case
from adajax.experiments.running import run_chunk
from adajax.problems.oracle import Oracle
from adajax.solving.solution import Solution

_REPLAY_SECONDS, _LEAST_REPLAYS = 30, 3  # making every run of a long sweep again would defeat its checkpoint
_NUDGES = [sign * size for size in range(1, 9) for sign in (1, -1)]  # in units of ε
_MARGIN = 64  # times the largest effect of a nudge
_OUTLIERS = 0.01  # a method that branches, or a count, can jump on a change in the last bit that no nudge repeats


def has_saved_metrics(experiment: Experiment, kept: Solution, doubted: np.ndarray) -> bool:
    """Whether today's metrics and aux give the saved ones at the `doubted` answers."""

    def observed(nudge: int) -> PyTree:
        params = jax.tree.map(lambda leaf: leaf * (1 + nudge * np.finfo(leaf.dtype).eps), kept.params)
        return experiment.chunks.observe(dataclasses.replace(kept, params=params), experiment.recipe, doubted)

    saved = kept.aux, kept.metrics
    if not jax.tree.leaves(saved):
        return True
    found, nudged = observed(0), list(map(observed, _NUDGES[:4]))
    agreements = [
        _is_within_rounding(part_of(saved, run), part_of(found, run), (part_of(other, run) for other in nudged))
        for run in map(tuple, np.argwhere(doubted))
    ]
    return agreements.count(False) <= _OUTLIERS * len(agreements)


def is_reproduced(experiment: Experiment, kept: Solution, doubted: np.ndarray) -> bool:
    """Whether this call repeats the `doubted` runs of `kept`, as many as a short time allows, in a random order."""
    runs, failures, made = np.random.default_rng(0).permutation(np.argwhere(doubted)), 0, 0
    deadline = np.inf
    for made, (row, column) in enumerate(runs, 1):
        failures += not _is_repeated(experiment, part_of(kept, (row, column)), row, column)
        deadline = min(deadline, time.monotonic() + _REPLAY_SECONDS)  # from after the first, which compiles
        if failures > _OUTLIERS * len(runs) or (made >= _LEAST_REPLAYS and time.monotonic() > deadline):
            break
    return failures <= _OUTLIERS * made


def _is_repeated(experiment: Experiment, saved: Solution, row: int, column: int) -> bool:
    def replayed(nudge: int) -> Solution:
        return _replayed(experiment, row, column, saved.steps, nudge)

    if saved.status == Status.NON_FINITE:
        return any(replayed(nudge).status == Status.NON_FINITE for nudge in (0, *_NUDGES))
    nudged = (_compared(replayed(nudge)) for nudge in _NUDGES)
    return _is_within_rounding(_compared(saved), _compared(replayed(0)), nudged)


def _replayed(experiment: Experiment, row: int, column: int, steps: Any, nudge: int) -> Solution:
    """One run up to a count of steps, whatever today's test of convergence says on the way."""
    recipe, chunk = experiment.recipe, experiment.chunks.one_run(row, column)
    settings = recipe.settings
    if settings.stops_early:
        further = steps - (0 if chunk.saved is None else chunk.saved.steps[0, 0])
        settings = settings._replace(tol=0.0, rtol=None, max_steps=np.int32(further))
    recipe = recipe._replace(make_oracle=Partial(_nudged, recipe.make_oracle, float(nudge)), settings=settings)
    return part_of(jax.device_get(run_chunk(recipe, chunk)[0]), (0, 0))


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


def _is_within_rounding(saved: PyTree, found: PyTree, nudged: Iterable[PyTree]) -> bool:
    """It takes only as many of the `nudged` results as it needs."""

    def distances(tree: PyTree) -> np.ndarray:
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(found), strict=True)
        return np.array([np.abs(_as_numbers(a) - _as_numbers(b)).max(initial=0) for a, b in pairs])

    def rounding(leaf: np.ndarray) -> float:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return trees.epsilon(leaf) * np.abs(_as_numbers(leaf)).max(initial=0) if is_float else 0

    needed, spread = distances(saved) / _MARGIN, np.array(list(map(rounding, jax.tree.leaves(found))))
    for other in nudged if np.any(needed > spread) else ():
        spread = np.maximum(spread, distances(other))
        if np.all(needed <= spread):
            break
    return bool(np.all(needed <= spread))


def _as_numbers(leaf: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(leaf, complex), posinf=0, neginf=0)
