"""Living with the caller's own mesh.

On explicit axes, which `jax.make_mesh` gives, every product and reshape must say how its result is sharded. adajax's
own code runs on the same devices with automatic axes, where the compiler decides. Arrays change their type on the way
in, which moves no data, and results get the caller's sharding on the way out.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from adajax._base.inputs import is_key, is_staging, is_traced
from adajax._base.trees import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])


class ExplicitAxes:
    """Those of the caller, and how the caller's arrays lie on them. Without such axes it changes nothing.

    Args:
        arrays: The caller's arrays. Where several have one shape, the first sets the sharding of that shape.

    Attributes:
        mesh: The abstract mesh that has the axes, or None. It is that of `jax.set_mesh`, or else that of the arrays.
    """

    def __init__(self, *arrays: PyTree) -> None:
        self._arrays = [leaf for leaf in jax.tree.leaves(arrays) if has_explicit_axes(leaf)]
        # The type of a converted array no longer shows its sharding, so each is kept beside its original.
        self._converted: list[tuple[Any, Any]] = []
        meshes = jax.sharding.get_abstract_mesh(), *map(_abstract_mesh_of, self._arrays[:1])
        self.mesh: Any = next((mesh for mesh in meshes if mesh.explicit_axes), None)

    def to_auto(self, tree: PyTree) -> PyTree:
        """The same arrays on automatic axes."""

        def convert(leaf: Any) -> Any:
            if not has_explicit_axes(leaf):
                return leaf
            # In a trace, a spec may not name automatic axes, and an empty one leaves them to the compiler.
            spec = leaf.sharding.spec if _can_be_placed(leaf) else PartitionSpec()
            converted = _on(leaf, _automatic(_abstract_mesh_of(leaf)), spec)
            self._converted.append((converted, leaf))
            return converted

        return tree if self.mesh is None else jax.tree.map(convert, tree)

    def to_explicit(self, tree: PyTree, point: PyTree = None, leading: tuple[Any, ...] = ()) -> PyTree:
        """Results on the caller's axes. An array that ends in the shape of one of the caller's is sharded like it.

        Args:
            point: A tree of the caller's. A part of `tree` with its structure follows it leaf by leaf.
            leading: The mesh axes, or None, for each axis that all of `tree` has in front, as that of a history.
        """
        structure: Any = jax.tree.structure(point)

        def convert(leaf: Any, *models: Any) -> Any:
            if not isinstance(leaf, jax.Array) or _abstract_mesh_of(leaf).axis_names not in ((), self.mesh.axis_names):
                return leaf
            spec = _spec_for(leaf.shape[len(leading) :], [*models, *self._arrays], _can_be_placed(leaf))
            return _on(leaf, self.mesh, PartitionSpec(*leading, *spec))

        def is_point(node: Any) -> bool:
            return point is not None and structure == jax.tree.structure(node)

        def convert_part(node: Any) -> Any:
            return jax.tree.map(convert, node, point) if is_point(node) else convert(node)

        return tree if self.mesh is None else jax.tree.map(convert_part, tree, is_leaf=is_point)

    def as_the_caller_wrote_it(self, function: Callable[..., PyTree], examples: PyTree) -> Callable[..., PyTree]:
        """A function for automatic axes that runs `function` on explicit ones, for arguments like `examples`."""

        def spec(leaf: Any) -> PartitionSpec:
            originals = [original for converted, original in self._converted if converted is leaf]
            return PartitionSpec(*_spec_for(np.shape(leaf), [*originals, *self._arrays], with_auto_axes=False))

        specs = jax.tree.map(spec, examples)
        return jax.sharding.explicit_axes(function, axes=self.mesh.explicit_axes, in_sharding=specs)

    def sharding_of(self, array: Any) -> NamedSharding:
        """On these axes. An array that lies on none counts as copied to each device."""
        return NamedSharding(self.mesh, jax.typeof(array).sharding.spec)


def _spec_for(shape: tuple[int, ...], models: list[Any], with_auto_axes: bool) -> tuple[Any, ...]:
    """That of the first model in whose shape this one ends. Only a known array shows how it lies on automatic axes."""
    for model in filter(has_explicit_axes, models):
        if model.ndim and shape[-model.ndim :] == model.shape:
            known = model if with_auto_axes and not is_traced(model) else jax.typeof(model)
            return (*[None] * (len(shape) - model.ndim), *known.sharding.spec)
    return ()


_suspended: contextvars.ContextVar[ExplicitAxes | None] = contextvars.ContextVar("suspended", default=None)


def suspended_axes() -> ExplicitAxes | None:
    """The explicit axes of a `jax.set_mesh` that `auto_axes` has suspended."""
    return _suspended.get()


@contextlib.contextmanager
def auto_axes(*arrays: PyTree) -> Iterator[ExplicitAxes]:
    """Makes the axes of the caller's `jax.set_mesh` automatic, and gives the way there and back for arrays."""
    axes = ExplicitAxes(*arrays)
    with contextlib.ExitStack() as stack:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            stack.enter_context(jax.sharding.use_abstract_mesh(_automatic(axes.mesh)))
            stack.callback(_suspended.reset, _suspended.set(axes))
        yield axes


