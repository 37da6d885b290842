"""A simplex with a floor on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_axis, as_float_tree, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRows, Set, check_axis, fit
from adajax.sets.pieces import Pieces, checked_total, row_max, rows_of, totals_of, with_totals
from adajax.sets.simplex import project_row, relative_by_row, simplex_gap

_TOO_HIGH = "The set is empty: the entries of `floor` add up to more than `total`. Lower `floor` or raise `total`."


class FlooredSimplex(Set):
    """x ≥ floor and Σx = total, as for probabilities that must stay away from 0.

    Args:
        floor: A number, an array, or a pytree of them that matches the point.
        total: The sum. With an `axis` it may be an array with one for each slice, or a pytree of those.
        axis: If given, every slice of every leaf along this axis has that sum.

    Examples:
        >>> print(sets.FlooredSimplex(0.125).project([0.0, 0.0, 2.0]))
        [0.125 0.125 0.75 ]
    """

    _data = ("floor", "total")
    _static = ("axis",)
    _bounded = True

    def __init__(self, floor: PyTree, total: PyTree = 1.0, axis: int | None = None) -> None:
        self.floor = require_finite(as_float_tree(floor, "floor"), "floor")
        self.axis = None if axis is None else as_axis(axis)
        self.total = checked_total(total, self.axis, -np.inf)

    def _check_fits(self, x: PyTree) -> list[Any]:
        """For each array of rows, what is left of the total above the floor."""
        xp, eps = jnp if is_traced(self) else np, trees.epsilon(x)
        floors = [leaf for leaf in jax.tree.leaves(fit(self.floor, x, "floor", xp)) if leaf.size]
        if self.axis is None:
            sums = [(Pieces(floors).sum(), abs(Pieces(floors)).sum())] if floors else []
        else:
            check_axis(x, self.axis)
            sums = [(floor.sum(self.axis)[..., None], abs(floor).sum(self.axis)[..., None]) for floor in floors]

        def rest(total: Any, least: Any, size: Any) -> Any:
            left, rounding = total - least, 4 * eps * size
            return xp.maximum(require(left, lambda _, left, rounding: left >= -rounding, _TOO_HIGH, rounding), 0)

        return [rest(total, *own) for total, own in zip(totals_of(self.total, self.axis, x, xp), sums, strict=True)]

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        return with_totals(self.floor, np.inf, 1.0, self.total, self.axis, x)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        floor, rests = fit(self.floor, x, "floor"), map(jnp.asarray, self._check_fits(x))
        guess = None if near is None else optax.tree.sub(near, floor)
        rows, restore = rows_of(self.axis, optax.tree.sub(x, floor), metric, guess)
        above = [
            project_row(row, rest, relative_by_row(weights), guess)
            for (row, weights, guess), rest in zip(rows, rests, strict=True)
        ]
        return optax.tree.add(floor, restore(above))

    def _support(self, g: PyTree) -> jax.Array:
        tops = [row_max(row) for (row,) in rows_of(self.axis, g)[0]]
        return trees.vdot(g, fit(self.floor, g, "floor")) + trees.vdot(tops, self._check_fits(g))

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        floor = fit(self.floor, x, "floor")
        rows = rows_of(self.axis, optax.tree.sub(x, floor), g)[0]
        gaps = [simplex_gap(row, slopes, rest) for (row, slopes), rest in zip(rows, self._check_fits(x), strict=True)]
        return 2 * trees.epsilon(x) * trees.abs_vdot(g, floor) + trees.total(gaps)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        rests = [jnp.asarray(rest) for rest in self._check_fits(x)]
        return 2**0.5 * trees.norm(rests) if ord == 2 else trees.max_abs(rests)
