"""Matrix products ask for the highest precision. A user's own setting reaches the steps, and no certificate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import Minimization, problems, sets
from adajax.certificates.certify import certify
from adajax.problems.snapshots import oracle_for
from adajax.solving.run import Run, Setup
from adajax.solving.settings import checked_settings

from helpers import assert_identical
from lowering import for_cuda, loops_of_length, precisions_in

DATA = np.float32(np.random.default_rng(0).normal(size=(20, 20)))
STEPS = dict(max_steps=13, tol=0)


def fit(data, **options):
    return Minimization(lambda x: jnp.sum((data @ x - 1) ** 2), np.zeros(20), sets.Ball(1), **options)


def noisy_fit(data):
    return fit(data, estimate=lambda x, key: jnp.sum((data @ x - jax.random.normal(key, (20,))) ** 2))


def preconditioned(data):
    return optax.chain(optax.stateless(lambda g, _: data @ g), optax.sgd(0.1))


CALLS = {
    "ready-made": lambda data: adajax.solve(problems.matrix_game(data), adajax.auto_extragradient(), **STEPS),
    "a function": lambda data: adajax.solve(fit(data), adajax.nesterov(0.1), **STEPS),
    "an estimate": lambda data: adajax.solve(noisy_fit(data), adajax.gda(0.1), key=jax.random.key(0), **STEPS),
    "an optimizer": lambda data: adajax.solve(fit(data), preconditioned(data), **STEPS),
    "metrics": lambda data: adajax.solve(fit(data), adajax.nesterov(0.1), metrics=lambda x: {"y": data @ x}, **STEPS),
    "a sweep": lambda data: adajax.sweep(lambda own: fit(own @ own), adajax.nesterov(1), instances=data[None], **STEPS),
    "a path": lambda data: adajax.path(lambda scale: fit(scale * data), [1.0, 2.0], adajax.nesterov(0.1), **STEPS),
    "a problem's own value": lambda data: fit(data).value(data[0]),
    "what is known": lambda data: problems.least_squares(data, data[0]).known,
    "a derivative": jax.grad(lambda data: adajax.solve(fit(data), adajax.nesterov(0.1), **STEPS).value),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_product_of_a_run_is_at_the_highest_precision(name):
    assert precisions_in(for_cuda(CALLS[name], DATA)) == {"HIGHEST"}


@pytest.mark.parametrize("name", ["ready-made", "a function", "an estimate", "a sweep", "a path"])
def test_the_users_setting_reaches_the_steps(name):
    with jax.default_matmul_precision("tensorfloat32"):
        program = for_cuda(CALLS[name], DATA)
    (steps,) = loops_of_length(13, program)
    assert precisions_in(steps) == {"HIGH"} and "HIGHEST" in precisions_in(program)


@pytest.mark.parametrize("method", [adajax.adagrad_norm(), adajax.r_algorithm()], ids=["lower bounds", "cuts"])
def test_gradients_that_enter_a_certificate_stay_precise(method):
    with jax.default_matmul_precision("tensorfloat32"):
        (steps,) = loops_of_length(13, for_cuda(lambda data: adajax.solve(fit(data), method, **STEPS), DATA))
    assert precisions_in(steps) == {"HIGHEST"}


CHECKED = {
    "a fit": fit,
    "a lasso": lambda data: problems.lasso(data, np.ones(20), 0.1),
    "a matrix game": problems.matrix_game,
    "a program": lambda data: problems.quadratic_program(np.eye(20), np.ones(20), data, upper=1),
    "a row": lambda data: fit(data, constraints=[adajax.Constraint(lambda x: data @ x, upper=1)]),
    "a game": lambda data: adajax.Game([lambda x: x[0] @ data @ x[1]] * 2, [np.ones(20)] * 2, sets.Box(0, 1)),
}


@pytest.mark.parametrize("name", CHECKED)
def test_the_users_setting_reaches_no_check(name):
    def check(data):
        settings = checked_settings(None, None, 10, None, False, None, None, False)
        run = Run(Setup(oracle_for(CHECKED[name](data), allows_fast_steps=True), None, settings))
        start = run.start()
        _, check, _, evidence = run.checked(start.state, jnp.asarray(True), run.turns.names)
        verdict = certify(run.oracle, check.measures, run.tolerance, evidence)
        checked = run.observed(run.concluded(start, check, verdict)[0])
        return checked.status, checked.gap, checked.residual, checked.value

    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions_in(for_cuda(check, DATA)) == {"HIGHEST"}


def test_a_run_goes_on_at_another_precision_but_a_checkpoint_does_not(tmp_path):
    def run(max_steps, **options):
        return adajax.solve(fit(DATA), adajax.nesterov(0.01), max_steps=max_steps, tol=0, **options)

    def swept():
        return adajax.sweep(problems.matrix_game(DATA), adajax.gda(0.1), checkpoint=tmp_path, **STEPS)

    with jax.default_matmul_precision("tensorfloat32"):
        paused = run(5)
        swept()
    resumed = run(5, resume=paused)
    assert_identical(resumed.state.problem_id, paused.state.problem_id)
    assert resumed.state.method.count == 10
    with pytest.raises(ValueError, match="differs in its `jax_default_matmul_precision`"):
        swept()
