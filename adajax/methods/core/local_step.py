"""A step size that follows the local Lipschitz constant, up as well as down."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import PyTree, Scalar
from adajax.sets.geometry import Geometry

_WARM_UP_GROWTH = 1000.0
_BACK_OFF = 0.1


class LocalStep(NamedTuple):
    size: jax.Array  # 0 until a gradient has been seen
    warming_up: jax.Array  # true until a curvature first limits the step


def start(x: PyTree) -> LocalStep:
    return LocalStep(trees.scalar(0, x), jnp.asarray(True))


def lipschitz(x: PyTree, g: PyTree, x_before: PyTree, g_before: PyTree) -> jax.Array:
    """‖Δg‖/‖Δx‖, leaving out the change that rounding alone explains."""
    change = trees.distance(g, g_before) - 2 * trees.epsilon(g) * trees.norm(g)
    return jax.lax.stop_gradient(trees.divide(jnp.maximum(change, 0), trees.distance(x, x_before)))


def adapt(step: LocalStep, limit: jax.Array, growth: Scalar, usable: jax.Array) -> LocalStep:
    """η ← min(growth·η, limit), or a tenth of η after a call that was not `usable`."""
    grown = step.size * jnp.where(step.warming_up, _WARM_UP_GROWTH, growth)
    ceiling = jnp.finfo(grown.dtype).max / 16  # at an exact solution no curvature ever stops the growth
    size = jnp.where(usable, jnp.minimum(jnp.minimum(grown, ceiling), limit), _BACK_OFF * step.size)
    return LocalStep(size, step.warming_up & ((size == grown) | (step.size == 0)))


def ready(step: LocalStep, x: PyTree, g: PyTree, geometry: Geometry, initial_step: Scalar | None) -> LocalStep:
    """The step to take from x along g: the first if there is none yet, and never so long that rounding loses x."""
    first = geometry.probing_step(x, g) if initial_step is None else initial_step
    longest = trees.divide(geometry.length_scale(x) / trees.epsilon(x) ** 0.75, trees.norm(g), step.size)
    size = jnp.where(step.size == 0, first, jnp.minimum(step.size, longest))
    return step._replace(size=jax.lax.stop_gradient(size))