def on_auto_axes(method: Function) -> Function:
    """For adajax's own function of pytrees. A result that is shaped like its second argument is sharded like that."""

    @functools.wraps(method)
    def wrapped(self: PyTree, *args: PyTree, **keywords: PyTree) -> PyTree:
        with auto_axes(args, keywords, self) as axes:
            self, converted, by_name = axes.to_auto((self, args, keywords))
            result = method(self, *converted, **by_name)
        return axes.to_explicit(result, point=args[0] if args else keywords.get("x"))

    return wrapped  # type: ignore[return-value]


def taken(array: Any, index: tuple[Any, ...]) -> Any:
    """`array[index]`, with index arrays for the first axes. JAX asks how the result lies if those are sharded."""
    if not has_explicit_axes(array):
        return array[index]
    spec = PartitionSpec(*[None] * np.ndim(index[0] if index else 0), *jax.typeof(array).sharding.spec[len(index) :])
    mesh = _abstract_mesh_of(array) if is_traced(array) else array.sharding.mesh
    return array.at[index].get(out_sharding=NamedSharding(mesh, spec))


def off_any_mesh(tree: PyTree) -> PyTree:
    """The arrays that lie on a mesh, copied to the host. A function that is traced on one mesh runs on no other."""

    def copy(leaf: Any) -> Any:
        return jax.device_get(leaf) if lies_on_a_mesh(leaf) and not is_traced(leaf) else leaf

    return jax.tree.map(copy, tree) if any(map(lies_on_a_mesh, jax.tree.leaves(tree))) else tree


def devices_that_share(tree: PyTree) -> set[Any]:
    """Those among which a known leaf is divided."""
    known = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) and not is_traced(leaf))
    return set().union(*(leaf.sharding.device_set for leaf in known if not leaf.is_fully_replicated))


def lies_on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not _abstract_mesh_of(leaf).empty


def _abstract_mesh_of(leaf: jax.Array) -> Any:
    return jax.typeof(leaf).sharding.mesh


def has_explicit_axes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(_abstract_mesh_of(leaf).explicit_axes)


def _automatic(mesh: Any) -> Any:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _can_be_placed(leaf: jax.Array) -> bool:
    """Whether `device_put` can change its type, which compiles nothing. It refuses a key in several processes."""
    return lies_on_a_mesh(leaf) and not (is_traced(leaf) or is_staging() or is_key(leaf))


def _on(leaf: Any, mesh: Any, spec: PartitionSpec) -> jax.Array:
    """The array on its own devices, with the axis types of this abstract mesh."""
    if not _can_be_placed(leaf):
        return jax.reshard(leaf, NamedSharding(mesh, spec))
    devices = Mesh(leaf.sharding.mesh.devices, mesh.axis_names, axis_types=mesh.axis_types)
    return jax.device_put(leaf, NamedSharding(devices, spec))
