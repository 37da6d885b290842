"""Finding runs in a sweep's result by the names and values of its axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def grid_axes(result: Any) -> list[str]:
    """The axes that come from the two grids. A plain `Solution` has none."""
    return [name for name in getattr(result, "axes", ()) if name in result.hyperparams]


def method_axes(result: Any) -> list[str]:
    return [name for name in grid_axes(result) if name not in result.problem_axes]


def sample_axes(result: Any) -> list[str]:
    """Those of the instances and the repeats, which come first. Tables and figures take medians over them."""
    return [name for name in getattr(result, "axes", ()) if name not in result.hyperparams]


def axis_values(result: Any, name: str) -> np.ndarray:
    return np.asarray(result.hyperparams[name])[tuple(slice(None) if axis == name else 0 for axis in result.axes)]


def axes_left(axes: tuple[str, ...], index: Any) -> tuple[str, ...]:
    """The axes that integers and slices leave. After any other index their meaning is lost."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(np.ndim(part) or np.asarray(part).dtype.kind not in "iu" for part in parts if type(part) is not slice):
        return ()
    return tuple(name for at, name in enumerate(axes) if at >= len(parts) or isinstance(parts[at], slice))


def by_value(result: Any, point: Mapping[str, Any]) -> tuple[tuple[np.ndarray, ...], tuple[str, ...]]:
    """Each axis's positions of the runs at `point`, and the axes that are left.

    A value may be an array with one entry for each point of the problem's grid.
    """
    if unknown := point.keys() - result.hyperparams.keys():
        raise KeyError(f"The result has no grid axis {min(unknown)!r}. It has: {', '.join(result.hyperparams)}.")
    sizes = {name: size for name, size in zip(result.axes, result.status.shape, strict=True) if name not in point}
    positions = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    problem_axes = [name for name in result.problem_axes if name in sizes]
    for name, wanted in point.items():
        if np.shape(wanted) not in ((), tuple(sizes[axis] for axis in problem_axes)):
            raise ValueError(f"`{name}` has shape {np.shape(wanted)}. Give one value, or one for each problem.")
        values = axis_values(result, name)
        found = np.abs(values - np.asarray(wanted, float)[..., None]).argmin(axis=-1)
        if not np.allclose(values[found], wanted, rtol=1e-6, atol=0):
            raise KeyError(f"`{name}` has no value {wanted}. Choose among {values}.")
        positions[name] = found[tuple(positions[axis] for axis in problem_axes)] if found.ndim else found
    return tuple(np.broadcast_to(positions[name], tuple(sizes.values())) for name in result.axes), tuple(sizes)
