"""Tuning-free games from a noisy operator, in whatever units the players and their variables have."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.players import parts_of
from adajax._base.pytrees import Static
from adajax._base.trees import Point
from adajax.methods.auto.moments import running_size
from adajax.methods.core import averaging
from adajax.methods.core.adaptive_step import first_gradient
from adajax.methods.core.averaging import Mean, Sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import OracleRule, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.oracle import Oracle
from adajax.sets.base import is_array
from adajax.sets.geometry import Geometry

# Each step size is factor·r/√Σ(tᵖ·g)². Under steady noise the first falls as t^−0.6, and the second hardly at all.
_UPDATE_FACTOR, _UPDATE_POWER = 2.0, 0.1
_LOOK_FACTOR, _LOOK_POWER = 4.0, -0.5
_FIRST_DISTANCE = 0.01  # of the size of the start
# If the first step multiplies the operator by this, it was too long by about as much. A later leap counts as no more.
_LEAP = 10


def auto_stochastic_extragradient(*, domain: Any = None, penalty: Any = None) -> Method:
    """The default for games and inequalities with a noisy operator. It needs no step size and no diameter.

    It is past extragradient, so every call moves the iterate: z ← P(z − aF(y)), and then y = P(z − bm), where m is a
    running mean of F over about b/a calls. The look-ahead b stays far longer than the step a, which keeps noise from
    driving an outward spiral (Hsieh, Iutzeler, Malick and Mertikopoulos, 2020).

    Each coordinate has its own a and b, of the form r/√Σ(tᵖF)². As in distance over gradients (Ivgi, Hinder and Carmon,
    2023), r is how far that player's answer has come from its start. It is longer for a player that lags behind the
    others, and shorter for a coordinate whose operator is large. The answer is a mean of the y, with the weight √t over
    the recent mean of ‖F‖². No proof covers this rule. From a query that is not finite it goes half way to the answer.

    Args:
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> def noisy(x, y, key):
        ...     return 1000 * (x - 3) * (y - 2) * (1 + jax.random.normal(key))
        >>> game = adajax.MinMax(None, 0.0, 0.0, estimate=noisy)
        >>> x, y = adajax.solve(game, adajax.auto_stochastic_extragradient(), key=jax.random.key(0)).params
        >>> print(x.round(2), y.round(2))
        3.0 2.0
    """
    return build(StochasticExtragradient(domain=penalized(domain, penalty)))


@method_state()
class StochasticExtragradientState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    start: Point
    z: Point
    distances: Point  # the farthest that each entry of the answer has been from the start
    update_sums: Point  # √Σ(tᵖF)², as is the next
    look_ahead_sums: Point
    smoothed: Point  # m
    size: jax.Array  # the root of the recent mean of ‖F‖²
    earlier_weight: jax.Array  # the sum of the weights in the answer, over that of the next query
    mean: Mean


class StochasticExtragradient(OracleRule):
    has_several_losses: bool = False

    name = "auto_stochastic_extragradient"

    def bind(self, oracle: Oracle) -> Rule:
        """If the players of a `Game` share one array, only the oracle can tell them apart."""
        if oracle.players is None:
            return self
        rule = super().bind(oracle) if is_array(oracle.x0) else self
        return rule.with_options(has_several_losses=Static(True))

    def init(self, x: Point) -> StochasticExtragradientState:
        zeros, zero = optax.tree.zeros_like(x), trees.scalar(0, x)
        mean = Mean(*averaging.start_sum(x), None)
        return StochasticExtragradientState(zero_count(), x, x, zeros, zeros, zeros, zeros, zero, zero, mean)

    def step(
        self, g: Point, state: StochasticExtragradientState, y: Point, geometry: Geometry
    ) -> tuple[Point, StochasticExtragradientState]:
        start, z = trees.select(state.count == 0, (y, y), (state.start, state.z))
        guessed = trees.select(trees.max_abs(state.distances) > 0, state.distances, self._first_distances(y, geometry))
        distances = jax.tree.map(lambda r, a, b: jnp.maximum(r, jnp.abs(a - b)), guessed, state.mean.value, state.start)
        moved = self._iteration(g, state._replace(start=start, z=z, distances=distances), y, geometry)

        is_finite = self.extras.are_finite(g)
        retreat = trees.lerp(y, state.mean.value, 0.5), state
        again = start, self.init(start)._replace(distances=optax.tree.scale(1 / _LEAP, distances))
        was_too_long = (state.count == 1) & self._has_leapt(state.update_sums, g)
        return trees.select(was_too_long, again, trees.select(is_finite, moved, retreat))

    def _iteration(
        self, g: Point, state: StochasticExtragradientState, y: Point, geometry: Geometry
    ) -> tuple[Point, StochasticExtragradientState]:
        t, counted = trees.scalar(state.count, y) + 1, first_gradient(g, y, geometry, state.count == 0)
        update_sums = jax.tree.map(trees.hypot, state.update_sums, optax.tree.scale(t**_UPDATE_POWER, counted))
        look_sums = jax.tree.map(trees.hypot, state.look_ahead_sums, optax.tree.scale(t**_LOOK_POWER, counted))
        lengths = self._lengths(state.distances, update_sums, t)
        a = _step_sizes(optax.tree.scale(_UPDATE_FACTOR, lengths), update_sums, geometry)
        b = _step_sizes(optax.tree.scale(_LOOK_FACTOR, lengths), look_sums, geometry)
        m = jax.tree.map(lambda m, g, a, b: m + jnp.minimum(a / b, 1) * (g - m), state.smoothed, g, a, b)
        z = _moved(state.z, g, a, geometry)

        # A query's weight is fixed before its sample is drawn, or the answer would be biased.
        mean = averaging.update_running_mean(Sum(state.mean.value, state.mean.error), y, 1 / (1 + state.earlier_weight))
        size = running_size(state.size, trees.norm(counted), state.count)
        weight_over_next = jnp.sqrt(t / (t + 1)) * jnp.minimum(trees.divide(size, state.size, 1.0), _LEAP) ** 2
        return _moved(z, m, b, geometry), state._replace(
            count=optax.safe_increment(state.count),
            z=z,
            update_sums=update_sums,
            look_ahead_sums=look_sums,
            smoothed=m,
            size=size,
            earlier_weight=weight_over_next * (1 + state.earlier_weight),
            mean=Mean(*mean, None),
        )

    def _first_distances(self, x: Point, geometry: Geometry) -> Point:
        """A start of 0 has no size, so there this is a guess. The first step shows whether it is too long."""
        sizes = self._of_players(x)
        sizes = self._for_entries(jnp.where(sizes > 0, sizes, 1), x)
        return optax.tree.scale(_FIRST_DISTANCE, jax.tree.map(jnp.minimum, sizes, _widths(x, geometry)))

    def _has_leapt(self, first: Point, second: Point) -> jax.Array:
        """Whether the operator has, for half of the players. Among many, noise alone would do that to one."""
        before, after = self._of_players(first), self._of_players(second)
        return 2 * jnp.sum((before > 0) & ~(after <= _LEAP * before)) >= len(before)

    def _lengths(self, distances: Point, sums: Point, t: jax.Array) -> Point:
        """r, for each entry. With s for the size of the operator, a player's distance times s is in units of payoff.

        A player that has come less far in those units gets a longer r, or the others would run away while it stood
        still. The limit t³ lets its operator respond before it overshoots. Within a player, an entry whose s is above
        the usual one gets a shorter r in proportion, as it would if it were in a larger unit.
        """
        plain, in_payoff = self._of_players(distances), self._of_players(optax.tree.mul(sums, distances))
        catching_up = jnp.minimum(trees.divide(in_payoff.max(), in_payoff, 1.0), t**3)
        if self.has_several_losses:  # their units may differ, so the plain distance must show the lag too
            catching_up = jnp.minimum(catching_up, trees.divide(plain.max(), plain, 1.0))
        lengths, usual = (self._for_entries(own, sums) for own in (catching_up * plain, trees.divide(in_payoff, plain)))
        return jax.tree.map(lambda r, u, s: 2**0.5 * r * trees.divide(u, trees.hypot(u, s), 1.0), lengths, usual, sums)

    def _of_players(self, vector: Point) -> jax.Array:
        """The root mean square of each player's entries. Unless the players were joined, each leaf counts as one."""
        if self.get_oracle is None:
            return jnp.stack([trees.norm(leaf) / max(leaf.size, 1) ** 0.5 for leaf in jax.tree.leaves(vector)])
        owners, vector = self._owners(vector), vector.ravel()
        counts = np.bincount(owners).astype(vector.dtype)
        tops = jax.lax.stop_gradient(jax.ops.segment_max(jnp.abs(vector), owners, len(counts)))
        squares = jax.ops.segment_sum(trees.divide(vector, tops[owners]) ** 2, owners, len(counts))
        return tops * trees.sqrt(trees.divide(squares, counts))

    def _for_entries(self, of_players: jax.Array, like: Point) -> Point:
        if self.get_oracle is None:
            return jax.tree.unflatten(jax.tree.structure(like), of_players)
        return of_players[self._owners(like)].reshape(like.shape)

    def _owners(self, vector: jax.Array) -> np.ndarray:
        assert self.oracle.players is not None
        return self.oracle.players.owners(jax.eval_shape(self.oracle.x_layout.to_tree, vector))


