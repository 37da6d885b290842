"""How much rounding is forgiven. An error is measured at all levels at once, along a new first axis."""

import enum

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import PyTree


class Level(enum.IntEnum):
    EXACT = 0
    AT_FLOOR = 1  # what any run may show
    STALLED = 2  # what a run may show once it has stalled
    NEAR_FLOOR = 3  # the most for which rounding is to blame


FORGIVEN = 0, 2, 16, 128  # times ε, times the size of the terms


def roundings(terms: jax.Array) -> jax.Array:
    multiples = trees.scalar(FORGIVEN, terms).reshape(-1, *[1] * terms.ndim)
    return multiples * trees.epsilon(terms) * terms[None]


def beyond(errors: jax.Array, terms: jax.Array) -> jax.Array:
    """What is left of the errors at each level."""
    return jnp.maximum(jnp.abs(errors)[None] - roundings(terms), 0)


def sums(tree: PyTree) -> jax.Array:
    """The sum of all entries at each level."""
    parts = (leaf.sum(axis=range(1, leaf.ndim)) for leaf in jax.tree.leaves(tree))
    return sum(parts, jnp.zeros(len(Level), jnp.int32))


def largest_share(parts: PyTree, wholes: PyTree) -> jax.Array:
    return trees.max_abs(jax.tree.map(lambda part, whole: trees.divide(part, whole, part != 0), parts, wholes))
