"""Finding the units of a problem from calls of its operator.

The aim is a scale s for which every row of the Jacobian has length 1 in the coordinates u = s·x. For a
minimisation, s² is then close to the Hessian's diagonal. This is Ruiz's equilibration, with each row's length
estimated from the operator's response to a few random perturbations (Bradley and Murray, 2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.bits import floor_to_power_of_two
from adajax._base.control import while_loop
from adajax._base.players import joined_like, parts_of
from adajax._base.trees import Point, Scalar
from adajax.methods.core.states import zero_count
from adajax.sets.geometry import Geometry

_BATCH, _MOST_BATCHES = 3, 8  # by default three probes estimate the rows' lengths, and then the scale is updated
# In logarithms of the rows' lengths. Three probes spread them by about 0.55, and rarely make one far too short.
_MOST_SPREAD, _MOST_ABOVE, _MOST_BELOW = 0.8, 2.3, 4.6
_RARE = 1e-3  # a move counts as at least this likely, or one that is out of play could never come back


class Equilibration(NamedTuple):
    """The search for a scale around one point."""

    probes: jax.Array  # how many have been answered
    scale: Point
    squares: Point  # the sum of the squared responses in this batch


def start(x: Point, scale: Point) -> Equilibration:
    return Equilibration(zero_count(), scale, optax.tree.zeros_like(x))


def uniform_scale(x: Point, g: Point, geometry: Geometry) -> Point:
    """A first guess, for which a gradient step is about as long as x."""
    curvature = trees.divide(trees.norm(g), geometry.length_scale(x))
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.where(curvature > 0, trees.sqrt(curvature), 1)), x)


def in_coordinates(scale: Point, operator: Callable[[Point], Point]) -> Callable[[Point], Point]:
    """The operator of u = scale·x."""
    return lambda u: optax.tree.div(operator(optax.tree.div(u, scale)), scale)


def probe_length(search: Equilibration, x: Point, g: Point, value: Any) -> jax.Array:
    """The size of a perturbation's entries, in scaled coordinates."""
    sizes = optax.tree.mul(x, search.scale), optax.tree.div(g, search.scale)
    size = jnp.maximum(trees.max_abs(sizes), 0 if value is None else trees.sqrt(jnp.abs(value)))
    return rounding.difference_step(x) * jnp.where(size > 0, size, 1)


def perturbed(search: Equilibration, x: Point, length: jax.Array) -> Point:
    """The next point to probe, before its projection on the domain."""
    signs = jax.tree.map(lambda leaf: jnp.where(leaf < 0, -length, length), trees.irregular_like(x, search.probes))
    return optax.tree.add(x, optax.tree.div(signs, search.scale))


def take_in(
    search: Equilibration, change: Point, g: Point, length: jax.Array, batch: int = _BATCH
) -> tuple[Equilibration, jax.Array]:
    """The search after a probe changed the operator from `g` by `change`, and whether it has finished."""
    noise = 4 * trees.epsilon(g)

    def add_square(squares: jax.Array, change: jax.Array, g: jax.Array, scale: jax.Array) -> jax.Array:
        response = jnp.where(jnp.abs(change) <= noise * jnp.abs(g), 0, change / scale / length)
        # Where F is not finite the probe went too far, as it would along a steep coordinate.
        return squares + jnp.where(jnp.isfinite(response), jnp.minimum(response**2, 1e30), 100)

    squares, probes = jax.tree.map(add_square, search.squares, change, g, search.scale), search.probes + 1
    logs = jax.tree.map(lambda leaf: jnp.log(jnp.where(leaf > 0, leaf / batch, 1)) / 2, squares)
    scale = jax.tree.map(lambda scale, log: scale * jnp.exp(log / 2), search.scale, logs)
    ends_batch = probes % batch == 0
    # A problem that looks level at once is left alone. Otherwise the search goes as far as its batches can resolve.
    most_spread = jnp.where(probes == batch, _MOST_SPREAD, _MOST_SPREAD * (_BATCH / batch) ** 0.5)
    is_done = ends_batch & (is_level(logs, squares, trees.scalar(most_spread, g)) | (probes >= batch * _MOST_BATCHES))
    scale, squares = trees.select(ends_batch, (scale, optax.tree.zeros_like(g)), (search.scale, squares))
    return jax.lax.stop_gradient(Equilibration(probes, scale, squares)), is_done


