"""Shor's r-algorithm: subgradient steps in a space that is stretched across each kink that they meet."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.factorizations import product
from adajax._base.flattening import Flattening
from adajax._base.memory import check_fits_on_devices, size_in_bytes
from adajax._base.trees import Point
from adajax.methods.core.cuts import Cuts, no_cuts, value_terms, with_cut
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry

_CONTRACTION = 2 / 3
_FIRST_STEP, _SHRINKING, _GROWTH = 0.1, 0.95, 1.3
_RETREAT = 0.9  # of the way back to the line's minimum. Overshooting for good would diverge on max|xᵢ|
_LONGEST_REST = 3
_FRESH_GROWTH = 1e3  # of the step after a rest. Steps can shrink to rounding before the solution is reached


def r_algorithm(*, domain: Any = None, penalty: Any = None) -> Method:
    """Minimises a function with kinks, of up to a few hundred variables, at a linear rate and in any units.

    This is Shor's (1971) method. It steps along d = BBᵀg/‖Bᵀg‖, with x ← x − hd and one call each, until
    ⟨d, g⁺⟩ ≤ 0. Then it contracts the metric along the change of the gradient: B ← B(I − ⅔rrᵀ), where r is
    Bᵀ(g⁺ − g) with length 1. The step h grows by 1.3 at every third step of a line, and shrinks by 0.95 after a line
    of one step. A line that ends above its first value goes most of the way back to its minimum. The answer is the
    best point seen, and the method stops once its steps change f only by rounding. No proof covers it.

    It evaluates only feasible points, and needs the extra `value` or `value_fn`. Its state holds about 6n² numbers
    for n variables. Most are recent subgradients, from which `solve` can tell that the answer is a solution.

    Args:
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: 20 * jnp.maximum(x @ x - 1, 0) - x[0], [0.8, 0.6])
        >>> print(adajax.solve(problem, adajax.r_algorithm()).value.round(3))
        -1.0
    """
    return build(RAlgorithm(domain=penalized(domain, penalty)))


class Line(NamedTuple):
    """The search along one direction, on flat vectors."""

    shape: jax.Array  # B, with entries of at most 1
    step: jax.Array  # h
    direction: jax.Array
    first_slope: jax.Array  # g where it began
    first_value: jax.Array
    fall: jax.Array  # ⟨d, g⟩ at the latest call
    repeats: jax.Array  # 0 before the first line
    rest: jax.Array  # for how many lines a step could change f only by rounding


@method_state(answer=lambda state: state.best)
class RAlgorithmState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    free: jax.Array  # x, whose projection is the query
    metric: jax.Array  # of that projection
    line: Line
    best: Point
    least: jax.Array  # the value there, with its rounding added
    least_at_rest: jax.Array  # that value when the steps last came to rest
    cuts: Cuts

    @property
    def gives_up(self) -> jax.Array:
        return self.cuts.are_final


class RAlgorithm(Rule):
    name, solves = "r_algorithm", MINIMIZATION

    def init(self, x: Point) -> RAlgorithmState:
        vector, zero = trees.ravel(x)[0], trees.scalar(0, x)
        size = size_in_bytes(jax.eval_shape(no_cuts, vector))
        check_fits_on_devices(size, "The state of `r_algorithm`", "Use `auto_subgradient` for so many variables.")
        zeros, ones = jnp.zeros_like(vector), jnp.ones_like(vector)
        line = Line(jnp.diag(ones), zero, zeros, zeros, zero, zero, zero_count(), zero_count())
        return RAlgorithmState(zero_count(), vector, ones, line, x, zero + jnp.inf, zero + jnp.inf, no_cuts(vector))

    def step(self, g: Point, state: RAlgorithmState, x: Point, geometry: Geometry) -> tuple[Point, RAlgorithmState]:
        loss = self.extras.objective(x) if self.extras.value is None else self.extras.value
        flat = Flattening.of(x)
        geometry, point = Flat(geometry, flat), flat.to_vector(x)
        free = jnp.where(state.count == 0, point, state.free)
        value, slope = _with_penalty(trees.scalar(loss, x), flat.to_vector(g), point, geometry)
        rounding = trees.epsilon(x) * jax.lax.stop_gradient(value_terms(value, slope, point, state.cuts.sizes))
        slope, drop = _with_domain(slope, point, free, state.metric, geometry.without_penalty())
        is_usable = trees.all_finite((value, slope)) & ~state.gives_up

        # Far along a flat direction, rounding alone can make a value lower.
        at_most = jax.lax.stop_gradient(value + rounding)
        best, least = trees.select(is_usable & (at_most <= state.least), (x, at_most), (state.best, state.least))
        value, slope = trees.select(is_usable, (value, slope), optax.tree.zeros_like((value, slope)))
        move, line = _next_move(state.line, value, slope, rounding, geometry.length_scale(point))
        # Where f is not finite, x goes half of its last step back.
        halved = state.line._replace(step=state.line.step / 2)
        move, line = trees.select(is_usable, (move, line), (halved.step * halved.direction, halved))
        free += move

        is_resting = line.rest >= _LONGEST_REST
        starts_again = is_resting & (least < state.least_at_rest - 16 * rounding)
        again = optax.tree.zeros_like(line)._replace(shape=line.shape, step=_FRESH_GROWTH * line.step)
        free, line, least_at_rest = trees.select(
            starts_again, (flat.to_vector(best), again, least), (free, line, state.least_at_rest)
        )
        is_walled_in = ~is_usable & (trees.max_abs(move) <= trees.epsilon(x) * trees.max_abs(free))
        gives_up = state.gives_up | trees.could_overflow(free) | is_walled_in | (is_resting & ~starts_again)
        cuts = with_cut(state.cuts, point, value - drop, slope, is_usable)._replace(are_final=gives_up)

        free, metric = jnp.where(gives_up, flat.to_vector(best), free), _metric(line.shape, geometry)
        query = flat.to_tree(geometry.without_penalty().backward(free, 0, metric, point, is_usable=True))
        count = optax.safe_increment(state.count)
        return query, RAlgorithmState(count, free, metric, line, best, least, least_at_rest, cuts)


def _next_move(
    line: Line, value: jax.Array, slope: jax.Array, rounding: jax.Array, length: jax.Array
) -> tuple[jax.Array, Line]:
    """The move of x after a call, and the line that it is on."""
    fall = trees.vdot(line.direction, slope)
    turns, is_first = fall <= 0, line.repeats == 0
    back = jnp.where(turns & (value > line.first_value), _RETREAT * trees.divide(-fall, line.fall - fall), 0)
    back = jax.lax.stop_gradient(back * line.step)

    across = jnp.where(turns & ~is_first, trees.normalize(product(slope - line.first_slope, line.shape))[0], 0)
    shape = jax.lax.stop_gradient(line.shape - jnp.outer(product(line.shape, across), _CONTRACTION * across))
    largest = trees.max_abs(shape)
    shape /= largest
    step = line.step * largest * jnp.where(line.repeats == 1, _SHRINKING, 1)
    step = jnp.where(is_first & (step == 0), _FIRST_STEP * length, step)
    unit, rate = trees.normalize(product(slope, shape))
    rest = jnp.where(step * rate <= rounding, line.rest + 1, 0)
    turned = Line(shape, step, product(shape, unit), slope, value + back * fall, rate, jnp.int32(1), rest)

    repeats = line.repeats + 1
    straight = line._replace(step=jnp.where(repeats % 3 == 0, _GROWTH, 1) * line.step, fall=fall, repeats=repeats)
    following = trees.select(turns, turned, straight)
    return back * line.direction - jax.lax.stop_gradient(following.step) * following.direction, following


def _with_penalty(
    value: jax.Array, slope: jax.Array, point: jax.Array, geometry: Geometry
) -> tuple[jax.Array, jax.Array]:
    """A penalty is one more function with kinks."""
    if not geometry.has_penalty:
        return value, slope
    penalty, own = jax.value_and_grad(lambda x: trees.scalar(geometry.penalty_at(x), x))(point)
    return value + penalty, slope + jnp.where(jnp.isnan(own), 0, own)


def _with_domain(
    slope: jax.Array, point: jax.Array, free: jax.Array, metric: jax.Array, domain: Geometry
) -> tuple[jax.Array, jax.Array]:
    """The slope, mirrored if it leads x further out, and how far that may have raised its bound on the domain.

    A normal of the domain may be added to a subgradient. Mirroring draws x back, where mere removal would let it drift.
    """
    if domain.is_everything:
        return slope, trees.scalar(0, point)
    root = jnp.sqrt(metric)
    outside, size = trees.norm(root * (free - point)), trees.norm(root * point)
    # The projection of a point further out gives the normal to full precision.
    far = point + (free - point) * jnp.maximum(trees.divide(size, outside), 1)
    outward = far - domain.backward(far, 0, metric, point, is_usable=True)
    outward = trees.divide(outward, trees.norm(root * outward))
    is_outside = outside > 16 * trees.epsilon(point) * size
    push = jnp.where(is_outside, 2 * jnp.maximum(-trees.vdot(slope, outward), 0), 0) * metric * outward
    has_gap = domain.has_gap(point)
    return slope + push, trees.scalar(0 if has_gap is False else jnp.where(has_gap, domain.gap(point, -push), 0), point)


def _metric(shape: jax.Array, geometry: Geometry) -> jax.Array:
    """The diagonal that is nearest to B's own, so that a projection does not undo the units that B has learnt."""
    spread = jnp.maximum(jnp.sum(shape * shape, axis=1), float(jnp.finfo(shape.dtype).tiny) ** 0.5)
    return geometry.without_penalty().usable_metric(1 / spread)
