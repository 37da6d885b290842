"""Work on the bits of floats. It goes by 32-bit words, since a TPU has no 64-bit integers of its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.varying import vary_alike


def words_of(x: jax.Array) -> jax.Array:
    """The bits as uint32. A type of 64 bits gains a last axis, with its low word and then its high one."""
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)


def _words_like(number: float, x: jax.Array) -> jax.Array:
    """Those of an array like x that is filled with the number."""
    words = np.array([number], x.dtype).view(np.uint32).squeeze()
    return jnp.broadcast_to(words, x.shape + words.shape)


def floor_to_power_of_two(x: jax.Array, inverted: bool = False) -> jax.Array:
    """Of a positive float, or the reciprocal of that. Work on the exponent's bits is cheap enough for XLA to fuse."""
    exponent = words_of(x) & _words_like(np.inf, x)
    largest_power = 2.0 ** (jnp.finfo(x.dtype).maxexp - 1)
    return jax.lax.bitcast_convert_type(_words_like(largest_power, x) - exponent if inverted else exponent, x.dtype)


def bisect_floats(
    is_left: Callable[[jax.Array], jax.Array], like: jax.Array, *, side_by_side: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The two adjacent floats between which a monotone predicate turns from true to false.

    It divides the list of all floats, not an interval, so it needs no bracket. Each pass finds the next bit of the
    lower float's place in that list. Where the predicate never turns, both floats are an end of the list.

    Args:
        like: An array with the shape and dtype of the result.
        side_by_side: Whether to try 15 floats in each pass, which finds four bits, and to unroll the passes. That is
            more work in far fewer kernels, which suits an accelerator.
    """
    limits, sign, bits = jnp.finfo(like.dtype), _words_like(-0.0, like), 4 if side_by_side else 1
    word_shape = sign.shape[like.ndim :]
    units = np.array([1 << at for at in range(0, limits.bits, bits)][::-1], f"uint{limits.bits}").view(np.uint32)
    digits = np.arange(1, 2**bits, dtype=np.uint32)

    def float_at(place: jax.Array) -> jax.Array:
        """The negative floats come first, with their bits flipped. The outermost places hold infinity and NaN."""
        positive, negative = (jax.lax.bitcast_convert_type(words, like.dtype) for words in (place ^ sign, ~place))
        is_negative = ((place & sign) == 0).all(axis=tuple(range(like.ndim, sign.ndim)))
        return jnp.where(is_negative, jnp.fmax(negative, limits.min), jnp.fmin(positive, limits.max))

    def narrow(bracket: tuple[jax.Array, jax.Array], unit: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        (low, high), unit = bracket, jnp.broadcast_to(unit, sign.shape)
        are_left = jax.vmap(lambda digit: is_left(float_at(low + digit * unit)))(digits)
        digit = are_left.sum(axis=0, dtype=jnp.uint32).reshape(like.shape + (1,) * len(word_shape))
        return (low + digit * unit, jnp.where(digit == len(digits), high, low + (digit + 1) * unit)), None

    ends = vary_alike((jnp.zeros_like(sign), ~jnp.zeros_like(sign)), like)
    low, high = jax.lax.scan(narrow, ends, jnp.reshape(units, (-1, *word_shape)), unroll=side_by_side)[0]
    return float_at(low), float_at(high)
