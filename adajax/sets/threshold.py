"""The sort-free searches behind the simplex, the l1 ball and the box section.

All work along the last axis, and differentiate on the active set that they find.
"""

from typing import Any

import jax
import jax.numpy as jnp

from adajax._base.bisect import bisect_floats
from adajax._base.control import any_run, while_loop
from adajax._base.trees import divide
from adajax.sets.box import bound_tangent

# XLA's CPU backend sums short rows fastest in one two-output reduction, and middling ones as a product.
# In a long row a product would round too much.
_SHORT_ROW, _LONG_ROW = 8, 512


def _row_sum(x: jax.Array) -> jax.Array:
    return jnp.sum(x, axis=-1, keepdims=True)


def _mass_and_count(x: jax.Array, counted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One pass: the sum of the entries that are `counted`, and their number."""
    if _SHORT_ROW < x.shape[-1] <= _LONG_ROW:
        is_mass = (jnp.arange(2) == 0).reshape(2, *[1] * x.ndim)
        both = jnp.where(counted[None], jnp.where(is_mass, x[None], 1), 0)
        mass, count = jnp.matmul(both, jnp.ones(x.shape[-1], x.dtype), precision="highest")[..., None]
        return mass, count
    terms = jnp.where(counted, x, 0), counted.astype(x.dtype)
    if x.shape[-1] > _LONG_ROW:
        return _row_sum(terms[0]), _row_sum(terms[1])
    zero = jnp.zeros((), x.dtype)
    mass, count = jax.lax.reduce(terms, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (x.ndim - 1,))
    return mass[..., None], count[..., None]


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


@jax.jit
def project_simplex_in_metric(
    x: jax.Array, total: jax.Array, metric: jax.Array, near: jax.Array | None = None
) -> jax.Array:
    """max(x − τ/metric, 0), with τ such that each row sums to `total`: Michelot's iteration with weights.

    Any guess at the positive entries bounds τ from below, and each pass then drops those that fall short.
    """
    rate = 1 / metric
    levels, fixed = jax.lax.stop_gradient((x * metric, (x, rate, total)))
    top = jnp.max(levels, axis=-1, keepdims=True)

    def threshold(active: jax.Array, x: jax.Array, rate: jax.Array, total: jax.Array) -> jax.Array:
        return (_row_sum(jnp.where(active, x, 0)) - total) / _row_sum(jnp.where(active, rate, 0))

    def above(level: jax.Array) -> jax.Array:
        return (levels > level) | (levels == top)

    def one_pass(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        level = jnp.maximum(carry[0], threshold(above(carry[0]), *fixed))
        return level, level > carry[0]

    guess = threshold(jnp.ones_like(x, bool) if near is None else (near != 0) | (levels == top), *fixed)
    active = above(while_loop(lambda carry: any_run(carry[1]), one_pass, (guess, guess == guess))[0])
    y = jnp.where(active, x - threshold(active, x, rate, total) * rate, 0)
    # A far x leaves a rounding error in y. One more step and a rescaling make the sum exact.
    y = jnp.where(active, y - threshold(active, y, rate, total) * rate, 0)
    y = jnp.where(y < 0, 0, y)
    return y * jax.lax.stop_gradient(divide(total, _row_sum(y), 1.0))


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
