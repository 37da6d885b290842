"""`record_at`, and the rate that a history shows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax.solving.rates import highest_floor, measured_rate

from helpers import assert_close

EPSILON, STEPS = np.finfo(np.float32).eps, [0, 1, 2, 7, 100, 101, 333]


def shrink(rate=0.01, **options):
    """After t steps, x is (1 − rate)ᵗ."""
    problem = adajax.Minimization(lambda x: x**2 / 2, 1.0)
    return adajax.solve(problem, adajax.gradient_descent(rate), record_params=True, **options)


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["direct", "jit"])
@pytest.mark.parametrize("tol", [0, 1e-9])
def test_rows_are_at_the_given_steps_and_the_run_goes_on(tol, wrap):
    found = wrap(functools.partial(shrink, record_at=[333, 0, 0.6, 1, 2, 7.2, 100, 101], max_steps=450, tol=tol))()
    assert found.history.steps.tolist() == STEPS and found.steps == 450
    assert_close((found.history.params, found.params), 0.99 ** np.r_[STEPS, 450], 1e-5)


def test_after_an_early_stop_the_last_row_repeats_and_a_resumed_run_counts_from_its_start():
    first = shrink(record_at=STEPS, max_steps=450, tol=0.5)
    assert first.history.steps.tolist() == [0, 1, 2, 7, 70, 70, 70]
    assert shrink(record_at=STEPS, max_steps=450, tol=1e-9, resume=first).history.steps[7:].tolist() == [
        70 + step for step in STEPS
    ]


def test_reverse_mode_goes_through_uneven_blocks():
    slope = jax.grad(lambda rate: shrink(rate, record_at=[3, 10], max_steps=12, tol=0).history.params.sum())(0.1)
    assert slope == pytest.approx(-3 * 0.9**2 - 10 * 0.9**9, rel=1e-5)


def test_a_method_with_two_calls_has_the_rows_that_record_every_gives():
    game, options = adajax.problems.matrix_game([[2, -1], [-1, 1]]), dict(tol=0, max_steps=333, record_params=True)
    run = functools.partial(adajax.sweep, game, adajax.extragradient, grid={"learning_rate": [0.1, 0.3]}, **options)
    every = jax.tree.map(lambda rows: rows[:, np.array(STEPS[1:]) - 1], run(record_every=1).history)
    assert_close(run(record_at=STEPS[1:]).history, every, 1e-5)


def test_by_default_a_run_is_long_enough_for_its_rows_and_shows_its_rate():
    problem = adajax.Minimization(lambda x: x**4, 1.0)
    found = adajax.solve(problem, adajax.gradient_descent(0.1), record_at=np.geomspace(1, 3e4, 30), tol=0)
    assert found.steps == found.history.steps[-1] == 30_000
    assert (found.rate(), found.rate("value")) == pytest.approx((-1.5, -2), abs=0.02)  # x falls as 1/√t
    with pytest.raises(ValueError, match="`metric`"):
        found.rate("accuracy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *((dict(record_at=steps), "must list steps") for steps in (5, [], [-1, 2], [np.nan], [[1]], "12", [True])),
        (dict(record_at=[1, 20], max_steps=10), "beyond `max_steps`"),
        (dict(record_at=[1], record_every=1), "Leave one of them out"),
    ],
)
def test_bad_steps(options, message):
    with pytest.raises(ValueError, match=f"`record_at`.*{message}"):
        shrink(**options)


def test_traced_steps_and_a_rate_without_a_history():
    with pytest.raises(TypeError, match=r"`record_at`.*NumPy"):
        jax.jit(lambda steps: shrink(record_at=steps))(jnp.arange(3))
    with pytest.raises(ValueError, match="`record_at=`"):
        adajax.solve(adajax.problems.nesterov_worst(2), adajax.gda(0.1), max_steps=0, tol=0).rate()


def test_without_a_tolerance_a_run_ends_at_its_last_row_and_rows_on_the_floor_have_no_rate():
    matrix = np.random.default_rng(0).normal(size=(30, 10))
    fit = adajax.problems.least_squares(matrix, matrix.sum(axis=1) / 7)
    found = adajax.solve(fit, adajax.gradient_descent(1 / fit.known.lipschitz), tol=0, record_at=[500, 700, 900])
    assert found.steps == 900 and found.residual > 0 and np.isnan(found.rate())


def rate_of(steps, errors):
    return measured_rate(steps, errors, highest_floor(errors, 1, 1, EPSILON))


@pytest.mark.parametrize("steps", [np.unique(np.geomspace(1, 1e6, 60).round()), np.arange(0, 10**6, 5.0)])
@pytest.mark.parametrize("exponent", [-0.5, -1, -2])
@pytest.mark.parametrize("floor", ["none", "level", "noisy", "zero", "signed"])
def test_a_rate_leaves_out_the_floor(steps, exponent, floor):
    curve, noise = np.maximum(steps, 1) ** exponent, np.random.default_rng(0).uniform(0.2, 1, len(steps))
    floors = dict(none=0, level=1e-5, noisy=1e-5 * noise, zero=-curve * (curve < 1e-5), signed=1e-5 * (noise - 0.6))
    assert rate_of(steps, 1e9 * (curve + floors[floor])) == pytest.approx(exponent, abs=0.05)


def test_a_rate_is_that_of_the_later_rows_and_shows_a_true_stall():
    steps = np.geomspace(1, 1e6, 61)
    assert rate_of(steps, np.minimum(1, 100 / steps)) == pytest.approx(-1)
    assert rate_of(steps, 0.01 + steps**-2) == pytest.approx(0, abs=1e-3)
    assert rate_of(steps, np.where(steps < 1e4, steps, np.inf)) == pytest.approx(1)
    assert rate_of(np.minimum(steps, 1000), 1 / np.minimum(steps, 1000)) == pytest.approx(-1)
    assert np.isnan(rate_of(steps[:1], steps[:1])) and np.isnan(rate_of(steps, 0 * steps))
