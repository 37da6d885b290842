"""A tqdm bar, which compiled code can move too."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.control import max_over_runs
from adajax._base.inputs import check_choice, import_extra, is_staging
from adajax.solving.settings import Settings

_UPDATES = 200  # a callback costs more than a small step, so there are at most this many in a run

# Compiled code holds only a bar's number, so that a new bar compiles nothing.
_BARS: dict[int, Any] = {}
_NUMBERS = itertools.count()


class Bar:
    """Counts the steps of each chunk in turn."""

    def __init__(self, settings: Settings, chunks: int) -> None:
        self.steps, self.offset = int(settings.max_steps), 0
        self.tqdm = import_extra("tqdm.auto", "progress").tqdm(total=self.steps * chunks, unit="step")

    def show(self, steps: int) -> None:
        self.tqdm.update(max(self.offset + steps - self.tqdm.n, 0))


@contextlib.contextmanager
def progress_bar(settings: Settings, progress: Any, chunks: int = 1) -> Iterator[Settings]:
    """The settings, with a bar if `progress` asks for one."""
    if not check_choice(progress, "progress", (False, True)):
        yield settings
        return
    if is_staging():
        raise ValueError(
            "`progress=True` cannot draw a bar under `jit`. Call without `jit`: the run is compiled anyway."
        )
    number = next(_NUMBERS)
    _BARS[number] = Bar(settings, chunks)
    try:
        yield settings._replace(bar=np.int32(number))
        jax.effects_barrier()
    finally:
        _BARS.pop(number).tqdm.close()


def finish_chunk(settings: Settings) -> None:
    if settings.bar is not None:
        jax.effects_barrier()
        bar = _BARS[int(settings.bar)]
        bar.offset += bar.steps
        bar.show(0)


def show(settings: Settings, steps: np.ndarray, have_ended: np.ndarray) -> None:
    """Moves the bar from Python, to the mean of the runs' steps. A run that has ended counts with all of them."""
    if settings.bar is not None:
        _show(settings.bar, np.where(have_ended, int(settings.max_steps), steps).mean())


def report(settings: Settings, before: jax.Array, after: jax.Array) -> None:
    """Moves the bar from inside a run, which went from step `before` to step `after`."""
    if settings.bar is None:
        return
    before, after = max_over_runs(before), max_over_runs(after)
    stride = jnp.maximum(settings.max_steps // _UPDATES, 1)
    is_due = (after // stride > before // stride) | (after == settings.max_steps)
    jax.lax.cond(is_due, lambda: jax.debug.callback(_show, settings.bar, after), lambda: None)


def _show(number: Any, steps: Any) -> None:
    if (bar := _BARS.get(int(number))) is not None:
        bar.show(int(steps))
