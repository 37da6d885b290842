"""The interior-point method."""

import functools

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import adajax
from adajax import Status, problems, sets
from adajax._base import factorizations

from helpers import assert_identical

solve = functools.partial(adajax.solve, method=adajax.interior_point())


def two_variables(cost, rows, lower, upper, high):
    return problems.linear_program(cost, rows, lower, upper, sets.Box(0, high))


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-12, 0))
def test_a_row_in_any_units(unit):
    found = solve(two_variables([0, -1], [[1, -unit], [0, 0]], [0, 0], [0, 1], [unit / 2, 1]))
    assert found.converged and found.steps <= 15 and found.value == pytest.approx(-0.5, rel=2e-4)


@pytest.mark.parametrize("demand", 10.0 ** np.arange(1, 10, 2))
def test_a_small_demand_beside_a_large_one(demand):
    found = solve(two_variables([1, 1], [[1, 0], [0, 0.01]], [demand, 0.01], [np.inf] * 2, [np.inf] * 2))
    assert found.converged and np.allclose(found.params, [demand, 1], rtol=1e-3)


@pytest.mark.parametrize("entry", [1e-8, 1e-16, 1e-24])
def test_a_tiny_entry_changes_nothing(entry):
    found = solve(problems.quadratic_program(np.eye(2), [-3, -4], [[entry, 1]], upper=2))
    assert found.converged and np.allclose([found.value, *found.multipliers[0]], [-10.5, 2], rtol=1e-4)


@pytest.mark.rotates
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_generated_programs_with_uneven_numbers(name, dtype):
    cases = known.cases(name, range(10**6, 10**6 + 100), dtype, method=adajax.interior_point(), max_steps=40)
    assert not [case.seed for case in cases if case.is_false]
    assert np.mean([case.status is Status.CONVERGED for case in cases if case.plain.outcome is Status.CONVERGED]) > 0.93


def test_fixed_variables_and_repeated_equations_agree_with_highs(x64):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(4, 9))[[0, 1, 2, 3, 3]] * (rng.random(9) < 0.9)
        point, cost = rng.random(9), rng.normal(size=9)
        low, high = np.where(np.arange(9) < 2, point, [[0], [1]])
        problem = problems.linear_program(cost, matrix, matrix @ point, matrix @ point, sets.Box(low, high))
        found = solve(problem)
        best = scipy.optimize.linprog(cost, A_eq=matrix, b_eq=matrix @ point, bounds=np.c_[low, high])
        assert found.converged and found.steps <= 20
        np.testing.assert_allclose(found.params, best.x, atol=1e-5)


@pytest.mark.rotates(every=2)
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
    found = solve(problems.quadratic_program(scipy.sparse.eye_array(4), -target, domain=domain))
    assert found.converged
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
    paused = solve(problem, max_steps=1)
    assert paused.status == Status.MAX_STEPS
    assert_identical(solve(problem, resume=paused).params, solve(problem).params)


def test_a_tolerance_out_of_reach_does_not_lose_the_answer():
    problem = two_variables([-0.3, -0.2], [[1.1, 1.3], [1.7, 0.1]], [0, 0], [4, 1], [9, 9])
    found = solve(problem, tol=0, max_steps=30, record_every=1)
    assert found.state.method.gives_up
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
    solve = jax.vmap(lambda matrix, vector: factorizations.refined_solve(matrix, factorizations.lu(matrix), vector))
    expected = np.linalg.solve(np.float64(matrices), vectors[..., None])[..., 0]
    np.testing.assert_allclose(jax.jit(solve)(matrices, vectors), expected, rtol=1e-3, atol=1e-4)
