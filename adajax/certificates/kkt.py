"""The relative test of the KKT conditions. Each row and each column is judged by the size of its own terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.trees import Point, PyTree
from adajax.certificates import accuracy
from adajax.problems.constrained import ConstrainedOracle
from adajax.problems.oracle import Certificate

# Terms that all tend to 0 give no scale. Then a row or column gets that of the others, but at most 1. One that has
# a bound or a cost of its own gets only this share of it.
_BORROWED = 1e-3
_LONG_STEP = 16.0  # resolves gradients below their rounding


class Errors(NamedTuple):
    """Relative errors, each as a vector: one entry for each multiple of the rounding that is forgiven."""

    feasibility: jax.Array
    stationarity: jax.Array
    complementarity: jax.Array


def objective_sizes(oracle: ConstrainedOracle, x: Point) -> Point:
    """For each entry of ∇f, roughly the sum of the sizes of its terms."""
    primal = oracle.primal
    if not oracle.is_program:
        return accuracy.term_sizes(primal, x, primal.evaluate(x)[1])
    hessian, cost, _ = primal.data
    return jnp.abs(jnp.asarray(cost, x.dtype)) + (0 if hessian is None else matrices.term_sums(hessian, x))


def measure(oracle: ConstrainedOracle, z: Point, certificate: Certificate, multiples: jax.Array) -> Errors:
    (x, y), (g, minus_c), eps = z, certificate.operator, trees.epsilon(z)
    c, (row_terms, pull_terms), own_terms = (
        optax.tree.scale(-1, minus_c),
        oracle.term_sizes(x, y),
        objective_sizes(oracle, x),
    )
    row_terms = oracle.map_rows(lambda rows, terms: rows.by_row(terms), row_terms)
    nearest = oracle.nearest(c)
    violations, slack = optax.tree.sub(c, nearest), oracle.slack(c, y)
    row_sizes = _row_sizes(oracle, x, nearest, row_terms)

    has_objective = trees.max_abs(own_terms) > 0
    terms = optax.tree.add(own_terms, pull_terms)
    borrowed = jnp.where(has_objective, jnp.minimum(trees.max_abs(terms), 1), 1)
    sizes = jax.tree.map(lambda all, own: all + borrowed * jnp.where(own > 0, _BORROWED, 1), terms, own_terms)
    projected, pressing, slackness = _split_gradient(oracle, x, g, sizes)
    terms, sizes = (jax.tree.map(lambda a, b: a + jnp.abs(b), part, pressing) for part in (terms, sizes))
    value_terms = trees.abs_vdot(own_terms, x) + eps * trees.max_abs(own_terms)
    assert certificate.value is not None
    value_size = jnp.abs(certificate.value) + jnp.where(has_objective, jnp.minimum(_BORROWED * value_terms, 1), 1)

    def errors(multiple: jax.Array) -> Errors:
        def beyond_rounding(values: PyTree, terms: PyTree) -> PyTree:
            return jax.tree.map(lambda v, terms: jnp.maximum(jnp.abs(v) - multiple * eps * terms, 0), values, terms)

        off, residuals = beyond_rounding(violations, row_terms), beyond_rounding(projected, terms)
        # Together these three estimate how far the value is from the optimum.
        error = trees.abs_vdot(y, beyond_rounding(slack, row_terms)) + trees.abs_vdot(residuals, x)
        error += beyond_rounding(slackness, trees.abs_vdot(pressing, x) + oracle.primal.geometry.penalty_at(x))
        return Errors(
            jnp.maximum(_largest_ratio(off, row_sizes, x), _overall_violation(oracle, off, x)),
            _largest_ratio(residuals, sizes, x),
            _largest_ratio(trees.scalar(error, x), value_size, x),
        )

    return jax.vmap(errors)(multiples)


def _largest_ratio(errors: PyTree, sizes: PyTree, like: Point) -> jax.Array:
    ratios = jax.tree.map(
        lambda error, size: trees.divide(error, size, jnp.where(error > 0, jnp.inf, 0)), errors, sizes
    )
    return trees.scalar(trees.max_abs(ratios), like)


def _row_sizes(oracle: ConstrainedOracle, x: Point, nearest: PyTree, terms: PyTree) -> PyTree:
    length = jnp.maximum(trees.max_abs(x), trees.epsilon(x) ** 0.5)

    def size(bound: jax.Array, terms: jax.Array, slope: jax.Array) -> jax.Array:
        return jnp.abs(bound) + terms + jnp.minimum(slope * length, 1) * jnp.where(bound == 0, 1, _BORROWED)

    return jax.tree.map(size, nearest, terms, oracle.slopes(x))


def _overall_violation(oracle: ConstrainedOracle, violations: PyTree, like: Point) -> jax.Array:
    """Large terms that cancel must not excuse a violation that is large beside all the bounds."""

    def of_linear(rows: Any, violations: PyTree) -> jax.Array:
        if not rows.is_linear:
            return trees.scalar(0, like)
        bounds = jnp.abs(jnp.stack(rows.bounds(violations)))
        return trees.norm(violations) / (1 + trees.norm(jnp.where(jnp.isinf(bounds), 0, bounds).max(axis=0)))

    return trees.scalar(trees.max_abs(oracle.map_rows(of_linear, violations)), like)


def _split_gradient(oracle: ConstrainedOracle, x: Point, g: Point, sizes: Point) -> tuple[Point, Point, jax.Array]:
    """The part of g that could move x, the part that presses on the domain and on kinks, and what reaching them saves.

    The step is such that a gradient as large as its terms would move an entry by about its own size.
    """
    geometry, typical = oracle.primal.geometry, jnp.where(trees.max_abs(x) > 0, jnp.minimum(trees.max_abs(x), 1), 1)
    metric = geometry.usable_metric(jax.tree.map(lambda size, x: size / (jnp.abs(x) + typical) / _LONG_STEP, sizes, x))
    moved = geometry.backward(optax.tree.sub(x, optax.tree.div(g, metric)), 1.0, metric, x, True)
    move = optax.tree.sub(x, moved)
    pressing = optax.tree.sub(g, projected := optax.tree.mul(move, metric))
    saved = trees.vdot(pressing, move) + geometry.penalty_at(x) - geometry.penalty_at(moved)
    return projected, pressing, jnp.maximum(saved, 0)
