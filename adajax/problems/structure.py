"""What is known of a problem besides its operator. Plans choose their stages by it, and a few methods work with it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from adajax._base import trees
from adajax._base.pytrees import find_all
from adajax._base.sparse import is_sparse
from adajax._base.trees import Point
from adajax.penalties import L1, ElasticNet
from adajax.problems.base import LinearFit, Problem
from adajax.problems.oracle import Oracle
from adajax.sets import Simplex, Treeplex
from adajax.sets.strategies import Strategies


def variables(oracle: Oracle) -> int:
    """The number of entries of x."""
    return optax.tree.size(oracle.split(oracle.x0)[0])


def may_have_kinks(oracle: Oracle) -> bool:
    """Whether it is a minimisation that may be non-smooth, and has the values and subgradients that cuts need."""
    geometry = oracle.primal_geometry
    has_subgradients = oracle.is_gradient and oracle.values_match_operator
    may_lack_derivative = geometry.has_penalty and geometry.has_users_code
    is_smooth = oracle.ready_made is not None and oracle.ready_made._is_smooth
    return has_subgradients and not is_smooth and not may_lack_derivative


def is_sequential_game(oracle: Oracle) -> bool:
    """Whether it is a bilinear game in which both players have regrets, and at least one has a treeplex."""
    geometry = oracle.geometry
    has_tree = bool(find_all(geometry.domain, lambda node: isinstance(node, Treeplex)))
    return (
        oracle.played_kind == "bilinear game"
        and has_tree
        and Strategies(geometry).has_regrets
        and not geometry.has_penalty
    )


def shape_of_matrix_game(oracle: Oracle) -> tuple[int, int] | None:
    """The numbers of actions, if it is a ready-made bilinear game with a dense matrix, on two simplices."""
    geometry = oracle.geometry
    if oracle.kind != "bilinear game" or oracle.ready_made is None or oracle.has_rows or geometry.has_penalty:
        return None
    simplices = sum(isinstance(own.domain, Simplex) for own in geometry.split(oracle.x0) or ())
    return oracle.data[0].shape if simplices == 2 and not is_sparse(oracle.data[0]) else None


def loss_matrix(oracle: Oracle, totals: tuple[jax.Array, jax.Array]) -> jax.Array:
    """What the first player of such a game loses at each pair of corners, if the simplices have these totals."""
    (first, second), (b, minus_c) = totals, oracle.evaluate(optax.tree.zeros_like(trees.widen(oracle.x0)))[1]
    sign = -1 if oracle.first_player_maximizes else 1
    return sign * first * second * oracle.data[0].astype(b.dtype) + first * b[:, None] - second * minus_c[None]


def shape_of_sparse_fit(oracle: Oracle) -> tuple[int, int] | None:
    """The numbers of examples and of features, if it is a linear fit to dense data with only an L1 or elastic net."""
    geometry = oracle.primal_geometry
    wants_zeros = isinstance(geometry.penalty, L1 | ElasticNet) and geometry.without_penalty().is_everything
    if oracle.has_rows or not (wants_zeros and issubclass(oracle.ready_made or Problem, LinearFit)):
        return None
    return None if is_sparse(oracle.data[0]) else oracle.data[0].shape


def objective_of_features(oracle: Oracle, indices: jax.Array) -> Callable[[Point], tuple[Any, Point]]:
    """The value and the gradient of a linear fit to these features alone."""
    assert oracle.ready_made is not None and issubclass(oracle.ready_made, LinearFit)
    return oracle.replace(data=oracle.ready_made._on_columns(oracle.data, indices)).objective


def float32_jacobian(oracle: Oracle) -> Callable[[Point], Point] | None:
    """For an affine F, a map from a move to the change of F that is cheaper than F and less precise, or None."""
    if oracle.ready_made is None or oracle.has_rows:
        return None
    copy = oracle.ready_made._float32_copy(jax.lax.stop_gradient(oracle.data))
    return None if copy is None else functools.partial(oracle.ready_made._change_in_float32, copy)
