import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, problems, sets

from catalogue import CATALOGUE
from helpers import assert_close

RNG = np.random.default_rng(0)
A, B, WEIGHTS = RNG.normal(size=(100, 80)), RNG.normal(size=100), RNG.normal(size=80)


def assert_matches_differences(function, point, tol=1e-5):
    """One compiled gradient gives the values at the shifted points too."""
    point, both = np.asarray(point, float), jax.jit(jax.value_and_grad(function))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(point.size)]
    assert np.abs(differences).min() > 1e-4
    assert_close(both(point)[1], differences, tol)


@pytest.mark.parametrize(
    ("domain", "size"),
    [
        (lambda r: sets.L1Ball(r), 8),
        (lambda r: sets.L1Ball(5 * r), 80),
        (lambda r: sets.Ball(r / 2), 8),
        (lambda r: sets.Box(r / 10, np.inf), 8),
        (lambda r: sets.BoxSection(0, r / 4, 1, r), 8),
    ],
)
def test_the_answer_by_data_and_by_set_with_active_constraints(domain, size, x64):
    def outcome(theta):
        problem = problems.least_squares(A[:, :size], B + theta[0] * B**2, domain(theta[1]))
        solution = adajax.solve(problem, tol=1e-11)
        return WEIGHTS[:size] @ solution.params + solution.value / 10

    assert_matches_differences(outcome, [0.1, 0.3])


def test_a_closure_in_a_variational_inequality_in_both_modes(x64):
    def answer(offset):
        operator = lambda x: jnp.array([[1, 2.0], [-2, 1]]) @ x - offset  # noqa: E731
        return adajax.solve(adajax.VariationalInequality(operator, [0, 0], sets.NonNegative()), tol=1e-12).params

    for derivative in jax.jacrev, jax.jacfwd:
        assert_close(derivative(answer)(jnp.array([3.0, -1])), [[0.2, -0.4], [0.4, 0.2]])


def test_a_games_value_has_the_gradient_pq(x64):
    def value(payoff):
        solution = adajax.solve(problems.matrix_game(payoff), tol=1e-11)
        return solution.value, solution.params

    gradient, (p, q) = jax.grad(value, has_aux=True)(A[:6, :9])
    assert_close(gradient, np.outer(p, q), 1e-8)
    assert_matches_differences(lambda t: WEIGHTS[:6] @ value(A[:6, :9] + t[0] * A[6:12, :9])[1][0], [0.0])


def test_a_sweep_differentiates_implicitly_too(x64):
    def total(payoffs):
        result = adajax.sweep(problems.matrix_game, instances=payoffs, tol=1e-11)
        return result.value.sum(), result.params

    gradient, (p, q) = jax.grad(total, has_aux=True)(A[:8, :5].reshape(2, 4, 5))
    assert_close(gradient, p[:, :, None] * q[:, None], 1e-8)


def test_memory_does_not_depend_on_the_number_of_steps():
    def temporary_bytes(steps):
        def outcome(b):
            problem = problems.least_squares(A, b, sets.Box(0, 1))
            return adajax.solve(problem, adajax.gradient_descent(1e-3), max_steps=steps).params.sum()

        return jax.jit(jax.grad(outcome)).lower(B).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1_000_000) == temporary_bytes(100)


def test_a_fixed_run_differentiates_by_its_step_size(x64):
    def gap(rate):
        return adajax.solve(problems.matrix_game(A[:4, :5]), adajax.extragradient(rate[0]), max_steps=30, tol=0).gap

    assert_matches_differences(gap, [0.1])


