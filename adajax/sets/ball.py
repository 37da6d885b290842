"""The Euclidean ball."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax._base.inputs import as_float_tree, as_number, require_finite
from adajax._base.trees import PyTree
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

    def __init__(self, radius: float | jax.Array, center: PyTree = 0.0) -> None:
        self.radius = as_number(radius, "radius")
        self.center = require_finite(as_float_tree(center, "center"), "center")

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        center, radius = fit(self.center, x, "center"), trees.scalar(self.radius, x)
        offset = optax.tree.sub(x, center)
        direction, length = trees.normalize(offset)
        if metric is not None:
            direction = _direction_in_metric(direction, relative_metric(metric), trees.divide(radius, length))
        # A ball of radius 0 is one point, which must follow the center in derivatives.
        return trees.select((length <= radius) & (radius > 0), x, optax.tree.add_scale(center, radius, direction))

    def _support(self, g: PyTree) -> jax.Array:
        return trees.vdot(g, fit(self.center, g, "center")) + trees.scalar(self.radius, g) * trees.norm(g)

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        offset = optax.tree.sub(x, fit(self.center, x, "center"))
        return rounded_gap(offset, g, trees.scalar(self.radius, g) * trees.norm(g))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return 2 * trees.scalar(self.radius, x)


@jax.jit
def _direction_in_metric(unit: PyTree, metric: PyTree, ratio: jax.Array) -> PyTree:
    """The direction of yᵢ = unitᵢ·mᵢ/(ratio·mᵢ + λ), with λ ≥ 0 such that ‖y‖ = 1."""
    ratio = jnp.where(ratio < 1, ratio, 0.5)  # a point inside ignores the result, but needs it finite

    def point(multiplier: jax.Array) -> PyTree:
        return jax.tree.map(lambda u, m: u * trees.divide(m, ratio * m + multiplier), unit, metric)

    def newton_step(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """On 1/‖y‖ − 1, which is concave and nearly linear in λ, so that it rises to the root (Moré and Sorensen)."""
        direction, length = trees.normalize(point(carry[0]))
        slope = trees.total(jax.tree.map(lambda y, m: trees.divide(y**2, ratio * m + carry[0]), direction, metric))
        raised = carry[0] + jnp.maximum(trees.divide(length - 1, slope), 0)
        return raised, (raised > carry[0]) & (length > 1 + 4 * trees.epsilon(unit))

    def search(_: PyTree, zero: jax.Array) -> jax.Array:
        # No entry of y is longer than 1, and for a uniform metric the second bound is the root.
        least = trees.max_abs(jax.tree.map(lambda u, m: m * jnp.maximum(jnp.abs(u) - ratio, 0), unit, metric))
        first = jnp.maximum(least, trees.norm(optax.tree.mul(unit, metric)) - ratio)
        return while_loop(lambda carry: any_run(carry[1]), newton_step, (first, first >= zero))[0]

    multiplier = jax.lax.custom_root(
        lambda multiplier: trees.norm(point(multiplier)) - 1,
        jnp.zeros_like(ratio),
        search,
        lambda slope, rhs: trees.divide(rhs, slope(jnp.ones_like(rhs))),
    )
    return trees.normalize(point(multiplier))[0]
