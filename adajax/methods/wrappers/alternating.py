"""Players who take turns, each with an optimizer of its own."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import players
from adajax._base.inputs import as_count
from adajax._base.trees import Point
from adajax._base.waiting import when_in_step
from adajax.methods.core.protocol import Method, advance, as_method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, partial_answer, zero_count
from adajax.methods.wrappers.base import with_geometry
from adajax.methods.wrappers.projected import constrainable
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def alternating(optimizers: Any, steps: Any = None, *, domain: Any = None, penalty: Any = None) -> Method:
    """Lets the players of a game move in turn, so that each answers the latest move of the others.

    An update takes the whole operator, as `game_gradient` gives it, and moves one player. The turns follow the order
    in which `optimizers` is written. Each optimizer sees only its own player's parameters and turns, so its schedules
    count those. On f = xy, simultaneous steps spiral outward and alternating ones circle (Gidel and others, 2019).

    Args:
        optimizers: A tuple or dict with an optax optimizer or an adajax method for each player, like the parameters.
        steps: How many updates in a row a player gets, as a tuple or as a dict such as `{"critic": 5}`. A player who
            is left out gets one.
        domain: A set to stay in, such as a `sets.Product` with a set for each player. It must not couple them.
        penalty: A penalty to add to the objective. It must not couple the players either.

    Examples:
        >>> opt = adajax.alternating({"critic": optax.sgd(1.0), "generator": optax.sgd(0.5)}, {"critic": 2})
        >>> params = {"critic": 0.0, "generator": 0.0}
        >>> state = opt.init(params)
        >>> for _ in range(3):
        ...     updates, state = opt.update({"critic": -1.0, "generator": -1.0}, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params["critic"], params["generator"])
        2.0 0.5
    """
    if hasattr(optimizers, "update") and hasattr(optimizers, "init"):
        raise TypeError("`optimizers` is one optimizer. Give a tuple or a dict with one for each player.")
    named, counts = _in_written_order(optimizers, "optimizers"), {} if not steps else _in_written_order(steps, "steps")
    if unknown := [players.label(name) for name in counts if name not in named]:
        raise ValueError(f"`steps` names the player {', '.join(unknown)}, which `optimizers` lacks. Use its keys.")
    if isinstance(steps, tuple | list) and len(steps) != len(named):
        raise ValueError(f"`steps` has {len(steps)} entries for {len(named)} players. Give one for each.")
    methods = tuple(as_method(own, f"optimizers[{players.label(name)}]") for name, own in named.items())
    turns = tuple(np.int32(as_count(counts.get(name, 1), "steps")) for name in named)
    return build(Alternating(methods, tuple(named), turns, domain=penalized(domain, penalty)))


def _in_written_order(value: Any, name: str) -> dict[str, Any]:
    value = players.by_player(value, name)
    return {str(key): own for key, own in (value.items() if isinstance(value, dict) else enumerate(value))}


def _answer(state: "AlternatingState") -> Point:
    return players.map_players(partial_answer, state.inner)


@method_state(answer=_answer, kept_on_restart=("inner",))
class AlternatingState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    place: jax.Array  # of the next update in its round
    inner: Any  # each player's state, in the container of the parameters


class Alternating(Rule):
    optimizers: tuple[Method, ...]
    names: tuple[str, ...]
    turns: tuple[Any, ...]
    expects_penalty: bool = False

    name = "alternating"

    def init(self, x: Point) -> AlternatingState:
        is_pair = isinstance(x, tuple) and len(x) == 2
        hint = " Under `constraints`, the pair is the point and its multipliers, which need an optimizer too." * is_pair
        players.check_same_players(self.names, "optimizers", x, "params", hint)
        states = (self._method(name, part).init(part) for name, part in players.parts_of(x).items())
        return AlternatingState(zero_count(), zero_count(), players.joined_like(x, states))

    def step(self, g: Point, state: AlternatingState, x: Point, geometry: Geometry) -> tuple[Point, AlternatingState]:
        parts, inner, gradients = (players.parts_of(tree) for tree in (x, state.inner, g))
        geometries = geometry.split(x)
        if geometries is None:
            raise ValueError(
                "`alternating` moves one player at a time, but the `domain` or the `penalty` couples them. Give a "
                "`sets.Product` and a `penalties.Product` with one factor for each player."
            )
        ends = jnp.cumsum(jnp.asarray(self.turns, jnp.int32), dtype=jnp.int32)
        turn = jnp.sum(state.place >= ends, dtype=jnp.int32)
        for name, own in zip(list(parts), geometries, strict=True):
            method, extras = self._method(name, parts[name]), self._extras_of(name, x, own)
            move = functools.partial(advance, method, gradients[name], inner[name], parts[name], **extras)
            parts[name], inner[name] = when_in_step(turn == self.names.index(name), move, (parts[name], inner[name]))
        place = (state.place + 1) % ends[-1]
        count = jnp.where(place == 0, optax.safe_increment(state.count), state.count)
        following = AlternatingState(count, place, players.joined_like(x, inner.values()))
        return players.joined_like(x, parts.values()), following

    def _method(self, name: str, part: Point) -> Method:
        return constrainable(self.optimizers[self.names.index(name)], part, self.expects_penalty, average="last")

    def _extras_of(self, name: str, x: Point, geometry: Geometry) -> dict[str, Any]:
        """To the player whose turn it is, the others are constants."""
        given = self.extras
        extras = with_geometry(given.keywords, geometry)
        if extras.get("grad") is not None:
            extras["grad"] = players.parts_of(extras["grad"])[name]
        if extras.get("value_fn") is not None:
            extras["value_fn"] = lambda part: given.objective(players.with_part(x, name, part))
        if extras.get("operator_fn") is not None:
            extras["operator_fn"] = lambda part: players.parts_of(given.operator(players.with_part(x, name, part)))[
                name
            ]
        return extras

    def ready_for_penalty(self) -> Rule:
        return self.with_options(expects_penalty=True)

    def answer_is_feasible(self) -> bool:
        return False
