"""The tuning-free method for bilinear games."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.pytrees import restore_static_leaves
from adajax._base.trees import Point, Scalar
from adajax._base.waiting import when_in_step
from adajax.methods.auto.halpern import reflected_halpern
from adajax.methods.core import local_step
from adajax.methods.core.equilibration import in_coordinates
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.progress import restart_is_due
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import GAMES, Rule, players
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.problems.oracle import Oracle
from adajax.problems.structure import float32_jacobian
from adajax.sets.geometry import Geometry

_GROWTH, _MOST_BALANCE = 1.3, 2.0**12
_STILL = 8  # roundings. An epoch that has travelled further makes progress, however short its steps are


def auto_bilinear(*, initial_step: Scalar | None = None, domain: Any = None, penalty: Any = None) -> Method:
    """Restarted, reflected Halpern PDHG with nothing to tune, for f = xᵀAy plus linear terms (Lu and Yang, 2024).

    The PDHG map T(x, y) is x⁺ = P(x − ηFₓ(y)) and y⁺ = P(y − ηFᵧ(2x⁺ − x)). Step k of an epoch that began at z₀ is
    z ← ((k + 1)(2T(z) − z) + z₀)/(k + 2). An epoch ends by the rule of `restarted`, applied to the length of
    z − T(z). The step size follows the coupling that the iterates meet, which on a small support is far below ‖A‖.
    The player who moved further in an epoch gets the longer step in the next. No proof covers these two adaptations.

    It needs the parameters to be a pair (x, y), and the extra `operator_fn`. It reads only the first half of
    `grads` and the second half of `operator_fn`, so a compiled update costs one product with A and one with Aᵀ.
    For a large ready-made game in float64, `solve` lets it take those products in float32, on the move from z.
    Each epoch begins with an exact F(z₀), so the error shrinks with the moves and does not limit the accuracy.

    Args:
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        domain: A product of one set for each player. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.matrix_game([[2, -1], [-1, 1]]), adajax.auto_bilinear()).converged)
        True
    """
    return build(AutoBilinear(initial_step, domain=penalized(domain, penalty)))


class Evaluated(NamedTuple):
    """A point with F there. F is affine, so a combination of these needs no new call."""

    point: Point
    operator: Point


@method_state(answer=lambda state: state.latest, kept_on_restart=("step",))
class AutoBilinearState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    epoch_length: jax.Array
    step: LocalStep
    balance: jax.Array  # b: x steps by η/b², and y by ηb²
    z: Evaluated
    anchor: Evaluated
    latest: Point  # T(z), the query
    y_operator: Point  # the second half of F(T(z))
    first_error: jax.Array
    worst_coupling: jax.Array


class AutoBilinear(Rule):
    initial_step: Scalar | None
    jacobian: Callable[[Point], Point] | None = None  # from a move to the change of F, in float32

    name, solves, reads_all_of_grads = "auto_bilinear", GAMES, False

    def bind(self, oracle: Oracle) -> Rule:
        return self if oracle.steps_are_differentiated else self.with_options(jacobian=float32_jacobian(oracle))

    def rescaled(self, scale: Point) -> Rule:
        jacobian = restore_static_leaves(self.jacobian)
        return self if jacobian is None else self.with_options(jacobian=in_coordinates(scale, jacobian))

    def init(self, z: Point) -> AutoBilinearState:
        zeros, zero = optax.tree.zeros_like(players(z, self.name)), trees.scalar(0, z)
        start, step, counts = Evaluated(z, zeros), local_step.start(z), (zero_count(), zero_count())
        return AutoBilinearState(*counts, step, trees.scalar(1, z), start, start, z, zeros[1], zero, zero)

    def step(
        self, g: Point, state: AutoBilinearState, query: Point, geometry: Geometry
    ) -> tuple[Point, AutoBilinearState]:
        g = g if self.jacobian is None else self._operator(query, state.z)
        image = Evaluated(players(query, self.name), (g[0], state.y_operator))
        usable = trees.all_finite(image)
        ends = [
            Evaluated(_balanced(e.point, state.balance), _balanced(e.operator, 1 / state.balance))
            for e in (state.z, image)
        ]
        error, coupling = _measure(ends[0], ends[1], state.step.size)
        first_error = jnp.where(state.epoch_length == 0, error, state.first_error)
        worst = jnp.maximum(coupling, state.worst_coupling)
        unstable = coupling > 0.999
        due = restart_is_due(error, first_error, state.epoch_length + 1, state.count)
        is_noise = ~state.step.warming_up & _is_noise(state, ends[1].point, error)
        restart = due | is_noise | unstable | state.step.warming_up | ~usable
        anchor = trees.select(restart & usable, image, state.anchor)
        if self.jacobian is not None:
            anchor = anchor._replace(
                operator=when_in_step(restart, lambda: self.extras.operator(anchor.point), anchor.operator)
            )

        def adapted() -> tuple[LocalStep, jax.Array]:
            reach = trees.divide(1.0, local_step.lipschitz(*ends[1], *ends[0]), jnp.inf)
            factor = jnp.where(unstable, trees.divide(0.9, coupling), trees.divide(0.99, worst, jnp.inf))
            limit = jnp.where(state.step.warming_up, reach, state.step.size * factor)
            # The coupling levels off near 1, so it cannot tell a far too long step from one that is just too long.
            limit = jnp.where(unstable, jnp.minimum(limit, reach), limit)
            # Noise shows no coupling, and nor does an exact solution. The step would grow there until it overflowed.
            is_blind = is_noise | (trees.max_abs(image.operator) == 0)
            limit = jnp.where(is_blind, jnp.minimum(limit, state.step.size), limit)
            balance = _rebalance(state.balance, state.anchor.point, anchor.point)
            balance = jnp.where(unstable | state.step.warming_up, state.balance, balance)
            step = local_step.adapt(state.step, limit, _GROWTH, usable)
            gx, gy = _balanced(anchor.operator, balance**-2)
            direction = gx, trees.select(state.count == 0, state.y_operator, gy)  # the first step rests on Fₓ alone
            return local_step.ready(step, anchor.point, direction, geometry, self.initial_step), balance

        step, balance = when_in_step(restart, adapted, (state.step, state.balance))
        halpern = reflected_halpern(state.z, image, anchor, state.epoch_length)
        z = trees.select(restart, anchor, halpern)
        query, y_operator, step = self._pdhg(z, step, balance, state.count == 0, geometry)
        z, anchor = (
            trees.select(state.count == 0, Evaluated(e.point, (e.operator[0], y_operator)), e) for e in (z, anchor)
        )
        counts = optax.safe_increment(state.count), jnp.where(restart, 0, state.epoch_length + 1)
        worst = jnp.where(restart, 0, worst)
        return query, AutoBilinearState(*counts, step, balance, z, anchor, query, y_operator, first_error, worst)

    def _operator(self, point: Point, z: Evaluated) -> Point:
        """F at a point near z."""
        if self.jacobian is None:
            return self.extras.operator(point)
        return optax.tree.add(z.operator, self.jacobian(optax.tree.sub(point, z.point)))

    def _pdhg(
        self, z: Evaluated, step: LocalStep, balance: jax.Array, is_first: jax.Array, geometry: Geometry
    ) -> tuple[Point, Point, LocalStep]:
        """T(z), the second half of F there, and the step taken."""
        (x, y), (gx, gy), absent = z.point, z.operator, optax.MaskedNode()
        if not geometry.separates((x, absent)):
            raise ValueError(f"`{self.name}` needs a `domain` that keeps the players apart. Use `sets.Product`.")
        x_next = geometry.step((x, absent), (gx, absent), step.size / balance**2)[0]
        gy_next = self._operator((x_next, y), z)[1]
        extrapolated = trees.lerp(trees.select(is_first, gy_next, gy), gy_next, 2)
        # So far the step may rest on Fₓ alone, which can be 0.
        step = when_in_step(
            is_first | (step.size == 0),
            lambda: local_step.ready(step, z.point, (gx, extrapolated), geometry, self.initial_step),
            step,
        )
        y_next = geometry.step((absent, y), (absent, extrapolated), step.size * balance**2)[1]
        return (x_next, y_next), gy_next, step


def _is_noise(state: AutoBilinearState, image: Point, error: jax.Array) -> jax.Array:
    """Whether the epoch has moved by little more than its roundings, which add up until a restart clears them."""
    steps = trees.scalar(state.epoch_length, image)
    rounding = trees.epsilon(image) / 2 * jnp.sqrt(steps * trees.vdot(image, image))
    travel = optax.tree.sub(image, _balanced(state.anchor.point, state.balance))
    is_still = trees.vdot(travel, travel) < (_STILL * rounding) ** 2
    return is_still & (error > 0) & (error <= rounding) & jnp.isfinite(rounding)


def _balanced(pair: Point, factor: jax.Array) -> Point:
    return optax.tree.scale(factor, pair[0]), optax.tree.scale(1 / factor, pair[1])


def _rebalance(balance: jax.Array, start: Point, end: Point) -> jax.Array:
    """Half way, in logarithms, to the b at which both players moved alike (Applegate and others, 2021).

    As a power of two it rescales without rounding, and stays put while the players are within a factor of 4.
    """
    x_move, y_move = (trees.distance(*ends) for ends in zip(start, end, strict=True))
    x_noise, y_noise = (16 * trees.epsilon(end) * trees.norm(player) for player in end)
    mismatch = jnp.where((x_move > x_noise) & (y_move > y_noise), trees.divide(y_move, x_move) / balance**2, 1)
    doublings = jnp.clip(jnp.round(jnp.log2(jax.lax.stop_gradient(mismatch)) / 4), -2, 2).astype(jnp.int32)
    return jnp.clip(balance * (1 << (doublings + 2)).astype(balance.dtype) / 4, 1 / _MOST_BALANCE, _MOST_BALANCE)


def _measure(z: Evaluated, image: Evaluated, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The length of z − T(z) in PDHG's norm, and the cross term's share of it, which must stay below 1."""
    move, length = trees.normalize(optax.tree.sub(image.point, z.point))
    change = optax.tree.scale(eta, optax.tree.sub(image.operator[1], z.operator[1]))
    cross = trees.divide(2 * trees.vdot(move[1], change), length)
    noise = trees.divide(trees.epsilon(move) * eta * trees.max_abs(z.operator[1]), length)
    return jax.lax.stop_gradient((length * jnp.sqrt(jnp.abs(1 + cross)), jnp.maximum(jnp.abs(cross) - noise, 0)))
