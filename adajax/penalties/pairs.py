"""A penalty h with a set: the pairs whose joint step is exact, and the Fenchel gap of each.

Write H for h plus the set's indicator. The gap of a slope g at x is H(x) + H*(−g) + ⟨g, x⟩, which is the largest
⟨g, x − y⟩ + h(x) − h(y) over the set. A norm's H* is finite only for short slopes, so those are first scaled down.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import is_traced, require
from adajax._base.trees import Point
from adajax.penalties.base import NO_METRIC, Penalty, dual_ratio
from adajax.penalties.entropy import Entropy, gap_on_simplices, gap_terms, prox_on_simplices
from adajax.penalties.product import Zero
from adajax.penalties.separable import Entrywise, Separable, soft_threshold
from adajax.sets import Ball, Box, FlooredSimplex, L1Ball, Simplex
from adajax.sets.base import all_leaves, as_rows, fit, rounded_gap, uniform_metric
from adajax.sets.box import clip
from adajax.sets.geometry import Geometry
from adajax.sets.pieces import totals_of
from adajax.sets.slices import EachSlice

_NO_JOINT_STEP = (
    "There is no exact step for the `penalty` {} on the `domain` {}, and applying one map after the other would be "
    "wrong. Leave the `domain` out, and state it as `constraints=[adajax.Constraint(lambda x: x, within=domain)]`. "
    "In a game, give one such constraint for each player, whose function returns that player's part of x."
)
_NEGATIVE_BOX = "The `penalty` Entropy needs x ≥ 0, but the `domain` has a negative upper bound. Raise that."


class Pair:
    """A penalty on the whole space. The subclasses add a set."""

    def __init__(self, domain: Any, penalty: Any) -> None:
        self.domain, self.set, self.penalty = domain, Geometry(domain), penalty

    def where_finite(self) -> Any:
        """The part of the set on which the penalty is finite."""
        return self.domain

    def usable_metric(self, metric: Point) -> Point:
        return self.penalty._usable_metric(metric)

    @property
    def takes_metric(self) -> bool:
        return self.penalty._takes_metric

    def backward(self, x: Point, step: jax.Array, metric: Point, near: Point, is_usable: bool) -> Point:
        if metric is not None and not self.takes_metric:
            if not is_usable:
                raise TypeError(NO_METRIC.format(type(self.penalty).__name__))
            step, metric = step / trees.max_abs(metric), None
        return self._backward(x, step, metric, near)

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        return self.penalty._prox(x, step, metric)

    def residual(self, x: Point, g: Point, strength: jax.Array) -> jax.Array:
        computed = trees.distance(x, self._backward(optax.tree.sub(x, g), strength, None, x))
        # A g that vanishes in x − g must not pass for a residual of 0.
        return jnp.maximum(computed, jnp.minimum(trees.max_abs(g), trees.epsilon(x) * trees.max_abs(x)))

    def has_gap(self, x: Point, may_scale: bool) -> Any:
        """Whether `gap` is finite for every slope, after scaling it by `dual_scale` if that is allowed."""
        return may_scale and self.penalty._bounds_every_direction(x)

    def dual_scale(self, g: Point) -> jax.Array:
        """The largest factor by which g can be multiplied before H*(−g) turns infinite."""
        return trees.divide(1.0, self.penalty._dual_norm(g), jnp.inf)

    def gap(self, x: Point, g: Point) -> jax.Array:
        """For a slope whose `dual_scale` is at least 1."""
        return rounded_gap(x, g, self.penalty._value(x))


class _NoPenalty(Pair):
    def usable_metric(self, metric: Point) -> Point:
        return self.set.usable_metric(metric)

    def backward(self, x: Point, step: jax.Array, metric: Point, near: Point, is_usable: bool) -> Point:
        return self.set.backward(x, step, metric, near, is_usable)

    def residual(self, x: Point, g: Point, strength: jax.Array) -> jax.Array:
        return self.set.residual(x, g)

    def has_gap(self, x: Point, may_scale: bool) -> Any:
        return self.set.has_gap(x)

    def dual_scale(self, g: Point) -> jax.Array:
        return trees.scalar(jnp.inf, g)

    def gap(self, x: Point, g: Point) -> jax.Array:
        return self.set.gap(x, g)


class _OnBox(Pair):
    """In one dimension, the constrained minimiser is the free one, clipped."""

    def _map(self, function: Any, x: Point, *others: Point) -> Point:
        bounds = (self.domain.lower, self.domain.upper) if isinstance(self.domain, Box) else (-jnp.inf, jnp.inf)
        return jax.tree.map(
            function, *(fit(bound, x, "domain") for bound in bounds), *self.penalty._fitted(x), x, *others
        )

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        return self.set.project(self.penalty._prox(x, step, metric))

    def residual(self, x: Point, g: Point, strength: jax.Array) -> jax.Array:
        def by_entry(lower: Any, upper: Any, l1: Any, l2: Any, x: jax.Array, g: jax.Array) -> jax.Array:
            slope, l1, divisor = g + strength * l2 * x, strength * l1, 1 + strength * l2
            return clip(clip(x, (slope - l1) / divisor, (slope + l1) / divisor), x - upper, x - lower)

        return trees.norm(self._map(by_entry, x, g))  # in this form no small g is lost in a large x

    def has_gap(self, x: Point, may_scale: bool) -> Any:
        if self.set.is_bounded or not (
            may_scale or self.penalty._weights()[1] is not None or self.set.is_bounded is None
        ):
            return bool(self.set.is_bounded)

        def by_entry(lower: Any, upper: Any, l1: Any, l2: Any, _: Any) -> jax.Array:
            return jnp.isfinite(upper - lower) | (l2 > 0) | ((l1 > 0) & may_scale)

        return all_leaves(jnp, jnp.all, self._map(by_entry, x))

    def dual_scale(self, g: Point) -> jax.Array:
        def by_entry(lower: Any, upper: Any, l1: Any, l2: Any, g: jax.Array) -> jax.Array:
            return jnp.where(jnp.isinf(jnp.where(g < 0, upper, lower)) & (l2 == 0), dual_ratio(jnp.abs(g), l1), 0)

        return trees.divide(1.0, trees.max_abs(self._map(by_entry, g)), jnp.inf)

    def gap(self, x: Point, g: Point) -> jax.Array:
        def by_entry(lower: Any, upper: Any, l1: Any, l2: Any, x: jax.Array, g: jax.Array) -> jax.Array:
            excess = soft_threshold(-g, l1)
            y = jnp.clip(trees.divide(excess, l2, jnp.where(excess == 0, 0, excess * jnp.inf)), lower, upper)
            y = jnp.where(jnp.isinf(y) & (l2 == 0), jnp.clip(0, lower, upper), y)  # only rounding leaves an excess
            terms = jnp.stack([g * (x - y), l1 * (jnp.abs(x) - jnp.abs(y)), l2 * (x - y) * (x + y) / 2])
            return terms.sum(axis=0) + 2 * trees.epsilon(x) * jnp.abs(terms).sum(axis=0)

        return jnp.maximum(trees.total(self._map(by_entry, x, g)), 0)


class _OnSet(_NoPenalty):
    """The squares join the metric of the projection, and the absolute values move the point before it.

    On a simplex |x| is linear. The multiplier of a ball about 0 only rescales each entry, or raises its threshold.
    """

    def _shrink(self, x: jax.Array, threshold: jax.Array) -> jax.Array:
        return x - threshold if isinstance(self.domain, Simplex | FlooredSimplex) else soft_threshold(x, threshold)

    def backward(self, x: Point, step: jax.Array, metric: Point, near: Point, is_usable: bool) -> Point:
        (l1, l2), ridge = self.penalty._fitted(x), self.penalty._weights()[1]
        is_uniform = ridge is None or (hasattr(ridge, "shape") and ridge.shape == ())
        keeps_form = is_uniform and (metric is None or (is_usable and not self.set.takes_metric))
        metric = optax.tree.ones_like(x) if metric is None else metric
        joint = optax.tree.add_scale(metric, step, l2)
        moved = jax.tree.map(lambda x, l1, m, joint: self._shrink(x, step * l1 / m) * (m / joint), x, l1, metric, joint)
        return self.set.project(moved, None if keeps_form else joint, near)

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        return self.backward(x, step, metric, near, False)

    residual = Pair.residual

    def has_gap(self, x: Point, may_scale: bool) -> Any:
        has_gap = self.set.has_gap(x)
        return has_gap is True or has_gap | all_leaves(jnp, lambda l2: l2 > 0, self.penalty._fitted(x)[1])

    def gap(self, x: Point, g: Point) -> jax.Array:
        l1, l2 = self.penalty._fitted(x)
        slope = optax.tree.add(g, optax.tree.mul(l2, x))  # the squares count as part of the loss
        if isinstance(self.domain, Simplex | FlooredSimplex) or self.penalty._weights()[0] is None:
            gap = self.set.gap(x, optax.tree.add(slope, l1))
        else:
            size = trees.abs_vdot(l1, x) - self.set.lowest(jax.tree.map(soft_threshold, slope, l1))
            gap = rounded_gap(x, slope, size)
        if self.set.has_gap(x) is True or self.penalty._weights()[1] is None:
            return gap
        # With no bound from the set, the squares give one: y is the point that the gap is largest for.
        safe = jax.tree.map(lambda l2: jnp.where(l2 > 0, l2, 1), l2)
        y = self.set.project(optax.tree.sub(x, optax.tree.div(slope, safe)), safe if self.set.takes_metric else None, x)
        move = optax.tree.sub(x, y)
        curved = rounded_gap(move, slope, -trees.vdot(l2, optax.tree.mul(move, move)) / 2)
        curved += trees.epsilon(x) * trees.abs_vdot(slope, x)
        return jnp.where(all_leaves(jnp, lambda l2: l2 > 0, l2), curved, gap)


class _NormOnBall(_NoPenalty):
    """Rescaling a point changes none of a norm's subgradients, so here one map after the other is exact."""

    takes_metric = False
    backward, residual = Pair.backward, Pair.residual

    def usable_metric(self, metric: Point) -> Point:
        return uniform_metric(metric)

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        return self.set.project(self.penalty._prox(x, step, None))

    def gap(self, x: Point, g: Point) -> jax.Array:
        excess = self.penalty._prox(optax.tree.scale(-1, g), trees.scalar(1, g), None)
        radius = trees.scalar(self.domain.radius, g)
        return rounded_gap(x, g, self.penalty._value(x) + radius * trees.norm(excess))


