"""Nonlinear programs: dense steps for small ones, and the augmented Lagrangian that large ones depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import adajax
from adajax import Constraint, LinearConstraint, Minimization, Status, penalties, sets

# Dense steps take no penalty, so one of weight 0 leaves a problem to the method for large ones.
AS_IF_LARGE = pytest.param(penalties.L1(0.0), id="as if large")
SMALL = pytest.param(None, id="small")


def with_steep_row(most, penalty=None):
    rows = [Constraint(lambda x: jnp.exp(x[0]), upper=most), Constraint(lambda x: jnp.linalg.norm(x[1:]), upper=1)]
    return Minimization(lambda x: x[1] + x[2] - x[0], np.zeros(3), constraints=rows, penalty=penalty)


@pytest.mark.parametrize("penalty", [SMALL, AS_IF_LARGE])
def test_a_row_that_overflows_and_one_with_no_slope_at_the_start(penalty):
    """As the bound nears 1e19, squares of the row overflow. The run may then stall, but must not fail."""
    bounds = 10.0 ** np.arange(2, 25)
    runs = {most: adajax.solve(with_steep_row(most, penalty), max_steps=3000) for most in bounds}
    for most, found in runs.items():
        if found.status != Status.MAX_STEPS or most < 5e16:
            assert found.status in (Status.CONVERGED, Status.PRECISION_LIMIT), most
            np.testing.assert_allclose(found.params, [np.log(most), -(0.5**0.5), -(0.5**0.5)], rtol=1e-3)
    assert sum(bool(found.converged) for found in runs.values()) >= 14


@pytest.mark.parametrize("penalty", [SMALL, AS_IF_LARGE])
def test_no_round_and_no_slope_far_from_a_steep_row_holds_a_run_up(penalty):
    """Stiff penalties can hold a round at its rounding. Far below the row, a slope looks like a weak direction."""
    runs = [adajax.solve(with_steep_row(most, penalty), max_steps=3000) for most in 10.0 ** np.arange(2, 16, 0.125)]
    assert {Status(int(found.status)) for found in runs} <= {Status.CONVERGED, Status.PRECISION_LIMIT}
    np.testing.assert_allclose([found.params[1] for found in runs], -(0.5**0.5), rtol=1e-3)


def test_a_pause_where_a_row_has_no_slope_is_no_failure():
    paused = adajax.solve(with_steep_row(1e2), max_steps=1)
    assert paused.status == Status.MAX_STEPS and not np.any(paused.multipliers)


@pytest.mark.parametrize("penalty", [SMALL, AS_IF_LARGE])
def test_an_objective_that_outgrows_every_penalty(penalty):
    def rows(x):  # Hock and Schittkowski's problem 56
        return jnp.append(x[:3] - 4.2 * jnp.sin(x[3:6]) ** 2, x[0] + 2 * x[1] + 2 * x[2] - 7.2 * jnp.sin(x[6]) ** 2)

    start = np.r_[1, 1, 1, np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))]
    problem = Minimization(lambda x: -x[:3].prod(), start, constraints=[Constraint(rows, 0, 0)], penalty=penalty)
    found = adajax.solve(problem, max_steps=2000)
    assert found.value == pytest.approx(-3.456, rel=1e-4) and found.violation < 1e-5
    if penalty is None:
        assert found.converged and found.steps <= 30
    else:  # the estimate cannot confirm this point, and says so
        assert found.converged or (found.status == Status.MAX_STEPS and "stalled" in found.message)


def test_bowls_of_uneven_weights_on_a_plane():
    rng = np.random.default_rng(0)
    weights, centers = np.float32(10 ** rng.uniform(-3, 3, (40, 5))), np.float32(3 * rng.normal(size=(40, 5)))

    def bowl(data):
        plane = LinearConstraint(np.ones(5), 100, 100)
        return Minimization(lambda x, w, c: w @ (x - c) ** 2, np.zeros(5), args=data, constraints=[plane])

    found = adajax.sweep(bowl, instances=(weights, centers), max_steps=100)
    assert found.converged.sum() >= 38
    np.testing.assert_allclose(found.value, (100 - centers.sum(axis=1)) ** 2 / np.sum(1 / weights, axis=1), rtol=1e-4)


def test_a_tree_on_a_simplex_goes_on_after_a_pause(x64):
    # The most even shares with a mean of 1.5 are those of a geometric sequence.
    def negative_entropy(shares):
        return sum(jnp.sum(part * jnp.log(part + 1e-300)) for part in shares.values())

    mean = Constraint(lambda p: p["a"] + p["b"] @ np.array([2.0, 3]), 1.5, 1.5)
    problem = Minimization(negative_entropy, {"a": 0.3, "b": np.array([0.3, 0.4])}, sets.Simplex(), constraints=[mean])
    found, resumed = adajax.solve(problem), adajax.solve(problem, resume=adajax.solve(problem, max_steps=3))
    ratio = (13**0.5 - 1) / 6
    assert found.converged and found.state.stage["SQP"] and resumed.value == found.value
    np.testing.assert_allclose(np.r_[found.params["a"], found.params["b"]] / found.params["a"], ratio ** np.arange(3))
    assert jax.tree.structure(found.params) == jax.tree.structure(problem.x0)


@pytest.mark.optimized
def test_dense_steps_rescue_a_raw_fit_with_one_equation():
    data = datasets.load_breast_cancer().data
    features, target, ones = np.c_[data[:, 1:24], np.ones(len(data))], data[:, 0], np.ones((1, 24))
    plane = LinearConstraint(ones, 1, 1)
    found = adajax.solve(
        Minimization(lambda w: jnp.mean((features @ w - target) ** 2), np.zeros(24), constraints=plane)
    )
    system = np.block([[features.T @ features, ones.T], [ones, np.zeros((1, 1))]])
    best = np.linalg.solve(system, np.r_[target @ features, 1])[:-1]
    assert found.converged and found.value == pytest.approx(np.mean((features @ best - target) ** 2), rel=1e-3)
