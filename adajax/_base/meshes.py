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

from adajax._base.inputs import is_staging, is_traced
from adajax._base.trees import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])


class ExplicitAxes:
    """Those of the caller, and how the caller's arrays lie on them. Without such axes it changes nothing.

    Args:
        arrays: The caller's arrays. Where several have one shape, the first sets the sharding of that shape.
    """

    def __init__(self, *arrays: PyTree) -> None:
        self._arrays = [leaf for leaf in jax.tree.leaves(arrays) if _has_explicit_axes(leaf)]
        self._converted: list[tuple[Any, Any]] = []
        self.context = jax.sharding.get_abstract_mesh()
        self.mesh = self.context if self.context.explicit_axes else next(map(_abstract_mesh_of, self._arrays), None)

    def to_auto(self, tree: PyTree) -> PyTree:
        """The same arrays on automatic axes."""

        def convert(leaf: Any) -> Any:
            if not _has_explicit_axes(leaf):
                return leaf
            is_known = not (is_traced(leaf) or is_staging())
            converted = _on(leaf, _automatic(self.mesh), leaf.sharding.spec if is_known else PartitionSpec())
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
            if not isinstance(leaf, jax.Array):
                return leaf
            spec = self._spec_for(leaf.shape[len(leading) :], [*models, *self._arrays])
            return _on(leaf, self.mesh, PartitionSpec(*leading, *spec))

        def is_point(node: Any) -> bool:
            return point is not None and structure == jax.tree.structure(node)

        def convert_part(node: Any) -> Any:
            return jax.tree.map(convert, node, point) if is_point(node) else convert(node)

        return tree if self.mesh is None else jax.tree.map(convert_part, tree, is_leaf=is_point)

    def _spec_for(self, shape: tuple[int, ...], models: list[Any]) -> tuple[Any, ...]:
        for model in filter(_has_explicit_axes, models):
            if model.ndim and shape[-model.ndim :] == model.shape:
                return (*[None] * (len(shape) - model.ndim), *jax.typeof(model).sharding.spec)
        return ()

    def shardings_of(self, arrays: list[Any], of_all: bool) -> tuple[tuple[int, NamedSharding], ...]:
        """The place and the sharding of each array that is on these axes, or `of_all` as if they were."""
        specs = (
            (at, jax.typeof(own).sharding.spec) for at, own in enumerate(arrays) if of_all or _has_explicit_axes(own)
        )
        return tuple((at, NamedSharding(self.context, spec)) for at, spec in specs)

    def as_the_caller_wrote_it(self, function: Callable[..., PyTree], examples: PyTree) -> Callable[..., PyTree]:
        """A function for automatic axes that runs `function` on explicit ones, for arguments like `examples`."""

        def spec(leaf: Any) -> PartitionSpec:
            originals = [original for converted, original in self._converted if converted is leaf]
            return PartitionSpec(*self._spec_for(np.shape(leaf), [*originals, *self._arrays]))

        return jax.sharding.explicit_axes(
            function, axes=self.context.explicit_axes, in_sharding=jax.tree.map(spec, examples)
        )


_suspended: contextvars.ContextVar[ExplicitAxes | None] = contextvars.ContextVar("suspended", default=None)


def suspended_axes() -> ExplicitAxes | None:
    """The explicit axes of a `jax.set_mesh` that `auto_axes` has suspended."""
    return _suspended.get()


@contextlib.contextmanager
def auto_axes(*arrays: PyTree) -> Iterator[ExplicitAxes]:
    """Makes the axes of the caller's `jax.set_mesh` automatic, and gives the way there and back for arrays."""
    axes = ExplicitAxes(*arrays)
    with contextlib.ExitStack() as stack:
        if axes.context.explicit_axes:
            stack.enter_context(jax.sharding.use_abstract_mesh(_automatic(axes.context)))
            stack.callback(_suspended.reset, _suspended.set(axes))
        yield axes


def on_auto_axes(method: Function) -> Function:
    """For a method of a pytree whose first argument is a point, and whose result is a point or a number."""

    @functools.wraps(method)
    def wrapped(self: PyTree, *args: PyTree, **keywords: PyTree) -> PyTree:
        with auto_axes(args, keywords, self) as axes:
            self, converted, by_name = axes.to_auto((self, args, keywords))
            result = method(self, *converted, **by_name)
        return axes.to_explicit(result, point=args[0] if args else keywords.get("x"))

    return wrapped  # type: ignore[return-value]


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


def _has_explicit_axes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(_abstract_mesh_of(leaf).explicit_axes)


def _automatic(mesh: Any) -> Any:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _on(leaf: jax.Array, mesh: Any, spec: PartitionSpec) -> jax.Array:
    """The array on its own devices, with the axis types of this abstract mesh."""
    if is_traced(leaf) or is_staging() or not lies_on_a_mesh(leaf):
        return jax.reshard(leaf, NamedSharding(mesh, spec))
    devices = Mesh(leaf.sharding.mesh.devices, mesh.axis_names, axis_types=mesh.axis_types)  # type: ignore[attr-defined]
    return jax.device_put(leaf, NamedSharding(devices, spec))
