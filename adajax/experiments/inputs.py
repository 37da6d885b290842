"""Checking a sweep's instances and grid."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.host_data import carried
from adajax._base.inputs import as_array, as_count, as_data, as_dense, is_number_list, is_readable, is_traced
from adajax._base.sparse import is_sparse
from adajax._base.trees import PyTree
from adajax.experiments.sparse_instances import as_matrices, split_along_first_axis, stack_of
from adajax.methods.core.protocol import as_method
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


def checked_grid(method: Any, grid: Any) -> dict[str, Any]:
    """Each name's values as a vector."""
    if grid is None:
        return {}
    if hasattr(method, "update") or not callable(method):
        raise TypeError(
            "With a `grid`, `method` must be a function of its names, not a built method. "
            "Pass the function itself, such as `adajax.extragradient`."
        )
    grid = _checked_axes(grid, "grid", method, "method")
    if is_readable(grid):  # inside the sweep the values are traced, and a bad one could only fail its runs
        for extreme in (np.min, np.max):
            as_method(method(**{name: extreme(values).item() for name, values in grid.items()}), "method(**grid)")
    return grid


def checked_problem_grid(problem: Any, grid: Any, instances: PyTree, method_grid: dict[str, Any]) -> dict[str, Any]:
    if grid is None:
        return {}
    first = () if instances is None else (jax.tree.map(lambda leaf: leaf[0], instances),)
    grid = _checked_axes(grid, "problem_grid", problem, "problem", *first)
    if shared := grid.keys() & method_grid.keys():
        raise ValueError(f'`problem_grid` and `grid` both use the name "{min(shared)}". Rename it in one of them.')
    if is_readable(grid):
        for extreme in (np.min, np.max):
            values = {name: extreme(values).item() for name, values in grid.items()}
            jax.eval_shape(lambda *first, values=values: problem(*as_matrices(first), **values) and None, *first)
    return grid


def _checked_axes(grid: Any, name: str, function: Any, function_name: str, *leading: Any) -> dict[str, Any]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f'`{name}` must map at least one name to values, as in {{"size": [0.1, 1]}}, got {grid!r}.')
    try:
        inspect.signature(function).bind_partial(*leading, **grid)
        inspect.signature(function).bind(*leading, **grid)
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
