"""Checking the proofs that a problem has no solution: a ray of multipliers, or one along which f falls for ever.

No computed ray is exact. One counts if it would be exact after each coefficient changed by a tiny fraction of itself.
That fraction does not depend on the units, so a solution that is merely far away never passes for a ray.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import matrices, rounding, trees
from adajax._base.control import when
from adajax._base.trees import Point, PyTree
from adajax.certificates.measure import Measures, point_of
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.convexity import Sample, look_convex, one_block
from adajax.problems.oracle import Oracle
from adajax.problems.rows import Rows
from adajax.sets import Box
from adajax.sets.base import all_leaves, fit
from adajax.sets.geometry import Geometry

# Convexity is sampled on eight lines, out to 10,000 times the size of x.
_DISTANCES = np.tile(np.r_[-np.geomspace(1e4, 1e-2, 24), np.geomspace(1e-2, 1e4, 24)], (8, 1))
_MARGIN = 4  # how many times a contradiction must exceed what the inexactness of its ray could explain
_DATA_NOISE = 1e-15  # data hold bounds like 1e-17 where float64 failed to compute a 0, and those prove no conflict


class Rays(NamedTuple):
    is_infeasible: jax.Array
    farkas_ray: PyTree
    has_descent_ray: jax.Array
    descent_ray: Point


def no_rays(measures: Measures) -> Rays:
    return Rays(jnp.asarray(False), measures.y, jnp.asarray(False), measures.x)


def search(oracle: Oracle, measures: Measures, origin: Point, length: jax.Array) -> Rays:
    """Tries the move from `origin` as either kind of ray. `length` is the largest size that x has had."""
    x, y = optax.tree.sub(point_of(oracle, measures), origin)
    descent = _descent_ray(oracle, x) if oracle.is_minimization else (jnp.asarray(False), x)
    return Rays(*_farkas_ray(oracle, measures.x, y, length), *descent)


def _tolerance(x: Point) -> float:
    """The fraction of itself by which a coefficient may be off."""
    return 1e-10 if trees.working_dtype(x) == jnp.float64 else rounding.OF_A_FUNCTION * trees.epsilon(x)


def _horizon(x: Point) -> float:
    """A distance beyond every scale of a problem, whose square is still finite."""
    return 2.0 ** (jnp.finfo(trees.working_dtype(x)).maxexp * 2 // 5)


def _cleaned(direction: PyTree, weights: PyTree) -> PyTree:
    """The direction with its largest entry at 1, and with 0 where its weighted entries are mere noise."""
    sizes = jax.tree.map(lambda d, weight: jnp.abs(d) * weight, direction, weights)
    least = _tolerance(direction) * trees.max_abs(sizes)
    kept = jax.tree.map(lambda d, size: jnp.where(size >= least, d, 0), direction, sizes)
    return jax.tree.map(lambda leaf: trees.divide(leaf, trees.max_abs(kept)), kept)


def _recession_part(geometry: Geometry, direction: PyTree) -> PyTree:
    """The nearest direction in which the set has no end."""
    if isinstance(geometry.domain, Box):
        lower, upper = (fit(bound, direction, "bounds") for bound in (geometry.domain.lower, geometry.domain.upper))
        return jax.tree.map(
            lambda d, low, high: jnp.where(jnp.isinf(jnp.where(d > 0, high, low)), d, 0), direction, lower, upper
        )
    if geometry.is_bounded:
        return optax.tree.zeros_like(direction)
    # Between two far points, every finite bound cancels. A power of two rescales without rounding.
    top = trees.max_abs(direction)
    unit = power_of_two(jnp.where(top > 0, top, 1))
    horizon = _horizon(direction)
    near, far = (geometry.project(jax.tree.map(lambda d, k=k: d / unit * (k * horizon), direction)) for k in (1, 2))
    return jax.tree.map(lambda near, far: (far - near) / horizon * unit, near, far)


def _inexactness(values: PyTree, terms: PyTree) -> jax.Array:
    """The largest fraction of its terms that is left of a sum which should be 0. An overflow counts as all."""

    def fraction(value: jax.Array, terms: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(value + terms), trees.divide(value, terms, value != 0), 1)

    return trees.max_abs(jax.tree.map(fraction, values, terms))


def _farkas_ray(oracle: Oracle, x: Point, candidate: PyTree, length: jax.Array) -> tuple[jax.Array, PyTree]:
    """Whether the candidate d proves that no point is feasible, and d as it was checked.

    A feasible point has ⟨d, c⟩ ≤ σ(d). If ⟨d, c⟩ is convex, it lies above its tangent at x. So it is enough that
    this tangent exceeds σ(d) all over the domain.
    """
    if not jax.tree.leaves(candidate):
        return jnp.asarray(False), candidate
    domain, constraints = oracle.primal_geometry.without_penalty(), oracle.constraints
    slopes = constraints.slopes(x, candidate)
    d = constraints.map(lambda rows, d: optax.tree.sub(d, _recession_part(rows.allowed, d)), candidate)
    d = _cleaned(d, jax.tree.map(lambda slope: jnp.where(slope > 0, slope, 1), slopes))
    c, slope = constraints.evaluate(x, d)
    row_terms, slope_terms = constraints.term_sizes(x, d)
    endless = _recession_part(domain, optax.tree.scale(-1, slope))
    supports = constraints.supports(d)
    margin = trees.vdot(d, c) - trees.total(supports) - domain.gap(x, optax.tree.add(slope, endless))
    terms = trees.abs_vdot(d, row_terms) + trees.total(jax.tree.map(jnp.abs, supports))
    inexactness = _inexactness(endless, slope_terms)
    noise = (inexactness + trees.epsilon(x)) * terms + _DATA_NOISE * length * trees.abs_vdot(d, slopes)
    holds = (inexactness <= _tolerance(x)) & (margin > _MARGIN * noise)
    if not constraints.are_linear:
        holds = when(holds, lambda: _looks_convex(oracle, x, d, slopes, row_terms), holds)
    return holds, d


def _looks_convex(oracle: Oracle, x: Point, d: PyTree, slopes: PyTree, row_terms: PyTree) -> jax.Array:
    """Whether ⟨d, c⟩ does. A function that is flat around x shows nothing either way, and does not count as convex."""
    domain, constraints = oracle.primal_geometry.without_penalty(), oracle.constraints
    d = constraints.map(lambda rows, d: optax.tree.zeros_like(d) if rows.is_linear else d, d)
    are_seen = all_leaves(jnp, lambda d, slope: (d == 0) | (slope > 0), d, slopes)

    def weighted_rows(x: Point) -> tuple[jax.Array, Point]:
        c, gradient = constraints.evaluate(x, d)
        return trees.scalar(trees.vdot(d, c), x)[None], gradient

    centre = Sample(x, *weighted_rows(x))
    reach, terms = jnp.maximum(trees.max_abs(x), 1), trees.abs_vdot(d, row_terms)
    return are_seen & look_convex(weighted_rows, one_block(x), domain, centre, reach[None], _DISTANCES, terms)[0]


def _descent_ray(oracle: Oracle, candidate: Point) -> tuple[jax.Array, Point]:
    """Whether f falls steadily along the candidate while no constraint comes nearer, and the ray as it was checked."""
    geometry = oracle.primal_geometry
    start, y = trees.widen(oracle.x0)
    start = geometry.project(start)
    d = _cleaned(_recession_part(geometry.without_penalty(), candidate), optax.tree.ones_like(start))
    far = optax.tree.add_scale(start, _horizon(d), d)

    def blocked_fraction(rows: Rows, y: PyTree) -> jax.Array:
        end = d if rows.is_linear else far
        rate = rows.evaluate(end, y, oracle.data)[0]
        if not rows.is_linear:
            rate = optax.tree.sub(rate, rows.evaluate(start, y, oracle.data)[0])
        blocked = optax.tree.sub(rate, _recession_part(rows.allowed, rate))
        return _inexactness(blocked, rows.by_row(rows.term_sizes(end, y, oracle.data, (end, y))[0]))

    stays_allowed = trees.max_abs(oracle.constraints.map(blocked_fraction, y)) <= _tolerance(d)
    return stays_allowed & _falls_steadily(oracle, start, d, far), d


def _falls_steadily(oracle: Oracle, start: Point, d: Point, far: Point) -> jax.Array:
    """A program must be straight along d. Any other function is convex, so its slope at the horizon is its largest."""
    geometry, horizon, tolerance = oracle.primal_geometry, _horizon(d), _tolerance(d)
    (first, last), gradients = jax.lax.map(oracle.objective, trees.stack([start, far]))
    penalty_slope = (geometry.penalty_at(far) - geometry.penalty_at(start)) / horizon
    first_slope, last_slope = jax.vmap(trees.vdot, (0, None))(gradients, d) + penalty_slope
    least_fall = tolerance**0.5 * trees.abs_vdot(trees.take(gradients, 0), d)
    if not oracle.is_program:
        mean_slope = (last - first) / horizon + penalty_slope
        return jnp.isfinite(mean_slope + last_slope) & (jnp.maximum(mean_slope, last_slope) < -least_fall)
    hessian = oracle.data[0]
    bend = 0 if hessian is None else _inexactness(matrices.product(hessian, d), matrices.term_sums(hessian, d))
    return (bend <= tolerance) & (first_slope < -least_fall)
