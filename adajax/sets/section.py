"""A box cut by one hyperplane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.bits import bisect_floats
from adajax._base.inputs import as_float_tree, as_number, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax._base.varying import vary_alike
from adajax.sets.base import BoxAndRow, Set, all_leaves, fit, fit_together, relative_metric, rounded_gap
from adajax.sets.box import checked_bounds, interval_support
from adajax.sets.pieces import Pieces, Row, divide, entrywise, maximum, row_count, row_max, row_min, rows_of, where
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
        total: The value that the weighted sum must have.

    Examples:
        >>> print(sets.BoxSection(0, 0.5, 1, 1).project([2.0, 0.5, 0.25]))
        [0.5   0.375 0.125]
    """

    _data = ("lower", "upper", "weights", "total")
    _static = ("_bounded",)
    _per_entry = ("lower", "upper", "weights")

    def __init__(self, lower: PyTree, upper: PyTree, weights: PyTree, total: float | jax.Array) -> None:
        self.lower, self.upper = bounds = checked_bounds(lower, upper)
        self.weights = require_finite(as_float_tree(weights, "weights"), "weights")
        self.total = as_number(total, "total", minimum=-np.inf)
        self._bounded = True if not is_traced(bounds) and all_leaves(np, np.isfinite, bounds) else None
        if not is_traced(self):
            model = fit_together(np, lower=self.lower, upper=self.upper, weights=self.weights)[0]
            if hasattr(model, "shape") and model.size > 1:  # otherwise only the point will tell the size
                self._check_fits(model)

    def _parameters(self, x: PyTree, xp: Any = jnp) -> list[PyTree]:
        """`lower`, `upper` and `weights`, each shaped like x."""
        return [fit(getattr(self, name), x, name, xp) for name in self._data[:3]]

    def _as_box_and_row(self, x: PyTree) -> BoxAndRow:
        lower, upper, weights = (trees.ravel(tree)[0] for tree in self._parameters(x))
        return BoxAndRow(lower, upper, weights, self.total, self.total)

    def _check_fits(self, x: PyTree) -> Any:
        """`total`, checked for a point shaped like `x`."""
        xp = jnp if is_traced(self) else np

        def reachable(xp: Any, total: Any, lower: Any, upper: Any, weights: Any) -> Any:
            low, high = _term_ranges(xp, lower, upper, weights)
            rounding = 4 * trees.epsilon(x)
            least, most = low.sum() - rounding * abs(low).sum(), high.sum() + rounding * abs(high).sum()
            return (least <= total) & (total <= most)

        rows = (Pieces(jax.tree.leaves(tree)) for tree in self._parameters(x, xp))
        return require(self.total, reachable, _UNREACHABLE, *rows)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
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
