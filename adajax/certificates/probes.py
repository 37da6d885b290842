"""Probes that must bear a small gradient out before a run may converge on it.

The gradient may not be the slope, as behind `round` or `stop_gradient`. And a slope may fade without end, as that of
−log x does. One more probe explains why a run does not converge: the slope may be infinite on the boundary beside it,
as that of x·log x is. All probes share one loop, so that the problem's function is compiled only once for them.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import rounding, trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.certificates.measure import Measures, has_gap
from adajax.certificates.status import Reason, code, first_that_holds
from adajax.certificates.terms import lengths
from adajax.problems.oracle import Oracle

_FAR = 4.0  # times the size of x
_NEAR_PROBES, _FARTHEST_NEAR = 4, 1 / 16  # a lower value further away may belong to another local minimum
_FLAT_DISTANCES = 16.0 ** np.arange(-8, 9)
_BESIDE_ZERO = 1e-3  # of the largest entry
_STILL_FEASIBLE = 16  # times the tolerance, since a far probe magnifies the violation in its direction


class _Kind(enum.IntEnum):
    ONWARD = 0  # far along a direction in which the run may be running away
    WIDE = 1  # as far as x is long, to see how large values are, and so how they round
    NEAR = 2  # by a small fraction of each entry
    FLAT = 3  # ever further, in the entries whose gradient is exactly 0 and stays so
    EDGE = 4  # on to the boundary, in the entries that are just above 0


class _Probe(NamedTuple):
    kind: Any
    distance: Any  # with a sign
    choice: Any  # of the direction; in a game, also of the player who moves


class _Response(NamedTuple):
    rise: jax.Array  # of the Lagrangian, for the player who moved
    penalty_rise: jax.Array
    least_rise: jax.Array  # that the gradients allow
    terms: jax.Array
    is_flat: jax.Array
    still_falls: jax.Array
    is_infinite_at_zero: jax.Array


def _probes_for(oracle: Oracle, x: Point, looks_onward: bool) -> list[_Probe]:
    """The gradient of a ready-made problem is known to be its slope, and a program's rays are checked exactly."""
    probes = []
    if looks_onward and oracle.has_gap(x) is not True and not oracle.is_program:
        probes += [_Probe(_Kind.ONWARD, _FAR, choice) for choice in range(3)]
    if oracle.has_values and oracle.values_match_operator and oracle.ready_made is None:
        near = np.geomspace(trees.epsilon(x) ** 0.6, _FARTHEST_NEAR, _NEAR_PROBES)
        for kind, distances in (_Kind.WIDE, [1.0]), (_Kind.NEAR, near), (_Kind.FLAT, _FLAT_DISTANCES):
            players = range(2 if oracle.is_game and kind != _Kind.WIDE else 1)
            probes += [_Probe(kind, sign * d, player) for d in distances for sign in (1, -1) for player in players]
    if looks_onward and oracle.ready_made is None and not oracle.primal_geometry.without_penalty().is_everything:
        probes += [_Probe(_Kind.EDGE, -1.0, 0)]
    return probes


