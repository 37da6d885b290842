"""Which method's turn it is, and whose answer counts. A named method, too, is a list of stages."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point, PyTree
from adajax.certificates.evidence import no_evidence
from adajax.certificates.measures import Measures, merit_of
from adajax.methods.auto.defaults import stages_for
from adajax.methods.core import states
from adajax.methods.core.cuts import Cuts, cuts_in
from adajax.methods.core.progress import has_stalled, note_error, start_progress
from adajax.methods.core.stages import Sign, StagedState, Standing
from adajax.problems import hints
from adajax.problems.oracle import Oracle
from adajax.solving.settings import Plan
from adajax.solving.solution import RunState
from adajax.solving.stepper import Stepper, stepper_for

Move = Callable[[int, RunState], RunState]


class Staging:
    """The stages of a run. Each distinct method has a slot. With one slot, the run's state is that method's own."""

    def __init__(self, oracle: Oracle, method: Any, plan: Plan, survey: hints.Survey) -> None:
        self.oracle = oracle
        kind = "program" if oracle.is_program else "constrained" if oracle.is_minimization else "constrained game"
        kind = kind if oracle.has_rows else oracle.kind
        self.stages = stages_for(
            method, kind, oracle.geometry, oracle.is_stochastic, plan.default_of, hints.sizes(oracle, plan.is_batch)
        )
        owners = list({id(stage.method): stage for stage in self.stages}.values())
        self.slots = [[id(owner.method) for owner in owners].index(id(stage.method)) for stage in self.stages]
        self.keeps_lower_bounds = [owner.keeps_lower_bounds and oracle.values_match_operator for owner in owners]

        self.stops_early = plan.fixed_steps is None
        extras = hints.shortcuts(oracle, survey) if self.stops_early else {}  # the steps' derivatives cannot take one
        extras |= hints.hints_on_rows(oracle, survey) | hints.hints_on_trees(oracle)
        self.steppers = [
            owner.method if isinstance(owner.method, Stepper) else stepper_for(owner.method, oracle, plan, **extras)
            for owner in owners
        ]

    @property
    def has_rivals(self) -> bool:
        return len(self.steppers) > 1

    def takes_bounds(self, slot: int) -> bool:
        """Whether the queries of this slot go into the run's lower bounds."""
        return self.keeps_lower_bounds[slot] if self.has_rivals else self.steppers[slot].traits.uses_lower_bounds

    def init(self, z: Point) -> PyTree:
        inner, *later = (stepper.init(z) for stepper in self.steppers)
        if not later:
            return inner
        standings = (Standing(z, start_progress(z), trees.scalar(jnp.inf, z)),) * len(self.steppers)
        return StagedState(states.zero_count(), inner, tuple(later), standings, states.zero_count())

    def first_stage(self, is_rough: Any) -> jax.Array:
        other = next((index for index, stage in enumerate(self.stages) if stage.opens_rough_runs), 0)
        return jnp.where(is_rough, other, states.zero_count()) if other else states.zero_count()

    def current_slot(self, state: RunState) -> jax.Array:
        return jnp.asarray(self.slots, jnp.int32)[state.stage]

    def is_last_resort(self, state: RunState) -> jax.Array:
        return jnp.asarray([not stage.is_provisional for stage in self.stages])[state.stage]

    def check_period(self, state: RunState, usual: jax.Array) -> jax.Array:
        for slot, stepper in enumerate(self.steppers):
            if stepper.traits.check_every is not None:
                usual = jnp.where(self.current_slot(state) == slot, stepper.traits.check_every, usual)
        return usual

    def oracle_at(self, state: RunState) -> Oracle:
        if not any(stage.seeks_a_point for stage in self.stages):
            return self.oracle
        weights = trees.scalar([not stage.seeks_a_point for stage in self.stages], state.query)
        return self.oracle.replace(objective_weight=weights[state.stage])

    def in_turn(self, state: RunState, is_active: Any, move: Move) -> RunState:
        """`in_slot` for the slot whose turn it is."""
        if not self.has_rivals:
            return self.in_slot(0, state, move)
        current = self.current_slot(state)
        for slot in range(len(self.steppers)):
            state = when(is_active & (current == slot), functools.partial(self.in_slot, slot, state, move), state)
        return state

    def in_slot(self, slot: int, before: RunState, move: Move) -> RunState:
        """`move(slot, state)`, which sees that method's own state."""
        if not self.has_rivals:
            return move(slot, before)
        staged = before.method
        after = move(slot, before._replace(method=staged.parts[slot]))
        staged = staged.with_part(slot, after.method, staged.standings[slot]._replace(query=after.query))
        return after._replace(method=staged._replace(count=staged.count + after.steps - before.steps))

    def answer(self, state: RunState, slot: Any) -> tuple[Point, Any]:
        """That of a slot, and whether it is the mean of the queries in the lower bounds."""
        if self.has_rivals:
            z, is_mean = state.method.answer_of(slot), jnp.asarray(self.keeps_lower_bounds)[slot]
        else:
            z, is_mean = states.find_answer(state.method, state.query), states.answers_with_query_mean(state.method)
        is_feasible = all(stepper.traits.answer_is_feasible for stepper in self.steppers)
        return z if is_feasible else self.oracle.geometry.project(z), is_mean

    def cuts(self, state: RunState, known_slot: int | None) -> Cuts | None:
        """Those of the method whose turn it is. At most one method of a run keeps any.

        A run with `tol=0` hands over between its checks, so there they count after their turn too.
        """
        if not self.has_rivals:
            return cuts_in(state.method)
        for slot, part in enumerate(state.method.parts):
            if (cuts := cuts_in(part)) is not None and known_slot in (None, slot):
                are_offered = (self.current_slot(state) == slot) | (not self.stops_early)
                return cuts._replace(count=jnp.where(are_offered, cuts.count, 0))
        return None

    def reviewed(self, state: RunState, measures: Measures) -> RunState:
        """The state with the standing of the current slot, whose answer has these measures, and with a new leader."""
        staged, current = state.method, self.current_slot(state)
        targets = {target for stage in self.stages for target in stage.hands_over.values()}
        returns = {self.slots[target] for target in targets if not self.stages[target].starts_afresh}
        standings = []
        for slot, old in enumerate(staged.standings):
            merit = merit_of(self.oracle, measures, wins_ties=not self.keeps_lower_bounds[slot])
            new = Standing(old.query, note_error(old.progress, measures.own_error, state.steps), merit)
            # A method that gets no other turn has passed its answer on, and its successor starts no worse.
            old = old if slot in returns else old._replace(merit=jnp.full_like(old.merit, jnp.inf))
            standings.append(trees.select(current == slot, new, old))
        leader = jnp.argmin(jnp.stack([standing.merit for standing in standings])).astype(jnp.int32)
        return state._replace(method=staged._replace(standings=tuple(standings), leader=leader))

    def handed_over(self, state: RunState, answer: Point, is_due: Any, is_feasible: Any = True) -> RunState:
        """The state in the stage that the signs call for, given the best `answer` so far."""
        if len(self.stages) == 1:
            return state
        following = state.stage
        for index, stage in enumerate(self.stages):
            for sign, target in reversed(list(stage.hands_over.items())):
                holds = is_due & (state.stage == index) & self._shows(sign, state, index, is_feasible)
                following = jnp.where(holds, target, following)
        for target in sorted({target for stage in self.stages for target in stage.hands_over.values()}):
            enters = (following == target) & (state.stage != target)
            state = when(enters, functools.partial(self._entered, target, state, answer), state)
        return state._replace(stage=following)

    def _shows(self, sign: Sign, state: RunState, index: int, is_feasible: Any) -> Any:
        slot = self.slots[index]
        if sign is Sign.FEASIBLE:
            return is_feasible
        if sign is Sign.STALLED_OUTSIDE:
            return has_stalled(state.progress, state.steps) & jnp.logical_not(is_feasible)
        if sign is Sign.STALLED:
            return has_stalled(state.method.standings[slot].progress, state.steps)
        if sign is Sign.GIVES_UP:
            return state.method.parts[slot].gives_up
        if sign in (Sign.OVERDUE, Sign.OPENING_ENDS):
            applies = self.stops_early or sign is Sign.OPENING_ENDS
            return applies and state.method.parts[slot].count >= self.stages[index].patience
        return sign is Sign.ALWAYS or (state.rays is not None and state.rays.has_descent_ray)

    def _entered(self, index: int, state: RunState, answer: Point) -> RunState:
        oracle, slot = self.oracle, self.slots[index]
        if self.stages[index].starts_afresh:
            start = oracle.geometry.project(trees.widen(oracle.x0)) if self.stages[index].seeks_a_point else answer
            evidence = no_evidence(oracle, start, state.steps)._replace(rays=state.rays)
            evidence = evidence._replace(trail=evidence.trail._replace(next_step=optax.safe_increment(state.steps)))
            return state._replace(query=start, method=self.init(start), **evidence._asdict())
        if not self.has_rivals:
            return state
        staged = state.method
        part, standing = staged.parts[slot], staged.standings[slot]
        if index > 0:
            fresh = self.steppers[slot].init(answer), standing._replace(query=answer)
            part, standing = trees.select(part.count == 0, fresh, (part, standing))
        return state._replace(query=standing.query, method=staged.with_part(slot, part, standing))
