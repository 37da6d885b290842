"""`step_scale`, on the adaptive methods that take it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import penalties, problems, sets

from helpers import assert_close, scanned

pytestmark = pytest.mark.usefixtures("x64")

SLOPE, SCALES, BOX = np.array([3.0, -4.0]), np.array([0, 0.5, 2, 0.25, 0, 0]), sets.Box(-1e6, 1e6)
FIRST = dict(initial_step=0.1)


def schedule(count):
    return jnp.asarray(SCALES)[count]


def queries(method, updates):
    return np.asarray(scanned(method, lambda _: SLOPE, jnp.zeros(2), updates, domain=BOX)[0])


@pytest.mark.parametrize(
    ("build", "options", "calls", "steps"),
    [
        (adajax.adagrad_norm, dict(diameter=1.0), 1, 1 / (5 * np.sqrt(np.arange(1, 7)))[:, None]),
        (adajax.adagrad_diagonal, dict(diameter=1.0), 1, 1 / np.outer(np.sqrt(np.arange(1, 7)), np.abs(SLOPE))),
        (adajax.adagrad_plus, FIRST, 1, 0.1),
        (adajax.adagrad_plus, FIRST | dict(per_coordinate=True), 1, 0.1),
        (adajax.universal_extragradient, FIRST, 2, 0.1),
        (adajax.ada_extragradient, FIRST, 2, 0.1),
        (adajax.adaprox, FIRST, 2, 0.1),
        (adajax.ada_peg, FIRST, 1, 0.1),
    ],
)
def test_each_iteration_moves_by_its_own_scale(build, options, calls, steps):
    """On a constant slope in a huge box, only AdaGrad shortens its steps."""
    for scale, factors in (schedule, SCALES), (0.5, np.full(6, 0.5)):
        expected = -np.cumsum(factors[:, None] * steps * SLOPE, axis=0)
        assert_close(queries(build(step_scale=scale, **options), 6 * calls)[calls - 1 :: calls], expected, 1e-9)


def test_dual_averaging_stays_where_it_is_once_the_scale_is_0():
    """Each gradient and each share of the penalty enters with the weight scale·t/2."""
    method = adajax.ada_agd_plus(step_scale=schedule, average="last", penalty=penalties.L1(1.0), **FIRST)
    found = scanned(method, lambda _: SLOPE, jnp.zeros(2), 6, domain=BOX)[1]
    assert_close(found, -0.1 * np.outer(np.cumsum(SCALES * np.arange(1, 7) / 2), [2, -3]), 1e-9)


def test_the_answer_of_dual_averaging_has_the_scaled_weights_too():
    """Under noise z swings widely. If its weight went on growing, the answer would drift to wherever z had stopped."""
    weights = SCALES * np.arange(1, 7) / 2
    z = -0.1 * np.outer(np.cumsum(weights), SLOPE)
    found = scanned(adajax.ada_agd_plus(step_scale=schedule, **FIRST), lambda _: SLOPE, jnp.zeros(2), 6, domain=BOX)[1]
    assert_close(found[1:], np.cumsum(weights[:, None] * z, axis=0)[1:] / np.cumsum(weights)[1:, None], 1e-9)


def test_a_constant_schedule_is_a_number():
    problem = problems.lasso(np.eye(3) + 0.5, [1, 2, -3], 0.1)
    found = [
        adajax.solve(problem, adajax.ada_agd_plus(diameter=9.0, step_scale=scale), tol=0, max_steps=20).params
        for scale in (0.3, optax.constant_schedule(0.3))
    ]
    assert_close(*found, 1e-10)


def test_it_can_be_swept_and_differentiated():
    game = problems.matrix_game([[2, -1], [-1, 1]])

    def gaps(scales):
        return adajax.sweep(game, adajax.ada_peg, grid={"step_scale": scales}, tol=0, max_steps=5).gap

    scales = jnp.array([0.3 - 1e-6, 0.3, 0.3 + 1e-6])
    found, slopes = jax.jvp(gaps, (scales,), (jnp.ones(3),))
    assert slopes[1] == pytest.approx(float(found[2] - found[0]) / 2e-6, rel=1e-5) and slopes[1] != 0


@pytest.mark.parametrize("scale", [-1.0, "cosine", optax.scale(0.5)])
def test_a_bad_scale(scale):
    with pytest.raises((TypeError, ValueError), match="`step_scale`"):
        adajax.ada_agd_plus(step_scale=scale)
