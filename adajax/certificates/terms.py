"""The sizes that errors are compared with. Each row and each entry has its own, in its own units.

The "terms" of a computed number are the sum of the sizes of what was added up to make it. ε times them is its rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import matrices, rounding, trees
from adajax._base.trees import Point, PyTree
from adajax.certificates.measure import Measures, has_gap, point_of
from adajax.methods.core.equilibration import equilibrate
from adajax.problems.oracle import Oracle

_MOST_LOPSIDED = 4  # a response that is this much larger on one side comes from a kink or a wall
_FURTHER = 256
_PERTURBATIONS = 4
_PROBED_MARGIN = 2  # a few perturbations can underrate the terms, and a proof must not


class Terms(NamedTuple):
    """Those of each entry, roughly."""

    operator: Point  # of the problem's function
    row_gradient: Point  # Σ Jᵀy, and what the domain lends
    rows: PyTree  # c(x)
    past_row_gradient: Point  # if x and y had their largest sizes so far
    past_rows: PyTree


def terms_at(oracle: Oracle, measures: Measures, sizes: Point) -> Terms:
    """`sizes` are the largest that the entries of z have had."""
    x, y = measures.x, measures.y
    magnitudes = jax.tree.map(jnp.abs, point_of(oracle, measures))
    own = _terms_of_operator(oracle, x, measures.operator, oracle.split(magnitudes)[0])
    if not oracle.has_rows:
        return Terms(own, optax.tree.zeros_like(x), (), optax.tree.zeros_like(x), ())

    def of_rows(sizes: Point) -> tuple[PyTree, Point]:
        (x_sizes, y_sizes), lent = sizes, oracle.primal_geometry.lent_sizes
        rows, gradient = oracle.constraints.term_sizes(x, y, (optax.tree.add(x_sizes, lent(x_sizes)), y_sizes))
        return rows, optax.tree.add(gradient, lent(optax.tree.add(own, gradient)))

    # A loop, since a constraint's function may have no rule for `vmap`.
    rows, gradients = jax.lax.map(of_rows, trees.stack([magnitudes, sizes]))
    return Terms(own, trees.take(gradients, 0), trees.take(rows, 0), trees.take(gradients, 1), trees.take(rows, 1))


def _terms_of_operator(oracle: Oracle, x: Point, g: Point, magnitudes: Point) -> Point:
    """|F| + |Jacobian|·magnitudes. If the problem cannot tell, from finite differences of two lengths."""
    if (known := oracle.term_sums(magnitudes)) is not None:
        return known
    step, domain = rounding.difference_step(x), oracle.primal_geometry.without_penalty()
    metric = None if oracle.is_minimization else domain.usable_metric(_relative_metric(magnitudes))

    lengths = trees.scalar(step * np.tile([1, -1, _FURTHER, -_FURTHER], _PERTURBATIONS), x)

    def response(number: jax.Array) -> Point:
        length = lengths[number]
        direction = optax.tree.mul(_perturbation(x, number // 4), magnitudes)
        moved = domain.backward(optax.tree.add_scale(x, length, direction), 0, metric, x, is_usable=metric is not None)
        change = optax.tree.sub(oracle.objective(moved)[1], g)
        return jax.tree.map(lambda leaf: jnp.nan_to_num(jnp.abs(leaf), posinf=0) / jnp.abs(length), change)

    def combined(g: jax.Array, responses: jax.Array) -> jax.Array:
        near, far = jnp.moveaxis(responses.reshape(_PERTURBATIONS, 2, 2, *g.shape), 1, 0)
        # A response that does not grow with the distance comes from kinks. A bound may hide the further one.
        pairs = jnp.where(far > 0, jnp.minimum(near, _MOST_LOPSIDED * far), near)
        smaller, larger = pairs.min(axis=1), pairs.max(axis=1)
        # A bound can hide one side altogether.
        most = jnp.where(smaller > 0, _MOST_LOPSIDED * smaller, jnp.abs(g)[None] / trees.epsilon(x) ** 0.5)
        return jnp.abs(g) + jnp.minimum(larger, most).max(axis=0)

    return jax.tree.map(combined, g, jax.lax.map(response, jnp.arange(len(lengths), dtype=jnp.int32)))


def _perturbation(x: Point, number: jax.Array) -> Point:
    """Signs show the terms at their full size, but two terms that cancel in F may do so in those responses too.

    So the third is irregular. The last scales x, which shows a sum of many like terms, such as a market's output.
    """
    mixed = trees.select(number < 2, trees.signs_like(x, number), trees.irregular_like(x, number))
    return trees.select(number < 3, mixed, jax.tree.map(jnp.sign, x))


def _relative_metric(magnitudes: Point) -> Point:
    """A metric in which a projection moves each entry by a fraction of itself.

    An action that is hardly played adds hardly any rounding, however large its payoffs.
    """
    largest, least_ratio = trees.max_abs(magnitudes), trees.epsilon(magnitudes) ** 2
    return jax.tree.map(lambda size: 1 / jnp.maximum(trees.divide(size, largest), least_ratio), magnitudes)


def curvature_at(oracle: Oracle, measures: Measures, terms: Terms, sizes: Point) -> Point:
    """Roughly the diagonal of the Lagrangian's Hessian. It is 0 for an entry whose gradient no probe changes."""
    x, y = measures.x, measures.y
    if oracle.is_program:
        hessian = oracle.data[0]
        return jnp.zeros_like(x) if hessian is None else jnp.abs(trees.scalar(matrices.diagonal(hessian), x))

    def gradient(x: Point) -> Point:
        return oracle.split(oracle.evaluate(oracle.join(x, y))[1])[0]

    scale, responds = equilibrate(gradient, x, measures.gradient, measures.value, oracle.primal_geometry)
    curvature = jax.tree.map(lambda scale, responds: jnp.where(responds, scale**2, 0), scale, responds)
    if oracle.is_minimization:
        return curvature
    # In a game the probes may give one player's scale to the other. No true h·x² is far above the value's terms.
    most = trees.abs_vdot(terms.operator, x) + (0 if measures.value is None else jnp.abs(measures.value))
    return jax.tree.map(lambda h, length: jnp.minimum(h, _MOST_LOPSIDED * most / length**2), curvature, lengths(sizes))


