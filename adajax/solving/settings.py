"""The options that `solve` and `sweep` share."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from adajax._base import memory
from adajax._base.inputs import THREEFRY, as_count, as_key, as_number, check_choice, is_traced

DEFAULT_MAX_STEPS = 20_000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StaticSettings:
    """The options that shape the compiled program."""

    fixed_steps: int | None  # for tol=0
    record_every: int | None
    rows: int
    record_params: bool
    same_sample: bool
    starts_in_phase: bool = True  # not half way through an extragradient iteration
    has_checksums: bool = True  # whether each run that is resumed has a checksum of its problem
    record_at: tuple[int, ...] | None = None  # the steps of the rows, in rising order, in place of `record_every`
    is_batch: bool = False  # whether the run is one of many, whose default must keep a small state


class Settings(NamedTuple):
    static: StaticSettings
    tol: Any
    rtol: Any
    max_steps: Any
    check_every: Any
    key: jax.Array | None
    bar: Any = None  # the number of a progress bar

    @property
    def stops_early(self) -> bool:
        """False with `tol=0`."""
        return self.static.fixed_steps is None


def checked_settings(
    tol: Any,
    rtol: Any,
    max_steps: Any,
    record_every: Any,
    record_params: Any,
    check_every: Any,
    key: Any,
    same_sample: Any,
    record_at: Any = None,
) -> Settings:
    tol = None if tol is None else as_number(tol, "tol")
    rtol = None if rtol is None else as_number(rtol, "rtol", strict=True)
    record_at = None if record_at is None else _distinct_steps(record_at)
    last_row, takes_all_steps = max(record_at or [0]), rtol is None and not is_traced(tol) and tol == 0
    if max_steps is None:
        max_steps = last_row if takes_all_steps and record_at else max(DEFAULT_MAX_STEPS, last_row)
    max_steps = as_count(max_steps, "max_steps", minimum=0)
    if last_row > max_steps:
        raise ValueError(f"`record_at` goes to {last_row}, beyond `max_steps`. Raise `max_steps`, or leave it out.")
    if record_at is not None and record_every is not None:
        raise ValueError("`record_at` and `record_every` both say when to record. Leave one of them out.")
    record_every = None if record_every is None else as_count(record_every, "record_every")
    rows = len(record_at or ()) if record_every is None else max(-(-max_steps // record_every), 1)
    if check_choice(record_params, "record_params", (False, True)) and not rows:
        raise ValueError("`record_params` needs `record_every` or `record_at`. Pass one, such as `record_every=1`.")
    static = StaticSettings(
        fixed_steps=max_steps if takes_all_steps else None,
        record_every=record_every,
        record_at=record_at,
        rows=rows,
        record_params=record_params,
        same_sample=check_choice(same_sample, "same_sample", (False, True)),
    )
    check_every = None if check_every is None else np.int32(as_count(check_every, "check_every"))
    return Settings(
        static, tol, rtol, np.int32(max_steps), check_every, None if key is None else _as_threefry(as_key(key))
    )


def _distinct_steps(record_at: Any) -> tuple[int, ...]:
    if is_traced(record_at):
        raise TypeError("`record_at` shapes the program, so it cannot be traced. Make it with NumPy.")
    steps = np.asarray(record_at)
    if steps.ndim != 1 or not steps.size or steps.dtype.kind not in "iuf" or not np.all((steps >= 0) & (steps < 2**31)):
        raise ValueError(f"`record_at` must list steps, such as `np.geomspace(1, 1000, 30)`, got {record_at!r}.")
    return tuple(np.unique(np.rint(steps).astype(int)).tolist())


def with_static(settings: Settings, **changes: Any) -> Settings:
    return settings._replace(static=dataclasses.replace(settings.static, **changes))


def check_history_fits(one: Any, static: StaticSettings, runs: int = 1, devices: Collection[Any] = ()) -> None:
    """Raises if `runs` histories, shaped like that of the solution `one`, cannot be made on the devices."""
    # The loop fills one copy, and the result is cut or gathered from it.
    size = 2 * runs * memory.size_in_bytes(one.history)
    remedy = "Raise `record_every`, lower `max_steps`" + (
        ", or leave out `record_params`." if static.record_params else "."
    )
    memory.check_fits_on_devices(size, f"A history of {runs * static.rows:,} rows", remedy, devices)


def _as_threefry(key: jax.Array) -> jax.Array:
    """Under `vmap` the other generators draw from the first key alone, so a run's noise would depend on its batch."""
    if jax.random.key_impl(key) == THREEFRY:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=THREEFRY)


def with_saved_noise(settings: Settings) -> Settings:
    """The settings of a resumed run, which needs no `key` since it carries its own random stream."""
    return settings._replace(key=jax.random.key(0, impl=THREEFRY)) if settings.key is None else settings
