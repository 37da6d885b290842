"""The cheap check that no weak direction can hide an error. It clears a well-conditioned problem in a few products.

Whatever the domain, the penalty and the rows, the quadratic model falls by at most ½rᵀH⁻¹r beyond what reaching them
saves. Here r is the residual, and H is the Hessian of the Lagrangian. Conjugate gradients sum that up. They also
end in doubt at any direction that is weaker than the estimate assumes, since r is too coarse to tell its slope.
"""

from typing import NamedTuple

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


def is_in_doubt(
    oracle: Oracle, measures: Measures, residual: Point, scale: Point, allowed: jax.Array, is_due: jax.Array
) -> jax.Array:
    """Whether the value may fall by more than is `allowed`. The `scale` is roughly the root of H's diagonal."""
    x, eps = measures.x, trees.epsilon(measures.x)
    found = linearized(lambda x: oracle.split(oracle.evaluate(oracle.join(x, measures.y))[1])[0], x, within=oracle)
    if found is None:
        return jnp.asarray(True)

    def iterate(last: _Iterate) -> _Iterate:
        change = optax.tree.div(found[1](optax.tree.div(last.direction, scale)), scale)
        energy = trees.vdot(last.direction, change)
        is_strong = assumed_condition(x) * energy > trees.vdot(last.direction, last.direction)
        length = jnp.where(is_strong, last.square / energy, jnp.inf)
        residual = optax.tree.add_scale(last.residual, -length, change)
        square = trees.vdot(residual, residual)
        direction = optax.tree.add_scale(residual, square / last.square, last.direction)
        return _Iterate(last.products + 1, residual, direction, square, last.gain + length * last.square / 2)

    # Noise stands for the slopes that have been rounded out of the residual. All is measured in units of its size.
    noise = _NOISE * eps * trees.max_abs(optax.tree.mul(x, scale))
    residual = optax.tree.add_scale(optax.tree.div(residual, scale), noise, trees.irregular_like(x))
    unit = jnp.where(trees.max_abs(residual) > 0, trees.max_abs(residual), 1)
    residual, allowed = optax.tree.scale(1 / unit, residual), allowed / unit / unit

    # A residual is negligible within the gradient's own rounding, or if it gains too little in the weakest direction.
    negligible = jnp.maximum(eps**2 * jnp.abs(measures.value) / unit / unit / 8, 2 * flat_curvature(x) * allowed)
    # Noise above that could happen to cancel a true slope, so then far less must be left.
    squared_noise = (noise / unit) ** 2
    negligible = jnp.where(squared_noise > negligible, _BY_CHANCE**2 * squared_noise, negligible)
    # A value that is 0 up to the rounding of x has no relative error, so only a weak direction speaks against it.
    is_zero = jnp.abs(measures.value) <= (rounding.OF_A_FUNCTION * eps * trees.norm(optax.tree.mul(x, scale))) ** 2
    allowed = jnp.where(is_zero, jnp.finfo(allowed.dtype).max, allowed)

    def goes_on(last: _Iterate) -> jax.Array:
        return is_due & (last.square > negligible) & (last.gain <= allowed) & (last.products < most_products(x))

    first = _Iterate(jnp.int32(0), residual, residual, trees.vdot(residual, residual), trees.scalar(0, x))
    last = while_loop(goes_on, iterate, first)
    return ~((last.square <= negligible) & (last.gain <= allowed))
