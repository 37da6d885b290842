"""Tuning-free smooth minimisation in little memory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.core import local_step
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry

# Chosen by measurement on benchmarks/suite.py. From a safety factor of 0.75 the full momentum turns unstable.
_SAFETY, _GROWTH, _OVERSHOOT = 0.6, 1.1, 3.0


def auto_gradient(
    *, initial_step: Scalar | None = None, domain: Any = None, average: Average = None, penalty: Any = None
) -> Method:
    """Accelerated projected gradient with nothing to tune, for smooth f. It evaluates only feasible points.

    With L = ‖Δg‖/‖Δy‖ between the last two queries, it sets η ← min(1.1η, 0.6/L), x⁺ = P(y − ηg) and
    y⁺ = P(2x⁺ − x). When ⟨y − x⁺, x⁺ − x⟩ > 0 the momentum points uphill, and y⁺ = x⁺ instead. A query is undone
    if it is not finite, or if its step was over three times the inverse curvature. No proof covers this rule.

    Args:
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.nesterov_worst(3), adajax.auto_gradient()).params.round(2))
        [0.75 0.5  0.25]
    """
    return build(AutoGradient(initial_step, domain=penalized(domain, penalty), average=average))


@method_state(answer=lambda state: state.y, kept_on_restart=("step",))
class AutoGradientState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step: LocalStep
    x: Point
    y: Point  # the latest query that was kept
    gradient_at_y: Point
    mean: Mean | None


class AutoGradient(Rule):
    initial_step: Scalar | None

    name, solves = "auto_gradient", MINIMIZATION

    def init(self, x: Point) -> AutoGradientState:
        return AutoGradientState(zero_count(), local_step.start(x), x, x, optax.tree.zeros_like(x), self.start_mean(x))

    def step(self, g: Point, state: AutoGradientState, y: Point, geometry: Geometry) -> tuple[Point, AutoGradientState]:
        usable, lipschitz = self.extras.are_finite(g), local_step.lipschitz(y, g, state.y, state.gradient_at_y)
        direction, moved = trees.normalize(optax.tree.sub(y, state.y))
        curvature = trees.divide(trees.vdot(optax.tree.sub(g, state.gradient_at_y), direction), moved)
        keep = usable & (state.step.size * jnp.minimum(curvature, lipschitz) <= _OVERSHOOT)
        x, y, g = trees.select(keep, (state.x, y, g), (state.y, state.y, state.gradient_at_y))
        x = trees.select(state.count == 0, y, x)

        step = local_step.adapt(state.step, trees.divide(_SAFETY, lipschitz, jnp.inf), _GROWTH, usable)
        step = local_step.ready(step, y, g, geometry, self.initial_step)
        x_next = geometry.step(y, g, step.size)
        momentum = optax.tree.sub(x_next, x)
        uphill = trees.vdot(optax.tree.sub(y, x_next), momentum) > 0
        ahead = optax.tree.add_scale(x_next, trees.scalar(jnp.where(uphill | ~keep, 0, 1), y), momentum)
        mean = self.update_mean(state, y, y, step.size)
        return geometry.project(ahead, near=x_next), AutoGradientState(
            optax.safe_increment(state.count), step, x_next, y, g, mean
        )
