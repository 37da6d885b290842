"""A game of any number of players, each with a loss of its own."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax import penalties as penalty_types
from adajax._base import players, trees
from adajax._base.host_data import copied
from adajax._base.inputs import as_axis, is_readable
from adajax._base.precision import highest_unless_set
from adajax._base.pytrees import as_static_leaves, find_all, restore_static_leaves
from adajax._base.sparse import is_sparse
from adajax._base.trees import PyTree
from adajax._base.warning import warn
from adajax.penalties.custom import as_penalty
from adajax.penalties.parts import is_entrywise
from adajax.problems import axis as along_axis
from adajax.problems.base import VariationalInequality, checked_start, part_of
from adajax.problems.constraints import LinearConstraint
from adajax.problems.players import Players, PlayersAlongAxis, where_defined
from adajax.problems.samples import Stepped, asks_for_step
from adajax.sets import Product
from adajax.sets.custom import checked_set
from adajax.sets.geometry import Geometry
from adajax.sets.slices import on_each_slice


class Game(VariationalInequality):
    """Each player minimises its own `loss(x, *args)` over its own part of x. A solution is a Nash equilibrium.

    `losses`, `x0` and the other arguments by player are all tuples of one length, or all dicts with the same keys.
    A point x is such a tuple or dict too, and every loss receives all of it. The operator holds each player's
    gradient in its own variables.

    With `axis=0`, `losses` is one function that returns an array of all the losses, and player i owns x[i]. The start
    is then an array, or a pytree of them, with an entry for each player along the first axis. Any number of players
    need no more code than a few.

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
        axis: None, or 0 for players along the first axis. `estimate` is then one function too, and `solution.losses`
            and `solution.regrets` are arrays. A box, a set with an `axis` and a penalty then describe the whole
            point, so their numbers may differ by player. The penalty must have a term for each entry.

    Examples:
        >>> losses = {"a": lambda q: q["a"] * (q["a"] + q["b"] - 9), "b": lambda q: q["b"] * (q["a"] + q["b"] - 6)}
        >>> solution = adajax.solve(adajax.Game(losses, {"a": 1, "b": 1}, sets.Box(0, 10)))
        >>> print(solution.params["a"].round(2), solution.params["b"].round(2), solution.losses["a"].round(1))
        4.0 1.0 -16.0
        >>> market = adajax.Game(lambda q: q * (q.sum() - 10), jnp.ones(99), sets.Box(0, 10), axis=0)
        >>> print(adajax.solve(market).params[:3].round(3))
        [0.1 0.1 0.1]
    """

    _kind = "Game"
    _fun_name = "losses"
    axis: int | None = None  # an instance has its own only if it is given, so that saved games keep their checksums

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
        axis: int | None = None,
    ) -> None:
        if axis is not None and as_axis(axis) != 0:
            raise ValueError(f"`axis` must be None or 0, got {axis!r}. Put the players along the first axis.")
        if axis is None:
            fun, noisy, start, domain, penalty = _by_player(losses, estimate, x0, domains, penalties)
        else:
            fun, noisy, start, domain, penalty = _along_axis(losses, estimate, x0, domains, penalties)
            self.axis = 0
        super().__init__(
            fun, start, domain, args, estimate=noisy, has_aux=has_aux, penalty=penalty, constraints=constraints
        )
        _warn_of_column_order(x0, self._constraints)

    @highest_unless_set()
    def losses_at(self, x: PyTree) -> PyTree:
        """Each player's loss, with its penalty.

        Args:
            x: A point shaped like the start.
        """
        x, all_players = self._as_point(x), self._players(self._geometry())
        penalties = all_players.map(lambda own, part: trees.scalar(own.penalty_at(part), x), x)
        return all_players.reported(x, self._losses_of_replies(x, x, copied(self.args)) + penalties)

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
        x, all_players = self._as_point(x), self._players(self._geometry(), self._losses_of_replies)
        gradient = self._as_point(self.operator(x))
        return all_players.reported(x, all_players.standings(copied(self.args), x, gradient, gradient).regrets)

    def gap(self, x: PyTree) -> jax.Array:
        """The sum of the regrets.

        Args:
            x: A point of the domain.
        """
        self._refuse_constraints("gap")
        return trees.total(self.regrets(x))

    def _players(self, geometry: Geometry, losses_of_replies: Any = None) -> Players:
        if self.axis is None:
            return Players(geometry, losses_of_replies, len(players.parts_of(self.x0)))
        return PlayersAlongAxis(geometry, losses_of_replies, along_axis.count_of(self.x0))

    def _as_point(self, x: PyTree) -> PyTree:
        is_by_player = self.axis is None and isinstance(x, list | Mapping)
        return super()._as_point(players.by_player(x, "x") if is_by_player else x)

    def _losses_of_replies(self, x: PyTree, replies: PyTree, args: tuple[Any, ...]) -> jax.Array:
        if self._fun is None:
            raise ValueError("This needs the exact `losses`, but the problem has only an `estimate`.")
        function = restore_static_leaves(self._fun)
        if self.axis is not None:
            return along_axis.losses_of_replies(function, "losses", x, replies, *args)
        found = players.losses_of_replies(function.args[0], "losses", x, replies, *args)
        return jnp.stack(trees.cast(found, trees.working_dtype(x)))

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        if _is_joined(function):
            values, gradient = players.own_gradients(function.args[0], name, x, *args)
            return None, where_defined(jnp.stack(trees.widen(values)), gradient)
        return None, where_defined(*along_axis.own_gradients(function, name, x, *args))

    @staticmethod
    def _part_of(name: str, function: Any, index: int) -> Any:
        if not _is_joined(function):
            return part_of(name, function, index)
        parts = players.parts_of(function.args[0]).items()
        each = (part_of(f"{name}[{players.label(player)}]", own, index) for player, own in parts)
        return as_static_leaves(jax.tree_util.Partial(_each, players.joined_like(function.args[0], each)))

    def __repr__(self) -> str:
        count = self._players(self._geometry()).count
        return f"Game of {count} players, with a point of shapes {trees.describe(self.x0)}"


def _by_player(losses: Any, estimate: Any, x0: PyTree, domains: Any, penalties: Any) -> tuple[Any, ...]:
    """The function, the estimate, the start, the domain and the penalty of the whole game."""
    if callable(losses):
        raise TypeError(
            "`losses` must be a tuple or a dict with one function for each player, got one function. If that returns "
            "all the losses, pass `axis=0`."
        )
    start = players.map_players(lambda part: checked_start(part, "x0"), players.by_player(x0, "x0"))
    fun = None if losses is None and estimate is not None else _joined(losses, "losses", start)
    noisy = None if estimate is None else _joined(_stepped_alike(estimate), "estimate", start)
    domain = Product(_for_each(domains, "domains", start, checked_set, "project"))
    by_player = _for_each(penalties, "penalties", start, _penalty_or_none, "prox")
    is_penalized = any(own is not None for own in players.parts_of(by_player).values())
    return fun, noisy, start, domain, penalty_types.Product(by_player) if is_penalized else None


def _along_axis(losses: Any, estimate: Any, x0: PyTree, domain: Any, penalty: Any) -> tuple[Any, ...]:
    """The same, for players along the first axis."""
    for name, given in ("losses", losses), ("estimate", estimate), ("domains", domain), ("penalties", penalty):
        if isinstance(given, list | tuple | Mapping):
            raise TypeError(
                f"With `axis=0`, `{name}` is one object for all players, but got a {type(given).__name__}. To give "
                "each player its own, leave `axis` out."
            )
    start, penalty = checked_start(x0, "x0"), _penalty_or_none(penalty, "penalties")
    along_axis.count_of(start)
    if penalty is not None and not is_entrywise(penalty):
        raise ValueError(
            "With `axis=0`, `penalties` must have a term for each entry, as L1, SquaredL2, ElasticNet and Entropy do. "
            "For another penalty, leave `axis` out and give each player a loss of its own."
        )
    return losses, estimate, start, on_each_slice(domain, start), penalty


def _each(functions: PyTree, *args: Any) -> PyTree:
    return players.map_players(lambda function: function(*args), functions)


def _joined(functions: Any, name: str, start: PyTree) -> Any:
    """One function that gives the results of all."""
    functions = players.checked_functions(functions, name)
    return jax.tree_util.Partial(_each, _in_order(functions, name, start))


def _is_joined(function: Any) -> bool:
    """Whether it is from `_joined`, and so holds each player's function in `args[0]`. A run has no `Game` to ask."""
    return getattr(function, "func", None) is _each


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
    if not isinstance(x0, Mapping) or list(x0) == sorted(x0):
        return
    for constraint in find_all(constraints, lambda node: isinstance(node, LinearConstraint)):
        matrix = constraint.matrix  # the order matters unless each row has one coefficient throughout
        if not is_readable(matrix) or is_sparse(matrix) or np.ptp(np.asarray(matrix), axis=1).any():
            warn(
                f"The columns of a `LinearConstraint` follow the sorted keys of `x0`, {sorted(x0)}, and not the order "
                "in which they were written. Write `x0` in that order, or use an `adajax.Constraint`."
            )
            return
