"""Evidence at a kink, where no single subgradient is small.

A mean of linear lower bounds is one too. If its slope is 0, no value lies below it, so the amount by which it is below
the value at x bounds the error of x. The weights come from a barrier method on the linear program that seeks the lowest
point above all the bounds. They need no trust, since the mean is checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import rounding, trees
from adajax._base.control import when, while_loop
from adajax._base.factorizations import orthonormal_basis, product
from adajax._base.trees import Point
from adajax.certificates.measure import Measures
from adajax.certificates.tolerance import Tolerance
from adajax.methods.core.cuts import Cuts, value_terms
from adajax.problems.oracle import Oracle

_NEAR_FRACTION = 0.25  # of the cuts must be within the tolerance before they are combined
_PERIOD = 40  # steps, as between two checks of a long run
_MOST_ITERATIONS, _TO_THE_BOUNDARY, _CENTRED = 25, 0.7, 0.5
_DISTANCES = 4.0 ** np.arange(9)  # times the distance from the answer to the query


class CombinedCut(NamedTuple):
    """The best mean of a method's cuts."""

    error: jax.Array  # of the value. It is infinite unless the slopes cancel
    rounding: jax.Array  # ε times the terms of the value
    is_final: jax.Array  # whether no better cuts will come
    is_searching: jax.Array  # whether they may

    @property
    def rounding_factor(self) -> jax.Array:
        return trees.scalar(jnp.where(self.is_final, rounding.OF_A_FUNCTION, rounding.OF_A_SUM), self.rounding)


def no_cut(x: Point) -> CombinedCut:
    return CombinedCut(trees.scalar(jnp.inf, x), trees.scalar(0, x), jnp.asarray(False), jnp.asarray(False))


def is_met_by_cut(oracle: Oracle, measures: Measures, cut: CombinedCut | None, tolerance: Tolerance) -> tuple[Any, Any]:
    """Whether the cut shows that the relative tolerance is met, and whether its error may be mere rounding."""
    if cut is None or not tolerance.is_relative:
        return False, False
    size = oracle.size_of(measures.value)
    accepts_rounding = tolerance.accepts_rounding | (size <= rounding.AT_WORST * cut.rounding)
    allowed = tolerance.relative * size + jnp.where(accepts_rounding, cut.rounding_factor * cut.rounding, 0)
    is_met = (cut.error <= allowed) & (accepts_rounding | (allowed >= cut.rounding))
    return is_met, cut.error <= rounding.AT_WORST * cut.rounding


