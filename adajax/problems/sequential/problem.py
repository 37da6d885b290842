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
from adajax.problems.sequential.walk import Decisions, sequence_form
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
    """What `sequential_game` builds. A point is the pair of both players' strategies in sequence form."""

    _static = (*MatrixGame._static, "_decisions")
    _decisions: tuple[Decisions, Decisions]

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
    shape = form.decisions[0].sequences, form.decisions[1].sequences
    entries, indices = sparse.summed(np.asarray(form.payoffs), np.asarray(form.sequences).reshape(-1, 2), shape)
    is_kept = (entries != 0) | (not entries.any())
    payoff = as_matrix(sparse.bcoo(entries[is_kept], indices[is_kept], shape), "game")
    starts = [_uniform(own).astype(payoff.dtype) for own in form.decisions]
    domains = [
        Treeplex([own.parent for own in player.sets.values()], [len(own.actions) for own in player.sets.values()])
        for player in form.decisions
    ]
    problem = SequentialGame(expected_payoff, starts[0], starts[1], domains[0], domains[1], (payoff,))
    problem._decisions = form.decisions
    return problem._knowing(bilinear_facts)


def _uniform(decisions: Decisions) -> np.ndarray:
    masses = [1.0]
    for own in decisions.sets.values():
        masses += [masses[own.parent] / len(own.actions)] * len(own.actions)
    return np.array(masses)


def bilinear_facts(game: MinMax) -> Known:
    """‖A‖² is at most the largest row sum of |A|ᵀ|A|."""
    (payoff,), ones = game.args, jnp.ones_like(game.x0[1])
    sums: jax.Array = matrices.term_sums(payoff, matrices.term_sums(payoff, ones), transposed=True)
    return Known(lipschitz=jnp.sqrt(sums.max()), strong_monotonicity=0.0)
