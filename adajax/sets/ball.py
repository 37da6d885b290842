"""The Euclidean ball."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.bits import bisect_floats
from adajax._base.control import any_run, while_loop
from adajax._base.flattening import flattening_for
from adajax._base.inputs import as_float_tree, as_number, require_finite
from adajax._base.trees import PyTree
from adajax._base.waiting import by_platform
from adajax.sets.base import Set, fit, relative_metric, rounded_gap


class Ball(Set):
    """‖x − center‖₂ ≤ radius.

    Args:
        radius: A number, at least 0.
        center: A number, an array, or a pytree of them that matches the point.

    Examples:
        >>> print(sets.Ball(1).project([3e20, 4e20]).round(2))
        [0.6 0.8]
    """

    _data = ("radius", "center")
    _bounded = True
    _per_entry = ("center",)

    def __init__(self, radius: float | jax.Array, center: PyTree = 0.0) -> None:
        self.radius = as_number(radius, "radius")
        self.center = require_finite(as_float_tree(center, "center"), "center")

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        center, radius = fit(self.center, x, "center"), trees.scalar(self.radius, x)
        if (flat := flattening_for(x)) is not None:
            ball = Ball.tree_unflatten((), (radius, flat.to_vector(center)))
            return flat.to_tree(ball._project(flat.to_vector(x), flat.to_vector(metric)))
        offset = optax.tree.sub(x, center)
        direction, length = trees.normalize(offset)
        if metric is not None:
            ratio = trees.divide(radius, length)
            ratio = jnp.where(ratio < 1, ratio, 0.5)  # a point inside ignores the result, but needs it finite
            direction = _direction_in_metric(direction, relative_metric(metric), ratio)[0]
        # A ball of radius 0 is one point, which must follow the center in derivatives.
        return trees.select((length <= radius) & (radius > 0), x, optax.tree.add_scale(center, radius, direction))

    def _support(self, g: PyTree) -> jax.Array:
        return trees.vdot(g, fit(self.center, g, "center")) + trees.scalar(self.radius, g) * trees.norm(g)

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        offset = optax.tree.sub(x, fit(self.center, x, "center"))
        return rounded_gap(offset, g, trees.scalar(self.radius, g) * trees.norm(g))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return 2 * trees.scalar(self.radius, x)


def _softness(metric: PyTree, ratio: jax.Array, multiplier: jax.Array) -> PyTree:
    return jax.tree.map(lambda m: trees.divide(1, ratio * m + multiplier), metric)


@jax.custom_jvp
@jax.jit
def _direction_in_metric(unit: PyTree, metric: PyTree, ratio: jax.Array) -> tuple[PyTree, jax.Array]:
    """yᵢ = unitᵢ·mᵢ/(ratio·mᵢ + λ), and the λ ≥ 0 at which ‖y‖ = 1."""
    pulls = optax.tree.mul(unit, metric)

    def newton_step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """On 1/‖y‖ − 1, which is concave and nearly linear in λ, so that it rises to the root (Moré and Sorensen)."""
        multiplier = jnp.maximum(carry[0], carry[1])
        softness = _softness(metric, ratio, multiplier)
        squares = jax.tree.map(lambda pull, soft: jnp.square(pull * soft), pulls, softness)
        square = trees.total(squares)
        length = jnp.sqrt(square)
        raised = multiplier + (length - 1) * square / trees.vdot(squares, softness)
        return multiplier, jnp.where(length > 1 + 4 * trees.epsilon(unit), raised, multiplier), length

    # From here on no entry of y is longer than 1. For a uniform metric, the second bound is the root.
    least = trees.max_abs(jax.tree.map(lambda u, m: m * jnp.maximum(jnp.abs(u) - ratio, 0), unit, metric))
    first = jnp.maximum(least, jnp.sqrt(trees.vdot(pulls, pulls)) - ratio)

    def by_newton() -> tuple[jax.Array, ...]:
        start = jnp.full_like(first, -1), first, first
        return while_loop(lambda carry: any_run(carry[1] > carry[0]), newton_step, start)

    def by_bisection() -> tuple[jax.Array, ...]:
        def is_low(multiplier: jax.Array) -> jax.Array:
            return (multiplier < first) | (newton_step((multiplier, multiplier))[2] > 1)

        root = bisect_floats(is_low, first, side_by_side=True)[1]
        return newton_step((first, root))

    multiplier, _, length = by_platform(by_newton, by_bisection)
    y = optax.tree.mul(pulls, _softness(metric, ratio, multiplier))
    return optax.tree.scale(trees.divide(1, length), y), multiplier


@_direction_in_metric.defjvp
def _direction_in_metric_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """λ moves so that y stays on the sphere."""
    (unit, metric, ratio), (d_unit, d_metric, d_ratio) = primals, tangents
    y, multiplier = _direction_in_metric(*primals)
    softness = _softness(metric, ratio, multiplier)

    def at_fixed_multiplier(u: Any, m: Any, y: Any, soft: Any, du: Any, dm: Any) -> jax.Array:
        return soft * (m * (du - y * d_ratio) + (u - y * ratio) * dm)

    free = jax.tree.map(at_fixed_multiplier, unit, metric, y, softness, d_unit, d_metric)
    yielding = optax.tree.mul(y, softness)
    d_multiplier = trees.divide(trees.vdot(y, free), trees.vdot(y, yielding))
    return (y, multiplier), (optax.tree.add_scale(free, -d_multiplier, yielding), d_multiplier)
