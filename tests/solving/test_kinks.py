"""Objectives with kinks: the r-algorithm, and the judge's evidence from cuts."""

import cvxpy
import jax
import jax.numpy as jnp
import kinked
import numpy as np
import pytest
import scipy.optimize

import adajax
from adajax import Minimization, penalties, sets
from adajax.certificates import cuts

from helpers import stepped

EXAMPLES, FEATURES = 40, 5


def raw_fit(seed):
    """Features in units up to a million apart, and far from centred. Odd seeds ask for the largest error."""
    rng = np.random.default_rng(seed)
    plain = np.c_[rng.normal(size=(EXAMPLES, FEATURES - 1)) + 5 * rng.random(FEATURES - 1), np.ones(EXAMPLES)]
    target = plain @ rng.normal(size=FEATURES) + rng.standard_t(3, EXAMPLES)
    return dict(features=plain * 10 ** rng.uniform(-3, 3, FEATURES), target=target, is_minimax=float(seed % 2))


def misfit(weights, fit):
    errors = jnp.abs(fit["features"] @ weights - fit["target"])
    return jnp.where(fit["is_minimax"] > 0, errors.max(), errors.mean())


def least_misfit(fit, lower):
    features = fit["features"] / np.abs(fit["features"]).max(axis=0)
    errors = np.ones((EXAMPLES, 1)) if fit["is_minimax"] else np.eye(EXAMPLES)
    cost = np.r_[np.zeros(FEATURES), errors.mean(axis=0)]
    rows, bounds = np.block([[features, -errors], [-features, -errors]]), np.r_[fit["target"], -fit["target"]]
    return scipy.optimize.linprog(cost, rows, bounds, bounds=(lower, None)).fun


@pytest.mark.parametrize("dtype, lower", [(np.float64, -np.inf), (np.float32, 0.0)])
def test_raw_fits_agree_with_highs(dtype, lower):
    fits = [raw_fit(seed) for seed in range(40)]
    with jax.enable_x64(dtype is np.float64):
        found = adajax.sweep(
            lambda fit: Minimization(misfit, np.zeros(FEATURES, dtype), sets.Box(lower, np.inf), (fit,)),
            instances=jax.tree.map(lambda *leaves: np.array(leaves, dtype), *fits),
            max_steps=2000,
        )
    errors = np.asarray(found.value) / [least_misfit(fit, lower) for fit in fits] - 1
    assert found.converged.sum() >= 37
    assert errors[np.asarray(found.converged)].max() <= (2e-7 if dtype is np.float64 else 2e-4)


@pytest.mark.parametrize("name", ["mifflin1", "maxquad", "goffin"])
def test_classical_problems(name, x64):
    problem, least = kinked.classical(name)
    found = adajax.solve(problem)
    assert found.converged and found.value == pytest.approx(least, rel=2e-7, abs=1e-10)


def test_a_cut_that_no_other_opposes_gets_no_weight(x64):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        # Subgradients of max|x|. Only the last entry has shown just one sign.
        slopes = rng.permutation(np.vstack([np.eye(6), -np.eye(6)[:-1]]).repeat(rng.integers(1, 5, 11), axis=0))
        slopes = np.resize(slopes, (50, 6))
        weights = np.asarray(jax.jit(cuts._weights)(slopes, np.zeros(50), 1.0))
        assert weights.sum() == pytest.approx(1) and not weights[slopes[:, -1] > 0].any()
        np.testing.assert_allclose(weights @ slopes, 0, atol=1e-15)


def test_a_gap_from_cuts_is_a_proof(x64):
    # On the simplex, max|x − c| is least where all entries are equally far above c.
    for seed in range(10):
        rng = np.random.default_rng(seed)
        center, slopes = rng.random(4) / 5, 10 ** rng.uniform(-1, 1, 4)
        problem = Minimization(
            lambda x, c, s: jnp.max(s * jnp.abs(x - c)), np.ones(4), sets.Simplex(), (center, slopes)
        )
        found = adajax.solve(problem, adajax.r_algorithm(), tol=1e-6)
        assert found.certified and -1e-15 <= found.value - (1 - center.sum()) / np.sum(1 / slopes) <= found.gap


