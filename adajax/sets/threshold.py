"""The searches behind the simplex, the l1 ball and the box section.

All work on rows, in the sense of `pieces`, and differentiate on the active set that they find.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base.bits import bisect_floats
from adajax._base.control import any_run, while_loop
from adajax._base.flattening import may_be_sharded
from adajax._base.waiting import by_platform
from adajax.sets.box import bound_tangent
from adajax.sets.pieces import (
    Pieces,
    Row,
    divide,
    entrywise,
    maximum,
    row_count,
    row_length,
    row_max,
    row_sum,
    where,
)

# XLA's CPU backend sums rows fastest as a product, but in a long row that would round too much.
_LONG_ROW = 512
_SORTED_ROW = 12  # up to here, an unrolled sort is faster than a search, to run and to compile
_TRIALS_OF_A_BISECTION = 8 * 15  # in float32. A row with fewer entries is done sooner by trying each of them
_SHORT_SUM = 25  # a GPU gives a sum of over 32 terms to 32 threads, which is several times slower than one for so few


def _is_whole(x: Row) -> bool:
    """Whether the entries of a row can be compared with each other without gathering them."""
    return not (isinstance(x, Pieces) or may_be_sharded(x))


def _mass_and_count(x: Row, counted: Row) -> tuple[jax.Array, jax.Array]:
    """One pass: the sum of the entries that are `counted`, and their number."""
    if not isinstance(x, Pieces) and x.shape[-1] <= _LONG_ROW:
        is_mass = (jnp.arange(2) == 0).reshape(2, *[1] * x.ndim)
        both = jnp.where(counted[None], jnp.where(is_mass, x[None], 1), 0)
        mass, count = jnp.matmul(both, jnp.ones(x.shape[-1], x.dtype), precision="highest")[..., None]
        return mass, count
    return row_sum(where(counted, x, 0)), row_count(counted, x)


def _bracket(levels: Row, rates: Row, total: jax.Array, top: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two numbers around the τ with Σ rates·max(levels − τ, 0) = total, with no level between them, in fixed work.

    A short row on one device tries all its own levels at once. Any other row bisects, for which devices exchange
    only sums. `rates` may be None, for ones.
    """

    def mass(trial: jax.Array, levels: Row, rates: Row) -> jax.Array:
        heights = maximum(levels - trial, 0)
        return row_sum(heights if rates is None else rates * heights)

    if not _is_whole(levels) or levels.shape[-1] > _TRIALS_OF_A_BISECTION:
        return bisect_floats(lambda trial: ~(mass(trial, levels, rates) <= total), top, side_by_side=True)

    def is_low(level: jax.Array) -> jax.Array:
        parts = (itemgetter(np.s_[..., at : at + _SHORT_SUM]) for at in range(0, levels.shape[-1], _SHORT_SUM))
        return ~(sum(mass(level[..., None], *jax.tree.map(part, (levels, rates))) for part in parts) <= total)[..., 0]

    are_low = jax.vmap(is_low, in_axes=-1, out_axes=-1)(levels)
    return row_max(jnp.where(are_low, levels, -jnp.inf)), jnp.where(are_low, top, levels).min(axis=-1, keepdims=True)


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

    def result() -> jax.Array:
        return jnp.maximum((x - top[..., None]) - threshold[..., None], 0)

    # XLA fuses nothing across a branch. Without one, a CPU repeats this line, unvectorised, for each use of the result.
    return by_platform(lambda: jax.lax.cond(any_run(top == top), result, lambda: x + top[..., None]), result)


def _add_upward(a: jax.Array, b: jax.Array) -> jax.Array:
    """a + b, rounded up to the next float. That ensures progress, and passes no entry that is above the sum."""
    nearest = a + b
    return jnp.where(nearest - a < b, nearest + 0.6 * jnp.finfo(a.dtype).eps * jnp.abs(nearest), nearest)


