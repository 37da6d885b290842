"""Finding runs in a sweep's result by the names and values of its axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

POINT_AXIS = "point"  # that of a listed grid, along which all its names vary together
_SAME_VALUE = 1e-6  # a float32 grid finds the float64 that it was made from


def axis_of(result: Any, name: str) -> str:
    """The axis along which a name of the grids varies."""
    return name if name in result.axes else POINT_AXIS


def names_along(result: Any, axis: str) -> list[str]:
    return [name for name in result.hyperparams if axis_of(result, name) == axis]


def grid_axes(result: Any) -> list[str]:
    """The axes that come from the two grids. A plain `Solution` has none."""
    return [axis for axis in getattr(result, "axes", ()) if names_along(result, axis)]


def method_axes(result: Any) -> list[str]:
    return [axis for axis in grid_axes(result) if axis not in result.problem_axes]


def sample_axes(result: Any) -> list[str]:
    """Those of the instances and the repeats, which come first. Tables and figures take medians over them."""
    return [axis for axis in getattr(result, "axes", ()) if not names_along(result, axis)]


def axis_values(result: Any, name: str) -> np.ndarray:
    """The values of a name of the grids along its axis. Those of the listed points themselves are their numbers."""
    if name not in result.hyperparams:
        return np.arange(result.status.shape[result.axes.index(name)])
    index = (slice(None) if axis == axis_of(result, name) else 0 for axis in result.axes)
    return np.asarray(result.hyperparams[name])[tuple(index)]


def points_of(result: Any, axes: list[str]) -> dict[str, np.ndarray]:
    """For each name along these axes, its value at each of their points."""
    index = tuple(slice(None) if axis in axes else 0 for axis in result.axes)
    return {
        name: np.asarray(result.hyperparams[name])[index].ravel() for axis in axes for name in names_along(result, axis)
    }


def axes_left(axes: tuple[str, ...], index: Any) -> tuple[str, ...]:
    """The axes that integers and slices leave. After any other index their meaning is lost."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(np.ndim(part) or np.asarray(part).dtype.kind not in "iu" for part in parts if type(part) is not slice):
        return ()
    return tuple(name for at, name in enumerate(axes) if at >= len(parts) or isinstance(parts[at], slice))


def by_value(result: Any, point: Mapping[str, Any]) -> tuple[tuple[np.ndarray, ...], tuple[str, ...]]:
    """Each axis's positions of the runs at `point`, and the axes that are left."""
    if unknown := point.keys() - {*result.hyperparams, *grid_axes(result)}:
        raise KeyError(f"The result has no grid axis {min(unknown)!r}. It has: {', '.join(result.hyperparams)}.")
    fixed = {axis_of(result, name) for name in point}
    sizes = {axis: size for axis, size in zip(result.axes, result.status.shape, strict=True) if axis not in fixed}
    positions = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    for axis in fixed:
        own = {name: value for name, value in point.items() if axis_of(result, name) == axis}
        wanted = {name: _for_each_run(result, sizes, name, value)[..., None] for name, value in own.items()}
        misfits = sum(_relative_distance(axis_values(result, name), value) for name, value in wanted.items())
        positions[axis], matches = np.argmin(misfits, axis=-1), np.sum(misfits <= _SAME_VALUE, axis=-1)
        if not matches.all():
            given = " and ".join(f"`{name}` has no value {value}" for name, value in own.items())
            choices = ", with ".join(str(axis_values(result, name)) for name in own)
            raise KeyError(f"{given}{' at one point' * (len(own) > 1)}. Choose among {choices}.")
        if matches.max() > 1 and axis not in own and (missing := set(names_along(result, axis)) - own.keys()):
            raise KeyError(f"Several listed points have {own}. Give `{min(missing)}` too.")
    return tuple(np.broadcast_to(positions[axis], tuple(sizes.values())) for axis in result.axes), tuple(sizes)


def _for_each_run(result: Any, sizes: dict[str, int], name: str, value: Any) -> np.ndarray:
    """One value, one for each point of the problem's grid, or those for each instance, spread over these axes."""
    problem_axes = [axis for axis in result.problem_axes if axis in sizes]
    for axes in [], problem_axes, ["instance", *problem_axes]:
        if np.shape(value) == tuple(map(sizes.get, axes)):
            return np.asarray(value, float).reshape([size if axis in axes else 1 for axis, size in sizes.items()])
    raise ValueError(f"`{name}` has shape {np.shape(value)}. Give one value, or one for each problem or instance.")


def _relative_distance(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(values == wanted, 0, np.nan_to_num(np.abs(values / wanted - 1), nan=np.inf))
