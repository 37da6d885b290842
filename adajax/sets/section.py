"""A box cut by one hyperplane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.bisect import bisect_floats
from adajax._base.inputs import as_float_tree, as_number, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax._base.varying import vary_alike
from adajax.sets.base import BoxAndRow, Set, all_leaves, fit, fit_together, relative_metric, rounded_gap
from adajax.sets.box import checked_bounds, interval_support
from adajax.sets.threshold import project_section

_UNREACHABLE = (
    "The set is empty: no point between `lower` and `upper` has the weighted sum `total`. "
    "Change `total` or widen the bounds."
)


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

    def __init__(self, lower: PyTree, upper: PyTree, weights: PyTree, total: float | jax.Array) -> None:
        self.lower, self.upper = bounds = checked_bounds(lower, upper)
        self.weights = require_finite(as_float_tree(weights, "weights"), "weights")
        self.total = as_number(total, "total", minimum=-np.inf)
        self._bounded = True if not is_traced(bounds) and all_leaves(np, np.isfinite, bounds) else None
        if not is_traced(self):
            model = fit_together(np, lower=self.lower, upper=self.upper, weights=self.weights)[0]
            if hasattr(model, "shape") and model.size > 1:  # otherwise only the point will tell the size
                self._check_fits(model)

    def _vectors(self, x: PyTree, xp: Any = jnp) -> list[Any]:
        trees = (fit(getattr(self, name), x, name, xp) for name in self._data[:3])
        return [xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) for tree in trees]

    def _as_box_and_row(self, x: PyTree) -> BoxAndRow:
        lower, upper, weights = self._vectors(x)
        return BoxAndRow(lower, upper, weights, self.total, self.total)

    def _check_fits(self, x: PyTree) -> Any:
        """`total`, checked for a point shaped like `x`."""
        xp = jnp if is_traced(self) else np

        def reachable(xp: Any, total: Any, lower: Any, upper: Any, weights: Any) -> Any:
            low, high = _term_ranges(xp, lower, upper, weights)
            rounding = 4 * trees.epsilon(x)
            least, most = low.sum() - rounding * abs(low).sum(), high.sum() + rounding * abs(high).sum()
            return (least <= total) & (total <= most)

        return require(self.total, reachable, _UNREACHABLE, *self._vectors(x, xp))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        vector, unravel = trees.ravel(x)
        lower, upper, weights = self._vectors(x)
        metric = jnp.ones_like(vector) if metric is None else trees.ravel(relative_metric(metric))[0]
        unit = jax.lax.stop_gradient(trees.divide(1.0, trees.max_abs(weights), 1.0))
        total = trees.scalar(self._check_fits(x), x)
        return unravel(project_section(vector, lower, upper, weights * unit, total * unit, metric))

    def _tight_bounds(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The range of each coordinate over the set, and the weights."""
        lower, upper, weights = self._vectors(x)
        total = trees.scalar(self._check_fits(x), x)

        def rest(terms: jax.Array, infinity: float) -> jax.Array:
            """For each term, the sum of the others."""
            infinite = jnp.isinf(terms).astype(jnp.int32)
            finite = jnp.where(infinite > 0, 0, terms)
            return jnp.where(infinite.sum(dtype=jnp.int32) > infinite, infinity, finite.sum() - finite)

        low, high = _term_ranges(jnp, lower, upper, weights)
        a, b = total - rest(high, jnp.inf), total - rest(low, -jnp.inf)
        a, b = jnp.where(weights > 0, a, b), jnp.where(weights > 0, b, a)
        implied = trees.divide(a, weights, -jnp.inf), trees.divide(b, weights, jnp.inf)
        return jnp.maximum(lower, implied[0]), jnp.minimum(upper, implied[1]), weights

    def _support(self, g: PyTree) -> jax.Array:
        return self._support_and_rounding(g)[0]

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        support, rounding = self._support_and_rounding(optax.tree.scale(-1, g))
        return rounded_gap(x, g, support) + rounding

    def _support_and_rounding(self, g: PyTree) -> tuple[jax.Array, jax.Array]:
        vector, total = trees.ravel(g)[0], trees.scalar(self.total, g)
        lower, upper, weights = self._vectors(g)
        tight = self._tight_bounds(g)
        lower, upper = (
            jnp.where(jnp.isinf(lower), tight[0], lower),
            jnp.where(jnp.isinf(upper), tight[1], upper),
        )

        def is_left(price: jax.Array) -> jax.Array:
            best = jnp.where(vector > price * weights, upper, lower)
            return jnp.sum(jnp.where(weights == 0, 0, weights * best)) > total

        # By duality every price gives an upper bound, and the best is one of the ratios g/weights.
        ratios = jax.lax.stop_gradient(trees.divide(vector, weights))

        def bound(price: jax.Array) -> tuple[jax.Array, jax.Array]:
            price = jnp.clip(price, ratios.min(), ratios.max())
            reduced = vector - price * weights
            best = jnp.nan_to_num(jnp.where(reduced > 0, upper, lower), posinf=0, neginf=0)
            terms = jnp.abs(price * total) + trees.abs_vdot(jnp.abs(vector) + jnp.abs(price * weights), best)
            return price * total + jnp.sum(interval_support(lower, upper, reduced)), trees.epsilon(g) * terms

        left, right = map(bound, bisect_floats(is_left, vary_alike(total, vector)))
        return trees.select(left[0] <= right[0], left, right)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        lower, upper, weights = self._tight_bounds(x)
        widths = jnp.maximum(upper - lower, 0)
        if ord != 2:
            return widths.max()
        # Σdᵢ² ≤ max|dᵢ/wᵢ|·Σ|wᵢdᵢ|, and Σ|wᵢdᵢ| is at most twice the room on either side of the total.
        low, high = _term_ranges(jnp, lower, upper, weights)
        total = trees.scalar(self.total, x)
        room = jnp.maximum(jnp.minimum(total - low.sum(), high.sum() - total), 0)
        spread = 2 * room * trees.divide(widths, jnp.abs(weights)).max()
        unweighted = trees.norm(jnp.where(weights == 0, widths, 0))
        return jnp.fmin(trees.norm(widths), trees.hypot(trees.sqrt(spread), unweighted))


def _term_ranges(xp: Any, lower: Any, upper: Any, weights: Any) -> tuple[Any, Any]:
    """The least and the greatest value of each weightsᵢ·xᵢ over the box."""
    ends = [weights * xp.where(weights == 0, 0, bound) for bound in (lower, upper)]
    return xp.minimum(*ends), xp.maximum(*ends)
