"""The gap against the true error from independent solvers, on 1,020 seeded problems in each precision.

It may fall short only by rounding: 8ε times the size of the terms in the objective.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adajax
from adajax import problems, sets

N, BOX = 6, sets.Box(-1, 1)


def draws(count, *shape):
    """Numbers that float32 holds exactly, so that both precisions solve the same problem."""
    rng = np.random.default_rng([count, *shape])
    values = rng.normal(size=(count, *shape))
    values[0::5] = np.round(values[0::5])  # ties and zeros
    values[1::5] *= 10 ** rng.uniform(-3, 3, values[1::5].shape[:2] + (1,) * (len(shape) - 1))  # badly scaled rows
    values[2::25] = values[2::25].mean()  # constant
    values[3::25] = values[3::25, :1]  # equal rows
    values[4::25] += 1000
    scales = 10.0 ** rng.integers(-6, 7, (count,) + (1,) * len(shape))
    return (values * scales).astype(np.float32).astype(float)


def game_error(payoff, point, _):
    p, q = point
    return (payoff @ q).max() - (p @ payoff).min(), np.abs(payoff).max()


def squares(data):
    return problems.least_squares(data[:, :N], data[:, N], BOX)


def squares_error(data, x, best):
    values = [np.sum((data[:, :N] @ v - data[:, N]) ** 2) / 2 for v in (x, best)]
    return values[0] - values[1], np.sum(np.abs(data).sum(axis=1) ** 2)


def squares_answer(data):
    data = data / max(np.abs(data).max(), 1e-300)
    return scipy.optimize.lsq_linear(data[:, :N], data[:, N], (-1, 1), method="bvls").x


def deviations(data):
    return adajax.Minimization(lambda x: jnp.abs(data[:, :N] @ x - data[:, N]).sum(), jnp.zeros(N, data.dtype), BOX)


def deviations_error(data, x, best):
    values = [np.abs(data[:, :N] @ v - data[:, N]).sum() for v in (x, best)]
    return values[0] - values[1], np.abs(data).sum()


def deviations_answer(data):
    data, eye = data / max(np.abs(data).max(), 1e-300), np.eye(len(data))
    a, b, bounds = data[:, :N], data[:, N], [(-1, 1)] * N + [(0, None)] * len(data)
    cost = np.r_[np.zeros(N), np.ones(len(data))]
    return scipy.optimize.linprog(cost, np.block([[a, -eye], [-a, -eye]]), np.r_[b, -b], bounds=bounds).x[:N]


def saddle(data):
    def function(x, y):
        return x @ data[:, :N] @ y + jnp.abs(data[:, N]) @ (x**2 - y**2) / 2

    return adajax.MinMax(function, *jnp.ones((2, N), data.dtype), BOX, BOX)


def saddle_error(data, point, _):
    """Each best response is a clipped parabola in every coordinate."""
    (x, y), curvature = point, np.abs(data[:, N])

    def best(slope):
        reply = np.clip(slope / np.maximum(curvature, 1e-200), -1, 1)
        return slope @ reply - curvature @ reply**2 / 2

    return curvature @ (x**2 + y**2) / 2 + best(x @ data[:, :N]) + best(-data[:, :N] @ y), np.abs(data).sum()


def affine(data):
    matrix = data[:, :N] - data[:, :N].T + jnp.diag(jnp.abs(jnp.diag(data)))
    return adajax.VariationalInequality(lambda x: matrix @ x + data[:, N], jnp.zeros(N, data.dtype), BOX)


def affine_error(data, x, _):
    """max over y of ⟨F(y), x − y⟩, which is concave and separable here."""
    curvature = np.abs(np.diag(data))
    slope = (data[:, :N] - data[:, :N].T + np.diag(curvature)).T @ x - data[:, N]
    y = np.clip(slope / np.maximum(2 * curvature, 1e-200), -1, 1)
    return data[:, N] @ x + slope @ y - curvature @ y**2, np.abs(data).sum()


FAMILIES = {
    "games": (problems.matrix_game, draws(250, 5, 7), game_error, None),
    "1 x n games": (problems.matrix_game, draws(50, 1, 7), game_error, None),
    "least squares": (squares, draws(200, 5, N + 1), squares_error, squares_answer),
    "absolute deviations": (deviations, draws(120, 10, N + 1), deviations_error, deviations_answer),
    "min-max": (saddle, draws(200, N, N + 1), saddle_error, None),
    "inequalities": (affine, draws(201, N, N + 1)[:200], affine_error, None),
}


@functools.cache
def reference_answers(name):
    _, data, _, answer = FAMILIES[name]
    return [answer and np.clip(answer(instance), -1, 1) for instance in data]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_gap_is_never_below_the_true_error(name, dtype):
    build, data, error_of, _ = FAMILIES[name]
    with jax.enable_x64(dtype is np.float64):
        run = jax.jit(jax.vmap(lambda d: adajax.solve(build(d), max_steps=800, record_every=8, record_params=True)))
        result = jax.tree.map(np.asarray, run(data.astype(dtype)))
    assert not np.any(result.status == adajax.Status.NON_FINITE)
    assert np.all(result.gap[result.converged] <= result.tol[result.converged])
    if name == "absolute deviations":  # the default tolerance is out of reach at a kink
        assert np.mean(result.gap <= result.history.gap[:, 0] / 10) > 0.7
    else:
        assert result.converged.mean() > 0.7  # a fifth are badly scaled
    for index, (instance, best) in enumerate(zip(data, reference_answers(name), strict=True)):
        for row in (0, 2, 10, 40, -1):
            point = jax.tree.map(lambda leaf, at=(index, row): leaf[at].astype(float), result.history.params)
            error, size = error_of(instance, point, best)
            assert result.history.gap[index, row] >= error - 8 * np.finfo(dtype).eps * size, (index, row)
