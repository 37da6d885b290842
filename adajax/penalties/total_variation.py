"""Total variation along one axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax._base.inputs import as_axis
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty, checked_weight
from adajax.sets.base import check_axis
from adajax.sets.monotone import segment_means


class TotalVariation(Penalty):
    """Σ weightᵢ·|xᵢ₊₁ − xᵢ| along an axis. It makes a signal piecewise constant.

    Args:
        weight: A number, or an array shaped like the differences, which are one shorter than the point.
        axis: The axis of every leaf along which neighbours are compared.

    Examples:
        >>> print(penalties.TotalVariation(1).prox([0.0, 1.0, 5.0], 1.0))
        [1. 1. 4.]
    """

    _data = ("weight",)
    _static = ("axis",)
    _is_norm = True

    def __init__(self, weight: Any, axis: int = -1) -> None:
        self.weight = checked_weight(list(weight) if isinstance(weight, tuple) else weight)
        self.axis = as_axis(axis)

    def _check_fits(self, x: PyTree) -> None:
        check_axis(x, self.axis)
        for leaf in jax.tree.leaves(x):
            shape = list(leaf.shape)
            shape[self.axis] = max(shape[self.axis] - 1, 0)
            try:
                np.broadcast_to(np.empty(self.weight.shape), shape)
            except (ValueError, AttributeError):
                raise ValueError(
                    f"`weight` has shapes {trees.describe(self.weight)}, but the differences have shape {shape}. "
                    "Give one number, or one for each difference."
                ) from None

    def _weights(self, leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(self.weight, leaf.dtype), jnp.diff(leaf, axis=self.axis).shape)

    def _value(self, x: PyTree) -> jax.Array:
        return trees.total(jax.tree.map(lambda leaf: self._weights(leaf) * jnp.abs(jnp.diff(leaf, axis=self.axis)), x))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        def prox(leaf: jax.Array, metric: Any = 1) -> jax.Array:
            if leaf.size == 0 or leaf.shape[self.axis] == 1:
                return leaf
            rows = (
                jnp.moveaxis(a, self.axis, -1) for a in (leaf, metric * jnp.ones_like(leaf), step * self._weights(leaf))
            )
            return jnp.moveaxis(jnp.vectorize(_denoise, signature="(n),(n),(m)->(n)")(*rows), -1, self.axis)

        return jax.tree.map(prox, x, *(() if metric is None else (metric,)))


@jax.jit
def _denoise(x: jax.Array, metric: jax.Array, widths: jax.Array) -> jax.Array:
    """Once the signs of the jumps are known, each level is a mean. So derivatives need not go through the search."""
    widths = jnp.pad(widths, (0, 1))
    jumps = _jump_signs(*jax.lax.stop_gradient((x, metric, widths)))
    pull = jumps * widths
    is_first = jnp.roll((jumps != 0) | (widths == 0), 1)
    return segment_means(x + (pull - jnp.roll(pull, 1)) / metric, metric, is_first)


class _String(NamedTuple):
    """The search for the level that begins at `first`. Levels are measured from x[first], which keeps their digits."""

    first: jax.Array
    at: jax.Array
    mass: jax.Array
    total: jax.Array
    low: jax.Array  # the least level that the entries so far allow
    low_at: jax.Array
    high: jax.Array
    high_at: jax.Array


def _jump_signs(x: jax.Array, metric: jax.Array, widths: jax.Array) -> jax.Array:
    """The sign of the jump after each entry, by the taut string (Davies and Kovac, 2001).

    The running sum of metric·y is the shortest path within `widths` of that of metric·x. A straight piece grows
    until no slope fits. It then ends where it last touched the side that it must bend around.
    """
    size, zero = len(x), jnp.zeros((), x.dtype)

    def begin(first: jax.Array, offset: jax.Array) -> _String:
        return _String(first, first, zero, -offset, zero - jnp.inf, first, zero + jnp.inf, first)

    def advance(carry: tuple[_String, jax.Array]) -> tuple[_String, jax.Array]:
        string, signs = carry
        at, is_done = jnp.minimum(string.at, size - 1), string.at >= size
        mass, total = string.mass + metric[at], string.total + metric[at] * (x[at] - x[string.first])
        low, high = (total - widths[at]) / mass, (total + widths[at]) / mass
        lows = trees.select(low >= string.low, (low, at), (string.low, string.low_at))
        highs = trees.select(high <= string.high, (high, at), (string.high, string.high_at))
        longer = _String(string.first, at + 1, mass, total, *lows, *highs)

        sign = jnp.where(is_done, zero, jnp.where(low > string.high, 1, jnp.where(high < string.low, -1, zero)))
        end = jnp.where(sign > 0, string.high_at, jnp.where(sign < 0, string.low_at, size - 1))
        return trees.select(sign == 0, longer, begin(end + 1, sign * widths[end])), signs.at[end].set(sign)

    start = begin(jnp.int32(0), zero), jnp.zeros_like(x + metric + widths)
    return while_loop(lambda carry: any_run(carry[0].at < size), advance, start)[1]
