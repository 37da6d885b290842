"""What the second-order and implicit methods share: a state, inner solves, and a count of their failures."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import while_loop
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, PyTree, Scalar
from adajax.methods.core.averaging import Mean
from adajax.methods.core.linear import Linear, solve_linear
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import count_if, method_state, zero_count

# Solvers aim this far below the tolerance, so that their own rounding is not counted as a failure.
_MARGIN = 0.01
_NEWTON_STEPS = 100


class InnerSolves(NamedTuple):
    residual: jax.Array  # of the latest solve, relative to its start
    failures: jax.Array  # how many solves missed `inner_tol`


@method_state(kept_on_restart=("regularization", "inner_solves"))
class SecondOrderState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    inner_solves: InnerSolves
    mean: Mean | None
    regularization: jax.Array | None = None


def inner_solves_in(state: PyTree) -> list[InnerSolves]:
    return find_all(state, lambda node: isinstance(node, InnerSolves))


class InnerSolveRule(Rule):
    """A rule that solves an equation in each update."""

    inner_tol: Scalar | None = dataclasses.field(default=None, kw_only=True)
    inner_steps: Scalar = dataclasses.field(default=1000, kw_only=True)

    def init(self, x: Point) -> SecondOrderState:
        return SecondOrderState(zero_count(), InnerSolves(trees.scalar(0, x), zero_count()), self.start_mean(x))

    def next_state(self, state: SecondOrderState, x_next: Point, eta: Scalar, residual: jax.Array) -> SecondOrderState:
        residual = jax.lax.stop_gradient(residual)
        solves = InnerSolves(residual, count_if(~(residual <= self._tolerance(x_next)), state.inner_solves.failures))
        mean = self.update_mean(state, x_next, x_next, eta)
        return state._replace(count=optax.safe_increment(state.count), inner_solves=solves, mean=mean)

    def _tolerance(self, x: Point) -> Scalar:
        return float(jnp.finfo(trees.working_dtype(x)).eps) ** 0.6 if self.inner_tol is None else self.inner_tol

    def aim(self, x: Point) -> Scalar:
        """The relative residual at which an inner solver stops."""
        return _MARGIN * self._tolerance(x)

    def solve(self, matvec: Linear, rhs: Point, *, symmetric: bool = False) -> tuple[Point, jax.Array]:
        """The solution of a linear system, and its relative residual."""
        x = solve_linear(matvec, rhs, self.aim(rhs), self.inner_steps, symmetric=symmetric)
        return x, trees.divide(trees.distance(matvec(x), rhs), trees.norm(rhs))

    def implicit(self, equation: Callable[[Point], Point], like: Point, search: Callable[[], Any]) -> Any:
        """`search()`, which gives a root of `equation` and a residual, with the implicit function's derivative."""
        return jax.lax.custom_root(
            equation,
            like,
            lambda *_: search(),
            lambda linear, rhs: solve_linear(linear, rhs, self.aim(like), self.inner_steps),
            has_aux=True,
        )

    def newton_root(self, equation: Callable[[Point], Point], guess: Point, unit: jax.Array) -> tuple[Point, jax.Array]:
        """A root by Newton's method with backtracking, and its residual over `unit`."""

        def residual(u: Point) -> jax.Array:
            return trees.divide(trees.norm(equation(u)), unit)

        def step(carry: Any) -> Any:
            steps, u, error, _ = carry
            value, jacobian = jax.linearize(equation, u)
            direction = solve_linear(jacobian, value, self.aim(u), self.inner_steps)

            def too_long(trial: Any) -> jax.Array:
                length, trial_error = trial
                return (length > 2**-20) & ~(trial_error <= (1 - length / 10) * error)

            def halve(trial: Any) -> Any:
                return trial[0] / 2, residual(optax.tree.add_scale(u, -trial[0] / 2, direction))

            length, new = while_loop(too_long, halve, (trees.scalar(2, u), jnp.full_like(error, jnp.inf)))
            u_next, new = trees.select(new < error, (optax.tree.add_scale(u, -length, direction), new), (u, error))
            return steps + 1, u_next, new, new < error

        def unfinished(carry: Any) -> jax.Array:
            steps, u, error, improving = carry
            return (steps < jnp.minimum(_NEWTON_STEPS, self.inner_steps)) & (error > self.aim(u)) & improving

        def search() -> tuple[Point, jax.Array]:
            return while_loop(unfinished, step, (trees.scalar(0, guess), guess, residual(guess), jnp.asarray(True)))[
                1:3
            ]

        return self.implicit(equation, guess, search)
