"""The golden ratio algorithm, anchored extragradient, EG+ and mixed mirror steps: their rules and their theorems."""

import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import penalties, sets

import reference as ref
from helpers import assert_close, scanned, slope

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
SQUARE, OFFSET = RNG.normal(size=(6, 6)), RNG.normal(size=6)
MATRIX = 0.05 * SQUARE @ SQUARE.T + SQUARE - SQUARE.T
X0, BALL, P = np.full(6, 1 / 6), sets.Ball(1.0), ref.ball(1.0)


def operator(x):
    return MATRIX @ x + x**3 + OFFSET


def answers(method, updates, field=operator, start=X0, **extra):
    return scanned(method, field, jnp.asarray(start), updates, **extra)[1]


@pytest.mark.parametrize("first", [0.05, None])
def test_golden_ratio(first):
    def lipschitz(x, before):
        return np.linalg.norm(operator(x) - operator(before)) / np.linalg.norm(x - before)

    found, phi = answers(adajax.golden_ratio(initial_step=first), 30, domain=BALL), 1.5
    before, x = X0, np.asarray(found[0]) if first is None else P(X0 - first * operator(X0))
    x_bar, theta, eta = x, 1, first or phi / 2 / lipschitz(x, before)
    for point in found[1:]:
        last, eta = eta, min((1 / phi + 1 / phi**2) * eta, phi * theta / (4 * eta * lipschitz(x, before) ** 2))
        x_bar = ((phi - 1) * x + x_bar) / phi
        before, x, theta = x, P(x_bar - eta * operator(x)), phi * eta / last
        assert_close(point, x, 1e-9)


def test_golden_ratio_converges_where_the_operator_is_only_locally_lipschitz():
    start = 30 * np.cos(np.arange(6))
    last = answers(adajax.golden_ratio(), 3000, start=start)[-1]
    assert np.linalg.norm(operator(last)) < 1e-9


def test_golden_ratio_has_the_ergodic_rate():
    payoff = np.random.default_rng(1).normal(size=(20, 20))
    game = adajax.problems.matrix_game(payoff)
    history = adajax.solve(game, adajax.golden_ratio(average="step"), tol=0, max_steps=4000, record_every=200).history
    assert slope(history.steps, history.gap) < -0.9


def test_anchored_extragradient():
    x, eta = X0, 0.15
    for k, point in enumerate(answers(adajax.anchored_extragradient(eta), 40, domain=BALL)[1::2]):
        w = x + (X0 - x) / (k + 1)
        x = P(w - eta * operator(P(w - k / (k + 1) * eta * operator(x))))
        assert_close(point, x, 1e-12)


@pytest.mark.parametrize("matrix", [MATRIX, SQUARE - SQUARE.T, np.diag(np.geomspace(1e-3, 1, 6))])
def test_the_last_iterate_of_anchored_extragradient_meets_its_bound(matrix):
    beta = np.linalg.norm(matrix, 2)
    points = answers(adajax.anchored_extragradient(1 / beta), 2000, lambda x: matrix @ (x - OFFSET))[1::2]
    sizes = np.linalg.norm((points - OFFSET) @ matrix.T, axis=1) * np.arange(1, 1001)
    assert 0.1 < sizes.max() / (2 * beta * np.linalg.norm(X0 - OFFSET)) <= 1 + 1e-9


def test_extragradient_plus():
    x, eta, delta = X0, 0.15, -0.02
    for point in answers(adajax.extragradient_plus(eta, delta), 40, domain=BALL)[1::2]:
        y = P(x - eta * operator(x))
        d = y - x - eta * (operator(y) - operator(x))
        x = x + (delta / eta + (y - x) @ d / (d @ d)) * d
        assert_close(point, y, 1e-12)


def test_extragradient_plus_solves_a_weak_minty_problem_on_which_extragradient_diverges():
    """Here β = 1 and ⟨F(x), x⟩ = −0.4‖F(x)‖²."""
    matrix = np.array([[-0.4, 0.84**0.5], [-(0.84**0.5), -0.4]])
    queries = scanned(adajax.extragradient_plus(0.95, -0.4), lambda x: matrix @ x, jnp.ones(2), 4000)[0]
    distances = np.linalg.norm(queries[1::2], axis=1)
    assert np.all(np.diff(distances) < 0) and distances[-1] < 1e-6
    plain = answers(adajax.extragradient(0.95, average=None), 200, lambda x: matrix @ x, np.ones(2))
    assert np.linalg.norm(plain[-1]) > 1e3
    for delta in 0.1, -0.5:
        with pytest.raises(ValueError, match="`delta` must be at most 0, and above"):
            adajax.extragradient_plus(0.95, delta)


def test_mirror_prox_takes_the_entropy_where_it_applies():
    def field(z):
        g = operator(jnp.concatenate([z["mix"], z["rest"]]))
        return {"mix": g[:3], "rest": g[3:]}

    def step(z, g):
        weights, moved = z["mix"] * np.exp(-0.2 * g["mix"]), z["rest"] - 0.2 * g["rest"]
        return {"mix": weights / weights.sum(), "rest": np.clip(moved - np.clip(moved, -0.02, 0.02), -0.3, 0.3)}

    domain = sets.Product({"mix": sets.Simplex(), "rest": sets.Box(-0.3, 0.3)})
    penalty = penalties.Product({"mix": None, "rest": penalties.L1(0.1)})
    z = {"mix": jnp.full(3, 1 / 3), "rest": jnp.zeros(3)}
    found = scanned(adajax.mirror_prox(0.2, domain=domain, penalty=penalty, average=None), field, z, 20)[1]
    for _ in range(10):
        z = step(z, field(step(z, field(z))))
    assert_close([found["mix"][-1], found["rest"][-1]], z, 1e-12)
    with pytest.raises(ValueError, match="needs a `domain` that is a simplex or a product with one"):
        answers(adajax.mirror_prox(0.2), 1, domain=BALL)
