"""Checking the proofs that a problem has no solution: a ray of multipliers, or one along which f falls for ever.

No computed ray is exact. One counts if it would be exact after each coefficient changed by a tiny share of itself.
That share does not depend on the units, so a solution that is merely far away never passes for a ray.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, PyTree
from adajax.certificates.kkt import objective_sizes
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.constrained import ConstrainedOracle
from adajax.problems.rows import Rows, is_rows
from adajax.sets import Box
from adajax.sets.base import all_leaves, fit
from adajax.sets.geometry import Geometry

_LINES, _POINTS = 8, 24  # on which convexity is sampled, and the points on either side of x


def _tolerance(x: Point) -> float:
    return 1e-8 if trees.working_dtype(x) == jnp.float64 else 1e-5


def _horizon(x: Point) -> float:
    """A distance beyond every scale of a problem, whose square is still finite."""
    return 2.0**100 if trees.working_dtype(x) == jnp.float64 else 2.0**50


def _cleaned(direction: PyTree, weights: PyTree, tolerance: float) -> PyTree:
    """The direction with its largest entry at 1, and with 0 where its weighted entries are mere noise."""
    sizes = jax.tree.map(lambda d, weight: jnp.abs(d) * weight, direction, weights)
    kept = jax.tree.map(lambda d, size: jnp.where(size >= tolerance * trees.max_abs(sizes), d, 0), direction, sizes)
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
    unit, horizon = (
        power_of_two(jnp.where(trees.max_abs(direction) > 0, trees.max_abs(direction), 1)),
        _horizon(direction),
    )
    near, far = (geometry.project(jax.tree.map(lambda d, k=k: d / unit * (k * horizon), direction)) for k in (1, 2))
    return jax.tree.map(lambda near, far: (far - near) / horizon * unit, near, far)


def _is_negligible(values: PyTree, terms: PyTree, tolerance: float) -> jax.Array:
    return all_leaves(jnp, lambda value, terms: jnp.abs(value) <= tolerance * terms, values, terms)


def farkas_ray(oracle: ConstrainedOracle, x: Point, candidate: PyTree) -> tuple[jax.Array, PyTree]:
    """Whether the candidate d proves that no point is feasible, and d as it was checked.

    A feasible point has ⟨d, c⟩ ≤ σ(d). If ⟨d, c⟩ is convex, it lies above its tangent at x. So it is enough that
    this tangent exceeds σ(d) all over the domain.
    """
    domain, tolerance = oracle.primal.geometry.without_penalty(), _tolerance(x)
    slopes = oracle.slopes(x)
    weights = jax.tree.map(lambda slope: jnp.where(slope > 0, slope, 1), slopes)
    d = oracle.map_rows(lambda rows, d: optax.tree.sub(d, _recession_part(rows.allowed, d)), candidate)
    d = _cleaned(d, weights, tolerance / 10)
    (c, slope), (row_terms, slope_terms) = oracle.constraints(x, d), oracle.term_sizes(x, d)
    endless = _recession_part(domain, optax.tree.scale(-1, slope))
    supports = oracle.map_rows(lambda rows, d: rows.support(d), d)
    margin = trees.vdot(d, c) - trees.total(supports) - domain.gap(x, optax.tree.add(slope, endless))
    terms = trees.abs_vdot(d, row_terms) + trees.total(jax.tree.map(jnp.abs, supports))
    holds = _is_negligible(endless, slope_terms, tolerance) & (margin > 2 * tolerance * terms)
    if not all(rows.is_linear for rows in find_all(oracle.rows, is_rows)):
        holds = when(holds, lambda: _looks_convex(oracle, x, d, slopes), holds)
    return holds, d


def _looks_convex(oracle: ConstrainedOracle, x: Point, d: PyTree, slopes: PyTree) -> jax.Array:
    """Whether the slope of ⟨d, c⟩ only rises between samples on some lines through x, out to 10,000 times its size.

    A function that is flat around x shows nothing either way, and does not count as convex.
    """
    d = oracle.map_rows(lambda rows, d: optax.tree.zeros_like(d) if rows.is_linear else d, d)
    are_seen = all_leaves(jnp, lambda d, slope: (d == 0) | (slope > 0), d, slopes)
    domain = oracle.primal.geometry.without_penalty()
    distances = jnp.geomspace(1e-2, 1e4, _POINTS, dtype=trees.working_dtype(x))
    offsets = jnp.concatenate([-distances[::-1], jnp.zeros_like(distances[:1]), distances]) * jnp.maximum(
        trees.max_abs(x), 1
    )

    def sample(number: jax.Array) -> tuple[Point, Point]:
        line = trees.irregular_like(x, number // len(offsets))
        line = trees.select(number < len(offsets), jax.tree.map(jnp.abs, line), line)  # one enters the positive orthant
        point = domain.project(optax.tree.add_scale(x, offsets[number % len(offsets)], line))
        return point, oracle.constraints(point, d)[1]

    def is_monotone(carry: Any, number: jax.Array) -> tuple[Any, jax.Array]:
        now = sample(number)
        move, change = optax.tree.sub(now, carry)
        noise = _tolerance(x) * (trees.abs_vdot(move, now[1]) + trees.abs_vdot(move, carry[1]))
        return now, ~(trees.vdot(move, change) < -noise)  # where c is not defined, no point is feasible either

    numbers = jnp.arange(_LINES * len(offsets), dtype=jnp.int32)
    return are_seen & jax.lax.scan(is_monotone, (x, oracle.constraints(x, d)[1]), numbers)[1].all()


def descent_ray(oracle: ConstrainedOracle, x: Point, candidate: Point) -> tuple[jax.Array, Point]:
    """Whether f falls steadily along the candidate while no constraint comes nearer, and the ray as it was checked."""
    primal, tolerance, horizon, y = oracle.primal, _tolerance(x), _horizon(x), oracle.x0[1]
    domain, start = primal.geometry.without_penalty(), primal.geometry.project(oracle.x0[0])
    d = _cleaned(_recession_part(domain, candidate), optax.tree.ones_like(x), tolerance / 10)
    far = optax.tree.add_scale(start, horizon, d)

    def stays_allowed(rows: Rows, y: PyTree) -> jax.Array:
        ends = [d] if rows.is_linear else [far, start]
        values = [rows.evaluate(end, y, primal.data)[0] for end in ends]
        rate = values[0] if rows.is_linear else optax.tree.sub(*values)
        blocked = optax.tree.sub(rate, _recession_part(rows.allowed, rate))
        return _is_negligible(blocked, rows.by_row(rows.term_sizes(ends[0], y, primal.data)[0]), tolerance)

    g = primal.evaluate(start)[1]
    slope = trees.vdot(g, d) + (primal.geometry.penalty_at(far) - primal.geometry.penalty_at(start)) / horizon
    is_straight = _is_negligible(optax.tree.sub(primal.evaluate(far)[1], g), objective_sizes(oracle, far), tolerance)
    holds = is_straight & (slope < -(tolerance**0.5) * trees.abs_vdot(g, d))
    holds &= all_leaves(jnp, jnp.all, [True, oracle.map_rows(stays_allowed, y)])
    # Of any other function only samples are known, so the run itself must have gone far.
    has_gone_far = trees.max_abs(x) * trees.epsilon(x) ** 0.6 > jnp.maximum(trees.max_abs(start), 1)
    return holds & (oracle.is_program | has_gone_far), d
