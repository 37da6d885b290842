"""A game whose players lie along the first axis: one function returns all their losses, and player i owns x[i].

Nothing tells which part of that function serves which player. So each player's gradient takes a backward pass through
all of it, and the work grows as the square of their number. The code does not grow at all.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.flattening import Flattening
from adajax._base.players import called
from adajax._base.trees import Point, PyTree

_ENTRIES_AT_ONCE = 2**24  # of the intermediate results of all the players that are worked on together


def count_of(x: Point) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(x)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            f"`x0` has shapes {trees.describe(x)}. With `axis=0`, give each of its arrays a first axis with one entry "
            "for each player."
        )
    return lengths.pop()[0]


def losses_of_replies(function: Any, name: str, x: Point, replies: Point, /, *args: Any) -> jax.Array:
    """Each player's loss if it alone moves from x to its reply. Errors call the function by `name`."""
    x, replies = jax.tree.map(jnp.asarray, (x, replies))

    @jax.checkpoint  # or a gradient would keep the intermediate results of all players
    def loss_of(player: jax.Array, reply: Point) -> jax.Array:
        point = jax.tree.map(lambda leaf, own: leaf.at[player].set(own), x, reply)
        return _losses(function, name, point, args)[player]

    intermediates = jax.eval_shape(lambda x: jax.vjp(lambda x: _losses(function, name, x, args), x)[1], x)
    return _for_each_player(loss_of, replies, intermediates)


def own_gradients(function: Any, name: str, x: Point, /, *args: Any) -> tuple[jax.Array, Point]:
    """Each player's loss, and its gradient in that player's own variables."""
    values, pull_back = jax.vjp(lambda x: _losses(function, name, x, args), x)

    def gradient_of(player: jax.Array, _: Point) -> Point:
        return trees.take(pull_back(jax.nn.one_hot(player, len(values), dtype=values.dtype))[0], player)

    return values, _for_each_player(gradient_of, x, pull_back)


def _for_each_player(function: Callable[[jax.Array, Point], PyTree], x: Point, intermediates: PyTree) -> PyTree:
    """`function(i, x[i])`, stacked. The arrays that a backward pass keeps show how much memory each call needs."""
    count = count_of(x)
    at_once = int(np.clip(_ENTRIES_AT_ONCE // Flattening.of((x, intermediates)).size, 1, count))
    return jax.lax.map(lambda own: function(*own), (jnp.arange(count, dtype=jnp.int32), x), batch_size=at_once)


def _losses(function: Any, name: str, x: Point, args: tuple[Any, ...]) -> jax.Array:
    values, count = called(function, f"`{name}`", x, *args), count_of(x)
    if getattr(values, "shape", None) != (count,):
        raise ValueError(
            f"`{name}` must return an array with a loss for each of the {count} players, but returned shapes "
            f"{trees.describe(values)}. "
            "Sum over each player's own entries, or join single losses with `jnp.stack`. If it returns a pair "
            "(losses, aux), pass `has_aux=True`."
        )
    if jnp.iscomplexobj(values):
        raise TypeError(f"`{name}` returned complex numbers. Return real ones, such as their `.real`.")
    return jnp.asarray(values, trees.working_dtype(x))
