"""The projection and contraction method with an adapted step. It is a default method, and an inner solver too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core import local_step
from adajax.methods.core.averaging import Mean
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.sets.geometry import Geometry

# Chosen by measurement on benchmarks/suite.py. The proof holds for any relaxation below 2.
_SAFETY, _GROWTH, _RELAXATION, _REJECT_ABOVE = 0.7, 1.2, 1.6, 0.95


class Trial(NamedTuple):
    """What a call shows about a look-ahead from the base point z."""

    z: Point
    operator_at_z: Point
    lipschitz: jax.Array
    is_accepted: jax.Array


def trial_of(state: Any, x: Point, g: Point, is_usable: jax.Array) -> Trial:
    """A call that is no look-ahead gives the next base point, if it is usable."""
    z, operator_at_z = trees.select(is_usable & ~state.looking_ahead, (x, g), (state.z, state.operator_at_z))
    lipschitz = local_step.lipschitz(x, g, z, operator_at_z)
    is_short_enough = state.step.size * lipschitz <= _REJECT_ABOVE
    return Trial(z, operator_at_z, lipschitz, state.looking_ahead & is_usable & is_short_enough)


@method_state(answer=lambda state: state.z, kept_on_restart=("step",))
class AutoExtragradientState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    step: LocalStep
    z: Point  # the latest base point at which F was finite
    operator_at_z: Point
    mean: Mean | None


class ProjectionContraction(Rule):
    initial_step: Scalar | None = None

    name = "auto_extragradient"

    def init(self, x: Point) -> AutoExtragradientState:
        zeros, mean = optax.tree.zeros_like(x), self.start_mean(x)
        return AutoExtragradientState(zero_count(), jnp.asarray(False), local_step.start(x), x, zeros, mean)

    def step(
        self, g: Point, state: AutoExtragradientState, x: Point, geometry: Geometry
    ) -> tuple[Point, AutoExtragradientState]:
        usable, eta = self.extras.are_finite(g), state.step.size
        z, operator_at_z, lipschitz, accepted = trial_of(state, x, g, usable)

        adapted = local_step.adapt(state.step, trees.divide(_SAFETY, lipschitz, jnp.inf), _GROWTH, usable)
        step = trees.select(state.looking_ahead | ~usable, adapted, state.step)
        step = local_step.ready(step, z, operator_at_z, geometry, self.initial_step)

        back = optax.tree.sub(z, x)
        d, d_length = trees.normalize(optax.tree.add_scale(back, eta, optax.tree.sub(g, operator_at_z)))
        long_step = jax.lax.stop_gradient(eta * _RELAXATION * trees.divide(trees.vdot(back, d), d_length))
        long_step = jnp.maximum(long_step, 0)
        query = geometry.step(z, *trees.select(accepted, (g, long_step), (operator_at_z, step.size)))
        mean = self.update_mean(state, x, query, long_step, due=accepted)
        return query, AutoExtragradientState(count_if(accepted, state.count), ~accepted, step, z, operator_at_z, mean)
