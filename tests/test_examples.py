"""Each example runs, draws its figure, and comes out as it says."""

import importlib

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from adajax import Status, problems

from helpers import ROOT, assert_close, flat


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(tmp_path)
    yield importlib.import_module(name).main
    assert (tmp_path / "figures" / f"{name}.png").stat().st_size > 10_000


def test_every_example_has_a_test():
    assert {f"test_{path.stem}" for path in (ROOT / "examples").glob("*.py")} - set(globals()) == {"test_output"}


def test_quickstart(run):
    fit, game, comparison = run(games=4, size=20, steps=300)
    assert fit.converged and fit.gap < 1e-4
    assert game.value == pytest.approx(0.5, abs=1e-4)
    assert np.median(comparison["default"].gap) < np.median(comparison.at_best("extragradient, tuned").gap)


def test_adaptive_games(run):
    exact, noisy = run(size=4, steps=400, count=2).values()
    assert exact.at_best("extragradient").gap.shape == exact.best("extragradient")["c"].shape == (2,)
    assert np.all(exact["ada_peg"].rate() < -0.6) and np.all(noisy["ada_peg"].rate() < -0.1)


def test_online_regret(run):
    ends, regrets, bounds = run(rounds=200, size=3)
    assert_close(bounds, 1.5 * 6 * np.sqrt(ends))
    assert np.all(regrets <= bounds) and regrets.max() > 0.05 * bounds[regrets.argmax()]


def test_bilinear_spiral(run):
    distance = {name: solution.residual for name, solution in run().items()}
    assert distance["gda"] > 5
    assert distance["proximal_point"] < distance["extragradient"] < 0.25
    assert distance["optimistic_gda"] == pytest.approx(float(distance["proximal_point"]), rel=0.3)


def test_rock_paper_scissors(run):
    for solution in run().values():
        assert_close(solution.params, [1 / 3] * 6, 2e-3)


def test_differencing(run, x64):
    errors = run()
    assert errors[100]["Barzilai-Borwein"] < errors[100]["Nesterov"] < errors[100]["gradient descent"] / 50
    # At n = 1,000 the lead changes hands from step to step, as Barzilai-Borwein's error is erratic.
    assert errors[1000]["Nesterov"] < errors[1000]["gradient descent"] / 50


def test_iris_svm(run):
    solution, reference = run()
    assert solution.value == pytest.approx(float(reference), rel=1e-4)
    assert solution.value - reference <= solution.gap < 0.01 * reference


def test_local_minimax(run):
    first, second = run()
    assert first["follow_the_ridge"] < 1e-4 and min(first["gda"], first["extragradient"]) > 1e4
    assert second["follow_the_ridge"] > 1e4 and max(second["gda"], second["extragradient"]) < 1e-4


@pytest.mark.optimized
def test_robust_classification(run):
    solution, worst = run(examples=100, tail=0.1)
    assert solution.converged and worst["robust"] < 0.9 * worst["mean loss"]
    assert worst["robust"] == pytest.approx(float(solution.value), abs=1e-3)


def test_gan(run):
    comparison = run(steps=100, seeds=2)
    points = [flat(runs.metrics["points"]) for runs in comparison.values()]
    assert list(comparison) == ["simultaneous", "alternating", "optimistic", "averaged"]
    assert np.isfinite(points).all() and np.abs(np.diff(points, axis=0)).max(axis=1).min() > 0.01


def test_river_basin(run):
    limits, result = run(count=5)
    assert limits[2] == 100 and result.converged.all()
    assert_close(result[2].params, [21.1448, 16.0279, 2.7260], 1e-3)
    assert np.all(np.diff(result.multipliers["upstream"][:, 0]) < 0)


def test_taking_turns(run):
    distances = run()
    assert distances["simultaneous"] > 4 and 1.2 < distances["alternating"] < 1.6
    assert distances["optimistic"] < 0.2 and distances["alternating, averaged"] < 0.2


