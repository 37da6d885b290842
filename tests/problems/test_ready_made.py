import jax
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer

import adajax
from adajax import problems, sets

from helpers import assert_close, flat

pytestmark = pytest.mark.usefixtures("x64")
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
FEATURES, TARGET = RNG.normal(size=(40, 5)), RNG.normal(size=40)

KNOWN = {
    "quadratic": lambda: problems.quadratic(KEY, [1, 3, 10, 100]),
    "differencing": lambda: problems.differencing_least_squares(KEY, 20),
    "worst": lambda: problems.nesterov_worst(20),
    "least squares": lambda: problems.random_least_squares(KEY, 30, 10),
    "bilinear": lambda: problems.bilinear_game(FEATURES[:5] + 3 * np.eye(5), TARGET[:5], TARGET[5:10]),
    "strongly monotone": lambda: problems.quadratic_game(KEY, 8),
    "Braess": problems.braess,
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_known_answer_and_constants(name):
    problem = KNOWN[name]()
    solution, known = adajax.solve(problem, tol=1e-10), problem.known
    assert solution.converged
    assert_close(solution.params, known.solution, 1e-7)
    assert known.value is None or abs(solution.value - known.value) < 1e-9
    jacobian = jax.jacfwd(lambda v: ravel_pytree(problem.operator(ravel_pytree(problem.x0)[1](v)))[0])
    matrix = np.asarray(jax.jit(jacobian)(flat(problem.x0)))
    assert_close(known[2:], (np.linalg.norm(matrix, 2), np.linalg.eigvalsh(matrix + matrix.T)[0] / 2), 1e-10)


def test_nash_cournot():
    problem = problems.nash_cournot()
    np.testing.assert_allclose(adajax.solve(problem).params, [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=1e-4)
    assert problem.residual(problem.known.solution) < 1e-4
    assert np.isnan(problem.operator([-1, 1, 1, 1, 1])).any()


def test_the_shortcut_slows_everyone_in_braess_network():
    network, without = problems.braess(), problems.braess(shortcut=False)
    flows = adajax.solve(network).params
    assert_close(network.args[0] @ flows, [4, 2, 2, 2, 4])
    assert_close((network.operator(flows), without.operator(adajax.solve(without).params)), [92] * 3 + [83] * 2)


def test_a_degenerate_game():
    """Its equilibria are a segment, with one end at (⅓, ⅓, 0, ⅓)."""
    payoff, end = np.array([[0, 1, 0, -1], [-1, 0, 1, 1], [0, -1, 0, 1], [1, -1, -1, 0]]), np.array([1, 1, 0, 1]) / 3
    game = problems.matrix_game(payoff)
    solution = adajax.solve(game)
    p, q = map(np.asarray, solution.params)
    assert_close((solution.value, game.gap((end, end)), (payoff @ q).max(), (p @ payoff).min()), np.zeros(4), 1e-8)


def test_the_row_player_maximises():
    solution = adajax.solve(problems.matrix_game([[1, 2, 3], [4, 5, 6]]))
    assert_close((solution.value, solution.params), [4, 0, 1, 1, 0, 0])


def test_logistic_regression_matches_scikit_learn():
    fitted = linear_model.LogisticRegression(fit_intercept=False, tol=1e-10)
    fitted.fit(FEATURES, TARGET > 0, sample_weight=np.full(len(TARGET), 1 / 4))
    assert_close(adajax.solve(problems.logistic_regression(FEATURES, TARGET > 0, l2=0.1)).params, fitted.coef_)


def test_constrained_least_squares_matches_scipy():
    solution = adajax.solve(problems.least_squares(FEATURES, TARGET, sets.NonNegative()))
    assert_close(solution.params, scipy.optimize.nnls(FEATURES, TARGET)[0])


def test_labels_of_three_classes_are_refused():
    with pytest.raises(ValueError, match="`labels` must be 0 and 1"):
        problems.svm(FEATURES[:3], [0, 1, 2])


def test_known_answers_on_ill_conditioned_data():
    features, labels = load_breast_cancer(return_X_y=True)
    assert_close(problems.least_squares(features, labels).known.value, np.linalg.lstsq(features, labels)[1] / 2, 1e-4)
    assert problems.bilinear_game(np.ones((2, 2))).known.solution is None
