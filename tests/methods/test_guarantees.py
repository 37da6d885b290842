"""The theorems: each bound holds and is not slack by orders of magnitude, and each rate is the measured slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import problems, schedules, sets

from helpers import scanned, slope

pytestmark = pytest.mark.usefixtures("x64")

T = np.array([32, 64, 128, 256, 512, 1024])
BOX = sets.Box(-1, 1)


def answers(method, operator, x0, updates, **extra):
    """The answer after each of the given numbers of updates."""
    found = scanned(method, operator, jax.tree.map(jnp.asarray, x0), int(np.max(updates)), **extra)[1]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(updates) - 1], found)


def bound(method, updates, size, domain=None, is_game=False, **constants):
    """The `guarantee` on any problem of this size and domain that has these constants."""
    kind = adajax.VariationalInequality if is_game else adajax.Minimization
    return adajax.guarantee(method, kind(jnp.cos if is_game else jnp.sum, np.zeros(size), domain), updates, **constants)


def nonsmooth_bounds(build, steps, calls=lambda t: t):
    return np.array([bound(build(t), calls(t), 2, sets.Ball(1), gradient_bound=1) for t in steps])


def assert_tight(errors, bounds, slack=20):
    assert np.all(errors <= bounds)
    assert np.max(errors / bounds) >= 1 / slack


def resisting(steps):
    """max xᵢ in a ball, on which no method beats RG/(2√T) by much in T steps: G = 1, R = 2, f* = −1/√size."""
    size = 2 * steps
    return (lambda x: jax.nn.one_hot(jnp.argmax(x), size)), np.zeros(size), lambda x: x.max() + size**-0.5


def nonsmooth_errors(build, calls=lambda t: t, steps=(16, 64, 256)):
    errors = []
    for t in steps:
        operator, x0, error = resisting(calls(t))
        errors.append(error(answers(build(t), operator, x0, [calls(t)], domain=sets.Ball(1))[0]))
    return np.array(steps), np.array(errors)


def spread_quadratic():
    """½Σλᵢxᵢ² with β = 1. Every time scale has its share of eigenvalues, so no method turns linear."""
    spectrum = np.logspace(-9, 0, 200)
    weights = np.ones(200) / 200**0.5
    return (lambda x: spectrum * x), weights, lambda x: x**2 @ spectrum / 2


def rotation(z):
    """The operator of f = xy. On the box its duality gap is |x| + |y|, with β = 1, R² = 8 and G² = 2."""
    return jnp.array([z[1], -z[0]])


def game_gaps(method, updates, x0=(1.0, 1.0)):
    """The largest gap over the last quarter of each run, as the mean passes through the solution now and then."""
    gaps = np.abs(answers(method, rotation, np.array(x0), np.arange(1, updates.max() + 1), domain=BOX)).sum(axis=1)
    return np.array([gaps[3 * t // 4 : t].max() for t in updates]), gaps[updates - 1]


def test_adagrad_norm_without_smoothness():
    steps, errors = nonsmooth_errors(lambda _: adajax.adagrad_norm())
    assert_tight(errors, nonsmooth_bounds(lambda _: adajax.adagrad_norm(), steps))
    assert slope(steps, errors) == pytest.approx(-0.5, abs=0.1)


def test_adagrad_with_smoothness():
    def gradient(x):
        return x - 0.9

    for method in adajax.adagrad_norm(), adajax.adagrad_diagonal():
        steps = np.arange(1, 200)
        errors = (answers(method, gradient, -np.ones(1), steps, domain=BOX)[:, 0] - 0.9) ** 2 / 2
        assert_tight(errors, bound(method, steps, 1, BOX, lipschitz=1, free_minimum=True))


def test_adagrad_diagonal_without_smoothness():
    weights, steps = np.array([1, 0.1, 0.01]), np.arange(1, 500)
    found = answers(adajax.adagrad_diagonal(), lambda x: weights * jnp.sign(x - 0.7), -np.ones(3), steps, domain=BOX)
    errors = np.abs(found - 0.7) @ weights
    assert_tight(errors, 2 * 2 / steps * weights.sum() * np.sqrt(steps))  # in terms of the gradients that it saw
    assert_tight(errors, bound(adajax.adagrad_diagonal(), steps, 3, BOX, gradient_bound=np.linalg.norm(weights)))


def test_agd_plus_bound_and_rate():
    gradient, x0, error = spread_quadratic()
    errors = error(answers(adajax.agd_plus(1.0), gradient, x0, T))
    assert slope(T, errors) == pytest.approx(-2, abs=0.1)
    # The bound is nearest for one eigenvalue of the order 1/T².
    errors = answers(adajax.agd_plus(1.0), lambda x: 4 * x / 128**2, np.ones(1), T)[:, 0] ** 2 * 2 / 128**2
    assert_tight(errors, bound(adajax.agd_plus(1.0), T, 1, lipschitz=1, distance=1))


@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (adajax.gradient_descent(1.0), -1),
        (adajax.adagrad_plus(initial_step=1), -1),
        (adajax.adagrad_plus(per_coordinate=True, initial_step=1), -1),
        (adajax.ada_agd_plus(), -2),
        (adajax.ada_agd_plus(per_coordinate=True, initial_step=1), -2),
        (adajax.nesterov(1.0), -2),
        (adajax.nesterov(1.0, momentum="simple"), -2),
    ],
)
def test_smooth_rates(method, rate):
    gradient, x0, error = spread_quadratic()
    assert slope(T, error(answers(method, gradient, x0, T, domain=sets.Ball(1)))) == pytest.approx(rate, abs=0.25)


@pytest.mark.parametrize(
    ("build", "calls"),
    [
        (adajax.adagrad_plus, 1),
        (adajax.ada_agd_plus, 1),
        (adajax.universal_extragradient, 2),
        (adajax.ada_extragradient, 2),
    ],
)
def test_nonsmooth_rates(build, calls):
    assert slope(*nonsmooth_errors(lambda _: build(), lambda t: calls * t)) == pytest.approx(-0.5, abs=0.15)


def test_extragradient_bounds():
    steps = np.arange(1, 200)
    method = adajax.extragradient(1.0)
    assert_tight(game_gaps(method, 2 * steps)[1], bound(method, 2 * steps, 2, BOX, is_game=True, lipschitz=1))

    def tuned(t):
        return adajax.extragradient(2 / (2 * t**0.5))

    steps, errors = nonsmooth_errors(tuned, lambda t: 2 * t)
    assert_tight(errors, nonsmooth_bounds(tuned, steps, lambda t: 2 * t))


def test_ada_peg_bound():
    steps, errors = nonsmooth_errors(lambda _: adajax.ada_peg(initial_step=2.0), lambda t: t + 1)
    assert_tight(errors, nonsmooth_bounds(lambda _: adajax.ada_peg(initial_step=2.0), steps, lambda t: t + 1))
    assert slope(steps, errors) == pytest.approx(-0.5, abs=0.15)


@pytest.mark.parametrize(
    "method",
    [
        adajax.extragradient(0.5),
        adajax.universal_extragradient(),
        adajax.ada_extragradient(),
        adajax.ada_peg(),
        adajax.ada_peg(per_coordinate=True),
        adajax.adaprox(),
        adajax.auto_extragradient(average="step"),
    ],
)
def test_game_rates(method):
    assert slope(4 * T, game_gaps(method, 4 * T, (1.0, 0.5))[0]) == pytest.approx(-1, abs=0.15)


def test_adaprox_step_has_a_positive_limit():
    queries = np.asarray(scanned(adajax.adaprox(), rotation, jnp.ones(2), 400)[0])
    z, x = queries[1:-1:2], queries[2::2]
    steps = np.linalg.norm(x - z, axis=1) / np.linalg.norm(z, axis=1)
    assert steps[-1] > 0.3 and steps[-1] == pytest.approx(steps[-50], rel=1e-6)


@pytest.mark.parametrize(
    ("method", "calls"), [(adajax.extragradient(1 / 20**0.5, average=None), 2), (adajax.gda(0.4, average=None), 1)]
)
def test_strongly_monotone_contraction(method, calls):
    """The step sizes are 1/(4β) and μ/β²."""
    updates, constants = calls * np.arange(1, 30), dict(lipschitz=1.25**0.5, strong_monotonicity=0.5, distance=2**0.5)
    squares = np.sum(answers(method, lambda z: rotation(z) + 0.5 * z, np.ones(2), updates) ** 2, axis=1)
    bounds = bound(method, updates, 2, is_game=True, **constants)
    assert np.all(squares <= bounds * (1 + 1e-9))
    assert_tight((1 - bounds[1:] / bounds[:-1]) * (1 - 1e-9), 1 - squares[1:] / squares[:-1], slack=3)


def test_gda_bound():
    def tuned(t):
        return adajax.gda(2 / t**0.5)

    for t in (16, 256):
        assert game_gaps(tuned(t), np.array([t]))[1] <= bound(tuned(t), t, 2, BOX, is_game=True, gradient_bound=2**0.5)
    steps, errors = nonsmooth_errors(tuned)
    assert_tight(errors, nonsmooth_bounds(tuned, steps))


def test_subgradient_bound():
    method = adajax.gradient_descent(schedules.inverse_sqrt(1.0), average="step")
    steps, errors = nonsmooth_errors(lambda _: method)
    assert_tight(errors, nonsmooth_bounds(lambda _: method, steps))


def test_gradient_descent_bound():
    method = adajax.gradient_descent(1.0)
    errors = answers(method, lambda x: x / 256, np.ones(1), T)[:, 0] ** 2 / 512
    assert_tight(errors, bound(method, T, 1, lipschitz=1, distance=1))


def test_anchored_extragradient_bound():
    method, updates = adajax.anchored_extragradient(1.0), 2 * np.arange(1, 100)
    residuals = np.linalg.norm(answers(method, rotation, np.ones(2), updates), axis=1)
    assert_tight(residuals * (1 - 1e-9), bound(method, updates, 2, is_game=True, lipschitz=1, distance=2**0.5))


def test_nesterov_bound_on_the_worst_function():
    problem, steps = problems.nesterov_worst(101), np.arange(1, 200)
    values = jax.vmap(problem.value)(answers(adajax.nesterov(0.25), problem.operator, problem.x0, steps))
    assert_tight(values - problem.known.value, adajax.guarantee(adajax.nesterov(0.25), problem, steps))


@pytest.mark.parametrize(
    ("method", "factor"), [(adajax.nesterov(1.0, condition_number=100), 0.9), (adajax.gradient_descent(1.0), 0.99)]
)
def test_linear_rates_under_strong_convexity(method, factor):
    spectrum, steps = np.array([0.01, 1]), np.arange(1, 200)
    errors = answers(method, lambda x: spectrum * x, np.array([1, 0.01]), steps) ** 2 @ spectrum / 2
    assert_tight(errors, 0.0101 * factor**steps)


def test_nesterov_bound_with_constant_momentum():
    problem, steps = problems.least_squares(np.diag([0.1, 1]), [0.1, 0.01]), np.arange(1, 100)
    method = adajax.nesterov(1.0, condition_number=100)
    errors = jax.vmap(problem.value)(answers(method, problem.operator, problem.x0, steps))
    assert_tight(errors, adajax.guarantee(method, problem, steps))


def test_mirror_descent_bound():
    size, steps = 64, 400
    losses = np.ones(size) - 2 * np.eye(size)[0]
    method = adajax.mirror_descent(np.sqrt(2 * np.log(size) / steps), domain=sets.Simplex())
    mean = answers(method, lambda _: losses, np.full(size, 1 / size), [steps])[0]
    assert_tight(mean @ losses + 1, bound(method, steps, size, sets.Simplex(), gradient_bound=1))


def test_mirror_prox_bound_and_rate():
    game = problems.matrix_game(np.random.default_rng(0).uniform(-1, 1, (20, 30)))
    gaps = jax.vmap(game.gap)(answers(adajax.mirror_prox(1.0, domain=game.domain), game.operator, game.x0, 2 * T))
    assert_tight(gaps, adajax.guarantee(adajax.mirror_prox(1.0), game, 2 * T))
    assert slope(T, gaps) == pytest.approx(-1, abs=0.15)


def test_optimistic_gda_is_linear_on_a_bilinear_game():
    sizes = np.linalg.norm(answers(adajax.optimistic_gda(0.3), rotation, np.ones(2), [100, 200, 300]), axis=1)
    root = np.abs(np.roots([1, -1 + 0.6j, -0.3j])).max()
    np.testing.assert_allclose(sizes[1:] / sizes[:-1], root**100, rtol=1e-6)


def test_auto_extragradient_never_moves_away_from_the_solution():
    game = problems.quadratic_game(jax.random.key(0), 5, 0.0)
    found = answers(adajax.auto_extragradient(), game.operator, game.x0, np.arange(1, 300))
    distances = np.linalg.norm(np.hstack(found) - np.hstack(game.known.solution), axis=1)
    assert np.all(np.diff(distances) <= 1e-12) and distances[-1] < 0.5 * distances[0]


@pytest.mark.parametrize(
    "name", ["adagrad_plus", "ada_agd_plus", "universal_extragradient", "ada_extragradient", "ada_peg"]
)
def test_per_coordinate_rules_find_the_right_point_on_a_simplex(name):
    """A Euclidean projection would not. The last coordinate's gradient starts at 0."""
    weights = np.array([30.0, 1, 3])
    method = getattr(adajax, name)(per_coordinate=True, domain=sets.Simplex())
    found = answers(method, lambda x: weights * x, np.array([0.5, 0.5, 0]), [3000])[0]
    np.testing.assert_allclose(found, (1 / weights) / np.sum(1 / weights), atol=0.01)
