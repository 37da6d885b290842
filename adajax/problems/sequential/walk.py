"""Walking the tree of a game that has OpenSpiel's methods, to find its sequence form."""

import array
import dataclasses
import random
from typing import Any, NamedTuple

_PROBES = 7
_FAR_TOO_MANY = 100  # times the limit. By Markov's inequality, most probes hardly ever overrate a tree by so much
_MOST_CHARACTERS = 200  # for each state that is allowed, in the names of all information sets
_SIMULTANEOUS = -2  # OpenSpiel's number for that player


class InformationSet(NamedTuple):
    parent: int  # the player's last sequence before it
    first: int  # the sequence of its first action
    actions: tuple[Any, ...]


@dataclasses.dataclass(eq=False, repr=False)
class Decisions:
    """One player's information sets by name, in the order of their sequences."""

    sets: dict[str, InformationSet] = dataclasses.field(default_factory=dict)
    sequences: int = 1
    characters: int = 0

    def visit(self, name: str, parent: int, actions: tuple[Any, ...], player: int) -> int:
        """The sequence of the set's first action."""
        known = self.sets.get(name)
        if known is None:
            known = self.sets[name] = InformationSet(parent, self.sequences, actions)
            self.sequences += len(actions)
            self.characters += len(name)
        if known.parent != parent:
            raise ValueError(
                f"`game` lacks perfect recall: player {player} reaches the information state {name!r} after different "
                "moves or knowledge of its own. Let that string hold all that the player has seen and done."
            )
        if known.actions != actions or not actions:
            raise ValueError(
                f"In `game`, player {player} has the actions {known.actions} and also {actions} in the information "
                f"state {name!r}. Give each information state one list of legal actions, with at least one in it."
            )
        return known.first


class SequenceForm(NamedTuple):
    """For each leaf, both players' last sequences, and the first player's payoff times the chance of getting there."""

    decisions: tuple[Decisions, Decisions]
    sequences: array.array
    payoffs: array.array


def sequence_form(game: Any, max_states: int) -> SequenceForm:
    _check_kind(game)
    root = game.new_initial_state()
    rng = random.Random(0)
    if sum(_seems_larger(root, _FAR_TOO_MANY * max_states, rng) for _ in range(_PROBES)) > _PROBES // 2:
        raise _too_large(max_states)
    form = SequenceForm((Decisions(), Decisions()), array.array("i"), array.array("d"))
    # A state is made only when its turn comes, so that few are alive at once.
    waiting: list[tuple[Any, Any, float, tuple[int, int]]] = [(None, None, 1.0, (0, 0))]
    first_returns, states = None, 0
    while waiting:
        before, action, chance, sequences = waiting.pop()
        state, states = root if before is None else before.child(action), states + 1
        if states > max_states or sum(own.characters for own in form.decisions) > _MOST_CHARACTERS * max_states:
            raise _too_large(max_states)
        if state.is_terminal():
            returns = tuple(state.returns())
            first_returns = first_returns or returns
            _check_sum(returns, first_returns)
            form.sequences.extend(sequences)
            form.payoffs.append(chance * returns[0])
        elif state.is_chance_node():
            waiting += [(state, outcome, chance * share, sequences) for outcome, share in _outcomes(state)[::-1]]
        else:
            player, actions = _mover(state), tuple(state.legal_actions())
            first = form.decisions[player].visit(_name(state, player), sequences[player], actions, player)
            for own, action in reversed(list(enumerate(actions, first))):
                waiting.append((state, action, chance, (sequences[0], own) if player else (own, sequences[1])))
    return form


def _check_kind(game: Any) -> None:
    if not hasattr(game, "new_initial_state") or isinstance(game, type):
        raise TypeError(
            f"`game` must have OpenSpiel's methods, such as `new_initial_state`, got {game!r}. Pass, for instance, "
            '`pyspiel.load_game("kuhn_poker")`.'
        )
    if game.num_players() != 2:
        raise ValueError(f"`game` is not a two-player game: it has {game.num_players()}. Load it with two players.")
    if hasattr(game, "get_type") and "SAMPLED" in str(getattr(game.get_type(), "chance_mode", "")):
        raise ValueError("`game` samples its chance moves in secret. Use a game whose `chance_outcomes` list them all.")


def _mover(state: Any) -> int:
    player = int(state.current_player())
    if player == _SIMULTANEOUS:
        raise ValueError("`game` has simultaneous moves. Pass `pyspiel.convert_to_turn_based(game)`.")
    if player not in (0, 1):
        raise ValueError(f"In `game`, `current_player` gave {player} at a decision. It must be 0 or 1.")
    return player


def _name(state: Any, player: int) -> str:
    try:
        return state.information_state_string(player)
    except RuntimeError as error:  # OpenSpiel's own
        raise ValueError(f"`game` must give an `information_state_string` at each decision, but: {error}") from error


def _outcomes(state: Any) -> list[tuple[Any, float]]:
    outcomes = list(state.chance_outcomes())
    shares = [share for _, share in outcomes]
    if not (abs(sum(shares) - 1) <= 1e-6 and min(shares) >= 0):
        raise ValueError(f"In `game`, `chance_outcomes` gave the probabilities {shares}. They must sum to 1.")
    return outcomes


def _check_sum(returns: tuple[float, ...], first: tuple[float, ...]) -> None:
    if not abs(sum(returns) - sum(first)) <= 1e-6 * sum(map(abs, returns + first)):
        raise ValueError(
            f"`game` is neither zero-sum nor constant-sum: it can end with the returns {first} and {returns}. "
            "For a general-sum game, state each player's loss in an `adajax.Game`."
        )


def _seems_larger(state: Any, size: int, rng: random.Random) -> bool:
    """By Knuth's (1975) estimate from one random path, which spares a huge tree the walk up to the limit."""
    width = total = depth = 1
    while not state.is_terminal() and total <= size and depth * _FAR_TOO_MANY <= size:
        if state.is_chance_node():
            actions = [outcome for outcome, _ in _outcomes(state)]
        else:
            _mover(state)
            actions = list(state.legal_actions())
        if not actions:
            return False
        state, width = state.child(rng.choice(actions)), width * len(actions)
        total, depth = total + width, depth + 1
    return not state.is_terminal() or total > size


def _too_large(max_states: int) -> ValueError:
    return ValueError(
        f"The tree of `game` is too large for `max_states={max_states:,}`. Choose a smaller game, or raise "
        "`max_states` if there is memory for about 500 bytes for each state."
    )
