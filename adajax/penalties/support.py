"""The support function of a set, which is what the multipliers of a constraint pay."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty
from adajax.sets import Box
from adajax.sets.base import fit
from adajax.sets.box import clip
from adajax.sets.geometry import Geometry


class Support(Penalty):
    """σ(y), the largest ⟨y, s⟩ over a set. Its proximal map follows from the projection by Moreau's identity."""

    _data = ("allowed",)

    def __init__(self, allowed: Geometry) -> None:
        self.allowed = allowed

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return self.allowed.takes_metric

    def _snapshot(self, x: PyTree) -> Penalty:
        return Support(self.allowed.snapshot(x))

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return self.allowed.usable_metric(metric)

    def _value(self, y: PyTree) -> jax.Array:
        """The map keeps y where σ is finite, but only up to rounding. So an infinite value is replaced."""
        if isinstance(self.allowed.domain, Box):
            ends = jax.tree.map(lambda y, low, high: jnp.where(y > 0, high, low), y, *self._bounds(y))
            return trees.vdot(y, jax.tree.map(lambda end: jnp.where(jnp.isinf(end), 0, end), ends))
        far = (1 + trees.norm(self.allowed.project(optax.tree.zeros_like(y)))) / trees.epsilon(y) ** 0.25
        exact, touched = (
            -self.allowed.lowest(optax.tree.scale(-1, y)),
            self.allowed.project(optax.tree.scale(far, trees.normalize(y)[0])),
        )
        return jnp.where(jnp.isfinite(exact), exact, trees.vdot(y, touched))

    def _bounds(self, y: PyTree) -> list[PyTree]:
        return [fit(getattr(self.allowed.domain, name), y, name) for name in ("lower", "upper")]

    def _prox(self, y: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        steps = jax.tree.map(lambda m: step / m, optax.tree.ones_like(y) if metric is None else metric)
        if isinstance(self.allowed.domain, Box):

            def by_entry(y: jax.Array, step: jax.Array, *bounds: jax.Array) -> jax.Array:
                return y - clip(y, *(jnp.where(jnp.isinf(b), b, step * jnp.where(jnp.isinf(b), 0, b)) for b in bounds))

            return jax.tree.map(by_entry, y, steps, *self._bounds(y))
        steps = jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, trees.epsilon(y)), steps)
        point = optax.tree.div(y, steps)
        return optax.tree.mul(
            steps, optax.tree.sub(point, self.allowed.project(point, None if metric is None else steps))
        )
