"""One run's three operations: start, take steps, and check the answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import any_run, when, while_loop
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates import judge
from adajax.certificates.evidence import Moment, no_evidence
from adajax.certificates.inquiry import Case, Inquiry, open_case
from adajax.certificates.lower_bounds import start_bundle, take_in
from adajax.certificates.measures import Measures, measure_answer
from adajax.certificates.verdict import Reason, Status, code, is_rough, tolerance_for
from adajax.methods.core import states
from adajax.methods.core.cuts import cuts_in
from adajax.methods.core.inner_solves import inner_solves_in
from adajax.problems.hints import Survey, survey_of
from adajax.problems.oracle import Oracle
from adajax.solving.observing import sample_key, with_observations
from adajax.solving.settings import Settings
from adajax.solving.solution import FORMAT, RunState, Solution, row_of
from adajax.solving.staging import Staging
from adajax.solving.stepper import method_checksum

Step = Callable[[RunState], RunState]
Repeat = Callable[[Step, RunState], RunState]


class _Review(NamedTuple):
    method: Any  # the staged state
    slot: jax.Array  # to measure next
    measures: Measures
    goes_on: jax.Array


class Run:
    """A problem, a method and the settings, inside one trace. A later trace of one run may pass on its `survey`."""

    def __init__(self, oracle: Oracle, method: Any, settings: Settings, survey: Survey | None = None) -> None:
        self.oracle = oracle
        self.settings = settings
        self.stops_early = settings.plan.fixed_steps is None
        self.survey = survey_of(oracle, is_default=method is None) if survey is None else survey
        self.staging = Staging(oracle, method, settings.plan, self.survey)
        self.tolerance = tolerance_for(oracle, settings.tol, settings.rtol, is_zero=not self.stops_early)

    def start(self, x0: Point = None, steps: jax.Array | None = None) -> Solution:
        """A solution at the projection of `x0`, or of the problem's start. It is not yet checked."""
        oracle, plan = self.oracle, self.settings.plan
        z = oracle.geometry.project(trees.widen(oracle.x0 if x0 is None else x0))
        state = self._first_state(z, states.zero_count() if steps is None else steps)
        solution = Solution(
            params=z,
            value=trees.scalar(jnp.nan, z),
            gap=trees.scalar(jnp.inf, z),
            residual=trees.scalar(jnp.inf, z),
            steps=state.steps,
            status=code(Status.NOT_RUN),
            tol=trees.scalar(jnp.nan, z),
            inner_failures=states.zero_count(),
            history=None,
            state=state,
            reason=code(Reason.UNKNOWN),
        )
        if plan.rows:
            row = row_of(self.observed(solution), plan.record_params)
            history = jax.tree.map(lambda leaf: jnp.zeros((plan.rows, *leaf.shape), leaf.dtype), row)
            solution = dataclasses.replace(solution, history=history)
        return vary_alike(solution)

    def _first_state(self, z: Point, steps: jax.Array) -> RunState:
        oracle, staging, key = self.oracle, self.staging, self.settings.key
        method = staging.init(z)
        has_bundle = any(map(staging.takes_bounds, staging.slots))
        if oracle.is_stochastic and key is None:
            raise ValueError("The problem has an `estimate`, so it needs `key`. Pass `key=jax.random.key(0)`.")
        return RunState(
            query=z,
            method=method,
            steps=steps,
            bundle=start_bundle(z, with_point=not oracle.is_gradient) if has_bundle else None,
            seed=jax.random.bits(key, (2,), jnp.uint32) if oracle.is_stochastic and key is not None else None,
            method_id=jnp.asarray(self.method_id(method), jnp.uint32),
            problem_id=oracle.checksum(),
            looks_non_smooth=jnp.asarray(False),
            format=jnp.asarray(FORMAT, jnp.int32),
            stage=staging.first_stage(is_rough(self.settings.rtol)),
            **no_evidence(oracle, z, steps)._asdict(),
        )

    def observed(self, solution: Solution) -> Solution:
        return with_observations(self.oracle, solution)

    def method_id(self, method_state: PyTree) -> int:
        """A checksum of what must stay the same when a run resumes."""
        shares_samples = self.settings.plan.same_sample and self.oracle.is_stochastic
        return method_checksum(self.staging.steppers, method_state) ^ shares_samples

    def check_period(self, state: RunState) -> Any:
        if self.settings.check_every is not None:
            return self.settings.check_every
        if inner_solves_in(state.method):  # a check costs little beside an inner solve
            return 1
        return self.staging.check_period(state, judge.check_period(self.oracle, state.steps))

    def advance(self, state: RunState, repeat: Repeat, is_active: Any = True, slot: int | None = None) -> RunState:
        """`repeat(step, state)`, with the step of the method whose turn it is. The caller may know its `slot`."""

        def move(slot: int, own: RunState) -> RunState:
            return repeat(functools.partial(self._step, slot), own)

        return self.staging.in_turn(state, is_active, move) if slot is None else self.staging.in_slot(slot, state, move)

    def _step(self, slot: int, state: RunState) -> RunState:
        """One call of the operator, and one update."""
        oracle, stepper = self.staging.oracle_at(state), self.staging.steppers[slot]
        key = self._sample_key(state)
        enters_a_certificate = self.staging.takes_bounds(slot) or cuts_in(state.method) is not None
        value, g = oracle.query(state.query, key, is_precise=enters_a_certificate)
        if self.stops_early:  # its derivative is implicit
            value, g = jax.lax.stop_gradient((value, g))
        query, method = stepper.update(oracle, key, value, g, state.method, state.query)
        bundle = state.bundle
        if bundle is not None and self.staging.takes_bounds(slot):
            bundle = take_in(bundle, state.query, value, g, states.averages_next_query(state.method))
        return vary_alike(state._replace(query=query, method=method, bundle=bundle, steps=state.steps + 1))

    def _sample_key(self, state: RunState) -> jax.Array | None:
        second = states.looking_ahead(state.method) if self.settings.plan.same_sample else None
        return sample_key(state, state.steps if second is None else state.steps - jnp.asarray(second, jnp.int32))

    def unjudged_step(self, state: RunState) -> RunState:
        """One step of a run with `tol=0`. Its stages hand over at the steps at which they would with a tolerance."""
        state = self.advance(state, lambda step, state: step(state))
        if not self.staging.has_rivals:
            return state

        def reviewed() -> RunState:
            measures = jax.lax.stop_gradient(self._measure(state, self.staging.current_slot(state)))
            standing = self.staging.reviewed(state, measures)
            return self.staging.handed_over(standing, standing.method.answer_of(standing.method.leader), True)

        return when(state.steps % self.check_period(state) == 0, reviewed, state)

    def _measure(self, state: RunState, slot: Any) -> Measures:
        z, is_mean = self.staging.answer(state, slot)
        return measure_answer(self.oracle, z, state.bundle, is_mean)

    def _measure_leader(self, state: RunState, is_review: Any) -> tuple[RunState, Measures]:
        """A review first measures the method whose turn it was. That is usually the leader too."""
        if not self.staging.has_rivals:
            return state, self._measure(state, 0)
        if is_review is False:
            return state, self._measure(state, state.method.leader)
        current = self.staging.current_slot(state)

        def measured(review: _Review) -> _Review:
            measures = self._measure(state, review.slot)
            reviewed = self.staging.reviewed(state._replace(method=review.method), measures).method
            method = trees.select(is_review & (review.slot == current), reviewed, review.method)
            return _Review(method, method.leader, measures, method.leader != review.slot)

        first = jnp.where(is_review, current, state.method.leader)
        unknown = optax.tree.zeros_like(jax.eval_shape(self._measure, state, first))
        start = _Review(state.method, first, unknown, jnp.asarray(True))
        review = while_loop(lambda review: any_run(review.goes_on), measured, start)
        return state._replace(method=review.method), review.measures

    def check(self, last: Solution, state: RunState, is_regular: Any, slot: int | None = None) -> Solution:
        """The solution at `state`. If that is not finite, it keeps the numbers of `last`."""
        return self.close_case(last, *self.open_case(state, is_regular, slot))

    def open_case(self, state: RunState, is_regular: Any, slot: int | None = None) -> tuple[RunState, Case]:
        """The first half of a check, which measures the answer. The caller may know whose turn it is."""
        moment = Moment(state.steps, is_regular, state.query, self.staging.is_last_resort(state))
        state, measures = self._measure_leader(state, self.stops_early and state.evidence.takes_marks(moment))
        cuts = self.staging.cuts(state, slot)
        return state, open_case(self.oracle, measures, self.tolerance, state.evidence, moment, cuts)

    def close_case(self, last: Solution, state: RunState, case: Case, inquiry: Inquiry | None = None) -> Solution:
        """The second half, which has it judged."""
        verdict = judge.judge(self.oracle, state.evidence, case, inquiry)
        state = state._replace(looks_non_smooth=case.measures.looks_non_smooth, **verdict.evidence._asdict())
        if self.stops_early:
            is_review = case.takes_marks & (verdict.status != Status.NON_FINITE.value)
            state = self.staging.handed_over(state, case.measures.point, is_review, verdict.is_feasible)

        measures = verdict.measures
        value = last.value if measures.value is None else measures.value
        params, value, gap, residual = trees.select(
            verdict.status == Status.NON_FINITE.value,
            (last.params, last.value, last.gap, last.residual),
            (measures.point, value, measures.gap, measures.residual),
        )
        return dataclasses.replace(
            last,
            params=params,
            value=value,
            gap=gap,
            residual=residual,
            steps=state.steps,
            status=verdict.status,
            reason=verdict.reason,
            tol=verdict.tol,
            inner_failures=sum((solves.failures for solves in inner_solves_in(state.method)), states.zero_count()),
            state=vary_alike(state),
        )
