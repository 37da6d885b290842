"""Tuning-free minimisation from noisy gradients, in whatever units the variables have."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.auto import moments
from adajax.methods.auto.moments import Moments
from adajax.methods.core import averaging, equilibration
from adajax.methods.core.averaging import Sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry

_TAIL = 4  # the answer weights step t by about t³
_LEAST_MOVE = 100  # in roundings of x
# A full metric hides a steady slope among n equally noisy directions, so its steps must be longer. By noise alone, the
# distance then grows as t^((b² − 2)/2) until the curvature stops it.
_BOLDNESS = 3


def auto_stochastic(*, domain: Any = None, penalty: Any = None) -> Method:
    """The default for minimisation from minibatches. It needs no step size, no schedule and no rescaling of the data.

    Its metric S is a running mean of ggᵀ, which for a likelihood is the Hessian up to a factor. A step is
    x ← x − ηS⁻¹g with η = r/√Σ⟨g, S⁻¹g⟩, where r is the distance travelled in that metric. This joins AdaGrad's metric
    (Duchi, Hazan and Singer, 2011), without its square root, to distance over gradients (Ivgi, Hinder and Carmon,
    2023). The answer is a mean of the later iterates. No proof covers this rule.

    Up to 256 parameters and without a domain or a penalty, S is a full matrix, so that correlated features do not
    slow it. Then r is a multiple of the distance from the mean of all iterates. Otherwise S is diagonal, and r is the
    distance from the start. A ridge keeps the steps short in directions that are far flatter than those travelled so
    far. From a query that is not finite it goes half way back.

    Args:
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> features = [[1, 1000], [1, 2000], [1, 3000], [1, 4000]]
        >>> problem = problems.logistic_regression(features, [0, 1, 0, 1], batch_size=2)
        >>> print(adajax.solve(problem, adajax.auto_stochastic(), key=jax.random.key(0)).value.round(2))
        0.59
    """
    return build(AutoStochastic(domain=penalized(domain, penalty)))


@method_state()
class AutoStochasticState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    x: Point  # the latest query with a finite gradient
    anchor: Point  # from which the distance is measured
    distance: jax.Array
    moments: Moments
    total: Sum  # of ⟨g, S⁻¹g⟩
    mean: Sum


class AutoStochastic(Rule):
    name, solves = "auto_stochastic", MINIMIZATION

    def init(self, x: Point) -> AutoStochasticState:
        zero = trees.scalar(0, x)
        sums = averaging.start_sum(zero), averaging.start_sum(x)
        return AutoStochasticState(zero_count(), x, x, zero, moments.no_moments(x), *sums)

    def step(
        self, g: Point, state: AutoStochasticState, x: Point, geometry: Geometry
    ) -> tuple[Point, AutoStochasticState]:
        is_full = state.moments.root is not None and geometry.is_everything
        query, moved = _full_step(g, state, x) if is_full else _diagonal_step(g, state, x, geometry)
        mean = averaging.update_running_mean(state.mean, x, _TAIL / (trees.scalar(state.count, x) + _TAIL))
        moved = moved._replace(count=optax.safe_increment(state.count), x=x, mean=mean)
        return trees.select(self.extras.are_finite(g), (query, moved), (trees.lerp(x, state.x, 0.5), state))

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        return True


def _full_step(g: Point, state: AutoStochasticState, x: Point) -> tuple[Point, AutoStochasticState]:
    step = trees.scalar(state.count, x) + 1
    anchor = trees.lerp(state.anchor, x, 1 / step)
    move = optax.tree.sub(x, anchor)
    # The mean of ⟨g, move⟩² is the move's squared length. Only its downhill half counts, so that an overshoot shortens
    # the steps.
    downhill = 2**0.5 * jnp.minimum(trees.vdot(g, move), 0)
    distance = moments.running_size(state.distance, downhill, state.count)
    sizes = moments.running_size(state.moments.sizes, g, state.count)
    learnt = moments.with_matrix(state.moments, sizes, g, moments.ridges(sizes, distance, move), state.count)
    direction, square = moments.divided(g, learnt)
    total = averaging.add(state.total, square)

    # The ridge in the matrix lags, so the step must also be short in the plain norm.
    most = trees.divide(_step_size(trees.norm(move), x, step), trees.norm(direction))
    eta = _BOLDNESS * jnp.minimum(_step_size(distance, optax.tree.mul(sizes, x), total.value), most)
    eta = jnp.where(distance > 0, eta, Geometry().probing_step(x, direction))
    query = optax.tree.add_scale(x, -eta, direction)
    return query, state._replace(anchor=anchor, distance=distance, moments=learnt, total=total)


def _diagonal_step(
    g: Point, state: AutoStochasticState, x: Point, geometry: Geometry
) -> tuple[Point, AutoStochasticState]:
    anchor = trees.select(state.count == 0, x, state.anchor)
    move = optax.tree.sub(x, anchor)
    sizes = moments.running_size(state.moments.sizes, g, state.count)
    distance = trees.norm(optax.tree.mul(sizes, move))
    scale, unit = _usable_scale(sizes, moments.ridges(sizes, distance, move), geometry)
    scaled_g = optax.tree.div(g, scale)
    total = averaging.add(state.total, (trees.norm(scaled_g) / unit) ** 2)

    eta = _step_size(distance, optax.tree.mul(sizes, x), total.value) / unit / unit
    eta = jnp.where(distance > 0, eta, geometry.probing_step(x, optax.tree.div(scaled_g, scale)))
    query = optax.tree.div(geometry.scaled(scale).step(optax.tree.mul(x, scale), scaled_g, eta), scale)
    learnt = state.moments._replace(sizes=sizes)
    return query, state._replace(anchor=anchor, distance=distance, moments=learnt, total=total)


def _usable_scale(sizes: Point, ridges: Point, geometry: Geometry) -> tuple[Point, jax.Array]:
    """The root of the metric, in a form in which the domain can project: powers of two up to 1, and their unit."""
    roots = jax.tree.map(lambda size, ridge: size * jnp.sqrt(1 + ridge), sizes, ridges)
    unit = jnp.where(trees.max_abs(roots) > 0, trees.max_abs(roots), 1)
    roots = jax.tree.map(lambda root: jnp.where(root > 0, root, unit), roots)
    return geometry.usable_scale(equilibration.normalized(roots)), unit


def _step_size(distance: jax.Array, x: Point, total: jax.Array) -> jax.Array:
    """distance/√total, where the distance is more than the rounding of x, which is in the same units."""
    least = _LEAST_MOVE * trees.epsilon(x) * trees.norm(x)
    return trees.divide(jnp.maximum(distance, least), trees.sqrt(total))