@pytest.mark.parametrize(
    "name",
    [
        "adagrad_norm",
        "adagrad_diagonal",
        "ada_agd_plus",
        "ada_peg-per_coordinate",
        "adaprox",
        "barzilai_borwein",
        "with_fallback",
        "newton",
    ],
)
def test_derivatives_are_finite_at_a_zero_gradient(name):
    entry = CATALOGUE[name]

    def outcome(knob, x0):
        problem = Minimization(lambda x: jnp.sum(x**2), x0, entry.domain)
        solution = adajax.solve(problem, entry.build(knob), max_steps=6, tol=0)
        return solution.value + solution.params.sum() + solution.residual

    starts = jnp.array([[0.0, 0], [0, 0.5]])
    by_knob, by_start = jax.jit(jax.vmap(jax.grad(outcome, (0, 1)), (None, 0)))(0.25, starts)
    assert np.isfinite(by_knob).all() and np.isfinite(by_start).all()


def test_second_derivatives_in_every_order_of_modes(x64):
    def outcome(c):
        """The least x² + (x − c)² is c²/2, and the least eˣ − cx is at ln c."""
        both = adajax.solve(
            Minimization(lambda x: x[0] ** 2 + (x[0] - c) ** 2 + jnp.exp(x[1]) - c * x[1], [0.0, 0]), tol=1e-12
        )
        return jnp.array([both.value, both.params[1]])

    for outer, inner in (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd):
        assert_close(jax.jit(outer(inner(outcome)))(2.0), [1 - 1 / 2, -1 / 4], 1e-8)
    assert_close(jax.jit(jax.jacfwd(jax.hessian(outcome)))(2.0), [1 / 4, 2 / 8], 1e-8)


@pytest.mark.parametrize("domain", [sets.Ball, sets.L1Ball, sets.Simplex, lambda r: sets.BoxSection(0, r / 4, 1, r)])
def test_second_derivatives_by_a_set(domain, x64):
    def outcome(theta):
        problem = problems.least_squares(A[:, :8] + theta[0] * A[:, 8:16], B, domain(theta[1] ** 2))
        solution = adajax.solve(problem, tol=1e-12)
        return WEIGHTS[:8] @ solution.params + solution.value / 10

    assert_matches_differences(lambda theta: jax.grad(outcome)(theta).sum(), [0.1, 0.3], 1e-4)


@pytest.mark.parametrize(
    "domain", [lambda t: sets.Box(t, t), lambda t: sets.Ball(0, t), lambda t: sets.BoxSection(t, t, 0, 0)]
)
def test_a_pinned_variable_follows_its_bound_at_any_slope(domain):
    def answer(t):
        return adajax.solve(Minimization(lambda x: (x - 1) ** 2, 0.0, domain(t))).params

    assert_close(jax.jit(jax.vmap(jax.grad(answer)))(jnp.array([0.0, 1, 2])), [1, 1, 1])


def test_a_failed_run_can_be_masked():
    """The least ‖x‖²/2 − x₁ with floor + shift ≤ x₀ ≤ 5. The second run is infeasible, and the third non-finite."""

    def outcome(shift, floor, is_masked):
        problem = problems.quadratic_program(
            np.eye(2), [0, -1], [[1, 0], [1, 0]], jnp.array([floor + shift, -np.inf]), [np.inf, 5]
        )
        solution = adajax.solve(problem)
        both = jnp.array([solution.params[0] - solution.params[1], solution.value])
        return jnp.where(solution.converged | ~is_masked, both, 0)

    def total(shift, floors, is_masked):
        return jax.vmap(outcome, (None, 0, None))(shift, floors, is_masked).sum(axis=0)

    derivatives, floors = jax.jit(jax.jacrev(total, (0, 1))), jnp.array([2, 9, np.nan])
    assert_close(derivatives(0.0, floors, True), ([1, 2], [[1, 0, 0], [2, 0, 0]]), 1e-3)
    by_shift, by_floor = derivatives(0.0, floors, False)
    assert np.isnan(by_shift).all() and np.isnan(by_floor[:, 1]).all() and np.isfinite(by_floor[:, 0]).all()
    forward = jax.jit(jax.jacfwd(total))
    assert_close(forward(0.0, floors, True), [1, 2], 1e-3)
    assert np.isnan(forward(0.0, floors, False)).all()
