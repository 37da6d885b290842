"""The shapes of one run's solution as JSON, so that a checkpoint can be read without the call that made it.

Reading imports and runs nothing that a file names. A class that the reader does not know becomes a plain record.
"""

import collections
import functools
import keyword
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adajax._base.keys import RawKey
from adajax._base.trees import PyTree
from adajax.experiments.checkpoints.files import StoredChunk, as_leaf
from adajax.solving.solution import Solution

Layout: TypeAlias = dict[str, Any]

_SEQUENCES = {"tuple": tuple, "list": list}


def layout_of(node: PyTree) -> Layout:
    if isinstance(node, RawKey):
        return {"key": str(node.impl), "data": layout_of(node.data)}
    if jax.tree_util.all_leaves([node]):
        return {"dtype": node.dtype.name, "shape": list(node.shape)}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {
        "type": type(node).__name__,
        "keys": [_plain_key(key) for (key,), _ in children],
        "children": [layout_of(child) for _, child in children],
    }


def _plain_key(entry: Any) -> Any:
    key = getattr(entry, "key", getattr(entry, "idx", None))
    return key if type(key) in (str, int, bool) else jax.tree_util.keystr((entry,), simple=True)


def shapes_in(layout: Layout) -> Iterator[jax.ShapeDtypeStruct]:
    """Those of the leaves, in the order in which they are stored."""
    if "dtype" in layout:
        yield jax.ShapeDtypeStruct(tuple(layout["shape"]), jnp.dtype(layout["dtype"]))
    for child in [layout["data"]] if "key" in layout else layout.get("children", ()):
        yield from shapes_in(child)


def rebuilt(layout: Layout, leaves: Iterator[Any], classes: Mapping[str, type]) -> PyTree:
    """The tree around `leaves`. `classes` holds the named tuples to use where their names and fields agree."""
    if "dtype" in layout:
        return next(leaves)
    if "key" in layout:
        return RawKey(next(leaves), layout["key"])
    name, keys = layout["type"], tuple(layout["keys"])
    children = [rebuilt(child, leaves, classes) for child in layout["children"]]
    if name == "NoneType":
        return None
    if name in _SEQUENCES:
        return _SEQUENCES[name](children)
    if name == "Solution" and "status" in keys:
        return Solution(**dict(zip(keys, children, strict=True)))
    if _takes_fields(classes.get(name), keys):
        return classes[name](*children)
    if name == "dict":
        return dict(zip(keys, children, strict=True))
    if "Dict" in name or not all(map(_is_field_name, (name, *keys))):
        return collections.OrderedDict(zip(keys, children, strict=True))
    return record(name, keys, children)


def runs_in(chunk: StoredChunk, classes: Mapping[str, type]) -> Solution:
    layout = chunk.manifest["layout"]
    pairs = zip(chunk.leaves, shapes_in(layout), strict=True)
    return rebuilt(layout, (as_leaf(stored, chunk.size, one) for stored, one in pairs), classes)


def _takes_fields(kind: Any, keys: tuple[Any, ...]) -> bool:
    """A named tuple may since have gained further fields, with defaults."""
    fields = getattr(kind, "_fields", None)
    return fields is not None and fields[: len(keys)] == keys and set(fields[len(keys) :]) <= {*kind._field_defaults}


def _is_field_name(key: Any) -> bool:
    return isinstance(key, str) and key.isidentifier() and not keyword.iskeyword(key) and not key.startswith("_")


def record(name: str, fields: tuple[str, ...], values: Any) -> Any:
    """A named tuple in place of an object whose class is not at hand. Pickles name this function."""
    return _record_class(name, fields)(*values)


@functools.cache
def _record_class(name: str, fields: tuple[str, ...]) -> type:
    def for_pickle(self: Any) -> tuple[Any, ...]:
        return record, (name, fields, tuple(self))

    return type(name, (collections.namedtuple(name, fields),), {"__slots__": (), "__reduce__": for_pickle})
