"""Walking the tree of a game that has OpenSpiel's methods, to find its sequence form."""

import array
import dataclasses
import functools
import math
import random
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from adajax._base import rounding
from adajax._base.inputs import is_traced

_PROBES = 7
_FAR_TOO_MANY = 100  # times the limit. By Markov's inequality, most probes hardly ever overrate a tree by so much
_MOST_CHARACTERS = 200  # for each state that is allowed, in the names of all information sets
_LEAST_ROUNDING = 1e-12  # as a fraction of the returns. A return is often the difference of two larger sums of money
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
            _check_distinct(actions, name)
            known = self.sets[name] = InformationSet(parent, self.sequences, actions)
            self.sequences += len(actions)
            self.characters += len(name)
        if known.parent != parent:
            raise ValueError(
                f"`game` lacks perfect recall: player {player} reaches the information state {name!r} after different "
                "moves or knowledge of its own. Let that string hold all that the player has seen and done."
            )
        if not actions:
            raise ValueError(
                f"In `game`, player {player} has no legal action in the information state {name!r}. Give it one, or "
                "make that state terminal."
            )
        if known.actions != actions:
            raise ValueError(
                f"In `game`, player {player} has the actions {known.actions} and also {actions} in the information "
                f"state {name!r}. Give each information state one list of legal actions."
            )
        return known.first


def _check_distinct(actions: tuple[Any, ...], name: str) -> None:
    """They become the keys of a policy."""
    if not all(isinstance(action, Hashable) for action in actions) or len(set(actions)) < len(actions):
        raise ValueError(
            f"In `game`, `legal_actions` gave {list(actions)} in the information state {name!r}. They must be "
            "distinct and hashable, such as integers."
        )


class SequenceForm(NamedTuple):
    decisions: tuple[Decisions, Decisions]
    sequences: array.array  # for each leaf, both players' last ones
    payoffs: array.array  # for each leaf, the first player's return above `constant`, times the chance of getting there
    constant: float = 0.0  # half the sum of the returns


class _Leaf(NamedTuple):
    returns: tuple[float, float]
    rounding: float  # of their sum


class _Path(NamedTuple):
    """A state that is made only when its turn comes, so that few are alive at once."""

    before: Any  # None for the first state
    action: Any
    chance: float
    sequences: tuple[int, int]


def sequence_form(game: Any, max_states: int) -> SequenceForm:
    _check_kind(game)
    root = game.new_initial_state()
    rng = random.Random(0)
    if sum(_seems_larger(root, _FAR_TOO_MANY * max_states, rng) for _ in range(_PROBES)) > _PROBES // 2:
        raise _too_large(max_states)
    form = SequenceForm((Decisions(), Decisions()), array.array("i"), array.array("d"))
    waiting = [_Path(None, None, 1.0, (0, 0))]
    most_exact = None
    states = 0
    while waiting:
        path = waiting.pop()
        state = root if path.before is None else path.before.child(path.action)
        states += 1
        if states > max_states or sum(own.characters for own in form.decisions) > _MOST_CHARACTERS * max_states:
            raise _too_large(max_states)
        if state.is_terminal():
            leaf = _leaf_of(state)
            most_exact = _more_exact(leaf, most_exact or leaf)
            form.sequences.extend(path.sequences)
            form.payoffs.append(path.chance * (leaf.returns[0] / 2 - leaf.returns[1] / 2))
        else:
            waiting += reversed(_continuations(state, path, form.decisions))
    assert most_exact is not None
    return form._replace(constant=sum(most_exact.returns) / 2)


