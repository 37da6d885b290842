"""The cheap check that no weak direction can hide an error. It clears a well-conditioned problem in a few products.

Whatever the domain, the penalty and the rows, the quadratic model falls by at most ½rᵀH⁻¹r beyond what reaching them
saves. Here r is the residual, and H is the Hessian of the Lagrangian. Conjugate gradients sum that up. They also
end in doubt at any direction that is weaker than the estimate assumes, since r is too coarse to tell its slope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import while_loop
from adajax._base.tracing import linearized
from adajax._base.trees import Point
from adajax.certificates.estimate import assumed_condition
from adajax.certificates.measure import Measures
from adajax.methods.core.conjugate import flat_curvature, most_products
from adajax.problems.oracle import Oracle

_NOISE = 1 / 64  # of the rounding of x. The residual comes from a long backward step, and is no finer than this
_BY_CHANCE = 1e-5  # of the noise. It is about that likely to have no more than this along a weak direction


class _Iterate(NamedTuple):
    products: jax.Array
    residual: Point
    direction: Point
    square: jax.Array  # of the residual
    gain: jax.Array


class Known(NamedTuple):
    """What `certify` has already found out about x."""

    residual: Point
    curvature: Point  # roughly the Hessian's diagonal
    sizes: Point  # the largest that its entries have had
    allowed: jax.Array  # how much lower a value may be
    has_small_gradient: Any  # if not, the run has stalled


def stalling_curvature(like: Point) -> float:
    """A direction that is this flat, compared with the coordinates, can stall a method."""
    return assumed_condition(like) ** -0.5


def is_in_doubt(oracle: Oracle, measures: Measures, known: Known, scale: Point, is_due: jax.Array) -> jax.Array:
    """Whether a weak direction may hide a lower value. The `scale` is roughly the root of H's diagonal."""
    x, eps = measures.x, trees.epsilon(measures.x)
    weak = trees.scalar(jnp.where(known.has_small_gradient, 1 / assumed_condition(x), stalling_curvature(x)), x)
    found = linearized(lambda x: oracle.split(oracle.evaluate(oracle.join(x, measures.y))[1])[0], x, within=oracle)
    if found is None:
        return jnp.asarray(True)

    def iterate(last: _Iterate) -> _Iterate:
        change = optax.tree.div(found[1](optax.tree.div(last.direction, scale)), scale)
        energy = trees.vdot(last.direction, change)
        is_strong = energy > weak * trees.vdot(last.direction, last.direction)
        length = jnp.where(is_strong, last.square / energy, jnp.inf)
        residual = optax.tree.add_scale(last.residual, -length, change)
        square = trees.vdot(residual, residual)
        direction = optax.tree.add_scale(residual, square / last.square, last.direction)
        return _Iterate(last.products + 1, residual, direction, square, last.gain + length * last.square / 2)

    # Noise stands for the slopes that have been rounded out of the residual. All is measured in units of its size.
    noise = _NOISE * eps * trees.max_abs(optax.tree.mul(x, scale))
    residual = optax.tree.add_scale(optax.tree.div(known.residual, scale), noise, trees.irregular_like(x))
    unit = jnp.where(trees.max_abs(residual) > 0, trees.max_abs(residual), 1)
    residual, allowed = optax.tree.scale(1 / unit, residual), known.allowed / unit / unit

    # A residual is negligible within the gradient's own rounding, or if it gains too little in the weakest direction.
    negligible = jnp.maximum(eps**2 * jnp.abs(measures.value) / unit / unit / 8, 2 * flat_curvature(x) * allowed)
    # Noise above that could happen to cancel a true slope, so then far less must be left.
    squared_noise = (noise / unit) ** 2
    negligible = jnp.where(squared_noise > negligible, _BY_CHANCE**2 * squared_noise, negligible)
    # Only a weak direction counts where the gain tells nothing: at a stall, or if the value is 0 up to rounding.
    is_zero = jnp.abs(measures.value) <= (rounding.OF_A_FUNCTION * eps * trees.norm(optax.tree.mul(x, scale))) ** 2
    allowed = jnp.where(known.has_small_gradient & ~is_zero, allowed, jnp.finfo(allowed.dtype).max)

    def goes_on(last: _Iterate) -> jax.Array:
        return is_due & (last.square > negligible) & (last.gain <= allowed) & (last.products < most_products(x))

    first = _Iterate(jnp.int32(0), residual, residual, trees.vdot(residual, residual), trees.scalar(0, x))
    last = while_loop(goes_on, iterate, first)
    return ~((last.square <= negligible) & (last.gain <= allowed))
