"""The linear system behind the derivative of an answer, solved accurately or not at all.

In coordinates that equilibrate the problem, its matrix is A = I − Z + ZH. Z is the Jacobian of the backward step,
which is symmetric, and H is that of the operator. A may be singular, as it is where the solution is not unique. A
right-hand side in its range then has many solutions, and any of them gives the derivative of what is unique.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import factorizations, rounding, trees
from adajax._base.control import while_loop
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.methods.core.conjugate import flat_curvature
from adajax.methods.core.linear import Linear, dense_matrix, gain, iterate, transpose

DENSE_SIZE = 256
_MOST_RESTARTS, _REFINEMENTS = 20, 3
_MOST_ERROR = 0.02  # relative, as estimated by the last step of refinement
_BY_CHANCE = 1e-3  # an irregular vector, whose entries are about 1, seldom has less than this along a direction

Inverse = Callable[[jax.Array, Any], jax.Array]  # of a right-hand side, and of a residual that is small enough


class System(NamedTuple):
    """Z and H on flat vectors, because JAX cannot transpose a solve if some leaf of its right-hand side is constant."""

    z: Linear
    h: Linear
    is_symmetric: bool  # whether H is

    @classmethod
    def on_vectors(cls, z: Linear, h: Linear, like: Point, is_symmetric: bool) -> "System":
        unravel = trees.ravel(like)[1]
        return cls(lambda v: trees.ravel(z(unravel(v)))[0], lambda v: trees.ravel(h(unravel(v)))[0], is_symmetric)

    def times(self, v: jax.Array) -> jax.Array:
        return v + self.z(self.h(v) - v)

    def solve(self, rhs: jax.Array) -> jax.Array:
        """The u with Au = rhs, or NaN if there is none."""

        def solve(times: Linear, rhs: jax.Array, is_transposed: bool) -> jax.Array:
            return _refined(times, self.inverse(rhs, times, is_transposed), rhs)

        solvers = (lambda times, rhs: solve(times, rhs, False)), (lambda times, rhs: solve(times, rhs, True))
        return jax.lax.custom_linear_solve(self.times, rhs, *solvers)

    def inverse(self, like: jax.Array, times: Linear | None = None, is_transposed: bool = False) -> Inverse:
        """A rough one, of A or of its transpose `times`. It leaves out the directions that rounding drowns."""
        times = times or self.times
        if like.size <= DENSE_SIZE:
            matrix = factorizations.pinv(dense_matrix(times, like), _least_singular_value(like))
            return lambda v, _: factorizations.product(matrix, v)
        return _by_conjugate_gradients(self.z, self.h, is_transposed) if self.is_symmetric else _by_gmres(times)

    def has_weak_direction(self, like: jax.Array) -> jax.Array:
        """Whether rounding drowns a direction that is not exactly flat. No solution of the system can then be trusted.

        A alone cannot tell those apart. But once all other parts are removed from an irregular vector, its curvature
        can, since that is accurate down to ε².
        """
        inverse, start = self.inverse(like), trees.irregular_like(like)
        drowned = _least_singular_value(like) * jnp.maximum(gain(self.times, like), 1)

        def cleaned(v: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Only the last round goes down to what is drowned. So it removes no strong part, which would hide that.
            enough = jnp.where(number < _REFINEMENTS - 1, drowned, trees.epsilon(v) / 4) * trees.norm(v)
            # After the first round, v − Zv is only rounding.
            removed = inverse(jnp.where(number == 0, self.times(v), self.z(self.h(v))), enough)
            return self.z(v - removed), removed

        def curvature(v: jax.Array) -> jax.Array:
            """It is NaN if the vector is too short to count."""
            unit, length = trees.normalize(v)
            return jnp.where(length > _BY_CHANCE, jnp.abs(trees.vdot(unit, self.z(self.h(unit)))), jnp.nan)

        # What is left is flat or weak. An iterative inverse may remove a weak direction in a later round after all.
        # So what it removes then counts if rounding drowns it.
        left, removed = jax.lax.scan(cleaned, start, jnp.arange(_REFINEMENTS))
        curvatures = jax.lax.map(curvature, removed.at[0].set(left))
        is_curved = curvatures > flat_curvature(like)
        return is_curved[0] | jnp.any(is_curved & (curvatures < drowned))


def _least_singular_value(like: jax.Array) -> float:
    """As a fraction of the largest. Above it, the rounding of a right-hand side costs a percent or two at most."""
    return rounding.OF_A_FUNCTION * trees.epsilon(like)


def _refined(times: Linear, inverse: Inverse, rhs: jax.Array) -> jax.Array:
    """Iterative refinement with an approximate inverse. The size of the last correction estimates the error."""
    unit, length = trees.normalize(rhs)
    size_of_matrix = jnp.maximum(gain(times, rhs), 1)

    def noise(u: jax.Array) -> jax.Array:
        return rounding.OF_A_FUNCTION * trees.epsilon(u) * (1 + size_of_matrix * trees.norm(u))

    def refine(_: int, carry: Any) -> Any:
        correction = inverse(unit - times(carry[0]), noise(carry[0]) / 4)
        return carry[0] + correction, trees.norm(correction)

    u, correction = jax.lax.fori_loop(0, _REFINEMENTS, refine, vary_alike((jnp.zeros_like(unit), length)))
    is_solved = trees.distance(times(u), unit) <= jnp.minimum(16 * noise(u), 0.1)
    return u * jnp.where(is_solved & (correction <= _MOST_ERROR * trees.norm(u)), length, jnp.nan)


def _limits(rhs: jax.Array, enough: Any) -> tuple[jax.Array, int]:
    """The relative tolerance and the most steps. Rounding need not be in the range of A, so it is not solved for."""
    tol = jnp.maximum(trees.epsilon(rhs) ** 0.6, trees.divide(enough, trees.norm(rhs)))
    return tol, min(1000 + 20 * rhs.size, 2**20)


def _by_conjugate_gradients(z: Linear, h: Linear, is_transposed: bool) -> Inverse:
    """A⁻¹ = I + ZS⁺Z(I − H), where S = Z − Z² + ZHZ is symmetric and as well conditioned as A."""

    def symmetric(w: jax.Array) -> jax.Array:
        move = z(w)
        return z(w - move + h(move))

    def inverse(v: jax.Array, enough: Any) -> jax.Array:
        rhs = z(v if is_transposed else v - h(v))
        found = z(iterate(symmetric, None, rhs, jnp.zeros_like(v), *_limits(rhs, enough)))
        return v + (found - h(found) if is_transposed else found)

    return inverse


def _by_gmres(times: Linear) -> Inverse:
    """Restarted GMRES. It can stagnate on a rotation, for which least-squares iterations then finish the work."""

    def inverse(rhs: jax.Array, enough: Any) -> jax.Array:
        tol, steps = _limits(rhs, enough)
        unit, length = trees.normalize(rhs)
        guess = _gmres(times, unit, tol, restart=max(min(100, 2**26 // rhs.size), 5))
        guess = jnp.where(trees.all_finite(guess), guess, 0)
        return length * iterate(times, transpose(times), unit, guess, tol, steps)

    return inverse


@jax.default_matmul_precision("highest")
def _gmres(matvec: Linear, rhs: jax.Array, tol: jax.Array, restart: int) -> jax.Array:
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
