"""`solve` under JAX's transformations, debugging flags and generators."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import adajax
from adajax import Minimization, problems, sets

from helpers import assert_close


def by_an_ode(target):
    """The start of y′ = −y from which y(1) is the target."""
    return Minimization(
        lambda y0: (odeint(lambda y, _: -y, y0, jnp.arange(2.0), rtol=1e-6, atol=1e-6)[-1] - target) ** 2, 0.0
    )


def by_a_callback(target):
    def operator(x):
        return jax.pure_callback(lambda x, t: np.float32(x / np.e - t), x, x, target, vmap_method="sequential")

    return adajax.VariationalInequality(operator, 0.0)


def by_a_custom_vjp(target):
    @jax.custom_vjp
    def square(u):
        return u**2

    square.defvjp(lambda u: (square(u), u), lambda u, scale: (2 * u * scale,))
    return Minimization(lambda x: square(x / np.e - target), 0.0)


@pytest.mark.parametrize("build", [by_an_ode, by_a_callback, by_a_custom_vjp])
def test_jit_and_vmap_need_no_forward_derivative(build):
    found = jax.jit(jax.vmap(lambda target: adajax.solve(build(target), tol=1e-4).params))(jnp.array([1.0, 2]))
    assert_close(found, [np.e, 2 * np.e], 1e-3)


def noisy_bowl(center):
    def estimate(x, key):
        return jnp.sum((x - center - jax.random.normal(key, x.shape) / 10) ** 2)

    return Minimization(lambda x: jnp.sum((x - center) ** 2), np.zeros(2), sets.Box(-9, 9), estimate=estimate)


HEALTHY = {
    "minimization": lambda: adajax.solve(problems.least_squares(np.eye(2), [3, 2], sets.L1Ball(1))),
    "unbounded": lambda: adajax.solve(problems.nesterov_worst(3), record_every=10, max_steps=100),
    "inequality": lambda: adajax.solve(problems.braess()),
    "fixed steps under jit": lambda: jax.jit(lambda a: adajax.solve(problems.matrix_game(a), max_steps=200, tol=0))(
        np.eye(2)
    ),
    "sweep": lambda: adajax.sweep(
        problems.braess(), adajax.gda, grid={"learning_rate": [0.01, 0.02]}, tol=1.0, chunk_size=1
    )[1],
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_run_passes_the_nan_check(name):
    with jax.debug_nans():
        assert HEALTHY[name]().residual < 1


def test_a_derivative_passes_the_nan_check_and_a_real_nan_does_not():
    with jax.debug_nans():
        slope = jax.grad(lambda r: adajax.solve(problems.least_squares(np.eye(2), [3, 2], sets.L1Ball(r))).params[0])(
            2.0
        )
        assert_close(slope, 0.5, 1e-4)
        with pytest.raises(FloatingPointError, match="log"):
            adajax.solve(Minimization(jnp.log, -1.0))


@pytest.mark.parametrize("as_default", [False, True])
def test_rbg_keys_give_the_same_runs_in_any_chunks(as_default):
    with jax.default_prng_impl("rbg" if as_default else "threefry2x32"):
        key = jax.random.PRNGKey(0) if as_default else jax.random.key(0, impl="rbg")
        keys = jax.random.split(key, 4)
        run = functools.partial(
            adajax.sweep,
            lambda key: noisy_bowl(jax.random.normal(key, (2,))),
            instances=keys,
            key=key,
            max_steps=300,
            tol=0,
        )
        whole = run()
        assert_close(run(chunk_size=3).params, whole.params, 1e-5)
        assert_close(whole.params, [jax.random.normal(key, (2,)) for key in keys], 0.05)
