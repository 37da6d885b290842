"""Games with a tree of moves as nested Python data, and a best response that knows nothing of the sequence form."""

import collections
import dataclasses

import numpy as np


@dataclasses.dataclass
class Written:
    """A game and its state. A node is a pair of returns, a list of (chance, node), or (player, name, *nodes)."""

    node: object

    def num_players(self):
        return 2

    def new_initial_state(self):
        return self

    def is_chance_node(self):
        return isinstance(self.node, list)

    def is_terminal(self):
        return not self.is_chance_node() and not isinstance(self.node[1], str)

    def returns(self):
        return self.node

    def chance_outcomes(self):
        return [(at, chance) for at, (chance, _) in enumerate(self.node)]

    def current_player(self):
        return self.node[0]

    def information_state_string(self, player):
        return self.node[1]

    def legal_actions(self):
        return range(len(self.node) - 2)

    def child(self, action):
        return Written(self.node[action][1] if self.is_chance_node() else self.node[2 + action])


def random_game(seed, spread=0.0, constant=0.0):
    """Each player sees a die, and they move three times in turn. Payoffs differ in size by factors of e**spread."""
    rng = np.random.default_rng(seed)

    def node(dice, moves):
        if len(moves) == 3:
            payoff = rng.normal() * np.exp(spread * rng.normal())
            return constant + payoff, constant - payoff
        player = len(moves) % 2
        return player, f"{player} {dice[player]} {moves}", *(node(dice, (*moves, move)) for move in range(3))

    return Written([(1 / 9, node(divmod(throw, 3), ())) for throw in range(9)])


def gain_of_replies(game, policy):
    """What OpenSpiel calls `nash_conv`."""
    total = 0.0
    for player in 0, 1:
        start = [(1.0, game.node)]
        total += _worth(start, policy, player, is_free=True) - _worth(start, policy, player, is_free=False)
    return total


def _worth(weighted_nodes, policy, player, is_free):
    """The player's expected return from these nodes on. If it `is_free`, it takes the best action in each state."""
    worth, waiting, own_states = 0.0, list(weighted_nodes), collections.defaultdict(list)
    while waiting:
        weight, node = waiting.pop()
        if isinstance(node, list):
            waiting += [(weight * chance, child) for chance, child in node]
        elif Written(node).is_terminal():
            worth += weight * node[player]
        elif is_free and node[0] == player:
            own_states[node[1]].append([(weight, child) for child in node[2:]])
        else:
            waiting += [(weight * policy[node[1]][action], child) for action, child in enumerate(node[2:])]
    for states in own_states.values():
        worth += max(_worth(after, policy, player, is_free) for after in zip(*states, strict=True))
    return worth
