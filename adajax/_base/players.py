"""A point whose parts belong to players: a tuple, a dict, or any other container that JAX knows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.flattening import Flattening
from adajax._base.trees import Point, PyTree


def parts_of(point: PyTree) -> dict[str, Any]:
    """Each player's part, in JAX's order. The players of a tuple are called "0", "1" and so on."""
    pairs = jax.tree.leaves_with_path(point, is_leaf=lambda node: node is not point)
    return {jax.tree_util.keystr(path, simple=True): part for path, part in pairs}


def joined_like(point: PyTree, parts: Iterable[Any]) -> PyTree:
    """The parts, in the container of `point`."""
    return jax.tree.unflatten(jax.tree.structure(point, is_leaf=lambda node: node is not point), parts)


def with_part(point: PyTree, name: str, part: Any) -> PyTree:
    return joined_like(point, (parts_of(point) | {name: part}).values())


def map_players(function: Callable[..., Any], point: PyTree, *others: PyTree) -> PyTree:
    return joined_like(point, map(function, *(parts_of(tree).values() for tree in (point, *others))))


def owners_of(point: Point) -> np.ndarray:
    """For each entry of the flattened point, the number of its player."""
    sizes = [Flattening.of(part).size for part in parts_of(point).values()]
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)


def numbers_by_player(numbers: PyTree) -> dict[str, Any]:
    """A result's losses or regrets by name. Those of players along an axis are one array, in which they come last."""
    if hasattr(numbers, "shape"):
        return {str(player): own for player, own in enumerate(np.moveaxis(np.asarray(numbers), -1, 0))}
    return {} if numbers is None else parts_of(numbers)


def by_player(value: Any, name: str) -> tuple[Any, ...] | dict[Any, Any]:
    """An argument that has one entry for each player, as a tuple or a plain dict."""
    if not isinstance(value, tuple | list | Mapping) or not len(value):
        found = "nothing" if isinstance(value, tuple | list | Mapping) else type(value).__name__
        remedy = f" If each player has one entry of the array, pass `tuple({name})`." if hasattr(value, "shape") else ""
        raise TypeError(f"`{name}` must be a tuple or a dict with one entry for each player, got {found}.{remedy}")
    return dict(value) if isinstance(value, Mapping) else value if isinstance(value, tuple) else tuple(value)


def label(name: str) -> str:
    return name if name.isdigit() else repr(name)


def check_same_players(names: Iterable[str], name: str, point: PyTree, point_name: str, hint: str = "") -> None:
    """Raises unless the argument `name` has an entry for just the players of the point."""
    given, wanted = list(names), list(parts_of(point))
    if wanted == [""]:
        raise TypeError(f"`{point_name}` is one array. Give a tuple or a dict with one part for each player.")
    missing = ", ".join(label(own) for own in wanted if own not in given)
    extra = ", ".join(label(own) for own in given if own not in wanted)
    faults = [f"has nothing for the player {missing} of `{point_name}`"] * bool(missing)
    faults += [f"names the player {extra}, which `{point_name}` lacks"] * bool(extra)
    if faults:
        raise ValueError(f"`{name}` {', and '.join(faults)}. Give both the same keys, or the same length.{hint}")


def checked_functions(functions: Any, name: str) -> tuple[Any, ...] | dict[Any, Any]:
    functions = by_player(functions, name)
    for player, function in parts_of(functions).items():
        if not callable(function):
            raise TypeError(
                f"`{name}[{label(player)}]` must be a function, got {type(function).__name__}. Give each player a "
                "loss, and pass what nobody chooses in `args`."
            )
    return functions


def as_objective(value: Any, name: str) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or np.shape(value) != ():
        raise ValueError(
            f"`{name}` must return one number, but returned shapes {trees.describe(value)}. "
            + ("Pass `has_aux=True`." if isinstance(value, tuple) else "Reduce it, for instance with `jnp.sum`.")
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` returned a complex number. Return a real one, such as its `.real`.")
    return jnp.asarray(value, None if jnp.issubdtype(jnp.result_type(value), jnp.floating) else float)


def losses_of_replies(losses: Any, name: str, x: Point, replies: Point, /, *args: Any, **kwargs: Any) -> list[Any]:
    """Each player's loss if it alone moves from x to its reply."""
    functions = parts_of(losses)
    check_same_players(functions, name, x, "x")

    def loss_of(player: str, reply: Point) -> jax.Array:
        own = f"{name}[{label(player)}]"
        return as_objective(called(functions[player], f"`{own}`", with_part(x, player, reply), *args, **kwargs), own)

    return [loss_of(player, reply) for player, reply in parts_of(replies).items()]


def called(function: Callable[..., Any], subject: str, /, *args: Any, **kwargs: Any) -> Any:
    """`function(point, *args)`, with advice if it does not take those arguments."""
    try:
        return function(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:  # it arose inside the function
            raise
        raise TypeError(
            f"{subject} cannot be called: {error}. It gets the whole point as one argument, which for two players is "
            f"the pair (x, y), and then the {len(args) - 1} items of `args`."
        ) from None


def own_gradients(losses: Any, name: str, x: Point, /, *args: Any, **kwargs: Any) -> tuple[list[Any], Point]:
    """Each player's loss, and its gradient in that player's own variables."""

    def together(replies: Point) -> tuple[jax.Array, list[Any]]:
        values = losses_of_replies(losses, name, x, replies, *args, **kwargs)
        return trees.total(trees.widen(values)), values

    gradients, values = jax.grad(together, has_aux=True)(x)
    return values, gradients
