"""The monotone cone."""

import jax
import jax.numpy as jnp

from adajax._base.control import any_run, while_loop
from adajax._base.inputs import as_axis, check_choice
from adajax._base.trees import PyTree
from adajax.sets.base import Set, as_rows, cone_support, relative_metric


class Monotone(Set):
    """x₀ ≤ x₁ ≤ x₂ ≤ …. Projecting on it is isotonic regression, and the metric holds the samples' weights.

    Args:
        increasing: If False, the entries must not rise.
        axis: If given, every slice of every leaf along this axis is monotone by itself.

    Examples:
        >>> print(sets.Monotone().project([1.0, 3.0, 2.0]))
        [1.  2.5 2.5]
    """

    _static = ("increasing", "axis")
    _bounded = False

    def __init__(self, increasing: bool = True, axis: int | None = None) -> None:
        self.increasing = check_choice(increasing, "increasing", (False, True))
        self.axis = None if axis is None else as_axis(axis)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        (rows, restore), sign = as_rows(x, self.axis), 1 if self.increasing else -1
        weights = map(jnp.ones_like, rows) if metric is None else as_rows(relative_metric(metric), self.axis)[0]
        project = jnp.vectorize(_isotonic, signature="(n),(n)->(n)")
        return restore([sign * project(sign * row, weight) for row, weight in zip(rows, weights, strict=True)])

    def _support(self, g: PyTree) -> jax.Array:
        return cone_support(self, g)


def segment_means(x: jax.Array, weights: jax.Array, is_first: jax.Array) -> jax.Array:
    """Each entry replaced by the weighted mean of its segment. `is_first` marks where the segments begin."""
    segment = jnp.cumsum(is_first, dtype=jnp.int32) - 1

    def sums(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, segment, len(x), indices_are_sorted=True)[segment]

    shares = weights / sums(weights)
    mean = sums(shares * x)
    return mean + sums(shares * (x - mean))  # the second pass removes the rounding of a long sum


@jax.jit
def _isotonic(x: jax.Array, weights: jax.Array) -> jax.Array:
    means = segment_means(x, weights, _pool(*jax.lax.stop_gradient((x, weights))))
    return means + jax.lax.stop_gradient(jax.lax.cummax(means) - means)  # rounding may leave near ties out of order


def _pool(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Where the blocks begin, by pooling adjacent violators. Each turn takes in an entry or merges two blocks."""
    size = len(x)

    def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        at, top, block, first, blocks, firsts = carry  # a block is (mean, weight); the newest is not on the stack
        below, entry = blocks[jnp.maximum(top - 1, 0)], jnp.minimum(at, size - 1)
        merges = (top > 0) & (below[0] > block[0])
        pushes, weight = ~merges & (at <= size), below[1] + block[1]
        merged = jnp.stack([below[0] * (below[1] / weight) + block[0] * (block[1] / weight), weight])
        blocks, firsts = blocks.at[top].set(block), firsts.at[top].set(first)
        # After the last entry comes a block that merges with none.
        fresh = jnp.stack([jnp.where(at < size, x[entry], jnp.inf), weights[entry]])
        block = jnp.where(merges, merged, jnp.where(pushes, fresh, block))
        first = jnp.where(merges, firsts[jnp.maximum(top - 1, 0)], jnp.where(pushes, at, first))
        return (
            jnp.where(pushes, at + 1, at),
            jnp.where(merges, top - 1, jnp.where(pushes, top + 1, top)),
            block,
            first,
            blocks,
            firsts,
        )

    zero, stack = jnp.int32(0), (jnp.zeros((size + 1, 2), x.dtype), jnp.zeros(size + 1, jnp.int32))
    start = zero + 1, zero, jnp.stack([x[0], weights[0]]), zero, *stack
    _, top, _, _, _, firsts = while_loop(lambda carry: any_run(carry[0] <= size), turn, start)
    return jnp.zeros(size, bool).at[jnp.where(jnp.arange(size + 1, dtype=jnp.int32) < top, firsts, 0)].set(True)
