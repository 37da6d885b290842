"""`solve(problem)` with no method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adajax
from adajax import Minimization, MinMax, Status, VariationalInequality, problems, sets

from helpers import assert_close, slope

RNG = np.random.default_rng(0)
A, B, SQUARE = (RNG.normal(size=size).astype(np.float32) for size in ((40, 20), 40, (20, 20)))


def logistic(x, scale):
    return scale * jax.nn.softplus(A @ x + B).sum()


def squares(x, scale):
    return scale * jnp.sum((A @ x - B) ** 2)


def saddle(x, y, scale):
    return scale * (y @ A @ x + x @ x - y @ y / 2)


def monotone(x, scale):
    return scale * ((SQUARE - SQUARE.T) @ x + x + B[:20])


SCALED = {
    "bounded": lambda s: Minimization(logistic, np.zeros(20), sets.L1Ball(2), (s,)),
    "free": lambda s: Minimization(squares, np.zeros(20), None, (s,)),
    "min-max": lambda s: MinMax(saddle, np.ones(20), np.ones(40), sets.Ball(1), sets.Simplex(), (s,)),
    "inequality": lambda s: VariationalInequality(monotone, np.zeros(20), sets.NonNegative(), (s,)),
    "matrix": lambda s: problems.matrix_game(s * A.astype(float)),
}


@pytest.mark.parametrize("name", SCALED)
def test_scale_does_not_matter(name, x64):
    solutions = [adajax.solve(SCALED[name](scale), tol=1e-8 * scale) for scale in (1.0, 1e-6, 1e6)]
    calls = [solution.steps for solution in solutions]
    assert all(solution.converged for solution in solutions) and max(calls) < 2 * min(calls) < 10_000


def test_a_constant_in_the_payoff_does_not_matter(x64):
    solutions = [adajax.solve(problems.matrix_game(A.astype(float) + constant), tol=1e-6) for constant in (0, 10, -1e6)]
    calls = [solution.steps for solution in solutions]
    assert all(solution.converged for solution in solutions) and max(calls) < 2 * min(calls)


def test_players_of_different_scales_cost_a_bilinear_game_few_calls(x64):
    def calls(scale):
        domains = dict(x_domain=sets.Ball(1 / scale), y_domain=sets.Ball(scale), start=(np.zeros(40), np.zeros(20)))
        solution = adajax.solve(problems.bilinear_game(A.astype(float), scale * B / 9, 1 / scale, **domains), tol=1e-6)
        assert solution.converged
        return solution.steps

    assert max(calls(1e-3), calls(1e3)) < 3 * calls(1.0)


@pytest.mark.parametrize("name", SCALED)
def test_the_default_tolerance_follows_the_scale_in_float32(name):
    solutions = [adajax.solve(SCALED[name](scale)) for scale in (1.0, 1e-12, 1e12)]
    assert all(solution.converged for solution in solutions)
    assert_close([solution.params for solution in solutions[1:]], [solutions[0].params] * 2, 2e-3)


@pytest.mark.parametrize("name", SCALED)
def test_a_tolerance_below_rounding_ends_early_and_advises_x64(name):
    solution = adajax.solve(SCALED[name](1.0), tol=1e-13)
    assert solution.status == Status.PRECISION_LIMIT and solution.steps < 5000
    assert min(solution.gap, solution.residual) < 1e-4 and "jax_enable_x64" in repr(solution)


@pytest.mark.parametrize(
    ("function", "start", "domain", "least"),
    [
        (lambda x: jnp.exp(x) - x, 20, None, 1),
        (lambda x: x - jnp.log(x), 1e-6, sets.NonNegative(), 1),
        (lambda x: (x - 1) ** 4, 100, sets.Box(-200, 200), 0),
    ],
)
def test_a_steep_start_does_not_loosen_the_default_tolerance(function, start, domain, least):
    solution = adajax.solve(Minimization(lambda x: function(x).mean(), np.full(3, start), domain))
    assert solution.converged and solution.value < least + 1e-4


def test_a_start_at_the_answer_converges_at_once():
    again = adajax.solve(Minimization(squares, np.linalg.lstsq(A, B)[0], None, (1.0,)))
    assert again.converged and again.steps == 0


def test_a_huge_gradient_behind_a_boundary_does_not_pass_for_converged():
    problem = Minimization(lambda x: 1e12 * (x - 0.5) ** 2, 1.0, sets.NonNegative())
    assert_close(adajax.solve(problem).params, 0.5, 1e-4)


@pytest.mark.parametrize("method", [None, adajax.auto_extragradient(initial_step=1e3)])
def test_it_backs_off_from_non_finite_values(method):
    """Left of 0 the value is NaN while the gradient is finite."""
    solution = adajax.solve(Minimization(lambda x: 100 * x - jnp.log(x), 50.0), method)
    assert solution.converged
    assert_close(solution.params, 0.01, 1e-5)


@pytest.mark.parametrize("kind", [Minimization, VariationalInequality])
def test_only_feasible_points_are_evaluated(kind):
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x)
        return squares(x, 1.0) if kind is Minimization else monotone(x, 1.0)

    assert adajax.solve(kind(function, -np.ones(20), sets.NonNegative())).converged
    assert len(seen) > 20 and np.min(seen) >= 0


def test_restarts_make_a_textbook_method_linear(x64):
    game = problems.matrix_game(A.astype(float))
    assert adajax.solve(game, adajax.restarted(adajax.ada_extragradient()), tol=1e-8, max_steps=40_000).converged
    assert adajax.solve(game, adajax.ada_extragradient(), tol=1e-8, max_steps=40_000).gap > 1e-5


def test_restarts_keep_an_answer_feasible_where_the_queries_are_not(x64):
    solution = adajax.solve(SCALED["bounded"](1.0), adajax.restarted(adajax.nesterov(0.01), period=5), tol=1e-9)
    assert solution.converged and sets.L1Ball(2).contains(solution.params)


def absolute_deviations():
    eye = np.eye(40)
    program = scipy.optimize.linprog(
        np.r_[np.zeros(20), np.ones(40)],
        np.block([[A, -eye], [-A, -eye]]),
        np.r_[B, -B],
        bounds=[(-0.3, 0.3)] * 20 + [(0, None)] * 40,
    )
    return Minimization(lambda x: jnp.abs(A @ x - B).sum(), np.zeros(20), sets.Box(-0.3, 0.3)), program.fun


def hinge():
    signed = A[:, :5] * np.sign(B)[:, None]
    program = scipy.optimize.linprog(
        np.r_[np.zeros(5), np.ones(40) / 40],
        np.c_[-signed, -np.eye(40)],
        -np.ones(40),
        bounds=[(-2, 2)] * 5 + [(0, None)] * 40,
    )
    return problems.svm(A[:, :5].astype(float), B > 0, sets.Box(-2, 2)), program.fun


@pytest.mark.parametrize("method", [None, adajax.adagrad_norm(), adajax.universal_extragradient()])
@pytest.mark.parametrize("build", [absolute_deviations, hinge])
def test_a_non_smooth_certificate_tends_to_zero(build, method, x64):
    problem, optimum = build()
    solution = adajax.solve(problem, method, tol=0, max_steps=20_000, record_every=500)
    history = solution.history
    assert np.all(history.gap >= history.value - optimum - 1e-9)
    assert history.gap[-1] < 1e-8 if method is None else slope(history.steps, history.gap) < -0.4
    assert solution.gap < 0.2 * problem.gap(solution.params)


def test_a_non_smooth_game_gets_a_certificate(x64):
    box = sets.Box(-1, 1)
    game = MinMax(lambda x, y: jnp.abs(x - 0.3) + x * y / 2 - jnp.abs(y - 0.1), 1.0, -1.0, box, box)
    solution, line = adajax.solve(game, tol=5e-3), np.linspace(-1, 1, 2001)
    x, y = solution.params
    true_gap = jax.vmap(lambda v: game.value((x, v)))(line).max() - jax.vmap(lambda u: game.value((u, y)))(line).min()
    assert solution.converged and true_gap <= solution.gap


def test_a_non_smooth_problem_with_no_bounds_does_not_stall(x64):
    eye = np.eye(40)
    program = scipy.optimize.linprog(
        np.r_[np.zeros(20), np.ones(40)], np.block([[A, -eye], [-A, -eye]]), np.r_[B, -B], bounds=(None, None)
    )
    solution = adajax.solve(Minimization(lambda x: jnp.abs(A @ x - B).sum(), np.zeros(20)))
    assert solution.converged and solution.value == pytest.approx(program.fun, rel=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: Minimization(lambda x: -1e-9 * x, 0.0, sets.NonNegative()),
        lambda: Minimization(lambda x: x[0] ** 2 + x[1], [1, 1]),
        lambda: Minimization(lambda x: x[0] ** 2 - jnp.log(x[1]), [1, 1], sets.Box([-np.inf, 1], np.inf)),
        lambda: Minimization(lambda x: x[0], [1, 1], sets.Hyperplane([1, 1], 0)),
        lambda: MinMax(lambda x, y: -jnp.sqrt(x) - y**2, 1.0, 1.0, sets.Box(1, np.inf)),
        lambda: problems.bilinear_game([[1.0, 0]], c=[0, 1e-3]),
        lambda: Minimization(lambda x: 1e3 * (x[1] - 1) ** 2 + 1e-5 * x[0], [0, 0]),
    ],
)
def test_an_unbounded_problem_never_converges(problem):
    solution = adajax.solve(problem(), tol=1e-4, max_steps=3000)
    assert not solution.converged and np.isfinite(solution.value)


def test_running_to_the_end_of_the_floats_is_no_convergence():
    assert not adajax.solve(Minimization(lambda x: 1e3 * (x[1] - 1) ** 2 + 1e-2 * x[0], [0, 0])).converged
