"""One run's three operations: start, take a step, and check the answer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates.lower_bounds import bundle_gap, start_bundle, take_in
from adajax.methods.core import states
from adajax.methods.core.inner_solves import inner_solves_in
from adajax.methods.core.progress import start_progress
from adajax.problems.oracle import Certificate, Oracle
from adajax.solving.observing import sample_key, with_observations
from adajax.solving.settings import Settings
from adajax.solving.solution import FORMAT, RunState, Solution, Status, row_of, status_code
from adajax.solving.stepper import Stepper, stepper_for
from adajax.solving.stopping import Verdict, judge


class Run:
    """A problem, a method and the settings, inside one trace."""

    # Up to each count of steps, the steps between two checks. One costs about two steps, and a late one wastes half
    # a period. So longer runs check less often.
    check_periods: tuple[tuple[Any, int], ...] = (120, 10), (600, 20), (None, 40)

    def __init__(self, oracle: Oracle, method: Any, settings: Settings) -> None:
        self.oracle, self.settings = oracle, settings
        self.stops_early = settings.plan.fixed_steps is None
        if not isinstance(method, Stepper):
            method = stepper_for(method, oracle, settings.plan, **self._hints(is_default=method is None))
        self.stepper = method

    def _hints(self, is_default: bool) -> dict[str, Any]:
        """Extras for the method that are worked out once. Derivatives through the steps allow no shortcuts."""
        return self.oracle.shortcuts() if self.stops_early else {}

    def start(self, x0: Point = None) -> Solution:
        """A solution at the projection of `x0`, or of the problem's start. It is not yet checked."""
        oracle, plan = self.oracle, self.settings.plan
        x = oracle.geometry.project(trees.widen(oracle.x0 if x0 is None else x0))
        nan, infinity, zero = trees.scalar(jnp.nan, x), trees.scalar(jnp.inf, x), states.zero_count()
        state = self._first_state(x)
        solution = Solution(x, nan, infinity, infinity, zero, status_code(Status.NOT_RUN), nan, zero, None, state)
        if plan.rows:
            row = row_of(self.observed(solution), plan.record_params)
            history = jax.tree.map(lambda leaf: jnp.zeros((plan.rows, *leaf.shape), leaf.dtype), row)
            solution = dataclasses.replace(solution, history=history)
        return vary_alike(solution)

    def _first_state(self, x: Point) -> RunState:
        oracle, key, inner = self.oracle, self.settings.key, self.stepper.init(x)
        bundle, seed, zero = None, None, states.zero_count()
        if self.stepper.traits.uses_lower_bounds:
            bundle = start_bundle(x, with_point=not oracle.is_minimization)
        if oracle.is_stochastic:
            if key is None:
                raise ValueError("The problem has an `estimate`, so it needs `key`. Pass `key=jax.random.key(0)`.")
            seed = jax.random.bits(key, (2,), jnp.uint32)
        return RunState(
            query=x,
            method=inner,
            steps=zero,
            default_tol=trees.scalar(-1, x),
            progress=start_progress(x),
            bundle=bundle,
            seed=seed,
            method_id=jnp.asarray(self.method_id(inner), jnp.uint32),
            problem_id=oracle.checksum(),
            probed_at=zero,
            looks_non_smooth=jnp.asarray(False),
            format=jnp.asarray(FORMAT, jnp.int32),
        )

    def _oracle_at(self, state: RunState) -> Oracle:
        return self.oracle

    def _judge(self, state: RunState, x: Point, certificate: Certificate, is_regular: Any) -> tuple[Point, Verdict]:
        """The point to report, and the verdict on it."""
        return x, judge(self.oracle, self.settings, state, x, certificate, is_regular)

    def observed(self, solution: Solution) -> Solution:
        return with_observations(self.oracle, solution)

    def method_id(self, inner: PyTree) -> int:
        """A checksum of what must stay the same when a run resumes."""
        return self.stepper.checksum(inner) ^ (self.settings.plan.same_sample and self.oracle.is_stochastic)

    def step(self, state: RunState) -> RunState:
        """One call of the operator, and one update."""
        oracle, key, bundle = self._oracle_at(state), self._sample_key(state), state.bundle
        value, g = oracle.query(state.query, key, self.stepper.traits.is_precise)
        if self.stops_early:  # its derivative is implicit
            value, g = jax.lax.stop_gradient((value, g))
        query, inner = self.stepper.update(oracle, key, value, g, state.method, state.query)
        if bundle is not None:
            bundle = take_in(bundle, state.query, value, g, states.averages_next_query(state.method))
        return vary_alike(state._replace(query=query, method=inner, bundle=bundle, steps=state.steps + 1))

    def iteration(self, state: RunState) -> RunState:
        """Two steps of a method that `alternates`. With its phase known, each drops the other's work."""
        for phase in (False, True):
            state = self.step(state._replace(method=state.method._replace(looking_ahead=phase)))
        return state

    def _sample_key(self, state: RunState) -> jax.Array | None:
        second = states.looking_ahead(state.method) if self.settings.plan.same_sample else None
        return sample_key(state, state.steps if second is None else state.steps - jnp.asarray(second, jnp.int32))

    def check(self, last: Solution, state: RunState, is_regular: Any = True) -> Solution:
        """The solution at `state`, or `last` marked as failed if that is not finite.

        Only a regular check leaves a mark on the state, so that a pause changes nothing.
        """
        x, certificate, is_kinked = self._certified_answer(state)
        (value, g, gap, residual, _), state = certificate, state._replace(looks_non_smooth=is_kinked)
        finite = trees.all_finite((x, value, g, state.query)) & ~jnp.isnan(gap + residual)
        status, tol = status_code(Status.MAX_STEPS), self.settings.tol
        tol = trees.scalar(jnp.nan if tol is None else tol, x)
        if g is not None:
            if self.stops_early:
                x, (status, tol, allowance, state) = self._judge(state, x, certificate, is_regular)
                gap += allowance
            else:
                error = trees.select(self.oracle.has_gap(x), gap, residual)
                status = jnp.where(error == 0, status_code(Status.CONVERGED), status)
        value = trees.scalar(jnp.nan, x) if value is None else value
        failed = last.params, last.value, last.gap, last.residual, status_code(Status.NON_FINITE)
        x, value, gap, residual, status = trees.select(finite, (x, value, gap, residual, status), failed)
        return dataclasses.replace(
            last,
            params=x,
            value=value,
            gap=gap,
            residual=residual,
            steps=state.steps,
            status=status,
            tol=tol,
            inner_failures=sum((solves.failures for solves in inner_solves_in(state.method)), states.zero_count()),
            state=state,
        )

    def _certified_answer(self, state: RunState) -> tuple[Point, Certificate, jax.Array]:
        """The answer, its certificate, and whether means do far better than single gradients, as at a kink."""
        oracle, bundle = self.oracle, state.bundle
        x = states.find_answer(state.method, state.query)
        bundle_applies: Any = True
        is_kinked = jnp.asarray(states.answers_with_query_mean(state.method))
        if not self.stepper.traits.answer_is_feasible:
            x = oracle.geometry.project(x)
        if bundle is not None and bundle.point is not None:
            bundle_applies = states.answers_with_query_mean(state.method)
            x = trees.select(bundle_applies, bundle.point.value, x)
        if not oracle.is_exact:
            return x, Certificate(None, None, trees.scalar(jnp.inf, x), trees.scalar(jnp.inf, x)), is_kinked
        value, g, gap, residual, loss = oracle.certify(x)
        if bundle is not None:
            from_bounds = trees.select(bundle_applies, bundle_gap(bundle, oracle.geometry, x, loss), gap)
            gap, is_kinked = jnp.minimum(gap, from_bounds), is_kinked | (from_bounds < gap / 4)
        return x, Certificate(value, g, gap, residual, loss), is_kinked
