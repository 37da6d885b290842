"""Problems whose value, or whose gradient in some entry, is 0 at the answer, so that it gives no scale."""

import itertools

import cvxpy
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import adajax
from adajax import problems, sets
from adajax.problems.snapshots import oracle_for

pytestmark = pytest.mark.optimized


def written_out(payoff):
    start = np.full(len(payoff), 1 / len(payoff))
    return adajax.MinMax(lambda p, q, a: -p @ a @ q, start, start, sets.Simplex(), sets.Simplex(), (payoff,))


def gaps_where_converged(build, payoffs):
    for payoff in payoffs:
        solution = adajax.solve(build(payoff))
        p, q = (np.asarray(part, float) for part in solution.params)
        if solution.converged:
            yield (payoff @ q).max() - (p @ payoff).min()


@pytest.mark.parametrize("build", [problems.matrix_game, written_out])
def test_rock_paper_scissors_with_any_stakes(build):
    stakes = itertools.product([1.0, 2, 3, 5], repeat=3)
    payoffs = np.array([[[0, -a, b], [a, 0, -c], [-b, c, 0]] for a, b, c in stakes])
    gaps = list(gaps_where_converged(build, payoffs))
    assert len(gaps) == 64 and max(gaps) < 1e-5


def test_random_symmetric_games():
    entries = np.random.default_rng(0).integers(-5, 6, (64, 10, 10)).astype(float)
    payoffs = entries - entries.transpose(0, 2, 1)
    gaps = list(gaps_where_converged(problems.matrix_game, payoffs))
    assert len(gaps) >= 62 and max(gaps) < 2e-5


def test_a_game_written_by_hand_gets_past_a_plateau():
    payoffs = np.array([np.random.default_rng(seed).normal(size=(12, 12)) for seed in range(100)], np.float32)
    gaps = list(gaps_where_converged(written_out, payoffs))
    assert len(gaps) >= 98 and max(gaps) < 1e-4


@pytest.mark.parametrize("build", [problems.matrix_game, written_out])
def test_a_gap_allows_for_the_rounding_of_a_rare_reply_with_high_stakes(build):
    rng = np.random.default_rng(0)
    payoffs = rng.normal(size=(60, 12, 12)) * 10 ** rng.uniform(-3, 3, (60, 12, 1))
    shares = []
    for payoff in payoffs.astype(np.float32):
        solution = adajax.solve(build(payoff), max_steps=5000)
        p, q = (np.asarray(part, float) for part in solution.params)
        if solution.converged:
            shares.append(((payoff @ q).max() - (p @ payoff).min()) / solution.gap)
    assert len(shares) >= 20 and max(shares) <= 1


MATRIX = np.random.default_rng(0).normal(size=(4, 4)) * [1, 10, 100, 1000]
AFFINE = {
    "matrix game": lambda: problems.matrix_game(MATRIX[:3]),
    "bilinear game": lambda: problems.bilinear_game(MATRIX[:3], b=MATRIX[3, :3], c=-2),
    "sequential game": problems.kuhn_poker,
    "quadratic program": lambda: problems.quadratic_program(MATRIX.T @ MATRIX, MATRIX[0]),
}


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_problem_knows_the_terms_that_its_jacobian_shows(name):
    problem = AFFINE[name]()
    start, to_tree = ravel_pytree(problem.x0)
    sizes = np.random.default_rng(1).uniform(size=start.size).astype(start.dtype)

    def operator(vector):
        return ravel_pytree(problem.operator(to_tree(vector)))[0]

    expected = np.abs(jax.jacobian(operator)(start)) @ sizes + np.abs(operator(0 * start))
    np.testing.assert_allclose(ravel_pytree(oracle_for(problem).term_sums(to_tree(sizes)))[0], expected, rtol=1e-5)


@pytest.mark.parametrize("level, weight", [(0, 0.7), (20, 0.01)])
def test_denoising_with_missing_entries(level, weight):
    rng = np.random.default_rng(0)
    for _ in range(8):
        signal, is_seen = rng.normal(size=12) + np.repeat([0, 5, 2], 4) + level, rng.permutation(12) >= 2
        solution = adajax.solve(problems.total_variation_denoising(np.where(is_seen, signal, np.nan), weight))
        x = cvxpy.Variable(12)
        misfit = cvxpy.sum_squares((x - signal)[is_seen]) / 2
        least = cvxpy.Problem(cvxpy.Minimize(misfit + weight * cvxpy.tv(x))).solve("CLARABEL")
        assert solution.converged and solution.value == pytest.approx(least, rel=1e-4)
        assert "tol" not in repr(solution).splitlines()[1]  # no gap or residual was held against one


def test_an_unfinished_run_shows_the_tolerance_that_was_asked_for():
    solution = adajax.solve(problems.matrix_game([[3, 0], [1, 2]]), adajax.gda(0.01), tol=1e-3, max_steps=20)
    assert not solution.converged and solution.tol == pytest.approx(1e-3)


@pytest.mark.parametrize("level, weight", [(1e4, 0.1), (1e4, 2), (1e5, 30)])
def test_denoising_at_a_high_level_keeps_the_solution_that_it_has_found(level, weight):
    rng = np.random.default_rng(0)
    for _ in range(8):
        signal = np.float32(rng.normal(size=12) + np.repeat([0, 5, 2], 4) + level)
        found = adajax.solve(problems.total_variation_denoising(signal, weight)).params
        x, centred = cvxpy.Variable(12), signal.astype(float) - level
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - centred) / 2 + weight * cvxpy.tv(x))).solve("CLARABEL")
        np.testing.assert_allclose(found, x.value + level, rtol=0, atol=2 * np.spacing(np.float32(level)))
