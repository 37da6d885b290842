"""Quadratic problems, whose solutions and constants have closed forms."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import factorizations
from adajax._base.inputs import (
    as_count,
    as_dense,
    as_floats,
    as_key,
    as_matrix,
    as_number,
    as_vector,
    is_readable,
    require,
)
from adajax.problems.base import Known, Minimization, MinMax


def quadratic(key: jax.Array, spectrum: Any, domain: Any = None) -> Minimization:
    """Builds a random convex quadratic with given eigenvalues, to test how conditioning affects a method.

    The objective is ½(x − c)ᵀH(x − c), where H has random orthogonal eigenvectors and c is standard normal.
    The start is 0.

    Args:
        key: The PRNG key that the eigenvectors and c are drawn from.
        spectrum: The eigenvalues of H, each at least 0. There is one unknown for each.
        domain: The set that x must lie in. By default there is no constraint.

    Examples:
        >>> print(problems.quadratic(jax.random.key(0), [1, 10, 100]).known.lipschitz)
        100.0
    """
    spectrum = require(
        as_vector(spectrum, "spectrum"), lambda _, s: s >= 0, "`spectrum` must be at least 0 in every entry."
    )
    basis_key, center_key = jax.random.split(as_key(key))
    draw_basis = functools.partial(jax.random.orthogonal, n=spectrum.size, dtype=spectrum.dtype)
    basis = factorizations.one_at_a_time(draw_basis)(basis_key)
    hessian = jnp.matmul(basis * spectrum[None], basis.T, precision="highest")
    args = hessian, jax.random.normal(center_key, spectrum.shape, spectrum.dtype), spectrum
    return Minimization(_quadratic, np.zeros(spectrum.size, spectrum.dtype), domain, args)._knowing(_spectrum_facts)


def _quadratic(x: jax.Array, hessian: jax.Array, center: jax.Array, _: jax.Array) -> jax.Array:
    return (x - center) @ hessian @ (x - center) / 2


def _spectrum_facts(problem: Minimization) -> Known:
    _, center, spectrum = problem.args
    solution, value = (center, 0.0) if problem._geometry().is_everything else (None, None)
    return Known(solution, value, spectrum.max(), spectrum.min())


def least_squares(matrix: Any, target: Any, domain: Any = None, *, penalty: Any = None) -> Minimization:
    """Builds the problem of minimising ½‖Ax − b‖² over a set, starting from 0.

    Args:
        matrix: The matrix A, dense or sparse.
        target: The vector b, with one entry for each row of A.
        domain: The set that x must lie in. By default there is no constraint.
        penalty: A penalty to add.

    Examples:
        >>> print(adajax.solve(problems.least_squares([[1, 0], [0, 1]], [2, -1], sets.NonNegative())).params)
        [2. 0.]
    """
    matrix = as_matrix(matrix, "matrix")
    args = matrix, as_vector(target, "target", matrix.shape[0]).astype(matrix.dtype)
    return Minimization(
        _squares, np.zeros(matrix.shape[1], matrix.dtype), domain, args, penalty=penalty, lower_bound=0.0
    )._knowing(_squares_facts)


def random_least_squares(key: jax.Array, rows: int = 200, columns: int = 100, domain: Any = None) -> Minimization:
    """Builds a `least_squares` problem with random data.

    The entries of A are normal with variance 1/rows, and those of b are standard normal.

    Args:
        key: The PRNG key that A and b are drawn from.
        rows: The number of equations.
        columns: The number of unknowns.
        domain: The set that x must lie in. By default there is no constraint.
    """
    matrix_key, target_key = jax.random.split(as_key(key))
    shape = as_count(rows, "rows"), as_count(columns, "columns")
    matrix = jax.random.normal(matrix_key, shape) / rows**0.5
    return least_squares(matrix, jax.random.normal(target_key, shape[:1]), domain)


def _squares(x: jax.Array, matrix: Any, target: jax.Array) -> jax.Array:
    return jnp.sum((matrix @ x - target) ** 2) / 2


def _squares_facts(problem: Minimization) -> Known:
    matrix, target = problem.args
    if is_readable(problem.args):  # float32 would take real data's small singular values for 0
        solution, _, _, singular = np.linalg.lstsq(np.asarray(as_dense(matrix), float), np.asarray(target, float))
    else:
        inverse = factorizations.pinv(as_dense(matrix), float(jnp.finfo(matrix.dtype).eps))
        solution, singular = factorizations.product(inverse, target), factorizations.singular_values(as_dense(matrix))
    solution, singular = jnp.asarray(solution, matrix.dtype), jnp.asarray(singular, matrix.dtype)
    facts = Known(None, None, singular[0] ** 2, singular[-1] ** 2 if singular.size == solution.size else 0.0)
    return (
        facts._replace(solution=solution, value=problem.value(solution)) if problem._geometry().is_everything else facts
    )


def differencing_least_squares(key: jax.Array, size: int = 100) -> Minimization:
    """Builds a badly conditioned least-squares problem whose solution is known.

    The objective is ½‖Dᵀx − b‖², where D is the n × (n + 1) differencing matrix and b is standard normal. Its
    condition number κ grows as n².

    Args:
        key: The PRNG key that b is drawn from.
        size: The number of unknowns, n.
    """
    target = jax.random.normal(as_key(key), (as_count(size, "size") + 1,))
    return Minimization(_differences, np.zeros(size, target.dtype), args=(target,))._knowing(_differences_facts)


def _differences(x: jax.Array, target: Any = 0.0) -> jax.Array:
    return jnp.sum((jnp.diff(jnp.pad(x, 1)) - target) ** 2) / 2


def _path_constants(size: int) -> tuple[float, float]:
    """The extreme eigenvalues of the tridiagonal matrix (−1, 2, −1)."""
    angle = np.pi / (2 * size + 2)
    return 4 * np.cos(angle) ** 2, 4 * np.sin(angle) ** 2


def _differences_facts(problem: Minimization) -> Known:
    (target,) = problem.args
    solution = jnp.cumsum(target - target.mean())[:-1]
    return Known(solution, target.size * target.mean() ** 2 / 2, *_path_constants(solution.size))


def nesterov_worst(size: int = 100) -> Minimization:
    """Builds Nesterov's worst-case quadratic, which gives the lower bound on the rate of first-order methods.

    The objective is ½(x₁² + xₙ² + Σ(xᵢ − xᵢ₊₁)²) − x₁. From the start at 0, a method that moves in the span of its
    gradients can change only the first k coordinates in k steps.

    Args:
        size: The number of unknowns, n.

    Examples:
        >>> print(problems.nesterov_worst(3).known.value)
        -0.375
    """
    return Minimization(_worst, np.zeros(as_count(size, "size")))._knowing(_worst_facts)


def _worst(x: jax.Array) -> jax.Array:
    return _differences(x) - x[0]


def _worst_facts(problem: Minimization) -> Known:
    n = problem.x0.size
    return Known(as_floats(1 - np.arange(1, n + 1) / (n + 1), "x"), -n / (2 * n + 2), *_path_constants(n))


def quadratic_game(key: jax.Array, size: int = 20, strong_monotonicity: Any = 0.1) -> MinMax:
    """Builds a random unconstrained quadratic game whose saddle point (x*, y*) is known.

    The function is (μ/2)‖u‖² + uᵀBv − (μ/2)‖v‖², where u = x − x* and v = y − y*. The entries of x* and y* are
    standard normal, and those of B are normal with variance 1/size.

    Args:
        key: The PRNG key that B and the saddle point are drawn from.
        size: The number of unknowns of each player.
        strong_monotonicity: The constant μ with which the game is strongly monotone. At 0 the game is bilinear.
    """
    size, mu = as_count(size, "size"), as_number(strong_monotonicity, "strong_monotonicity")
    coupling_key, saddle_key = jax.random.split(as_key(key))
    coupling = jax.random.normal(coupling_key, (size, size)) / size**0.5
    args = coupling, tuple(jax.random.normal(saddle_key, (2, size))), mu
    zeros = np.zeros(size, coupling.dtype)
    return MinMax(_saddle, zeros, zeros, args=args)._knowing(_saddle_facts)


def _saddle(x: jax.Array, y: jax.Array, coupling: jax.Array, saddle: Any, mu: jax.Array) -> jax.Array:
    u, v = x - saddle[0], y - saddle[1]
    return mu / 2 * (u @ u - v @ v) + u @ coupling @ v


def _saddle_facts(game: MinMax) -> Known:
    coupling, saddle, mu = game.args
    return Known(saddle, 0.0, jnp.hypot(factorizations.spectral_norm(coupling), mu), mu)
