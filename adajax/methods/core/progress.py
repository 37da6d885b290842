"""Telling whether an error is still falling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import PyTree
from adajax.methods.core.states import zero_count

_GRACE_STEPS = 60


class Progress(NamedTuple):
    """The latest error that was a tenth below all before it, and when it was seen."""

    error: jax.Array
    step: jax.Array


def start_progress(x: PyTree) -> Progress:
    return Progress(trees.scalar(jnp.inf, x), zero_count())


def is_progress(error: jax.Array, least: jax.Array) -> jax.Array:
    return error < 0.9 * least


def note_error(progress: Progress, error: jax.Array, step: jax.Array) -> Progress:
    return trees.select(is_progress(error, progress.error), Progress(jax.lax.stop_gradient(error), step), progress)


def has_stalled(progress: Progress, step: jax.Array) -> jax.Array:
    """Whether the latter half of the run brought no progress. Even 1/√T brings some."""
    return step - progress.step - _GRACE_STEPS > progress.step


def restart_is_due(error: jax.Array, first_error: jax.Array, epoch: jax.Array, count: jax.Array) -> jax.Array:
    """Whether an epoch has cut the error to a fifth, or has taken 0.36 of all steps."""
    return (error <= 0.2 * first_error) | (trees.scalar(epoch, error) >= 0.36 * trees.scalar(count, error))
