"""Checking a sweep's instances and grid."""

import inspect
import reprlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.host_data import carried
from adajax._base.inputs import as_array, as_count, as_data, as_dense, is_number_list, is_readable, is_traced
from adajax._base.sparse import is_sparse
from adajax._base.trees import PyTree
from adajax.experiments.selection import POINT_AXIS
from adajax.experiments.sparse_instances import as_matrices, split_along_first_axis, stack_of
from adajax.methods.core.protocol import as_method, asked_for
from adajax.problems.base import Problem, check_problem


def checked_instances(problem: Any, instances: PyTree, has_grid: bool) -> tuple[PyTree, int | None]:
    """The instances as arrays, and their number if there are any."""
    if instances is None and not has_grid:
        if callable(problem):
            raise TypeError("`problem` is a function, so `sweep` needs `instances`. Pass them, or a built problem.")
        check_problem(problem)
    elif isinstance(problem, Problem) or not callable(problem):
        given, source = ("a `problem_grid`", "its names") if instances is None else ("`instances`", "one instance")
        raise TypeError(
            f"With {given}, `problem` must be a function from {source} to a problem. "
            "Pass the function itself, such as `problems.matrix_game`."
        )
    if instances is None:
        return None, None
    if isinstance(instances, range):
        instances = as_array(instances, "instances")
    if isinstance(instances, list) and instances and not is_number_list(instances):
        instances = _stacked(instances)
    instances = jax.tree.map(_split_if_sparse, as_data(instances, "instances"), is_leaf=is_sparse)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(instances)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"`instances` has shapes {trees.describe(instances)}. Give every leaf the same leading axis, of at "
            "least one instance, and close over the data that all instances share."
        )
    return instances, counts.pop()[0]


def checked_repeats(repeats: Any, grids: dict[str, Any]) -> int | None:
    if repeats is not None and "repeat" in grids:
        raise ValueError('A grid uses the name "repeat", which is that of the axis of `repeats`. Rename it.')
    return None if repeats is None else as_count(repeats, "repeats")


def check_data_version(version: Any) -> None:
    if not isinstance(version, str | None):
        raise TypeError(f'`data_version` must be a text, such as "2024-05", got {version!r}.')


def _split_if_sparse(leaf: Any) -> Any:
    return split_along_first_axis(leaf) if is_sparse(leaf) else leaf


def _stacked(items: list[Any]) -> PyTree:
    """A list holds one instance in each item."""
    items = [as_data(item, "instances", is_part=True) for item in items]
    shapes = [jax.tree.map(lambda leaf: str(np.shape(leaf)), item, is_leaf=is_sparse) for item in items]
    if any(jax.tree.flatten(own) != jax.tree.flatten(shapes[0]) for own in shapes):
        raise ValueError("`instances` is a list of items of unequal shapes. Sweep one shape at a time.")

    def stack(*leaves: Any) -> Any:
        if all(map(is_sparse, leaves)):
            return stack_of(list(leaves))
        leaves = tuple(map(as_dense, leaves))
        return (jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np).stack(leaves)

    return jax.tree.map(stack, *items, is_leaf=is_sparse)


def checked_grid(method: Any, grid: Any, offered: set[str]) -> tuple[dict[str, Any], bool]:
    """Each name's values as a vector, and whether the grid is a list of points. Those vectors then go together.

    Args:
        offered: The other names that `method` may ask for.
    """
    if asked_for(method, {"instance"} - offered):
        raise ValueError("`method` asks for `instance`, but there are no `instances`. Pass them, or ask for `problem`.")
    if grid is None:
        return {}, False
    if hasattr(method, "update") or not callable(method):
        raise TypeError(
            "With a `grid`, `method` must be a function of its names, not a built method. "
            "Pass the function itself, such as `adajax.extragradient`."
        )
    is_listed = isinstance(grid, list | tuple)
    grid = _checked_axes(_by_name(grid) if is_listed else grid, "grid", method, "method", offered=offered)
    if is_listed and POINT_AXIS in (*grid, *offered):
        raise ValueError(f'A grid uses the name "{POINT_AXIS}", which is that of the listed points\' axis. Rename it.')
    # Inside the sweep the values are traced, and a bad one could only fail its runs.
    if is_readable(grid) and not asked_for(method, offered - grid.keys()):
        for point in _extreme_points(grid, is_listed):
            as_method(method(**point), "method(**grid)")
    return grid, is_listed