def _continuations(state: Any, path: _Path, decisions: tuple[Decisions, Decisions]) -> list[_Path]:
    if state.is_chance_node():
        return [_Path(state, outcome, path.chance * share, path.sequences) for outcome, share in _outcomes(state)]
    player = _mover(state)
    actions = _actions(state)
    first = decisions[player].visit(_name(state, player), path.sequences[player], actions, player)
    return [
        _Path(state, action, path.chance, (path.sequences[0], own) if player else (own, path.sequences[1]))
        for own, action in enumerate(actions, first)
    ]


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
    player = state.current_player()
    if player == _SIMULTANEOUS:
        raise ValueError("`game` has simultaneous moves. Pass `pyspiel.convert_to_turn_based(game)`.")
    if player not in (0, 1):
        raise ValueError(f"In `game`, `current_player` gave {player!r} at a decision. It must be 0 or 1.")
    return int(player)


def _listed(given: Any, method: str, items: str) -> list[Any]:
    """A dict would be read as its keys, and a set has no order."""
    if isinstance(given, Mapping | set | frozenset) or not np.iterable(given):
        raise TypeError(f"In `game`, `{method}` gave {given!r}. It must give a list of {items}.")
    return list(given)


def _actions(state: Any) -> tuple[Any, ...]:
    return tuple(_listed(state.legal_actions(), "legal_actions", "actions"))


def _name(state: Any, player: int) -> str:
    try:
        name = state.information_state_string(player)
    except RuntimeError as error:  # OpenSpiel's own
        raise ValueError(f"`game` must give an `information_state_string` at each decision, but: {error}") from error
    if not isinstance(name, str):
        raise TypeError(f"In `game`, `information_state_string` gave {name!r}. It must give a string.")
    return name


def _outcomes(state: Any) -> list[tuple[Any, float]]:
    outcomes = _listed(state.chance_outcomes(), "chance_outcomes", "pairs (action, probability)")
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in outcomes):
        raise TypeError(f"In `game`, `chance_outcomes` gave {outcomes}. It must give pairs (action, probability).")
    shares = [share for _, share in outcomes]
    if not (abs(sum(shares) - 1) <= 1e-6 and min(shares) >= 0):
        raise ValueError(
            f"In `game`, `chance_outcomes` gave the probabilities {shares}. They must be at least 0, and sum to 1."
        )
    return outcomes


def _leaf_of(state: Any) -> _Leaf:
    given = _listed(state.returns(), "returns", "one number for each player")
    if is_traced(given):
        raise TypeError(
            "The returns of `game` cannot be traced, since its tree is walked in Python. Build it outside `jit`, and "
            "give a traced matrix and its two treeplexes to `problems.bilinear_game`."
        )
    if len(given) != 2 or not all(map(math.isfinite, given)):
        raise ValueError(f"In `game`, `returns` gave {given}. It must give one finite number for each of two players.")
    returns = float(given[0]), float(given[1])
    epsilon = max(_epsilon_of(getattr(own, "dtype", None)) for own in given)
    return _Leaf(returns, max(rounding.OF_A_FUNCTION * epsilon, _LEAST_ROUNDING) * max(map(abs, returns)))


@functools.cache
def _epsilon_of(dtype: np.dtype | None) -> float:
    return float(np.finfo(dtype if dtype is not None and dtype.kind == "f" else float).eps)


def _more_exact(leaf: _Leaf, other: _Leaf) -> _Leaf:
    """The leaf that shows the sum of the returns better. Raises if the two sums differ by more than rounding."""
    if abs(sum(leaf.returns) - sum(other.returns)) > leaf.rounding + other.rounding:
        raise ValueError(
            f"`game` is neither zero-sum nor constant-sum: it can end with the returns {other.returns} and "
            f"{leaf.returns}. For a general-sum game, state each player's loss in an `adajax.Game`."
        )
    return leaf if leaf.rounding < other.rounding else other


def _seems_larger(state: Any, size: int, rng: random.Random) -> bool:
    """By Knuth's (1975) estimate from one random path, which spares a huge tree the walk up to the limit."""
    width = total = depth = 1
    while not state.is_terminal() and total <= size and depth * _FAR_TOO_MANY <= size:
        if state.is_chance_node():
            actions = [outcome for outcome, _ in _outcomes(state)]
        else:
            _mover(state)
            actions = list(_actions(state))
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
