"""A game in normal form, in which each player mixes a few actions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.inputs import as_entries, as_number, is_traced
from adajax._base.pytrees import Static
from adajax._base.trees import Scalar
from adajax.penalties import Entropy
from adajax.problems.game import Game
from adajax.sets import Simplex


def normal_form_game(payoffs: Sequence[Any], temperature: Scalar = 0) -> Game:
    """Builds the game in which each player chooses a mixed strategy to maximise its expected payoff.

    A point is a tuple of strategies, and a player's loss is minus its payoff. With a temperature t, each also pays
    t·Σp log p. A solution is then a logit equilibrium (McKelvey and Palfrey, 1995), in which each strategy is the
    softmax of its actions' payoffs over t.

    `path` over falling temperatures follows a branch of these towards a Nash equilibrium. A branch can fold back, and
    the path then jumps to another. A game may have many equilibria, and a run may also cycle and reach none.

    Args:
        payoffs: An array for each player, with an axis for each player's actions.
        temperature: A number, at least 0.

    Examples:
        >>> game = problems.normal_form_game([[[3, 0], [0, 1]], [[0, 1], [1, 0]]])
        >>> print(*(strategy.round(2) for strategy in adajax.solve(game).params))
        [0.5 0.5] [0.25 0.75]
    """
    if not (isinstance(payoffs, Sequence) or np.ndim(payoffs)):
        raise TypeError(f"`payoffs` must hold an array for each player, got {type(payoffs).__name__}.")
    arrays = tuple(as_entries(own, "payoffs") for own in payoffs)
    shapes = [own.shape for own in arrays]
    if len(set(shapes)) != 1 or len(shapes[0]) != len(arrays) or 0 in shapes[0]:
        raise ValueError(
            f"`payoffs` has arrays of the shapes {shapes}. Give one for each player, all of one shape, with an axis "
            "for each player. For a zero-sum game with one matrix, use `problems.matrix_game`."
        )
    temperature, dtype = as_number(temperature, "temperature"), trees.working_dtype(arrays)
    return Game(
        [jax.tree_util.Partial(_loss, Static(player)) for player in range(len(arrays))],
        [np.full(actions, 1 / actions, dtype) for actions in shapes[0]],
        Simplex(),
        (arrays,),
        penalties=Entropy(temperature) if is_traced(temperature) or temperature else None,
    )


def _loss(player: int, strategies: tuple[jax.Array, ...], payoffs: tuple[jax.Array, ...]) -> jax.Array:
    expected = payoffs[player]
    for strategy in reversed(strategies):
        expected = jnp.matmul(expected, strategy)
    return -expected
