"""A limited-memory BFGS model of f, and a Newton step on it under constraints and penalties."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, trees
from adajax._base.trees import Point
from adajax.sets.geometry import Geometry

# For at most so many parameters, so many secant pairs. A step costs about 8·pairs² operations for each parameter.
_PAIRS = (48, 16), (1000, 6), (10**6 - 1, 4), (float("inf"), 3)


class Visit(NamedTuple):
    point: Point
    value: jax.Array  # 0 if the caller gives none
    gradient: Point


class Memory(NamedTuple):
    """Secant pairs along a leading axis, newest first, each scaled to ⟨move, change⟩ = 1. Zeros stand for none."""

    moves: Point
    changes: Point


def empty_memory(x: Point, pairs: int | None) -> Memory:
    size = optax.tree.size(x)
    count = pairs or min(next(count for most, count in _PAIRS if size <= most), size + 2)
    zeros = jax.tree.map(lambda leaf: jnp.stack([jnp.zeros_like(leaf)] * count), x)
    return Memory(zeros, zeros)


def remember(memory: Memory, before: Visit, after: Visit, due: jax.Array) -> tuple[Memory, jax.Array]:
    """The memory with one more pair if that is `due`, and whether it shows a curvature. If not, all is forgotten."""
    move, change = optax.tree.sub(after.point, before.point), optax.tree.sub(after.gradient, before.gradient)
    product = trees.vdot(move, change)
    is_curved = product > 4 * trees.epsilon(move) * trees.abs_vdot(move, before.gradient)
    factor = jax.lax.rsqrt(jnp.where(is_curved, product, 1))

    def push(rows: jax.Array, newest: jax.Array) -> jax.Array:
        return jnp.where(due, jnp.where(is_curved, jnp.concatenate([factor * newest[None], rows[:-1]]), 0), rows)

    return jax.lax.stop_gradient(jax.tree.map(push, memory, Memory(move, change))), is_curved


def may_be_too_short(before: Visit, after: Visit, step: jax.Array, scale: Point) -> jax.Array:
    """Whether a longer step could move x by more than its own rounding. At a solution it would only add noise."""

    def by_entry(x: jax.Array, x_next: jax.Array, g: jax.Array, scale: jax.Array) -> jax.Array:
        reach = step * jnp.abs(g / scale / scale)
        return ((jnp.abs(x_next - x) > 8 * trees.epsilon(x) * reach) | ((reach < jnp.abs(x)) & (g != 0))).astype(
            x.dtype
        )

    return trees.total(jax.tree.map(by_entry, before.point, after.point, after.gradient, scale)) > 0


def rise(before: Visit, after: Visit, has_values: bool, geometry: Geometry) -> jax.Array:
    """How much the objective rose, less what rounding explains."""
    move, rounding = optax.tree.sub(after.point, before.point), 4 * trees.epsilon(after.point)
    most = trees.vdot(after.gradient, move)  # by convexity
    estimate = (trees.vdot(before.gradient, move) + most) / 2  # exact for a quadratic, and free of cancellation
    if has_values:
        estimate = jnp.maximum(estimate, after.value - before.value - rounding * jnp.abs(before.value))
    # Against a penalty, slopes that cancel are no noise: one on differences moves its entries together, at any level.
    is_held_by_penalty = geometry.has_penalty and geometry.without_penalty().is_everything
    terms = trees.vdot if is_held_by_penalty else trees.abs_vdot
    noise = rounding * jnp.abs(terms(before.gradient, before.point))
    penalty = geometry.penalty_at(before.point)  # it may be negative, as the entropy is
    added = geometry.penalty_at(after.point) - penalty - rounding * abs(penalty)
    return jax.lax.stop_gradient(jnp.minimum(estimate, most) + added - noise)


def best_share(before: Visit, after: Visit, geometry: Geometry) -> jax.Array:
    """How much of a step that was too long to try next: where a parabola has its minimum, within limits."""
    move = optax.tree.sub(after.point, before.point)
    first, last = trees.vdot(before.gradient, move), trees.vdot(after.gradient, move)
    is_wall = jnp.abs(after.value - before.value) < last / 8  # far steeper at the end than a parabola is
    added = geometry.penalty_at(after.point) - geometry.penalty_at(before.point)
    return jax.lax.stop_gradient(
        jnp.clip(trees.divide(-first - added, last - first), jnp.where(is_wall, 0.3, 0.03), 0.5)
    )


def model_step(
    memory: Memory, at: Visit, step: jax.Array, scale: Point, geometry: Geometry, is_probe: jax.Array, probe: Point
) -> tuple[Point, jax.Array]:
    """The next query, which is the projection of `probe` if `is_probe`, and the next step size η.

    In the coordinates u = scale·x the model's Hessian is (I − WᵀN⁻¹W)/η, where W stacks the moves and the changes
    (Byrd, Nocedal and Schnabel, 1994). So its minimiser is P(u − ηg + Wᵀα), with Nα = W(minimiser − u). One Newton
    step on this small equation, from α = 0, needs only the Jacobian Z of the backward step.
    """
    scaled, u, g = geometry.scaled(scale), optax.tree.mul(at.point, scale), optax.tree.div(at.gradient, scale)
    longest = trees.divide(scaled.length_scale(u) / trees.epsilon(u), trees.norm(g), step)  # or u is lost in rounding
    eta = jax.lax.stop_gradient(jnp.minimum(step, longest))
    root = jnp.sqrt(jnp.where(eta > 0, eta, 1))
    rows = jax.tree.map(lambda s, y, c: jnp.concatenate([s * (c / root)[None], y * (root / c)[None]]), *memory, scale)
    count = len(jax.tree.leaves(memory.moves)[0])

    plain, on_face = _step_and_jacobian(scaled, u, g, eta, rows)
    both = jax.tree.map(lambda rows, projected: jnp.concatenate([rows[:count], projected]), rows, on_face)
    products = _products(both, rows)
    with_moves, reduced, newer = products[:count], products[count:], jnp.triu(products[:count, count:], 1)
    is_used = jnp.diag(with_moves[:, count:]) > 0
    n = jnp.block(
        [
            [with_moves[:, :count] + jnp.diag(~is_used).astype(eta.dtype), newer],
            [newer.T, -jnp.eye(count, dtype=eta.dtype)],
        ]
    )
    rhs = _products(rows, jax.tree.map(lambda a, b: (a - b)[None], plain, u))[:, 0]
    alpha = factorizations.solve_without_derivative(n - reduced, rhs)
    alpha = jnp.where(jnp.isfinite(alpha).all(), alpha, 0)

    pull = jax.tree.map(lambda leaf: jnp.tensordot(alpha, leaf, 1, precision="highest"), rows)
    origin = trees.select(is_probe, optax.tree.mul(probe, scale), optax.tree.add(u, pull))
    query = scaled.step(origin, g, jnp.where(is_probe, 0, eta))
    descends = trees.vdot(g, optax.tree.sub(query, u)) < scaled.penalty_at(u) - scaled.penalty_at(query)
    # The next η is the inverse of the newest curvature, on the face that the step lands on.
    bound = jnp.minimum(trees.divide(1.0, reduced[count, count], jnp.inf), with_moves[0, 0])
    eta = jax.lax.stop_gradient(jnp.where(is_used[0] & (bound > 0), eta * bound, eta))
    return optax.tree.div(trees.select(is_probe | descends, query, plain), scale), eta


def _step_and_jacobian(geometry: Geometry, u: Point, g: Point, eta: jax.Array, rows: Point) -> tuple[Point, Point]:
    """The backward step from u, and its Jacobian applied to each row."""

    def step(origin: Point) -> Point:
        return geometry.step(origin, g, eta)

    try:
        return jax.vmap(lambda row: jax.jvp(step, (u,), (row,)), out_axes=(None, 0))(rows)
    except (TypeError, ValueError, NotImplementedError):  # a user's set with no forward derivative
        return step(u), rows


def _products(a: Point, b: Point) -> jax.Array:
    """The inner products of all rows of `a` with all rows of `b`."""

    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        axes = tuple(range(1, a.ndim))
        return jnp.tensordot(a, b, (axes, axes), precision="highest")

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(product, a, b)))
