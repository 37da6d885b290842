"""The stage that finishes a large matrix game by a small program."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adajax
from adajax import problems, sets
from adajax.methods.interior.matrix_game import finished

SHAPE = 160, 200


def payoffs(kind, seed=0, shape=SHAPE):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=shape)
    return {
        "normal": normal,
        "signs": np.sign(normal),
        "large and positive": 1e6 * rng.uniform(1, 9, shape),
        "tiny": 1e-60 * normal,
        "uneven": normal * 10 ** rng.uniform(-1, 1, (shape[0], 1)) * 10 ** rng.uniform(-1, 1, shape[1]),
        "sparse": normal * (rng.random(shape) < 0.03),
        "low rank": normal[:, :60] @ rng.normal(size=(60, shape[1])) + normal[:, -1:],
        "repeated actions": normal[np.arange(shape[0]) // 2][:, np.arange(shape[1]) // 2],
    }[kind]


def gap(payoff, p, q):
    p, q = (np.float64(weights) / np.sum(np.float64(weights)) for weights in (p, q))
    return ((payoff @ q).max() - (p @ payoff).min()) / payoff.std()


def by_scipy(payoff):
    rows, columns = payoff.shape
    matrix, sums = np.c_[-payoff.T / payoff.std(), np.ones(columns)], [np.r_[np.ones(rows), 0]]
    bounds = [(0, None)] * rows + [(None, None)]
    found = scipy.optimize.linprog(np.r_[np.zeros(rows), -1], matrix, np.zeros(columns), sums, [1], bounds)
    return found.x[:-1], -found.ineqlin.marginals


@pytest.mark.parametrize("dtype, enough", [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_rough_strategies_with_wrong_supports_become_exact(dtype, enough):
    rng, finish = np.random.default_rng(1), jax.jit(finished)
    for kind in "normal", "signs", "large and positive":
        payoff = payoffs(kind, shape=(40, 90))
        rough = [np.maximum(w + 2e-4 * rng.normal(size=w.shape), 0) for w in by_scipy(payoff)]
        with jax.enable_x64(dtype is np.float64):
            found = finish(dtype(-payoff), *(dtype(w / w.sum()) for w in rough))
        assert gap(payoff, *rough) > 1e-3 and gap(payoff, *found) < enough


def solved(payoff, **options):
    return adajax.solve(problems.matrix_game(payoff), tol=1e-12 * payoff.std(), **options)


@pytest.mark.parametrize("kind", ["normal", "signs", "large and positive", "tiny", "uneven"])
def test_a_generic_game_ends_exactly_in_few_steps(kind, x64):
    for payoff in (payoffs(kind, seed) for seed in range(3)):
        found = solved(payoff, max_steps=1100)
        assert found.converged and gap(payoff, *found.params) <= 1e-12


@pytest.mark.parametrize("kind", ["sparse", "low rank", "repeated actions"])
def test_a_degenerate_game_loses_nothing_by_the_try(kind, x64):
    payoff = payoffs(kind)
    before, after, later = (gap(payoff, *solved(payoff, max_steps=steps).params) for steps in (240, 241, 5000))
    assert after <= before and later <= max(before / 10, 1e-12)


def test_a_run_resumes_in_any_stage_with_the_same_bits(x64):
    payoff = payoffs("sparse")
    whole = solved(payoff, max_steps=300)
    for pause in 240, 241:
        saved = pickle.loads(pickle.dumps(solved(payoff, max_steps=pause)))
        rest = solved(payoff, max_steps=300 - pause, resume=saved)
        assert rest.steps == 300 and all(map(np.array_equal, rest.params, whole.params))


def test_it_works_under_jit_vmap_and_grad_with_linear_terms_and_other_totals():
    rng, matrices = np.random.default_rng(0), np.float32([payoffs("normal", seed) for seed in range(2)])
    b, c = (np.float32(0.1 * rng.normal(size=size)) for size in SHAPE)

    def value(matrix):
        found = adajax.solve(problems.bilinear_game(matrix, b, c, x_domain=sets.Simplex(2), y_domain=sets.Simplex(3)))
        return found.value, (found.converged, found.steps)

    slopes, (converged, steps) = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(jnp.asarray(matrices))
    assert converged.all() and np.all(steps == 241)
    for matrix, slope in zip(matrices, slopes, strict=True):
        p, q = by_scipy(-np.float64(6 * matrix + 2 * b[:, None] + 3 * c))
        np.testing.assert_allclose(slope, 6 * np.outer(p, q), atol=1e-5)