def objection(
    oracle: Oracle, measures: Measures, is_met: Any, is_slow: Any, query: Point, tol: jax.Array, allowed: jax.Array
) -> jax.Array:
    """The `Reason` that speaks against convergence, or else UNKNOWN.

    Args:
        is_met: Whether the point meets the tolerance. The reason can then be REFUTED or RUNNING_AWAY.
        is_slow: Whether it does not, after many steps. The reason can then be INFINITE_SLOPE.
        query: The method's next x. It is None if the error is exactly 0, so that there is no slope to follow.
        tol: The gap or residual that is about to be accepted.
        allowed: How much lower a value may be.
    """
    plan = _probes_for(oracle, measures.x, looks_onward=query is not None)
    if not plan:
        return code(Reason.UNKNOWN)
    kinds, distances, choices = map(np.array, zip(*plan, strict=True))
    probes = _Probe(np.int32(kinds), trees.scalar(distances, measures.x), np.int32(choices))

    def probed() -> jax.Array:
        seen = _Prober(oracle, measures, query, tol, set(kinds)).run(probes, is_met)
        # A value near 0 may be the difference of larger ones, whose size shows only from further away.
        wide = jnp.where((kinds == _Kind.WIDE) & jnp.isfinite(seen.rise), jnp.abs(seen.rise), 0).max()
        if oracle.is_game:  # a slope of 0 is there a difference of prices, whose rounding grows with the move
            wide *= jnp.maximum(jnp.abs(probes.distance), 1)
        noise = rounding.OF_A_FUNCTION * trees.epsilon(measures.x) * (seen.terms + wide)
        is_lower = (seen.rise + seen.penalty_rise < -allowed - noise) & (seen.rise < seen.least_rise - noise)
        is_stepped = seen.is_flat & (jnp.abs(seen.rise) > allowed + noise)
        refutes = jnp.where(kinds == _Kind.NEAR, is_lower, (kinds == _Kind.FLAT) & is_stepped)
        runs_away = (kinds == _Kind.ONWARD) & seen.still_falls & jnp.logical_not(has_gap(oracle, measures))
        would_overflow = trees.max_abs(measures.x) > float(jnp.finfo(trees.working_dtype(measures.x)).max) ** 0.8
        objections = {
            Reason.REFUTED: (refutes & jnp.isfinite(seen.rise)).any(),
            Reason.RUNNING_AWAY: runs_away.any() | (would_overflow & is_met),
            Reason.INFINITE_SLOPE: ((kinds == _Kind.EDGE) & seen.is_infinite_at_zero).any(),
        }
        return first_that_holds(objections, Reason.UNKNOWN)

    return when(is_met | (is_slow & (_Kind.EDGE in kinds)), probed, code(Reason.UNKNOWN))


