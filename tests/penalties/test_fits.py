"""Penalised problems, solved: against scikit-learn, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn import datasets, linear_model

import adajax
from adajax import penalties, problems, sets

from catalogue import CATALOGUE, start
from helpers import assert_close, flat, scanned, stepped

X, Y = datasets.load_diabetes(return_X_y=True, scaled=False)
EXACT = dict(tol=1e-13, max_iter=10**6)


def same_fit(problem, solution, expected, tol):
    assert solution.converged and np.array_equal(solution.params != 0, expected != 0)
    error = solution.value - problem.value(expected)
    rounding = 4 * np.spacing(solution.value)  # of the two values
    assert abs(error) <= tol * solution.value and error <= solution.gap + 1e-6 * tol * solution.value + rounding


@pytest.mark.parametrize("dtype, tol", [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_lasso_and_elastic_net_on_unscaled_data(dtype, tol):
    with jax.enable_x64(dtype is np.float64):
        for l1, l2 in (0.3, 0), (10, 0), (100, 0), (5, 5), (1e6, 0):
            expected = linear_model.ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), **EXACT).fit(X, Y)
            problem = problems.lasso(X, Y, l1, l2=l2, intercept=True)
            same_fit(problem, solution := adajax.solve(problem), expected.coef_, tol)
            assert solution.aux["intercept"] == pytest.approx(expected.intercept_, rel=0.02)
        free = adajax.solve(problems.lasso(X, Y, 0, l2=0, intercept=True))
        assert free.converged and free.gap == np.inf
        assert_close(free.params, linear_model.LinearRegression().fit(X, Y).coef_, 0.02)


def test_sparse_features_are_centred_implicitly():
    sparse, dense = (problems.lasso(x, Y, 1.0, intercept=True) for x in (scipy.sparse.csr_array(X), X))
    assert_close(sparse.value(np.ones(10)), dense.value(np.ones(10)), 1e-5)


def test_l1_logistic_regression_on_unscaled_data(x64):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    for weight in 0.1, 0.003:
        options = dict(l1_ratio=1, C=1 / (weight * len(labels)), solver="liblinear", fit_intercept=False)
        expected = linear_model.LogisticRegression(**options, tol=1e-9, max_iter=10**4, random_state=0)
        problem = problems.logistic_regression(features, labels, penalty=penalties.L1(weight))
        same_fit(problem, solution := adajax.solve(problem), expected.fit(features, labels).coef_[0], 1e-7)
        assert solution.steps < 1000


def test_no_bound_is_assumed_and_a_free_intercept_has_no_gap():
    def fit(weight, **options):
        penalty = penalties.L1((10.0, weight))
        return adajax.Minimization(
            lambda p: jnp.mean((X @ p[0] + p[1] - Y) ** 2) / 2, (np.zeros(10), 0.0), penalty=penalty, **options
        )

    assert fit(1.0).gap(fit(1.0).x0) == np.inf > fit(1.0, lower_bound=0).gap(fit(1.0).x0)
    solution, expected = adajax.solve(fit(0.0, lower_bound=0)), linear_model.Lasso(10, **EXACT).fit(X, Y)
    assert solution.converged and solution.gap == np.inf
    assert np.array_equal(solution.params[0] != 0, expected.coef_ != 0)
    assert_close(solution.params, (expected.coef_, expected.intercept_), 0.01)


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if isinstance(entry.domain, sets.Box)])
def test_every_method_that_projects_reaches_the_penalised_solution(name):
    entry, penalty = CATALOGUE[name], penalties.ElasticNet(0.15, 0.3)
    last = jax.jit(lambda: scanned(entry.build(penalty=penalty), entry.operator, start(), 3000, **entry.extra)[1])()
    x = jax.tree.map(lambda leaf: np.asarray(leaf)[-1], last)
    moved = flat(x) - flat(entry.operator(x))
    assert np.abs(flat(x) - np.sign(moved) * np.maximum(np.abs(moved) - 0.15, 0) / 1.3).max() < 5e-3


def test_ista_and_fista():
    matrix, target = np.random.default_rng(0).normal(size=(2, 5, 5)) / 3

    def gradient(x):
        return matrix.T @ (matrix @ x - target[0])

    def prox_step(x):
        return np.sign(y := x - 0.2 * gradient(x)) * np.maximum(np.abs(y) - 0.2 * 0.3, 0)

    ista = fista = ahead = np.ones(5)
    for k in range(1, 13):
        ista, before, fista = prox_step(ista), fista, prox_step(ahead)
        ahead = fista + (k - 1) / (k + 2) * (fista - before)
    penalty = penalties.L1(0.3)
    for method, expected in (
        (adajax.gradient_descent(0.2, penalty=penalty), ista),
        (adajax.projected(optax.sgd(0.2), penalty=penalty), ista),
        (adajax.nesterov(0.2, momentum="simple", penalty=penalty), fista),
    ):
        assert_close(adajax.eval_params(stepped(method, gradient, jnp.ones(5), 12)[1]), expected, 1e-5)
    assert_close(stepped(adajax.gradient_descent(0.2), gradient, jnp.ones(5), 12, penalty=penalty)[0], ista, 1e-5)


def test_adam_trains_sparsely_on_minibatches():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, 40))
    labels = features[:, :4].sum(axis=1) + rng.logistic(size=2000) > 0
    problem = problems.logistic_regression(features, labels, batch_size=64, penalty=penalties.L1(0.04))
    found = adajax.solve(problem, optax.adam(0.005), key=jax.random.key(0), max_steps=2000, tol=0).params
    exact = linear_model.LogisticRegression(l1_ratio=1, C=1 / 80, solver="liblinear", fit_intercept=False)
    assert np.mean(found[4:] == 0) > 0.8 and np.abs(found - exact.fit(features, labels).coef_[0]).max() < 0.1


def test_a_loss_below_its_stated_bound_voids_the_gap():
    problem = adajax.Minimization(lambda x: (x - 3) ** 2 - 100, 0.0, penalty=penalties.L1(1), lower_bound=0)
    solution = adajax.solve(problem, max_steps=100)
    assert solution.converged and solution.gap == np.inf and solution.params == pytest.approx(2.5, abs=1e-3)


def test_games_and_inequalities():
    """The maximiser of xy − 2y − y²/2 is y = x − 2, so x minimises (x − 2)²/2 + |x|/2."""
    pair = dict(x_penalty=penalties.L1(0.5), y_penalty=penalties.SquaredL2(1))
    for game in (
        adajax.MinMax(lambda x, y: x * y - 2 * y, 0.0, 0.0, **pair),
        problems.bilinear_game([[1]], c=-2, **pair),
    ):
        solution = adajax.solve(game)
        assert solution.converged
        assert_close((solution.params, solution.value, game.value(solution.params)), [1.5, -0.5, 0.875, 0.875], 1e-3)
    inequality = adajax.VariationalInequality(lambda x: x - jnp.array([3, 0.5]), [3, 0.5], penalty=penalties.L1(1))
    assert_close(adajax.solve(inequality).params, [2, 0], 1e-4)


def test_a_non_smooth_loss_gets_a_gap_from_the_penalty():
    solution = adajax.solve(problems.svm([[1.0], [-2.0]], [1, 0], penalty=penalties.L1(0.1)), tol=0.02)
    assert solution.converged and solution.value - 0.1 <= solution.gap


def test_a_users_own_penalty_is_traced_afresh():
    class Shifted:
        def value(self, x):
            return jnp.abs(x - self.center).sum()

        def prox(self, x, step):
            return self.center + penalties.L1(1).prox(x - self.center, step)

    penalty = Shifted()
    problem = adajax.Minimization(lambda x: x @ x / 2, np.zeros(2), penalty=penalty)
    for penalty.center, expected in (np.array([0.5, 3]), [0.5, 1]), (np.array([-4, 0.25]), [-1, 0.25]):
        assert_close(adajax.solve(problem).params, expected, 1e-3)


@pytest.mark.parametrize("make", [lambda w: penalties.L1(w), lambda w: penalties.Nuclear(w)], ids=["l1", "nuclear"])
def test_derivatives_by_the_weight_and_the_data(make, x64):
    rng = np.random.default_rng(0)
    matrix, (target, move) = rng.normal(size=(6, 4)), rng.normal(size=(2, 6, 3))

    @jax.jit
    def outcome(weight, shift):
        problem = adajax.Minimization(
            lambda x: jnp.sum((matrix @ x - target - shift * move) ** 2) / 2, np.zeros((4, 3)), penalty=make(weight)
        )
        solution = adajax.solve(problem, tol=1e-12)
        return jnp.stack([jnp.sum(jnp.sin(solution.params)), solution.value])

    @jax.jit
    def with_derivatives(point):
        values, back = jax.vjp(outcome, *point)
        return values, jax.vmap(back)(jnp.eye(2))

    point = np.array([1.5, 0.0])
    differences = [(with_derivatives(point + d)[0] - with_derivatives(point - d)[0]) / 2e-5 for d in 1e-5 * np.eye(2)]
    assert_close(with_derivatives(point)[1], differences, 1e-5)


def test_matrix_completion_recovers_a_low_rank():
    rng = np.random.default_rng(0)
    truth = 100 * rng.normal(size=(20, 2)) @ rng.normal(size=(2, 15))
    solution = adajax.solve(problems.matrix_completion(np.where(rng.random(truth.shape) < 0.7, truth, np.nan), 10))
    assert solution.converged and solution.gap < 1e-3 * solution.value
    assert np.linalg.matrix_rank(solution.params, 0.01) == 2 and np.abs(solution.params - truth).mean() < 3


def test_denoising_leaves_a_start_whose_gradient_is_zero():
    solution = adajax.solve(problems.total_variation_denoising([0, 100, 500, 500], 100))
    assert solution.converged
    assert_close(solution.params, [100, 100, 450, 450], 1e-4)


def test_a_cross_validated_path(x64):
    weights, folds = np.geomspace(500, 0.5, 20), np.arange(len(Y)) % 3 != np.arange(3)[:, None]

    def fold(train):
        def held_out(w):
            return {"size": jnp.sum(w != 0)}

        def lasso(weight):
            return problems.lasso(X, Y, weight, intercept=True, sample_weight=train)

        return adajax.path(lasso, weights, metrics=held_out)

    result = jax.vmap(fold)(folds)
    assert result.converged.all() and np.median(result.steps) <= 20 and result[1].axes == ("weight",)
    train = X[folds[1]] - X[folds[1]].mean(axis=0), Y[folds[1]] - Y[folds[1]].mean()
    expected = linear_model.lasso_path(*train, alphas=weights, **EXACT)[1].T
    assert_close(result[1].params, expected, 1e-2)
    assert np.array_equal(result[1].metrics["size"], np.count_nonzero(expected, axis=1))
    ax = adajax.plot.path(result[1], names=list("abcdefghij"))
    assert len(ax.lines) == expected.any(axis=0).sum() and (ax.get_xlabel(), ax.get_xscale()) == ("weight", "log")
    plt.close("all")


def test_a_path_has_derivatives_and_survives_a_failed_run():
    def shrunk(center, weights):
        def problem(weight):
            return adajax.Minimization(lambda x: (x - center) ** 2 / 2, 0.0, penalty=penalties.L1(weight))

        return adajax.path(problem, weights, adajax.gradient_descent(0.5), tol=1e-6).params

    assert_close(jax.jacfwd(shrunk, (0, 1))(2.0, jnp.array([3.0, 1.0])), [0, 1, 0, 0, 0, -1], 1e-5)
    assert_close(jax.jit(shrunk)(2.0, jnp.array([1.0, -1.0, 0.5]))[::2], [1, 1.5], 1e-5)
    with pytest.raises(ValueError, match="`weight` must be finite"):
        shrunk(2.0, [1, -1])
