"""The searches behind the simplex, the l1 ball and the box section.

All work along the last axis, and differentiate on the active set that they find.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base.bisect import bisect_floats
from adajax._base.control import any_run, while_loop
from adajax._base.trees import divide
from adajax.sets.box import bound_tangent

# XLA's CPU backend sums rows fastest as a product, but in a long row that would round too much.
_LONG_ROW = 512
_SORTED_ROW = 12  # up to here, an unrolled sort is faster than a search, to run and to compile


def _row_sum(x: jax.Array) -> jax.Array:
    return jnp.sum(x, axis=-1, keepdims=True)


def _mass_and_count(x: jax.Array, counted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One pass: the sum of the entries that are `counted`, and their number."""
    if x.shape[-1] <= _LONG_ROW:
        is_mass = (jnp.arange(2) == 0).reshape(2, *[1] * x.ndim)
        both = jnp.where(counted[None], jnp.where(is_mass, x[None], 1), 0)
        mass, count = jnp.matmul(both, jnp.ones(x.shape[-1], x.dtype), precision="highest")[..., None]
        return mass, count
    return _row_sum(jnp.where(counted, x, 0)), _row_sum(counted.astype(x.dtype))


def _sorting_network(size: int) -> Iterator[tuple[int, int]]:
    """The pairs of places that Batcher's merge exchange puts in order, one after another (Knuth, 5.2.2 M)."""
    first = 1 << max(size - 1, 1).bit_length() - 1
    for bit in (first >> shift for shift in range(first.bit_length())):
        merged, wanted, distance = first, 0, bit
        while distance:
            yield from ((i, i + distance) for i in range(size - distance) if i & bit == wanted)
            merged, wanted, distance = merged // 2, bit, merged - bit


def _project_short_rows(x: jax.Array, total: jax.Array) -> jax.Array:
    """τ is the largest of (the sum of the k top entries − total)/k. With no loop, vector lanes run across a batch."""
    entries = list(jnp.moveaxis(x, -1, 0))
    for i, j in _sorting_network(len(entries)):
        entries[i], entries[j] = jax.lax.max(entries[i], entries[j]), jax.lax.min(entries[i], entries[j])
    # From the top entry, so that a far x does not round the result away.
    top = entries[0]
    excess = threshold = (jnp.zeros_like(x[..., :1]) - total)[..., 0]
    for count, entry in enumerate(entries[1:], 2):
        excess += entry - top
        threshold = jax.lax.max(threshold, excess / count)
    # XLA fuses nothing across a branch. Without one it repeats this line, unvectorised, for each use of the result.
    return jax.lax.cond(
        any_run(top == top),
        lambda: jnp.maximum((x - top[..., None]) - threshold[..., None], 0),
        lambda: x + top[..., None],
    )


def _add_upward(a: jax.Array, b: jax.Array) -> jax.Array:
    """a + b, rounded up to the next float. That ensures progress, and passes no entry that is above the sum."""
    nearest = a + b
    return jnp.where(nearest - a < b, nearest + 0.6 * jnp.finfo(a.dtype).eps * jnp.abs(nearest), nearest)


