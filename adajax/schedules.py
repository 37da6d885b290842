"""Decaying step sizes that convergence proofs often require, and that optax does not provide.

Pass one as a method's `learning_rate`. Each is a pytree, so you can sweep its scale, and a new scale compiles nothing.
"""

import jax
import jax.numpy as jnp
import optax

from adajax._base.inputs import as_number
from adajax._base.trees import Scalar

__all__ = ["inverse_sqrt", "inverse_time"]


def inverse_sqrt(scale: Scalar) -> optax.Schedule:
    """Returns a step size that decays as 1/√k, for non-smooth or noisy problems.

    At iteration k = 0, 1, … the step size is scale/√(k + 1).

    Args:
        scale: The step size of the first iteration. The usual choice is R/G, the domain's diameter divided by a
            bound on the norm of the gradient.

    Examples:
        >>> print(adajax.schedules.inverse_sqrt(1.0)(3))
        0.5
    """
    return jax.tree_util.Partial(_inverse_sqrt, as_number(scale, "scale"))


def inverse_time(scale: Scalar) -> optax.Schedule:
    """Returns a step size that decays as 1/k, for strongly convex problems with noisy gradients.

    At iteration k = 0, 1, … the step size is scale/(k + 1).

    Args:
        scale: The step size of the first iteration. For a μ-strongly convex problem, choose it above 1/(2μ).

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