class _EntropyOnBox(Pair):
    """The entropy bounds every entry on which it has weight."""

    def where_finite(self) -> Any:
        box = self.domain if isinstance(self.domain, Box) else Box(None, None)
        xp = jnp if is_traced(box.lower) else np
        if xp is np and all_leaves(np, lambda lower: lower >= 0, box.lower):
            return box
        upper = require(box.upper, lambda xp, upper: all_leaves(xp, lambda top: top >= 0, upper), _NEGATIVE_BOX)
        return Box(jax.tree.map(lambda lower: xp.maximum(lower, 0), box.lower), upper)

    def _bounds(self, x: Point) -> tuple[Point, Point]:
        lower, upper = self.set.bounds(x)  # type: ignore[misc]
        return jax.tree.map(lambda bound: jnp.maximum(bound, 0), lower), upper

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        return self.set.project(self.penalty._prox(x, step, metric))

    def has_gap(self, x: Point, may_scale: bool) -> Any:
        bounded = jax.tree.map(
            lambda weight, top: (weight > 0) | (top < jnp.inf), self.penalty._fitted(x), self._bounds(x)[1]
        )
        return self.set.is_bounded or all_leaves(jnp, jnp.all, bounded)

    dual_scale = _NoPenalty.dual_scale

    def gap(self, x: Point, g: Point) -> jax.Array:
        return jnp.maximum(trees.total(jax.tree.map(gap_terms, x, g, self.penalty._fitted(x), *self._bounds(x))), 0)


