"""Telling whether a saved result belongs to a problem, where another release has left no checksum that we can use."""

from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import rounding, trees
from adajax._base.trees import Point
from adajax.certificates.measure import measure
from adajax.certificates.status import Status
from adajax.certificates.terms import terms_at
from adajax.methods.core.states import find_answer
from adajax.problems.oracle import Oracle


def failed_without_a_record(saved: Any) -> jax.Array:
    return (saved.status == Status.NON_FINITE.value) & ~jnp.isfinite(saved.residual)


def has_saved_values(oracle: Oracle, saved: Any, is_projected: bool) -> jax.Array:
    """Whether a solution's answer is feasible, and has its saved value and residual up to rounding.

    Args:
        is_projected: Whether the answer in the method's state lies in the domain.
    """
    has_record = jnp.isfinite(saved.residual)
    z = trees.select(has_record, saved.params, find_answer(saved.state.method, saved.state.query))
    is_in_domain = trees.distance(z, oracle.geometry.project(z)) <= trees.epsilon(z) ** 0.5 * trees.norm(z)
    may_be_same = (is_in_domain | (~has_record & (not is_projected))) & ~failed_without_a_record(saved)
    if not oracle.is_exact:
        return may_be_same
    # The multipliers of an infeasible run are a ray, and not those of its residual.
    residual = jnp.where(saved.status == Status.INFEASIBLE.value, jnp.nan, saved.residual)
    return may_be_same & (_has_measures(oracle, z, saved.value, residual) | ~has_record)


def _has_measures(oracle: Oracle, z: Point, value: jax.Array, residual: jax.Array) -> jax.Array:
    """A residual of NaN is not compared."""
    eps, found = trees.epsilon(z), measure(oracle, z)
    noise, terms = rounding.AT_WORST * eps, terms_at(oracle, found, jax.tree.map(jnp.abs, z))
    value_terms = trees.abs_vdot((terms.operator, terms.row_gradient), (found.x, found.x))
    residual_terms = trees.norm((z, terms.operator, terms.row_gradient, terms.rows)) + oracle.has_rows * value_terms
    agrees = ~(jnp.abs(found.residual - residual) > eps**0.5 * found.residual + noise * residual_terms)
    if found.value is not None:
        agrees &= jnp.abs(found.value - value) <= noise * (jnp.abs(found.value) + value_terms)
    return agrees & jnp.isfinite(found.residual)
