"""The step-size schedules that the guarantees call for and optax lacks.

Each is a pytree, so a new scale compiles nothing and may be swept.
"""

import jax
import jax.numpy as jnp
import optax

from adajax._base.inputs import as_number
from adajax._base.trees import Scalar

__all__ = ["inverse_sqrt", "inverse_time"]


def inverse_sqrt(scale: Scalar) -> optax.Schedule:
    """η = scale/√(k + 1) at iteration k = 0, 1, …. For non-smooth or noisy problems take scale = R/G.

    Examples:
        >>> print(adajax.schedules.inverse_sqrt(1.0)(3))
        0.5
    """
    return jax.tree_util.Partial(_inverse_sqrt, as_number(scale, "scale"))


def inverse_time(scale: Scalar) -> optax.Schedule:
    """η = scale/(k + 1) at iteration k = 0, 1, …. For μ-strongly convex noisy problems take scale > 1/(2μ).

    Examples:
        >>> print(adajax.schedules.inverse_time(1.0)(3))
        0.25
    """
    return jax.tree_util.Partial(_inverse_time, as_number(scale, "scale"))


def _iteration(scale: Scalar, count: Scalar) -> jax.Array:
    return jnp.asarray(count, jnp.result_type(scale)) + 1


def _inverse_sqrt(scale: Scalar, count: Scalar) -> jax.Array:
    return scale / jnp.sqrt(_iteration(scale, count))


def _inverse_time(scale: Scalar, count: Scalar) -> jax.Array:
    return scale / _iteration(scale, count)
