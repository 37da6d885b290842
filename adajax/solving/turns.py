"""Following a plan: which method's turn it is, whose answer counts, and when a stage hands over.

A named method is a plan too. If a plan has one method, the run's optax state is that method's own. Otherwise it is a
`PlanState`, in which a method that has not had a turn holds zeros. So only what a run reaches is ever computed.

A change of stage takes three steps:

1. At a scheduled check, `measured` ranks the current method's answer against that of the method before it. The better
   one `leads`, and is the run's answer. Exactly one method leads, and one whose `merit` is infinite cannot.
2. If the stage's condition holds, `handed_over` moves the one true flag in `state.stage`. A method that has run before
   goes on from its own query. If it has not, or the stage `starts_afresh`, the run is left `is_entering` at the answer.
3. `entered` then initialises the method. That step is apart so that the driver compiles it only if a run gets there.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import any_run, when, while_loop
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates.measure import Measures, error_of, measure, with_bundle
from adajax.certificates.monitor import start_monitor
from adajax.defaults.stages import Plan, Situation, Stage, following_stage
from adajax.methods.core import states
from adajax.methods.core.cuts import Cuts, cuts_in
from adajax.methods.core.progress import has_stalled, note_error, start_progress
from adajax.problems.oracle import Oracle
from adajax.solving.state import Part, PlanState, SolverState
from adajax.solving.stepper import Stepper, bound_stepper


class _Measuring(NamedTuple):
    """The state of the loop that measures the current method's answer, and then the leader's if that is another."""

    method: PlanState
    chosen: dict[str, jax.Array]  # whose answer to measure
    ranks: jax.Array  # whether to rank it
    measures: Measures
    is_due: jax.Array


class Turns:
    """A plan inside one trace. A method goes by the name of the stage that owns it.

    Attributes:
        names: Those of the methods. The first is that with which a run usually begins.
        entered_later: The methods that may have to be initialised during a run.
    """

    def __init__(self, oracle: Oracle, plan: Plan) -> None:
        self.oracle, self.plan = oracle, plan
        self.owners = {stage.name: stage for stage in plan if stage.method_name == stage.name}
        self.steppers = {name: bound_stepper(stage.method, oracle) for name, stage in self.owners.items()}
        first = next(stage.method_name for stage in plan if stage.only_if is None)
        self.names = first, *(name for name in self.owners if name != first)
        self.has_several = len(self.names) > 1
        afresh = {stage.method_name for stage in plan if stage.starts_afresh and len(plan) > 1}
        self.entered_later = [name for name in self.names if name in afresh or name != first]

    def is_in(self, state: SolverState, stages: Iterable[Stage]) -> Any:
        """Whether the run is in one of these stages. It is a Python bool if they are all or none."""
        flags = [state.stage[stage.name] for stage in stages]
        return bool(flags) if len(flags) in (0, len(self.plan)) else _any(flags)

    def is_turn_of(self, state: SolverState, *names: str) -> Any:
        return self.is_in(state, (stage for stage in self.plan if stage.method_name in names))

    def keeps_bundle(self, name: str) -> bool:
        """Whether this method's queries go into the run's lower bounds."""
        if self.has_several:
            return self.owners[name].keeps_bundle and self.oracle.values_match_operator
        return self.steppers[name].traits.uses_lower_bounds

    def own_state(self, state: SolverState, name: str) -> optax.OptState:
        return state.method.parts[name].state if self.has_several else state.method

    def stepper_at(self, state: SolverState, name: str) -> tuple[Oracle, Stepper]:
        """The problem as the current stage poses it, and the method bound to that."""
        drops_objective = self.is_in(state, (stage for stage in self.plan if stage.drops_objective))
        if drops_objective is False:
            return self.oracle, self.steppers[name]
        oracle = self.oracle.replace(objective_weight=trees.scalar(~drops_objective, state.query))
        return oracle, bound_stepper(self.owners[name].method, oracle)

    def start(self, z: Point, rtol: Any, may_defer: bool) -> tuple[PyTree, dict[str, jax.Array], jax.Array]:
        """The first `method`, `stage` and `is_entering` of a state.

        Args:
            may_defer: Whether `entered` is sure to be compiled too. Then no method's `init` need be compiled twice.
        """
        stage, is_open = {}, jnp.asarray(True)
        for each in self.plan:
            stage[each.name] = is_open if each.only_if is None else is_open & jnp.asarray(each.only_if(rtol))
            is_open &= ~stage[each.name]
        first = self.names[0]
        ready = None if may_defer and first in self.entered_later else first
        is_ready = _any(stage[each.name] for each in self.plan if each.method_name == ready)

        def own_state(name: str) -> optax.OptState:
            init = functools.partial(self.steppers[name].init, z)
            return init() if name == ready else optax.tree.zeros_like(jax.eval_shape(init))

        if not self.has_several:
            return own_state(first), stage, jnp.logical_not(is_ready)
        shared = z, start_progress(z), trees.scalar(jnp.inf, z)
        parts = {name: Part(own_state(name), *shared, leads=jnp.asarray(name == first)) for name in self.names}
        return PlanState(parts), stage, jnp.logical_not(is_ready)

    def entered(self, state: SolverState) -> SolverState:
        """The state with the current method initialised, where it `is_entering`."""

        def initialised(state: SolverState, name: str) -> SolverState:
            own = self.steppers[name].init(state.query)
            if not self.has_several:
                return vary_alike(state._replace(method=own))
            parts = state.method.parts
            has_rival = functools.reduce(jnp.minimum, (part.merit for part in parts.values())) < jnp.inf
            parts = {
                other: part._replace(leads=jnp.where(has_rival, part.leads, other == name))
                for other, part in parts.items()
            }
            parts[name] = parts[name]._replace(state=own, query=state.query, progress=start_progress(state.query))
            return vary_alike(state._replace(method=PlanState(parts)))

        for name in self.entered_later:
            is_due = state.is_entering & self.is_turn_of(state, name)
            state = when(is_due, functools.partial(initialised, state, name), state)
        return state._replace(is_entering=jnp.zeros_like(state.is_entering))

    def moved(self, state: SolverState, name: str, move: Callable[[SolverState], SolverState]) -> SolverState:
        """`move(state)`, where `move` sees this method's own state as `state.method`."""
        if not self.has_several:
            return move(state)
        parts = state.method.parts
        after = move(state._replace(method=parts[name].state))
        own = parts[name]._replace(state=after.method, query=after.query)
        return after._replace(method=PlanState(parts | {name: own}))

    def cuts(self, state: SolverState, names: tuple[str, ...]) -> Cuts | None:
        """Those of the method whose turn it is, if it is among `names`. At most one method of a plan keeps any."""
        for name in names:
            if (cuts := cuts_in(self.own_state(state, name))) is not None:
                # A run with `tol=0` hands over between its checks, so there they count after their turn too.
                are_offered = self.oracle.steps_are_differentiated or self.is_turn_of(state, name)
                return cuts._replace(count=jnp.where(are_offered, cuts.count, 0))
        return None

    def measured(self, state: SolverState, ranks: Any) -> tuple[SolverState, Measures]:
        """The measures of the run's answer. If it `ranks`, the current method's answer may first take the lead."""
        if not self.has_several:
            return state, self._measure(state, {})[0]
        leads = _leads(state.method)
        if ranks is False:
            return state, self._measure(state, leads)[0]

        # A loop of one or two rounds, so that the problem is compiled once.
        def measure_next(last: _Measuring) -> _Measuring:
            current = state._replace(method=last.method)
            measures, own_error = self._measure(current, last.chosen)
            method = trees.select(last.ranks, self._ranking(current, measures, own_error), last.method)
            is_leader = _any(last.chosen[name] & part.leads for name, part in method.parts.items())
            return _Measuring(method, _leads(method), jnp.zeros_like(last.ranks), measures, last.ranks & ~is_leader)

        unknown = optax.tree.zeros_like(jax.eval_shape(self._measure, state, leads)[0])
        chosen = trees.select(ranks, self._current(state), leads)
        first = _Measuring(state.method, chosen, jnp.asarray(ranks), unknown, is_due=jnp.asarray(True))
        last = while_loop(lambda last: any_run(last.is_due), measure_next, first)
        return state._replace(method=last.method), last.measures

    def ranked(self, state: SolverState) -> SolverState:
        """The ranking alone, for a run whose checks are not those at which its stages hand over."""
        measures, own_error = jax.lax.stop_gradient(self._measure(state, self._current(state)))
        return state._replace(method=self._ranking(state, measures, own_error))

    def _current(self, state: SolverState) -> dict[str, jax.Array]:
        return {name: jnp.asarray(self.is_turn_of(state, name)) for name in self.names}

    def _measure(self, state: SolverState, chosen: dict[str, jax.Array]) -> tuple[Measures, jax.Array]:
        """The measures of the `chosen` method's answer, and its error without the help of the run's lower bounds."""
        oracle, method, bundle = self.oracle, state.method, state.bundle
        if self.has_several:
            method = PlanState({name: part._replace(leads=chosen[name]) for name, part in method.parts.items()})
            is_mean = _any(chosen[name] for name in chosen if self.keeps_bundle(name))
        else:
            is_mean = states.answers_with_query_mean(method)
        z = states.find_answer(method, state.query)
        if not all(stepper.traits.answer_is_feasible for stepper in self.steppers.values()):
            z = oracle.geometry.project(z)
        if bundle is not None and bundle.point is not None:
            z = trees.select(is_mean, bundle.point.value, z)
        measures = measure(oracle, z)
        return with_bundle(oracle, measures, bundle, is_mean), error_of(oracle, measures)

    def _ranking(self, state: SolverState, measures: Measures, own_error: jax.Array) -> PlanState:
        """Notes the progress and the merit of the current method, and gives the lead to the best answer.

        In a minimisation the merit is the value, and values that differ only by rounding are a tie. The current method
        wins that, unless it is the subgradient method, whose mean is the less accurate point.
        """
        oracle, parts = self.oracle, state.method.parts
        merit, margin = error_of(oracle, measures), trees.scalar(0, measures.x)
        if oracle.is_gradient and oracle.values_match_operator:
            merit, margin = measures.value, rounding.OF_A_FUNCTION * trees.epsilon(measures.x) * jnp.abs(measures.value)
        merit, scores, noted = jnp.where(jnp.isnan(merit), jnp.inf, merit), [], {}
        for name in self.names:
            is_current, old = self.is_turn_of(state, name), parts[name]
            new = old._replace(progress=note_error(old.progress, own_error, state.steps), merit=merit)
            noted[name] = trees.select(is_current, new, old)
            own_score = merit + margin if self.keeps_bundle(name) else merit - margin
            scores.append(jnp.where(is_current, jnp.nan_to_num(own_score, nan=jnp.inf), old.merit))
        best = jnp.argmin(jnp.stack(scores))
        return PlanState({name: noted[name]._replace(leads=best == at) for at, name in enumerate(self.names)})

    def handed_over(
        self, state: SolverState, answer: Point, is_due: Any, is_feasible: Any, has_lower_point: Any = False
    ) -> SolverState:
        """The state in the stage that the plan calls for where that `is_due`, given the best `answer` so far."""
        enters: dict[str, Any] = {}
        for stage in self.plan:
            situation = self._situation(state, stage.method_name, is_feasible, has_lower_point)
            for name, holds in following_stage(self.plan, stage, situation).items():
                enters[name] = enters.get(name, False) | (is_due & state.stage[stage.name] & holds)
        if not enters:
            return state
        moves_on = _any(enters.values())
        flags = {name: enters.get(name, False) | (~moves_on & was) for name, was in state.stage.items()}
        after = state._replace(stage=flags)
        is_afresh = moves_on & self.is_in(after, (stage for stage in self.plan if stage.starts_afresh))

        if self.has_several:
            parts = {}
            for name, part in state.method.parts.items():
                # Only the answer of the method that has just had its turn competes with that of the next.
                drops_out = moves_on & (is_afresh | ~self.is_turn_of(state, name))
                parts[name] = part._replace(merit=jnp.where(drops_out, jnp.inf, part.merit))
                is_next, has_never_run = moves_on & self.is_turn_of(after, name), part.state.count == 0
                query = trees.select(is_next, trees.select(has_never_run, answer, part.query), after.query)
                after = after._replace(query=query, is_entering=after.is_entering | (is_next & has_never_run))
            after = after._replace(method=PlanState(parts))

        if not any(stage.starts_afresh for stage in self.plan):
            return after
        rest = after._replace(method=None)  # the branch would copy the methods' states
        return when(is_afresh, lambda: self._afresh(rest, answer), rest)._replace(method=after.method)

    def _afresh(self, state: SolverState, answer: Point) -> SolverState:
        """The state at the start of its stage, with a monitor that remembers only the rays."""
        start, oracle = answer, self.oracle
        if (seeks := self.is_in(state, (stage for stage in self.plan if stage.drops_objective))) is not False:
            start = trees.select(seeks, oracle.geometry.project(trees.widen(oracle.x0)), answer)
        monitor = start_monitor(oracle, start, state.steps)
        monitor = monitor._replace(next_step=optax.safe_increment(state.steps), rays=state.rays)
        return vary_alike(state._replace(query=start, is_entering=jnp.asarray(True), monitor=monitor))

    def _situation(self, state: SolverState, name: str, is_feasible: Any, has_lower_point: Any) -> Situation:
        is_run_stalled = has_stalled(state.monitor.progress, state.steps)
        is_stalled = has_stalled(state.method.parts[name].progress, state.steps) if self.has_several else is_run_stalled
        has_descent_ray = state.rays is not None and state.rays.has_descent_ray
        own = self.own_state(state, name)
        return Situation(own, is_stalled, is_run_stalled, is_feasible, has_descent_ray, has_lower_point)


def _leads(state: PlanState) -> dict[str, jax.Array]:
    return {name: part.leads for name, part in state.parts.items()}


def _any(flags: Iterable[Any]) -> Any:
    return functools.reduce(operator.or_, listed) if (listed := list(flags)) else False