def checked_problem_grid(problem: Any, grid: Any, instances: PyTree) -> dict[str, Any]:
    if grid is None:
        return {}
    first = () if instances is None else (jax.tree.map(lambda leaf: leaf[0], instances),)
    grid = _checked_axes(grid, "problem_grid", problem, "problem", *first)
    for point in _extreme_points(grid, False) if is_readable(grid) else ():
        jax.eval_shape(lambda *first, point=point: problem(*as_matrices(first), **point) and None, *first)
    return grid


def check_distinct_names(problem_grid: dict[str, Any], grid: dict[str, Any]) -> None:
    if shared := problem_grid.keys() & grid.keys():
        raise ValueError(f'`problem_grid` and `grid` both use the name "{min(shared)}". Rename it in one of them.')


def _by_name(points: Sequence[Any]) -> dict[str, list[Any]]:
    if not (points and all(isinstance(point, Mapping) and point.keys() == points[0].keys() for point in points)):
        raise ValueError(
            'A `grid` that is a list must hold dicts with the same names, as in [{"a": 1, "b": 2}, {"a": 3, "b": 5}], '
            f"got {reprlib.repr(points)}."
        )
    if any(np.ndim(value) for point in points for value in point.values()):
        raise ValueError(
            "A listed point of `grid` holds one number for each name. For every combination, pass one dict."
        )
    return {name: [point[name] for point in points] for name in points[0]}


def _extreme_points(grid: dict[str, Any], is_listed: bool) -> Iterator[dict[str, Any]]:
    """Points of the grid among which each name has its least and its largest value."""
    for extreme in np.argmin, np.argmax:
        places = {name: extreme(values) for name, values in grid.items()}
        for at in [dict.fromkeys(grid, place) for place in set(places.values())] if is_listed else [places]:
            yield {name: values[at[name]].item() for name, values in grid.items()}


def _checked_axes(
    grid: Any, name: str, function: Any, function_name: str, *leading: Any, offered: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f'`{name}` must map at least one name to values, as in {{"size": [0.1, 1]}}, got {grid!r}.')
    try:
        inspect.signature(function).bind_partial(*leading, **grid)
        inspect.signature(function).bind(*leading, **{**dict.fromkeys(asked_for(function, offered)), **grid})
    except TypeError as error:
        names = ", ".join(inspect.signature(function).parameters)
        raise ValueError(f"`{name}` does not fit `{function_name}`: {error}. Its arguments are: {names}.") from None
    if "instance" in grid:
        raise ValueError(f'`{name}` uses the name "instance", which is that of the first axis. Rename it.')
    return {axis: checked_values(values, f'{name}["{axis}"]') for axis, values in grid.items()}


def checked_values(values: Any, name: str) -> Any:
    if isinstance(values, list | tuple) and any(isinstance(value, str | bool | None) for value in values):
        raise TypeError(f"`{name}` must hold numbers. Other choices change the program: loop over them in Python.")
    values = as_array(values, name)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"`{name}` has shape {values.shape}. Give a list of at least one number.")
    return values if is_traced(values) else carried(np.asarray(values), name)


def grid_points(grid: dict[str, Any]) -> dict[str, Any]:
    """The full product, flattened."""
    xp = jnp if is_traced(grid) else np
    return {name: axis.ravel() for name, axis in zip(grid, xp.meshgrid(*grid.values(), indexing="ij"), strict=True)}