def combine_cuts(
    oracle: Oracle, measures: Measures, cuts: Cuts, tolerance: Tolerance, steps: jax.Array, query: Point
) -> tuple[Measures, CombinedCut]:
    """Their best mean, and the measures with the gap and the residual of that mean where those are smaller."""
    (x, to_tree), value = trees.ravel(jax.lax.stop_gradient(measures.x)), jax.lax.stop_gradient(measures.value)
    geometry, g, loss = jax.lax.stop_gradient((oracle.primal_geometry, measures.gradient, measures.loss))
    eps = trees.epsilon(x)
    is_seen = jnp.arange(len(cuts.slopes), dtype=jnp.int32) < cuts.count
    terms = value_terms(value, cuts.slopes, x, cuts.sizes)
    # A bound above the value shows that f is not convex there, and counts as one as far below.
    errors = jnp.abs(value - cuts.intercepts - product(cuts.slopes, x))
    errors += 2 * rounding.OF_A_SUM * eps * jnp.maximum(cuts.magnitudes - 2 * terms, 0)
    typical_terms = trees.divide(jnp.where(is_seen, terms, 0).sum(), trees.scalar(is_seen.sum(), x))
    has_cuts = cuts.count > 0
    pending = no_cut(x)._replace(is_final=has_cuts & cuts.are_final, is_searching=has_cuts & ~cuts.are_final)
    budget = jnp.maximum(tolerance.relative * jnp.abs(value), tolerance.absolute)
    budget = jax.lax.stop_gradient(budget + pending.rounding_factor * eps * typical_terms)

    def combined() -> tuple[Measures, CombinedCut]:
        weights = _weights(cuts.slopes, *jax.lax.stop_gradient((jnp.where(is_seen, errors, jnp.inf), budget)))
        slope, error = product(weights, cuts.slopes), trees.vdot(weights, errors)
        noise = eps * product(weights, jnp.abs(cuts.slopes))
        cancels = jnp.all(jnp.abs(slope) <= 2 * rounding.OF_A_SUM * noise)
        cut = pending._replace(error=jnp.where(cancels, error, jnp.inf), rounding=eps * trees.vdot(weights, terms))
        gap = error + 2 * rounding.OF_A_SUM * cut.rounding
        gap += geometry.gap_of_cut(to_tree(x), g, loss, to_tree(slope), trees.norm(noise))
        residual = jnp.maximum(geometry.without_penalty().residual(to_tree(x), to_tree(slope)), error)
        better = measures._replace(gap=jnp.fmin(measures.gap, gap), residual=jnp.fmin(measures.residual, residual))
        is_kinked = ~_looks_smooth(oracle, measures.x, query, error)
        return better._replace(looks_non_smooth=is_kinked), jax.lax.stop_gradient(cut)

    near, seen = ((is_seen & holds).sum().astype(jnp.float32) for holds in (errors <= budget, True))
    # Combining them costs as much as many steps, so it waits until a good part of the cuts is new.
    is_turn = (steps // _PERIOD) % max(len(errors) // (4 * _PERIOD), 1) == 0
    return when(((near > _NEAR_FRACTION * seen) & is_turn) | pending.is_final, combined, (measures, pending))


def _looks_smooth(oracle: Oracle, x: Point, query: Point, error: jax.Array) -> jax.Array:
    """Gradients cancel around a smooth minimum too. But there, f is quadratic where it has risen by the error."""
    oracle, x, query = jax.lax.stop_gradient((oracle, x, query))

    def probe(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = oracle.primal_geometry.project(trees.lerp(x, query, distance), near=x)
        return trees.ravel(point)[0], trees.ravel(oracle.objective(point)[1])[0]

    points, gradients = jax.lax.map(probe, trees.scalar(np.outer(_DISTANCES, [1, -1]).ravel(), x))
    rises = jnp.sum((points[::2] - points[1::2]) * (gradients[::2] - gradients[1::2]), axis=1)
    first = jnp.argmax(rises[:-1] > 4 * error)
    return (rises[first] > 4 * error) & (jnp.abs(rises[first + 1] - 16 * rises[first]) <= 2 * rises[first])


class _Barrier(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    slacks: jax.Array
    weights: jax.Array
    goes_on: Any


def _weights(slopes: jax.Array, errors: jax.Array, budget: jax.Array) -> jax.Array:
    """Weights whose mean slope is 0 and whose mean error is within the budget, if there are such.

    Newton's method minimises v − Σ log(v + eᵢ − ⟨gᵢ, d⟩) over v and d, in units in which a weight is 1 over its slack.
    Each step is a projection, so neither the units of x nor collinear slopes matter.
    """
    count, size = slopes.shape
    columns = jnp.column_stack([slopes, jnp.ones_like(errors)])
    ridge = jnp.diag(jnp.append(jnp.full(size, trees.epsilon(slopes), slopes.dtype), jnp.zeros(1, slopes.dtype)))
    relative_errors = trees.divide(errors, budget, jnp.where(errors == 0, 0, errors + jnp.inf))
    noise = count * trees.epsilon(slopes)

    def improved(last: _Barrier) -> _Barrier:
        rows = columns / last.slacks[:, None]
        basis = orthonormal_basis(jnp.vstack([trees.divide(rows, jnp.abs(rows).max(axis=0)[None]), ridge]))[:count]
        growth = product(basis, basis.sum(axis=0)) - basis[:, -1] / trees.vdot(basis[:, -1], 1 / last.slacks)
        # The slack of a cut that no other opposes doubles. The rounding of that must give it no weight.
        weights = jnp.where(growth < 1 - noise, 1 - growth, 0) / last.slacks
        weights /= weights.sum()
        is_enough = trees.vdot(weights, jnp.where(weights > 0, relative_errors, 0)) <= 1
        is_done = (growth.max() < 1 + noise) & (is_enough | (trees.max_abs(growth) < _CENTRED))
        slacks = last.slacks * (1 + growth * _TO_THE_BOUNDARY / jnp.maximum(-growth.min(), _TO_THE_BOUNDARY))
        return _Barrier(last.count + 1, slacks, weights, ~is_done & (last.count < _MOST_ITERATIONS))

    first = _Barrier(jnp.int32(0), count * (1 + 2 * relative_errors), jnp.zeros_like(errors), jnp.asarray(True))
    return while_loop(lambda last: last.goes_on, improved, first).weights