@jax.custom_jvp
@jax.jit  # so that a call outside `jit` does not compile its loop again
def project_simplex(x: Row, total: jax.Array, near: Row = None) -> Row:
    """max(x − τ, 0), with τ such that each row sums to `total`.

    Michelot's iteration, which is Newton's method on the convex excess Σ max(x − τ, 0) − total. Each pass
    divides excess × count by at least 4. That product starts below n²·total and ends near ε·total, so there
    are at most log₄(n²/ε) + 2 passes. If `near` is nonzero just where the result is, one pass confirms it.
    An accelerator brackets τ instead.
    """
    if _is_whole(x) and x.shape[-1] <= _SORTED_ROW:
        return _project_short_rows(x, total)
    top = row_max(x)
    limits = jnp.finfo(top.dtype)

    def by_newton() -> tuple[jax.Array, jax.Array]:
        enough = jnp.maximum(2 * limits.eps * total, 2 * row_length(x) * limits.tiny)

        def newton_pass(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            threshold, step = carry
            # A row that is done stays put while the others go on. So does every row in the first pass.
            moved = jnp.minimum(_add_upward(threshold, step * (1 + limits.eps)), top)
            threshold = jnp.where(step > limits.tiny, moved, threshold)
            mass, count = _mass_and_count(x - threshold, ~(x < threshold))
            excess = mass - total
            return threshold, jnp.where(excess > enough, excess, jnp.minimum(excess, 0)) / count

        # Any guess at the active entries bounds τ from below. One guess is the top entry alone.
        mass, count = (row_sum(x - top), row_length(x)) if near is None else _mass_and_count(x - top, near != 0)
        start = _add_upward(top, jnp.maximum(-total, (mass - total) / jnp.maximum(count, 1)))
        return while_loop(lambda carry: any_run(carry[1] > 0), newton_pass, (start, jnp.full_like(top, limits.tiny)))

    def by_bracket() -> tuple[jax.Array, jax.Array]:
        threshold = jnp.minimum(_bracket(x, None, total, top)[1], top)
        excess = row_sum(maximum(x - threshold, 0)) - total
        return threshold, jnp.minimum(excess, 0) / row_count(~(x < threshold), x)

    threshold, step = by_platform(by_newton, by_bracket)
    # The last step may be too small to add to the threshold, but it makes the sum exact.
    return where(x < threshold, 0, (x - threshold) - step)


@project_simplex.defjvp
def _project_simplex_jvp(primals: Any, tangents: Any) -> tuple[Row, Row]:
    x, (dx, dtotal, _) = primals[0], tangents
    y = project_simplex(*primals)
    active = (y > 0) | (x == row_max(x))
    dx = where(active, dx, 0)
    return y, where(active, dx - divide(row_sum(dx) - dtotal, row_count(active, x)), 0)


@jax.custom_jvp
@jax.jit
def project_simplex_in_metric(x: Row, total: jax.Array, metric: Row, near: Row = None) -> Row:
    """max(x − τ/metric, 0), with τ such that each row sums to `total`: Michelot's iteration with weights.

    Any guess at the positive entries bounds τ from below, and each pass then drops those that fall short. It finds
    τ anew in each pass: under a tiny weight, the rounding of an update would be far too much. An accelerator
    brackets τ instead.
    """
    rate, levels = 1 / metric, x * metric
    top = row_max(levels)

    def threshold(active: Row) -> tuple[jax.Array, jax.Array]:
        slope = row_sum(where(active, rate, 0))
        return (row_sum(where(active, x, 0)) - total) / slope, slope

    def above(level: jax.Array) -> Row:
        return (levels > level) | (levels == top)

    def by_newton() -> tuple[jax.Array, ...]:
        def one_pass(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            level = jnp.maximum(carry[0], carry[1])
            return level, *threshold(above(level))

        guess, slope = threshold(optax.tree.ones_like(x, bool) if near is None else (near != 0) | (levels == top))
        start = jnp.full_like(guess, -jnp.inf), guess, slope
        return while_loop(lambda carry: any_run(carry[1] > carry[0]), one_pass, start)

    def by_bracket() -> tuple[jax.Array, ...]:
        level = _bracket(levels, rate, total, top)[0]
        found, slope = threshold(above(level))
        return level, found + 0 * top, slope  # an entry that is NaN is above no level, but shows in the top

    level, found, slope = by_platform(by_newton, by_bracket)
    y = where(above(level), x - found * rate, 0)
    # A far x leaves a rounding error in y. One more step and a rescaling make the sum exact.
    y = where(above(level), maximum(y - (row_sum(y) - total) / slope * rate, 0), 0)
    return y * divide(total, row_sum(y), 1.0) + 0 * found  # this spreads a NaN over the whole row


@project_simplex_in_metric.defjvp
def _project_simplex_in_metric_jvp(primals: Any, tangents: Any) -> tuple[Row, Row]:
    (x, total, metric, _), (dx, dtotal, dmetric, _) = primals, tangents
    y = project_simplex_in_metric(*primals)
    active = (y > 0) | (x * metric == row_max(x * metric))
    rate = where(active, 1 / metric, 0)
    level = (row_sum(where(active, x, 0)) - total) / row_sum(rate)
    dy = where(active, dx, 0) + (level * rate) * (rate * dmetric)
    return y, dy - rate * ((row_sum(dy) - dtotal) / row_sum(rate))


@jax.custom_jvp
@jax.jit
def project_section(x: Row, lower: Row, upper: Row, weights: Row, total: jax.Array, metric: Row) -> Row:
    """clip(x − τ·weights/metric, lower, upper), with τ such that Σ weights·y = `total` in each row.

    The sum is monotone in τ but not convex, so this bisects: 32 passes in float32, 64 in float64.
    """
    rate, clip = weights / metric, entrywise(jnp.clip)

    def point(multiplier: jax.Array) -> Row:
        return clip(x - multiplier * rate, lower, upper)

    def excess(y: Row) -> jax.Array:
        return row_sum(weights * y) - total

    above, below = map(point, bisect_floats(lambda multiplier: ~(excess(point(multiplier)) < 0), excess(x)))
    # No float lies between the two multipliers, but a point does.
    share = jnp.clip(divide(excess(below), excess(below) - excess(above)), 0, 1)
    return clip(below + share * (above - below), lower, upper)


@project_section.defjvp
def _project_section_jvp(primals: Any, tangents: Any) -> tuple[Row, Row]:
    x, lower, upper, weights, _, metric = primals
    dx, dlower, dupper, dweights, dtotal, dmetric = tangents
    y = project_section(*primals)
    free = (lower < y) & (y < upper)
    rate = where(free, weights / metric, 0)
    stiffness = row_sum(weights * rate)
    multiplier = divide(row_sum(weights * where(free, x - y, 0)), stiffness)
    drate = (dweights - rate * dmetric) / metric
    held = entrywise(bound_tangent)(x - multiplier * weights / metric, y, lower, upper, dlower, dupper)
    dy = where(free, dx - multiplier * drate, held)
    return y, dy - rate * divide(row_sum(weights * dy + dweights * y) - dtotal, stiffness)
