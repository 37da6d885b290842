"""Plans: how a run follows one, on stub stages, and which one each kind of problem gets."""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import LinearConstraint, Minimization, extend, problems, sets
from adajax._base import compiling
from adajax.defaults import plans
from adajax.defaults.stages import Situation, Stage, after, alternate, next_check, stalled, then
from adajax.problems.snapshots import oracle_for
from adajax.solving import programs
from adajax.solving.settings import DEFAULT_MAX_STEPS

from helpers import assert_identical, compilations


@extend.method_state()
class WalkState(NamedTuple):
    count: jax.Array
    start: jax.Array


class Walk(extend.Rule):
    """Moves by a fixed stride, whatever the gradient."""

    stride: float

    def init(self, x):
        return WalkState(extend.zero_count(), x)

    def step(self, g, state, x, geometry):
        return x + self.stride, state._replace(count=state.count + 1)


def walk(name, stride, **options):
    return Stage(name, extend.build(Walk(stride)), **options)


@pytest.fixture
def follow(monkeypatch, request):
    """Solves |x − goal| + 1 from 0 by a plan, checking every 10 steps. A salt keeps each test's code its own."""

    def solve(plan, goal=1000.0, call=adajax.solve, **options):
        monkeypatch.setattr(plans, "for_minimization", lambda *_: plan)
        salt = zlib.crc32(request.node.name.encode()) >> 1

        def problem(goal):
            return Minimization(lambda x: jnp.abs(x - goal) + 1 + jnp.int32(0) * salt, 0.0)

        given = dict(problem=problem, instances=goal) if call is adajax.sweep else dict(problem=problem(goal))
        return call(**given, tol=1e-3, check_every=10, **options)

    return solve


def counts(solution):
    return {name: part.state.count.tolist() for name, part in solution.state.method.parts.items()}


def test_stages_follow_in_order_each_from_the_answer_before(follow):
    plan = then(walk("slow", 1.0, until=after(20)), walk("fast", 5.0, until=after(10)), Stage("slow again", "slow"))
    found = follow(plan, max_steps=45)
    assert counts(found) == {"slow": 35, "fast": 10} and found.state.method.parts["fast"].state.start == 20
    # The first method goes on where it left off, at 20, and has not yet caught up with the second.
    assert found.state.query == 35 and found.params == adajax.eval_params(found.state.method) == 70
    assert found.state.stage_name == "slow again" and 'stage "slow again"' in found.message

    traced = jax.jit(lambda goal: follow(plan, goal, max_steps=45))(1000.0)
    assert_identical(traced, found)
    for pause in 20, 27:
        assert_identical(follow(plan, max_steps=45 - pause, resume=follow(plan, max_steps=pause)), found)


def test_a_stage_that_starts_afresh_forgets_what_its_method_had(follow):
    plan = then(walk("a", 1.0, until=after(20)), walk("b", -1.0, until=after(10)), Stage("c", "a", starts_afresh=True))
    found = follow(plan, max_steps=35)
    assert counts(found) == {"a": 5, "b": 10} and found.params == 25  # from the best answer, which was at 20


def test_a_stalled_stage_takes_turns_and_the_better_answer_counts(follow):
    found = follow(alternate(walk("stuck", 0.0, until=stalled), walk("rescue", 1.0, until=next_check)), max_steps=130)
    assert counts(found) == {"stuck": 100, "rescue": 30} and found.params == 30


def test_a_run_that_pauses_as_a_new_method_takes_over_is_not_called_stalled(follow):
    plan, paused = then(walk("stuck", 0.0, until=stalled), walk("rescue", 1.0)), None
    while paused is None or paused.state.stage_name == "stuck":
        paused = follow(plan, max_steps=10, resume=paused)
    assert counts(paused)["rescue"] == 0 and "Raise `max_steps`" in paused.message