PENALTIES = {
    "ridge": (penalties.SquaredL2, lambda w: cvxpy.sum_squares(w) / 2, -np.inf),
    "lasso": (penalties.L1, cvxpy.norm1, -np.inf),
    "positive lasso": (penalties.L1, cvxpy.norm1, 0.0),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", PENALTIES)
def test_cuts_and_a_penalty_prove_a_tolerance_on_an_unbounded_domain(name, dtype):
    penalty, written_out, lower = PENALTIES[name]
    fits = [raw_fit(seed) for seed in range(20)]

    def least(fit):
        w = cvxpy.Variable(FEATURES, nonneg=lower == 0)
        errors = cvxpy.abs(fit["features"] @ w - fit["target"])
        loss = cvxpy.max(errors) if fit["is_minimax"] else cvxpy.mean(errors)
        return cvxpy.Problem(cvxpy.Minimize(loss + 0.05 * written_out(w))).solve("CLARABEL")

    def build(fit):
        start, domain = np.zeros(FEATURES, dtype), sets.Box(lower, np.inf)
        return Minimization(misfit, start, domain, (fit,), penalty=penalty(0.05), lower_bound=0)

    with jax.enable_x64(dtype is np.float64):
        instances = jax.tree.map(lambda *leaves: np.array(leaves, dtype), *fits)
        found = adajax.sweep(build, instances=instances, tol=0.02, max_steps=2000)
    errors = np.asarray(found.value) - [least(fit) for fit in fits]
    assert np.all(errors <= np.asarray(found.gap) + 1e-6)
    assert found.certified[::2].all()
    assert found.certified.all() or dtype is np.float32  # whose rounding can swamp the slope of a largest error


def test_a_slight_slope_along_a_kink_is_no_solution_and_a_kink_has_no_derivative(x64):
    def outcome(tilt):
        problem = Minimization(lambda x: jnp.abs(x[0] - x[1] - 1) + 1 + tilt * x[0], np.array([3.0, 0.7]))
        found = adajax.solve(problem, adajax.r_algorithm(), max_steps=600)
        return found.value, found.converged

    slopes, converged = jax.vmap(jax.grad(outcome, has_aux=True))(np.array([0, 1e-3, 1e-6, 1e-9, -1e-12]))
    assert converged.tolist() == [True, False, False, False, False] and np.isnan(slopes[0])


def test_the_steps_follow_the_rule(x64):
    matrix = np.random.default_rng(0).normal(size=(6, 3))

    def loss(x):
        return jnp.abs(matrix @ x - 1).sum()

    x, shape, direction, repeats, first_value = np.full(3, 2.0), np.eye(3), np.zeros(3), 0, 0.0
    step, first_slope, last_fall = 0.1 * np.linalg.norm(x), None, 0.0
    for _ in range(40):
        value, slope = np.abs(matrix @ x - 1).sum(), np.sign(matrix @ x - 1) @ matrix
        fall = direction @ slope
        if fall <= 0:
            if repeats:
                back = 0.9 * step * fall / (fall - last_fall) * (value > first_value)
                x, value = x + back * direction, value + back * fall
                across = (slope - first_slope) @ shape
                shape = shape @ (np.eye(3) - 2 / 3 * np.outer(across, across) / (across @ across))
                step *= 0.95 if repeats == 1 else 1
            direction = shape @ shape.T @ slope / np.linalg.norm(slope @ shape)
            first_slope, first_value, repeats = slope, value, 0
        repeats, last_fall = repeats + 1, direction @ slope
        step *= 1.3 if repeats % 3 == 0 else 1
        x = x - step * direction
    found, _ = stepped(adajax.r_algorithm(), jax.grad(loss), jnp.full(3, 2.0), 40, value_fn=loss)
    np.testing.assert_allclose(found, x, rtol=1e-8)


def test_a_penalty_a_tree_and_a_wall():
    # Each entry is alone: |w − 3| + 2|w| is least at 0, and b − log b at 1.
    problem = Minimization(
        lambda p: jnp.abs(p["w"] - 3).sum() + p["b"] - jnp.log(p["b"]),
        {"w": np.full(2, 90.0), "b": 0.1},
        penalty=penalties.L1({"w": 2.0, "b": 0.0}),
    )
    found = adajax.solve(problem, adajax.r_algorithm())
    assert found.converged and found.value == pytest.approx(7, rel=1e-4)


def test_a_smooth_minimum_that_cuts_have_shown_keeps_its_derivative(x64):
    def least(center):
        problem = Minimization(lambda x: jnp.hypot(1, x - center).sum() + x @ x / 100, np.full(3, 50.0))
        found = adajax.solve(problem, adajax.r_algorithm())
        return found.value, found

    slope, found = jax.grad(least, has_aux=True)(np.array([1.0, 5, 20]))
    assert found.converged and "cancel" in found.message
    np.testing.assert_allclose(slope, found.params / 50, atol=2e-3)  # the two terms' slopes are opposite
