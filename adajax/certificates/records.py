"""Telling whether a saved result that has no checksum belongs to a problem."""

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import Point
from adajax.certificates.measures import measure
from adajax.certificates.scales import terms_at
from adajax.problems.oracle import Oracle

_ROUNDING = 64  # in units of ε


def is_in_domain(oracle: Oracle, z: Point) -> jax.Array:
    return trees.distance(z, oracle.geometry.project(z)) <= trees.epsilon(z) ** 0.5 * trees.norm(z)


def has_measures(oracle: Oracle, z: Point, value: jax.Array, residual: jax.Array) -> jax.Array:
    """Whether z has this value and this residual up to rounding. A residual of NaN is not compared."""
    eps = trees.epsilon(z)
    found = measure(oracle, z)
    terms = terms_at(oracle, found, jax.tree.map(jnp.abs, z))
    value_terms = trees.abs_vdot((terms.own, terms.pulls), (found.x, found.x))
    residual_terms = trees.norm((z, terms.own, terms.pulls, terms.rows)) + oracle.has_rows * value_terms
    agrees = ~(jnp.abs(found.residual - residual) > eps**0.5 * found.residual + _ROUNDING * eps * residual_terms)
    if found.value is not None:
        agrees &= jnp.abs(found.value - value) <= _ROUNDING * eps * (jnp.abs(found.value) + value_terms)
    return agrees & jnp.isfinite(found.residual)
