"""A pytree as one vector, or as a few.

A layout's `to_vector` gives the form on which a run works, and its `to_tree` leads back to the form that was stated.
"""

import dataclasses
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

_MOST_ENTRIES = 2**12  # beyond this, copies cost more than kernels, and a leaf may be sharded


@dataclasses.dataclass(frozen=True)
class Flattening:
    """For trees shaped like one point. Their leaves may have further axes in front, and None stays None."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Flattening":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def to_vector(self, tree: Any) -> Any:
        if tree is None:
            return None
        leaves = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        rows = [leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)) for leaf, shape in leaves]
        return jnp.concatenate(rows, axis=-1)

    def to_tree(self, vector: Any) -> Any:
        if vector is None:
            return None
        ends = np.cumsum([math.prod(shape) for shape in self.shapes[:-1]])
        parts = jnp.split(vector, ends, axis=-1) if len(ends) else [vector]
        leaves = [part.reshape((*vector.shape[:-1], *shape)) for part, shape in zip(parts, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class Unchanged:
    def to_vector(self, tree: Any) -> Any:
        return tree

    def to_tree(self, vector: Any) -> Any:
        return vector


@dataclasses.dataclass(frozen=True)
class Grouping:
    """For a container of parts. It becomes a tuple with an item for each group of them.

    Attributes:
        structure: That of the container, with the parts as leaves.
        groups: The places of each group's parts, and the flattening of their list. With None, one part stays as it is.
    """

    structure: Any
    groups: tuple[tuple[tuple[int, ...], Flattening | None], ...]

    @property
    def order(self) -> np.ndarray:
        """The places of the parts, group after group."""
        return np.concatenate([places for places, _ in self.groups])

    def to_vector(self, tree: Any) -> Any:
        parts = self.structure.flatten_up_to(tree)
        return tuple(
            parts[places[0]] if flat is None else flat.to_vector([parts[at] for at in places])
            for places, flat in self.groups
        )

    def to_tree(self, vectors: Any) -> Any:
        parts: dict[int, Any] = {}
        for (places, flat), vector in zip(self.groups, vectors, strict=True):
            parts.update(zip(places, [vector] if flat is None else flat.to_tree(vector), strict=True))
        return jax.tree.unflatten(self.structure, [parts[at] for at in sorted(parts)])


Layout: TypeAlias = Flattening | Grouping | Unchanged


def flattening_for(x: Any) -> Flattening | None:
    """None if it would not pay. XLA compiles each operation once for each leaf, so a small tree gains most."""
    return Flattening.of(x) if len(jax.tree.leaves(x)) > 1 and is_cheap_to_join(x) else None


def is_cheap_to_join(x: Any) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(x)) <= _MOST_ENTRIES and not may_be_sharded(x)


def may_be_sharded(x: Any) -> bool:
    """Whether a leaf lies on a mesh of several devices. Inside `shard_map` each device has an array of its own."""
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(x)}
    return any(size > 1 for mesh in meshes for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
