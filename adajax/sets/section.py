"""A box cut by one hyperplane."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.bits import bisect_floats
from adajax._base.inputs import as_axis, as_float_tree, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax._base.varying import vary_alike
from adajax.sets.base import BoxAndRows, Set, all_leaves, check_axis, fit, fit_together, relative_metric, rounded_gap
from adajax.sets.box import checked_bounds, interval_support
from adajax.sets.pieces import (
    Pieces,
    Row,
    checked_total,
    divide,
    entrywise,
    maximum,
    row_count,
    row_max,
    row_min,
    rows_of,
    totals_of,
    where,
    with_totals,
)
from adajax.sets.threshold import project_section

_UNREACHABLE = (
    "The set is empty: no point between `lower` and `upper` has the weighted sum `total`. "
    "Change `total` or widen the bounds."
)
_is_infinite = entrywise(jnp.isinf)


class BoxSection(Set):
    """lower ≤ x ≤ upper and ⟨weights, x⟩ = total: a capped simplex, or the dual set of an SVM.

    Its Euclidean `diameter` is an upper bound, as the exact one is a knapsack problem.

    Args:
        lower: A number, an array, or a pytree of them that matches the point. `None` or `-inf` means no bound.
        upper: The same for the upper bounds, where `None` or `inf` means no bound.
        weights: The same for the weights, which are finite and may have any sign.
        total: The value that the weighted sum must have. With an `axis` it may be an array with one for each slice.
        axis: If given, every slice of every leaf along this axis is a section of its own.

    Examples:
        >>> print(sets.BoxSection(0, 0.5, 1, 1).project([2.0, 0.5, 0.25]))
        [0.5   0.375 0.125]
    """

    _data = ("lower", "upper", "weights", "total")
    _static = ("_bounded",)
    axis: int | None = None  # an instance has its own only if it is given, so that earlier ones keep their checksums

    def __init__(self, lower: PyTree, upper: PyTree, weights: PyTree, total: PyTree, axis: int | None = None) -> None:
        self.lower, self.upper = bounds = checked_bounds(lower, upper)
        self.weights = require_finite(as_float_tree(weights, "weights"), "weights")
        if axis is not None:
            self.axis = as_axis(axis)
        self.total = checked_total(total, self.axis, -np.inf)
        self._bounded = True if not is_traced(bounds) and all_leaves(np, np.isfinite, bounds) else None
        if not is_traced(self) and axis is None:
            model = fit_together(np, lower=self.lower, upper=self.upper, weights=self.weights)[0]
            if hasattr(model, "shape") and model.size > 1:  # otherwise only the point will tell the size
                self._check_fits(model)

    @property
    def _per_entry(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self._data[:3] if self.axis is None else None

    def _by_slice(self, operation: Callable[..., Any], x: PyTree, *others: PyTree) -> tuple[list[Any], Any]:
        """`operation(section, x, *others)` on each slice along the axis, and the way back from rows."""

        def on_a_slice(total: jax.Array, row: jax.Array, *parts: Any) -> Any:
            return operation(BoxSection.tree_unflatten((self._bounded,), (*parts[:3], total[0])), row, *parts[3:])

        rows, restore = rows_of(self.axis, x, *self._parameters(x), *others)
        found = []
        for total, own in zip(totals_of(self.total, self.axis, x), rows, strict=True):
            mapped = functools.reduce(lambda function, _: jax.vmap(function), own[0].shape[:-1], on_a_slice)
            found.append(mapped(jnp.broadcast_to(total, (*own[0].shape[:-1], 1)), *own))
        return found, restore

    def _parameters(self, x: PyTree, xp: Any = jnp) -> list[PyTree]:
        """`lower`, `upper` and `weights`, each shaped like x."""
        return [fit(getattr(self, name), x, name, xp) for name in self._data[:3]]

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        return with_totals(self.lower, self.upper, self.weights, self.total, self.axis, x)

    def _check_fits(self, x: PyTree) -> Any:
        """`total`, checked for a point shaped like `x`."""
        xp = jnp if is_traced(self) else np

        def reachable(xp: Any, totals: Any, *parameters: PyTree) -> Any:
            def sums(ends: Pieces) -> list[Any]:
                filled = [leaf for leaf in ends.leaves if leaf.size]
                return [ends.sum()] if self.axis is None else [leaf.sum(self.axis)[..., None] for leaf in filled]

            low, high = _term_ranges(xp, *(Pieces(jax.tree.leaves(tree)) for tree in parameters))
            rounding = 4 * trees.epsilon(x)
            ranges = sums(low - rounding * abs(low)), sums(high + rounding * abs(high))
            totals = totals_of(totals, self.axis, x, xp) or [totals] * len(ranges[0])
            return all_leaves(xp, lambda total, least, most: (least <= total) & (total <= most), totals, *ranges)

        if self.axis is not None:
            check_axis(x, self.axis)
        return require(self.total, reachable, _UNREACHABLE, *self._parameters(x, xp))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        if self.axis is not None:
            self._check_fits(x)
            rows, restore = self._by_slice(BoxSection._project, x, metric)
            return restore(rows)
        metric = optax.tree.ones_like(x) if metric is None else relative_metric(metric)
        [(row, lower, upper, weights, metric)], restore = rows_of(None, x, *self._parameters(x), metric)
        unit = jax.lax.stop_gradient(trees.divide(1.0, trees.max_abs(weights), 1.0))
        total = trees.scalar(self._check_fits(x), x)
        return restore([project_section(row, lower, upper, weights * unit, total * unit, metric)])

    def _tight_bounds(self, x: PyTree, lower: Row, upper: Row, weights: Row) -> tuple[Row, Row]:
        """The range of each coordinate over the set."""
        total = trees.scalar(self._check_fits(x), x)

        def rest(terms: Row, infinity: float) -> Row:
            """For each term, the sum of the others."""
            infinite = trees.cast(_is_infinite(terms), trees.working_dtype(x))
            finite = where(infinite > 0, 0, terms)
            return where(infinite < infinite.sum(), infinity, finite.sum() - finite)

        low, high = _term_ranges(jnp, lower, upper, weights)
        a, b = total - rest(high, jnp.inf), total - rest(low, -jnp.inf)
        a, b = where(weights > 0, a, b), where(weights > 0, b, a)
        implied = divide(a, weights, -jnp.inf), divide(b, weights, jnp.inf)
        return maximum(lower, implied[0]), entrywise(jnp.minimum)(upper, implied[1])

    def _support(self, g: PyTree) -> jax.Array:
        return self._support_and_rounding(g)[0]

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        support, rounding = self._support_and_rounding(optax.tree.scale(-1, g))
        return rounded_gap(x, g, support) + rounding

    def _support_and_rounding(self, g: PyTree) -> tuple[jax.Array, jax.Array]:
        if self.axis is not None:
            found = self._by_slice(BoxSection._support_and_rounding, g)[0]
            return trees.total([own[0] for own in found]), trees.total([own[1] for own in found])
        [(slopes, lower, upper, weights)], _ = rows_of(None, g, *self._parameters(g))
        tight, total = self._tight_bounds(g, lower, upper, weights), trees.scalar(self.total, g)
        lower, upper = where(_is_infinite(lower), tight[0], lower), where(_is_infinite(upper), tight[1], upper)

        def is_left(price: jax.Array) -> jax.Array:
            best = where(slopes > price * weights, upper, lower)
            return where(weights == 0, 0, weights * best).sum() > total

        # By duality every price gives an upper bound, and the best is one of the ratios g/weights.
        ratios = divide(slopes, weights)
        fixed = jax.lax.stop_gradient(ratios)

        def bound(price: jax.Array) -> tuple[jax.Array, jax.Array]:
            price = jnp.clip(price, row_min(fixed), row_max(fixed)).squeeze()
            # In derivatives the price follows the nearest ratio, so that the reduced slope of that entry stays put.
            # The margin is for XLA, which may compute a ratio twice and round it differently.
            distances = where(weights == 0, jnp.inf, abs(fixed - price))
            is_nearest = (weights != 0) & ~(distances > row_min(distances) + 8 * trees.epsilon(g) * jnp.abs(price))
            change = divide(where(is_nearest, ratios - fixed, 0).sum(), row_count(is_nearest, fixed))
            price += jnp.nan_to_num(change).squeeze()
            reduced = slopes - price * weights
            reduced = where(is_nearest, jax.lax.stop_gradient(reduced), reduced)
            best = where(reduced > 0, upper, lower)
            best = where(entrywise(jnp.isfinite)(best), best, 0)
            terms = jnp.abs(price * total) + trees.abs_vdot(abs(slopes) + abs(price * weights), best)
            return price * total + entrywise(interval_support)(lower, upper, reduced).sum(), trees.epsilon(g) * terms

        left, right = map(bound, bisect_floats(is_left, vary_alike(total, g)))
        return trees.select(left[0] <= right[0], left, right)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        if self.axis is not None:
            diameters = self._by_slice(lambda section, row: section._diameter(row, ord), x)[0]
            return trees.norm(diameters) if ord == 2 else trees.max_abs(diameters)
        [(_, lower, upper, weights)], _ = rows_of(None, x, *self._parameters(x))
        lower, upper = self._tight_bounds(x, lower, upper, weights)
        widths = maximum(upper - lower, 0)
        if ord != 2:
            return trees.max_abs(widths)
        # Σdᵢ² ≤ max|dᵢ/wᵢ|·Σ|wᵢdᵢ|, and Σ|wᵢdᵢ| is at most twice the room on either side of the total.
        low, high = _term_ranges(jnp, lower, upper, weights)
        total = trees.scalar(self.total, x)
        room = jnp.maximum(jnp.minimum(total - low.sum(), high.sum() - total), 0)
        spread = 2 * room * trees.max_abs(divide(widths, weights))
        unweighted = trees.norm(where(weights == 0, widths, 0))
        return jnp.fmin(trees.norm(widths), trees.hypot(trees.sqrt(spread), unweighted))


def _term_ranges(xp: Any, lower: Row, upper: Row, weights: Row) -> tuple[Row, Row]:
    """The least and the greatest value of each weightsᵢ·xᵢ over the box."""
    ends = [weights * entrywise(xp.where)(weights == 0, 0, bound) for bound in (lower, upper)]
    return entrywise(xp.minimum)(*ends), entrywise(xp.maximum)(*ends)
