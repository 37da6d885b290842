"""Where a derivative is taken: at the solution that Newton's method finds from the answer, if it finds one.

The formula for a derivative holds only at a solution where F is smooth. A run may have stopped short of it, or at a
kink, where no single gradient solves the equation. Newton's method mends the first, and fails at the second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import while_loop
from adajax._base.tracing import linearized
from adajax._base.trees import Point
from adajax.methods.core.equilibration import equilibrate, power_of_two
from adajax.problems.oracle import Oracle
from adajax.solving.derivatives.system import System

_MOST_STEPS = 8


class Equation(NamedTuple):
    """u = P(u − F(u)), in coordinates u = scale·x where that balances its terms, and presses u against its bounds."""

    oracle: Oracle
    scale: Point

    @classmethod
    def around(cls, oracle: Oracle, x: Point) -> tuple["Equation", bool]:
        """It also says whether F has a forward derivative. Differences instead would take a kink for curvature."""
        found = linearized(oracle.evaluate, x, within=oracle)
        value, g = oracle.evaluate(x) if found is None else found[0]

        def operator(near: Point) -> Point:
            if found is None:
                return oracle.evaluate(near)[1]
            return optax.tree.add(g, found[1](optax.tree.sub(near, x))[1])

        scale = oracle.geometry.usable_scale(equilibrate(operator, x, g, value, oracle.geometry)[0])
        # Powers of two rescale without rounding, so that a point on a bound stays on it.
        return cls(oracle, power_of_two(scale)), found is not None

    def operator(self, u: Point) -> Point:
        return optax.tree.div(self.oracle.evaluate(optax.tree.div(u, self.scale))[1], self.scale)

    def step(self, u: Point, g: Point) -> Point:
        return self.oracle.geometry.scaled(self.scale).step(u, g, 1.0)

    def linearized(self, u: Point) -> tuple[Point, System]:
        """The right side at u, and the derivative of the difference of both sides."""
        g, h = jax.linearize(self.operator, u)
        reached, z = jax.linearize(lambda u: self.step(u, g), u)
        return reached, System.on_vectors(z, h, u, self.oracle.is_gradient)

    def has_weak_direction(self, x: Point) -> jax.Array:
        u = optax.tree.mul(x, self.scale)
        return self.linearized(u)[1].has_weak_direction(trees.ravel(u)[0])


class Location(NamedTuple):
    x: Point  # a solution, if it `is_found`
    is_found: jax.Array
    distance: jax.Array  # from the answer, as a fraction of the size of that, or of the way that the run has come


def located(equation: Equation, x: Point, is_due: jax.Array) -> Location:
    """Takes Newton's steps from the answer x, where that `is_due`, until the equation holds up to rounding."""
    oracle, scale = equation
    (answer, unravel), (value, g) = trees.ravel(optax.tree.mul(x, scale)), oracle.evaluate(x)
    way = trees.max_abs(optax.tree.mul(optax.tree.sub(x, trees.widen(oracle.x0)), scale))
    # A solution at 0 has no size, but F's terms there do.
    terms = jnp.maximum(
        trees.max_abs((answer, optax.tree.div(g, scale))), way if value is None else jnp.abs(value) ** 0.5
    )
    noise = trees.epsilon(x) * jnp.where(terms > 0, terms, 1)

    def newton_step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, u, _ = carry
        u = oracle.geometry.scaled(scale).project(unravel(u))
        reached, system = equation.linearized(u)
        u, reached = trees.ravel(u)[0], trees.ravel(reached)[0]
        holds = (count > 0) & (trees.max_abs(u - reached) <= rounding.AT_WORST * noise)
        residual = jnp.where(holds, 0, u - reached)
        return count + 1, u - system.inverse(u)(residual, rounding.OF_A_FUNCTION * noise), holds

    def goes_on(carry: tuple[jax.Array, ...]) -> jax.Array:
        return is_due & (carry[0] <= _MOST_STEPS) & ~carry[2] & trees.all_finite(carry[1])

    # Exactly at a kink, the gradient can happen to be the one that solves the equation.
    start = answer + 4 * noise * trees.signs_like(answer)
    _, u, is_found = while_loop(goes_on, newton_step, (jnp.int32(0), start, jnp.asarray(False)))
    moved = jnp.maximum(trees.max_abs(u - answer) - rounding.AT_WORST * noise, 0)
    distance = trees.largest_ratio(moved, jnp.maximum(trees.max_abs(answer), way))
    return Location(optax.tree.div(unravel(u), scale), is_found, distance)
