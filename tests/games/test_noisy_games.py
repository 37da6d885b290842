"""The default for games with an `estimate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_wine

import adajax
from adajax import penalties, sets

import noisy_games
from helpers import assert_close, scanned

KEY = jax.random.key(0)
MATRIX = np.float32(np.random.default_rng(0).normal(size=(5, 5)))


def by_the_rule(operator, start, steps):
    """For one player in the box [−1, 1]ⁿ, whose first step is not too long."""
    z = y = mean = start
    far, sums, smoothed, squares, weights = 0.01 * np.sqrt(np.mean(start**2)), 0, 0, 0, 0
    for t in range(1, steps + 1):
        g, far = operator(y), np.maximum(far, np.abs(mean - start))
        sums = sums + np.outer([t**0.2, 1 / t], g**2)
        usual = np.sum(sums[0] * far**2) / np.sum(far**2)
        a, b = np.array([[2], [4]]) * np.sqrt(2 * np.mean(far**2) * usual / (usual + sums[0]) / sums)
        weight = np.sqrt(t) / (squares or g @ g)
        weights, squares = weights + weight, squares + 8 / (t + 7) * (g @ g - squares)
        mean, smoothed = mean + weight / weights * (y - mean), smoothed + np.minimum(a / b, 1) * (g - smoothed)
        z = np.clip(z - a * g, -1, 1)
        y = np.clip(z - b * smoothed, -1, 1)
    return mean


def test_the_rule(x64):
    def operator(z):
        return (MATRIX - MATRIX.T + np.diag([0.1, 1, 0, 10, 1])) @ z + np.array([1, 9, 0, -3, 2])

    start, method = np.linspace(-0.9, 0.7, 5), adajax.auto_stochastic_extragradient(domain=sets.Box(-1, 1))
    expected = by_the_rule(operator, start, 200)
    assert_close(scanned(method, operator, jnp.asarray(start), 200)[1][-1], expected, 1e-8)
    assert np.abs(expected - start).max() > 0.5


@pytest.mark.optimized
@pytest.mark.parametrize("domain", ["unbounded", "box"])
def test_generated_games_against_tuned_extragradient(domain):
    games = noisy_games.random_games(domain, 3, seed=2)
    ours, tuned = noisy_games.distances(domain, games, steps=4000), noisy_games.tuned_distances(domain, games, 4000)
    # Where the noise drowns the slope, the best c is one that hardly moves, and the default strays farther.
    assert np.mean(ours <= tuned) >= 2 / 3 and np.median(ours / tuned) < 0.9 and np.all(ours < 10 * tuned)


def in_units(data, is_game):
    """The solution is 1 in each player's unit. In a `Game` each also has its own unit of loss."""
    units, scales, start = data

    def loss(x, y, key):
        u, v, noise = x / units[0] - 1, y / units[1] - 1, jax.random.normal(key, (7, 5)) / 4
        return u @ (MATRIX + noise[2:]) @ v + 0.05 * (u @ u - v @ v) + noise[0] @ u + noise[1] @ v

    starts = tuple(jnp.full(5, start * unit) for unit in units)
    if is_game:
        losses = lambda z, key: scales[0] * loss(*z, key), lambda z, key: -scales[1] * loss(*z, key)
        return adajax.Game(None, starts, estimate=losses)
    return adajax.MinMax(None, *starts, estimate=lambda x, y, key: scales[0] * loss(x, y, key))


@pytest.mark.optimized
@pytest.mark.parametrize("is_game", [False, True])
def test_units_matter_little_even_from_a_start_of_0(is_game):
    rng = np.random.default_rng(0)
    data = 10 ** rng.uniform(-4, 4, (16, 2)), 10 ** rng.uniform(-6, 6, (16, 2)), np.tile([0.0, 3.0], 8)
    if is_game:  # its players may differ in either kind of unit, but not in both
        data[0][:8, 1], data[1][8:, 1] = data[0][:8, 0], data[1][8:, 0]
    found = adajax.sweep(lambda own: in_units(own, is_game), instances=data, key=KEY, tol=0, max_steps=10_000)
    assert np.abs(np.stack(found.params, axis=1) / data[0][..., None] - 1).max() < 0.05


@pytest.mark.optimized
@pytest.mark.parametrize("is_game", [False, True])
def test_no_player_runs_away_from_one_whose_start_is_too_small_to_show_its_scale(is_game):
    def bilinear(data):
        (start, unit), matrix = data, np.eye(5) + MATRIX / 4

        def loss(x, y, key):
            return (x / unit - 1) @ matrix @ (y + 1) + jax.random.normal(key, (5,)) @ (x / unit + y) / 10

        losses, starts = (lambda z, key: loss(*z, key), lambda z, key: -loss(*z, key)), (jnp.full(5, start), np.ones(5))
        return adajax.Game(None, starts, estimate=losses) if is_game else adajax.MinMax(None, *starts, estimate=loss)

    starts, units = np.r_[0, np.geomspace(1e-8, 0.1, 7)], np.ones(8) if is_game else np.geomspace(1e6, 1, 8)
    x, y = adajax.sweep(bilinear, instances=(starts, units), key=KEY, tol=0, max_steps=5000).params
    assert max(np.abs(x / units[:, None] - 1).max(), np.abs(y + 1).max()) < 0.1


@pytest.mark.optimized
def test_a_robust_fit_to_raw_features():
    noisy, exact, worst_loss = noisy_games.robust_fit(*load_wine(return_X_y=True), price=1)
    weights, shares = adajax.solve(noisy, key=KEY, tol=0).params
    # The best reply to any shares bounds the value from below.
    reply = adajax.Minimization(lambda w: exact.value((w, shares)), weights)
    assert worst_loss(weights) - adajax.solve(reply, adajax.newton()).value < 5e-3


def test_a_penalty_and_an_operator_that_is_not_defined_everywhere():
    """With the penalty's slope of 1, the solution has log x = −3. The operator is NaN below 0."""

    def noisy(x, key):
        return jnp.log(x) + 2 + jax.random.normal(key, x.shape) / 2

    problem = adajax.VariationalInequality(None, np.ones(3), estimate=noisy, penalty=penalties.L1(1.0))
    assert_close(jnp.log(adajax.solve(problem, key=KEY, max_steps=4000).params), [-3] * 3, 0.05)
