"""Sets given by linear equations or one linear inequality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import factorizations, trees
from adajax._base.inputs import as_float_tree, as_floats, as_number, is_traced, require, require_finite
from adajax._base.trees import PyTree
from adajax.sets.base import BoxAndRows, Set, all_leaves, fit, relative_metric

_CHEAP_INVERSE = 10**5  # operations; a default method projects in a metric only if a new inverse costs less


class _Plane(Set):
    _data = ("normal", "offset")
    _bounded = False
    _per_entry = ("normal",)
    _least_multiplier = -np.inf

    def __init__(self, normal: PyTree, offset: float | jax.Array) -> None:
        normal = require_finite(as_float_tree(normal, "normal"), "normal")

        def has_points(xp: Any, offset: Any, normal: PyTree) -> Any:
            holds_everywhere = offset >= 0 if self._least_multiplier == 0 else offset == 0
            return holds_everywhere | ~all_leaves(xp, lambda leaf: leaf == 0, normal)

        message = "The set is empty: `normal` is 0, and no point meets `offset`. Give a normal that is not 0."
        self.normal, self.offset = (
            normal,
            require(as_number(offset, "offset", minimum=-np.inf), has_points, message, normal),
        )

    def _unit_form(self, x: PyTree) -> tuple[PyTree, jax.Array]:
        """The same set with a normal of length 1. For the whole space both results are 0, and NaN for no point."""
        normal, length = trees.normalize(fit(self.normal, x, "normal"))
        offset = trees.scalar(self.offset, x)
        return normal, trees.divide(offset, length, 0 * offset)

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows:
        least = -np.inf if self._least_multiplier == 0 else self.offset
        return BoxAndRows(weights=trees.ravel(fit(self.normal, x, "normal"))[0], least=least, most=self.offset)

    def _limit(self, multiplier: jax.Array) -> jax.Array:
        return jnp.where(multiplier <= self._least_multiplier, self._least_multiplier, multiplier)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        normal, offset = self._unit_form(x)
        direction = normal if metric is None else optax.tree.div(normal, relative_metric(metric))
        slope = trees.vdot(normal, direction)
        slope = jnp.where(slope == 0, 1, slope)
        multiplier = self._limit((trees.vdot(normal, x) - offset) / slope)
        y = optax.tree.add_scale(x, -multiplier, direction)
        # From far away the first move leaves an error of ε‖x‖, which a second one removes.
        error = jnp.where(multiplier == 0, 0, trees.vdot(normal, y) - offset)
        return optax.tree.add_scale(y, -error / slope, direction)

    def _support(self, g: PyTree) -> jax.Array:
        normal, offset = self._unit_form(g)
        multiplier = self._limit(trees.vdot(normal, g))
        across = trees.norm(optax.tree.add_scale(g, -multiplier, normal))
        return jnp.where(across <= 8 * trees.epsilon(g) * trees.norm(g), multiplier * offset, jnp.inf)

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        normal, offset = self._unit_form(x)
        slack = offset - trees.vdot(normal, x)
        slack = jnp.where(jnp.abs(slack) <= 4 * trees.epsilon(x) * trees.norm(x), 0, slack)
        return trees.norm(optax.tree.add_scale(g, self._limit(-trees.vdot(normal, g) - slack), normal))


class Hyperplane(_Plane):
    """⟨normal, x⟩ = offset.

    Args:
        normal: A number, an array, or a pytree of them that matches the point.
        offset: A number. With a normal of 0 the set is the whole space, or empty, which is an error.
    """

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return trees.scalar(jnp.where((optax.tree.size(x) == 1) & (trees.max_abs(self.normal) > 0), 0, jnp.inf), x)


class Halfspace(_Plane):
    """⟨normal, x⟩ ≤ offset.

    Args:
        normal: A number, an array, or a pytree of them that matches the point.
        offset: A number. With a normal of 0 the set is the whole space, or empty, which is an error.
    """

    _least_multiplier = 0.0


class Affine(Set):
    """matrix @ x = rhs, where x is the point's leaves, flattened and joined in pytree order.

    The constructor computes a dense pseudo-inverse. A projection in a metric computes a new one.

    Args:
        matrix: Shape (equations, size of the point). Rows may depend on each other.
        rhs: Shape (equations,), or one number for all.
    """

    _data = ("matrix", "rhs", "_inverse")
    _bounded = False

    def __init__(self, matrix: Any, rhs: Any) -> None:
        matrix = require_finite(as_floats(matrix, "matrix"), "matrix")
        rhs = require_finite(as_floats(rhs, "rhs"), "rhs")
        if matrix.ndim != 2 or rhs.shape not in ((), matrix.shape[:1]):
            raise ValueError(f"`matrix` has shape {matrix.shape} and `rhs` {rhs.shape}. Give shapes (m, n) and (m,).")
        xp = jnp if is_traced((matrix, rhs)) else np
        dtype = trees.working_dtype((matrix, rhs))
        rank_cut = max(matrix.shape) * float(np.finfo(trees.working_dtype(matrix)).eps)
        matrix, rhs = xp.asarray(matrix, dtype), xp.broadcast_to(xp.asarray(rhs, dtype), matrix.shape[:1])
        # Equal row sizes keep a small equation from passing for a redundant one.
        sizes = xp.abs(matrix).max(axis=1)
        sizes = xp.where(sizes == 0, 1, sizes)[:, None]
        inverse = (
            np.linalg.pinv(matrix / sizes, rtol=rank_cut) if xp is np else factorizations.pinv(matrix / sizes, rank_cut)
        )
        self.matrix, self._inverse = matrix, inverse / sizes.T

        def solvable(xp: Any, rhs: Any, matrix: Any, inverse: Any, sizes: Any) -> Any:
            return _is_consistent(xp, matrix / sizes, rhs / sizes[:, 0], inverse * sizes.T, rank_cut)

        message = "The set is empty: the equations `matrix` @ x = `rhs` contradict each other. Remove one."
        self.rhs = require(rhs, solvable, message, matrix, self._inverse, sizes)

    def _parts(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        if optax.tree.size(x) != self.matrix.shape[1]:
            raise ValueError(
                f"`matrix` has {self.matrix.shape[1]} columns, but the point has {optax.tree.size(x)} entries. "
                "Give one column for each entry."
            )
        return trees.cast((self.matrix, self.rhs, self._inverse), trees.working_dtype(x))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        (matrix, rhs, inverse), (y, unravel) = self._parts(x), trees.ravel(x)
        if metric is not None:
            stretch = trees.ravel(relative_metric(metric, floor=trees.epsilon(x)))[0] ** -0.5
            y = y - stretch * _least_move(matrix * stretch[None], _times(matrix, y) - rhs)
        for _ in range(2):  # the second move removes the rounding of a long first one
            y = y - _times(inverse, _times(matrix, y) - rhs)
        return unravel(y)

    def _usable_metric(self, metric: PyTree) -> PyTree:
        least = trees.max_abs(metric) * trees.epsilon(metric)  # as in `_project`
        return jax.tree.map(lambda leaf: jnp.maximum(leaf, least), super()._usable_metric(metric))

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return self.matrix.shape[0] ** 2 * self.matrix.shape[1] <= _CHEAP_INVERSE

    def _across(self, g: PyTree) -> jax.Array:
        """The length of the part of `g` that is parallel to the set."""
        (matrix, _, inverse), vector = self._parts(g), trees.ravel(g)[0]
        for _ in range(2):
            vector = vector - _times(inverse, _times(matrix, vector))
        return trees.norm(vector)

    def _support(self, g: PyTree) -> jax.Array:
        _, rhs, inverse = self._parts(g)
        value = trees.vdot(trees.ravel(g)[0], _times(inverse, rhs))
        return jnp.where(self._across(g) <= 8 * trees.epsilon(g) * trees.norm(g), value, jnp.inf)

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        return self._across(g)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        matrix, _, inverse = self._parts(x)
        rank = trees.vdot(matrix, inverse.T)
        return trees.scalar(jnp.where(rank > matrix.shape[1] - 0.5, 0, jnp.inf), x)


def _is_consistent(xp: Any, matrix: Any, rhs: Any, inverse: Any, rounding: float) -> Any:
    """For each equation, whether the least-squares solution meets it within the rounding of its own terms."""

    def times(a: Any, b: Any) -> Any:
        return a @ b if xp is np else _times(a, b)

    x = times(inverse, rhs)
    for _ in range(3):  # refinement keeps the rounding of large entries out of the small ones
        x = x + times(inverse, rhs - times(matrix, x))
    terms = times(abs(matrix), abs(x)) + abs(rhs)
    # A dependent equation also inherits the rounding of those that it depends on.
    dependence = abs(xp.eye(len(rhs), dtype=rhs.dtype) - times(matrix, inverse))
    allowed = 10 * rounding * (terms + times(dependence, terms))
    return abs(times(matrix, x) - rhs) <= xp.where(
        abs(matrix).max(axis=1) == 0, 0 * allowed, allowed + rounding**3 * terms.max()
    )


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")


def _least_move(matrix: jax.Array, error: jax.Array) -> jax.Array:
    sizes = jax.lax.stop_gradient(jnp.abs(matrix).max(axis=1))
    sizes = jnp.where(sizes == 0, 1, sizes)
    return _times(factorizations.pinv(matrix / sizes[:, None]), error / sizes)
