"""Ctrl-C ends a call soon, and loses nothing."""

import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Status, problems, sets
from adajax.solving import driver

from helpers import assert_identical, start_python

GAME = problems.matrix_game(np.random.default_rng(0).normal(size=(20, 30)))
KINKED = adajax.Minimization(lambda x: jnp.abs(x - jnp.arange(8)).max() + x @ x / 50, np.ones(8), sets.Ball(20))
RUNS = {
    "a named method": (GAME, adajax.extragradient(0.01), dict(tol=1e-6, check_every=1000, record_every=3000)),
    "a default with stages": (KINKED, None, {}),
    "tol=0": (GAME, adajax.extragradient(0.01), dict(tol=0, record_every=100)),
}


@pytest.fixture(autouse=True)
def as_at_a_terminal():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c(monkeypatch, at_call):
    """It comes during a compiled call, each of which takes as few steps as it can."""
    calls, call = [], driver.Driver._call

    def interrupted(self, *arguments):
        calls.append(None)
        if len(calls) == at_call:
            signal.raise_signal(signal.SIGINT)
        return call(self, *arguments)

    monkeypatch.setattr(driver.Driver, "_call", interrupted)
    monkeypatch.setattr(driver, "_SECONDS_OF_A_CALL", 0)


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_goes_on_as_if_nothing_had_happened(name, monkeypatch):
    problem, method, options = RUNS[name]
    interrupted = []
    for at_call in 1, 2, 3, 4, 5, 20:
        with monkeypatch.context() as patch, pytest.raises(adajax.SolveInterrupted, match="`result`") as caught:
            press_ctrl_c(patch, at_call)
            adajax.solve(problem, method, max_steps=3000, **options)
        interrupted.append(caught.value.result)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    whole = adajax.solve(problem, method, max_steps=3000, **options)
    for so_far in interrupted:
        assert so_far.status == Status.MAX_STEPS and so_far.gap >= problem.gap(so_far.params) * 0.999
    assert 0 < so_far.steps < whole.steps and so_far.gap < interrupted[0].gap
    resumed = adajax.solve(problem, method, max_steps=3000 - int(so_far.steps), resume=so_far.state, **options)
    assert_identical(
        (resumed.params, resumed.steps, resumed.state.method), (whole.params, whole.steps, whole.state.method)
    )


def test_the_length_of_a_call_changes_no_bit(monkeypatch):
    usual = adajax.solve(KINKED, max_steps=3000)
    monkeypatch.setattr(driver, "_SECONDS_OF_A_CALL", 0)
    assert_identical(adajax.solve(KINKED, max_steps=3000), usual)


def test_a_handler_of_the_users_is_left_alone(monkeypatch):
    presses = []
    press_ctrl_c(monkeypatch, at_call=2)
    signal.signal(signal.SIGINT, lambda *_: presses.append(None))
    assert adajax.solve(KINKED, max_steps=3000).converged and len(presses) == 1


ENDLESS = """
import signal, adajax, jax
signal.signal(signal.SIGINT, signal.default_int_handler)
game = adajax.problems.random_matrix_game(jax.random.key(0), 200)
for call in adajax.solve, adajax.sweep:
    run = lambda steps: call(game, adajax.gda(0.1, average=None), tol=1e-9, max_steps=steps, check_every=10**9)
    run(5)
    try:
        print("running", flush=True)
        run(2 * 10**9)
    except KeyboardInterrupt as interrupt:
        print(type(interrupt).__name__, flush=True)
"""


def test_a_process_that_would_run_for_days_ends_on_ctrl_c():
    process = start_python("-c", ENDLESS, PYTHONUNBUFFERED="1")
    try:
        for name in "SolveInterrupted", "KeyboardInterrupt":
            assert process.stdout.readline() == "running\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == f"{name}\n"
        assert process.wait(timeout=120) == 0
    finally:
        process.kill()
