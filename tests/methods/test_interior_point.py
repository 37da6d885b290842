"""The interior-point method. Generated programs with uneven numbers are in test_statuses.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import adajax
from adajax import Status, problems, sets
from adajax._base import factorizations

from helpers import PDHG, assert_identical


def two_variables(cost, rows, lower, upper, high):
    return problems.linear_program(cost, rows, lower, upper, sets.Box(0, high))


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-12, 0))
def test_a_row_in_any_units(unit):
    found = adajax.solve(two_variables([0, -1], [[1, -unit], [0, 0]], [0, 0], [0, 1], [unit / 2, 1]))
    assert found.converged and found.steps <= 15 and found.value == pytest.approx(-0.5, rel=2e-4)


@pytest.mark.parametrize("demand", 10.0 ** np.arange(1, 10, 2))
def test_a_small_demand_beside_a_large_one(demand):
    found = adajax.solve(two_variables([1, 1], [[1, 0], [0, 0.01]], [demand, 0.01], [np.inf] * 2, [np.inf] * 2))
    assert found.converged and np.allclose(found.params, [demand, 1], rtol=1e-3)


@pytest.mark.parametrize("entry", [1e-8, 1e-16, 1e-24])
def test_a_tiny_entry_changes_nothing(entry):
    found = adajax.solve(problems.quadratic_program(np.eye(2), [-3, -4], [[entry, 1]], upper=2))
    assert found.converged and np.allclose([found.value, *found.multipliers[0]], [-10.5, 2], rtol=1e-4)


def test_fixed_variables_and_repeated_equations_agree_with_highs(x64):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(4, 9))[[0, 1, 2, 3, 3]] * (rng.random(9) < 0.9)
        point, cost = rng.random(9), rng.normal(size=9)
        low, high = np.where(np.arange(9) < 2, point, [[0], [1]])
        problem = problems.linear_program(cost, matrix, matrix @ point, matrix @ point, sets.Box(low, high))
        found = adajax.solve(problem, adajax.interior_point())
        best = scipy.optimize.linprog(cost, A_eq=matrix, b_eq=matrix @ point, bounds=np.c_[low, high])
        assert found.converged and found.steps <= 20
        np.testing.assert_allclose(found.params, best.x, atol=1e-5)


@pytest.mark.parametrize(
    "domain",
    [
        sets.Simplex(2),
        sets.BoxSection(0, 0.5, [1, 2, 1, 3], 1),
        sets.Hyperplane(1, 1),
        sets.Halfspace([1, 1, 0, 2], -1),
    ],
    ids=lambda domain: type(domain).__name__,
)
def test_a_domain_with_a_row_gives_its_projection(domain):
    target = np.array([3, -1, 2.5, 0.5])
    found = adajax.solve(problems.quadratic_program(scipy.sparse.eye_array(4), -target, domain=domain))
    assert found.converged and found.state.stage["interior point"]
    np.testing.assert_allclose(found.params, domain.project(target), atol=1e-3)


def test_the_derivative_of_its_steps_is_that_of_the_solution(x64):
    def answer(total, fixed):
        box = sets.Box(jnp.array([0, 0, fixed]), jnp.array([9, 9, fixed]))
        problem = problems.quadratic_program(np.diag([1, 3, 1]), np.zeros(3), np.ones((1, 3)), total, total, box)
        return adajax.solve(problem, adajax.interior_point(), tol=0, max_steps=20).params

    by_total, by_fixed = jax.jit(jax.jacrev(answer, (0, 1)))(5.0, 1.0)
    np.testing.assert_allclose([by_total, by_fixed], [[0.75, 0.25, 0], [-0.75, -0.25, 1]], atol=1e-8)


def test_a_paused_run_goes_on_bit_for_bit():
    problem = two_variables([-3, -2], [[1, 1], [1, 0]], [0, 0], [4, 1], [9, 9])
    paused = adajax.solve(problem, max_steps=1)
    assert paused.status == Status.MAX_STEPS
    assert_identical(adajax.solve(problem, resume=paused).params, adajax.solve(problem).params)


def test_a_tolerance_out_of_reach_does_not_lose_the_answer():
    problem = two_variables([-0.3, -0.2], [[1.1, 1.3], [1.7, 0.1]], [0, 0], [4, 1], [9, 9])
    found = adajax.solve(problem, tol=0, max_steps=30, record_every=1)
    assert found.state.stage["PDHG"]
    np.testing.assert_allclose(found.history.value[8:], found.params @ np.array([-0.3, -0.2]), rtol=1e-5)
    np.testing.assert_allclose(found.params, np.linalg.solve([[1.1, 1.3], [1.7, 0.1]], [4, 1]), rtol=1e-5)


def test_it_lowers_for_accelerators():
    def value(budget):
        return adajax.solve(problems.linear_program([-1], [[1]], upper=budget), adajax.interior_point()).value

    assert "callback" not in jax.export.export(jax.jit(value), platforms=("cuda", "tpu"))(4.0).mlir_module()


@pytest.mark.parametrize(
    "problem", [problems.linear_program([1, 1], domain=sets.Ball(1)), adajax.Minimization(jnp.sum, np.ones(2))]
)
def test_other_problems_are_refused(problem):
    with pytest.raises(ValueError, match="`linear_program` or a `quadratic_program`"):
        adajax.solve(problem, adajax.interior_point())


def test_the_refined_solve_pivots_in_a_batch():
    rng = np.random.default_rng(0)
    matrices = np.float32(rng.normal(size=(5, 12, 12)) * (1 - np.eye(12)))
    matrices, vectors = matrices + matrices.mT, np.float32(rng.normal(size=(5, 12)))
    solve = jax.vmap(
        lambda matrix, vector: factorizations.refined_solve(matrix, factorizations.lu_of_transpose(matrix), vector)
    )
    expected = np.linalg.solve(np.float64(matrices), vectors[..., None])[..., 0]
    np.testing.assert_allclose(jax.jit(solve)(matrices, vectors), expected, rtol=1e-3, atol=1e-4)


def test_tiny_entries_do_not_slow_the_method_for_large_programs():
    def steps(has_tiny_entries):
        rng = np.random.default_rng(0)
        matrices, costs = rng.normal(size=(30, 4, 8)), rng.normal(size=(30, 8))
        is_tiny = np.arange(8) <= rng.integers(6, size=(30, 1, 1))
        matrices = np.where(is_tiny, has_tiny_entries * 10 ** rng.uniform(-24, -8, matrices.shape), matrices)
        found = adajax.sweep(in_a_box, PDHG, instances=(np.float32(costs), np.float32(matrices)), max_steps=2000)
        assert found.converged.all()
        return found.steps.sum()

    def in_a_box(data):
        return problems.linear_program(*data, upper=0.5, domain=sets.Box(-1, 2))

    assert steps(True) <= 1.3 * steps(False)


@pytest.mark.optimized
def test_it_rescues_programs_of_middle_size_in_a_batch(x64):
    # Each entry must follow its neighbours' mean, which a first-order method passes along only slowly.
    size = 160
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    lower = np.r_[0, np.full(size - 2, -np.inf), 0]

    def arch(bend):
        return problems.linear_program(-np.ones(size), bends, lower=-bend, domain=sets.Box(lower, -lower))

    found = adajax.sweep(arch, instances=np.array([1.0, 3.0]))
    assert found.converged.all() and found.state.stage["interior point"].all()
    np.testing.assert_allclose(found.value, np.array([1, 3]) * -size * (size - 1) * (size - 2) / 12, rtol=1e-6)


def test_a_rough_tolerance_begins_with_pdhg():
    problem = two_variables([-3, -2], [[1, 1], [1, 0]], [0, 0], [4, 1], [9, 9])
    rough, fine = adajax.solve(problem, rtol=1e-2), adajax.solve(problem, rtol=1e-4)
    assert (
        rough.converged and fine.converged and rough.state.stage["opening PDHG"] and fine.state.stage["interior point"]
    )
    np.testing.assert_allclose([rough.value, fine.value], -9, rtol=1e-2)


@pytest.mark.parametrize("rtol", [1e-6, 1e-4])
def test_a_small_row_holds_to_a_loose_tolerance_beside_a_huge_one(rtol, x64):
    """The first iterates are as large as the largest bound, in every entry. The last row may have a bound of 0."""
    found = adajax.solve(problems.linear_program([1, 1], [[1, 0], [0, 1e-3]], [1e9, 1e-3], None), rtol=rtol)
    assert found.converged and found.params[1] >= 1 - rtol
    for seed in range(100):
        rng = np.random.default_rng(seed)
        sizes, units = 10 ** rng.uniform(-3, 9, 3)[[0, 1, 2, 2]], 10 ** rng.uniform(-3, 3, 4)
        matrix = units[:, None] * (np.eye(4) - seed % 2 * np.diag([0, 0, 1], -1))
        found = adajax.solve(problems.linear_program(np.ones(4), matrix, matrix @ sizes, None), rtol=rtol)
        assert found.converged and np.all(matrix @ (sizes - found.params) <= 3 * rtol * units * sizes)


@pytest.mark.parametrize("method", [adajax.interior_point, adajax.r_algorithm])
def test_a_dense_method_refuses_a_huge_problem_before_it_compiles(method):
    size = 1_000_000
    problem = problems.linear_program(np.ones(size), scipy.sparse.eye(10, size), 1, None)
    if method is adajax.r_algorithm:
        problem = adajax.Minimization(jnp.sum, np.ones(size))
    with pytest.raises(MemoryError, match=f"`{method.__name__}`.* GB.*(default|auto_subgradient)"):
        adajax.solve(problem, method())
