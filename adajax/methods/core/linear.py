"""Linear systems given by a matrix-vector product on pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, trees
from adajax._base.control import while_loop
from adajax._base.trees import PyTree, Scalar
from adajax._base.varying import vary_alike

Linear = Callable[[PyTree], PyTree]

# Up to this many unknowns, forming the matrix is faster than iterating.
DENSE_SIZE = 64


def dense_matrix(matvec: Linear, like: PyTree) -> jax.Array:
    vector, unravel = trees.ravel(like)
    identity = vary_alike(jnp.eye(vector.size, dtype=vector.dtype), vector)
    return jax.vmap(lambda column: trees.ravel(matvec(unravel(column)))[0], out_axes=1)(identity)


def gain(matvec: Linear, like: PyTree) -> jax.Array:
    """A rough size of the map, from one product."""
    return trees.norm(matvec(trees.normalize(trees.irregular_like(like))[0]))


def solve_linear(matvec: Linear, rhs: PyTree, tol: Scalar, max_steps: Scalar, *, symmetric: bool = False) -> PyTree:
    """x with ‖matvec(x) − rhs‖ ≤ tol·‖rhs‖, if `max_steps` iterations suffice. Differentiable."""

    def solve(matvec: Linear, rhs: PyTree, transposed: Linear) -> PyTree:
        guess = optax.tree.zeros_like(rhs)
        if optax.tree.size(rhs) <= DENSE_SIZE:
            vector, unravel = trees.ravel(rhs)
            direct = unravel(factorizations.solve_without_derivative(dense_matrix(matvec, rhs), vector))
            guess = trees.select(trees.all_finite(direct), direct, guess)  # if singular, iterate from 0
        return iterate(matvec, None if symmetric else transposed, rhs, guess, tol, max_steps)

    return jax.lax.custom_linear_solve(
        matvec,
        rhs,
        lambda forward, b: solve(forward, b, transpose(matvec)),
        lambda backward, b: solve(backward, b, matvec),
        symmetric=symmetric,
    )


def transpose(matvec: Linear) -> Linear:
    return lambda v: jax.vjp(matvec, optax.tree.zeros_like(v))[1](v)[0]


def iterate(
    matvec: Linear, transposed: Linear | None, rhs: PyTree, guess: PyTree, tol: Scalar, max_steps: Scalar
) -> PyTree:
    """Conjugate gradients: plain if `transposed` is None, else on the least-squares problem (CGLS)."""
    residual, length = trees.normalize(optax.tree.sub(rhs, matvec(guess)))
    goal = trees.divide(tol * trees.norm(rhs), length, jnp.inf)
    # With the map and the residual scaled to 1, no square below can overflow.
    shrink = trees.divide(1.0, gain(matvec, rhs), 1.0)
    noise = trees.epsilon(rhs) ** 2

    def descent(residual: PyTree) -> PyTree:
        return residual if transposed is None else optax.tree.scale(shrink, transposed(residual))

    def unfinished(carry: Any) -> jax.Array:
        steps, _, residual, _, slope = carry
        error = trees.vdot(residual, residual)
        return (steps < max_steps) & (error > goal**2) & (slope > 16 * noise * error)

    def step(carry: Any) -> Any:
        steps, x, residual, direction, slope = carry
        image = optax.tree.scale(shrink, matvec(direction))
        alpha = trees.divide(slope, trees.vdot(direction if transposed is None else image, image))
        x, residual = optax.tree.add_scale(x, alpha, direction), optax.tree.add_scale(residual, -alpha, image)
        steepest = descent(residual)
        slope_next = jnp.where(alpha == 0, 0, trees.vdot(steepest, steepest))
        return (
            steps + 1,
            x,
            residual,
            optax.tree.add_scale(steepest, slope_next / slope, direction),
            slope_next,
        )

    first = descent(residual)
    start = trees.scalar(0, rhs), optax.tree.zeros_like(rhs), residual, first, trees.vdot(first, first)
    return optax.tree.add_scale(guess, length * shrink, while_loop(unfinished, step, start)[1])
