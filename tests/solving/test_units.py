"""The default method and the default tolerance, on data in their own units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from sklearn import datasets

import adajax
from adajax import Minimization, Status, problems, sets

from helpers import assert_close

pytestmark = pytest.mark.optimized


def test_diabetes_with_a_free_intercept():
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    features = np.c_[features, np.ones(len(target))]
    problem, least = problems.least_squares(features, target), np.linalg.lstsq(features, target)[1][0] / 2
    solution = adajax.solve(problem)
    assert solution.converged and solution.value == pytest.approx(least, rel=1e-4)
    assert "still making progress" in adajax.solve(problem, max_steps=5).message


def test_breast_cancer_on_an_l1_ball(x64):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    solution = adajax.solve(
        problems.least_squares(features, labels, sets.L1Ball(4)), tol=1e-6 * labels.sum() / 2, max_steps=3000
    )
    x = np.asarray(solution.params)
    g = features.T @ (features @ x - labels)
    assert solution.converged and g @ x + 4 * np.abs(g).max() <= solution.tol


def test_the_units_of_each_variable_hardly_change_the_calls(x64):
    rng = np.random.default_rng(0)
    matrix, target, exponents = rng.normal(size=(60, 30)), rng.normal(size=60), rng.uniform(-1, 1, 30)
    best, steps = scipy.optimize.lsq_linear(matrix, target, (-0.1, 0.1), method="bvls"), []
    for decades, factor in (0, 1), (2, 1e-6), (4, 1e6):
        units = 10 ** (decades * exponents)
        solution = adajax.solve(
            problems.least_squares(factor * matrix * units, factor * target, sets.Box(-0.1 / units, 0.1 / units))
        )
        assert solution.converged and solution.value / factor**2 == pytest.approx(best.cost, rel=1e-7)
        steps.append(solution.steps)
    assert max(steps) <= 2.5 * min(steps)


def test_weighted_distances_on_boxes_over_many_decades():
    rng = np.random.default_rng(0)
    lower = (rng.normal(size=(200, 6)) * 10 ** rng.uniform(-2, 3, (200, 6))).astype(np.float32)
    width, weight = (10 ** rng.uniform(-2, 3, (2, 200, 6))).astype(np.float32)
    target, upper = (lower + width * rng.uniform(-0.5, 1.5, (200, 6))).astype(np.float32), lower + width

    def problem(instance):
        low, high, target, weight = instance
        return Minimization(lambda x: weight @ (x - target) ** 2, low, sets.Box(low, high))

    result = jax.jit(jax.vmap(lambda instance: adajax.solve(problem(instance))))((lower, upper, target, weight))
    found, least = (
        np.sum(weight * (np.float64(x) - target) ** 2, axis=1) for x in (result.params, target.clip(lower, upper))
    )
    floor = np.sum(weight * (16 * np.spacing(np.abs(target))) ** 2, axis=1)
    assert np.all(result.converged) and np.all(found <= 1.0001 * least + floor)


def test_far_bounds_neither_fake_nor_block_convergence():
    for upper in 1e2, 1e8, 1e20:
        problem = Minimization(lambda x: jnp.sum((x - jnp.array([1, 2, 3.0])) ** 2), np.full(3, 10), sets.Box(0, upper))
        solution = adajax.solve(problem)
        assert solution.converged
        assert_close(solution.params, [1, 2, 3], 1e-5)
    solution = adajax.solve(Minimization(lambda x: x + 1 / x, 1500.0, sets.Box(1e-12, 1e20)))
    assert solution.converged and solution.value == pytest.approx(2, rel=1e-4)


def test_entropy_near_the_boundary_of_the_simplex():
    # Where the least entries are below about 1e-10, it depends on the processor's rounding which runs can show it.
    converged = 0
    for highest in range(11, 31):
        costs = np.linspace(0, highest, 20)
        solution = adajax.solve(Minimization(lambda x, c: c @ x + x @ jnp.log(x), np.ones(20), sets.Simplex(), costs))
        assert solution.value == pytest.approx(-scipy.special.logsumexp(-costs), rel=1e-5)
        converged += solution.converged
    assert converged >= 16


def test_a_game_with_scaled_rows_and_columns(x64):
    rng = np.random.default_rng(0)
    payoff = rng.normal(size=(60, 60)) * 10 ** rng.uniform(-2, 2, (60, 1)) * 10 ** rng.uniform(-2, 2, 60)
    solution = adajax.solve(problems.matrix_game(payoff), tol=1e-7, max_steps=5000)
    row, column = map(np.asarray, solution.params)
    assert solution.converged and (payoff @ column).max() - (row @ payoff).min() <= 1e-7


def test_an_inequality_in_mixed_units():
    rng = np.random.default_rng(0)
    square, units = rng.normal(size=(8, 8)), np.logspace(-3, 3, 8)
    matrix = units[:, None] * (square - square.T + np.eye(8)) * units
    solution = adajax.solve(adajax.VariationalInequality(lambda x: matrix @ (x - 1 / units), np.zeros(8)))
    assert solution.converged
    assert_close(solution.params * units, np.ones(8), 1e-3)


def test_the_gap_of_a_far_box_section_covers_the_error():
    costs = np.random.default_rng(0).normal(size=(50, 6)).astype(np.float32)
    domain = sets.BoxSection(1e5, 1e5 + 1, 1, 6e5 + 2.5)
    result = adajax.sweep(
        lambda c: Minimization(lambda x: c @ x, np.zeros(6), domain),
        adajax.gradient_descent(0.05),
        instances=costs,
        max_steps=100,
        tol=0,
    )
    errors = np.sum(costs * (np.float64(result.params) - 1e5), axis=1) - np.sort(costs) @ [1, 1, 0.5, 0, 0, 0]
    assert errors.max() > 1e-3 and np.all(result.gap >= errors)


def test_rtol_is_a_share_of_the_value_at_the_answer():
    def run(constant, **options):
        problem = Minimization(lambda x: (x - 1) ** 2 + constant, 100.0, sets.Box(-100, 100))
        return adajax.solve(problem, adajax.gradient_descent(0.1), check_every=1, **options)

    loose, tight, shifted = run(1.0, rtol=1e-1), run(1.0, rtol=1e-3), run(100.0, rtol=1e-3)
    assert loose.converged and tight.converged and loose.steps == shifted.steps < tight.steps
    assert loose.tol == pytest.approx(0.1, rel=1e-3) and loose.gap > 0.05
    with pytest.raises(ValueError, match="`rtol` must be"):
        run(1.0, rtol=-1)


def test_messages_name_the_cause():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(30, 8)), rng.normal(size=30)
    problem = Minimization(lambda x: jnp.abs(matrix @ x - target).sum(), np.zeros(8), sets.Box(-1, 1))
    kinked = adajax.solve(problem, adajax.auto_subgradient(), max_steps=3000)
    cycling = adajax.solve(Minimization(jnp.square, 1.0), adajax.gradient_descent(1.0), max_steps=500)
    assert adajax.solve(problem, max_steps=3000).certified  # the default has no trouble to report
    assert kinked.status == cycling.status == Status.MAX_STEPS
    assert "non-smooth" in kinked.message and "stalled" in cycling.message


@pytest.mark.parametrize("size", [60, 300])
def test_the_derivative_of_a_badly_scaled_ridge_fit(size):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(2 * size, size)) * np.geomspace(1, 300, size), rng.normal(size=2 * size)

    def total(weight):
        problem = Minimization(lambda x: jnp.sum((matrix @ x - target) ** 2) + weight * x @ x, np.zeros(size))
        return adajax.solve(problem).params.sum()

    hessian = matrix.T @ matrix + 5 * np.eye(size)
    expected = -np.linalg.solve(hessian, np.linalg.solve(hessian, matrix.T @ target)).sum()
    assert jax.grad(total)(5.0) == pytest.approx(expected, rel=5e-3)


def test_the_derivative_of_a_large_game_and_one_that_does_not_exist():
    matrix = np.linalg.qr(np.random.default_rng(0).normal(size=(150, 150)))[0]

    def first(b):
        return adajax.solve(problems.bilinear_game(matrix, b), tol=1e-4).params[1][0]

    assert_close(jax.grad(first)(jnp.ones(150)), -matrix[:, 0], 1e-3)

    def flat(slope):
        return adajax.solve(Minimization(lambda x: x[0] ** 2 + slope * x[1], [0.0, 0]), max_steps=0).params[1]

    assert np.isnan(jax.grad(flat)(0.0))


def test_ten_million_parameters_need_few_vectors():
    state = jax.eval_shape(adajax.auto_quasi_newton().init, jax.ShapeDtypeStruct((10**7,), jnp.float32))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 11.1 * 10**7


@pytest.mark.optimized
def test_float32_products_do_not_limit_a_large_game_in_any_units(x64):
    rng = np.random.default_rng(0)
    payoff = rng.normal(size=(300, 450)) * 10 ** rng.uniform(-1, 1, size=(300, 1))
    pdhg = adajax.equilibrated(adajax.auto_bilinear())  # the default's small program would hide a limit
    for unit in 1, 1e60:
        game = problems.matrix_game(unit * payoff)
        p, q = (solution := adajax.solve(game, pdhg, tol=1e-11 * unit)).params
        assert solution.converged and (payoff @ q).max() - (p @ payoff).min() <= 1e-11
    module = jax.export.export(jax.jit(lambda game: adajax.solve(game, pdhg).gap), platforms=("cuda", "tpu"))(game)
    assert "300x450xf32" in module.mlir_module() and "custom_call" not in module.mlir_module()
