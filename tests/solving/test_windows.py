"""Windows, on stub work: each run counts its steps up to a number that its data give."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax._base.control import sum_over_runs
from adajax.solving import bar, driver, windows
from adajax.solving.batch import EVERY_AXES, Batch

from helpers import assert_identical, compilations

BALLAST = 600  # numbers in each run's state, so that a window has the fewest runs


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    """An accelerator's window would hold each of these batches whole."""
    monkeypatch.setattr(windows, "_NUMBERS_ON_AN_ACCELERATOR", windows._NUMBERS_ON_A_CPU)


def counting_batch(cases, points, seed=0):
    """The batch, its first state, and each run's number. One run in twenty is slow."""
    rng = np.random.default_rng(seed)
    slow = np.where(rng.random((cases, points)) < 0.05, 500, 0)
    data = np.int32(2), rng.integers(0, 9, cases), rng.integers(0, 9, points), slow
    zeros = jnp.zeros((cases, points), int)
    state = dict(count=zeros, is_done=zeros > 0, company=zeros, ballast=jnp.zeros((cases, points, BALLAST)))
    return Batch(data, zeros > 0, EVERY_AXES), state, data[0] + data[1][:, None] + data[2] + data[3]


def count_up(data, state, budget, least_runs):
    """`company` adds up how many runs went on together with this one, and so tells one schedule from another."""

    def goes_on(carry):
        return (sum_over_runs(~carry[0]["is_done"]) > least_runs) & (budget is None or carry[1] < budget)

    def step(carry):
        state, moves = carry[0], ~carry[0]["is_done"]
        count, company = state["count"] + moves, state["company"] + moves * sum_over_runs(moves)
        return state | dict(count=count, is_done=count >= sum(data), company=company), carry[1] + 1

    return jax.lax.while_loop(goes_on, step, (state, jnp.int32(0)))


@jax.jit
def served(batch, state, budget=None):
    return windows.in_windows(batch, count_up, state, lambda state, _: ~state["is_done"], budget)


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (203, 1), (1, 203), (41, 3), (3, 70)])
def test_each_run_gets_its_own_data_and_all_its_steps(shape):
    batch, state, expected = counting_batch(*shape)
    found = served(batch, state)
    np.testing.assert_array_equal(found.state["count"], expected)
    assert not found.is_paused.any()


def test_windows_under_the_callers_vmap():
    batches, states, expected = zip(*(counting_batch(70, 1, seed) for seed in range(3)), strict=True)
    found = jax.vmap(served)(*(jax.tree.map(lambda *leaves: jnp.stack(leaves), *own) for own in (batches, states)))
    np.testing.assert_array_equal(found.state["count"], expected)


def test_slow_runs_hold_up_only_a_window():
    batch, state, expected = counting_batch(1000, 1)
    assert windows.window_shape(batch, state) == (16, 1)
    # Three quarters of a window are busy, except while the last runs end.
    assert 16 * served(batch, state).spent.max() <= expected.sum() * 4 / 3 + 16 * expected.max()


@pytest.mark.parametrize("budget", [1, 37, 600])
def test_a_pause_changes_no_window(budget):
    batch, state, _ = counting_batch(203, 1)
    found, calls = served(batch, state, budget), 1
    while found.is_paused.any():
        found, calls = served(batch, found.state, budget), calls + 1
    assert calls > 1
    assert_identical(found.state, served(batch, state).state)


@pytest.mark.parametrize(
    ("runs", "numbers_of_a_case", "expected"),
    [((100, 16), 10, (1, 16)), ((100, 3), 10, (8, 3)), ((4, 64), 10, (1, 16)), ((4, 64), 10**6, (1, 64))],
)
def test_grid_points_stay_together_where_they_share_much(runs, numbers_of_a_case, expected):
    data = np.empty((runs[0], numbers_of_a_case))
    batch = Batch((data,), np.zeros(runs, bool), ((True, False),))
    assert windows.window_shape(batch, np.empty((*runs, BALLAST))) == expected


def test_a_sweep_compiles_one_loop_and_its_results_do_not_depend_on_the_clock(monkeypatch):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(64, 40, 21)) * np.where(np.arange(64) % 20, 1, 0.2)[:, None, None]
    instances = matrices, rng.normal(size=(64, 40))
    run = functools.partial(
        adajax.sweep, lambda own: adajax.problems.least_squares(*own), adajax.gradient_descent(5e-3), tol=1e-3
    )
    with compilations() as seen:
        first = run(instances=instances)
    assert seen.count("jit(blocks)") == 1 and first.converged.all() and first.steps.max() > 10 * np.median(first.steps)
    exact = [np.linalg.lstsq(*own)[0] for own in zip(*instances, strict=True)]
    np.testing.assert_allclose(first.params, exact, atol=2e-2)

    monkeypatch.setattr(driver, "_SECONDS_OF_A_CALL", 0)
    assert_identical(run(instances=instances), first)

    shown = []
    monkeypatch.setattr(bar.Bar, "show", lambda self, steps: shown.append(steps))
    run(instances=instances, max_steps=20, progress=True)
    assert shown[0] <= 5 and max(shown) == 20  # the first window's runs are a quarter of all
