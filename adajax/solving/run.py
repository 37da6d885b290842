"""What can be done to one run inside a trace: start it, take steps, check its answer, and conclude from that."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates import monitor
from adajax.certificates.bundle import start_bundle, take_in
from adajax.certificates.certify import Evidence, no_verdict
from adajax.certificates.cuts import combine_cuts, no_cut
from adajax.certificates.measure import point_of
from adajax.certificates.monitor import Check
from adajax.certificates.status import UNDECIDED, Reason, Verdict, code, outcome
from adajax.certificates.tolerance import Tolerance, tolerance_for
from adajax.defaults.plans import plan_for
from adajax.methods.core import states
from adajax.methods.core.cuts import cuts_in
from adajax.methods.core.inner_solves import inner_solves_in
from adajax.problems.oracle import Oracle
from adajax.solving.observing import sample_at, with_observations
from adajax.solving.settings import Settings
from adajax.solving.solution import Solution, row_of
from adajax.solving.state import FORMAT, Ending, SolverState
from adajax.solving.stepper import Stepper, method_checksum
from adajax.solving.turns import Turns

Step = Callable[[SolverState], SolverState]
Repeat = Callable[[Step, SolverState], SolverState]


class Setup(NamedTuple):
    """All that stays the same during a run, as an argument for compiled code."""

    oracle: Oracle
    method: Any  # None for the default
    settings: Settings

    @property
    def tolerance(self) -> Tolerance:
        return tolerance_for(self.oracle, self.settings.tol, self.settings.rtol, not self.settings.stops_early)


class Run:
    """A `Setup` inside one trace, with its plan and the methods bound to the problem."""

    def __init__(self, setup: Setup) -> None:
        self.oracle, self.settings, self.tolerance = setup.oracle, setup.settings, setup.tolerance
        self.stops_early = setup.settings.stops_early
        oracle = self.oracle if self.stops_early else self.oracle.replace(steps_are_differentiated=True)
        self.turns = Turns(oracle, plan_for(oracle, setup.method, setup.settings.static.is_batch))

    def start(self, x0: Point = None, steps: jax.Array | None = None, may_defer: bool = False) -> Solution:
        """A solution at the projection of `x0`, or of the problem's start. It is not yet checked.

        Args:
            may_defer: Whether its method may be left for the loop to initialise.
        """
        oracle, turns, static, key = self.oracle, self.turns, self.settings.static, self.settings.key
        z = oracle.geometry.project(trees.widen(oracle.x0 if x0 is None else x0))
        steps, no = states.zero_count() if steps is None else steps, jnp.asarray(False)
        method, stage, is_entering = turns.start(z, self.settings.rtol, may_defer and self.stops_early)
        if oracle.is_stochastic and key is None:
            raise ValueError("The problem has an `estimate`, so it needs `key`. Pass `key=jax.random.key(0)`.")
        has_bundle = any(map(turns.keeps_bundle, turns.names))
        state = SolverState(
            query=z,
            method=method,
            steps=steps,
            stage=stage,
            is_entering=is_entering,
            monitor=monitor.start_monitor(oracle, z, steps),
            bundle=start_bundle(z, with_point=not oracle.is_gradient) if has_bundle else None,
            ending=Ending(no, states.zero_count(), no, trees.scalar(0, z)),
            seed=jax.random.bits(key, (2,), jnp.uint32) if oracle.is_stochastic and key is not None else None,
            method_id=jnp.asarray(self.method_id(method), jnp.uint32),
            problem_id=oracle.checksum(),
            format=jnp.asarray(FORMAT, jnp.int32),
        )
        nan, infinity = trees.scalar(jnp.nan, z), trees.scalar(jnp.inf, z)
        numbers = z, nan, infinity, infinity, steps, code(UNDECIDED), nan, states.zero_count()
        solution = Solution(*numbers, history=None, state=state, reason=code(Reason.UNKNOWN))
        if static.rows:
            row = row_of(self.observed(solution), static.record_params)
            history = jax.tree.map(lambda leaf: jnp.zeros((static.rows, *leaf.shape), leaf.dtype), row)
            solution = dataclasses.replace(solution, history=history)
        return vary_alike(solution)

    def observed(self, solution: Solution) -> Solution:
        return with_observations(self.oracle, solution)

    def method_id(self, method_state: PyTree) -> int:
        """A checksum of what must stay the same when a run resumes."""
        shares_samples = self.settings.static.same_sample and self.oracle.is_stochastic
        return method_checksum(self.turns.steppers.values(), method_state) ^ shares_samples

    def check_period(self, state: SolverState) -> Any:
        if self.settings.check_every is not None:
            is_one_step = self.turns.is_in(state, (stage for stage in self.turns.plan if stage.takes_one_step))
            return trees.select(is_one_step, jnp.int32(1), self.settings.check_every)
        if inner_solves_in(state.method):  # a check costs little beside an inner solve
            return 1
        period = monitor.check_period(self.oracle, state.steps)
        for name, stepper in self.turns.steppers.items():
            if stepper.traits.check_every is not None:
                period = jnp.where(self.turns.is_turn_of(state, name), stepper.traits.check_every, period)
        return period

    def stepped(self, state: SolverState, repeat: Repeat, names: tuple[str, ...], is_moving: Any) -> SolverState:
        """`repeat(step, state)` where the run `is_moving`, with the step of its method, which is one of `names`."""

        def by_method(state: SolverState, name: str) -> SolverState:
            step = functools.partial(self._step, *self.turns.stepper_at(state, name), self.turns.keeps_bundle(name))
            return self.turns.moved(state, name, functools.partial(repeat, step))

        if len(names) == 1:
            return trees.select(is_moving, by_method(state, *names), state)
        for name in names:
            is_due = is_moving & self.turns.is_turn_of(state, name)
            state = when(is_due, functools.partial(by_method, state, name), state)
        return state

    def _step(self, oracle: Oracle, stepper: Stepper, keeps_bundle: bool, state: SolverState) -> SolverState:
        """One call of the operator, and one update."""
        second = states.looking_ahead(state.method) if self.settings.static.same_sample else None
        if second is None:
            key = sample_at(oracle, state, state.steps)
        else:
            key = sample_at(oracle, state, state.steps - jnp.asarray(second, jnp.int32), calls_of_a_sample=2)
        enters_a_certificate = keeps_bundle or cuts_in(state.method) is not None
        value, g = oracle.query(state.query, key, is_precise=enters_a_certificate)
        if self.stops_early:  # its derivative is implicit
            value, g = jax.lax.stop_gradient((value, g))
        query, method = stepper.update(oracle, key, value, g, state.method, state.query)
        bundle = state.bundle
        if bundle is not None and keeps_bundle:
            bundle = take_in(bundle, state.query, value, g, states.averages_next_query(state.method))
        return vary_alike(state._replace(query=query, method=method, bundle=bundle, steps=state.steps + 1))

    def checked(
        self, state: SolverState, is_scheduled: Any, names: tuple[str, ...]
    ) -> tuple[SolverState, Check, Any, Evidence]:
        """Measures the answer and shows it to the monitor. The current method is one of `names`.

        Returns:
            The state, the check, whether the monitor wants it certified, and the evidence for that.
        """
        oracle, turns = self.oracle, self.turns
        is_new = is_scheduled & (state.steps >= state.monitor.next_step)
        state, measures = turns.measured(state, ranks=self.stops_early and is_new)
        cut = None
        if oracle.values_match_operator and not oracle.is_stochastic and turns.cuts(state, turns.names) is not None:
            cut = no_cut(measures.x)
            if (cuts := turns.cuts(state, names)) is not None:
                measures, cut = combine_cuts(oracle, measures, cuts, self.tolerance, state.steps, state.query)
        check = Check(state.steps, is_scheduled, is_new, state.query, measures, cut)
        seen, wants_certificate, evidence = monitor.monitor(oracle, state.monitor, check, self.tolerance)
        return state._replace(monitor=seen), check, wants_certificate, evidence

    def no_verdict(self, state: SolverState, check: Check) -> Verdict:
        return no_verdict(self.oracle, check.measures, self.tolerance, state.monitor.expected_error)

    def concluded(self, last: Solution, check: Check, verdict: Verdict) -> tuple[Solution, jax.Array]:
        """The solution after a check, in the stage that follows, and whether the run ends there whatever steps it has.

        If the check is not finite, the solution keeps the numbers of the one before.
        """
        oracle, turns, state = self.oracle, self.turns, last.state
        seen, trend = monitor.review(oracle, state.monitor, check, self.tolerance, verdict)
        is_last_resort = turns.is_in(state, (stage for stage in turns.plan if not stage.is_provisional))
        state = state._replace(monitor=seen)
        if self.stops_early:
            is_due = check.is_new & ~trend.has_failed
            has_lower_point = verdict.lower_point is not None and verdict.reason == Reason.COLLINEAR.value
            best = trees.select(has_lower_point, verdict.lower_point, point_of(oracle, check.measures))
            state = turns.handed_over(state, best, is_due, verdict.is_nearly_feasible, has_lower_point)
            stays = ~state.is_entering  # a new method may yet move the answer
            is_stalled = trend.is_stalled & (stays | verdict.is_near_floor)
            is_last_resort &= stays | jnp.logical_not(has_lower_point)  # a run that moves there is not at its limit
            trend = trend._replace(has_stopped=trend.has_stopped & stays, is_stalled=is_stalled)
        failed_constraint = monitor.failed_constraint(oracle, check)
        ending = Ending(
            jnp.asarray(trend.has_stopped), failed_constraint, trend.looks_non_smooth, verdict.relative_error
        )

        failures = sum((solves.failures for solves in inner_solves_in(state.method)), states.zero_count())
        status, reason, is_final = outcome(oracle, verdict, trend, is_last_resort, failures, last.reason)
        params, value, gap, residual = trees.select(
            trend.has_failed,
            (last.params, last.value, last.gap, last.residual),
            (verdict.point, last.value if verdict.value is None else verdict.value, verdict.gap, verdict.residual),
        )
        numbers = params, value, gap, residual, state.steps, status, verdict.tol, failures
        return Solution(*numbers, last.history, vary_alike(state._replace(ending=ending)), reason=reason), is_final
