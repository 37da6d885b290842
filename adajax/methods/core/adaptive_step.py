"""The step sizes of AdaGrad and its relatives.

These rules keep D = 1/η, as one number or as one for each coordinate. Each adds a term to D² without forming the
square, which could overflow. D = 0 means that no gradient has been seen yet.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.trees import Point, PyTree, Scalar
from adajax.methods.core.averaging import Sum, add, start_sum
from adajax.methods.core.rule import Rule, check_rate
from adajax.problems.constants import Constants
from adajax.sets.geometry import Geometry

# The first step of a coordinate is at most this many times that of the steepest one.
_FIRST_STEP_SPREAD = 1e4
_GUESSED_SHARE = 0.1  # of the size of x


def accumulate(inverse_step: Sum, term: PyTree) -> Sum:
    """D² ← D² + term²."""
    d = inverse_step.value
    if inverse_step.error is None:
        return Sum(jax.tree.map(trees.hypot, d, term), None)
    return add(inverse_step, term * trees.divide(term, d + trees.hypot(d, term)))


def first_gradient(g: Point, x: Point, geometry: Geometry, is_first: Any = True) -> Point:
    """What sets the first step size. If the start minimises the loss alone, that is the penalty's slope."""
    if not geometry.has_penalty:
        return g
    evenly = optax.tree.scale(geometry.slope(x, g) / max(optax.tree.size(x), 1) ** 0.5, optax.tree.ones_like(x))
    return trees.select(is_first & (trees.max_abs(g) == 0), evenly, g)


class AdaptiveRule(Rule):
    """A rule whose step is `step_scale`/D."""

    initial_step: Scalar | None = None
    diameter: Scalar | None = None
    per_coordinate: bool = False
    step_scale: optax.ScalarOrSchedule = dataclasses.field(default=1.0, kw_only=True)

    guesses_diameter: ClassVar[bool] = False  # where the domain has none

    def __post_init__(self) -> None:
        check_rate(self.step_scale, "step_scale")

    def start_inverse_step(self, x: Point) -> Sum:
        return Sum(optax.tree.zeros_like(x), None) if self.per_coordinate else start_sum(trees.scalar(0, x))

    def radius(self, x: Point, geometry: Geometry) -> Scalar:
        """R, or R∞ for a per-coordinate rule."""
        if self.diameter is not None:
            return self.diameter
        if geometry.is_bounded is False and jax.tree.leaves(x) and not self.guesses_diameter:
            raise ValueError(
                f"`{self.name}` sets its step from the domain's diameter, and the domain is unbounded. "
                "Pass `diameter=`, a bound on the distance to the solution, or use a bounded `domain`."
            )
        diameter = geometry.diameter(x, np.inf if self.per_coordinate else 2)
        guess: Scalar = jnp.nan
        if self.guesses_diameter and not geometry.is_bounded:
            guess = _GUESSED_SHARE * jnp.maximum(trees.max_abs(x) if self.per_coordinate else trees.norm(x), 1)
        return jnp.where(diameter == 0, 1, jnp.where(jnp.isinf(diameter), guess, diameter))

    def size(self, vector: Point, over: Scalar = 1) -> PyTree:
        """‖vector‖/over, or |vectorᵢ|/over for each coordinate."""
        if self.per_coordinate:
            return jax.tree.map(lambda leaf: jnp.abs(leaf) / over, vector)
        return trees.norm(vector) / over

    def initial_inverse_step(self, inverse_step: Sum, g: Point, x: Point, geometry: Geometry) -> Sum:
        """Sets D where it is still 0: to 1/initial_step, or else to ‖g‖/R, which no rescaling of f affects."""
        if (initial_step := self.initial_step) is not None:
            first = jax.tree.map(lambda _: 1 / initial_step, inverse_step.value)
        else:
            first = self.size(first_gradient(g, x, geometry), self.radius(x, geometry))
            least = trees.max_abs(first) / _FIRST_STEP_SPREAD
            first = jax.tree.map(lambda leaf: jnp.maximum(leaf, least), first)
        value = jax.tree.map(lambda d, first: jnp.where(d == 0, first, d), inverse_step.value, first)
        return inverse_step._replace(value=value)

    def grow(self, inverse_step: Sum, movement: PyTree, x: Point, geometry: Geometry) -> Sum:
        """D² ← D²·(1 + movement²/R²)."""
        radius = self.radius(x, geometry)
        return accumulate(inverse_step, jax.tree.map(lambda d, m: d * (m / radius), inverse_step.value, movement))

    def step_size(self, inverse_step: Sum, count: jax.Array | None = None) -> Scalar:
        """η, scaled for the iteration after `count` others if that is given. A per-coordinate D is in the metric."""
        scale = 1.0 if count is None else self.rate(self.step_scale, count)
        return scale if self.per_coordinate else trees.divide(scale, inverse_step.value)

    def metric(self, inverse_step: Sum) -> Point:
        return inverse_step.value if self.per_coordinate else None

    def move(self, x: Point, g: Point, inverse_step: Sum, count: jax.Array, geometry: Geometry) -> Point:
        """P(x − ηg), projected in the metric D."""
        return geometry.step(x, g, self.step_size(inverse_step, count), self.metric(inverse_step))

    def radius_in_theorem(self, constants: Constants) -> float:
        """The R of the steps, if the other options are those that the theorems cover."""
        constants.require_average(self.average, "uniform")
        constants.require(not callable(self.step_scale) and self.step_scale == 1, "`step_scale=1`")
        radius = constants.geometry.diameter(constants.start, constants.ord) if self.diameter is None else self.diameter
        constants.require(radius < np.inf, "a bounded domain, or a `diameter` in the method itself")
        constants.require_at_most(constants.diameter(otherwise=radius), float(radius), "R", "the method's `diameter`")
        return float(radius)
