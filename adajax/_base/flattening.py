"""A small pytree as one vector. XLA compiles each operation once for each leaf, so this spares it most of them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.trees import Point

_MOST_ENTRIES = 2**12  # beyond this, copies cost more than kernels, and a leaf may be sharded


@dataclasses.dataclass(frozen=True)
class Flattening:
    """For trees shaped like one point. Their leaves may have further axes in front, and None stays None."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def to_vector(self, tree: Point) -> Any:
        if tree is None:
            return None
        leaves = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        rows = [leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)) for leaf, shape in leaves]
        return jnp.concatenate(rows, axis=-1)

    def to_tree(self, vector: Any) -> Point:
        if vector is None:
            return None
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes[:-1]]), axis=-1)
        leaves = [part.reshape((*vector.shape[:-1], *shape)) for part, shape in zip(parts, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def flattening_for(x: Point) -> Flattening | None:
    """None if it would not pay."""
    leaves, structure = jax.tree.flatten(x)
    pays = len(leaves) > 1 and sum(leaf.size for leaf in leaves) <= _MOST_ENTRIES
    return Flattening(structure, tuple(leaf.shape for leaf in leaves)) if pays else None