def test_poker(run):
    policy, comparison = run(problems.kuhn_poker, steps=400, variants=("plain", "predictive"))
    assert policy["0b"][1] < 1e-3 and policy["1b"][1] == pytest.approx(1 / 3, abs=1e-3)
    assert comparison["auto_bilinear"].gap < comparison["CFR, plain"].gap / 100


def test_traffic(run):
    demands, times = run(count=4)
    assert demands.tolist() == [3, 6, 9, 12]
    assert_close((times[True], times[False]), [73, 92, 99.5, 116, 66.5, 83, 99.5, 116], 1e-4)


@pytest.mark.optimized
def test_learn_radius(run):
    path, curve = run(scan=15)
    assert path[-1, 1] < curve.min() + 1e-3 < path[0, 1]


def test_lasso_path(run):
    weights, paths, errors, chosen = run(count=12, folds=3)
    assert paths.converged.all() and errors[chosen] < 0.6 * errors[0]
    data = load_diabetes(return_X_y=True, scaled=False)
    expected = np.array([Lasso(weight, tol=1e-10, max_iter=100_000).fit(*data).coef_ for weight in weights])
    # At the first weight, rounding decides whether one coefficient has left 0.
    assert np.array_equal(paths.params[-1, 1:] != 0, expected[1:] != 0)
    assert_close(paths.params[-1, : chosen + 1], expected[: chosen + 1], 0.02)


def test_matrix_completion(run):
    solution, rank, errors = run(size=48)
    assert solution.converged and solution.gap < 1e-3 * solution.value
    assert rank < 30 and errors["completion"] < 0.7 * errors["mean"]


def test_total_variation(run):
    path, chosen, pieces, errors = run(noise=0.1, count=13)
    assert path.converged.all() and pieces < 160
    assert errors[chosen] < 0.06 < min(errors[0], errors[-1])


def test_efficient_frontier(run):
    (means, covariance, members), floors, result = run(count=9, per_sector=2)
    rows = [(np.ones_like(means), 1, 1), (members, -np.inf, 0.4)]  # in shares of the budget
    highest = -1e6 * linprog(-means, members, np.full(5, 0.4), [np.ones_like(means)], [1]).fun
    assert floors[3] < highest < floors[-1]
    assert np.array_equal(result.status, np.where(floors < highest, Status.CONVERGED, Status.INFEASIBLE))
    constraints = [LinearConstraint(*row) for row in (*rows, (means, floors[3] / 1e6))]
    least = minimize(lambda x: x @ covariance @ x, means, bounds=[(0, 1)] * 10, constraints=constraints, tol=1e-12)
    assert result.value[3] == pytest.approx(1e12 * least.fun, rel=1e-3)


def test_transport(run):
    solution, (cost, capacity, demand), (flows, rents, prices) = run(plants=3, markets=8)
    assert solution.converged and rents.max() > 1 and min(flows.min(), rents.min()) >= 0
    # The flows and the prices are both feasible and have the same value, so both are optimal.
    assert np.all(flows.sum(axis=1) < 1.001 * capacity) and np.all(flows.sum(axis=0) > 0.999 * demand)
    assert np.all(rents[:, None] + cost > 0.999 * prices)
    assert prices @ demand - rents @ capacity == pytest.approx(np.sum(cost * flows), rel=1e-3)


def test_fair_classifier(run):
    disparity, accuracy, multiplier = run(limits=(0.02, 0.4), steps=1000)
    assert abs(disparity[0]) < 0.04 and disparity[1] > 0.2
    assert 0.78 < accuracy[0] < accuracy[1]
    assert multiplier[0] > 0.5 and abs(multiplier[1]) < 1e-3


def test_sharded_sweep(run):
    result = run(games=3, size=5, steps=50)
    assert np.all(result.history.steps == np.arange(10, 101, 10))
    assert jax.tree.leaves(result.best())[0] >= 0.1
