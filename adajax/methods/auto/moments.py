"""A running second moment S of the gradients: its diagonal, and for a small problem all of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, trees
from adajax._base.trees import Point

_MOST_ENTRIES = 256  # for a full matrix, which costs about 10n² operations in a step
_RECENCY = 8  # the mean looks back over about an eighth of the run, as early gradients are far larger than late ones
_MOST_RESCALING = 1e3  # of a row in one step. Beyond that, the update of the root would cancel to nothing


class Moments(NamedTuple):
    """S⁻¹ = RRᵀ/(sizes·sizesᵀ). A root R keeps twice the digits of S, and no entry is squared, so none overflows."""

    sizes: Point  # the root mean square of each entry
    root: jax.Array | None  # None for a large problem


def no_moments(x: Point) -> Moments:
    size = optax.tree.size(x)
    root = jnp.eye(size, dtype=trees.working_dtype(x)) if size <= _MOST_ENTRIES else None
    return Moments(optax.tree.zeros_like(x), root)


def running_size(sizes: Point, newest: Point, count: jax.Array) -> Point:
    """Root mean squares after one more term, which follows `count` others."""
    weight = _RECENCY / (trees.scalar(count, newest) + _RECENCY)
    return jax.tree.map(
        lambda old, new: trees.hypot(trees.sqrt(1 - weight) * old, jnp.sqrt(weight) * new), sizes, newest
    )


def ridges(sizes: Point, distance: jax.Array, move: Point) -> Point:
    """What to add to S's diagonal, as shares of it, after a `move` that has this `distance` in the metric.

    A direction is trusted to be as flat as that move has proved to be. An entry with a still smaller gradient, such as
    a saturated unit's, is divided only by its size, as in AdaGrad. Divided by its square, it would jump.
    """
    flatness = jnp.where(distance > 0, trees.divide(distance, trees.norm(move)), trees.max_abs(sizes))

    def ridge(size: jax.Array) -> jax.Array:
        ratio = jnp.minimum(trees.divide(flatness, size, 1.0), trees.epsilon(size) ** -2)
        return ratio * jnp.minimum(ratio, 1) + trees.epsilon(size)

    return jax.tree.map(ridge, sizes)


def with_matrix(moments: Moments, sizes: Point, g: Point, ridges: Point, count: jax.Array) -> Moments:
    """The moments after one more gradient, whose new `sizes` are known. One entry in turn gets its ridge."""
    assert moments.root is not None
    old, new, vector, ridge = (trees.ravel(tree)[0] for tree in (moments.sizes, sizes, g, ridges))
    entries = len(vector)
    # The first n gradients cannot fill the matrix, so the start counts as so many.
    weight = _RECENCY / (trees.scalar(count, g) + 1 + _RECENCY + entries)
    growth = jnp.minimum(trees.divide(new, old, 1.0), _MOST_RESCALING)
    growth = jnp.where(count == 0, jax.lax.rsqrt(1 + ridge), growth)
    root = moments.root * (growth * jax.lax.rsqrt(1 - weight))[:, None]
    root = _with_outer_product(root, jnp.sqrt(weight) * trees.divide(vector, new))
    in_turn = jax.nn.one_hot(count % entries, entries, dtype=root.dtype)
    return Moments(sizes, _with_outer_product(root, jnp.sqrt(weight * entries * ridge) * in_turn))


def _with_outer_product(root: jax.Array, vector: jax.Array) -> jax.Array:
    """A root of (S + vvᵀ)⁻¹, from one of S⁻¹ (Potter, 1963)."""
    whitened = factorizations.product(vector, root)
    stretch = jnp.sqrt(1 + trees.vdot(whitened, whitened))
    return root - jnp.outer(factorizations.product(root, whitened) / (stretch * (stretch + 1)), whitened)


def divided(g: Point, moments: Moments) -> tuple[Point, jax.Array]:
    """S⁻¹g, and ⟨g, S⁻¹g⟩."""
    assert moments.root is not None
    vector, unravel = trees.ravel(g)
    sizes = trees.ravel(moments.sizes)[0]
    whitened = factorizations.product(trees.divide(vector, sizes), moments.root)
    direction = trees.divide(factorizations.product(moments.root, whitened), sizes)
    return unravel(direction), trees.vdot(whitened, whitened)
