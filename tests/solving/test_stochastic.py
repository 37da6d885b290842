import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, penalties, problems, schedules, sets
from adajax.methods.auto import moments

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


def raw_fit(seed):
    """Least squares on columns with their own units and offsets, which make them nearly collinear."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-2, 3, 6)
    features = np.c_[(rng.normal(size=(300, 6)) + rng.uniform(0, 8, 6)) * units, np.ones(300)]
    target = (features @ (rng.normal(size=7) / np.r_[units, 1]) + rng.normal(size=300)) * 10 ** rng.uniform(-2, 2)
    least = np.mean((features @ np.linalg.lstsq(features, target)[0] - target) ** 2)
    return (np.float32(features), np.float32(target)), least


def squares(w, features, target):
    return jnp.mean((features @ w - target) ** 2)


def on_a_batch(loss, w, key, features, target):
    rows = jax.random.randint(key, (16,), 0, len(target))
    return loss(w, features[rows], target[rows])


def fitted(data, steps, **options):
    def build(data):
        return Minimization(squares, np.zeros(7), args=data, estimate=functools.partial(on_a_batch, squares), **options)

    instances = jax.tree.map(lambda *leaves: np.stack(leaves), *data)
    return adajax.sweep(build, instances=instances, key=KEY, tol=0, max_steps=steps)


def test_raw_features_cost_little_more_than_the_noise_of_the_samples():
    data, least = zip(*map(raw_fit, range(12)), strict=True)
    steps = 8000
    # The exact fit to N fresh samples has an excess of n/N of the least loss.
    assert np.all(fitted(data, steps).value / np.array(least) - 1 < 10 * 7 / (16 * steps))


def test_under_a_penalty_each_feature_gets_its_own_scale():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-1, 3, (8, 7))
    columns = np.linalg.qr(rng.normal(size=(8, 300, 7)))[0] * 300**0.5
    target = np.einsum("kij,kj->ki", columns, rng.normal(size=(8, 7))) + rng.normal(size=(8, 300))
    data = zip(np.float32(columns * units[:, None]), np.float32(target), strict=True)
    found = fitted(list(data), 4000, penalty=penalties.L1(0.1))
    slopes = np.einsum("kij,ki->kj", columns, target) / 300  # orthogonal columns have a closed form
    np.testing.assert_allclose(found.params * units, slopes - np.clip(slopes, -0.05 / units, 0.05 / units), atol=0.03)


def test_the_root_follows_the_second_moment_and_its_ridge(x64):
    gradients = np.random.default_rng(0).normal(size=(30, 4)) @ np.triu(np.ones((4, 4))) * [1e-3, 1, 1e4, 1]
    ridges = np.array([0.1, 0.2, 0.3, 0.4])

    @jax.jit
    def take_in(learnt, g, count):
        return moments.with_matrix(learnt, moments.running_size(learnt.sizes, g, count), g, ridges, count)

    learnt, squares, matrix = moments.no_moments(jnp.zeros(4)), 0, np.diag(gradients[0] ** 2 * (1 + ridges))
    for count, g in enumerate(gradients):
        learnt = take_in(learnt, g, count)
        squares += 8 / (count + 8) * (g**2 - squares)
        in_turn = np.diag(4 * ridges * squares * (np.arange(4) == count % 4))
        matrix += 8 / (count + 13) * (np.outer(g, g) + in_turn - matrix)
    np.testing.assert_allclose(moments.divided(g, learnt)[0], np.linalg.solve(matrix, g), rtol=1e-9)


@pytest.mark.parametrize("hidden", [pytest.param(12, id="full"), pytest.param(60, id="diagonal")])
def test_the_default_trains_a_network_whose_units_can_die(hidden):
    def loss(layers, features, target):
        return squares(layers[1], jax.nn.relu(features @ layers[0]), target)

    rng = np.random.default_rng(0)
    features = np.float32(np.c_[rng.normal(size=(200, 3)), np.ones(200)])
    data = features, np.abs(features[:, 0]) - np.maximum(features[:, 1], 0)
    layers = rng.normal(size=(4, hidden)) / 2, rng.normal(size=hidden) / hidden**0.5
    problem = Minimization(loss, layers, args=data, estimate=functools.partial(on_a_batch, loss))
    assert np.all(adajax.sweep(problem, key=KEY, repeats=6, tol=0, max_steps=2000).value < 0.01 * data[1].var())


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
