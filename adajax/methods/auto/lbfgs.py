"""Tuning-free smooth minimisation with a short memory of the curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.trees import Point, Scalar
from adajax.methods.auto import curvature
from adajax.methods.auto.curvature import Visit
from adajax.methods.core import local_step
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry

# Chosen by measurement on benchmarks/suite.py.
_MEMORY, _GROWTH, _SLACK_KEPT = 3, 2.0, 0.8


def auto_lbfgs(*, initial_step: Scalar | None = None, domain: Any = None, penalty: Any = None) -> Method:
    """Projected L-BFGS with nothing to tune and no line search, for smooth f. It evaluates only feasible points.

    With the gradient mapping r = (x − P(x − ηg))/η, the next query is P(x − Hr). H is the L-BFGS inverse from the
    last three changes of r, on the coordinates that no constraint holds fixed, and η ← min(2η, ‖Δx‖/‖Δg‖). A query
    is undone if it is not finite, or if f has lost its recent gains there, and a projected gradient step follows.
    f is judged from the gradients, and from the extra `value` if that is given. No proof covers this rule.

    Args:
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.nesterov_worst(3), adajax.auto_lbfgs()).params.round(2))
        [0.75 0.5  0.25]
    """
    return build(AutoLbfgs(initial_step, domain=penalized(domain, penalty)))


class Secant(NamedTuple):
    """A move, and the change of the gradient mapping along it, both over the length of that change."""

    move: Point
    change: Point


@method_state(answer=lambda state: state.kept.point, kept_on_restart=("step",))
class AutoLbfgsState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step: LocalStep
    kept: Visit  # the latest query that was not undone
    mapping: Point  # (x − P(x − ηg))/η there
    secants: tuple[Secant, ...]  # newest first; zeros stand for none
    slack: jax.Array  # how far f may rise
    was_plain: jax.Array  # whether the query is a projected gradient step


class AutoLbfgs(Rule):
    initial_step: Scalar | None

    name, solves = "auto_lbfgs", MINIMIZATION

    def init(self, x: Point) -> AutoLbfgsState:
        zeros, zero = optax.tree.zeros_like(x), trees.scalar(0, x)
        secants = (Secant(zeros, zeros),) * _MEMORY
        start = Visit(x, zero, zeros)
        return AutoLbfgsState(zero_count(), local_step.start(x), start, zeros, secants, zero, jnp.asarray(True))

    def step(self, g: Point, state: AutoLbfgsState, x: Point, geometry: Geometry) -> tuple[Point, AutoLbfgsState]:
        value = self.extras.value
        visit, before = Visit(x, trees.scalar(0 if value is None else value, x), g), state.kept
        usable, is_first = self.extras.are_finite(g), state.step.size == 0
        rise = curvature.rise(before, visit, value is not None, geometry)
        keep = usable & (is_first | (rise <= state.slack))
        slack = jnp.where(keep & ~is_first, _SLACK_KEPT * (state.slack - rise), state.slack)

        limit = trees.divide(1.0, local_step.lipschitz(x, g, before.point, before.gradient), jnp.inf)
        limit = jnp.where(keep, limit, jnp.minimum(limit, state.step.size / 2))
        step = trees.select(keep | state.was_plain, local_step.adapt(state.step, limit, _GROWTH, usable), state.step)
        x, _, g = kept = trees.select(keep, visit, before)
        step = local_step.ready(step, x, g, geometry, self.initial_step)

        plain = geometry.step(x, g, step.size)
        mapping = jax.tree.map(lambda a, b: trees.divide(a - b, step.size), x, plain)
        change, length = trees.normalize(optax.tree.sub(mapping, state.mapping))
        newest = Secant(jax.tree.map(lambda a, b: trees.divide(a - b, length), x, before.point), change)
        secants = jax.tree.map(lambda leaf: jnp.where(keep & ~is_first, leaf, 0), (newest, *state.secants[:-1]))
        direction, informed = _inverse_hessian_times(mapping, secants, step.size)
        query = geometry.settle(optax.tree.sub(x, direction), optax.tree.sub(mapping, g), step.size, x)
        informed &= trees.all_finite(query)
        query = trees.select(informed, query, plain)
        count = optax.safe_increment(state.count)
        return query, AutoLbfgsState(count, step, kept, mapping, secants, slack, ~informed)


def _inverse_hessian_times(r: Point, secants: tuple[Secant, ...], eta: jax.Array) -> tuple[Point, jax.Array]:
    """L-BFGS's two loops on the coordinates where r is not 0, and whether any secant showed a curvature."""
    q, scale, informed, taken = r, eta, jnp.asarray(False), []
    for secant in secants:
        s, y = (jax.tree.map(lambda v, free: jnp.where(free == 0, 0, v), part, r) for part in secant)
        sy, yy = trees.vdot(s, y), trees.vdot(y, y)
        valid = (sy > 1e-3 * eta * yy) & (yy > trees.epsilon(r))
        sy = jnp.where(valid, sy, 0)
        scale, informed = jnp.where(valid & ~informed, trees.divide(sy, yy), scale), informed | valid
        alpha = trees.divide(trees.vdot(s, q), sy)
        q = optax.tree.add_scale(q, -alpha, y)
        taken.append((s, y, sy, alpha))
    q = optax.tree.scale(scale, q)
    for s, y, sy, alpha in reversed(taken):
        q = optax.tree.add_scale(q, alpha - trees.divide(trees.vdot(y, q), sy), s)
    return q, informed
