"""Counterfactual regret minimisation."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_extended_number, as_number, check_choice
from adajax._base.players import joined_like, parts_of
from adajax._base.trees import Point, Scalar
from adajax._base.waiting import when_in_step
from adajax.methods.core.averaging import Mean, Sum, start_sum, update_running_mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.sets.geometry import Geometry
from adajax.sets.strategies import Strategies

Variant = Literal["plain", "plus", "discounted", "predictive"]

_GAMMAS = {"plain": 0.0, "plus": 1.0, "discounted": 2.0, "predictive": 2.0}


def cfr(
    variant: Variant = "discounted",
    *,
    alpha: Scalar | None = None,
    beta: Scalar | None = None,
    gamma: Scalar | None = None,
    domain: Any = None,
) -> Method:
    """Counterfactual regret minimisation, for games on treeplexes or simplices. It has no step size and no projection.

    Each information set keeps a regret R for each action. An update finds r, by which each action would have done
    better than the set's strategy σ, counting all that follows it. N(u) is the positive part of u over its sum, or the
    uniform strategy if there is none. The players alternate, so an iteration t = 1, 2, … of two players takes two
    updates. The answer is the mean of their strategies in sequence form, with weights t^γ. In a zero-sum game its gap
    falls at least as 1/√T, and often faster than 1/T.

    | Variant | Rule | γ | Paper |
    |---|---|---|---|
    | `"plain"` | R ← R + r; σ = N(R) | 0 | Zinkevich, Johanson, Bowling, Piccione 2007 |
    | `"plus"` | R ← max(R + r, 0); σ = N(R) | 1 | Tammelin 2014 |
    | `"discounted"` | as `"plain"`, with R times t^α/(t^α + 1) where positive, else with β | 2 | Brown, Sandholm 2019 |
    | `"predictive"` | R ← max(R + r, 0); σ = N(R + r) | 2 | Farina, Kroer, Sandholm 2021 |

    Args:
        variant: One of the four above.
        alpha: α of `"discounted"`, by default 1.5. With `inf`, positive regrets are kept whole.
        beta: β of `"discounted"`, by default 0, which halves the negative regrets. With `-inf`, they are dropped.
        gamma: γ, by default as in the table.
        domain: A treeplex or a simplex, or a product of them. Under `solve` and `sweep`, give it to the problem.

    Examples:
        >>> print(adajax.solve(problems.kuhn_poker(), adajax.cfr("predictive"), tol=1e-4).value.round(3))
        -0.056
    """
    check_choice(variant, "variant", tuple(_GAMMAS))
    if variant != "discounted" and not (alpha is None and beta is None):
        raise ValueError(f'`alpha` and `beta` are for the variant "discounted", not "{variant}". Leave them out.')
    alpha = as_extended_number(1.5 if alpha is None else alpha, "alpha")
    beta = as_extended_number(0 if beta is None else beta, "beta")
    gamma = as_number(_GAMMAS[variant] if gamma is None else gamma, "gamma")
    return build(RegretMatching(variant, alpha, beta, gamma, domain=domain))


@method_state()
class RegretState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    turn: jax.Array
    regrets: Point
    strategy: Point  # σ: each action's probability within its information set
    weight: jax.Array  # of all earlier iterations in the mean, over that of the latest
    mean: Mean


class _Player(NamedTuple):
    """What changes in a player's turn."""

    x: Point
    regrets: Point
    strategy: Point
    mean: Point
    mean_error: Point


class RegretMatching(Rule):
    variant: str
    alpha: Scalar
    beta: Scalar
    gamma: Scalar

    name = "cfr"
    check_every = 100  # the projection in a check costs as much as dozens of steps

    def takes_penalty(self) -> bool:
        return False

    def init(self, x: Point) -> RegretState:
        zeros = optax.tree.zeros_like(x)
        mean = Mean(*start_sum(x), weight=None)
        return RegretState(zero_count(), zero_count(), zeros, zeros, trees.scalar(0, x), mean)

    def step(self, g: Point, state: RegretState, x: Point, geometry: Geometry) -> tuple[Point, RegretState]:
        if not Strategies(geometry).has_regrets:
            raise ValueError(
                "`cfr` needs a `domain` that is a treeplex, a simplex or a product of them. In your own loop, pass "
                "`domain=problem.domain`. On any other set, choose another method."
            )
        t = trees.scalar(state.count, x) + 1
        weight = 1 + state.weight * jnp.where(t > 1, 1 - 1 / t, 1) ** self.gamma
        move = functools.partial(self._moved, t, weight)
        before = _Player(x, state.regrets, state.strategy, state.mean.value, state.mean.error)
        after, turn = _take_turn(move, before, g, geometry, state.turn)
        ends_iteration = turn == 0
        return after.x, RegretState(
            count=count_if(ends_iteration, state.count),
            turn=turn,
            regrets=after.regrets,
            strategy=after.strategy,
            weight=jnp.where(ends_iteration, weight, state.weight),
            mean=Mean(after.mean, after.mean_error, weight=None),
        )

    def _moved(self, t: jax.Array, weight: jax.Array, player: _Player, g: Point, geometry: Geometry) -> _Player:
        domain = Strategies(geometry)
        strategy = when_in_step(t == 1, lambda: domain.local_strategy(player.x), player.strategy)
        latest = domain.advantages(strategy, optax.tree.scale(-1, g))
        regrets = jax.tree.map(functools.partial(self._discounted, t), optax.tree.add(player.regrets, latest))
        weights = optax.tree.add(regrets, latest) if self.variant == "predictive" else regrets
        evidence = jax.tree.map(lambda total, last: jnp.abs(total) + jnp.abs(last), regrets, latest)
        has_learnt = trees.max_abs(evidence) != 0  # or it would forget its start for no reason
        strategy = trees.select(has_learnt, domain.local_strategy(weights), strategy)
        mean = update_running_mean(Sum(player.mean, player.mean_error), player.x, 1 / weight)
        return _Player(domain.realized(strategy), regrets, strategy, *mean)

    def _discounted(self, t: jax.Array, regrets: jax.Array) -> jax.Array:
        if self.variant == "discounted":
            return regrets * jnp.where(regrets > 0, _discount(t, self.alpha), _discount(t, self.beta))
        return regrets if self.variant == "plain" else jnp.maximum(regrets, 0)


def _discount(t: jax.Array, exponent: Scalar) -> jax.Array:
    return jnp.where(jnp.isinf(exponent), trees.scalar(exponent > 0, t), 1 / (1 + t**-exponent))


def _take_turn(
    move: Callable[[_Player, Point, Geometry], _Player], whole: _Player, g: Point, geometry: Geometry, turn: jax.Array
) -> tuple[_Player, jax.Array]:
    """All players once the one whose turn it is has moved, and the next turn. A point with no parts is one player."""
    geometries = geometry.split(whole.x)
    if geometries is None:
        return move(whole, g, geometry), turn
    players = map(_Player, *(parts_of(field).values() for field in whole))
    moved = [
        when_in_step(turn == index, functools.partial(move, player, slope, own), player)
        for index, (player, slope, own) in enumerate(zip(players, parts_of(g).values(), geometries, strict=True))
    ]
    fields = (joined_like(whole.x, field) for field in zip(*moved, strict=True))
    return _Player(*fields), (turn + 1) % len(moved)