@jax.custom_jvp
@jax.jit  # so that a call outside `jit` does not compile its loop again
def project_simplex(x: jax.Array, total: jax.Array, near: jax.Array | None = None) -> jax.Array:
    """max(x − τ, 0), with τ such that each row sums to `total`.

    Michelot's iteration, which is Newton's method on the convex excess Σ max(x − τ, 0) − total. Each pass
    divides excess × count by at least 4. That product starts below n²·total and ends near ε·total, so there
    are at most log₄(n²/ε) + 2 passes. If `near` is nonzero just where the result is, one pass confirms it.
    """
    if x.shape[-1] <= _SORTED_ROW:
        return _project_short_rows(x, total)
    limits = jnp.finfo(x.dtype)
    top = jnp.max(x, axis=-1, keepdims=True)
    enough = jnp.maximum(2 * limits.eps * total, 2 * x.shape[-1] * limits.tiny)

    def newton_pass(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        threshold, step = carry
        # A row that is done stays put while the others go on. So does every row in the first pass.
        moved = jnp.minimum(_add_upward(threshold, step * (1 + limits.eps)), top)
        threshold = jnp.where(step > limits.tiny, moved, threshold)
        mass, count = _mass_and_count(x - threshold, ~(x < threshold))
        excess = mass - total
        return threshold, jnp.where(excess > enough, excess, jnp.minimum(excess, 0)) / count

    # Any guess at the active entries bounds τ from below. One guess is the top entry alone.
    mass, count = (_row_sum(x - top), x.shape[-1]) if near is None else _mass_and_count(x - top, near != 0)
    start = _add_upward(top, jnp.maximum(-total, (mass - total) / jnp.maximum(count, 1)))
    carry = start, jnp.full_like(top, limits.tiny)
    threshold, step = while_loop(lambda carry: any_run(carry[1] > 0), newton_pass, carry)
    # The last step is too small to add to the threshold, but it makes the sum exact.
    return jnp.where(x < threshold, 0, (x - threshold) - step)


@project_simplex.defjvp
def _project_simplex_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, (dx, dtotal, _) = primals[0], tangents
    y = project_simplex(*primals)
    active = (y > 0) | (x == jnp.max(x, axis=-1, keepdims=True))
    dx = jnp.where(active, dx, 0)
    return y, jnp.where(active, dx - divide(_row_sum(dx) - dtotal, _row_sum(active.astype(x.dtype))), 0)


@jax.custom_jvp
@jax.jit
def project_simplex_in_metric(
    x: jax.Array, total: jax.Array, metric: jax.Array, near: jax.Array | None = None
) -> jax.Array:
    """max(x − τ/metric, 0), with τ such that each row sums to `total`: Michelot's iteration with weights.

    Any guess at the positive entries bounds τ from below, and each pass then drops those that fall short. It finds
    τ anew in each pass: under a tiny weight, the rounding of an update would be far too much.
    """
    rate, levels = 1 / metric, x * metric
    top = jnp.max(levels, axis=-1, keepdims=True)

    def threshold(active: jax.Array) -> tuple[jax.Array, jax.Array]:
        slope = _row_sum(jnp.where(active, rate, 0))
        return (_row_sum(jnp.where(active, x, 0)) - total) / slope, slope

    def above(level: jax.Array) -> jax.Array:
        return (levels > level) | (levels == top)

    def one_pass(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        level = jnp.maximum(carry[0], carry[1])
        return level, *threshold(above(level))

    guess, slope = threshold(jnp.ones_like(x, bool) if near is None else (near != 0) | (levels == top))
    start = jnp.full_like(guess, -jnp.inf), guess, slope
    level, found, slope = while_loop(lambda carry: any_run(carry[1] > carry[0]), one_pass, start)
    y = jnp.where(above(level), x - found * rate, 0)
    # A far x leaves a rounding error in y. One more step and a rescaling make the sum exact.
    y = jnp.where(above(level), jnp.maximum(y - (_row_sum(y) - total) / slope * rate, 0), 0)
    return y * divide(total, _row_sum(y), 1.0) + 0 * found


@project_simplex_in_metric.defjvp
def _project_simplex_in_metric_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, total, metric, _), (dx, dtotal, dmetric, _) = primals, tangents
    y = project_simplex_in_metric(*primals)
    active = (y > 0) | (x * metric == jnp.max(x * metric, axis=-1, keepdims=True))
    rate = jnp.where(active, 1 / metric, 0)
    level = (_row_sum(jnp.where(active, x, 0)) - total) / _row_sum(rate)
    dy = jnp.where(active, dx, 0) + (level * rate) * (rate * dmetric)
    return y, dy - rate * ((_row_sum(dy) - dtotal) / _row_sum(rate))


@jax.custom_jvp
@jax.jit
def project_section(
    x: jax.Array, lower: jax.Array, upper: jax.Array, weights: jax.Array, total: jax.Array, metric: jax.Array
) -> jax.Array:
    """clip(x − τ·weights/metric, lower, upper), with τ such that Σ weights·y = `total` in each row.

    The sum is monotone in τ but not convex, so this bisects: 32 passes in float32, 64 in float64.
    """
    rate = weights / metric

    def point(multiplier: jax.Array) -> jax.Array:
        return jnp.clip(x - multiplier * rate, lower, upper)

    def excess(y: jax.Array) -> jax.Array:
        return _row_sum(weights * y) - total

    above, below = map(point, bisect_floats(lambda multiplier: ~(excess(point(multiplier)) < 0), x[..., :1]))
    # No float lies between the two multipliers, but a point does.
    share = jnp.clip(divide(excess(below), excess(below) - excess(above)), 0, 1)
    return jnp.clip(below + share * (above - below), lower, upper)


@project_section.defjvp
def _project_section_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, lower, upper, weights, _, metric = primals
    dx, dlower, dupper, dweights, dtotal, dmetric = tangents
    y = project_section(*primals)
    free = (lower < y) & (y < upper)
    rate = jnp.where(free, weights / metric, 0)
    stiffness = _row_sum(weights * rate)
    multiplier = divide(_row_sum(weights * jnp.where(free, x - y, 0)), stiffness)
    drate = (dweights - rate * dmetric) / metric
    dy = jnp.where(
        free,
        dx - multiplier * drate,
        bound_tangent(x - multiplier * weights / metric, y, (lower, upper), (dlower, dupper)),
    )
    return y, dy - rate * divide(_row_sum(weights * dy + dweights * y) - dtotal, stiffness)