def lengths(sizes: Point) -> Point:
    """A distance to move each entry by. It is no tolerance, so an entry that has always been 0 may borrow one."""
    largest = trees.max_abs(sizes)
    borrowed = jnp.where(largest > 0, largest, 1)
    return jax.tree.map(lambda size: jnp.where(size != 0, jnp.abs(size), borrowed), sizes)


def rounding_floor(oracle: Oracle, measures: Measures, terms: Terms) -> jax.Array:
    """Roughly the gap, or else the residual, that rounding causes by itself in a problem without rows."""
    x, geometry = measures.x, oracle.primal_geometry
    noise = _noise(terms)
    if geometry.has_gap(x) is False:
        return trees.norm(noise)
    gap = geometry.gap_of_noise(x, measures.gradient, measures.loss, noise)
    return trees.select(geometry.has_gap(x), gap, trees.norm(noise))


def gap_allowance(oracle: Oracle, measures: Measures, terms: Terms) -> jax.Array:
    """How much the gap may understate the error because F itself is rounded.

    For a minimisation the error of F meets the distance to the solution, which is small too, so it counts squared.
    In a game it meets both the point and the best reply, whose terms may be far larger.
    """
    eps = trees.epsilon(measures.x)
    allowance = eps * trees.abs_vdot(terms.operator, measures.x) * (1e3 * eps if oracle.is_minimization else 1)
    if oracle.has_gap(measures.x) is False:
        return allowance
    if oracle.is_minimization:
        sharper = jnp.minimum(rounding_floor(oracle, measures, terms), allowance)
    else:
        margin = _PROBED_MARGIN if oracle.term_sums(measures.x) is None else 1
        sharper = _rise_of_gap(oracle, measures, optax.tree.scale(margin, _noise(terms)))
    return jnp.where(has_gap(oracle, measures) & ~jnp.isnan(sharper), sharper, allowance)


def _rise_of_gap(oracle: Oracle, measures: Measures, noise: Point) -> jax.Array:
    """The most that the gap grows if the noise is added to F or taken from it. It is NaN if there is no gap."""
    slopes = jax.tree.map(lambda g, noise: jnp.stack([g, g + noise, g - noise]), measures.gradient, noise)
    gaps = jax.vmap(oracle.primal_geometry.gap, (None, 0, None))(measures.x, slopes, measures.loss)
    return gaps.max() - gaps[0]


def _noise(terms: Terms) -> Point:
    return optax.tree.scale(
        trees.epsilon(terms.operator), optax.tree.mul(terms.operator, trees.signs_like(terms.operator))
    )
