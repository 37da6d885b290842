"""Whether a point meets its constraints. Each row is judged by its own data.

A row may be violated by rtol times its size, which `_row_sizes` defines, and by a tiny fraction of its terms. Rows
have no common unit, so none may borrow a size from another, except for the rounding of entries that they both hold.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.trees import Point, PyTree, Scalar
from adajax.certificates.measure import Measures
from adajax.certificates.terms import Terms
from adajax.certificates.tolerance import Tolerance
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows
from adajax.sets import Box
from adajax.sets.base import all_leaves, fit
from adajax.sets.geometry import Geometry

_FARTHEST_PUSH = 100  # times an entry's size. Beyond that, its curvature is too slight to give it a scale
_MOST_CANCELLATION = 16  # terms that are this many times their row's size and violation are large, not small


class Feasibility(NamedTuple):
    holds: jax.Array
    is_near_floor: jax.Array
    relative_error: jax.Array  # the largest violation beyond rounding, as a fraction of its row's terms


def feasibility(
    oracle: Oracle,
    measures: Measures,
    terms: Terms,
    curvature: Point,
    tolerance: Tolerance,
    is_stalled: Any,
    is_long: Any,
) -> Feasibility:
    if not oracle.has_rows:
        return Feasibility(jnp.asarray(True), jnp.asarray(True), jnp.zeros_like(tolerance.relative))
    violations = jax.tree.map(jnp.abs, oracle.constraints.violations(measures.rows))
    noise = rounding.OF_A_FUNCTION * trees.epsilon(measures.x)  # methods meet rows only loosely, stalled or not
    # A run may have strayed far. So its past is a last resort, for a row with a bound of 0 that keeps it waiting.
    nearest = oracle.constraints.nearest(measures.rows)
    bounds = oracle.constraints.map(Rows.by_row, jax.tree.map(jnp.abs, nearest))
    past = jax.tree.map(
        lambda bound, *either: jnp.where(is_long & (bound == 0), *either), bounds, terms.past_rows, terms.rows
    )
    sizes = _row_sizes(oracle, measures, terms._replace(past_rows=past), curvature, tolerance, nearest, bounds)

    def are_within(*allowances: tuple[Scalar, PyTree]) -> PyTree:
        """For each row, whether it is met if it gets these fractions of these terms besides its tolerance."""
        limits = optax.tree.scale(tolerance.relative, sizes)
        limits = functools.reduce(lambda total, more: optax.tree.add_scale(total, *more), allowances, limits)
        return jax.tree.map(jnp.less_equal, violations, limits)

    def shared(off: jax.Array, size: jax.Array, own: jax.Array, neighbours: jax.Array) -> jax.Array:
        """Only a small row gets this credit. Among terms that cancel, a violation is more likely a conflict."""
        return own + jnp.where(own <= _MOST_CANCELLATION * (size + off), neighbours, 0)

    are_met = are_within((tolerance.fraction_of_terms + noise, terms.rows))
    # Terms that are large only through a shift of x say nothing of how finely its entries can be placed.
    lend = jax.tree.map(lambda met, own, size: met & (own <= _MOST_CANCELLATION * size), are_met, terms.rows, sizes)
    neighbours = _terms_of_neighbours(oracle, measures, terms, lend)
    shared_terms = jax.tree.map(shared, violations, sizes, terms.rows, neighbours)
    all_terms = optax.tree.add(shared_terms, terms.past_rows)
    loose_terms = optax.tree.add(shared_terms, past)
    little_more = tolerance.fraction_of_terms, trees.select(tolerance.is_loose, loose_terms, terms.rows)
    rounded_terms = trees.select(is_stalled, shared_terms, terms.rows)
    excess = jax.tree.map(lambda off, terms: jnp.maximum(off - noise * terms, 0), violations, shared_terms)
    return Feasibility(
        holds=all_leaves(jnp, jnp.all, [True, are_within(little_more, (noise, rounded_terms))]),
        is_near_floor=all_leaves(jnp, jnp.all, [True, are_within(little_more, (2 * noise, shared_terms))]),
        relative_error=trees.scalar(trees.largest_ratio(excess, all_terms), measures.x),
    )


def _row_sizes(
    oracle: Oracle,
    measures: Measures,
    terms: Terms,
    curvature: Point,
    tolerance: Tolerance,
    nearest: PyTree,
    bounds: PyTree,
) -> PyTree:
    """What the relative tolerance of each row is a fraction of. A row with no size must hold almost up to rounding.

    It is at most the row's bound, unless that is 0, and at most its range. A shift of x inflates both a bound and the
    terms, so only a loose tolerance trusts those. Otherwise the size must show in a way that no shift changes: as
    the bound's distance from a corner of the domain, or as how far the row has moved x from where the objective alone
    would put it.
    """
    constraints = oracle.constraints
    largest_bound = trees.max_abs(_finite(constraints.map(lambda rows, near: rows.bounds(near) or near, nearest)))
    corner = _corner(oracle.primal_geometry, measures.x)

    def size(bound: jax.Array, width: jax.Array, past: jax.Array, offset: jax.Array, pushed: jax.Array) -> jax.Array:
        loosely = jnp.where(bound == 0, jnp.minimum(past, largest_bound), bound)
        size = jnp.where(tolerance.is_loose, loosely, jnp.maximum(offset, pushed))
        size = jnp.where(bound == 0, size, jnp.minimum(size, bound))
        return jnp.where(width == 0, size, jnp.minimum(size, width))

    widths = constraints.map(lambda rows, c: _widths(rows.allowed, c), measures.rows)
    offsets = constraints.map(functools.partial(_from_corner, oracle, corner), nearest, bounds)
    pushed = _pushed(oracle, measures, terms, curvature, corner)
    return jax.tree.map(size, bounds, widths, terms.past_rows, offsets, pushed)


def _finite(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isinf(leaf), 0, leaf), tree)


def _widths(geometry: Geometry, x: Point) -> Point:
    """How far each entry can move within its set."""
    if isinstance(box := geometry.domain, Box):
        return optax.tree.sub(fit(box.upper, x, "bounds"), fit(box.lower, x, "bounds"))
    return optax.tree.full_like(x, geometry.diameter(x))


def _corner(geometry: Geometry, x: Point) -> Point:
    """A point that moves with the domain if that is shifted. It is infinite in the entries that are free."""
    if not isinstance(box := geometry.domain, Box):
        nearest = geometry.project(optax.tree.zeros_like(x))
        return trees.select(jnp.isinf(geometry.diameter(x)), optax.tree.full_like(x, jnp.inf), nearest)

    def smaller(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.where(jnp.abs(low) <= jnp.abs(high), low, high), x.shape)

    return jax.tree.map(smaller, x, fit(box.lower, x, "bounds"), fit(box.upper, x, "bounds"))


def _from_corner(oracle: Oracle, corner: Point, rows: Rows, nearest: PyTree, bounds: PyTree) -> PyTree:
    """The bound of a linear row, measured from the corner. It is 0 if the row has a free entry."""
    if not rows.is_linear:
        return bounds
    free = jax.tree.map(lambda end: jnp.isinf(end).astype(end.dtype), corner)
    has_free = rows.term_sizes(free, nearest, oracle.data, (free, nearest))[0] > 0
    offset = nearest - rows.evaluate(_finite(corner), nearest, oracle.data)[0]
    return jnp.where(has_free, 0, jnp.minimum(jnp.abs(offset), bounds))


def _pushed(oracle: Oracle, measures: Measures, terms: Terms, curvature: Point, corner: Point) -> PyTree:
    """The terms of each row in the distances by which the rows have pushed x away from where it would rather be."""

    def distance(force: jax.Array, slope: jax.Array, curvature: jax.Array, x: jax.Array, end: jax.Array) -> jax.Array:
        newton = trees.divide(jnp.minimum(force, jnp.abs(slope)), curvature, jnp.inf)
        most = jnp.minimum(jnp.abs(x), jnp.abs(x - end))
        return jnp.where(newton <= _FARTHEST_PUSH * most, jnp.minimum(newton, most), 0)

    distances = jax.tree.map(distance, terms.row_gradient, measures.operator, curvature, measures.x, corner)
    return oracle.constraints.term_sizes(measures.x, measures.y, (distances, measures.y))[0]


def _terms_of_neighbours(oracle: Oracle, measures: Measures, terms: Terms, lend: PyTree) -> PyTree:
    """The terms of each linear row, with every entry of x as large as the terms that it is added to in other rows.

    Only the rows that `lend` count. A mass of 1e-20 that must also fit into a mass of 1 cannot be placed more finely
    than that one is rounded.
    """
    x, constraints, geometry = measures.x, oracle.constraints, oracle.primal_geometry

    def linear_terms(x_sizes: Point, y_sizes: PyTree) -> tuple[PyTree, Point]:
        def of_rows(rows: Rows, y: PyTree) -> tuple[PyTree, Point]:
            return rows.term_sizes(x, y, oracle.data, (x_sizes, y)) if rows.is_linear else optax.tree.zeros_like((y, x))

        return constraints.gathered(x, [of_rows(*pair) for pair in constraints.listed(y_sizes)])

    def size(total_weight: jax.Array, width: jax.Array) -> jax.Array:
        return jnp.minimum(trees.divide(1, total_weight), jnp.minimum(width, trees.max_abs(x)))

    weights = jax.tree.map(trees.divide, lend, terms.rows)
    return linear_terms(jax.tree.map(size, linear_terms(x, weights)[1], _widths(geometry, x)), weights)[0]
