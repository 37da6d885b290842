"""Sets of matrices. Every leaf of a point is a matrix or a stack of them, and each matrix must lie in the set."""

import math

import jax
import jax.numpy as jnp

from adajax._base import factorizations, trees
from adajax._base.inputs import as_number
from adajax._base.trees import PyTree
from adajax.sets import spectral
from adajax.sets.base import Set, cone_support, refuse_metric, uniform_metric
from adajax.sets.threshold import project_simplex


class _MatrixSet(Set):
    _takes_metric, _is_square = False, True

    def _project_matrices(self, matrices: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _check_fits(self, x: PyTree) -> None:
        spectral.check_matrices(x, f"sets.{type(self).__name__}", square=self._is_square)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        self._check_fits(x)
        refuse_metric(self, metric)
        return jax.tree.map(self._project_matrices, x)

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return jax.tree.map(uniform_metric, metric)

    def _lent_sizes(self, sizes: PyTree) -> PyTree:
        return jax.tree.map(_from_the_diagonal if self._is_square else _from_rows_and_columns, sizes)

    def _separates(self, part: PyTree) -> bool:
        return True


def _from_the_diagonal(sizes: jax.Array) -> jax.Array:
    """√(dᵢ·dⱼ) bounds the other entries of a semidefinite matrix with the diagonal d."""
    roots = jnp.sqrt(jnp.diagonal(sizes, axis1=-2, axis2=-1))
    return jnp.where(jnp.identity(roots.shape[-1], bool), 0, roots[..., None] * roots[..., None, :])


def _from_rows_and_columns(sizes: jax.Array) -> jax.Array:
    return jnp.sqrt(sizes.max(axis=-1, keepdims=True)) * jnp.sqrt(sizes.max(axis=-2, keepdims=True))


def _count(x: PyTree) -> int:
    return sum(math.prod(leaf.shape[:-2]) for leaf in jax.tree.leaves(x))


def _positive_part(values: jax.Array, _: jax.Array) -> jax.Array:
    return jnp.where(values <= 0, 0, values)


def _onto_l1_ball(values: jax.Array, radius: jax.Array) -> jax.Array:
    is_inside = (values.sum(axis=-1, keepdims=True) <= radius) & (radius > 0)
    return jnp.where(is_inside, values, project_simplex(values, radius))


class PositiveSemidefinite(_MatrixSet):
    """The symmetric matrices with no negative eigenvalue.

    Examples:
        >>> print(sets.PositiveSemidefinite().project([[0.0, 2.0], [2.0, 0.0]]).round(3))
        [[1. 1.]
         [1. 1.]]
    """

    _bounded = False

    def _project_matrices(self, matrices: jax.Array) -> jax.Array:
        return spectral.shrink_eigenvalues(_positive_part, matrices, trees.scalar(0, matrices))

    def _support(self, g: PyTree) -> jax.Array:
        return cone_support(self, g)


class Spectraplex(_MatrixSet):
    """The positive semidefinite matrices with a given trace, such as density matrices.

    Args:
        trace: A number, at least 0.

    Examples:
        >>> print(sets.Spectraplex().project([[3.0, 0.0], [0.0, 2.5]]))
        [[0.75 0.  ]
         [0.   0.25]]
    """

    _data = ("trace",)
    _bounded = True

    def __init__(self, trace: float | jax.Array = 1.0) -> None:
        self.trace = as_number(trace, "trace")

    def _project_matrices(self, matrices: jax.Array) -> jax.Array:
        return spectral.shrink_eigenvalues(project_simplex, matrices, trees.scalar(self.trace, matrices))

    def _support(self, g: PyTree) -> jax.Array:
        self._check_fits(g)
        return trees.scalar(self.trace, g) * trees.total(jax.tree.map(lambda m: factorizations.eigh(m)[0][..., -1], g))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return trees.scalar(self.trace, x) * ((2 * _count(x)) ** 0.5 if ord == 2 else 1)


class NuclearBall(_MatrixSet):
    """The matrices whose singular values add up to at most `radius`. Solutions in it tend to have a low rank.

    Args:
        radius: A number, at least 0.

    Examples:
        >>> print(sets.NuclearBall(1).project([[3.0, 0.0], [0.0, 1.0]]))
        [[1. 0.]
         [0. 0.]]
    """

    _data = ("radius",)
    _bounded, _is_square = True, False

    def __init__(self, radius: float | jax.Array) -> None:
        self.radius = as_number(radius, "radius")

    def _project_matrices(self, matrices: jax.Array) -> jax.Array:
        return spectral.shrink_singular_values(_onto_l1_ball, matrices, trees.scalar(self.radius, matrices))

    def _support(self, g: PyTree) -> jax.Array:
        self._check_fits(g)
        tops = jax.tree.map(lambda matrices: factorizations.singular_values(matrices)[..., 0], g)
        return trees.scalar(self.radius, g) * trees.total(tops)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return 2 * trees.scalar(self.radius, x) * (_count(x) ** 0.5 if ord == 2 else 1)
