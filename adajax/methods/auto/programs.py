"""The default for linear and quadratic programs: restarted, reflected Halpern PDHG, as in cuPDLPx.

The PDHG map T is x⁺ = P(x − Fₓ(z)/Mₓ) and y⁺ = prox(y − Fᵧ(2x⁺ − x)/Mᵧ), in diagonal metrics. For a quadratic
objective, Mₓ also covers the Hessian. T is then still a proximal step in some norm, so that it may be reflected.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.control import when
from adajax._base.trees import Point, Scalar
from adajax._base.varying import vary_alike
from adajax.methods.auto.halpern import reflected_halpern
from adajax.methods.core.progress import restart_is_due
from adajax.methods.core.rule import OracleRule
from adajax.methods.core.states import method_state, zero_count
from adajax.problems.oracle import Oracle
from adajax.sets.geometry import Geometry

_RUIZ_ROUNDS, _STEP, _NORM_MARGIN, _FAR_UNITS = 10, 0.998, 1.005, 1e4
_OUTLIER = 100.0  # times the median
_HURRY = 2.0  # the change in the weight's logarithm for a player that has far to go
_PERIOD, _NECESSARY = 40, 0.5  # steps between two tests for a restart; the fall after which a rise causes one
_LEVEL, _DRIFT_EPOCHS = 1e-5, 64
_PROPORTIONAL, _INTEGRAL, _INTEGRAL_KEPT = 0.99, 0.01, 0.3
_MOST_ERROR, _RANGE, _LEAST_SHARE = 4.0, 1.0, 0.3  # the weight changes by at most e⁴, and stays within ε and 1/ε


class Preconditioner(NamedTuple):
    """With the primal weight ω, the metrics are Mₓ = curvature + ω·columns and Mᵧ = rows/ω."""

    columns: jax.Array
    rows: jax.Array
    curvature: jax.Array


def precondition(oracle: Oracle) -> Preconditioner:
    """Ruiz's equilibration and then Pock and Chambolle's. At ω = 1, the cost and the bounds have equal norms."""
    (hessian, cost, _), (constraint,), (x, (y,)) = oracle.data, oracle.rows, oracle.x0
    cost, matrix, geometry = trees.scalar(cost, x), constraint.matrix, oracle.primal_geometry
    lower, upper = constraint.bounds(y)

    def rescaled(scales: tuple[jax.Array, jax.Array], measure: Any) -> tuple[jax.Array, jax.Array]:
        rows, columns = scales
        sizes = rows * measure(matrix, columns), columns * measure(matrix, rows, transposed=True)
        return jax.tree.map(lambda scale, size: scale * jax.lax.rsqrt(jnp.where(size > 0, size, 1)), scales, sizes)

    # Ruiz's rule would share a row's size with its columns, which is ruinous for a row in far other units.
    tops = matrices.largest_terms(matrix, jnp.ones_like(cost))
    first = trees.divide(1.0, jnp.where((tops > _FAR_UNITS) | (tops < 1 / _FAR_UNITS), tops, 1), 1.0)
    ones = vary_alike((first, jnp.ones_like(cost)), (hessian, cost, matrix, lower, upper))
    scales = jax.lax.fori_loop(0, _RUIZ_ROUNDS, lambda _, scales: rescaled(scales, matrices.largest_terms), ones)
    rows, columns = rescaled(scales, matrices.term_sums)
    columns = 1 / geometry.usable_scale(1 / _within_costs(columns, cost))

    def gram(v: jax.Array) -> jax.Array:
        return columns * matrices.product(matrix, rows**2 * matrices.product(matrix, columns * v), transposed=True)

    norm = jnp.sqrt(matrices.largest_eigenvalue(gram, cost)) * _NORM_MARGIN / _STEP
    norm, curvature = jnp.where(norm > 0, norm, 1), _curvature(hessian, cost, geometry)
    # cuPDLPx adds 1 to both norms, which would tie the first weight to the units.
    bounds = jnp.nan_to_num(jnp.abs(jnp.stack([lower, upper])), posinf=0).max(axis=0)
    demands = jnp.clip(0, lower, upper)  # a bound that 0 does not meet is sure to matter
    sizes = _typical_norm(columns * cost, 0), _typical_norm(rows * bounds, trees.norm(rows * demands))
    weight = jnp.where((sizes[0] > 0) & (sizes[1] > 0), trees.divide(*sizes), (1 + sizes[0]) / (1 + sizes[1]))
    shares = _LEAST_SHARE * curvature * columns**2 / norm
    weight = jnp.where((sizes[0] == 0) & (shares.max() > 0), shares.mean(), jnp.maximum(weight, shares.min()))
    return Preconditioner(norm * weight / columns**2, norm / weight / rows**2, curvature)


def _within_costs(columns: jax.Array, cost: jax.Array) -> jax.Array:
    """A column of tiny entries is in other units only if its cost is tiny too. Otherwise it is as good as empty."""
    is_magnified = columns > _OUTLIER
    most = jnp.max(jnp.abs(cost) * columns, where=~is_magnified, initial=0)
    limit = jnp.maximum(trees.divide(most, jnp.abs(cost), jnp.inf), 1)
    return jnp.where(is_magnified & (most > 0), jnp.minimum(columns, limit), columns)


def _typical_norm(vector: jax.Array, least: Scalar) -> jax.Array:
    """The norm without outliers. A prohibitive cost or a distant bound says nothing of the size of the solution."""
    sizes = jnp.sort(jnp.abs(vector))
    if not sizes.size:
        return trees.norm(vector)
    median = sizes[sizes.size - 1 - jnp.count_nonzero(sizes) // 2]
    return trees.norm(jnp.minimum(sizes, _OUTLIER * jnp.maximum(median, least)))


def _curvature(hessian: Any, like: jax.Array, geometry: Geometry) -> jax.Array:
    """A diagonal that is at least the Hessian."""
    if hessian is None:
        return jnp.zeros_like(like)
    diagonal = jnp.abs(jnp.asarray(matrices.diagonal(hessian), like.dtype))
    least = trees.epsilon(like) ** 2 * jnp.where(diagonal.max() > 0, diagonal.max(), 1)
    scale = geometry.usable_scale(jnp.sqrt(jnp.maximum(diagonal, least)))
    top = matrices.largest_eigenvalue(lambda v: matrices.product(hessian, v / scale) / scale, like)
    return _NORM_MARGIN**2 * top * scale**2


class Epoch(NamedTuple):
    anchor: Point
    length: jax.Array
    first_error: jax.Array
    last_error: jax.Array
    log_weight: jax.Array
    integral: jax.Array  # of the controller's errors


@method_state(answer=lambda state: state.latest)
class HalpernPDHGState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    latest: Point  # T(z); the query is z
    epoch: Epoch
    scales: Any = None  # a `Preconditioner`


class HalpernPDHG(OracleRule):
    """An update costs one product with each matrix."""

    name, reads_all_of_grads = "halpern_pdhg", False

    def init(self, z: Point) -> HalpernPDHGState:
        zero, scales = trees.scalar(0, z), precondition(jax.lax.stop_gradient(self.oracle))
        return HalpernPDHGState(zero_count(), z, Epoch(z, zero_count(), zero, zero, zero, zero), scales)

    def step(self, g: Point, state: HalpernPDHGState, z: Point, geometry: Geometry) -> tuple[Point, HalpernPDHGState]:
        (x, y), epoch, absent = z, state.epoch, optax.MaskedNode()
        scales, weight = state.scales, jnp.exp(epoch.log_weight)
        metric = scales.curvature + weight * scales.columns, (scales.rows / weight,)
        x_next = geometry.backward((x - g[0] / metric[0], absent), 1.0, (metric[0], absent), (x, absent), True)[0]
        gy = self.extras.operator((2 * x_next - x, y))[1]
        image = x_next, geometry.step((absent, y), (absent, gy), 1.0, (absent, metric[1]))[1]

        query = reflected_halpern(z, image, epoch.anchor, epoch.length)
        epoch, count = epoch._replace(length=optax.safe_increment(epoch.length)), optax.safe_increment(state.count)
        is_due = (count % _PERIOD == 0) | (epoch.length == 1)
        state = HalpernPDHGState(count, image, epoch, scales)
        query, epoch = when(is_due, lambda: self._test_restart(z, metric, query, state), (query, epoch))
        return query, state._replace(epoch=epoch)

    def _test_restart(self, z: Point, metric: Point, query: Point, state: HalpernPDHGState) -> tuple[Point, Epoch]:
        count, image, epoch, scales = state
        move = optax.tree.sub(image, z)
        change = optax.tree.sub(self.extras.operator(move), self.extras.operator(optax.tree.zeros_like(z)))
        square = (
            trees.vdot(move, optax.tree.mul(metric, move))
            - trees.vdot(move[0], change[0])
            + trees.vdot(move[1], change[1])
        )
        error = jax.lax.stop_gradient(trees.sqrt(jnp.abs(square)))  # the length of z − T(z), in PDHG's norm
        first_error = jnp.where(epoch.length == 1, error, epoch.first_error)
        has_turned = (error <= _NECESSARY * first_error) & (error > epoch.last_error)
        restart = (epoch.length > 1) & (restart_is_due(error, first_error, epoch.length, count) | has_turned)
        # An error that has levelled off means a steady drift. Short epochs then settle its direction far sooner.
        is_level = jnp.abs(error - epoch.last_error) <= _LEVEL * error
        drifts = is_level & (epoch.length >= jnp.maximum(count // _DRIFT_EPOCHS, 10 * _PERIOD))
        weight = self._steer(scales, epoch, image, move, is_slow=error > _NECESSARY * first_error)
        fresh, restart = Epoch(image, zero_count(), error, error, *weight), restart | drifts
        return trees.select(restart, (image, fresh), (query, epoch._replace(first_error=first_error, last_error=error)))

    def _steer(
        self, scales: Preconditioner, epoch: Epoch, end: Point, move: Point, is_slow: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A controller moves the primal weight toward that at which both players moved alike in this epoch."""
        eps = trees.epsilon(end)

        def lengths(z: Point) -> jax.Array:
            return jnp.stack([trees.norm(z[0] * jnp.sqrt(scales.columns)), trees.norm(z[1][0] * jnp.sqrt(scales.rows))])

        moves = lengths(optax.tree.sub(end, epoch.anchor))
        stiffness = jnp.exp(jnp.stack([epoch.log_weight, -epoch.log_weight]))
        # Lengthened steps also magnify the rounding of the other player's pull, which adds up over the epoch.
        jitter = jnp.where(stiffness < 1, trees.scalar(epoch.length, end) * lengths(end)[::-1] / stiffness, 0)
        is_still = moves <= 16 * eps * (lengths(end) + jitter)
        error = jnp.clip(jnp.log(moves[1]) - jnp.log(moves[0]) - epoch.log_weight, -_MOST_ERROR, _MOST_ERROR)
        # A player may be still only because its steps are lost in rounding, so the weight then returns toward 1.
        # But if the other keeps moving under a force that is more than rounding, it has far to go, and must hurry.
        forces = lengths(move) * stiffness
        has_far_to_go = is_slow & ~is_still & (forces > 32 * eps * lengths(end)[::-1])
        when_still = jnp.where(has_far_to_go.any(), jnp.where(is_still[0], _HURRY, -_HURRY), -epoch.log_weight / 2)
        error = jnp.where(is_still.any(), when_still, error)
        integral, limit = _INTEGRAL_KEPT * epoch.integral + error, -_RANGE * math.log(eps)
        # Where the curvature decides every step of x, a lower weight would only slow y.
        least = jnp.clip(jnp.log(_LEAST_SHARE * jnp.min(scales.curvature / scales.columns)), -limit, limit)
        log_weight = jnp.clip(epoch.log_weight + _PROPORTIONAL * error + _INTEGRAL * integral, least, limit)
        return jax.lax.stop_gradient((log_weight, integral))
