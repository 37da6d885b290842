"""The global minimum of ⟨g, s⟩ + ½sᵀHs + (M/6)‖s‖³.

It is the s with (H + λI)s = −g, λ = M‖s‖/2 and H + λI ⪰ 0.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import factorizations, trees
from adajax._base.bits import bisect_floats
from adajax._base.control import while_loop
from adajax._base.trees import PyTree, Scalar
from adajax.methods.core.linear import DENSE_SIZE, Linear, dense_matrix


def minimize_model(
    g: PyTree, hessian: Linear, m: jax.Array, tol: Scalar, max_steps: Scalar
) -> tuple[PyTree, jax.Array]:
    """The minimiser, and how far it is, relatively, from meeting the conditions above."""
    vector, unravel = trees.ravel(g)

    def times(v: jax.Array) -> jax.Array:
        return trees.ravel(hessian(unravel(v)))[0]

    with jax.default_matmul_precision("highest"):
        if vector.size <= DENSE_SIZE:
            s = _dense(vector, dense_matrix(times, vector), m)[0]
            return unravel(s), _stationarity(vector, s, times(s), m)[1]
        s, error = _matrix_free(vector, times, m, tol, max_steps)
    return unravel(s), error


def _stationarity(g: jax.Array, s: jax.Array, hs: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The model's gradient, and its size relative to its terms."""
    cubic = m / 2 * trees.norm(s) * s
    gradient = g + hs + cubic
    return gradient, trees.divide(trees.norm(gradient), trees.norm(g) + trees.norm(cubic))


def _dense(g: jax.Array, hessian: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The minimiser, the least eigenvalue and its eigenvector."""
    limits = jnp.finfo(g.dtype)
    eigenvalues, basis = factorizations.eigh(hessian)
    least_lambda, c = jnp.maximum(-eigenvalues[0], 0), basis.T @ g

    # Searching for λ − least_lambda, not λ, resolves a root that is very near the pole.
    def step_and_radius(excess: jax.Array) -> tuple[jax.Array, jax.Array]:
        shifted = jnp.maximum(eigenvalues + least_lambda, 0) + jnp.maximum(excess, limits.tiny)
        return -c / shifted, 2 * (least_lambda + excess) / m

    def too_long(excess: jax.Array) -> jax.Array:
        s, radius = step_and_radius(excess)
        return (excess < 0) | (trees.norm(s) > radius)

    s, radius = step_and_radius(bisect_floats(too_long, m)[1])
    # The hard case: g has no part along the most negative curvature, so the missing length goes there.
    missing = 1 - trees.divide(trees.norm(s), radius, 1.0) ** 2
    is_hard = (least_lambda > 0) & (missing > 64 * limits.eps)
    s = s.at[0].set(jnp.where(is_hard, trees.hypot(s[0], radius * jnp.sqrt(missing)), s[0]))
    return basis @ s, eigenvalues[0], basis[:, 0]


def _matrix_free(
    g: jax.Array, times: Linear, m: jax.Array, tol: Scalar, max_steps: Scalar
) -> tuple[jax.Array, jax.Array]:
    """Repeatedly solves the model exactly on six vectors.

    They are the step s and the lowest eigenvector v, each with its previous value and its residual, as in
    LOBPCG. Tracking v is what finds the hard case, where no Krylov space of g contains the answer.
    """
    least_steps = 2 * math.log2(g.size)  # enough for a hidden eigenvector to grow from 1/√size

    def step(carry: Any) -> Any:
        steps, (s, v, *others), _ = carry
        columns = jnp.stack([trees.normalize(column)[0] for column in (s, v, *others)], axis=1)
        basis = factorizations.orthonormal_basis(columns)
        images = jax.vmap(times, in_axes=1, out_axes=1)(basis)
        small_s, eigenvalue, small_v = _dense(basis.T @ g, basis.T @ images, m)
        s_next, v_next = basis @ small_s, basis @ small_v
        gradient, error = _stationarity(g, s_next, images @ small_s, m)
        v_residual = images @ small_v - eigenvalue * v_next
        # Some eigenvalue is within ‖v_residual‖ of the estimate. H + λI must be positive with room to spare.
        doubt = 10 * trees.norm(v_residual) - (eigenvalue + m / 2 * trees.norm(s_next))
        error = jnp.maximum(error, trees.divide(doubt, 100 * trees.norm(images)))
        return steps + 1, (s_next, v_next, gradient, v_residual, s, v), error

    def unfinished(carry: Any) -> jax.Array:
        steps, _, error = carry
        return (steps < max_steps) & ((error > tol) | (steps < least_steps))

    v = trees.normalize(trees.irregular_like(g))[0]
    zero = jnp.zeros_like(g)
    start = (
        trees.scalar(0, g),
        (g, v, times(trees.normalize(g)[0]), times(v), zero, zero),
        trees.scalar(jnp.inf, g),
    )
    _, (s, *_), error = while_loop(unfinished, step, start)
    return s, error