def test_outside_jit_a_sweep_compiles_only_the_stages_that_some_run_reaches(follow):
    plan = then(walk("first", 1.0, until=after(20)), walk("second", 2.0, until=after(20)), walk("never", 3.0))

    def turns(goals):
        with compilations() as seen:
            found = follow(plan, np.float32(goals), adajax.sweep, max_steps=30)
        return seen.count("jit(blocks)"), counts(found)

    # |x − goal| has a slope of 1 at the goal, so only a NaN ends one of these runs early.
    assert turns([np.nan, np.nan]) == (1, {"first": [0, 0], "second": [0, 0], "never": [0, 0]})
    assert turns([np.nan, 99]) == (1, {"first": [0, 20], "second": [0, 10], "never": [0, 0]})


def test_only_a_brief_stage_of_one_run_is_compiled_unoptimised(follow, monkeypatch):
    levels, prepared = [], compiling.Compiled.prepared

    def noted(self, *arguments, is_rare):
        levels.extend([is_rare] * (self is programs.blocks))
        return prepared(self, *arguments, is_rare=is_rare)

    monkeypatch.setattr(compiling.Compiled, "prepared", noted)
    plan = then(walk("brief", 1.0, until=after(20), is_brief=True), walk("long", 2.0))
    assert follow(plan, max_steps=30).params == 40 and levels == [True, False]
    follow(plan, np.float32([50, 60]), adajax.sweep, max_steps=10)
    assert levels[2:] == [False]


@pytest.mark.parametrize("stages", [[walk("a", 1.0), walk("a", 2.0)], [walk("a", 1.0), Stage("b", "c")]])
def test_a_plan_needs_distinct_names_and_known_methods(stages):
    with pytest.raises(ValueError, match="distinct names"):
        then(*stages)


def test_the_last_stage_cannot_hand_over(follow):
    with pytest.raises(ValueError, match='"only" has an `until`'):
        follow(then(walk("only", 1.0, until=stalled)))


def fit(size, rows=0):
    constraints = [LinearConstraint(np.ones((rows, size)), upper=1)] if rows else None
    return Minimization(lambda x: x @ x, np.ones(size), constraints=constraints)


def program(size):
    return problems.linear_program(np.ones(size), np.ones((1, size)), upper=1)


def saddle(domain):
    return adajax.MinMax(lambda x, y: x * y, 1.0, 1.0, domain, domain)


SEARCH, LAGRANGIAN = "feasibility search", "augmented Lagrangian"
OPENING = "opening extragradient", "Newton"
PLANS = {
    "small": (lambda: fit(200), ["quasi-Newton", "r-algorithm", "quasi-Newton again", "Newton"]),
    "large": (lambda: fit(201), ["quasi-Newton", "subgradient", "Newton"]),
    "wide": (
        lambda: problems.lasso(np.ones((300, 1000)), np.ones(300), 1),
        ["working set", "quasi-Newton", "subgradient", "Newton"],
    ),
    "small program": (lambda: program(299), ["opening PDHG", "interior point", "PDHG", SEARCH]),
    "middling program": (lambda: program(300), ["PDHG", "interior point", "PDHG again", SEARCH]),
    "large program": (lambda: program(5000), ["PDHG", SEARCH]),
    "few variables": (lambda: fit(16, 1), ["SQP", LAGRANGIAN, SEARCH, "Newton"]),
    "more variables": (lambda: fit(17, 1), [LAGRANGIAN, "SQP", f"{LAGRANGIAN} again", SEARCH, "Newton"]),
    "many variables": (
        lambda: fit(999, 1),
        [LAGRANGIAN, "Newton on the KKT conditions", f"{LAGRANGIAN} again", SEARCH, "Newton"],
    ),
    "too many variables": (lambda: fit(1000, 1), [LAGRANGIAN, SEARCH, "Newton"]),
    "matrix game": (lambda: problems.matrix_game(np.eye(2)), ["PDHG"]),
    "large matrix game": (
        lambda: problems.matrix_game(np.eye(151, 200)),
        [f"{turn}{name}" for turn in ("", "second ", "third ") for name in ("PDHG", "small program")] + ["last PDHG"],
    ),
    "poker": (problems.kuhn_poker, ["regret matching", "PDHG"]),
    "free saddle": (lambda: saddle(None), [*OPENING, "extragradient"]),
    "bounded saddle": (
        lambda: saddle(sets.Box(-1, 1)),
        [*OPENING, "extragradient after Newton", "extragradient", "subgradient"],
    ),
    "saddle on balls": (lambda: saddle(sets.Ball(1)), ["extragradient", "subgradient"]),
    "inequality": (problems.nash_cournot, [*OPENING, "extragradient"]),
    "noisy game": (
        lambda: adajax.MinMax(None, 0.0, 0.0, estimate=lambda x, y, key: x * y),
        ["stochastic extragradient"],
    ),
    "game": (lambda: adajax.Game([sum, sum], [0.0, 0.0]), [*OPENING, "extragradient"]),
}


