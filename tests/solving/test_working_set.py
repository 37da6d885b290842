"""Wide sparse fits, which the default solves on a few features at a time."""

import jax
import numpy as np
import pytest
from sklearn import linear_model

import adajax
from adajax import penalties, problems
from adajax.problems.snapshots import oracle_for
from adajax.solving.stepper import makes_extra_calls

ROWS, COLUMNS = 220, 1200


def wide_data(seed):
    """Neighbouring columns are correlated, and all have their own units and offsets."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(ROWS, COLUMNS))
    for column in range(1, COLUMNS):
        features[:, column] = 0.8 * features[:, column - 1] + 0.6 * features[:, column]
    target = features[:, rng.choice(COLUMNS, 12)] @ rng.normal(size=12) + 0.5 * rng.normal(size=ROWS)
    return np.float32((features + 1) * 10 ** rng.uniform(-0.5, 0.5, COLUMNS)), np.float32(target + 5)


def elastic_net_value(features, target, l1, l2):
    features, target = np.float64(features), np.float64(target)
    model = linear_model.ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-9, max_iter=10**5).fit(features, target)
    misfit = np.mean((model.predict(features) - target) ** 2) / 2
    return misfit + l1 * np.abs(model.coef_).sum() + l2 * model.coef_ @ model.coef_ / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_answer_takes_a_few_passes_over_all_features(seed):
    data = wide_data(seed)
    found = adajax.solve(problems.lasso(*data, 0.1, l2=1e-6, intercept=True))
    assert found.converged and found.steps <= 12
    assert found.value == pytest.approx(elastic_net_value(*data, 0.1, 1e-6), rel=2e-4)


def test_a_dense_answer_goes_on_with_all_features():
    data = wide_data(0)
    problem = problems.lasso(*data, 1e-3, l2=5.0, intercept=True)
    found = adajax.solve(problem)
    assert found.converged and not found.state.stage["working set"] and np.count_nonzero(found.params) > COLUMNS / 2
    assert found.value == pytest.approx(elastic_net_value(*data, 1e-3, 5.0), rel=2e-4)
    paused = adajax.solve(problem, max_steps=1)
    np.testing.assert_array_equal(adajax.solve(problem, resume=paused).params, found.params)


def test_logistic_fits_with_a_free_intercept_in_one_batch():
    features, target = wide_data(1)
    features[:, 0], labels = 1, target > np.median(target)

    def fit(weight):
        return problems.logistic_regression(features, labels, penalty=penalties.L1(weight * (np.arange(COLUMNS) > 0)))

    weights = np.float32([0.03, 0.1])
    found = jax.vmap(lambda weight: adajax.solve(fit(weight), rtol=1e-3))(weights)
    expected = jax.vmap(lambda weight: adajax.solve(fit(weight), adajax.auto_gradient(), tol=0, max_steps=3000))(
        weights
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.value, expected.value, rtol=2e-3)


def test_a_change_that_brings_other_stages_is_a_warm_start():
    features, target = wide_data(2)
    wide, narrow = (problems.lasso(features[:rows], target[:rows], 0.1, l2=1e-6, intercept=True) for rows in (220, 200))
    first = adajax.solve(wide)
    second = adajax.solve(narrow, resume=first)
    third = adajax.solve(wide, resume=second)
    assert second.converged and second.value == pytest.approx(float(adajax.solve(narrow).value), rel=2e-4)
    assert third.converged and third.steps > second.steps and third.value == pytest.approx(float(first.value), rel=2e-4)


@pytest.mark.optimized
def test_rounding_in_many_entries_does_not_keep_a_right_answer_silent():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 1500))
    target = features[:, :10] @ rng.normal(size=10) * 3 + rng.normal(size=200)
    features = (features + 3) * 10 ** rng.uniform(-2, 2, 1500)
    weights = 0.5 * (np.arange(1500) > 2)
    found = adajax.solve(problems.lasso(np.float32(features), np.float32(target), weights))
    assert found.converged


def test_a_table_marks_its_steps_as_more_than_one_call():
    problem = problems.lasso(*wide_data(0), 0.1)
    assert makes_extra_calls(None, oracle_for(problem), stops_early=True)
    assert not makes_extra_calls(None, oracle_for(problem), stops_early=False)
