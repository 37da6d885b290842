"""Sampling whether functions are convex, where a certificate would otherwise have to assume it.

A convex function lies above each of its tangents. That is tested between samples on some lines through the point,
and along the direction of least curvature, which a few lines can miss. Sampling can only refute convexity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import rounding, trees
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.sets.geometry import Geometry

_SEARCH_STEPS, _SEARCH_DISTANCE, _MARGIN = 24, 0.25, 1.25
_NEAR = 2  # reaches


class Blocks(NamedTuple):
    """How the entries of a point are divided among the functions, each of which depends on its own block alone."""

    sums: Callable[[Point], jax.Array]  # for each function, the sum of its entries
    spread: Callable[[jax.Array], Point]  # for each entry, its function's number


def one_block(x: Point) -> Blocks:
    return Blocks(lambda entries: trees.total(entries)[None], lambda numbers: optax.tree.full_like(x, numbers[0]))


class Sample(NamedTuple):
    x: Point
    values: jax.Array
    gradient: Point


def look_convex(
    functions: Callable[[Point], tuple[jax.Array, Point]],
    blocks: Blocks,
    geometry: Geometry,
    centre: Sample,
    reaches: jax.Array,
    distances: np.ndarray,
    hidden_terms: Any = 0.0,
) -> jax.Array:
    """For each function, whether no sample lies below a tangent by more than rounding. One that is NaN shows nothing.

    Args:
        functions: From a point to their values and their gradients.
        centre: The point, with the values and the gradients that a certificate rests on.
        reaches: For each function, the unit of the distances.
        distances: For each line, where to sample it, in order.
        hidden_terms: For each function, the size of terms that cancel in it and that its samples may not show.
    """
    x, sums = centre.x, blocks.sums
    sizes = sums(optax.tree.ones_like(x))

    def sample(direction: Point, lengths: jax.Array) -> Sample:
        """At these distances along the direction, as root mean squares over each block."""
        factors = trees.divide(lengths, jnp.sqrt(sums(jax.tree.map(jnp.square, direction)) / sizes))
        point = geometry.project(optax.tree.add(x, optax.tree.mul(blocks.spread(factors), direction)))
        return Sample(point, *functions(point))

    def below_tangent(at: Sample, other: Sample) -> tuple[jax.Array, jax.Array]:
        """How far the other sample lies below the tangent, and the size of the terms in that."""
        tangent = at.values + sums(jax.tree.map(lambda g, a, b: g * (b - a), at.gradient, at.x, other.x))
        terms = sums(jax.tree.map(lambda g, a, b: jnp.abs(g) * (jnp.abs(a) + jnp.abs(b)), at.gradient, at.x, other.x))
        return tangent - other.values, jnp.abs(at.values) + jnp.abs(other.values) + terms

    def refutes(shortfall: jax.Array, terms: jax.Array) -> jax.Array:
        return shortfall > 2 * rounding.AT_WORST * trees.epsilon(x) * (terms + hidden_terms)

    def along_lines(before: Sample, place: tuple[jax.Array, jax.Array]) -> tuple[Sample, Any]:
        line, distance = place
        direction = trees.irregular_like(x, line)
        direction = trees.select(line == 0, jax.tree.map(jnp.abs, direction), direction)  # into the positive orthant
        now = sample(direction, distance * reaches)
        pairs = [below_tangent(*pair) for pair in ((centre, now), (before, now), (now, before))]
        near_terms = jnp.where(jnp.abs(distance) <= _NEAR, jnp.nan_to_num(pairs[0][1], posinf=0), 0)
        return now, (jnp.stack([refutes(*pair) for pair in pairs]).any(axis=0), near_terms)

    places = np.indices(distances.shape, np.int32)[0].ravel(), trees.scalar(distances.ravel(), x)
    refuted, near_terms = jax.lax.scan(along_lines, vary_alike(centre), places)[1]
    if optax.tree.size(x) == len(reaches):  # each function has only one direction
        return ~refuted.any(axis=0)

    def search(carry: tuple[Point, jax.Array], _: None) -> tuple[tuple[Point, jax.Array], jax.Array]:
        """Power iteration on L·I − H, where L is the largest curvature seen."""
        direction, steepest = carry
        now = sample(direction, _SEARCH_DISTANCE * reaches / jnp.sqrt(sizes))
        move, change = optax.tree.sub((now.x, now.gradient), (x, centre.gradient))
        change = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, posinf=0, neginf=0), change)
        squares = (sums(jax.tree.map(jnp.square, vector)) for vector in (change, move))
        steepest = jnp.maximum(steepest, jnp.sqrt(trees.divide(*squares)))
        following = optax.tree.sub(move, jax.tree.map(trees.divide, change, blocks.spread(_MARGIN * steepest)))
        # Along a flat direction the terms cancel, so their size is taken from the lines.
        shortfall, terms = below_tangent(centre, now)
        return (following, steepest), refutes(shortfall, terms + near_terms.max(axis=0))

    start = vary_alike((trees.irregular_like(x), jnp.zeros_like(centre.values)), centre)
    return ~(refuted.any(axis=0) | jax.lax.scan(search, start, length=_SEARCH_STEPS)[1].any(axis=0))
