import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import problems, sets

from helpers import flat

KEY = jax.random.key(0)
RPS = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])


def failed(problem, **claims):
    return {found.assumption for found in adajax.diagnose(problem, KEY, **claims).counterexamples}


def test_it_catches_the_misprinted_rock_paper_scissors_operator():
    def misprinted(z):
        return -RPS @ z[1], RPS @ z[0]

    game = problems.matrix_game(RPS)
    report = adajax.diagnose(adajax.VariationalInequality(misprinted, game.x0, game.domain), KEY)
    assumption, _, x, y, _ = report.counterexample
    assert assumption == "monotone" and "check the signs" in repr(report)
    assert game.domain.contains(x) and game.domain.contains(y)
    assert (flat(misprinted(y)) - flat(misprinted(x))) @ (flat(y) - flat(x)) < -1e-3


def test_a_sound_game_passes_with_a_warning():
    report = adajax.diagnose(problems.matrix_game(RPS + 100), KEY)
    assert report.counterexample is None and "proves nothing" in repr(report)
    assert report.lipschitz == pytest.approx(3**0.5, rel=0.02)


def test_it_estimates_constants_and_tests_claimed_ones():
    problem = problems.quadratic(KEY, np.linspace(1, 10, 50))
    report = adajax.diagnose(problem, KEY, lipschitz=10, strong_monotonicity=1)
    assert report.counterexample is None
    assert 9.8 < report.lipschitz <= 10 and 1 <= report.strong_monotonicity < 1.1
    assert {"9-smooth", "1.5-strongly monotone"} <= failed(problem, lipschitz=9, strong_monotonicity=1.5)


def test_it_finds_one_negative_eigenvalue_among_a_hundred():
    spectrum = np.r_[-0.05, np.linspace(0.1, 1, 99)]
    assert failed(adajax.Minimization(lambda x: spectrum @ x**2, np.zeros(100))) == {"monotone", "convex"}


def test_it_finds_a_kink_and_a_nan():
    assert failed(adajax.Minimization(lambda x: jnp.abs(x).sum(), np.ones(3), sets.Ball(2))) == {"smooth"}
    assert "finite" in failed(adajax.Minimization(lambda x: -jnp.log(x), 1.0))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: adajax.Minimization(lambda x: jnp.sum(x**4), np.ones(3)),
        lambda: adajax.Minimization(lambda x: jnp.sum((x + 100) ** 2) - 3e4, np.zeros(3), sets.Ball(0.1)),
        lambda: adajax.VariationalInequality(
            lambda x: jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1], np.ones(3)
        ),
    ],
)
def test_overflow_cancellation_and_loops_raise_no_alarm(problem):
    assert adajax.diagnose(problem(), jax.random.key(0)).counterexample is None
