"""The gradient of a maximum, which compilation can turn into 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax.problems.snapshots import oracle_for


def pieces(x):
    return jnp.array([x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])])


@pytest.mark.parametrize("largest", [jnp.max, jax.jit(jnp.max), lambda values: -jnp.min(-values)])
def test_a_run_sees_the_gradient_of_the_largest_piece(largest):
    oracle = oracle_for(adajax.Minimization(lambda x: largest(pieces(x)), jnp.zeros(2)))
    gradient = jax.jit(lambda oracle, x: oracle.evaluate(x)[1])
    points = np.random.default_rng(0).uniform(-2, 2, (200, 2)).astype(np.float32)
    winners = jax.vmap(pieces)(points).argmax(axis=1)
    expected = jax.vmap(jax.jacfwd(pieces))(points)[np.arange(200), winners]
    np.testing.assert_allclose([gradient(oracle, x) for x in points], expected, rtol=1e-4, atol=1e-5)
