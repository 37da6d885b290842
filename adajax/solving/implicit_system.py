"""The linear system behind the derivative of an answer, solved accurately or not at all.

In coordinates that equilibrate the problem, its matrix is A = I − Z + ZH. Z is the Jacobian of the backward step,
which is symmetric, and H is that of the operator.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, trees
from adajax._base.control import while_loop
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.methods.core.linear import Linear, dense_matrix, gain, iterate, transpose

_DENSE_SIZE, _MOST_RESTARTS = 256, 20
_MOST_ERROR = 0.02  # relative, as estimated by the last step of refinement


def solve_checked(z: Linear, h: Linear, rhs: Point, is_symmetric: bool) -> Point:
    """The u with Au = rhs, or NaN if there is none or it cannot be found. `is_symmetric` says that H is."""
    # One vector, because JAX cannot transpose a solve if some leaf of its right-hand side is constant.
    vector, unravel = trees.ravel(rhs)

    def on_vectors(linear: Linear) -> Linear:
        return lambda v: trees.ravel(linear(unravel(v)))[0]

    return unravel(_solve(on_vectors(z), on_vectors(h), vector, is_symmetric))


def _solve(z: Linear, h: Linear, rhs: jax.Array, is_symmetric: bool) -> jax.Array:
    def matvec(v: Point) -> Point:
        return optax.tree.add(v, z(optax.tree.sub(h(v), v)))

    def solve(matvec: Linear, rhs: Point, is_transposed: bool) -> Point:
        if optax.tree.size(rhs) <= _DENSE_SIZE:
            return _refined(matvec, _by_pseudo_inverse(matvec, rhs), rhs)
        return _refined(
            matvec, _by_conjugate_gradients(z, h, is_transposed) if is_symmetric else _by_gmres(matvec), rhs
        )

    return jax.lax.custom_linear_solve(matvec, rhs, lambda a, b: solve(a, b, False), lambda a, b: solve(a, b, True))


def _refined(matvec: Linear, inverse: Linear, rhs: Point) -> Point:
    """Iterative refinement with an approximate inverse. The size of the last correction estimates the error."""
    unit, length = trees.normalize(rhs)

    def refine(_: int, carry: Any) -> Any:
        correction = inverse(optax.tree.sub(unit, matvec(carry[0])))
        return optax.tree.add(carry[0], correction), trees.norm(correction)

    u, correction = jax.lax.fori_loop(0, 3, refine, vary_alike((optax.tree.zeros_like(unit), length)))
    residual, size = trees.distance(matvec(u), unit), trees.norm(u)
    is_solved = (residual <= 256 * trees.epsilon(u) * (1 + jnp.maximum(gain(matvec, u), 1) * size)) & (residual < 0.5)
    return optax.tree.scale(jnp.where(is_solved & (correction <= _MOST_ERROR * size), length, jnp.nan), u)


def _by_pseudo_inverse(matvec: Linear, like: Point) -> Linear:
    inverse = factorizations.pinv(dense_matrix(matvec, like), 2 * trees.epsilon(like))
    return lambda v: jnp.matmul(inverse, v, precision="highest")


def _limits(rhs: Point) -> tuple[float, int]:
    return trees.epsilon(rhs) ** 0.6, min(1000 + 20 * optax.tree.size(rhs), 2**20)


def _by_conjugate_gradients(z: Linear, h: Linear, is_transposed: bool) -> Linear:
    """A⁻¹ = I + ZS⁺Z(I − H), where S = Z − Z² + ZHZ is symmetric and as well conditioned as A."""

    def complement(v: Point) -> Point:
        return optax.tree.sub(v, h(v))

    def on_face(v: Point) -> Point:
        def symmetric(w: Point) -> Point:
            return z(optax.tree.sub(w, complement(z(w))))

        return z(iterate(symmetric, None, z(v), optax.tree.zeros_like(v), *_limits(v)))

    return lambda v: optax.tree.add(v, complement(on_face(v)) if is_transposed else on_face(complement(v)))


def _by_gmres(matvec: Linear) -> Linear:
    """Restarted GMRES. It can stagnate on a rotation, for which least-squares iterations then finish the work."""

    def inverse(rhs: Point) -> Point:
        tol, steps = _limits(rhs)
        unit, length = trees.normalize(rhs)
        restart = max(min(100, 2**26 // optax.tree.size(rhs)), 5)
        guess = _gmres(matvec, unit, tol, restart)
        guess = trees.select(trees.all_finite(guess), guess, optax.tree.zeros_like(rhs))
        return optax.tree.scale(length, iterate(matvec, transpose(matvec), unit, guess, tol, steps))

    return inverse


@jax.default_matmul_precision("highest")
def _gmres(matvec: Linear, rhs: jax.Array, tol: float, restart: int) -> jax.Array:
    def arnoldi(k: jax.Array, carry: Any) -> Any:
        basis, hessenberg = carry
        image, column = matvec(basis[k]), 0
        for _ in range(2):  # the second pass restores the orthogonality that rounding loses
            overlaps = basis @ image
            image, column = image - overlaps @ basis, column + overlaps
        direction, length = trees.normalize(image)
        direction = jnp.where(length > trees.epsilon(rhs) * trees.norm(column), direction, 0)
        return basis.at[k + 1].set(direction), hessenberg.at[:, k].set(jnp.asarray(column).at[k + 1].set(length))

    def cycle(carry: Any) -> Any:
        cycles, x, residual = carry
        first, length = trees.normalize(residual)
        empty = (
            jnp.zeros((restart + 1, rhs.size), rhs.dtype).at[0].set(first),
            jnp.zeros((restart + 1, restart), rhs.dtype),
        )
        basis, hessenberg = jax.lax.fori_loop(0, restart, arnoldi, vary_alike(empty))
        x = x + length * factorizations.pinv(hessenberg, trees.epsilon(rhs))[:, 0] @ basis[:-1]
        return cycles + 1, x, rhs - matvec(x)

    def unfinished(carry: Any) -> jax.Array:
        return (carry[0] < _MOST_RESTARTS) & (trees.norm(carry[2]) > tol)

    return while_loop(unfinished, cycle, (jnp.zeros((), jnp.int32), jnp.zeros_like(rhs), rhs))[1]
