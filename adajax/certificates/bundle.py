"""A certificate for non-smooth problems, from a weighted mean of all the linear bounds seen.

At a kink the gap of one gradient stays large however near the point is. But convexity gives
f(y) ≥ f(xₜ) + ⟨gₜ, y − xₜ⟩ at every query, and the mean of these bounds has a small slope. In the same way
the mean of ⟨gₜ, xₜ − y⟩ bounds the error of a game or a monotone operator at the mean of the xₜ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.trees import PyTree
from adajax._base.waiting import when_in_step
from adajax.methods.core.averaging import Sum, start_sum, update_running_mean
from adajax.methods.core.states import zero_count
from adajax.sets.geometry import Geometry


class Bundle(NamedTuple):
    """Means in which the t-th query has weight t."""

    count: jax.Array  # type: ignore[assignment]
    slope: Sum  # of g
    intercept: Sum  # of f − ⟨g, x⟩, with f = 0 unless it is a minimisation
    magnitude: Sum  # of the terms in the intercept, for its rounding
    point: Sum | None  # of x, unless it is a minimisation


def start_bundle(x: PyTree, with_point: bool) -> Bundle:
    zero = start_sum(trees.scalar(0, x))
    return Bundle(zero_count(), start_sum(optax.tree.zeros_like(x)), zero, zero, start_sum(x) if with_point else None)


def take_in(bundle: Bundle, x: PyTree, value: Any, g: PyTree, due: Any) -> Bundle:
    """The bundle with one more bound, if it is `due` and finite."""
    x, value, g = jax.lax.stop_gradient((x, value if bundle.point is None else 0, g))

    def extended() -> Bundle:
        weight = 2 / (trees.scalar(bundle.count, x) + 2)
        magnitude = jnp.abs(value) + trees.abs_vdot(g, x)
        grown = Bundle(
            optax.safe_increment(bundle.count),
            update_running_mean(bundle.slope, g, weight),
            update_running_mean(bundle.intercept, value - trees.vdot(g, x), weight),
            update_running_mean(bundle.magnitude, magnitude, weight),
            None if bundle.point is None else update_running_mean(bundle.point, x, weight),
        )
        return trees.select(jnp.isfinite(magnitude), grown, bundle)

    return when_in_step(due, extended, bundle)


def bundle_gap(bundle: Bundle, geometry: Geometry, x: PyTree, value: Any) -> jax.Array:
    """A bound on the error of x, whose loss is `value`. Unless it is a minimisation, x is the bundle's own point."""
    value = value if bundle.point is None else 0
    gap, terms = geometry.model_gap(x, value, bundle.intercept.value, bundle.slope.value)
    gap += 2 * rounding.OF_A_SUM * trees.epsilon(gap) * (bundle.magnitude.value + jnp.abs(value) + terms)
    # A negative gap shows that the problem is not convex, and that the bounds are void.
    return jnp.where((bundle.count > 0) & (gap > 0), gap, jnp.inf)
