"""Going on from a saved sweep, or finishing an interrupted one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from adajax._base.inputs import is_traced
from adajax._base.keys import unwrap_keys
from adajax.experiments.memory import Outline
from adajax.solving.history import joined
from adajax.solving.saved import read_saved
from adajax.solving.settings import Settings
from adajax.solving.solution import Solution
from adajax.solving.state import NEVER_RUN


def read_saved_sweep(resume: Any, one: Outline, shape: tuple[int, ...], runs: tuple[int, int]) -> Solution:
    """Like `read_saved`, on the host and with the grid's axes folded into one."""
    saved = read_saved(unwrap_keys(resume), one.solution, shape, one.layouts.value)
    saved = saved if is_traced(saved) else jax.device_get(saved)
    return jax.tree.map(lambda leaf: leaf.reshape(runs + leaf.shape[len(shape) :]), saved)


def before_interruption(partial: Solution, settings: Settings, has_key: bool) -> Solution | None:
    """What the missing runs of an interrupted sweep go on from; None if they never began."""
    began = np.all(partial.state.method_id != NEVER_RUN)
    rows = (0 if partial.history is None else partial.history.steps.shape[2]) - settings.static.rows
    if rows < 0 or (rows > 0 and not began):
        raise ValueError(
            "`resume` was interrupted. Finish it with its own `max_steps`, and `record_every` or `record_at`."
        )
    if not (began or has_key or partial.state.seed is None):
        raise ValueError("The missing runs of `resume` start afresh, so they need `key`. Pass the sweep's own.")
    history = jax.tree.map(lambda leaf: leaf[:, :, :rows], partial.history) if rows else None
    return dataclasses.replace(partial, history=history) if began else None


def check_same_grid(resume: Any, labels: dict[str, Any]) -> None:
    """The finished runs of an interrupted sweep would otherwise get the labels of another grid."""
    saved = resume.get("hyperparams") if isinstance(resume, dict) else getattr(resume, "hyperparams", None)
    if saved is None:
        return
    if saved.keys() != labels.keys() or not all(
        np.allclose(saved[name], values, rtol=1e-6, atol=0) for name, values in labels.items()
    ):
        raise ValueError("`resume` was interrupted, and its `grid` differs from this one. Finish it with its own.")


def with_earlier_rows(one: Solution, saved: Solution) -> Solution:
    """The shapes of one run of a sweep that goes on from `saved`."""
    earlier = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), saved.history)
    return jax.eval_shape(joined, earlier, one)