class _EntropyOnSimplex(_NoPenalty):
    residual = Pair.residual

    def _rows(self, x: Point, *others: Point) -> tuple[list[Any], Any]:
        """For each array of rows, those of x, of the others and of the weights, and then their total."""
        (rows, restore), axis = as_rows(x, self.domain.axis), self.domain.axis
        columns = (as_rows(tree, axis)[0] for tree in (*others, self.penalty._fitted(x)))
        return list(zip(rows, *columns, totals_of(self.domain.total, axis, x), strict=True)), restore

    def backward(self, x: Point, step: jax.Array, metric: Point, near: Point, is_usable: bool) -> Point:
        return self._backward(x, step, metric, near)

    def _backward(self, x: Point, step: jax.Array, metric: Point, near: Point) -> Point:
        rows, restore = self._rows(x, optax.tree.ones_like(x) if metric is None else metric)
        return restore([prox_on_simplices(row, step * weight, own, total) for row, own, weight, total in rows])

    def gap(self, x: Point, g: Point) -> jax.Array:
        return jnp.maximum(trees.total([gap_on_simplices(*own) for own in self._rows(x, g)[0]]), 0)


class _OnEachSlice(_NoPenalty):
    """The pair of one set with a penalty that has a term for each entry, on each x[i]."""

    def __init__(self, domain: EachSlice, penalty: Entrywise) -> None:
        super().__init__(domain, penalty)
        self.own = pair_of(domain.own, penalty).domain  # this refuses what has no joint step

    def _map(self, function: Callable[..., Any], x: Point, *others: Point) -> Any:
        def on_slice(index: jax.Array, *parts: Point) -> Any:
            weights, static = self.penalty.tree_flatten()
            # One number stays one, since some pairs have a step only for that.
            own = [w if getattr(w, "shape", None) == () else trees.take(fit(w, x, "weight"), index) for w in weights]
            return function(pair_of(self.own, self.penalty.tree_unflatten(static, own)), *parts)

        return jax.vmap(on_slice)(jnp.arange(len(jax.tree.leaves(x)[0]), dtype=jnp.int32), x, *others)

    def usable_metric(self, metric: Point) -> Point:
        return self._map(lambda pair, metric: pair.usable_metric(metric), metric)

    def backward(self, x: Point, step: jax.Array, metric: Point, near: Point, is_usable: bool) -> Point:
        return self._map(lambda pair, x, *parts: pair.backward(x, step, *parts, is_usable), x, metric, near)

    def residual(self, x: Point, g: Point, strength: jax.Array) -> jax.Array:
        return trees.norm(self._map(lambda pair, x, g: pair.residual(x, g, strength), x, g))

    def gap(self, x: Point, g: Point) -> jax.Array:
        return self._map(lambda pair, x, g: pair.gap(x, g), x, g).sum()