@pytest.mark.parametrize("name", PLANS)
def test_each_kind_of_problem_gets_the_plan_that_the_manual_gives(name):
    build, names = PLANS[name]
    assert [stage.name for stage in plans.plan_for(oracle_for(build()), None, is_batch=False)] == names


@pytest.mark.parametrize(
    ("domain", "size", "is_dense"),
    [
        (sets.NonNegative(), 6, True),
        (sets.Simplex([1, 2], axis=1), 6, True),
        (sets.BoxSection(0, 1, 1, 1, axis=1), 200, True),
        (sets.FlooredSimplex(0, axis=1), 200, True),
        (sets.NonNegative(), 600, False),
        (sets.Ball(1), 6, False),
    ],
)
def test_a_dense_stage_follows_from_size_and_structure_and_not_from_the_class(domain, size, is_dense):
    x, rows = np.ones((2, size)), [LinearConstraint(np.ones(2 * size), upper=9)]
    stated = (
        Minimization(jnp.sum, x, domain, constraints=rows),
        adajax.VariationalInequality(jnp.ones_like, x, domain, constraints=rows),
        adajax.MinMax(
            jnp.vdot, x[:1], x[:1], *[jax.tree.map(lambda leaf: leaf[:1] if np.ndim(leaf) else leaf, domain)] * 2
        ),
        adajax.Game(lambda x: x.sum(axis=1), x, domain, constraints=rows, axis=0),
    )
    dense = {"SQP", "Newton on the KKT conditions", "opening extragradient"}
    for problem in stated:
        assert any(stage.name in dense for stage in plans.plan_for(oracle_for(problem), None, False)) == is_dense


def test_the_largest_program_that_has_a_dense_turn_gets_it_within_the_default_steps():
    first, second, *_ = plans.plan_for(oracle_for(program(4999)), None, is_batch=False)
    late = Situation(WalkState(DEFAULT_MAX_STEPS - 1000, None), False, False, False, False)
    assert first.until(late) and second.name == "interior point"


def test_a_stall_hands_over_to_newtons_method_at_once_only_where_its_steps_are_cheap():
    def hands_over(size, iterations):
        problem = adajax.VariationalInequality(lambda x: x, np.ones(size))
        opening = plans.plan_for(oracle_for(problem), None, is_batch=False)[0]
        return opening.until(Situation(WalkState(iterations, None), True, True, True, False))

    assert hands_over(50, 35) and hands_over(1000, 2500) and not hands_over(1000, 2000)


def test_only_a_batch_of_quadratic_programs_begins_with_admm():
    def first_stage(problem, is_batch):
        return plans.plan_for(oracle_for(problem), None, is_batch)[0].name

    quadratic = problems.quadratic_program(np.eye(2), np.ones(2), np.ones((1, 2)), upper=1)
    assert first_stage(quadratic, is_batch=True) == "ADMM"
    assert first_stage(quadratic, is_batch=False) == first_stage(program(2), is_batch=True) == "opening PDHG"
