"""The geometry of a problem that has a penalty: its backward step is a proximal step."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, PyTree, Scalar
from adajax.penalties.base import Penalty, positive
from adajax.penalties.custom import Custom, as_penalty
from adajax.penalties.pairs import Pair
from adajax.penalties.parts import is_pair, pairs_for, split_penalty
from adajax.penalties.product import Zero
from adajax.penalties.separable import Entrywise, Separable
from adajax.sets.base import is_masked, with_flat_parameters
from adajax.sets.custom import as_set
from adajax.sets.geometry import Geometry


def penalized(domain: Any, penalty: Any) -> Any:
    """Joins a set and a penalty into what a `Rule` takes as its `domain`. Each `geometry.step` is then proximal.

    Args:
        domain: A set, or None for the whole space.
        penalty: A penalty. If it is None, the result is `domain` itself.

    Examples:
        >>> geometry = adajax.extend.penalized(sets.Box(0, 1), penalties.L1(1))
        >>> print(geometry.step(jnp.array([0.5, 3.0]), jnp.zeros(2), 1.0))
        [0. 1.]
    """
    return domain if penalty is None else Composite(domain, penalty)


def geometry_of(domain: Any, penalty: Any = None, loss_bound: Any = None) -> Geometry:
    if penalty is not None:
        return Composite(domain, penalty, loss_bound)
    return domain if isinstance(domain, Geometry) else Geometry(domain)


class Composite(Geometry):
    """A set, and `strength` times a penalty h.

    Attributes:
        loss_bound: A number that the loss is known to stay above, or None.
    """

    _data = ("domain", "penalty", "loss_bound", "strength")
    has_penalty = True

    def __init__(self, domain: Any, penalty: Any, loss_bound: Any = None) -> None:
        self.domain, self.loss_bound = as_set(domain), loss_bound
        self.penalty: Penalty = as_penalty(penalty)
        self.strength: Scalar = 1.0

    def _map(self, function: Callable[..., Any], x: Point, *others: Point) -> PyTree:
        """`function(pair, part of x, parts of others)` for each part that has entries. An `other` may be None."""

        def apply(pair: Pair, part: Point, *parts: Point) -> Any:
            given = iter(parts)
            parts = tuple(None if other is None else next(given) for other in others)
            return function(pair, part, *parts) if jax.tree.leaves(part) else part

        pairs = pairs_for(self.domain, self.penalty, x)
        return jax.tree.map(apply, pairs, x, *(other for other in others if other is not None), is_leaf=is_pair)

    def _gather(self, function: Callable[..., Any], x: Point, *others: Point) -> jax.Array:
        return jnp.array(jax.tree.leaves(self._map(function, x, *others)), trees.working_dtype(x))

    def backward(self, x: Point, step_size: Scalar, metric: Point, near: Point, is_usable: bool = False) -> Point:
        if isinstance(step_size, int | float) and step_size < 0:
            raise ValueError("A `penalty` needs a step size of at least 0. Step against a gradient, not along a move.")
        step = trees.scalar(step_size, x) * trees.scalar(self.strength, x)
        metric = metric if metric is None or is_usable else positive(metric)
        return self._map(lambda pair, *parts: pair.backward(parts[0], step, *parts[1:], is_usable), x, metric, near)

    def penalty_at(self, x: Point) -> jax.Array:
        return trees.scalar(self.strength, x) * self._gather(lambda pair, part: pair.penalty._value(part), x).sum()

    def elastic_weights(self, x: Point) -> list[Point]:
        """The l1 and the l2 weight of each entry, for a separable penalty."""
        assert isinstance(self.penalty, Separable)
        return self.penalty._fitted(x)

    def weighted(self, factor: Scalar) -> Geometry:
        return self.tree_unflatten((), (self.domain, self.penalty, None, self.strength * factor))

    def stationarity(self, x: Point, g: Point) -> jax.Array:
        return self.gap(x, g) if self.is_bounded and self.has_gap(x) is True else self.residual(x, g)

    @property
    def is_everything(self) -> bool:
        return False

    @property
    def may_have_gap(self) -> bool:
        return True

    @property
    def has_users_code(self) -> bool:
        return super().has_users_code or bool(find_all(self.penalty, lambda node: isinstance(node, Custom)))

    def has_gap(self, x: Point) -> Any:
        answers = jax.tree.leaves(self._map(lambda pair, part: pair.has_gap(part, self.loss_bound is not None), x))
        return not any(answer is False for answer in answers) and functools.reduce(operator.and_, answers, True)

    def gap(self, x: Point, g: Point, loss: Any = None) -> jax.Array:
        return self.tangent_gap(x, loss, loss, g)

    def tangent_gap(self, x: Point, loss: Any, level: Any, slope: Point) -> jax.Array:
        return jnp.where(self._disproves_bound(x, slope, loss), jnp.inf, self._gap(x, slope, level))

    def _disproves_bound(self, x: Point, g: Point, loss: Any) -> Any:
        """Whether the loss is below its stated bound, which voids every gap that rests on it."""
        if loss is None or self.loss_bound is None:
            return False
        bound = trees.scalar(self.loss_bound, x)
        return loss < bound - trees.epsilon(x) ** 0.5 * (
            jnp.abs(bound) + trees.abs_vdot(g, x) + jnp.abs(self.penalty_at(x))
        )

    def _gap(self, x: Point, g: Point, level: Any) -> jax.Array:
        """The loss is at least level + ⟨g, y − x⟩, and so at least s times that plus (1 − s)·loss_bound, for every s
        in [0, 1]. The largest s is taken for which H*(−sg) is finite.
        """
        if (has_gap := self.has_gap(x)) is False:
            return trees.scalar(jnp.inf, x)
        scale, height = self._dual_scale(g), trees.scalar(0, x)
        if self.loss_bound is not None:
            height = trees.scalar(
                jnp.inf if level is None else jnp.maximum(level - trees.scalar(self.loss_bound, x), 0), x
            )
        gap = self._gather(lambda pair, *parts: pair.gap(*parts), x, optax.tree.scale(scale, g)).sum()
        return trees.select(has_gap, gap + (1 - scale) * jnp.where(scale < 1, height, 0), trees.scalar(jnp.inf, x))

    def _dual_scale(self, g: Point) -> jax.Array:
        if self.loss_bound is None:
            return trees.scalar(1, g)
        scale = self._gather(lambda pair, part: pair.dual_scale(part), g).min()
        return jnp.minimum(scale * (1 - 2 * trees.epsilon(g)), 1)

    def gap_of_cut(self, x: Point, g: Point, loss: Any, slope: Point, rounding: jax.Array) -> jax.Array:
        """A cut is linear, so only a bounded domain stops it from falling. The bound behind `gap` has the penalty.

        Their mean with weights ks and 1, for the s of `_gap`, has 1/(1 + ks) of the gap of g + k·slope.
        """
        on_domain = super().gap_of_cut(x, g, loss, slope, rounding)
        if self.has_gap(x) is False:
            return on_domain
        weight = trees.divide(self.slope(x, g), trees.norm(slope) + rounding)  # so that both slopes are as long
        tilted = optax.tree.add_scale(g, weight, slope)
        mixed = self._gap(x, tilted, loss) / (1 + weight * self._dual_scale(tilted))
        return jnp.fmin(on_domain, jnp.where(self._disproves_bound(x, g, loss), jnp.inf, mixed))

    def model_gap(self, x: Point, value: Any, intercept: jax.Array, slope: Point) -> tuple[jax.Array, jax.Array]:
        at_x = intercept + trees.vdot(slope, x)
        return value - at_x + self.tangent_gap(x, value, at_x, slope), trees.abs_vdot(slope, x)

    def gap_of_noise(self, x: Point, g: Point, loss: Any, noise: Point) -> jax.Array:
        slopes = jax.tree.map(lambda g, noise: jnp.stack([g, g + noise, g - noise]), g, noise)
        gaps = jax.vmap(lambda slope: self._gap(x, slope, loss))(slopes)
        rounding = 4 * trees.epsilon(x) * (jnp.abs(self.penalty_at(x)) + trees.abs_vdot(g, x))
        return jnp.abs(gaps[1:] - gaps[0]).mean() + rounding

    def residual(self, x: Point, g: Point) -> jax.Array:
        strength = trees.scalar(self.strength, x)
        return trees.norm(self._gather(lambda pair, *parts: pair.residual(*parts, strength), x, g))

    def separates(self, part: PyTree) -> bool:
        def is_separate(pair: Pair, part: PyTree) -> bool:
            is_whole = not any(map(is_masked, jax.tree.leaves(part, is_leaf=is_masked)))
            return pair.set.separates(part) and (is_whole or isinstance(pair.penalty, Entrywise))

        return all(jax.tree.leaves(self._map(is_separate, part)))

    def split(self, x: Point) -> list[Geometry] | None:
        domains = super().split(x)
        penalties = domains and split_penalty(self.penalty, x)
        if not domains or not penalties:
            return None
        return [
            own if isinstance(penalty, Zero) else self.tree_unflatten((), (own.domain, penalty, None, self.strength))
            for own, penalty in zip(domains, penalties, strict=True)
        ]

    def on_one_vector(self, x: Point) -> Geometry | None:
        if not isinstance(self.penalty, Entrywise) or (flat := super().on_one_vector(x)) is None:
            return None
        penalty = with_flat_parameters(self.penalty, self.penalty._data, x)
        return self.tree_unflatten((), (flat.domain, penalty, self.loss_bound, self.strength))

    def check_fits(self, x: Point) -> None:
        super().check_fits(x)
        self.penalty._check_fits(x)
        pairs_for(self.domain, self.penalty, x)

    def usable_metric(self, metric: Point) -> Point:
        return self._map(lambda pair, part: pair.usable_metric(part), metric)

    def snapshot(self, x: Point) -> Self:
        domain = Geometry(self.domain).snapshot(x).domain
        return self.tree_unflatten((), (domain, self.penalty._snapshot(x), self.loss_bound, self.strength))
