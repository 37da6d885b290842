"""The one model of rounding.

A computed number is off by at most factor·ε·(the sum of the sizes of its terms). ε is the rounding unit, and there are
three factors, each named for what it bounds. A difference of two such numbers gets twice the factor.
"""

import enum

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import Point, PyTree

OF_A_SUM = 2  # one sum or product, whose terms are known
OF_A_FUNCTION = 16  # a result of the problem's own code, and so what is left where a method stalls
AT_WORST = 128  # the most for which rounding is still to blame


class Level(enum.IntEnum):
    """Which factor is allowed for. An error is computed at all levels at once, along a new first axis."""

    NONE = 0
    SUM = 1
    FUNCTION = 2
    WORST = 3


def at_each_level(terms: jax.Array) -> jax.Array:
    """The rounding of numbers whose terms have these sizes."""
    factors = trees.scalar((0, OF_A_SUM, OF_A_FUNCTION, AT_WORST), terms).reshape(-1, *[1] * terms.ndim)
    return factors * trees.epsilon(terms) * terms[None]


def excess(errors: jax.Array, terms: jax.Array) -> jax.Array:
    """For each level, the part of the errors that rounding does not explain."""
    return jnp.maximum(jnp.abs(errors)[None] - at_each_level(terms), 0)


def totals(tree: PyTree) -> jax.Array:
    """For each level, the sum of all entries."""
    parts = (leaf.sum(axis=range(1, leaf.ndim)) for leaf in jax.tree.leaves(tree))
    return sum(parts, jnp.zeros(len(Level), jnp.int32))


def difference_step(x: Point) -> float:
    """A relative step for finite differences: short, but long enough for the change to stand out from rounding."""
    return trees.epsilon(x) ** (2 / 3)
