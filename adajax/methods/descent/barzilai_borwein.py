"""Gradient descent with the two-point step size."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import check_choice
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def barzilai_borwein(
    *,
    variant: Literal["long", "short"] = "long",
    initial_step: Scalar | None = None,
    domain: Any = None,
    average: Average = "last",
    penalty: Any = None,
) -> Method:
    """Gradient descent that estimates its step size from the last two gradients (Barzilai and Borwein, 1988).

    Let u = Δx and v = Δg. Where ⟨u, v⟩ ≤ 0 it takes η = ‖u‖/‖v‖, and where u or v is 0 it keeps the previous step
    size. f does not fall at every step, and convergence is proved only for unconstrained convex quadratics.

    Args:
        variant: `"long"` for η = ‖u‖²/⟨u, v⟩, or `"short"` for η = ⟨u, v⟩/‖v‖².
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.nesterov_worst(10), adajax.barzilai_borwein(), tol=1e-4).converged)
        True
    """
    variant = check_choice(variant, "variant", ("long", "short"))
    return build(BarzilaiBorwein(variant, initial_step, domain=penalized(domain, penalty), average=average))


@method_state(kept_on_restart=("step",))
class BarzilaiBorweinState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step: jax.Array  # 0 until a gradient has been seen
    previous_x: Point
    previous_gradient: Point
    mean: Mean | None


class BarzilaiBorwein(Rule):
    variant: Literal["long", "short"]
    initial_step: Scalar | None

    name, solves = "barzilai_borwein", MINIMIZATION

    def init(self, x: Point) -> BarzilaiBorweinState:
        return BarzilaiBorweinState(zero_count(), trees.scalar(0, x), x, optax.tree.zeros_like(x), self.start_mean(x))

    def step(
        self, g: Point, state: BarzilaiBorweinState, x: Point, geometry: Geometry
    ) -> tuple[Point, BarzilaiBorweinState]:
        u, u_length = trees.normalize(optax.tree.sub(x, state.previous_x))
        v, v_length = trees.normalize(optax.tree.sub(g, state.previous_gradient))
        ratio, cosine = trees.divide(u_length, v_length), trees.vdot(u, v)
        cosine = jnp.where(cosine > 0, cosine, 1)
        eta = jnp.where(ratio > 0, ratio / cosine if self.variant == "long" else ratio * cosine, state.step)
        first = geometry.probing_step(x, g) if self.initial_step is None else self.initial_step
        eta = jnp.where(state.step == 0, first, eta)
        x_next = geometry.step(x, g, eta)
        mean = self.update_mean(state, x, x_next, eta)
        return x_next, BarzilaiBorweinState(optax.safe_increment(state.count), eta, x, g, mean)
