"""Arithmetic on a pytree read as one vector, where `optax.tree` is missing it or would overflow."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base.bits import floor_to_power_of_two
from adajax._base.flattening import Flattening
from adajax._base.varying import vary_alike

PyTree: TypeAlias = Any
Point: TypeAlias = Any  # a pytree of float arrays that is read as one vector
Scalar: TypeAlias = chex.Numeric


def working_dtype(tree: PyTree) -> np.dtype:
    """The widest float type among the leaves, and at least float32."""
    wide = any(jnp.result_type(leaf) == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def widen(tree: PyTree) -> PyTree:
    return cast(tree, working_dtype(tree))


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, jnp.result_type(model)), tree, like)


def without_weak_types(tree: PyTree) -> PyTree:
    """The same values with definite dtypes, as a loop's carry needs."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def epsilon(tree: PyTree) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree))


def could_overflow(tree: PyTree) -> jax.Array:
    """Whether an entry is NaN, or so large that a product of two might not be finite."""
    return ~(max_abs(tree) <= float(jnp.finfo(working_dtype(tree)).max) ** 0.45)


def scalar(value: Scalar, like: PyTree) -> jax.Array:
    return jnp.asarray(value, working_dtype(like))


def total(tree: PyTree) -> jax.Array:
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.add, sums) if sums else scalar(0, tree)


def vdot(a: PyTree, b: PyTree) -> jax.Array:
    # No ravel and no matrix unit: sharding and full precision both survive.
    return total(optax.tree.mul(a, b))


def abs_vdot(a: PyTree, b: PyTree) -> jax.Array:
    """Σ|aᵢbᵢ|, to which the rounding of `vdot(a, b)` is proportional."""
    return total(jax.tree.map(jnp.abs, optax.tree.mul(a, b)))


def max_abs(tree: PyTree) -> jax.Array:
    tops = [jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree) if jnp.size(leaf)]
    return functools.reduce(jnp.maximum, tops) if tops else scalar(0, tree)


def sqrt(x: jax.Array) -> jax.Array:
    """A square root whose derivative at 0 is 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def divide(a: Scalar, b: Scalar, otherwise: Scalar = 0.0) -> jax.Array:
    """a / b, or `otherwise` where b is 0, with finite derivatives there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def largest_ratio(parts: PyTree, wholes: PyTree) -> jax.Array:
    """The largest |part/whole| of any entry. Of a whole that is 0, any part but 0 counts as all."""
    return max_abs(jax.tree.map(lambda part, whole: divide(part, whole, part != 0), parts, wholes))


def _rescaled(tree: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """`tree` over a unit near its largest entry, its length in that unit, and the unit."""
    top = max_abs(tree)
    # The unit's reciprocal must not be flushed to 0.
    top = jnp.where(top > 0, jnp.minimum(top, jnp.finfo(top.dtype).max / 16), 1)
    scaled = optax.tree.scale(floor_to_power_of_two(top, inverted=True), tree)
    # Without the `where`, XLA would square a constant unit first, which overflows.
    squares = jax.tree.map(lambda leaf: jnp.square(jnp.where(leaf == leaf, leaf, jnp.nan)), scaled)
    return scaled, sqrt(total(squares)), floor_to_power_of_two(top)


@jax.custom_jvp
@jax.jit  # so that it is traced once
def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow, with derivative 0 at 0."""
    _, length, unit = _rescaled(tree)
    return unit * length


@norm.defjvp
def _norm_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[jax.Array, jax.Array]:
    """The chain rule through the unit would underflow."""
    direction, length = normalize(*primals)
    return length, vdot(direction, *tangents)


def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Like `jnp.hypot`, but scaled by powers of two, which saves it a division."""
    top = jnp.maximum(jnp.abs(a), jnp.abs(b))
    limit = jnp.asarray(2.0 ** (jnp.finfo(top.dtype).maxexp // 3), top.dtype)
    shrink = jnp.where(top > limit, limit**-2, jnp.where(top < 1 / limit, limit**2, 1))
    restore = jnp.where(top > limit, limit**2, jnp.where(top < 1 / limit, limit**-2, 1))
    return restore * sqrt(jnp.square(a * shrink) + jnp.square(b * shrink))


def distance(a: PyTree, b: PyTree) -> jax.Array:
    return norm(optax.tree.sub(a, b))


@jax.jit
def normalize(tree: PyTree) -> tuple[PyTree, jax.Array]:
    """The unit vector along `tree` (0 for 0), and its length."""
    scaled, length, unit = _rescaled(tree)
    return jax.tree.map(lambda leaf: divide(leaf, length), scaled), unit * length


def lerp(a: PyTree, b: PyTree, weight: Scalar) -> PyTree:
    """(1 − weight)·a + weight·b."""
    return jax.tree.map(lambda u, v: u + weight * (v - u), a, b)


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(functools.partial(_select_leaf, condition), if_true, if_false)


def _select_leaf(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where`, which is slow to trace. Most leaves of a state are the same on both sides, or of one type."""
    if getattr(condition, "shape", None) == () and all(isinstance(side, jax.Array) for side in (if_true, if_false)):
        if if_true is if_false:
            return if_true
        if jax.typeof(if_true) == jax.typeof(if_false) and condition.dtype == bool:
            return jax.lax.select(condition, if_true, if_false)
    return jnp.where(condition, if_true, if_false)


def stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def take(tree: PyTree, index: Any) -> PyTree:
    """One of the trees that `stack` joined."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def all_finite(tree: PyTree) -> jax.Array:
    # x − x is 0 or NaN. One float sum for each shape is much cheaper than a boolean reduction for each leaf.
    zeros: dict[tuple[int, ...], jax.Array] = {}
    for leaf in jax.tree.leaves(widen(tree)):
        zeros[leaf.shape] = zeros.get(leaf.shape, 0) + (leaf - leaf)
    return total(list(zeros.values())) == 0


def ravel(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """The leaves as one vector, and the way back."""
    flattening = Flattening.of(tree)
    return flattening.to_vector(tree), flattening.to_tree


def irregular_like(tree: PyTree, draw: Any = 0) -> PyTree:
    """A fixed vector with entries in [−1, 1] and no pattern that a problem is likely to share.

    Each number `draw` gives another such vector.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(tree)]
    firsts = iter(np.cumsum([1, *sizes]))

    def fill(leaf: jax.Array) -> jax.Array:
        index = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape) + np.uint32(next(firsts) % 2**32)
        mixed = (index + jnp.asarray(draw).astype(jnp.uint32) * np.uint32(40503001)) * np.uint32(2654435761)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(2246822519)
        return (mixed >> 8).astype(leaf.dtype) / 2**23 - 1

    return vary_alike(jax.tree.map(fill, tree), tree)


def signs_like(tree: PyTree, draw: Any = 0) -> PyTree:
    """The signs of `irregular_like`, none of which is 0."""
    return jax.tree.map(lambda leaf: jnp.where(leaf < 0, -1, 1).astype(leaf.dtype), irregular_like(tree, draw))


def describe(tree: PyTree) -> str:
    """The structure and shapes, for error messages."""
    return str(jax.tree.map(lambda leaf: list(np.shape(leaf)), tree))


def same_shapes(a: PyTree, b: PyTree) -> bool:
    def layout(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
        return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

    return layout(a) == layout(b)
