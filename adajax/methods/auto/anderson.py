"""The default for smooth games and inequalities: extragradient with Anderson's (1965) acceleration.

With a fixed step, extragradient is a map T(z) = P(z − 1.4ηF(P(z − ηF(z)))) whose fixed points are the solutions. The
next base point is the mix of its latest images whose residuals T(z) − z cancel best. That removes the few slow
directions which a player with little curvature leaves, and which no scaling of single entries can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import factorizations, trees
from adajax._base.factorizations import product
from adajax._base.trees import Point
from adajax._base.waiting import when_in_step
from adajax.methods.core import local_step
from adajax.methods.core.averaging import Mean
from adajax.methods.core.contraction import trial_of
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.sets.geometry import Geometry

_PAIRS, _RELAXATION = 10, 1.4
_SAFETY, _TOO_SHORT = 0.6, 0.25  # values of ηL
_STEEPEST_KEPT, _GROWTH, _GROWTH_IN_NOISE = 0.97, 2.0, 1.2
_SHORT_ROW = 32  # a batch of matrix products this small is far slower than their sums
_MOST_RISE = 2.0  # of the residual at a mix, over the least so far


class Mixer(NamedTuple):
    """Flat vectors. Each pair is the change from one iteration to the next, scaled so that the residual's is 1 long."""

    image_changes: jax.Array
    residual_changes: jax.Array
    image: jax.Array  # the latest T(z)
    residual: jax.Array
    least: jax.Array  # length of a residual with this step
    length: jax.Array  # the iterations since it last forgot everything


@method_state(answer=lambda state: state.z, kept_on_restart=("step", "mixer", "steepest"))
class AndersonState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    step: LocalStep
    steepest: jax.Array  # the largest ηL of late
    z: Point  # the latest base point at which F was finite
    operator_at_z: Point
    mixer: Mixer
    mean: Mean | None


class Anderson(Rule):
    name = "anderson_extragradient"

    def init(self, x: Point) -> AndersonState:
        vector, zero = trees.ravel(x)[0], trees.scalar(0, x)
        pairs = jnp.zeros((min(_PAIRS, len(vector)), len(vector)), vector.dtype)
        mixer = Mixer(pairs, pairs, vector, jnp.zeros_like(vector), zero + jnp.inf, zero_count())
        step, zeros = local_step.start(x), optax.tree.zeros_like(x)
        return AndersonState(zero_count(), jnp.asarray(False), step, zero, x, zeros, mixer, self.start_mean(x))

    def step(self, g: Point, state: AndersonState, x: Point, geometry: Geometry) -> tuple[Point, AndersonState]:
        usable, eta = self.extras.are_finite(g), state.step.size
        z, operator_at_z, lipschitz, accepted = trial_of(state, x, g, usable)

        # A new step is a new map, so it changes only when it must, or has long been far too short.
        steepest = jnp.where(accepted, jnp.maximum(eta * lipschitz, _STEEPEST_KEPT * state.steepest), state.steepest)
        is_noise = trees.distance(x, z) <= trees.epsilon(x) * trees.norm(z)  # which mixing would only magnify
        changes = ~usable | (state.looking_ahead & (~accepted | (steepest < _TOO_SHORT) | is_noise))
        growth = trees.scalar(jnp.where(is_noise, _GROWTH_IN_NOISE, _GROWTH), x)
        adapted = local_step.adapt(state.step, trees.divide(_SAFETY, lipschitz, jnp.inf), growth, usable)
        step = local_step.ready(trees.select(changes, adapted, state.step), z, operator_at_z, geometry, None)
        steepest = jnp.where(changes, jnp.nan_to_num(step.size * lipschitz), steepest)

        image = geometry.step(z, *trees.select(accepted, (g, _RELAXATION * eta), (operator_at_z, step.size)))
        mixer = state.mixer._replace(length=jnp.where(changes, 0, state.mixer.length))
        query, mixer = when_in_step(accepted & ~changes, lambda: _mixed(mixer, z, image, geometry), (image, mixer))
        mean = self.update_mean(state, x, query, eta, due=accepted)
        count = count_if(accepted, state.count)
        return query, AndersonState(count, ~accepted, step, steepest, z, operator_at_z, mixer, mean)


def _mixed(mixer: Mixer, z: Point, point: Point, geometry: Geometry) -> tuple[Point, Mixer]:
    """The next base point, given `point` = T(z). A derivative follows T alone, which is sure to contract it."""
    vector, to_tree = trees.ravel(point)
    image, residual = jax.lax.stop_gradient((vector, vector - trees.ravel(z)[0]))
    size, pairs = trees.norm(residual), len(mixer.image_changes)
    has_failed = (mixer.length > 1) & (size > _MOST_RISE * mixer.least)
    least = jnp.where(mixer.length == 0, size, jnp.minimum(mixer.least, size))

    unit, spread = trees.normalize(residual - mixer.residual)
    place = (mixer.length - 1) % pairs
    residual_changes = mixer.residual_changes.at[place].set(unit)
    image_changes = mixer.image_changes.at[place].set(trees.divide(image - mixer.image, spread))
    weights = _least_squares(residual_changes, residual, jnp.arange(pairs, dtype=jnp.int32) < mixer.length)
    correction = jnp.where(has_failed, mixer.image - image, _onwards(-product(weights, image_changes), residual))
    mix = vector + jnp.where(trees.all_finite(correction), correction, 0)

    length = jnp.where(has_failed, 0, mixer.length + 1)
    following = Mixer(image_changes, residual_changes, image, residual, least, length)
    # A backward step of length 0 also keeps the signs of multipliers.
    return geometry.backward(to_tree(mix), 0.0, None, point), following


def _onwards(correction: jax.Array, residual: jax.Array) -> jax.Array:
    """The nearest correction that leaves the mix no further from T(z) than from z, as every solution is.

    Where T only shifts the point, all mixes have the same residual, and one that goes back would undo the progress.
    """
    direction, size = trees.normalize(residual)
    return correction + jnp.maximum(-trees.vdot(correction, direction) - size / 2, 0) * direction


def _least_squares(rows: jax.Array, target: jax.Array, are_used: jax.Array) -> jax.Array:
    """The weights with which the used rows, of length 1, come nearest to the target."""
    is_short = rows.shape[1] <= _SHORT_ROW
    gram = (rows[:, None] * rows[None]).sum(axis=-1) if is_short else product(rows, rows.T)
    gram = jnp.where(are_used[:, None] & are_used[None], gram, 0)
    ridge = jnp.where(are_used, trees.scalar(trees.epsilon(rows) ** 0.75, rows), 1)
    overlaps = jnp.where(are_used, product(rows, target), 0)
    return factorizations.solve_tiny(gram + jnp.diag(ridge), overlaps)
