"""The entropy, at the extremes and in whole runs. `test_maps` holds its step and its gap against CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sizable
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax, wrightomega, xlogy

import adajax
from adajax import extend, sets
from adajax.penalties import Entropy

from helpers import assert_close

PAYOFF, UNIFORM = np.array([[4, 0, -3], [1, 2, -4], [5, 3, 1.0]]), np.ones(3) / 3


def by_omega(x, a):
    return a * wrightomega(x / a - 1 - np.log(a))


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_map_is_wrights_omega_at_any_scale(dtype, x64):
    rng = np.random.default_rng(0)
    a = (10 ** rng.uniform(-12, 6, 4000)).astype(dtype)
    x = (a * rng.normal(size=4000) * 10 ** rng.uniform(-2, 9, 4000)).astype(dtype)
    expected, limits = by_omega(np.float64(x), np.float64(a)), np.finfo(dtype)
    # A tiny result is an exponential, which magnifies the rounding of its argument.
    allowed = 16 * limits.eps * expected * (1 + np.abs(np.log(expected + limits.tiny))) + 4 * limits.tiny
    assert np.all(np.abs(np.float64(jax.jit(Entropy(a).prox)(x)) - expected) <= allowed)
    assert Entropy(0).prox([-1.0, 2]).tolist() == [0, 2] and Entropy(1).value([0.0, 1]) == 0
    assert Entropy(1).value([-1.0]) == np.inf


@pytest.mark.optimized
def test_the_step_on_a_simplex_at_any_scale():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(60, 30)) * 10 ** rng.uniform(-3, 3, (60, 1)))
    weights, metric = np.float32(10 ** rng.uniform(-8, 3, 60)), np.float32(10 ** rng.uniform(-2, 2, (60, 30)))

    def step(x, weight, metric):
        return extend.penalized(sets.Simplex(2), Entropy(weight)).step(x, 0 * x, 1.0, metric)

    def expected(x, weight, metric):
        multiplier = brentq(lambda at: by_omega(x - at / metric, weight / metric).sum() - 2, -1e7, 1e7, xtol=1e-14)
        return by_omega(x - multiplier / metric, weight / metric)

    found = jax.jit(jax.vmap(step))(x, weights, metric)
    exact = np.array(list(map(expected, *map(np.float64, (x, weights, metric)))))
    assert np.all(np.abs(found - exact) <= 1e-6 * (2 + np.abs(x).max(axis=1, keepdims=True)))
    assert_close(found.sum(axis=1), [2] * 60)
    assert_close(step(x[0], 0.0, metric[0]), sets.Simplex(2).project(x[0], metric[0]), 1e-5)


def test_the_gap_of_a_linear_loss_is_its_error_even_in_float32():
    rng = np.random.default_rng(0)
    costs = np.float32(rng.normal(size=(200, 8)) + 10 ** rng.uniform(-2, 3, (200, 1)))
    weights, x = np.float32(10 ** rng.uniform(-5, 2, 200)), np.float32(rng.dirichlet(np.full(8, 0.1), 200))
    x[::2] = softmax(-np.float64(costs) / weights[:, None], axis=1)[::2]
    gaps = jax.jit(jax.vmap(lambda x, g, weight: extend.penalized(sets.Simplex(), Entropy(weight)).gap(x, g)))
    found, (x, costs, weights) = gaps(x, costs, weights), map(np.float64, (x, costs, weights))
    errors = np.sum(costs * x, axis=1) + weights * (
        xlogy(x, x).sum(axis=1) + logsumexp(-costs / weights[:, None], axis=1)
    )
    assert np.all(errors <= found) and np.all(found <= errors + 3e-6 * (np.abs(costs).max(axis=1) + weights))


def test_a_zero_sum_game_has_its_logit_equilibrium():
    def game(t):
        parts = UNIFORM, UNIFORM, sets.Simplex(), sets.Simplex()
        return adajax.MinMax(lambda x, y: x @ PAYOFF @ y, *parts, x_penalty=Entropy(t), y_penalty=Entropy(t))

    for t in 1.0, 0.1, 0.02, 1e-3:
        found = adajax.solve(game(t))
        x, y = map(np.float64, found.params)
        assert found.certified
        assert_close((x, y), (softmax(-PAYOFF @ y / t), softmax(x @ PAYOFF / t)), 2e-2)


def test_maximum_entropy_converges_by_its_gap_though_no_multiplier_is_finite():
    row = adajax.LinearConstraint([0, 0, 1, 2], upper=0)
    problem = adajax.Minimization(lambda p: 0.0, np.ones(4) / 4, sets.Simplex(), penalty=Entropy(1), constraints=[row])
    found = adajax.solve(problem)
    assert found.certified
    assert_close(found.params, [0.5, 0.5, 0, 0], 1e-4)


def test_it_confines_a_problem_to_the_orthant_and_has_derivatives():
    """The least ⟨c, x⟩ + tΣx log x is at x = exp(−c/t − 1), with the value −tΣx."""
    costs = jnp.array([0.0, 1.0, 300.0])

    def solved(t):
        found = adajax.solve(adajax.Minimization(lambda x: costs @ x, -np.ones(3), penalty=Entropy(t)))
        return found.params, found.value

    def exact(t):
        return jnp.exp(-costs / t - 1), -t * jnp.exp(-costs / t - 1).sum()

    assert_close(jax.jvp(solved, (2.0,), (1.0,)), jax.jvp(exact, (2.0,), (1.0,)), 1e-3)


def test_other_domains():
    game = adajax.MinMax(jnp.multiply, 1.0, 1.0, sets.Box(-1, 2), x_penalty=Entropy(1))
    assert game.domain.project((-5.0, -5.0)) == (0, -5)
    for domain, message in (sets.Ball(1), "no exact step"), (sets.Box(-2, -1), "negative upper bound"):
        with pytest.raises(ValueError, match=message):
            adajax.Minimization(jnp.sum, [1, 1], domain, penalty=Entropy(1))


@pytest.mark.optimized
def test_transport_converges_to_sinkhorns_plan_though_the_penalty_is_negative(x64):
    for seed, floor in enumerate([0.1, 0.01, 0.0]):
        problem, error = sizable.entropic_transport(seed, bins=20, floor=floor)
        found = adajax.solve(problem)
        assert found.converged and error(found.params) < 1e-8


def test_a_run_that_stalls_on_a_typed_entropy_is_pointed_to_the_penalty():
    def saddle(x, y, weight, kink):
        smooth = x @ np.array([[4.0, 0, -3], [1, 2, -4], [5, 3, 1]]) @ y
        logs = [jnp.sum(p * jnp.log(p + (weight == 0))) for p in (x, y)]
        return smooth + weight * (logs[0] - logs[1]) + kink * (jnp.abs(x[0] - 0.3) - jnp.abs(y[0] - 0.3))

    def message(*args, steps):
        even = np.ones(3) / 3
        found = adajax.solve(adajax.MinMax(saddle, even, even, *[sets.Simplex()] * 2, args), max_steps=steps)
        assert not found.converged
        return found.message

    assert all("penalties.Entropy" in message(t, 0.0, steps=steps) for t in (0.1, 0.02) for steps in (3000, 3007))
    assert "Entropy" not in message(0.0, 3.0, steps=3000)
