"""Resuming on a changed problem is a warm start that trusts nothing which it had learnt."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, sets, stored

from helpers import assert_close, assert_identical


def deviations(center, constant):
    return Minimization(lambda x: jnp.abs(x - center).sum() + constant, np.zeros(3), sets.Box(-1, 1))


def bowl(radius):
    return Minimization(lambda x: jnp.sum((x - 3) ** 2), np.zeros(4), sets.Ball(radius))


def as_format_1(solution):
    state, monitor = solution.state, solution.state.monitor
    fields = state.query, state.method, state.steps, monitor.expected_error, monitor.progress, state.bundle, state.seed
    return dataclasses.replace(solution, state=stored.RunState(*fields, state.method_id), reason=None)


FORMS = {
    "solution": lambda saved: pickle.loads(pickle.dumps(saved)),
    "state": lambda saved: saved.state,
    "format 1": as_format_1,
    "format 1 state": lambda saved: as_format_1(saved).state,
}


@pytest.mark.parametrize("form", FORMS)
def test_old_lower_bounds_certify_nothing(form):
    run = functools.partial(adajax.solve, method=adajax.adagrad_norm(), tol=0.02)
    first = run(deviations(0.3, 0.0))
    resumed = run(deviations(0.0, -0.895), resume=FORMS[form](first))
    assert first.converged and resumed.steps > first.steps and resumed.value + 0.895 <= resumed.gap
    # That one form has nothing to compare the problem by, so it goes on with its old mean, and is slow.
    assert resumed.converged or form == "format 1 state"


@pytest.mark.parametrize("form", FORMS)
def test_a_smaller_set_moves_the_answer_inside(form):
    run = functools.partial(adajax.solve, method=adajax.auto_quasi_newton() if "format" in form else None)
    resumed = run(bowl(1.0), resume=FORMS[form](run(bowl(5.0))))
    assert resumed.converged
    assert_close(resumed.params, [0.5] * 4, 1e-4)


def test_an_unchanged_format_1_run_goes_on_bit_for_bit():
    run = functools.partial(adajax.solve, deviations(0.3, 0.0), adajax.adagrad_norm(), tol=1e-6)
    old, new = (run(max_steps=50, resume=form(run(max_steps=50))) for form in (as_format_1, FORMS["solution"]))
    # Format 1 did not keep the past sizes of the entries.
    assert_identical(old.state._replace(monitor=old.state.monitor._replace(sizes=new.state.monitor.sizes)), new.state)
    assert_identical(dataclasses.replace(old, state=None), dataclasses.replace(new, state=None))


def test_the_start_and_jit_are_no_change():
    def run(center, x0, resume=None):
        problem = Minimization(lambda x: jnp.abs(x - center).sum(), x0, sets.Box(-1, 1))
        return adajax.solve(problem, adajax.adagrad_norm(), max_steps=20, tol=1e-6, resume=resume)

    first = run(0.3, np.zeros(3))
    assert jax.jit(run)(0.3, np.ones(3), first).state.method.count == 40
    assert jax.jit(run)(0.4, np.ones(3), first).state.method.count == 20


def test_data_behind_a_callback():
    center = [np.float32(5)]

    def operator(x):
        return jax.pure_callback(lambda x: np.asarray(x) - center[0], x, x, vmap_method="sequential")

    problem = adajax.VariationalInequality(operator, 0.0, sets.Box(-9, 9))
    first = adajax.solve(problem, tol=1e-4)
    center[0] = np.float32(-2)
    assert_close((first.params, adajax.solve(problem, tol=1e-4, resume=first).params), [5, -2], 1e-3)


def test_a_sweep_restarts_only_the_instances_that_changed():
    run = functools.partial(adajax.sweep, bowl, adajax.gradient_descent(0.1), max_steps=30, tol=0)
    resumed = run(instances=[5.0, 1.0], resume=run(instances=[5.0, 5.0]))
    assert resumed.state.method.count.tolist() == [60, 30] and resumed.steps.tolist() == [60, 60]
    assert_close(resumed.params, [2.5] * 4 + [0.5] * 4)


def test_an_old_run_that_failed_at_its_start_begins_again_on_mended_data():
    run = functools.partial(adajax.solve, method=adajax.adagrad_norm(), tol=0.02)
    failed = run(deviations(np.nan, 0.0))
    assert failed.status == adajax.Status.NON_FINITE
    assert run(deviations(0.3, 0.0), resume=as_format_1(failed)).converged


@pytest.mark.parametrize("tol", [0, 1e-4])
def test_a_warm_start_from_a_run_that_failed_early_in_its_batch_gets_all_its_steps(tol):
    def parabola(center):
        return Minimization(lambda x: jnp.sum((x - center) ** 2), np.zeros(3))

    grid = {"learning_rate": [1e-3, 50.0]}
    failed = adajax.sweep(parabola(1.0), adajax.gradient_descent, grid=grid, tol=0, max_steps=1000)[1]
    assert failed.status == adajax.Status.NON_FINITE and failed.steps < 500
    resumed = adajax.solve(parabola(2.0), adajax.gradient_descent(0.1), tol=tol, max_steps=500, resume=failed)
    assert_close(resumed.params, np.full(3, 2), 1e-4)
