"""Carrying functions, strings and other non-arrays through `jit` beside the data."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from adajax._base.inputs import is_traced
from adajax._base.trees import PyTree


def _by_value(value: Any) -> Any:
    if type(value) is not functools.partial:
        return type(value), value
    keywords = frozenset((name, _by_value(item)) for name, item in value.keywords.items())
    return tuple(map(_by_value, (value.func, *value.args))), keywords


@jax.tree_util.register_static
class Static:
    """A value that is part of the compiled program. Compared by identity if it has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> Any:
        try:
            key = _by_value(self.value)
            hash(key)
        except TypeError:
            return id(self.value)
        return key

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.value)


@jax.tree_util.register_static
class HiddenArray(Static):
    """An array that is no leaf until `as_static_leaves` brings it back."""


def is_static(node: Any) -> bool:
    return isinstance(node, Static)


def hide_arrays(tree: PyTree) -> PyTree:
    """Leaves only numbers and tracers as leaves. flax's `nnx` refuses an optimizer that has arrays among them."""

    def is_known_array(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array | np.ndarray) and not is_traced(leaf)

    return jax.tree.map(lambda leaf: HiddenArray(leaf) if is_known_array(leaf) else leaf, tree)


def as_static_leaves(tree: PyTree) -> PyTree:
    """Wraps every leaf that is not an array or a number in `Static`, so that `tree` can be an argument of `jit`."""

    def as_argument(leaf: Any) -> Any:
        if is_static(leaf):
            return leaf.value if isinstance(leaf, HiddenArray) else leaf
        is_data = isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) and type(leaf) is not bool
        return leaf if is_data else Static(leaf)

    return jax.tree.map(as_argument, tree, is_leaf=is_static)


def restore_static_leaves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: node.value if is_static(node) else node, tree, is_leaf=is_static)


def find_all(tree: PyTree, matches: Callable[[Any], bool]) -> list[Any]:
    """The outermost nodes that match."""
    return [node for node in jax.tree.leaves(tree, is_leaf=matches) if matches(node)]


class Node:
    """Makes each subclass a pytree of the attributes named in `_data`, with `_static` as its metadata.

    Further attributes, which a user's subclass may add, travel as metadata too. All of it counts in a checksum, except
    for the names in `_not_described`.
    """

    _data: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _not_described: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, PyTree]], tuple[Any, ...]]:
        children, static = self.tree_flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self._data), children, strict=True)), static

    def tree_flatten(self) -> tuple[list[PyTree], tuple[Any, ...]]:
        attributes, added = vars(self), []
        if len(attributes) > len(self._data) + len(self._static):
            added = [(name, Static(attributes[name])) for name in sorted({*attributes} - {*self._data, *self._static})]
        return [attributes[name] for name in self._data], (*(attributes[name] for name in self._static), *added)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        # JAX rebuilds pytrees from placeholders, so the constructor's checks must not run.
        node = object.__new__(cls)
        vars(node).update(zip(cls._data + cls._static, (*children, *static), strict=False))
        vars(node).update((name, added.value) for name, added in static[len(cls._static) :])
        return node
