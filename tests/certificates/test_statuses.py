"""A status is never false, and a right answer says so. The first test is a sample of benchmarks/statuses.py."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import known
import numpy as np
import optax
import pytest
import scipy.optimize

import adajax
from adajax import Constraint, LinearConstraint, Minimization, Status, problems, sets

CLAIMS = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED


# Linear programs in float32 that tempt a false status. In the first, a small row could get credit from rows that a
# shift has made large. In the second, the search for a point could run to where rounding hides a conflict.
SHIFTED_ROWS, HIDDEN_CONFLICTS = [1660, 14655], [3997, 14833, 16713, 17176, 17572, 21715, 22285, 24437]
SAMPLE = range(10**6, 10**6 + 30)


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", known.FAMILIES)
def test_generated_problems(name, dtype):
    tempting = SHIFTED_ROWS + HIDDEN_CONFLICTS if (name, dtype) == ("linear", np.float32) else []
    cases = known.cases(name, [*SAMPLE, *tempting], dtype, max_steps=3000, chunk_size=len(SAMPLE))
    said = [case.status is Status.CONVERGED for case in cases if case.is_right]
    assert not [case.seed for case in cases if case.is_false]
    # Two of the saddles in float32 stall at the limit of rounding, where the processor decides whether they converge.
    assert len(said) >= 8 and said.count(False) <= (2 if (name, dtype) == ("saddle", np.float32) else 1)


def test_a_game_with_uneven_stakes_converges_only_where_no_reply_gains():
    converged = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        payoff = rng.normal(size=(4, 5)) * 10.0 ** rng.integers(-2, 4, (4, 1)) * 10.0 ** rng.integers(-2, 3, 5)
        found = adajax.solve(problems.matrix_game(payoff), max_steps=600)
        truth = known.FAMILIES["matrix game"].truth(
            SimpleNamespace(payoff=payoff, constant=0, weight=1), jax.tree.map(np.float64, found.params)
        )
        assert not found.converged or known.is_within(truth, found.value, np.float32, 2, 32)[1], seed
        converged += found.converged
    assert converged >= 25


def test_a_tilt_that_drowns_far_along_a_flat_direction_is_no_convergence():
    """The interior-point method gets that far in a few steps."""
    family = known.FAMILIES["quadratic"]
    for seed in range(400):
        plain, stated = known.instance("quadratic", seed, np.float32)
        if plain.outcome is Status.UNBOUNDED and not known.is_tilt_hidden(family, plain, np.float32):
            assert not adajax.solve(family.problem(stated), adajax.interior_point(), max_steps=30).converged, seed


def test_a_huge_cost_that_a_row_holds_fast_excuses_no_endless_slope():
    family, tried = known.FAMILIES["quadratic"], 0
    for seed in range(400):
        plain, _ = known.instance("quadratic", seed, np.float32)
        if plain.outcome is Status.UNBOUNDED and not known.is_tilt_hidden(family, plain, np.float32):
            stated = jax.tree.map(np.float32, family.state(known.with_cost_held_by_a_row(plain, 10.0 ** (seed % 12))))
            assert not adajax.solve(family.problem(stated), adajax.interior_point(), max_steps=30).converged, seed
            tried += 1
    assert tried >= 50


@pytest.mark.optimized
def test_the_interior_point_method_does_not_run_to_where_rounding_hides_a_conflict():
    cases = known.cases("linear", HIDDEN_CONFLICTS, np.float32, method=adajax.interior_point(), max_steps=200)
    assert not any(case.is_false for case in cases)


@pytest.mark.parametrize("entry", [1e-4, 1e-5, 1e-6])
def test_a_row_in_small_units_is_met(entry):
    found = adajax.solve(problems.linear_program([0, -1], [[1, -entry]], 0, 0, sets.Box(0, [entry / 2, 1])))
    assert found.converged and np.isclose(found.value, -0.5, rtol=2e-4)


@pytest.mark.parametrize("cost, room", [(1e-8, 1e10), (1e-6, 1e7), (1e-10, 1e10)])
def test_a_small_cost_counts_over_a_long_way(cost, room):
    found = adajax.solve(problems.linear_program([1, -cost], [[1, 1]], upper=room))
    assert found.converged and np.isclose(found.value, -cost * room, rtol=2e-4)


def apart(time, least, most):
    return problems.linear_program([1, 0], [[1, 0], [1, -1], [1, -1]], [time, least, -np.inf], [np.inf, np.inf, most])


@pytest.mark.parametrize("time, dtype", [(1e3, "float32"), (3e4, "float32"), (1.7e9, "float64")])
def test_a_difference_is_not_met_by_being_small_beside_its_terms(time, dtype):
    with jax.enable_x64(dtype == "float64"):
        assert adajax.solve(apart(time, 1, 0)).status == Status.INFEASIBLE
        found = adajax.solve(apart(time, 1, 2))
        assert found.converged and 0.85 < found.params[0] - found.params[1] < 2.15


def test_a_penalty_that_drowns_in_the_rounding_of_the_loss_is_no_convergence():
    found = adajax.solve(problems.lasso([[1000, 0, 600], [0, 1000, 600]], [6e6, 6e6], 1.0))
    assert found.status == Status.PRECISION_LIMIT and "float64" in found.message and "kink" not in found.message


def with_floor(function, floor, domain=None, size=1):
    return Minimization(function, jnp.ones(size), domain, constraints=[LinearConstraint(np.eye(size)[0], lower=floor)])


def test_a_fading_slope_is_no_minimum():
    assert adajax.solve(with_floor(lambda x: -jnp.log(x[0]), 1, sets.Box(0.1, None)), tol=1e-3).status not in CLAIMS


@pytest.mark.parametrize(
    "function, size, answer",
    [
        (lambda x: jnp.exp(x[0] / 1e5) - x[0] / 1e3, 1, 1e5 * np.log(100)),
        (lambda x: optax.huber_loss(x - 1e6).sum() + (x[0] - x[1]) ** 2, 2, 1e6),
    ],
)
def test_a_distant_minimum_is_no_ray(function, size, answer):
    found = adajax.solve(with_floor(function, 0, size=size))
    assert found.converged and np.allclose(found.params, answer, rtol=1e-4)


def test_a_maximum_of_smooth_pieces_is_not_left_early():
    def largest(x):
        return jnp.max(jnp.array([x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])]))

    assert np.isclose(adajax.solve(Minimization(largest, [1, -0.1]), max_steps=1000).value, 1.9522245, rtol=1e-4)


@pytest.mark.parametrize("center", [[0.3, -2, 6], [0, 0, 6], [2, 3, 7]])
def test_the_subgradient_stage_keeps_its_turns_while_its_bounds_improve(center):
    problem = Minimization(lambda x, c: jnp.sum(jnp.abs(x - c)), np.ones(3), sets.Box(-5, 5), np.float32(center))
    found = adajax.solve(problem, rtol=1e-2)
    assert found.certified and np.isclose(found.value, center[2] - 5, rtol=1e-2)


def stairs(x, width):
    return jnp.sum((jnp.round(x / width) - 3) ** 2)


def half_hidden(x):
    return jnp.sum((x - 1) ** 2 + 5 * jax.lax.stop_gradient(x))


@pytest.mark.parametrize(
    "problem, options",
    [
        *((Minimization(stairs, np.zeros(3), args=np.float32(width)), {}) for width in (1, 1e-6, 1e6)),
        (Minimization(stairs, np.zeros(3), sets.Box(-9, 9), args=1), dict(tol=0, max_steps=20)),
        (Minimization(stairs, np.zeros(3), args=1, constraints=[LinearConstraint([1, 1, 1], upper=20)]), {}),
        (Minimization(half_hidden, np.zeros(3)), {}),
        (adajax.MinMax(lambda x, y: (x - 1) ** 2 - half_hidden(y), 0.0, 0.0), {}),
    ],
)
def test_values_must_bear_the_gradient_out(problem, options):
    found = adajax.solve(problem, **options)
    assert found.status == Status.MAX_STEPS and found.steps < 1500
    assert "gradient is not the slope" in found.message and found.gap == np.inf


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_the_rounding_of_a_value_near_0_refutes_nothing(start):
    assert adajax.solve(Minimization(lambda x: jnp.sum(jnp.exp(x) - 1 - x), np.full(3, start))).converged


def transport(supplies, demands, costs):
    rows, columns = len(supplies), len(demands)
    matrix = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    masses = np.r_[supplies, demands]
    best = scipy.optimize.linprog(np.ravel(costs), A_eq=matrix, b_eq=masses, options={"presolve": False}).fun
    return problems.linear_program(np.ravel(costs), matrix, masses, masses), best


@pytest.mark.optimized
@pytest.mark.parametrize("center, width", [(4, 4), (3, 4), (5, 2)])
def test_masses_far_below_the_rounding_of_the_others_do_not_keep_a_run_going(center, width):
    places = np.arange(20.0)
    masses = np.exp(-((places - center) ** 2) / width)
    masses /= masses.sum()
    problem, best = transport(masses, masses[::-1], (places[:, None] - places) ** 2)
    found = adajax.solve(problem)
    assert found.converged and np.isclose(found.value, best, rtol=1e-4)


@pytest.mark.parametrize("prohibitive", [1e5, 1e11, 1e15])
def test_a_prohibitive_cost_changes_nothing(prohibitive):
    found = adajax.solve(transport([2, 1], [1, 2], [1, 2, prohibitive, 1])[0])
    assert found.converged and np.isclose(found.value, 4, rtol=1e-4)


def test_the_rounding_of_multipliers_does_not_keep_a_right_answer_silent():
    cone, rng = Constraint(lambda x, _: x, within=sets.SecondOrderCone()), np.random.default_rng(0)
    targets = np.float32(rng.uniform([0, 1, 1], [1, 2, 2], (30, 3)) * 10 ** rng.uniform(1, 3, (30, 1)))
    found = adajax.sweep(
        lambda c: Minimization(lambda x, c: jnp.sum((x - c) ** 2), np.ones(3), args=c, constraints=[cone]),
        instances=targets,
    )
    np.testing.assert_allclose(found.value, (np.hypot(*targets.T[1:]) - targets[:, 0]) ** 2 / 2, rtol=2e-4)
    assert found.converged.sum() >= 29 and np.all(found.status[~found.converged] == Status.PRECISION_LIMIT)


def test_a_linear_program_is_never_called_non_convex():
    stuck = adajax.solve(apart(1e3, 1, 2), optax.sgd(0.0))
    assert stuck.steps < 1000 and "violates the constraints by 1e+03" in stuck.message and "convex" not in stuck.message


def test_rounding_is_not_blamed_for_a_large_violation():
    disc = Constraint(lambda x: jnp.sum((x - 5002) ** 2), upper=1)
    found = adajax.solve(Minimization(jnp.sum, np.full(2, 5000.0), constraints=[disc]))
    assert found.violation < 0.1 or (found.status == Status.MAX_STEPS and "Rounding" not in found.message)


def test_the_constraint_that_is_nan_is_named():
    constraints = {
        "total": LinearConstraint([1, 1], upper=3),
        "cone": Constraint(lambda x: jnp.sqrt(x[0] - 1), upper=1),
    }
    found = adajax.solve(Minimization(jnp.sum, np.zeros(2), constraints=constraints))
    assert found.status == Status.NON_FINITE and "constraints['cone']" in found.message and "total" not in found.message


def test_a_run_that_has_stalled_for_good_stops_but_can_be_resumed():
    problem = Minimization(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2))
    stuck = adajax.solve(problem, adajax.gda(1e-45, average=None))
    assert stuck.status == Status.MAX_STEPS and stuck.steps < 1000 and "stopped moving" in stuck.message
    assert adajax.solve(problem, adajax.gda(0.25, average=None), resume=stuck).converged


def test_certified_means_that_the_gap_proves_the_tolerance():
    def fit(radius, **options):
        problem = Minimization(lambda x: jnp.sum(jnp.cosh(x - jnp.array([0.3, 1.7]))), np.zeros(2), sets.Ball(radius))
        return adajax.solve(problem, **options)

    proved, estimated, unfinished = fit(1.0), fit(1e12), fit(1.0, max_steps=1)
    assert proved.certified and proved.gap <= 1e-4 * proved.value and "gap proves" in repr(proved)
    assert estimated.converged and estimated.certified == (estimated.gap <= 1e-4 * estimated.value)
    assert not unfinished.certified
    free = adajax.solve(problems.least_squares([[1, 2], [3, 1], [1, 1]], [0.1, 0.7, 2]))
    assert free.converged and not free.certified and "does not prove" in repr(free)
