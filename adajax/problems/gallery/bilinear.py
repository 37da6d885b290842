"""Games that are linear in each player. `solve` has a faster method for them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import factorizations, matrices, trees
from adajax._base.inputs import as_count, as_dense, as_floats, as_key, as_matrix, is_readable, require_finite
from adajax._base.sparse import is_sparse
from adajax._base.trees import PyTree
from adajax.problems.base import Known, MinMax
from adajax.sets import Simplex

_LARGE_MATRIX = 2**17  # entries; a smaller one stays in a core's own cache
_TINY_SIDE = 12


class BilinearGame(MinMax):
    _kind = "bilinear game"

    @staticmethod
    def _term_sums(sizes: PyTree, args: tuple[Any, ...]) -> PyTree:
        matrix, b, c = args
        first, second = _coupling_terms(sizes, matrix)
        return first + jnp.abs(trees.scalar(b, first)), second + jnp.abs(trees.scalar(c, second))

    @staticmethod
    def _float32_copy(args: tuple[Any, ...]) -> PyTree:
        """Large products are bound by reading the matrix, and float32 halves its bytes."""
        matrix = args[0]
        if is_sparse(matrix) or matrix.dtype != np.float64 or matrix.size < _LARGE_MATRIX:
            return None
        unit = jnp.maximum(trees.max_abs(matrix), np.finfo(matrix.dtype).tiny)
        return (matrix / unit).astype(np.float32), unit

    @classmethod
    def _change_in_float32(cls, copy: PyTree, move: PyTree) -> PyTree:
        matrix, unit = copy
        sign = -1 if cls._first_player_maximizes else 1

        def product(apply: Callable[[jax.Array], jax.Array], vector: jax.Array) -> jax.Array:
            size = trees.max_abs(vector)
            return apply((vector * trees.divide(1.0, size)).astype(np.float32)).astype(vector.dtype) * (size * unit)

        return sign * product(lambda y: matrix @ y, move[1]), -sign * product(lambda x: x @ matrix, move[0])


class MatrixGame(BilinearGame):
    """The row player comes first and maximises, so the operator is that of −pᵀAq."""

    _first_player_maximizes = True

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        (p, q), (payoff,) = x, args
        if is_sparse(payoff) or max(payoff.shape) > _TINY_SIDE:
            row_payoffs, column_payoffs = payoff @ q, p @ payoff
        else:
            row_payoffs, column_payoffs = _written_out(q, payoff.T), _written_out(p, payoff)
        return trees.vdot(p, row_payoffs), (-row_payoffs, column_payoffs)

    @staticmethod
    def _term_sums(sizes: PyTree, args: tuple[Any, ...]) -> PyTree:
        return _coupling_terms(sizes, args[0])


def _coupling_terms(sizes: PyTree, matrix: Any) -> PyTree:
    return matrices.term_sums(matrix, sizes[1]), matrices.term_sums(matrix, sizes[0], transposed=True)


def _written_out(vector: jax.Array, matrix: jax.Array) -> jax.Array:
    """vector @ matrix, as a sum that fuses with its neighbours. For a batch of tiny games that beats a product."""
    return functools.reduce(operator.add, (vector[row] * matrix[row] for row in range(len(vector))))


def matrix_game(payoff: Any, *, start: tuple[Any, Any] | None = None) -> MinMax:
    """Builds a two-player zero-sum game from its payoff matrix.

    The row player chooses a mixed strategy p to maximise pᵀAq, and the column player chooses q to minimise it.
    A point is the pair `(p, q)`, and the value is the row player's expected payoff.

    Args:
        payoff: The matrix A, as an array, nested lists, a data frame, or a SciPy or JAX sparse matrix.
        start: The pair of starting strategies. By default both are uniform.

    Examples:
        >>> row, column = adajax.solve(problems.matrix_game([[2, -1], [-1, 1]])).params
        >>> print(row.round(3), column.round(3))
        [0.4 0.6] [0.4 0.6]
    """
    payoff = as_matrix(payoff, "payoff")
    uniform = tuple(np.full(size, 1 / size, payoff.dtype) for size in payoff.shape)
    p, q = uniform if start is None else _checked_start(start, payoff)
    return MatrixGame(expected_payoff, p, q, Simplex(), Simplex(), (payoff,))._knowing(_matrix_facts)


def random_matrix_game(key: jax.Array, rows: int = 100, columns: int | None = None) -> MinMax:
    """Builds a `matrix_game` whose payoffs are independent standard normal numbers.

    Args:
        key: The PRNG key that the payoffs are drawn from.
        rows: The number of the row player's actions.
        columns: The number of the column player's actions. By default it equals `rows`.
    """
    shape = as_count(rows, "rows"), as_count(rows if columns is None else columns, "columns")
    return matrix_game(jax.random.normal(as_key(key), shape))


def bilinear_game(
    matrix: Any,
    b: Any = 0.0,
    c: Any = 0.0,
    *,
    x_domain: Any = None,
    y_domain: Any = None,
    start: tuple[Any, Any] | None = None,
    x_penalty: Any = None,
    y_penalty: Any = None,
) -> MinMax:
    """Builds a game that is linear in each player, on any two sets.

    The player x minimises xᵀAy + ⟨b, x⟩ + ⟨c, y⟩, and y maximises it. `known.solution` is available when there is
    no constraint and A is square and invertible.

    Args:
        matrix: The matrix A, dense or sparse.
        b: The coefficients of x, as a vector or as one number for all entries.
        c: The coefficients of y, in the same form.
        x_domain: The set that x must lie in. By default there is no constraint.
        y_domain: The set that y must lie in. By default there is no constraint.
        start: The starting pair `(x, y)`. By default every entry is 1.
        x_penalty: A penalty that x pays.
        y_penalty: A penalty that y pays.

    Examples:
        >>> print(*problems.bilinear_game([[2.0]], b=[2.0], c=[-6.0]).known.solution)
        [3.] [-1.]
    """
    matrix = as_matrix(matrix, "matrix")
    x0, y0 = (np.ones(n, matrix.dtype) for n in matrix.shape) if start is None else _checked_start(start, matrix)
    args = matrix, _linear_term(b, "b", x0), _linear_term(c, "c", y0)
    return BilinearGame(_bilinear, x0, y0, x_domain, y_domain, args, x_penalty=x_penalty, y_penalty=y_penalty)._knowing(
        _bilinear_facts
    )


def _checked_start(start: Any, matrix: Any) -> list[Any]:
    players = [require_finite(as_floats(part, "start"), "start").astype(matrix.dtype) for part in start]
    if [part.shape for part in players] != [(size,) for size in matrix.shape]:
        raise ValueError(f"`start` has shapes {trees.describe(players)}. Give two vectors of sizes {matrix.shape}.")
    return players


def _linear_term(term: Any, name: str, player: Any) -> Any:
    term = require_finite(as_floats(term, name), name)
    if term.shape not in ((), player.shape):
        raise ValueError(f"`{name}` has shape {term.shape}. Give one number, or shape {player.shape}.")
    return term.astype(player.dtype)


def expected_payoff(p: jax.Array, q: jax.Array, payoff: Any) -> jax.Array:
    return trees.vdot(p, payoff @ q)


def _bilinear(x: jax.Array, y: jax.Array, matrix: Any, b: jax.Array, c: jax.Array) -> jax.Array:
    return jnp.sum(x * (matrix @ y + b)) + jnp.sum(c * y)


def _matrix_facts(game: MinMax) -> Known:
    return Known(lipschitz=factorizations.spectral_norm(as_dense(game.args[0])), strong_monotonicity=0.0)


def _bilinear_facts(game: MinMax) -> Known:
    (x0, y0), (matrix, b, c), facts = game.x0, game.args, _matrix_facts(game)
    if not game._geometry().is_everything or x0.size != y0.size:
        return facts
    matrix = as_dense(matrix)
    if is_readable(matrix) and np.linalg.matrix_rank(matrix) < x0.size:
        return facts
    x = factorizations.solve(matrix.T, -jnp.broadcast_to(c, y0.shape))
    y = factorizations.solve(matrix, -jnp.broadcast_to(b, x0.shape))
    return facts._replace(solution=(x, y), value=jnp.sum(c * y))
