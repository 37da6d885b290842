"""Linear and quadratic programs. `solve` has a faster method for them."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import matrices, trees
from adajax._base.inputs import as_matrix, as_number, as_vector, is_readable, require
from adajax._base.sparse import is_sparse, with_entries
from adajax.problems.base import Known, Minimization
from adajax.problems.constraints import LinearConstraint
from adajax.sets import NonNegative

_ASYMMETRIC = "`hessian` is not symmetric. Give both triangles, or (P + Pᵀ)/2, which has the same objective."


class Program(Minimization):
    """Its `args` are the Hessian or None, the cost, and the constant."""

    @staticmethod
    def _call(function: Any, name: str, x: jax.Array, args: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        hessian, cost, constant = args
        cost = jnp.asarray(cost, x.dtype)
        curved = jnp.zeros_like(x) if hessian is None else matrices.product(hessian, x)
        return trees.vdot(x, curved / 2 + cost) + trees.scalar(constant, x), cost if hessian is None else curved + cost

    @staticmethod
    def _term_sums(sizes: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        hessian, cost, _ = args
        return jnp.abs(trees.scalar(cost, sizes)) + (0 if hessian is None else matrices.term_sums(hessian, sizes))


class LinearProgram(Program):
    _kind = "linear program"


class QuadraticProgram(Program):
    _kind = "quadratic program"


def linear_program(
    cost: Any, matrix: Any = None, lower: Any = None, upper: Any = None, domain: Any = None, *, constant: Any = 0.0
) -> Minimization:
    """Builds the problem of minimising ⟨cost, x⟩ + constant subject to lower ≤ Ax ≤ upper.

    `solution.multipliers[0]` holds one multiplier for each row.

    Args:
        cost: The vector of costs.
        matrix: The matrix A, dense or sparse, or None if there are no rows.
        lower: The rows' lower bounds, as for a `LinearConstraint`.
        upper: The rows' upper bounds.
        domain: The set that x must lie in. By default it is `sets.NonNegative()`. Use `sets.Box` for other bounds,
            and `sets.Reals()` for none.
        constant: A number to add to the objective.

    Examples:
        >>> solution = adajax.solve(problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=[4, 1]))
        >>> print(solution.params.round(2), solution.multipliers[0].round(2))
        [1. 3.] [2. 1.]
    """
    domain = NonNegative() if domain is None else domain
    return _program(LinearProgram, None, as_vector(cost, "cost"), constant, domain, matrix, lower, upper)


def quadratic_program(
    hessian: Any,
    cost: Any,
    matrix: Any = None,
    lower: Any = None,
    upper: Any = None,
    domain: Any = None,
    *,
    constant: Any = 0.0,
) -> Minimization:
    """Builds the problem of minimising ½xᵀPx + ⟨cost, x⟩ + constant subject to lower ≤ Ax ≤ upper.

    Args:
        hessian: The matrix P, dense or sparse. It must be symmetric, and should have no negative eigenvalue.
        cost: The vector of costs.
        matrix: The matrix A, dense or sparse, or None if there are no rows.
        lower: The rows' lower bounds, as for a `LinearConstraint`.
        upper: The rows' upper bounds.
        domain: The set that x must lie in. By default x is free.
        constant: A number to add to the objective.

    Examples:
        >>> solution = adajax.solve(problems.quadratic_program([[1, 0], [0, 3]], [0, 0], [[1, 1]], lower=4))
        >>> print(solution.params.round(2))
        [3. 1.]
    """
    hessian, cost = as_matrix(hessian, "hessian"), as_vector(cost, "cost")
    if hessian.shape != 2 * cost.shape:
        raise ValueError(f"`hessian` has shape {hessian.shape}, but `cost` has {cost.size} entries. Make it square.")
    return _program(QuadraticProgram, _symmetric(hessian), cost, constant, domain, matrix, lower, upper)


def _symmetric(hessian: Any) -> Any:
    """P and Pᵀ must agree on a vector with no pattern. That takes no more memory than the matrix has entries."""
    with jax.ensure_compile_time_eval() if is_readable(hessian) else contextlib.nullcontext():
        vector = trees.irregular_like(np.zeros(hessian.shape[0], hessian.dtype))
        difference = matrices.product(hessian, vector) - matrices.product(hessian, vector, transposed=True)
        # Data are often rounded to float32 on their way, whatever their dtype is now.
        agrees = jnp.abs(difference) <= 1e-5 * matrices.term_sums(hessian, jnp.ones_like(vector))
    entries = require(hessian.data if is_sparse(hessian) else hessian, lambda _, __, ok: ok, _ASYMMETRIC, agrees)
    return with_entries(hessian, entries) if is_sparse(hessian) else entries


def _program(
    kind: type[Program], hessian: Any, cost: Any, constant: Any, domain: Any, matrix: Any, *bounds: Any
) -> Minimization:
    if matrix is None and any(np.size(bound) for bound in bounds if bound is not None):
        raise ValueError("`lower` and `upper` bound the rows of `matrix`, which is None. Bound x with `domain`.")
    rows = LinearConstraint(np.zeros((0, cost.size)) if matrix is None else matrix, *bounds)
    start = np.zeros(cost.size, trees.working_dtype((hessian, cost, rows.matrix)))
    args = hessian, cost, as_number(constant, "constant", minimum=-np.inf)
    return kind(_objective, start, domain, args, constraints=[rows])._knowing(_nothing)


def _objective(x: jax.Array, *args: Any) -> jax.Array:
    return Program._call(None, "fun", x, args)[0]


def _nothing(_: Minimization) -> Known:
    return Known()
