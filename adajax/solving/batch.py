"""Many runs as one argument for compiled code: cases × grid points, on one device or shared out among several.

Only what differs between runs gets an axis. So the grid points of a case share its data, and their products with it
become one product of matrices.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from adajax._base.inputs import is_traced
from adajax._base.pytrees import Node, Static
from adajax._base.trees import PyTree
from adajax.solving.run import Setup

Axes: TypeAlias = tuple[bool, bool]  # whether a leaf has an axis of cases, and one of grid points
EVERY_AXES: tuple[Axes, ...] = (False, False), (True, False), (False, True), (True, True)


@dataclasses.dataclass(eq=False, repr=False)
class Batch(Node):
    """The setups of many runs.

    Attributes:
        setups: One `Setup`, whose leaves have the `axes` in front.
        places: An array with one entry for each run.
        mesh: The devices, or None.
        split: Which of the two axes they share out.
    """

    _data = ("setups", "places")
    _static = ("axes", "mesh", "split")

    setups: Setup
    places: jax.Array
    axes: tuple[Axes, ...]
    mesh: Mesh | None = None
    split: int = 0

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(setup, *arguments)` for each run."""
        return self.on_each_device(lambda own, *arguments: own._over_runs(function, *arguments), *arguments)

    def on_each_device(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(batch, *arguments)` for the runs of each device, which waits for no other."""
        if self.mesh is None:
            return function(self, *arguments)
        leaves, structure = jax.tree.flatten(self.setups)

        def on_a_device(leaves: list[Any], places: jax.Array, *arguments: PyTree) -> PyTree:
            return function(Batch(jax.tree.unflatten(structure, leaves), places, self.axes), *arguments)

        of_runs = spec_of((True, True), self.split)
        specs = [spec_of(axes, self.split) for axes in self.axes], *[of_runs] * (1 + len(arguments))
        sharded = jax.shard_map(on_a_device, mesh=self.mesh, in_specs=specs, out_specs=of_runs, check_vma=False)
        return sharded(leaves, self.places, *arguments)

    def _over_runs(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(self.setups)

        def mapped(leaves: list[Any], _: jax.Array, *arguments: PyTree) -> PyTree:
            return function(jax.tree.unflatten(structure, leaves), *arguments)

        for axis in 1, 0:
            mapped = _over_axis(mapped, [own[axis] for own in self.axes], self.places.shape[axis])
        return mapped(leaves, self.places, *arguments)

    def in_every_process(self, tree: PyTree) -> PyTree:
        if self.mesh is None or not self.spans_processes:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))


def spec_of(axes: Axes, split: int) -> PartitionSpec:
    """How a leaf with these axes is shared out."""
    return PartitionSpec(*[None] * sum(axes[:split]), "runs") if axes[split] else PartitionSpec()


def vmap_where_needed(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, list[bool]]:
    """`vmap`, except that a leaf of the result which is the same for all gets no axis. It also says which have one.

    The last argument must be an array.
    """
    have_axis: list[bool] = []

    @jax.custom_batching.custom_vmap
    def note_axes(marker: jax.Array, leaves: list[Any]) -> jax.Array:
        return marker

    @note_axes.def_vmap
    def _(size: int, are_batched: Any, marker: jax.Array, leaves: list[Any]) -> tuple[jax.Array, bool]:
        have_axis.extend(are_batched[1])
        return marker, True

    def parted(*arguments: PyTree) -> tuple[list[Any], tuple[list[Any], Static]]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        note_axes(arguments[-1], [jax.lax.stop_gradient(leaf) if is_traced(leaf) else 0 for leaf in leaves])
        shared = [leaf for leaf, has_axis in zip(leaves, have_axis, strict=True) if not has_axis]
        return list(itertools.compress(leaves, have_axis)), (shared, Static(structure))

    varying, (shared, structure) = jax.vmap(parted, out_axes=(0, None))(*arguments)
    leaves = [(varying if has_axis else shared).pop(0) for has_axis in have_axis]
    return jax.tree.unflatten(structure.value, leaves), have_axis


def _over_axis(function: Callable[..., PyTree], have_axis: list[bool], size: int) -> Callable[..., PyTree]:
    """`vmap` over the leaves of the first argument that have the axis, and over all other arguments."""

    def mapped(leaves: list[Any], *arguments: PyTree) -> PyTree:
        axes = [0 if own else None for own in have_axis], *[0] * len(arguments)
        return jax.vmap(function, axes)(leaves, *arguments)

    def alone(leaves: list[Any], *arguments: PyTree) -> PyTree:
        leaves = [leaf[0] if own else leaf for leaf, own in zip(leaves, have_axis, strict=True)]
        found = function(leaves, *jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), found)

    return alone if size == 1 else mapped  # each `vmap` of a loop takes longer than tracing it did
