"""A minimisation as a smooth function and one backward step, in coordinates where each curvature is about 1.

Rows get slack variables v, which are confined to what the rows allow. The smooth function of (x, v) is then the
augmented Lagrangian f(x) + ⟨y, c(x) − v⟩ + ½‖c(x) − v‖², with each row in a scale of its own. So a row that binds is
like any other bound, and a problem without rows is the case with no v.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.tracing import linearized, operations_in
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates.collinear.secant import secant
from adajax.certificates.measure import Measures
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.oracle import Oracle


class Merit(NamedTuple):
    """Its point is u = scale·(x, v)."""

    oracle: Oracle
    y: PyTree
    scale: tuple[Point, PyTree]

    @classmethod
    def around(cls, oracle: Oracle, measures: Measures, scale: Point) -> tuple["Merit", Point, Point]:
        """The merit, with the point that has these measures and its gradient there. `scale` is that of x."""
        x, y, constraints = measures.x, measures.y, oracle.constraints
        length = trees.max_abs(optax.tree.mul(x, scale))
        length = jnp.where(length > 0, length, 1)
        reaches = constraints.term_sizes(x, y, (jax.tree.map(lambda scale: length / scale, scale), y))[0]
        merit = cls(oracle, y, (scale, power_of_two(jax.tree.map(lambda reach: length / reach, reaches))))
        point, gradient = (x, constraints.nearest(measures.rows)), (measures.gradient, optax.tree.scale(-1, y))
        return merit, optax.tree.mul(point, merit.scale), optax.tree.div(gradient, merit.scale)

    def evaluate(self, u: Point) -> tuple[jax.Array, Point]:
        """The value with the penalty, and the gradient without it."""
        oracle, x = self.oracle, optax.tree.div(u[0], self.scale[0])
        loss, gradient = oracle.objective(x)
        violations = self.violations(u)
        y = self.multipliers(violations)
        gradient = optax.tree.add(gradient, oracle.constraints.evaluate(x, y)[1]) if oracle.has_rows else gradient
        added = trees.vdot(optax.tree.div(optax.tree.add(y, self.y), self.scale[1]), violations) / 2
        value = loss + trees.scalar(added, x) + oracle.penalty_term(jax.lax.stop_gradient(x))
        return value, optax.tree.div((gradient, optax.tree.scale(-1, y)), self.scale)

    def violations(self, u: Point) -> PyTree:
        """c(x) − v, in the scale of v."""
        c = self.oracle.constraints.evaluate(optax.tree.div(u[0], self.scale[0]), self.y)[0]
        return optax.tree.sub(optax.tree.mul(c, self.scale[1]), u[1])

    def multipliers(self, violations: PyTree) -> PyTree:
        """The next estimate of y, as in the method of multipliers."""
        return optax.tree.add(self.y, optax.tree.mul(violations, self.scale[1]))

    def backward(self, z: Point, step_size: Any) -> Point:
        x = self.oracle.primal_geometry.scaled(self.scale[0]).backward(z[0], step_size, None, None)
        v = self.oracle.constraints.nearest(optax.tree.div(z[1], self.scale[1]))
        return x, optax.tree.mul(v, self.scale[1])

    def with_hessian(self, u: Point) -> tuple[jax.Array, Point, Callable[[Point], Point]]:
        """`evaluate`, and the map from a move to the change of the gradient."""
        if (found := linearized(self.evaluate, u, within=self.oracle)) is not None:
            (value, gradient), jacobian = found
            return value, gradient, lambda move: jacobian(move)[1]
        value, gradient = self.evaluate(u)
        # Outside the domain, JAX's own code gives NaN at worst. Code on the host may raise.
        calls_host = any("callback" in name or "ffi" in name for name in operations_in(self.oracle))
        confine = (lambda z: self.backward(z, 0)) if calls_host else (lambda z: z)
        return value, gradient, lambda move: secant(self.evaluate, confine, u, value, gradient, move)

    def with_jacobian(self, z: Point, step_size: jax.Array) -> tuple[Point, Callable[..., Point]]:
        """`backward`, and its derivative along a move of z and a change of the step size."""
        z, step_size = vary_alike((z, step_size))
        if (found := linearized(self.backward, z, step_size, within=self.oracle.geometry)) is not None:
            u, jacobian = found
            return u, lambda move, longer=0: jacobian(*vary_alike((move, trees.scalar(longer, z)), z))
        u = self.backward(z, step_size)

        def difference(move: Point, longer: Any = 0) -> Point:
            by = trees.divide(rounding.difference_step(z) * trees.max_abs(z), trees.max_abs(move), 1.0)
            moved = self.backward(optax.tree.add_scale(z, by, move), step_size + by * longer)
            return optax.tree.scale(1 / by, optax.tree.sub(moved, u))

        return u, difference
