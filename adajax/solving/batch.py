"""Many runs as one argument for compiled code: cases × grid points, on one device or shared out among several.

Only what differs between runs gets an axis. So the grid points of a case share its data, and their products with it
become one product of matrices.
"""

import dataclasses
import itertools
import math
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

# The whole batch runs until a tenth of its runs are left. Those go on in narrow batches, a sixteenth of its size.
_STRAGGLERS, _NARROW, _LEAST_RUNS = 10, 16, 32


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
    def stragglers(self) -> int:
        """The number of runs on each device that are few enough for a narrow batch."""
        runs = math.prod(self.places.shape) // self.devices
        return runs // _STRAGGLERS if runs >= _LEAST_RUNS and self.setups.settings.stops_early else 0

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def map(self, function: Callable[..., PyTree], *arguments: PyTree, only: jax.Array | None = None) -> PyTree:
        """`function(setup, *arguments)` for each run. Each device makes its own runs, and waits for no other.

        Args:
            only: If given, a narrow batch of the runs where this holds is computed, and put back into the one argument.
        """
        leaves, structure = jax.tree.flatten(self.setups)

        def one_run(leaves: list[Any], _: jax.Array, *arguments: PyTree) -> PyTree:
            return function(jax.tree.unflatten(structure, leaves), *arguments)

        def on_a_device(leaves: list[Any], places: jax.Array, only: Any, *arguments: PyTree) -> PyTree:
            if only is None:
                return _over_runs(one_run, self.axes, leaves, places, *arguments)
            return _over_few_runs(one_run, self.axes, leaves, only, *arguments)

        if self.mesh is not None:
            of_runs = spec_of((True, True), self.split)
            specs = [spec_of(axes, self.split) for axes in self.axes], *[of_runs] * (2 + len(arguments))
            on_a_device = jax.shard_map(on_a_device, mesh=self.mesh, in_specs=specs, out_specs=of_runs, check_vma=False)
        return on_a_device(leaves, self.places, only, *arguments)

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


def _over_runs(function: Callable[..., PyTree], axes: Any, leaves: list[Any], *arguments: PyTree) -> PyTree:
    for axis in 1, 0:
        function = jax.vmap(function, ([0 if own[axis] else None for own in axes], *[0] * len(arguments)))
    return function(leaves, *arguments)


def _over_few_runs(
    function: Callable[..., PyTree], axes: Any, leaves: list[Any], wanted: jax.Array, argument: PyTree
) -> PyTree:
    # Two grid points at a time still make a product of matrices, which rounds as it does in the whole batch.
    cases, points = wanted.shape
    width = min(points, 2)
    pairs = jnp.minimum(jnp.arange(-(-points // width) * width), points - 1).reshape(-1, width)
    is_wanted = wanted[:, pairs].any(axis=-1).ravel()
    # Idle runs fill the rest. Copies of a wanted one would outvote those that wait for a certificate.
    chosen = jnp.argsort(~is_wanted)[: max(cases * len(pairs) // _NARROW, 2)]
    rows, columns = chosen // len(pairs), pairs[chosen % len(pairs)]

    runs = rows[:, None], columns
    indices = {(True, False): rows, (False, True): columns, (True, True): runs}
    leaves = [leaf[indices[own]] if any(own) else leaf for leaf, own in zip(leaves, axes, strict=True)]
    taken = jax.tree.map(lambda leaf: leaf[runs], argument)
    found = _over_runs(function, [(any(own), own[1]) for own in axes], leaves, columns, taken)
    return jax.tree.map(lambda leaf, part: leaf.at[runs].set(part), argument, found)
