"""The rule of `auto_subgradient`, on which `with_fallback` falls back too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.core.adaptive_step import accumulate, first_gradient
from adajax.methods.core.averaging import Mean, Sum, start_sum
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.sets.geometry import Geometry


@method_state(answer=lambda state: state.x, kept_on_restart=("distance", "gradient_size"))
class AutoSubgradientState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    x0: Point
    x: Point  # the latest query with a finite gradient
    distance: jax.Array
    gradient_size: Sum
    mean: Mean | None


class DistanceOverGradients(Rule):
    name = "auto_subgradient"

    def init(self, x: Point) -> AutoSubgradientState:
        zero = trees.scalar(0, x)
        return AutoSubgradientState(zero_count(), x, x, zero, start_sum(zero), self.start_mean(x))

    def step(
        self, g: Point, state: AutoSubgradientState, x: Point, geometry: Geometry
    ) -> tuple[Point, AutoSubgradientState]:
        x0 = trees.select(state.count == 0, x, state.x0)
        distance = jnp.maximum(jnp.maximum(state.distance, trees.distance(x, x0)), 1e-3 * geometry.length_scale(x0))
        size = accumulate(state.gradient_size, trees.norm(first_gradient(g, x, geometry, state.count == 0)))
        eta = trees.divide(distance, size.value)
        mean = self.update_mean(state, x, x, eta)
        moved = AutoSubgradientState(optax.safe_increment(state.count), x0, x, distance, size, mean)
        return trees.select(
            self.extras.are_finite(g), (geometry.step(x, g, eta), moved), (trees.lerp(x, state.x, 0.5), state)
        )