def balanced(scale: Point, x: Point, geometry: Geometry, is_due: jax.Array) -> Point:
    """The scale in which the two parts of x are equally large, counting no entry as larger than its domain is wide.

    In a bilinear game, the Jacobian stays the same if one player's scale is multiplied and the other's divided. So no
    probe shows their balance, and it drifts with each batch if the players' rows cannot all have the same length.
    """
    domains = geometry.split(x)
    if domains is None or len(domains) != 2:
        return scale

    def squared_size(domain: Geometry, part: Point, scale: Point) -> jax.Array:
        width = domain.diameter(part, jnp.inf)
        return trees.total(jax.tree.map(lambda x, s: jnp.square(s * jnp.minimum(jnp.abs(x), width)), part, scale))

    first, second = map(squared_size, domains, parts_of(x).values(), parts_of(scale).values())
    factor = jax.lax.stop_gradient(trees.divide(second, first)) ** 0.25
    factor = jnp.where(is_due & (factor > 0) & (factor < jnp.inf), factor, 1)
    return joined_like(scale, map(optax.tree.scale, (factor, 1 / factor), parts_of(scale).values()))


def scale_of_strategies(x: Point, term_sums: Callable[[Point], Point]) -> Point:
    """A scale for probabilities x, where `term_sums(w)` is |J|·w for the Jacobian J.

    With s² = |J|·w / w, the scaled Jacobian has a norm of at most 1 for any w > 0, by Schur's test. Weights that grow
    with x keep the payoffs of a move that is hardly played from shortening the steps of the others. If a move's payoffs
    are above all that is at stake at x, it is played in inverse proportion to them, so its weight falls likewise.
    """
    terms = term_sums(jax.tree.map(jnp.abs, x))
    at_stake = trees.abs_vdot(terms, x)

    def weight(x: jax.Array, terms: jax.Array) -> jax.Array:
        is_large = (terms > at_stake) & (at_stake > 0)
        return jnp.sqrt(jnp.maximum(x, 0) + _RARE * x.max()) * jnp.where(is_large, trees.divide(at_stake, terms), 1)

    weights = jax.tree.map(weight, x, terms)
    squares = optax.tree.div(term_sums(weights), weights)
    # An entry with no terms only follows the others, so it should not hold them back.
    entries = trees.ravel(squares)[0]
    least = jnp.min(entries, where=entries > 0, initial=entries.max())
    return jax.lax.stop_gradient(jax.tree.map(lambda leaf: jnp.sqrt(jnp.maximum(leaf, least)), squares))


def is_level(logs: Point, counted: Point, most_spread: Scalar) -> jax.Array:
    """Whether the entries of `logs` at which `counted` is not 0 agree as well as sampling allows."""
    weights = jax.tree.map(lambda leaf: (leaf != 0).astype(leaf.dtype), counted)
    count = jnp.maximum(trees.total(weights), 1)
    mean = trees.vdot(weights, logs) / count
    offsets = jax.tree.map(lambda weight, log: weight * (log - mean), weights, logs)
    outlier = trees.max_abs(jax.tree.map(lambda leaf: leaf / jnp.where(leaf > 0, _MOST_ABOVE, _MOST_BELOW), offsets))
    return (trees.vdot(offsets, offsets) <= most_spread**2 * count) & (outlier <= 1)


def differs(scale: Point, other: Point) -> jax.Array:
    """Whether two scales differ by more than a common factor and the noise of their estimates."""
    return ~is_level(jax.tree.map(lambda a, b: 2 * jnp.log(a / b), scale, other), scale, _MOST_SPREAD)


def power_of_two(scale: Point) -> Point:
    """The nearest powers of two, which rescale a point without rounding it."""

    def nearest(leaf: jax.Array) -> jax.Array:
        power = 2 * floor_to_power_of_two(leaf * 0.5**0.5)
        return jnp.where((power > 0) & (power < jnp.inf), power, 1)

    return jax.tree.map(nearest, scale)


def normalized(scale: Point) -> Point:
    """The scale over its largest entry, in powers of two whose squares do not underflow."""
    top, least = trees.max_abs(scale), float(jnp.finfo(trees.working_dtype(scale)).tiny) ** 0.4
    return power_of_two(jax.tree.map(lambda leaf: jnp.maximum(leaf / top, least), scale))


def equilibrate(
    operator: Callable[[Point], Point], x: Point, g: Point, value: Any, geometry: Geometry
) -> tuple[Point, Point]:
    """The scale at x, found in a loop of its own, and for each entry of F whether any probe changed it."""

    def probe(carry: Any) -> Any:
        search, responds, _ = carry
        length, scale = probe_length(search, x, g, value), power_of_two(geometry.usable_scale(search.scale))
        moved = optax.tree.mul(perturbed(search, x, length), scale)
        change = optax.tree.sub(operator(optax.tree.div(geometry.scaled(scale).project(moved), scale)), g)
        responds = jax.tree.map(
            lambda old, change, g: old | (jnp.abs(change) > 4 * trees.epsilon(g) * jnp.abs(g)), responds, change, g
        )
        search, is_done = take_in(search, change, g, length)
        return search, responds, is_done & (search.probes > _BATCH)  # the first batch may only set the common factor

    first = start(x, uniform_scale(x, g, geometry)), optax.tree.zeros_like(x, bool), jnp.asarray(False)
    search, responds, _ = while_loop(lambda carry: ~carry[-1], probe, first)
    return search.scale, responds
