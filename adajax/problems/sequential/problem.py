"""A game with a tree of moves, as a sparse bilinear game over two treeplexes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import matrices, sparse, trees
from adajax._base.inputs import as_count, as_matrix, is_traced
from adajax._base.trees import PyTree
from adajax.problems.base import Known, MinMax
from adajax.problems.gallery.bilinear import MatrixGame, expected_payoff
from adajax.problems.sequential.walk import Decisions, SequenceForm, sequence_form
from adajax.sets import Treeplex


class Policy(dict[str, dict[Any, float]]):
    """`{information state: {action: probability}}`. OpenSpiel's Python algorithms accept it as a policy."""

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[Any, float]:
        """The probabilities in one state of the game.

        Args:
            state: A state at which a player moves.
            player_id: That player. By default the state says who it is.
        """
        return self[state.information_state_string(state.current_player() if player_id is None else player_id)]


class SequentialGame(MatrixGame):
    """What `sequential_game` builds. A point is the pair (x, y) of both players' strategies in sequence form.

    Its `args` are a sparse matrix A and a constant c, which is half the sum of the returns. The first player expects
    c + xᵀAy, and the second c − xᵀAy.
    """

    _static = (*MatrixGame._static, "_decisions")
    _decisions: tuple[Decisions, Decisions]

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        payoff, constant = args
        value, operator = MatrixGame._call(function, name, x, (payoff,))
        return value + constant, operator

    @staticmethod
    def _size_of(value: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        """A constant-sum game gets the tolerance of the zero-sum game that it amounts to."""
        return jnp.abs(value - trees.scalar(args[1], value))

    def policy(self, params: PyTree, player: int | None = None) -> Policy:
        """Each information state's probabilities of its actions. They are uniform where the player never gets to it.

        Args:
            params: The pair of strategies, such as `solution.params`.
            player: 0 or 1, for the information states of that player alone. By default it gives those of both.
        """
        if is_traced(params):
            raise TypeError("`policy` builds a Python dict, so `params` cannot be traced. Call it outside `jit`.")
        if player not in (None, 0, 1):
            raise ValueError(f"`player` must be 0, 1 or None, got {player!r}.")
        if not (isinstance(params, tuple | list) and list(map(np.shape, params)) == list(map(np.shape, self.x0))):
            raise ValueError(
                f"`params` must be a pair of shapes {trees.describe(self.x0)}. Pass the `params` of one run."
            )
        if player is None and (shared := self._decisions[0].sets.keys() & self._decisions[1].sets.keys()):
            raise ValueError(f"Both players have an information state {min(shared)!r}. Ask for one `player` at a time.")
        found = Policy()
        for own in (0, 1) if player is None else (player,):
            found |= _by_name(self._decisions[own], np.maximum(np.asarray(params[own], float), 0).tolist())
        return found

    def __repr__(self) -> str:
        first, second = (own.sequences for own in self._decisions)
        count = sum(len(own.sets) for own in self._decisions)
        return f"Sequential game of {count} information sets, with {first} and {second} sequences"


def _by_name(decisions: Decisions, masses: list[float]) -> dict[str, dict[Any, float]]:
    found = {}
    for name, (_, first, actions) in decisions.sets.items():
        own = masses[first : first + len(actions)]
        total = sum(own)
        found[name] = {
            action: mass / total if total else 1 / len(own) for action, mass in zip(actions, own, strict=True)
        }
    return found


def sequential_game(game: Any, *, max_states: int = 2_000_000) -> SequentialGame:
    """Builds a two-player zero-sum game with a tree of moves and hidden information, by walking its tree.

    A point is the pair of the players' strategies in sequence form, each in a `sets.Treeplex`. The value is the first
    player's expected return, which that player maximises. The gap is exact, and equals OpenSpiel's `nash_conv`.
    `problem.policy(params)` turns a point into the probabilities of the actions.

    Args:
        game: An OpenSpiel game, or any object with `num_players` and `new_initial_state`. Its states need
            `is_terminal`, `returns`, `is_chance_node`, `chance_outcomes`, `current_player`, `legal_actions`,
            `information_state_string` and `child`. Its returns must have a constant sum, and its players perfect
            recall and no simultaneous moves.
        max_states: The most states that the tree may have.
    """
    form = sequence_form(game, as_count(max_states, "max_states"))
    payoff = _payoff_of(form)
    starts = [_uniform(own).astype(payoff.dtype) for own in form.decisions]
    domains = [_treeplex_of(own) for own in form.decisions]
    args = payoff, np.asarray(form.constant, payoff.dtype)
    problem = SequentialGame(_expected_return, starts[0], starts[1], domains[0], domains[1], args)
    problem._decisions = form.decisions
    return problem._knowing(bilinear_facts)


def _payoff_of(form: SequenceForm) -> Any:
    shape = form.decisions[0].sequences, form.decisions[1].sequences
    entries, indices = sparse.summed(np.asarray(form.payoffs), np.asarray(form.sequences).reshape(-1, 2), shape)
    dtype = jnp.result_type(float)
    if not max(np.abs(entries).max(), abs(form.constant)) <= jnp.finfo(dtype).max:
        raise ValueError(f"`game` has returns that are too large for {dtype}. State them in a larger unit.")
    is_kept = (entries != 0) | (not entries.any())
    return as_matrix(sparse.bcoo(entries[is_kept], indices[is_kept], shape), "game")


def _expected_return(x: jax.Array, y: jax.Array, payoff: Any, constant: jax.Array) -> jax.Array:
    return expected_payoff(x, y, payoff) + constant


def _treeplex_of(decisions: Decisions) -> Treeplex:
    return Treeplex(
        [own.parent for own in decisions.sets.values()], [len(own.actions) for own in decisions.sets.values()]
    )


def _uniform(decisions: Decisions) -> np.ndarray:
    masses = [1.0]
    for own in decisions.sets.values():
        masses += [masses[own.parent] / len(own.actions)] * len(own.actions)
    return np.array(masses)


def bilinear_facts(game: MinMax) -> Known:
    """‖A‖² is at most the largest row sum of |A|ᵀ|A|."""
    payoff = game.args[0]
    row_sums = matrices.term_sums(payoff, jnp.ones_like(game.x0[1]))
    sums = matrices.term_sums(payoff, row_sums, transposed=True)
    return Known(lipschitz=jnp.sqrt(sums.max()), strong_monotonicity=0.0)
