"""A simplex with a floor on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_axis, as_float_tree, as_number, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax.sets.base import Set, as_rows, check_axis, fit, relative_metric
from adajax.sets.simplex import simplex_gap
from adajax.sets.threshold import project_simplex, project_simplex_in_metric

_TOO_HIGH = "The set is empty: the entries of `floor` add up to more than `total`. Lower `floor` or raise `total`."


class FlooredSimplex(Set):
    """x ≥ floor and Σx = total, as for probabilities that must stay away from 0.

    Args:
        floor: A number, an array, or a pytree of them that matches the point.
        total: The sum.
        axis: If given, every slice of every leaf along this axis has that sum.

    Examples:
        >>> print(sets.FlooredSimplex(0.125).project([0.0, 0.0, 2.0]))
        [0.125 0.125 0.75 ]
    """

    _data = ("floor", "total")
    _static = ("axis",)
    _bounded = True

    def __init__(self, floor: PyTree, total: float | jax.Array = 1.0, axis: int | None = None) -> None:
        self.floor = require_finite(as_float_tree(floor, "floor"), "floor")
        self.total = as_number(total, "total", minimum=-np.inf)
        self.axis = None if axis is None else as_axis(axis)

    def _check_fits(self, x: PyTree) -> list[Any]:
        """For each array of rows, what is left of the total above the floor."""
        xp, eps = jnp if is_traced(self) else np, trees.epsilon(x)
        floors = [leaf for leaf in jax.tree.leaves(fit(self.floor, x, "floor", xp)) if leaf.size]
        if self.axis is None:
            floors = [xp.concatenate([leaf.ravel() for leaf in floors])] if floors else []
        else:
            check_axis(x, self.axis)
            floors = [xp.moveaxis(leaf, self.axis, -1) for leaf in floors]

        def rest(floor: Any) -> Any:
            left = xp.asarray(self.total, floor.dtype) - floor.sum(axis=-1, keepdims=True)
            rounding = 4 * eps * xp.abs(floor).sum(axis=-1, keepdims=True)
            return xp.maximum(require(left, lambda _, left, rounding: left >= -rounding, _TOO_HIGH, rounding), 0)

        return list(map(rest, floors))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        floor = fit(self.floor, x, "floor")
        (rows, restore), rests = as_rows(optax.tree.sub(x, floor), self.axis), map(jnp.asarray, self._check_fits(x))
        guesses = [None] * len(rows) if near is None else as_rows(optax.tree.sub(near, floor), self.axis)[0]
        if metric is None:
            return optax.tree.add(floor, restore(list(map(project_simplex, rows, rests, guesses))))
        weights = map(jnp.vectorize(relative_metric, signature="(n)->(n)"), as_rows(metric, self.axis)[0])
        return optax.tree.add(floor, restore(list(map(project_simplex_in_metric, rows, rests, weights, guesses))))

    def _support(self, g: PyTree) -> jax.Array:
        tops = (row.max(axis=-1, keepdims=True) for row in as_rows(g, self.axis)[0])
        return trees.vdot(g, fit(self.floor, g, "floor")) + trees.vdot(list(tops), self._check_fits(g))

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        above, floor = (
            as_rows(optax.tree.sub(x, fit(self.floor, x, "floor")), self.axis)[0],
            fit(self.floor, x, "floor"),
        )
        rounding = 2 * trees.epsilon(x) * trees.abs_vdot(g, floor)
        return rounding + trees.total(list(map(simplex_gap, above, as_rows(g, self.axis)[0], self._check_fits(x))))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        rests = [jnp.asarray(rest) for rest in self._check_fits(x)]
        return 2**0.5 * trees.norm(rests) if ord == 2 else trees.max_abs(rests)