def pair_of(domain: Any, penalty: Penalty) -> Pair:
    """For a set and a penalty that are no products."""
    refusal = _NO_JOINT_STEP.format(type(penalty).__name__, type(domain).__name__)
    if isinstance(penalty, Zero):
        return _NoPenalty(domain, penalty)
    if isinstance(domain, EachSlice) and isinstance(penalty, Entrywise):
        return _OnEachSlice(domain, penalty)
    if isinstance(penalty, Entropy) and (isinstance(domain, Box | Simplex) or Geometry(domain).is_everything):
        return (_EntropyOnSimplex if isinstance(domain, Simplex) else _EntropyOnBox)(domain, penalty)
    if isinstance(penalty, Separable) and (isinstance(domain, Box) or Geometry(domain).is_everything):
        return _OnBox(domain, penalty)
    if Geometry(domain).is_everything:
        return Pair(domain, penalty)
    l1, l2 = penalty._weights() if isinstance(penalty, Separable) else (penalty, None)
    if l1 is None and (Geometry(domain).takes_metric or getattr(l2, "shape", None) == ()):
        return _OnSet(domain, penalty)
    if isinstance(domain, Ball) and (isinstance(penalty, Separable) or penalty._is_norm):
        domain = _requiring(domain, "center", lambda leaf: leaf == 0, refusal)
        return (_OnSet if isinstance(penalty, Separable) else _NormOnBall)(domain, penalty)
    if isinstance(penalty, Separable) and isinstance(domain, FlooredSimplex):
        return _OnSet(_requiring(domain, "floor", lambda leaf: leaf >= 0, refusal), penalty)
    if isinstance(penalty, Separable) and isinstance(domain, Simplex | L1Ball):
        return _OnSet(domain, penalty)
    raise ValueError(refusal)


def _requiring(domain: Any, name: str, holds: Any, refusal: str) -> Any:
    """The set, if one of its parameters allows the joint step. If that is traced, a wrong one fails the run."""
    copy = jax.tree.map(lambda leaf: leaf, domain)
    setattr(copy, name, require(getattr(domain, name), lambda xp, tree: all_leaves(xp, holds, tree), refusal))
    return copy