class _Prober:
    def __init__(self, oracle: Oracle, measures: Measures, query: Point, tol: jax.Array, kinds: set[int]) -> None:
        self.oracle, self.tol, self.kinds = oracle, tol, kinds
        self.at = jax.lax.stop_gradient(measures)
        self.geometry = oracle.primal_geometry
        self.length = self.geometry.length_scale(self.at.x)
        self.onward = self._onward_directions(query) if _Kind.ONWARD in kinds else None

    def _onward_directions(self, query: Point) -> Point:
        """The steepest feasible one, the method's latest move, and the displacement from the start."""
        x, g, split = self.at.x, self.at.gradient, self.oracle.split
        downhill = self.geometry.step(x, g, 1e3 * self.geometry.probing_step(x, g))
        ends = trees.stack([downhill, query, trees.lerp(split(self.oracle.x0)[0], x, 2)])

        def toward(end: Point) -> Point:
            """Without the entries that have stayed behind, which a far probe would move out of their places."""
            unit = trees.normalize(optax.tree.sub(end, x))[0]
            return jax.tree.map(lambda leaf: jnp.where(jnp.abs(leaf) < trees.epsilon(x), 0, leaf), unit)

        return jax.vmap(toward)(ends)

    def run(self, probes: _Probe, is_met: Any) -> _Response:
        zero, no = trees.scalar(0, self.at.x), jnp.asarray(False)
        skipped = _Response(zero, zero, zero, zero, no, no, no)

        def take(flat: Point, probe: _Probe) -> tuple[Point, _Response]:
            is_needed = (probe.kind != _Kind.FLAT) | (trees.max_abs(flat) > 0)
            is_needed &= is_met ^ (probe.kind == _Kind.EDGE)
            return when(is_needed, lambda: self._take(probe, flat), (flat, skipped))

        flat = jax.tree.map(lambda g: (g == 0).astype(g.dtype), self.at.gradient)
        return jax.lax.scan(take, vary_alike(flat, self.at), probes)[1]

    def _direction(self, probe: _Probe, flat: Point) -> Point:
        x = self.at.x
        units = jax.tree.map(lambda near, flat: jnp.where(probe.kind == _Kind.FLAT, flat, 1) * near, lengths(x), flat)
        units = trees.select(probe.kind == _Kind.WIDE, optax.tree.full_like(x, self.length), units)
        direction = optax.tree.mul(units, trees.irregular_like(x))
        if self.oracle.is_game:  # at a mixed equilibrium, only a move of both players shows how large values are
            moves = [(probe.choice == player) | (probe.kind == _Kind.WIDE) for player in range(2)]
            direction = tuple(map(optax.tree.scale, moves, direction))
        if _Kind.EDGE in self.kinds:
            direction = trees.select(probe.kind == _Kind.EDGE, _past_zero(x), direction)
        if self.onward is None:
            return direction
        onward = optax.tree.scale(self.length, trees.take(self.onward, probe.choice))
        return trees.select(self.kinds == {_Kind.ONWARD} or probe.kind == _Kind.ONWARD, onward, direction)

    def _take(self, probe: _Probe, flat: Point) -> tuple[Point, _Response]:
        oracle, at, geometry = self.oracle, self.at, self.geometry
        x = geometry.project(optax.tree.add_scale(at.x, probe.distance, self._direction(probe, flat)), near=at.x)
        loss, operator = oracle.evaluate(oracle.join(x, at.y))
        g, minus_c = oracle.split(operator)
        c = optax.tree.scale(-1, minus_c)
        move = optax.tree.sub(x, at.x)
        first_slope, last_slope = trees.vdot(at.gradient, move), trees.vdot(g, move)

        is_finite = trees.all_finite((loss, operator))
        rise = terms = trees.scalar(0, x)
        if loss is not None:
            maximizes = oracle.is_game and (probe.choice == 0) == oracle.first_player_maximizes
            rise = jnp.where(maximizes, at.loss - loss, loss - at.loss) + trees.vdot(at.y, optax.tree.sub(c, at.rows))
            terms = jnp.abs(at.loss) + trees.abs_vdot(at.operator, at.x) + trees.abs_vdot(at.y, at.rows)
        seen = _Response(
            rise=rise,
            penalty_rise=trees.scalar(geometry.penalty_at(x) - geometry.penalty_at(at.x), x),
            # A game or a Lagrangian need not be convex at a local solution. Its values must still match its slopes.
            least_rise=first_slope if oracle.is_gradient else jnp.minimum(first_slope, 2 * last_slope),
            terms=terms + jnp.abs(geometry.penalty_at(at.x)),
            is_flat=trees.abs_vdot(g, move) + trees.abs_vdot(at.gradient, move) == 0,
            still_falls=self._still_falls(x, g, c) & is_finite,
            is_infinite_at_zero=~is_finite & (trees.total(jax.tree.map(lambda a, b: (a > 0) & (b == 0), at.x, x)) > 0),
        )
        stays_flat = jax.tree.map(lambda flat, g: flat * ((g == 0) | (probe.kind != _Kind.FLAT)), flat, g)
        return jax.lax.stop_gradient((stays_flat, seen))

    def _still_falls(self, x: Point, g: Point, c: Point) -> jax.Array:
        if self.onward is None:
            return jnp.asarray(False)
        geometry = self.geometry
        move = optax.tree.sub(x, self.at.x)
        added = geometry.penalty_at(optax.tree.add(x, move)) - geometry.penalty_at(x)  # at least its slope there
        noise = rounding.OF_A_FUNCTION / 2 * trees.epsilon(x) * trees.abs_vdot(g, x)
        falls = (trees.vdot(g, move) + added < -noise) & (trees.norm(move) > self.length)
        falls &= trees.max_abs(self.oracle.constraints.violations(c)) <= _STILL_FEASIBLE * self.tol
        # A rotation points onward along every line, but it also grows.
        return falls if self.oracle.is_minimization else falls & (geometry.residual(x, g) <= 2 * self.tol)


def _past_zero(x: Point) -> Point:
    """How far to lower the entries that are just above 0, so that a projection leaves them at exactly 0."""
    top = trees.max_abs(x)
    margin = trees.epsilon(x) ** 0.5 * top
    return jax.tree.map(lambda x: jnp.where((x > 0) & (x < _BESIDE_ZERO * top), 16 * x + margin, 0), x)
