"""Root finding to the last bit, in a fixed number of passes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.varying import vary_alike


def bisect_floats(
    is_left: Callable[[jax.Array], jax.Array], like: jax.Array, *, nonnegative: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The two adjacent floats between which a monotone predicate turns from true to false.

    It halves the list of all floats, not an interval, so it needs no bracket and takes one pass per bit.
    `like` gives the shape and dtype.
    """
    bits = 8 * like.dtype.itemsize
    integer = np.dtype(f"int{bits}")
    largest = np.array(np.finfo(like.dtype).max).view(integer)

    def to_float(rank: jax.Array) -> jax.Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), like.dtype)
        return jnp.where(rank < 0, -size, size)

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        left = is_left(to_float(middle))
        return jnp.where(left, middle, low), jnp.where(left, high, middle)

    start = jnp.full(like.shape, 0 if nonnegative else -largest, integer), jnp.full(like.shape, largest)
    low, high = jax.lax.fori_loop(0, bits, halve, vary_alike(start, like))
    return to_float(low), to_float(high)
