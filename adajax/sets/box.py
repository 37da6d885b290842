"""Sets that bound each coordinate by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_float_tree, is_number_list, is_traced, require
from adajax._base.players import parts_of
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRows, Set, all_leaves, fit, fit_together, split_parameter


class Reals(Set):
    """The whole space: no constraint."""

    _bounded = False
    _is_everything = True
    _per_entry = ()

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        return x

    def _support(self, g: PyTree) -> jax.Array:
        return trees.scalar(jnp.where(trees.max_abs(g) == 0, 0, jnp.inf), g)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return trees.scalar(jnp.inf if optax.tree.size(x) else 0, x)

    def _contains(self, x: PyTree, rounding: float) -> jax.Array:
        return trees.all_finite(x)

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        return BoxAndRows()

    def _split(self, x: PyTree) -> list[Set]:
        return [self] * len(parts_of(x))

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        return trees.norm(g)

    def _separates(self, part: PyTree) -> bool:
        return True


class Box(Set):
    """lower ≤ x ≤ upper.

    Args:
        lower: A number, an array, or a pytree of them that matches the point. `None` or `-inf` means no bound.
        upper: The same for the upper bounds, where `None` or `inf` means no bound.

    Examples:
        >>> print(sets.Box(0, [1, 2]).project([3.0, -1.0]))
        [1. 0.]
    """

    _data = ("lower", "upper")
    _static = ("_bounded",)
    _per_entry = _data

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower, self.upper = bounds = checked_bounds(lower, upper)
        # Inside a container, None may also stand for a part of the point that has no entries, as in Equinox.
        is_known = not is_traced(bounds) and not any(map(_has_absent_part, (lower, upper)))
        self._bounded = bool(all_leaves(np, np.isfinite, bounds)) if is_known else None

    def _map(self, function: Any, x: PyTree, *others: PyTree) -> PyTree:
        return jax.tree.map(function, fit(self.lower, x, "lower"), fit(self.upper, x, "upper"), x, *others)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        return self._map(lambda lower, upper, leaf: clip(leaf, lower, upper), x)

    def _support(self, g: PyTree) -> jax.Array:
        return trees.total(self._map(interval_support, g))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        widths = self._map(lambda lower, upper, _: upper - lower, x)
        return trees.norm(widths) if ord == 2 else trees.max_abs(widths)

    def _contains(self, x: PyTree, rounding: float) -> jax.Array:
        def inside(lower: jax.Array, upper: jax.Array, leaf: jax.Array) -> jax.Array:
            size = jnp.maximum(*(jnp.where(jnp.isinf(bound), 0, jnp.abs(bound)) for bound in (lower, upper)))
            return jnp.abs(leaf - clip(leaf, lower, upper)) <= rounding * size

        return all_leaves(jnp, jnp.all, self._map(inside, x))

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        return BoxAndRows(trees.ravel(fit(self.lower, x, "lower"))[0], trees.ravel(fit(self.upper, x, "upper"))[0])

    def _split(self, x: PyTree) -> list[Set]:
        bounds = zip(split_parameter(self.lower, x, "lower"), split_parameter(self.upper, x, "upper"), strict=True)
        return [Box.tree_unflatten((self._bounded or None,), part) for part in bounds]

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        # Term by term, so that nothing cancels.
        terms = self._map(lambda lower, upper, x, g: interval_support(x - upper, x - lower, g), x, g)
        return jnp.maximum(trees.total(terms), 0) * (1 + 4 * trees.epsilon(x))

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        return trees.norm(self._map(lambda lower, upper, x, g: clip(g, x - upper, x - lower), x, g))

    def _separates(self, part: PyTree) -> bool:
        return True


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)


def _filled(bound: PyTree, infinity: float) -> PyTree:
    """The bound with `infinity` in place of None."""

    def fill(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return np.array(_filled(leaf.tolist(), infinity))
        return infinity if leaf is None else leaf

    return jax.tree.map(fill, bound, is_leaf=lambda node: node is None)


def _has_absent_part(bound: PyTree) -> bool:
    def is_whole(node: Any) -> bool:
        return node is None or is_number_list(_filled(node, 0.0))

    return bound is not None and any(part is None for part in jax.tree.leaves(bound, is_leaf=is_whole))


def checked_bounds(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    def ordered(xp: Any, bounds: tuple[PyTree, PyTree]) -> Any:
        fitted = fit_together(xp, lower=bounds[0], upper=bounds[1])
        return all_leaves(xp, lambda low, high: (low <= high) & (low < np.inf) & (high > -np.inf), *fitted)

    return require(
        (as_float_tree(_filled(lower, -np.inf), "lower"), as_float_tree(_filled(upper, np.inf), "upper")),
        ordered,
        "The set is empty: `lower` is above `upper`, or one is NaN. Give lower ≤ upper in every entry.",
    )


@jax.custom_jvp
def clip(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """`jnp.clip`, except that a tie follows `x` in derivatives instead of splitting in half."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


@clip.defjvp
def _clip_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, lower, upper), (dx, dlower, dupper) = primals, tangents
    y, is_free = clip(x, lower, upper), (lower <= x) & (x <= upper) & (lower < upper)
    return y, jnp.where(is_free, dx, bound_tangent(x, y, lower, upper, dlower, dupper))


def bound_tangent(x: jax.Array, clipped: jax.Array, lower: Any, upper: Any, dlower: Any, dupper: Any) -> jax.Array:
    """The tangent of the bound that holds `clipped`.

    Where lower == upper, that is the bound which x presses against. If it presses against neither, each counts half.
    """
    pinned = jnp.where(x < lower, dlower, jnp.where(x > upper, dupper, (dlower + dupper) / 2))
    return jnp.where(lower == upper, pinned, jnp.where(clipped <= lower, dlower, dupper))


def interval_support(lower: jax.Array, upper: jax.Array, g: jax.Array) -> jax.Array:
    """The largest g·y for y in [lower, upper], where 0·inf is 0."""
    end = jnp.where(g > 0, upper, lower)
    infinite = jnp.isinf(end)
    return jnp.where(infinite & (g != 0), jnp.inf, g * jnp.where(infinite, 0, end))
