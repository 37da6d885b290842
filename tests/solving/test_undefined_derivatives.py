"""A derivative is right or NaN, and outside `jit` a NaN comes with its reason."""

import warnings

import derivatives
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, problems, sets
from adajax.solving.derivatives.system import System

from helpers import assert_close


@pytest.mark.parametrize("name", ["fit", "loose", "unfinished", "subgradient", "roads", "rows", "large roads"])
def test_generated_derivatives_are_right_or_nan_and_the_easy_ones_are_finite(name):
    errors, are_easy = derivatives.graded(name, range(4 if name.startswith("large") else 40), np.float32)
    assert not np.any(errors > 0.05) and are_easy.any() and np.isfinite(errors[are_easy]).all()


@pytest.mark.parametrize("size", [12, 300], ids=["dense", "iterative"])
def test_a_weak_direction_is_told_from_a_flat_one_and_a_singular_system_is_solved_in_its_range(size):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(2 * size, size)), full_matrices=False)

    @jax.jit
    def outcome(design, rhs):
        system = System(lambda v: v, lambda v: (design @ v) @ design, is_symmetric=True)
        return system.has_weak_direction(rhs), system.solve(rhs)

    def with_least(value, rhs=right[0]):
        values = np.r_[np.linspace(1, 0.5, size - 2), 0, value]
        return outcome(np.float32(left * values @ right), np.float32(rhs))

    assert [bool(with_least(value)[0]) for value in (0, 1e-5, 1e-4, 5e-4, 1e-3, 0.1)] == [0, 1, 1, 1, 1, 0]
    assert_close(with_least(0)[1], right[0], 1e-4)
    assert np.isnan(with_least(0, right[0] + right[-1])[1]).all()


def test_nearly_collinear_columns_give_nan_with_a_warning_and_others_their_derivative():
    a, b, c = np.float32(np.random.default_rng(0).normal(size=(3, 100)))

    def move(gap):
        answer = lambda y: adajax.solve(problems.least_squares(np.c_[a, a + gap * b], y)).params  # noqa: E731
        return jax.jvp(answer, (a + c,), (a + 0.1 * b,))[1]

    assert_close(move(1e-2), [-9, 10], 5e-3)
    with pytest.warns(RuntimeWarning, match="is NaN.*badly conditioned") as seen:
        found = move(1e-3)
    assert "`params`" in str(seen[0].message)
    assert np.isnan(found).all() and {warning.filename for warning in seen} == {__file__}


@pytest.mark.parametrize("size", [3, 201])
def test_a_kink_gives_nan_whatever_the_method(size):
    def total(a):
        problem = Minimization(lambda x: jnp.abs(x - a).sum() + x @ x / 2, jnp.zeros(size), sets.Box(-2, 2))
        return adajax.solve(problem, adajax.auto_subgradient() if size == 3 else None, rtol=1e-2).params.sum()

    with pytest.warns(RuntimeWarning, match="kink"):
        assert np.isnan(jax.grad(total)(jnp.tile(jnp.array([0.3, -0.5, 0.7]), size // 3))).all()


@pytest.mark.parametrize("field, right", [("params", 1 / 2), ("value", -np.log(2))])
def test_an_unfinished_run_has_a_derivative_only_near_the_solution_and_can_be_masked_in_silence(field, right):
    def outcome(c, steps, is_masked=False):
        problem = Minimization(lambda x: jnp.exp(x) - c * x, 5.0)
        found = adajax.solve(problem, adajax.gradient_descent(0.005), max_steps=steps)
        assert found.status == adajax.Status.MAX_STEPS
        return jnp.where(is_masked, 0, getattr(found, field))

    with pytest.warns(RuntimeWarning, match=f"`{field}` is NaN.*too far"):
        assert np.isnan(jax.grad(outcome)(2.0, 3))
    with warnings.catch_warnings(action="error"):
        assert jax.grad(outcome)(2.0, 3, is_masked=True) == 0
        assert_close(jax.grad(outcome)(2.0, 500), right, 1e-4)


def test_the_flow_of_a_link_has_a_derivative_though_those_of_its_routes_have_none(x64):
    slopes = np.linspace(1, 2, 20)

    def routes(tolls):
        def cost(x):
            return jnp.sum(slopes * x.sum(axis=1) ** 2 / 2 + tolls * x.sum(axis=1))

        return adajax.solve(Minimization(cost, jnp.zeros((20, 12)), sets.Simplex(10))).params

    by_toll = jax.grad(lambda tolls: routes(tolls)[0].sum())(jnp.zeros(20))
    assert_close(by_toll, 1 / slopes / np.sum(1 / slopes) - np.eye(20)[0], 1e-8)
    with pytest.warns(RuntimeWarning, match="not unique"):
        assert np.isnan(jax.grad(lambda tolls: routes(tolls)[0, 0])(jnp.zeros(20))).all()


def test_a_compiled_derivative_has_no_callback():
    value = jax.grad(lambda c: adajax.solve(Minimization(lambda x: (x - c) ** 2, 0.0), adajax.gda(0.1)).params)
    assert "callback" not in str(jax.make_jaxpr(value)(1.0))


def test_a_maximum_that_newtons_method_reaches_from_a_kink_is_not_taken_for_the_solution():
    def answer(a):
        found = adajax.solve(Minimization(lambda x: 1 + jnp.abs(x - a) - x**2 / 2, 1e-3, sets.Box(-1.5, 1.5)))
        return jnp.array([found.params, found.value]), found

    slopes, found = jax.jit(jax.jacfwd(answer, has_aux=True))(0.0)
    assert found.converged and abs(found.params) < 1e-4 and np.isnan(slopes).all()


def test_a_problem_with_only_an_estimate_has_no_derivative_of_its_solution():
    def answer(centre):
        problem = Minimization(None, 0.0, estimate=lambda x, key: (x - centre - jax.random.normal(key)) ** 2)
        return adajax.solve(problem, adajax.gda(0.1), key=jax.random.key(0), max_steps=20).params

    with pytest.warns(RuntimeWarning, match="only an `estimate`"):
        assert np.isnan(jax.grad(answer)(1.0))
