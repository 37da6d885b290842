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
from adajax.certificates.scales import Terms
from adajax.certificates.verdict import Tolerance
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows
from adajax.sets import Box
from adajax.sets.base import all_leaves, fit

_FARTHEST_PUSH = 100  # times an entry's size. Beyond that, its curvature is too slight to give it a scale


class Feasibility(NamedTuple):
    holds: jax.Array
    is_near_floor: jax.Array
    shortfall: jax.Array  # the largest violation beyond rounding, as a share of its row's terms


def feasibility(
    oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, tolerance: Tolerance, is_stalled: jax.Array
) -> Feasibility:
    if not oracle.has_rows:
        return Feasibility(jnp.asarray(True), jnp.asarray(True), jnp.zeros_like(tolerance.relative))
    violations = jax.tree.map(jnp.abs, oracle.constraints.violations(measures.rows))
    rounding = FORGIVEN[Level.STALLED] * trees.epsilon(measures.x)  # methods meet rows only loosely, stalled or not
    limits = optax.tree.scale(tolerance.relative, _row_sizes(oracle, measures, terms, curvature, tolerance))

    def are_within(*allowances: tuple[Scalar, PyTree]) -> PyTree:
        """For each row, whether it is met if it gets these shares of these terms besides."""
        total = functools.reduce(lambda total, more: optax.tree.add_scale(total, *more), allowances, limits)
        return jax.tree.map(jnp.less_equal, violations, total)

    little_more = tolerance.share_of_terms, terms.rows
    are_met = are_within(little_more, (rounding, terms.rows))

    def shared(off: jax.Array, own: jax.Array, neighbours: jax.Array) -> jax.Array:
        """Only a small row gets this credit. Among large terms, a violation is more likely a conflict."""
        return own + jnp.where(2 * off > tolerance.relative * own, neighbours, 0)

    shared_terms = jax.tree.map(shared, violations, terms.rows, _terms_of_neighbours(oracle, measures, terms, are_met))
    lasting_terms = optax.tree.add(shared_terms, terms.rows_so_far)
    little_more = tolerance.share_of_terms, trees.select(tolerance.is_loose, lasting_terms, terms.rows)
    rounded_terms = trees.select(is_stalled, shared_terms, terms.rows)
    excess = jax.tree.map(lambda off, terms: jnp.maximum(off - rounding * terms, 0), violations, shared_terms)
    return Feasibility(
        holds=all_leaves(jnp, jnp.all, [True, are_within(little_more, (rounding, rounded_terms))]),
        is_near_floor=all_leaves(jnp, jnp.all, [True, are_within(little_more, (2 * rounding, shared_terms))]),
        shortfall=trees.scalar(largest_share(excess, lasting_terms), measures.x),
    )


def _row_sizes(oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, tolerance: Tolerance) -> PyTree:
    """What the relative tolerance of each row is a share of. A row with no size must hold almost up to rounding.

    It is at most the row's bound, unless that is 0, and at most its range. A shift of x inflates both a bound and the
    terms, so only a loose tolerance trusts those. Otherwise the size must show in a way that no shift changes.
    """
    constraints = oracle.constraints
    nearest = constraints.nearest(measures.rows)
    bounds = constraints.map(Rows.by_row, jax.tree.map(jnp.abs, nearest))
    all_bounds = constraints.map(lambda rows, near: rows.bounds(near) or near, nearest)
    largest_bound = trees.max_abs(jax.tree.map(lambda bound: jnp.where(jnp.isinf(bound), 0, bound), all_bounds))
    loosely = jax.tree.map(
        lambda bound, so_far: jnp.where(bound == 0, jnp.minimum(so_far, largest_bound), bound),
        bounds,
        terms.rows_so_far,
    )
    strictly = jax.tree.map(
        jnp.maximum, _from_corner(oracle, measures, bounds), _pushed(oracle, measures, terms, curvature)
    )

    def capped(size: jax.Array, bound: jax.Array, width: jax.Array) -> jax.Array:
        size = jnp.where(bound == 0, size, jnp.minimum(size, bound))
        return jnp.where(width == 0, size, jnp.minimum(size, width))

    sizes = trees.select(tolerance.is_loose, loosely, strictly)
    return jax.tree.map(capped, sizes, bounds, constraints.map(Rows.widths, measures.rows))


def _from_corner(oracle: Oracle, measures: Measures, bounds: PyTree) -> PyTree:
    """The bound of a linear row, measured from a corner of the domain. It is 0 if the row has a free entry."""
    x, geometry = measures.x, oracle.primal_geometry
    if isinstance(box := geometry.domain, Box):
        lower, upper = fit(box.lower, x, "bounds"), fit(box.upper, x, "bounds")
        ends = jax.tree.map(
            lambda x, low, high: jnp.where(jnp.abs(low) <= jnp.abs(high), low, high) + 0 * x, x, lower, upper
        )
    else:
        nearest = geometry.project(optax.tree.zeros_like(x))
        ends = trees.select(jnp.isinf(geometry.diameter(x)), optax.tree.full_like(x, jnp.inf), nearest)
    free = jax.tree.map(lambda end: jnp.isinf(end).astype(end.dtype), ends)
    corner = jax.tree.map(lambda end: jnp.where(jnp.isinf(end), 0, end), ends)

    def of_rows(rows: Rows, c: PyTree, bound: PyTree) -> PyTree:
        if not rows.is_linear:
            return bound
        offset = jnp.abs(rows.allowed.project(c) - rows.evaluate(corner, c, oracle.data)[0])
        has_free = rows.term_sizes(x, c, oracle.data, (free, c))[0] > 0
        return jnp.where(has_free, 0, jnp.minimum(offset, bound))

    return oracle.constraints.map(of_rows, measures.rows, bounds)


def _pushed(oracle: Oracle, measures: Measures, terms: Terms, curvature: Point) -> PyTree:
    """The terms of each row in the distances by which the rows have pushed x away from where it would rather be."""

    def distance(pull: jax.Array, slope: jax.Array, curvature: jax.Array, x: jax.Array) -> jax.Array:
        newton = trees.divide(jnp.minimum(pull, jnp.abs(slope)), curvature, jnp.inf)
        return jnp.where(newton <= _FARTHEST_PUSH * jnp.abs(x), jnp.minimum(newton, jnp.abs(x)), 0)

    distances = jax.tree.map(distance, terms.pulls, measures.own_gradient, curvature, measures.x)
    return oracle.constraints.term_sizes(measures.x, measures.y, (distances, measures.y))[0]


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
