"""Which devices a sweep runs on, and sending them its data."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from adajax._base.inputs import is_key, is_staging, is_traced
from adajax._base.meshes import ExplicitAxes
from adajax._base.trees import PyTree
from adajax.experiments.result import SweepResult
from adajax.solving.solution import on_explicit_axes


def mesh_of_runs(mesh: Any) -> Mesh | None:
    """The devices that share out the runs, along one axis.

    It is None for the only device there is, and on the caller's own mesh, where the compiler divides the work.
    """
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, as from `jax.make_mesh`, got {mesh!r}.")
    if not jax.sharding.get_abstract_mesh().empty or (mesh is None and jax.device_count() == 1):
        return None
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("runs",))


def with_callers_sharding(result: SweepResult, problem: Any, instances: PyTree) -> SweepResult:
    """The result on the explicit axes of the caller's `jax.set_mesh`, if there are any.

    Its points are sharded like the start of a built problem. Under a transformation the runs are sharded like the
    instances. Otherwise each device has all runs, since JAX could not index an axis that is sharded.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return result
    x0, leading = getattr(problem, "x0", None), [None] * result.status.ndim
    if is_traced(result) and not isinstance(instances, list):
        stacks = (leaf for leaf in jax.tree.leaves(instances) if isinstance(leaf, jax.Array))
        leading[:1] = next((jax.typeof(stack).sharding.spec[:1] for stack in stacks), leading[:1])
    return on_explicit_axes(result, ExplicitAxes(x0), x0, tuple(leading))


def on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Sends the arrays now, so that the calls that share them do not each send them."""

    def send(leaf: Any) -> Any:
        return jax.device_put(leaf) if mesh is None else spread(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(lambda leaf: send(leaf) if _needs_sending(leaf, mesh) else leaf, tree)


def as_if_on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """The types that `on_every_device` gives, for a trace that the call can reuse."""
    if mesh is None:
        return tree

    def outline(leaf: Any) -> jax.ShapeDtypeStruct:
        kind, whole = jax.typeof(leaf), NamedSharding(mesh, PartitionSpec())
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=whole, weak_type=kind.weak_type)

    return jax.tree.map(lambda leaf: outline(leaf) if _needs_sending(leaf, mesh) else leaf, tree)


def _needs_sending(leaf: Any, mesh: Mesh | None) -> bool:
    """One of JAX's arrays may lie on other devices than the mesh's. A single number goes faster with its call."""
    if isinstance(leaf, jax.Array):
        return mesh is not None
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0 and not is_staging()


def spread(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Sends each device its own part. Every process holds the whole input."""

    def send(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        if sharding.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        if is_key(leaf):
            return jax.random.wrap_key_data(send(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(send, tree)
