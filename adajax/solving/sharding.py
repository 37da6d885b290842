"""Living with the caller's own mesh."""

import contextlib
from collections.abc import Callable, Iterator

import jax
from jax.sharding import AxisType, Mesh, NamedSharding

from adajax._base.inputs import is_staging, is_traced
from adajax._base.trees import PyTree


def on_auto_axes(tree: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The same arrays with the compiler in charge of their sharding, and the way back. No data moves.

    On explicit axes, which `jax.make_mesh` gives, every product and reshape would have to name its sharding.
    """
    explicit = [mesh for mesh in map(_mesh_of, jax.tree.leaves(tree)) if mesh is not None and mesh.explicit_axes]
    if not explicit:
        return tree, lambda result: result
    mesh = explicit[0]
    auto = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return _moved(tree, mesh, auto), lambda result: _moved(result, auto, mesh)


def off_any_mesh(tree: PyTree) -> PyTree:
    """The arrays that lie on a mesh, copied to the host. A function that is traced on one mesh runs on no other."""
    if all(_mesh_of(leaf) is None for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: leaf if _mesh_of(leaf) is None else jax.device_get(leaf), tree)


@contextlib.contextmanager
def outside_the_callers_mesh() -> Iterator[None]:
    """Suspends `jax.set_mesh`, for code that brings its own mesh."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty or is_staging() else jax.set_mesh(None):
        yield


def _mesh_of(leaf: PyTree) -> Mesh | None:
    sharding = leaf.sharding if isinstance(leaf, jax.Array) and not is_traced(leaf) else None
    return sharding.mesh if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh) else None


def _moved(tree: PyTree, source: Mesh, target: Mesh) -> PyTree:
    def move(leaf: PyTree) -> PyTree:
        return jax.device_put(leaf, NamedSharding(target, leaf.sharding.spec)) if _mesh_of(leaf) == source else leaf

    return jax.tree.map(move, tree)