def _widths(x: Point, geometry: Geometry) -> Point:
    """For each entry, the diameter of its own set over the root of that set's size, or `inf` if that says nothing."""
    if (factors := geometry.split(x)) is not None:
        widths = map(_widths, parts_of(x).values(), factors)
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(list(widths)))
    width = geometry.diameter(x) / max(optax.tree.size(x), 1) ** 0.5
    return optax.tree.full_like(x, jnp.where(width > 0, width, jnp.inf))


def _step_sizes(lengths: Point, sums: Point, geometry: Geometry) -> Point:
    """In a metric that the domain can project in. An entry whose operator has always been 0 takes the shortest."""
    metric = optax.tree.div(sums, lengths)
    top = jnp.where(trees.max_abs(metric) > 0, trees.max_abs(metric), 1)
    metric = geometry.usable_metric(jax.tree.map(lambda weight: jnp.where(weight > 0, weight, top), metric))
    return jax.tree.map(jnp.reciprocal, metric)


def _moved(z: Point, g: Point, step_sizes: Point, geometry: Geometry) -> Point:
    metric = jax.tree.map(jnp.reciprocal, step_sizes)
    return geometry.backward(optax.tree.sub(z, optax.tree.mul(step_sizes, g)), 1.0, metric, z, is_usable=True)
