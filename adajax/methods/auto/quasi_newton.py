"""Tuning-free smooth minimisation, in whatever units the variables have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.flattening import flattening_for
from adajax._base.inputs import as_count
from adajax._base.trees import Point, Scalar
from adajax._base.waiting import when_in_step
from adajax.methods.auto import curvature
from adajax.methods.auto.curvature import Memory, Visit
from adajax.methods.core import equilibration
from adajax.methods.core.equilibration import Equilibration
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import count_if, method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry

# Chosen by measurement on the tuning half of benchmarks/suite.py.
_SLACK_KEPT, _FLAT_GROWTH = 0.5, 100.0
_FIRST_LOOK, _GRADIENT_SPREAD, _FIRST_REFRESH, _REFRESH_GROWTH, _FAILURES = 3, 1.0, 96, 3, 2


def auto_quasi_newton(
    *, initial_step: Scalar | None = None, memory: int | None = None, domain: Any = None, penalty: Any = None
) -> Method:
    """The default for smooth minimisation: constrained L-BFGS that measures the units of the variables itself.

    It keeps a limited-memory BFGS model of f around a diagonal metric. Each update takes one Newton step on the
    model's optimality condition y = P(y − η∇q(y)), so that active constraints and kinks shape the direction.
    If f has lost its recent gains at the new point, or is not finite there, the step is shortened.

    The metric starts as the identity. The method spends 3 to 24 calls on probes that estimate the Hessian's
    diagonal if the first gradients differ widely in size, if f turns non-finite, and at growing intervals from
    call 96. It evaluates only feasible points, and uses the extra `value` if given. No proof covers this rule.

    Args:
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        memory: The number of secant pairs to keep. Each takes two vectors. By default it falls from 16 for small
            problems to 3 for a million parameters or more.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: (1e4 * x[0] - 1) ** 2 + (x[1] / 100 - 1) ** 2, [0.0, 0.0])
        >>> print(adajax.solve(problem, adajax.auto_quasi_newton()).params[1].round())
        100.0
    """
    return build(
        AutoQuasiNewton(
            initial_step, None if memory is None else as_count(memory, "memory"), domain=penalized(domain, penalty)
        )
    )


@method_state(answer=lambda state: state.kept.point, kept_on_restart=("step", "scale", "memory"))
class AutoQuasiNewtonState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    kept: Visit  # the latest query that was accepted
    step: jax.Array  # η, in the metric scale²; 0 until a gradient has been seen
    scale: Point
    memory: Memory
    slack: jax.Array  # how far f may rise
    backtracks: jax.Array  # how often the present step has been shortened
    failures: jax.Array  # how many steps met a non-finite value since the latest search for a scale
    next_search: jax.Array  # the count at which one is due
    searching: jax.Array  # whether the query point is a probe
    search: Equilibration


def _with_points(convert: Callable[[Point], Point], state: AutoQuasiNewtonState) -> AutoQuasiNewtonState:
    return state._replace(
        kept=state.kept._replace(point=convert(state.kept.point), gradient=convert(state.kept.gradient)),
        scale=convert(state.scale),
        memory=Memory(*map(convert, state.memory)),
        search=state.search._replace(scale=convert(state.search.scale), squares=convert(state.search.squares)),
    )


class _Search(NamedTuple):
    """The fields of the state that a search for the scale can change."""

    step: jax.Array
    scale: Point
    failures: jax.Array
    next_search: jax.Array
    searching: jax.Array
    search: Equilibration


class AutoQuasiNewton(Rule):
    initial_step: Scalar | None
    memory: int | None

    name, solves = "auto_quasi_newton", MINIMIZATION

    def init(self, x: Point) -> AutoQuasiNewtonState:
        zero, ones, never = trees.scalar(0, x), optax.tree.ones_like(x), zero_count()
        kept, memory = Visit(x, zero, optax.tree.zeros_like(x)), curvature.empty_memory(x, self.memory)
        search = never + _FIRST_REFRESH, jnp.asarray(False), equilibration.start(x, ones)
        return AutoQuasiNewtonState(never, kept, zero, ones, memory, zero, never, never, *search)

    def step(
        self, g: Point, state: AutoQuasiNewtonState, x: Point, geometry: Geometry
    ) -> tuple[Point, AutoQuasiNewtonState]:
        if (flat := flattening_for(x)) is not None:
            g, x, state = flat.to_vector(g), flat.to_vector(x), _with_points(flat.to_vector, state)
            query, state = self.step(g, state, x, Flat(geometry, flat))
            return flat.to_tree(query), _with_points(flat.to_tree, state)
        visit = Visit(x, trees.scalar(0 if self.extras.value is None else self.extras.value, x), g)
        state, shorter = self._kept_or_shortened(state, visit, geometry)
        is_due = (state.count >= state.next_search) | (state.failures >= _FAILURES) | (state.count == _FIRST_LOOK)
        may_search = state.searching | (is_due & (state.backtracks == 0) & (state.step > 0))
        unchanged = _Search(*(getattr(state, name) for name in _Search._fields))
        searched, probe = when_in_step(may_search, lambda: self._search(state, g, geometry), (unchanged, x))
        state = state._replace(**searched._asdict())

        query, step = curvature.model_step(
            state.memory, state.kept, state.step, state.scale, geometry, state.searching, probe
        )
        query = trees.select(state.backtracks > 0, shorter, query)
        return query, state._replace(
            count=optax.safe_increment(state.count), step=jnp.where(state.searching, state.step, step)
        )

    def _kept_or_shortened(
        self, state: AutoQuasiNewtonState, visit: Visit, geometry: Geometry
    ) -> tuple[AutoQuasiNewtonState, Point]:
        """The state with this query accepted or rejected, and the point to try next if it is rejected."""
        before, is_first, is_probe = state.kept, (state.step == 0) | (state.count == 0), state.searching
        usable, rise = (
            self.extras.are_finite(visit.gradient),
            curvature.rise(before, visit, self.extras.value is not None, geometry),
        )
        keep = usable & ~is_probe & (is_first | (rise <= state.slack))
        memory, is_curved = curvature.remember(state.memory, before, visit, keep & ~is_first)
        kept = trees.select(keep, visit, before)

        first = geometry.probing_step(kept.point, kept.gradient) if self.initial_step is None else self.initial_step
        is_flat = keep & ~is_first & ~is_curved & curvature.may_be_too_short(before, visit, state.step, state.scale)
        grown = jnp.minimum(_FLAT_GROWTH * state.step, jnp.finfo(state.step.dtype).max / _FLAT_GROWTH**2)
        step = jnp.where(state.step == 0, first, jnp.where(is_flat, grown, state.step))
        is_rejected = ~keep & ~is_probe
        # An edge of f's domain is often met just at the set's boundary, so the first retreat is a small one.
        fraction = jnp.where(
            usable, curvature.best_share(before, visit, geometry), jnp.where(state.backtracks == 0, 0.9, 0.1)
        )
        return state._replace(
            kept=kept,
            step=jax.lax.stop_gradient(step),
            memory=memory,
            slack=jnp.where(keep & ~is_first, _SLACK_KEPT * (state.slack - rise), state.slack),
            backtracks=jnp.where(is_rejected, state.backtracks + 1, 0),
            failures=count_if(is_rejected & ~usable & (state.backtracks == 0), state.failures),
        ), trees.lerp(before.point, visit.point, trees.scalar(fraction, visit.point))

    def _search(self, state: AutoQuasiNewtonState, g: Point, geometry: Geometry) -> tuple[_Search, Point]:
        """Starts, continues or ends a search for the scale, and gives the point to probe."""
        (x, value, gradient), present = state.kept, optax.tree.scale(jax.lax.rsqrt(state.step), state.scale)
        length = equilibration.probe_length(state.search, x, gradient, value)
        search, is_done = equilibration.take_in(state.search, optax.tree.sub(g, gradient), gradient, length)
        search, is_done = (
            trees.select(state.searching, search, equilibration.start(x, present)),
            is_done & state.searching,
        )

        # The changes of the gradient so far show the units at no cost, if only roughly.
        sizes = jax.tree.map(
            lambda changes, scale: jnp.abs(changes).max(axis=0) / scale, state.memory.changes, state.scale
        )
        looks_level = equilibration.is_level(
            jax.tree.map(lambda leaf: jnp.log(jnp.where(leaf > 0, leaf, 1)), sizes), sizes, _GRADIENT_SPREAD
        )
        is_needless = ~state.searching & (state.count == _FIRST_LOOK) & looks_level & (state.failures < _FAILURES)

        found = geometry.usable_scale(search.scale)
        unit, adopt = trees.max_abs(found), is_done & equilibration.differs(found, state.scale)
        step, scale = trees.select(adopt, (unit**-2, equilibration.normalized(found)), (state.step, state.scale))
        next_search = jnp.where(
            is_done,
            jnp.maximum(state.next_search, _REFRESH_GROWTH * jnp.minimum(state.count, 2**29)),
            state.next_search,
        )
        probe = equilibration.perturbed(search, x, equilibration.probe_length(search, x, gradient, value))
        return _Search(step, scale, 0 * state.failures, next_search, ~is_done & ~is_needless, search), probe
