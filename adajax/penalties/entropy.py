"""The negative entropy, its proximal map on a box and on simplices, and its gap there.

In the metric m and with the step η, put a = η·weight/m. An entry of the proximal map then solves y + a·log y = v, where
v = x − a − λ/m, and λ is the multiplier of its simplex, if it has one. An entry may underflow to 0, so no logarithm of
a point is ever taken bare.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.bits import bisect_floats
from adajax._base.control import any_run, while_loop
from adajax._base.trees import PyTree
from adajax._base.varying import vary_alike
from adajax.penalties.base import checked_weight
from adajax.penalties.separable import Entrywise
from adajax.sets.base import fit
from adajax.sets.pieces import row_max, row_sum

_MOST_PASSES = 100


class Entropy(Entrywise):
    """Σ weightᵢ·xᵢ·log xᵢ, the negative entropy. Logit equilibria, entropic transport and maximum entropy have it.

    Its slope is infinite at 0, which defeats a method if it is part of the function. As a penalty it works on simplices
    and boxes, and gives a gap even on the orthant. It confines a problem to x ≥ 0.

    Args:
        weight: A number, or an array or pytree shaped like the point. It is often called the temperature.

    Examples:
        >>> costs = jnp.log(jnp.array([1.0, 3.0]))
        >>> problem = adajax.Minimization(lambda p: costs @ p, [0, 1], sets.Simplex(), penalty=penalties.Entropy(1))
        >>> print(adajax.solve(problem).params.round(3))
        [0.75 0.25]
    """

    _data = ("weight",)

    def __init__(self, weight: PyTree) -> None:
        self.weight = checked_weight(weight)

    def _fitted(self, x: PyTree) -> PyTree:
        return fit(self.weight, x, "weight")

    def _value(self, x: PyTree) -> jax.Array:
        return trees.total(jax.tree.map(lambda w, x: jnp.where(x < 0, jnp.inf, w * x * _log(x)), self._fitted(x), x))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        a = optax.tree.scale(step, self._fitted(x))
        return jax.tree.map(lambda x, a: _root(x - a, a), x, a if metric is None else optax.tree.div(a, metric))


def _log(x: jax.Array) -> jax.Array:
    """For a product with x, so it is 0 where x is."""
    return jnp.log(jnp.where(x > 0, x, 1))


@jax.custom_jvp
def _root(v: jax.Array, a: jax.Array) -> jax.Array:
    """The y ≥ 0 with y + a·log y = v. It is a·ω(u) with u = v/a − log a, where Wright's ω solves ω + log ω = u."""
    far = jnp.finfo(v.dtype).max ** 0.5
    ratio = jnp.clip(trees.divide(v, a), -far, far)
    u = ratio - _log(a)
    # Newton's method on log ω, from softplus(u), which is at most 1.4 times too large.
    log_omega = jnp.where(u < -20, u, _log(jax.nn.softplus(u)))
    for _ in range(3 if v.dtype == jnp.float32 else 4):
        omega = jnp.exp(log_omega)
        log_omega -= (omega + log_omega - u) / (omega + 1)
    # Each form rounds well on its own side.
    y = jnp.where(u > 1, v - a * (log_omega + _log(a)), jnp.exp(ratio - jnp.exp(jnp.minimum(log_omega, 0))))
    return jnp.where(a == 0, jnp.maximum(v, 0), y)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    y, (dv, da) = _root(*primals), tangents
    return y, trees.divide(y, y + primals[1]) * (dv - _log(y) * da)


@jax.jit
def prox_on_simplices(x: jax.Array, weight: jax.Array, metric: jax.Array, total: jax.Array) -> jax.Array:
    """The proximal map of Σ weight·y log y on rows that each sum to `total`.

    Their sum is convex and falling in λ, so Newton's method climbs to it from any λ below. One such is that at which
    the largest entry alone has the total.
    """
    a = weight / metric
    levels = metric * (x - total - a * (1 + _log(total)))
    # Counting λ from there keeps a far x from rounding the result away.
    v = total + a * _log(total) + (levels - jax.lax.stop_gradient(row_max(levels))) / metric

    def newton(multiplier: jax.Array, v: jax.Array, a: jax.Array, metric: jax.Array, total: jax.Array) -> Any:
        y = _root(v - multiplier / metric, a)
        slopes = trees.divide(y, y + a) / metric
        return y, slopes, trees.divide(row_sum(y) - total, row_sum(slopes))

    def climbed(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        multiplier, _, passes = carry
        _, slopes, change = newton(multiplier, *fixed)
        # The two steps after the loop finish what is left.
        is_far = (change * row_sum(slopes) > trees.epsilon(x) ** 0.5 * fixed[-1]) & (multiplier + change > multiplier)
        return jnp.where(is_far, multiplier + change, multiplier), is_far, passes + 1

    parts, zeros = (v, a, metric, total), jnp.zeros_like(row_max(v))
    fixed = jax.lax.stop_gradient(parts)
    first = jax.lax.stop_gradient(zeros), zeros == 0, jnp.int32(0)
    multiplier = while_loop(lambda carry: any_run(carry[1]) & (carry[2] < _MOST_PASSES), climbed, first)[0]
    # These steps also carry the derivatives. The second is linear, and so makes the sum exact.
    y, slopes, change = newton(multiplier + newton(multiplier, *parts)[2], *parts)
    y = jnp.maximum(y - change * slopes, 0)
    return y * trees.divide(total, row_sum(y))


def gap_terms(x: jax.Array, g: jax.Array, weight: jax.Array, lower: Any = 0, upper: Any = jnp.inf) -> jax.Array:
    """For each entry, the largest g·(x − y) + weight·(x log x − y log y) between the bounds, and its rounding."""
    free, slope = _least_point(g, weight), g + weight * (1 + _log(x))
    y = jnp.clip(free, lower, upper)
    terms = jnp.stack([g * (x - y), weight * x * _log(x), -weight * y * _log(y)])
    by_value = terms.sum(axis=0) + 4 * trees.epsilon(x) * jnp.abs(terms).sum(axis=0)
    # The tangent at x gives a bound too, which rounds far less near the solution.
    by_tangent = (jnp.abs(slope) + 4 * trees.epsilon(x) * (jnp.abs(g) + weight)) * (
        jnp.abs(x - y) + trees.epsilon(x) * x
    )
    return jnp.where(jnp.isinf(y), jnp.inf, jnp.where(x > 0, jnp.fmin(by_value, by_tangent), by_value))


def gap_on_simplices(x: jax.Array, g: jax.Array, weight: jax.Array, total: jax.Array) -> jax.Array:
    """Every λ gives a bound, that of the slope g + λ on the orthant. The best makes its least point sum to `total`."""
    least = -row_max(-g)
    fixed = jax.lax.stop_gradient((g - least, weight))

    def is_too_low(multiplier: jax.Array) -> jax.Array:
        return row_sum(_least_point(fixed[0] + multiplier, fixed[1])) > total

    multiplier = bisect_floats(is_too_low, vary_alike(jax.lax.stop_gradient(least), x))[1]
    # Rounding leaves the sum of x a little off, and λ is the price of that.
    off = jnp.abs(row_sum(x) - total) + trees.epsilon(x) * total
    return jnp.sum(gap_terms(x, g - least + multiplier, weight)) + jnp.sum(jnp.abs(multiplier - least) * off)


def _least_point(g: jax.Array, weight: jax.Array) -> jax.Array:
    """The y ≥ 0 with the least g·y + weight·y log y."""
    return jnp.where(weight > 0, jnp.exp(-trees.divide(g, weight) - 1), jnp.where(g < 0, jnp.inf, 0))
