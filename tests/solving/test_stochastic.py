import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, problems, schedules, sets

from helpers import assert_close, assert_identical, slope

KEY = jax.random.key(0)


def bowl(x):
    return jnp.sum(x**2) / 2


def noisy_bowl(x, key):
    return bowl(x) + jax.random.normal(key, x.shape) @ x


NOISY = Minimization(bowl, np.ones(4), sets.Box(-1, 1), estimate=noisy_bowl)


def test_a_key_reproduces_a_run_and_the_certificate_is_exact():
    first, again, other = (
        adajax.solve(NOISY, key=key, max_steps=2000) for key in (KEY, jax.random.PRNGKey(0), jax.random.key(1))
    )
    assert_identical(first, again)
    assert first.value != other.value and first.value < 0.01
    x = np.asarray(first.params)
    assert_close((first.value, first.gap), (x @ x / 2, x @ x + np.abs(x).sum()))


def test_an_estimate_alone_certifies_nothing():
    solution = adajax.solve(Minimization(None, np.ones(4), sets.Box(-1, 1), estimate=noisy_bowl), key=KEY, tol=1e9)
    assert solution.status == adajax.Status.MAX_STEPS and solution.gap == np.inf and np.isnan(solution.value)
    assert np.abs(solution.params).max() < 0.1


def test_instances_get_their_own_noise_and_grid_points_share_it():
    problem = Minimization(jnp.sum, np.zeros(1), estimate=lambda x, key: jax.random.normal(key) * x[0])
    options = dict(instances=np.arange(5), grid={"learning_rate": [1, 2]}, key=KEY, max_steps=10, tol=0)
    walks = adajax.sweep(lambda _: problem, adajax.gradient_descent, **options).params[..., 0]
    assert_close(walks[:, 1], 2 * walks[:, 0])
    assert len(set(walks[:, 0].tolist())) == 5


@pytest.mark.parametrize("same_sample", [False, True])
def test_two_calls_share_a_sample_only_if_asked(same_sample):
    problem = adajax.VariationalInequality(jnp.zeros_like, 0.0, estimate=lambda x, key: jax.random.normal(key))
    solution = adajax.solve(problem, adajax.extragradient(1), key=KEY, max_steps=2, tol=0, same_sample=same_sample)
    assert (solution.params == solution.state.query) == same_sample  # x against z⁺


def test_the_two_rates_of_sgd():
    seeds = functools.partial(adajax.sweep, instances=np.arange(500), key=KEY, tol=0)
    method = adajax.gradient_descent(schedules.inverse_time(1.0))
    history = seeds(lambda _: NOISY, method, max_steps=2000, record_every=100).history
    assert slope(history.steps[0], history.value.mean(axis=0)) == pytest.approx(-1, abs=0.1)

    # |x| with noise of variance 1: M² = 2 and R = 2. Each horizon has its own constant step.
    kinked = Minimization(
        jnp.abs, 1.0, sets.Box(-1, 1), estimate=lambda x, key: jnp.abs(x) + jax.random.normal(key) * x
    )
    steps = np.array([100, 400, 1600])
    result = seeds(
        lambda _: kinked, adajax.gda, grid={"learning_rate": 2 / np.sqrt(2 * steps)}, max_steps=1600, record_every=100
    )
    errors = np.asarray(result.history.value.mean(axis=0))[np.arange(3), steps // 100 - 1]
    bounds = 2 * np.sqrt(2 / steps)
    assert np.all(errors <= bounds) and np.all(errors >= bounds / 10)
    assert slope(steps, errors) == pytest.approx(-0.5, abs=0.1)


def test_minibatches_reach_the_full_problems_answer():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 3))
    build = functools.partial(
        problems.logistic_regression, features, features[:, 0] > rng.normal(size=200), sets.Ball(1)
    )
    solution = adajax.solve(build(batch_size=16), key=KEY, tol=1e-3)
    assert solution.converged and solution.value - adajax.solve(build()).value <= 1e-3


@pytest.mark.parametrize("domain", [None, sets.Box(-2, 2)])
def test_a_noisy_game_needs_no_method(domain):
    def noisy(x, y, key):
        return x * y + jax.random.normal(key, (2,)) @ jnp.array([x, y]) / 10

    solution = adajax.solve(adajax.MinMax(jnp.multiply, 1.0, 1.0, domain, domain, estimate=noisy), key=KEY)
    assert solution.residual < 0.02


def test_resuming_needs_the_same_sampling():
    run = functools.partial(adajax.solve, NOISY, adajax.extragradient(0.1), key=KEY, max_steps=4, tol=0)
    with pytest.raises(ValueError, match="`same_sample`"):
        run(resume=run(same_sample=True))
