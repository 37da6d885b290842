"""A game of any number of players, each with a loss of its own."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax import penalties as penalty_types
from adajax._base import players, trees
from adajax._base.host_data import copied
from adajax._base.inputs import is_readable
from adajax._base.precision import highest_unless_set
from adajax._base.pytrees import as_static_leaves, find_all, restore_static_leaves
from adajax._base.sparse import is_sparse
from adajax._base.trees import PyTree
from adajax._base.warning import warn
from adajax.penalties.custom import as_penalty
from adajax.problems.base import VariationalInequality, checked_start, part_of
from adajax.problems.constraints import LinearConstraint
from adajax.problems.players import where_defined
from adajax.problems.regrets import standings
from adajax.problems.samples import Stepped, asks_for_step
from adajax.sets import Product
from adajax.sets.custom import checked_set


class Game(VariationalInequality):
    """Each player minimises its own `loss(x, *args)` over its own part of x. A solution is a Nash equilibrium.

    `losses`, `x0` and the other arguments by player are all tuples of one length, or all dicts with the same keys.
    A point x is such a tuple or dict too, and every loss receives all of it. The operator holds each player's
    gradient in its own variables.

    Args:
        losses: For each player, a function that returns one number. It may be None if there is an `estimate`.
        x0: Each player's start, which may be any pytree of arrays.
        domains: Each player's set, or None for no constraint. One set applies to each player by itself.
        args: A tuple of data, which every loss and constraint receives.
        estimate: For each player, `estimate(x, key, *args)`, a noisy form of its loss. All get the same key.
        has_aux: Whether each function returns a pair (loss, aux). `solution.aux` then has an entry for each player.
        penalties: For each player, a convex term in its own variables that is added to its loss, or None.
        constraints: General constraints that all players share. The answer is then the variational equilibrium, in
            which all pay the same prices, and `solution.multipliers` holds those.

    Examples:
        >>> losses = {"a": lambda q: q["a"] * (q["a"] + q["b"] - 9), "b": lambda q: q["b"] * (q["a"] + q["b"] - 6)}
        >>> solution = adajax.solve(adajax.Game(losses, {"a": 1, "b": 1}, sets.Box(0, 10)))
        >>> print(solution.params["a"].round(2), solution.params["b"].round(2), solution.losses["a"].round(1))
        4.0 1.0 -16.0
    """

    _kind = "Game"
    _fun_name = "losses"

    def __init__(
        self,
        losses: Any,
        x0: PyTree,
        domains: Any = None,
        args: Any = (),
        *,
        estimate: Any = None,
        has_aux: bool = False,
        penalties: Any = None,
        constraints: Any = None,
    ) -> None:
        given = players.by_player(x0, "x0")
        start = players.map_players(lambda part: checked_start(part, "x0"), given)
        fun = None if losses is None and estimate is not None else _joined(losses, "losses", start)
        noisy = None if estimate is None else _joined(_stepped_alike(estimate), "estimate", start)
        domain = Product(_for_each(domains, "domains", start, checked_set, "project"))
        by_player = _for_each(penalties, "penalties", start, _penalty_or_none, "prox")
        is_penalized = any(own is not None for own in players.parts_of(by_player).values())
        penalty = penalty_types.Product(by_player) if is_penalized else None
        super().__init__(
            fun, start, domain, args, estimate=noisy, has_aux=has_aux, penalty=penalty, constraints=constraints
        )
        _warn_of_column_order(given, self._constraints)

    @highest_unless_set()
    def losses_at(self, x: PyTree) -> PyTree:
        """Each player's loss, with its penalty.

        Args:
            x: A point shaped like the start.
        """
        x = self._as_point(x)
        losses = players.joined_like(x, self._losses_of_replies(x, x, copied(self.args)))
        geometries = players.joined_like(x, self._geometry().split(x) or ())
        return players.map_players(lambda loss, own, part: loss + own.penalty_at(part), losses, geometries, x)

    @jax.default_matmul_precision("highest")
    def regrets(self, x: PyTree) -> PyTree:
        """For each player, a bound on what it could gain by moving alone. The gap is their sum.

        It is the gain that the tangent of its loss promises over its domain, which is exact for a loss that is linear
        in the player's own variables. It is `inf` if the tangent falls without end, or if samples of the loss show that
        it is not convex in those variables.

        Args:
            x: A point of the domain.
        """
        self._refuse_constraints("regrets")
        x, args = self._as_point(x), copied(self.args)
        gradient = self._as_point(self.operator(x))
        found = standings(
            functools.partial(self._losses_of_replies, args=args), self._geometry(), x, gradient, gradient
        )
        return players.joined_like(x, found.regrets)

    def gap(self, x: PyTree) -> jax.Array:
        """The sum of the regrets.

        Args:
            x: A point of the domain.
        """
        self._refuse_constraints("gap")
        return trees.total(self.regrets(x))

    def _as_point(self, x: PyTree) -> PyTree:
        return super()._as_point(players.by_player(x, "x") if isinstance(x, list | Mapping) else x)

    def _losses_of_replies(self, x: PyTree, replies: PyTree, args: tuple[Any, ...]) -> jax.Array:
        if self._fun is None:
            raise ValueError("This needs the exact `losses`, but the problem has only an `estimate`.")
        found = players.losses_of_replies(restore_static_leaves(self._fun).args[0], "losses", x, replies, *args)
        return jnp.stack(trees.cast(found, trees.working_dtype(x)))

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        values, gradient = players.own_gradients(function.args[0], name, x, *args)
        return None, where_defined(jnp.stack(trees.widen(values)), gradient)

    @staticmethod
    def _part_of(name: str, function: Any, index: int) -> Any:
        if function is None:
            return None
        parts = players.parts_of(function.args[0]).items()
        each = (part_of(f"{name}[{players.label(player)}]", own, index) for player, own in parts)
        return as_static_leaves(jax.tree_util.Partial(_each, players.joined_like(function.args[0], each)))

    def __repr__(self) -> str:
        return f"Game of {len(self.x0)} players, with a point of shapes {trees.describe(self.x0)}"


def _each(functions: PyTree, *args: Any) -> PyTree:
    return players.map_players(lambda function: function(*args), functions)


def _joined(functions: Any, name: str, start: PyTree) -> Any:
    """One function that gives the results of all."""
    functions = players.checked_functions(functions, name)
    return jax.tree_util.Partial(_each, _in_order(functions, name, start))


def _stepped_alike(estimates: Any) -> PyTree:
    """All players get the same sample, so if one asks for the step, all must take it."""
    estimates = players.checked_functions(estimates, "estimate")
    is_stepped = any(map(asks_for_step, players.parts_of(estimates).values()))
    return players.map_players(Stepped, estimates) if is_stepped else estimates


def _in_order(entries: Any, name: str, start: PyTree) -> PyTree:
    if type(entries) is tuple and isinstance(start, tuple) and len(entries) == len(start):  # it may have named fields
        return players.joined_like(start, entries)
    parts = players.parts_of(entries)
    players.check_same_players(parts, name, start, "x0")
    return players.joined_like(start, (parts[player] for player in players.parts_of(start)))


def _for_each(value: Any, name: str, start: PyTree, check: Any, operation: str) -> PyTree:
    """One object that has the `operation` stands for each player."""
    factors = getattr(value, "factors", None)
    if players.parts_of(factors).keys() == players.parts_of(start).keys():  # a product with a factor for each
        value = factors
    if value is None or hasattr(value, operation):
        return players.map_players(lambda _: check(value, name), start)
    return players.map_players(lambda own: check(own, name), _in_order(players.by_player(value, name), name, start))


def _penalty_or_none(penalty: Any, name: str) -> Any:
    return None if penalty is None else as_penalty(penalty, name)


def _warn_of_column_order(x0: Any, constraints: Any) -> None:
    if not isinstance(x0, dict) or list(x0) == sorted(x0):
        return
    for constraint in find_all(constraints, lambda node: isinstance(node, LinearConstraint)):
        matrix = constraint.matrix
        if not is_readable(matrix) or is_sparse(matrix) or np.ptp(np.asarray(matrix), axis=1).any():
            warn(
                f"The columns of a `LinearConstraint` follow the sorted keys of `x0`, {sorted(x0)}, and not the order "
                "in which they were written. Write `x0` in that order, or use an `adajax.Constraint`."
            )
            return
