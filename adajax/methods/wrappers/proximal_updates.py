"""A penalty for an optimizer that shows only its update u, and not its step size.

The optimizer gets g + z in place of g, where z is a subgradient of the penalty. Then x⁺ = prox(x + u + γz) with step
γ, and z⁺ is the subgradient that this map finds. At a fixed point u = 0, so g + z = 0, whatever γ is. It only sets
the pace, and is estimated from the updates. For SGD it is the learning rate, which makes this ISTA.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.sets.geometry import Geometry

_MEMORY, _MOST_SLOWING = 0.9, 32.0


class WithSubgradient(NamedTuple):
    """An optimizer's state, z, and running means of the products of its updates u and its inputs d."""

    state: optax.OptState
    subgradient: Point
    uu: Point
    ud: Point
    dd: Point


def start(state: optax.OptState, x: Point) -> WithSubgradient:
    return WithSubgradient(state, *[optax.tree.zeros_like(x)] * 4)


def step(
    state: WithSubgradient,
    d: Point,
    updates: Point,
    x: Point,
    geometry: Geometry,
    lead: Callable[[Point], Point] | None,
) -> tuple[Point, WithSubgradient, Point]:
    """The next point, after the optimizer has turned d = g + z into `updates`, and the move u + γz that is due to g."""
    products = tuple(optax.tree.mul(*pair) for pair in ((updates, updates), (updates, d), (d, d)))
    means = trees.lerp(products, (state.uu, state.ud, state.dd), _MEMORY)
    overall = trees.sqrt(trees.divide(trees.total(means[0]), trees.total(means[2])))
    overall = jnp.where(overall > 0, overall, geometry.probing_step(x, d))

    def inverse_root(uu: jax.Array, ud: jax.Array, dd: jax.Array) -> jax.Array:
        # Noise and momentum pull u and d apart. A longer γ then averages z over more steps, which keeps zeros.
        agreement = jnp.clip(trees.divide(ud, uu) * trees.divide(ud, dd), _MOST_SLOWING**-0.5, 1)
        gamma = trees.sqrt(trees.divide(uu, dd)) / agreement**2
        return jax.lax.rsqrt(jnp.where(gamma > 0, gamma, jnp.where(overall > 0, overall, 1)))

    scale = jax.lax.stop_gradient(geometry.usable_scale(jax.tree.map(inverse_root, *means)))
    metric = jax.tree.map(jnp.square, scale)
    undoing = optax.tree.div(state.subgradient, metric)
    move = optax.tree.add(updates, undoing)
    moved = optax.tree.add(x, updates if lead is None else optax.tree.add(updates, lead(move)))
    x_next = geometry.backward(optax.tree.add(moved, undoing), 1.0, metric, x, True)
    subgradient = optax.tree.add(state.subgradient, optax.tree.mul(optax.tree.sub(moved, x_next), metric))
    return x_next, WithSubgradient(state.state, subgradient, *means), move
