"""`guarantee` against values worked out by hand, and what it says when a theorem does not apply."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import penalties, problems, schedules, sets

# β = 4, R = 2 and max|A| = 4. The start is uniform, and there F = (−1, −2, 1, 2), whose length is √10.
GAME = problems.matrix_game([[2, 0], [0, 4]])
# ½‖diag(1, 2)x − (3, 8)‖² from 0, so β = 4, μ = 1, x* = (3, 4) and f(0) − f* = 36.5.
FIT = problems.least_squares([[1, 0], [0, 2]], [3, 8])
# R = 10 and R∞ = 8, and nothing else is known.
TYPED = adajax.Minimization(jnp.sum, np.zeros(2), sets.Box(0, np.array([6, 8])))
NOISY = adajax.MinMax(None, 0.0, 0.0, sets.Box(0, 1), sets.Box(0, 1), estimate=lambda x, y, key: x * y)
G, SMOOTH = dict(gradient_bound=2), dict(lipschitz=4, free_minimum=True)


@pytest.mark.parametrize(
    ("method", "problem", "steps", "constants", "expected"),
    [
        (adajax.adagrad_norm(), TYPED, 100, G, 3),
        (adajax.adagrad_norm(diameter=20.0), TYPED, 100, G, 6),
        (adajax.adagrad_norm(), TYPED, 100, SMOOTH, 4.5),
        (adajax.adagrad_norm(diameter=10.0), FIT, 100, {}, 4.5),
        (adajax.adagrad_diagonal(), TYPED, 200, G, 3.2),
        (adajax.adagrad_diagonal(), TYPED, 100, SMOOTH, 10.24),
        (adajax.adagrad_diagonal(), TYPED, 200, dict(lipschitz=1, diameter=8), 1.6 * 9 * 2**0.5),
        (lambda problem: adajax.extragradient(1 / problem.known.lipschitz), GAME, 200, {}, 0.08),
        (adajax.agd_plus(0.25), FIT, 4, {}, 10),
        (adajax.agd_plus(0.25), TYPED, 4, dict(lipschitz=4), 40),
        (adajax.nesterov(0.25), FIT, 9, {}, 2),
        (adajax.nesterov(0.125), FIT, 9, {}, 4),
        (adajax.nesterov(0.25, condition_number=4), FIT, 2, {}, 12.25),
        (adajax.gradient_descent(0.25), FIT, 10, {}, 5),
        (adajax.gradient_descent(schedules.inverse_time(1.0), average="step"), TYPED, 2, G, 35),
        (adajax.gda(0.1), GAME, 100, G, 0.4),
        (adajax.extragradient(0.25), GAME, 200, {}, 0.08),
        (adajax.extragradient(0.25), GAME, 201, {}, 0.08),
        (adajax.extragradient(0.05), GAME, 200, G, 0.8),
        (adajax.extragradient(1 / 16, average=None), FIT, 4, {}, 25 * (15 / 16) ** 2),
        (adajax.ada_peg(initial_step=0.5), GAME, 101, G, 2.08),
        (adajax.ada_peg(), GAME, 101, {}, (10**0.5 + 8) + 0.02 * 10**0.5),
        (adajax.anchored_extragradient(0.25), FIT, 20, {}, 4),
        (adajax.mirror_descent(0.1), GAME, 10, {}, np.log(4) + 1.6),
        (adajax.mirror_prox(0.25), GAME, 20, {}, 0.4 * np.log(4)),
    ],
)
def test_values_by_hand(method, problem, steps, constants, expected):
    assert adajax.guarantee(method, problem, steps, **constants) == pytest.approx(expected, rel=1e-5)


def test_it_is_infinite_before_the_first_iteration_and_keeps_the_shape_of_the_steps():
    found = adajax.guarantee(adajax.extragradient(0.25), GAME, jnp.array([[0, 1], [2, 4]]))
    np.testing.assert_allclose(found, [[np.inf, np.inf], [8, 4]], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "problem", "constants", "message"),
    [
        (adajax.extragradient(0.3), GAME, {}, r"`learning_rate` ≤ 1/β = 0.25, but it is 0.3"),
        (adajax.extragradient(0.25, average=None), FIT, {}, r"≤ 1/\(4β\)"),
        (adajax.extragradient(0.01, average=None), GAME, {}, "Pass `strong_monotonicity=`"),
        (adajax.extragradient(schedules.inverse_sqrt(0.1)), GAME, {}, "constant step size"),
        (adajax.extragradient(0.1, average="linear"), GAME, {}, "`average='uniform'`"),
        (adajax.extragradient(0.1), FIT, {}, "Pass `diameter=`"),
        (adajax.extragradient(0.1), NOISY, G, "exact calls"),
        (adajax.gda(0.1), NOISY, G, "exact calls"),
        (adajax.nesterov(0.1), TYPED, {}, "Pass `lipschitz=`"),
        (adajax.nesterov(0.1), adajax.Minimization(jnp.cos, 0.0), dict(lipschitz=1), "Pass `distance=`"),
        (adajax.nesterov(0.1), GAME, {}, "a minimisation"),
        (adajax.nesterov(0.25, condition_number=2), FIT, {}, "`condition_number`"),
        (adajax.ada_peg(), TYPED, {}, "Pass `gradient_bound=`"),
        (adajax.ada_peg(per_coordinate=True), GAME, {}, "`per_coordinate=False`"),
        (adajax.ada_peg(step_scale=0.5), GAME, {}, "`step_scale=1`"),
        (adajax.ada_peg(diameter=1.0), GAME, {}, "R ≤ the method's `diameter`"),
        (adajax.adagrad_norm(), FIT, dict(diameter=5), "`diameter` in the method"),
        (adajax.gda(0.1), adajax.Minimization(jnp.cos, 0.0, sets.Box(0, 1), penalty=penalties.L1(1)), G, "`penalty`"),
        (adajax.anchored_extragradient(0.1), GAME, {}, "no `domain`"),
        (adajax.mirror_prox(0.1), TYPED, {}, "`Simplex\\(\\)`"),
        (adajax.adagrad_plus(), TYPED, G, "no theorem with explicit constants"),
        (optax.adam(0.1), TYPED, G, "no known theorem"),
        (adajax.gda(0.1), problems.linear_program([1], [[1]], lower=[0]), G, "`constraints`"),
        (adajax.gda(0.1), GAME, dict(gradient_bound=-1), "`gradient_bound`"),
    ],
)
def test_it_names_what_is_missing_or_fails(method, problem, constants, message):
    with pytest.raises(ValueError, match=message):
        adajax.guarantee(method, problem, 10, **constants)


def test_bad_steps():
    with pytest.raises(ValueError, match="`steps`"):
        adajax.guarantee(adajax.gda(0.1), GAME, [-1, 2])
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda steps: adajax.guarantee(adajax.gda(0.1), GAME, steps))(3)
