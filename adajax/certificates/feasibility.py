"""Whether a point meets its constraints. Each row is judged by its own data."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, PyTree, Scalar
from adajax.certificates.levels import FORGIVEN, Level, largest_share
from adajax.certificates.measures import Measures
from adajax.certificates.scales import Terms, corner_of
from adajax.certificates.verdict import Tolerance
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows
from adajax.sets.base import all_leaves


class Feasibility(NamedTuple):
    holds: jax.Array
    is_near_floor: jax.Array
    shortfall: jax.Array  # the largest violation beyond rounding, as a share of its row's terms


def feasibility(
    oracle: Oracle, measures: Measures, terms: Terms, tolerance: Tolerance, is_stalled: jax.Array
) -> Feasibility:
    if not oracle.has_rows:
        return Feasibility(jnp.asarray(True), jnp.asarray(True), jnp.zeros_like(tolerance.relative))
    violations = jax.tree.map(jnp.abs, oracle.constraints.violations(measures.rows))
    rounding = FORGIVEN[Level.STALLED] * trees.epsilon(measures.x)  # methods meet rows only loosely, stalled or not
    limits = optax.tree.scale(tolerance.relative, _row_sizes(oracle, measures, terms, tolerance))

    def are_within(*allowances: tuple[Scalar, PyTree]) -> PyTree:
        """For each row, whether it is met if it gets these shares of these terms besides."""
        total = functools.reduce(lambda total, more: optax.tree.add_scale(total, *more), allowances, limits)
        return jax.tree.map(jnp.less_equal, violations, total)

    little_more = tolerance.share_of_terms, terms.rows
    are_met = are_within(little_more, (rounding, terms.rows))
    shared_terms = optax.tree.add(terms.rows, _terms_of_neighbours(oracle, measures, terms, are_met))
    lasting_terms = optax.tree.add(shared_terms, terms.rows_so_far)
    little_more = tolerance.share_of_terms, trees.select(tolerance.is_loose, lasting_terms, terms.rows)
    rounded_terms = trees.select(is_stalled, shared_terms, terms.rows)
    excess = jax.tree.map(lambda off, terms: jnp.maximum(off - rounding * terms, 0), violations, shared_terms)
    return Feasibility(
        holds=all_leaves(jnp, jnp.all, [True, are_within(little_more, (rounding, rounded_terms))]),
        is_near_floor=all_leaves(jnp, jnp.all, [True, are_within(little_more, (2 * rounding, shared_terms))]),
        shortfall=trees.scalar(largest_share(excess, lasting_terms), measures.x),
    )


def _row_sizes(oracle: Oracle, measures: Measures, terms: Terms, tolerance: Tolerance) -> PyTree:
    """What the relative tolerance of each row is a share of.

    It is the row's bound, or its range if that is less. A shift of x would inflate the bound, so it is also measured
    from a corner of the domain, and counts for nothing in a row with a free entry. A row with no size is met only
    within little more than its rounding. A loose tolerance takes the bound as it is, and the terms for a bound of 0.
    """
    constraints = oracle.constraints
    nearest = constraints.nearest(measures.rows)
    at_corner = constraints.evaluate(corner_of(oracle.primal_geometry, measures.x)[0], measures.y)[0]
    bounds = constraints.map(Rows.by_row, jax.tree.map(jnp.abs, nearest))
    widths = constraints.map(Rows.widths, measures.rows)
    largest_bound = trees.max_abs(bounds)

    def size(bound: jax.Array, width: jax.Array, offset: jax.Array, free: jax.Array, so_far: jax.Array) -> jax.Array:
        strictly = jnp.where(free > 0, 0, jnp.minimum(bound, jnp.nan_to_num(jnp.abs(offset))))
        loosely = jnp.where(bound == 0, jnp.minimum(so_far, largest_bound), bound)
        size = jnp.where(tolerance.is_loose, loosely, strictly)
        return jnp.where(width == 0, size, jnp.minimum(size, width))

    offsets = constraints.map(Rows.by_row, optax.tree.sub(nearest, at_corner))
    return jax.tree.map(size, bounds, widths, offsets, terms.rows_of_free, terms.rows_so_far)


def _terms_of_neighbours(oracle: Oracle, measures: Measures, terms: Terms, are_met: PyTree) -> PyTree:
    """The terms of each linear row, with every entry of x as large as the terms that it is added to in other rows.

    A mass of 1e-20 that must also fit into a mass of 1 cannot be placed more finely than that one is rounded.
    """
    x, constraints = measures.x, oracle.constraints

    def linear_terms(x_sizes: Point, y_sizes: PyTree) -> tuple[PyTree, Point]:
        pairs = [
            rows.term_sizes(x, size, oracle.data, (x_sizes, size))
            if rows.is_linear
            else optax.tree.zeros_like((size, x))
            for rows, size in constraints.listed(y_sizes)
        ]
        return constraints.gathered(x, pairs)

    weights = jax.tree.map(trees.divide, are_met, terms.rows)
    most = jnp.minimum(trees.max_abs(x), oracle.primal_geometry.diameter(x))
    sizes = jax.tree.map(lambda total: jnp.minimum(trees.divide(1, total), most), linear_terms(x, weights)[1])
    return linear_terms(sizes, weights)[0]
