"""Three standard games, written from their rules. They name their actions and information states as OpenSpiel does."""

import dataclasses
from typing import Any, Self

from adajax._base.inputs import as_count
from adajax.problems.base import Known, MinMax
from adajax.problems.sequential.problem import SequentialGame, bilinear_facts, sequential_game

_FOLD, _CALL, _RAISE = range(3)


def kuhn_poker() -> SequentialGame:
    """Builds Kuhn poker, which has 12 information sets and the value −1/18.

    Each player antes 1 and gets one of the cards 0, 1 and 2. In turn they pass (action 0) or bet 1 (action 1). After
    a bet, passing folds and betting calls. An information state is the player's card and the moves so far, as in "1pb".

    Examples:
        >>> problem = problems.kuhn_poker()
        >>> policy = problem.policy(adajax.solve(problem).params)
        >>> print(round(policy["1b"][1], 2))  # how often the middle card calls a bet
        0.33
    """
    return sequential_game(_Kuhn())._knowing(_kuhn_facts)


def leduc_poker() -> SequentialGame:
    """Builds Leduc poker, which has 936 information sets and the value −0.085606424.

    The cards 0 to 5 are two each of three ranks. Each player antes 1 and gets a card. Two rounds of betting follow,
    with a public card between them. The actions are to fold (0), call (1) and raise (2). A round has at most two
    raises, of 2 in the first and 4 in the second. A pair with the public card wins, and otherwise the higher rank.
    """
    return sequential_game(_Leduc())._knowing(_leduc_facts)


def liars_dice(sides: int = 6) -> SequentialGame:
    """Builds Liar's dice with one die for each player. With six sides it has 24,576 information sets.

    In turn, the players bid that at least 1 or 2 of the dice show some face, and the highest face counts as any. The
    bid of a count and a face is the action (count − 1)·sides + face − 1, and each bid must be a higher action than the
    last. The action 2·sides calls the last bid a lie, and whoever is right wins 1.

    Args:
        sides: The number of faces, from 1 to 7. Each one more makes the tree about five times as large.
    """
    if (sides := as_count(sides, "sides")) > 7:
        raise ValueError(f"`sides={sides}` makes too large a tree, of over eight million states. Give at most 7.")
    return sequential_game(_LiarsDice(sides=sides))


def _kuhn_facts(game: MinMax) -> Known:
    return bilinear_facts(game)._replace(value=-1 / 18)


def _leduc_facts(game: MinMax) -> Known:
    return bilinear_facts(game)._replace(value=-0.085606424)


@dataclasses.dataclass(frozen=True)
class _State:
    """The first state also stands for its game."""

    dealt: tuple[int, ...] = ()
    moves: tuple[int, ...] = ()

    def num_players(self) -> int:
        return 2

    def new_initial_state(self) -> Self:
        return self

    def is_chance_node(self) -> bool:
        return len(self.dealt) < 2

    def current_player(self) -> int:
        return len(self.moves) % 2

    def child(self, action: int) -> Self:
        field = "dealt" if self.is_chance_node() else "moves"
        return dataclasses.replace(self, **{field: (*getattr(self, field), action)})

    def _draws(self, cards: int) -> list[tuple[int, float]]:
        return [(card, 1 / (cards - len(self.dealt))) for card in range(cards) if card not in self.dealt]


def _paid(winner: int, amount: float) -> tuple[float, float]:
    return (amount, -amount) if winner == 0 else (-amount, amount)


class _Kuhn(_State):
    def chance_outcomes(self) -> list[tuple[int, float]]:
        return self._draws(3)

    def legal_actions(self) -> list[int]:
        return [0, 1]

    def is_terminal(self) -> bool:
        return len(self.moves) >= 2 and self.moves != (0, 1)

    def returns(self) -> tuple[float, float]:
        if self.moves[-2:] == (1, 0):
            return _paid(self.current_player(), 1)
        return _paid(self.dealt[1] > self.dealt[0], 1 + self.moves[-1])

    def information_state_string(self, player: int) -> str:
        return f"{self.dealt[player]}" + "".join("pb"[move] for move in self.moves)


@dataclasses.dataclass(frozen=True)
class _Leduc(_State):
    """`moves` are those of the current round."""

    first_round: tuple[int, ...] = ()
    stakes: tuple[int, int] = (1, 1)

    def _is_round_over(self) -> bool:
        return len(self.moves) >= 2 and self.moves[-1] == _CALL

    def is_chance_node(self) -> bool:
        return len(self.dealt) < 2 or self._is_round_over()

    def chance_outcomes(self) -> list[tuple[int, float]]:
        return self._draws(6)

    def legal_actions(self) -> list[int]:
        raises = self.moves.count(_RAISE)
        return [_FOLD] * (raises > 0) + [_CALL] + [_RAISE] * (raises < 2)

    def child(self, action: int) -> Any:
        if self.is_chance_node():
            return _Leduc((*self.dealt, action), (), self.moves, self.stakes)
        stakes = list(self.stakes)
        if action != _FOLD:
            stakes[self.current_player()] = max(stakes) + (action == _RAISE) * (4 if self.first_round else 2)
        return _Leduc(self.dealt, (*self.moves, action), self.first_round, (stakes[0], stakes[1]))

    def is_terminal(self) -> bool:
        return _FOLD in self.moves or (len(self.dealt) == 3 and self._is_round_over())

    def returns(self) -> tuple[float, float]:
        if _FOLD in self.moves:
            return _paid(self.current_player(), min(self.stakes))
        first, second = ((card // 2 == self.dealt[2] // 2, card // 2) for card in self.dealt[:2])
        return _paid(second > first, self.stakes[0] * (first != second))

    def information_state_string(self, player: int) -> str:
        rounds = (self.first_round, self.moves) if self.first_round else (self.moves, ())
        first, second = (" ".join(map(str, moves)) for moves in rounds)
        return (
            f"[Observer: {player}][Private: {self.dealt[player]}][Round {len(self.dealt) - 1}][Player: {player}]"
            f"[Pot: {sum(self.stakes)}][Money: {100 - self.stakes[0]} {100 - self.stakes[1]}]"
            + "".join(f"[Public: {card}]" for card in self.dealt[2:])
            + f"[Round1: {first}][Round2: {second}]"
        )


@dataclasses.dataclass(frozen=True)
class _LiarsDice(_State):
    sides: int = 6

    def chance_outcomes(self) -> list[tuple[int, float]]:
        return [(face, 1 / self.sides) for face in range(self.sides)]

    def legal_actions(self) -> range:
        return range(self.moves[-1] + 1, 2 * self.sides + 1) if self.moves else range(2 * self.sides)

    def is_terminal(self) -> bool:
        return self.moves[-1:] == (2 * self.sides,)

    def returns(self) -> tuple[float, float]:
        fewer, face = divmod(self.moves[-2], self.sides)
        is_true = sum(die in (face, self.sides - 1) for die in self.dealt) > fewer
        bidder = self.current_player()
        return _paid(bidder if is_true else 1 - bidder, 1)

    def information_state_string(self, player: int) -> str:
        bids = (f" {bid // self.sides + 1}-{bid % self.sides + 1}" for bid in self.moves)
        return f"{self.dealt[player] + 1}" + "".join(bids)
