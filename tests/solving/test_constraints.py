"""General constraints, against HiGHS, CVXPY, published optima and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import adajax
from adajax import Constraint, LinearConstraint, Minimization, Status, penalties, problems, sets

import generated
from helpers import PDHG, assert_close, assert_identical


def build(hessian, *parts):
    return problems.linear_program(*parts) if hessian is None else problems.quadratic_program(hessian, *parts)


def reference(hessian, cost, matrix, lower, upper, box):
    """The value and the multipliers, by HiGHS or Clarabel."""
    x = cp.Variable(len(cost), bounds=[box.lower, box.upper])
    low, high = np.isfinite(lower), np.isfinite(upper)
    rows = [matrix[low] @ x >= lower[low], matrix[high] @ x <= upper[high]]
    objective = cost @ x + (0 if hessian is None else cp.quad_form(x, cp.psd_wrap(hessian)) / 2)
    value, y = (
        cp.Problem(cp.Minimize(objective), rows).solve(cp.HIGHS if hessian is None else cp.CLARABEL),
        0 * cost[: len(lower)],
    )
    y[low] -= rows[0].dual_value
    y[high] += rows[1].dual_value
    return value, y


@pytest.mark.optimized
@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize("method", [None, PDHG], ids=["default", "as if large"])
def test_programs_in_mixed_units(is_quadratic, method, x64):
    for seed in range(6):
        parts = generated.program(seed, is_quadratic=is_quadratic)
        solution, (value, y) = adajax.solve(build(*parts), method, max_steps=100_000), reference(*parts)
        assert solution.converged and solution.value == pytest.approx(value, rel=1e-6)
        sizes, rows = np.abs(parts[2] / parts[2].std(axis=0)).max(axis=1), parts[2] @ solution.params
        assert np.linalg.norm(sizes * (solution.multipliers[0] - y)) < 1e-3 * np.linalg.norm(sizes * y)
        assert solution.violation == pytest.approx(np.abs(rows - rows.clip(*parts[3:5])).max(), abs=1e-12)
        assert solution.value - value <= solution.gap + 1e-7 * abs(value)
    unnamed = 0
    for seed, outcome in enumerate((Status.INFEASIBLE, Status.UNBOUNDED) * 3):
        _, _, matrix, lower, upper, box = parts = generated.program(2 * seed, outcome, is_quadratic)
        solution = adajax.solve(build(*parts), method, max_steps=100_000)
        if outcome is Status.UNBOUNDED and is_quadratic and solution.status == Status.MAX_STEPS:
            unnamed += 1  # under a stiff Hessian the drift can be too slow to settle
            assert unnamed <= 1
            continue
        assert solution.status == outcome
        if outcome is Status.UNBOUNDED:
            ray = np.asarray(solution.state.rays.descent_ray)
            rates = np.where(np.abs(matrix @ ray) < 1e-7 * np.abs(matrix) @ np.abs(ray), 0, matrix @ ray)
            assert solution.violation < 1e-4 and parts[1] @ ray < 0
            assert np.isinf(np.r_[upper[rates > 0], lower[rates < 0], box.upper[ray > 0], box.lower[ray < 0]]).all()
            continue
        d = np.asarray(solution.multipliers[0])
        slope = np.where(np.abs(d @ matrix) < 1e-7 * np.abs(d) @ np.abs(matrix), 0, d @ matrix)
        least = slope[slope > 0] @ box.lower[slope > 0] + slope[slope < 0] @ box.upper[slope < 0]
        assert least > d[d > 0] @ upper[d > 0] + d[d < 0] @ lower[d < 0]


def hs43_rows(x):
    a, b, c, d = x
    return [x @ x + a - b + c - d, x @ x + b**2 + d**2 - a - d, 2 * a**2 + b**2 + c**2 + 2 * a - b - d]


HOCK_SCHITTKOWSKI = {
    -44: lambda: Minimization(
        lambda x: x @ x + x[2] ** 2 + x @ np.array([-5.0, -5, -21, 7]),
        np.zeros(4),
        constraints=Constraint(hs43_rows, upper=[8, 10, 5]),
    ),
    0.9535288567: lambda: Minimization(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-5, 5, 0],
        sets.Box([-4.5, -4.5, -5], [4.5, 4.5, 5]),
        constraints=[Constraint(lambda x: x @ x, upper=48)],
    ),
    17.0140173: lambda: Minimization(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        sets.Box(1, 5),
        constraints=[Constraint(jnp.prod, lower=25), Constraint(lambda x: x @ x, 40, 40)],
    ),
}


@pytest.mark.parametrize("optimum", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(optimum, x64):
    solution = adajax.solve(HOCK_SCHITTKOWSKI[optimum]())
    assert solution.converged and solution.value == pytest.approx(optimum, rel=2e-7) and solution.violation < 1e-5
    if optimum == -44:
        assert_close(solution.multipliers, [1, 0, 2], 1e-5)


def test_a_frontier_in_natural_units_ends_in_a_named_conflict():
    covariance, returns, sectors = generated.market(0)

    def portfolio(floor):
        rules = dict(budget=LinearConstraint(np.ones(50), 1e6, 1e6), floor=LinearConstraint(returns, lower=floor))
        rules |= dict(caps=LinearConstraint(scipy.sparse.csr_array(sectors), upper=2.5e5))
        return Minimization(lambda x: x @ covariance @ x, np.zeros(50), sets.NonNegative(), constraints=rules)

    result = adajax.sweep(portfolio, problem_grid={"floor": [500.0, 800.0, 1100.0]})
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]
    assert "constraints['budget']" in result[2].message and "constraints['floor']" in result[2].message
    x = cp.Variable(50, nonneg=True)
    rows = [1e3 * returns @ x >= 0.8, cp.sum(x) == 1, sectors @ x <= 0.25]
    value = cp.Problem(cp.Minimize(cp.quad_form(x, 1e4 * covariance)), rows).solve(cp.CLARABEL)
    assert result.value[1] == pytest.approx(1e8 * value, rel=2e-4) and "violation" in result.to_pandas()
    assert result.multipliers["floor"][1, 0] == pytest.approx(-1e5 * rows[0].dual_value, rel=0.01)


def test_sets_and_cones_combine_with_a_domain_and_a_penalty():
    center, y = np.array([3.0, 1, -2]), cp.Variable(3)
    inside = [
        Constraint(lambda x: x, within=sets.Ball(0.9, 0.1)),
        Constraint(lambda x: (x[2] + 1, x[:2]), within=sets.SecondOrderCone()),
    ]
    problem = Minimization(
        lambda x: jnp.sum((x - center) ** 2), np.zeros(3), sets.Box(-1, 1), penalty=penalties.L1(1), constraints=inside
    )
    rows = [cp.abs(y) <= 1, cp.norm(y - 0.1) <= 0.9, cp.norm(y[:2]) <= y[2] + 1]
    value = cp.Problem(cp.Minimize(cp.sum_squares(y - center) + cp.norm1(y)), rows).solve(cp.CLARABEL)
    solution = adajax.solve(problem)
    assert solution.converged and solution.value - value <= solution.gap + 1e-6 < 0.01
    assert_close((solution.params, solution.value), (y.value, value), 2e-3)


def test_only_convex_constraints_are_called_infeasible():
    def problem(case):
        square = Constraint(lambda x: x @ x, case[0], case[1])
        return Minimization(lambda x: x @ x, np.zeros(3), constraints=[square, LinearConstraint(np.ones(3), case[2])])

    # The second is feasible, but starts at a point where the violation has no slope.
    cases = np.array([[-np.inf, 1, 10], [1, np.inf, -np.inf], [-np.inf, 34, 10]])
    result = adajax.sweep(problem, instances=cases, max_steps=500)
    assert result.status.tolist() == [Status.INFEASIBLE, Status.MAX_STEPS, Status.CONVERGED]


@pytest.mark.parametrize("fun", [jnp.prod, lambda x: jnp.exp(-jnp.sum((x - 5) ** 2))], ids=["product", "bump"])
def test_a_flat_start_proves_no_infeasibility(fun):
    problem = Minimization(jnp.sum, np.zeros(20), sets.Box(0, 10), constraints=Constraint(fun, lower=0.5))
    assert adajax.solve(problem, max_steps=500).status in (Status.MAX_STEPS, Status.CONVERGED)


def test_disjoint_discs_are_infeasible_at_any_distance():
    def discs(center):
        both = Constraint(lambda x: [x @ x, (x - center) @ (x - center)], upper=1)
        return Minimization(jnp.sum, np.zeros(2), constraints=both)

    assert np.all(adajax.sweep(discs, instances=np.geomspace(1.5, 50, 12)).status == Status.INFEASIBLE)


def test_a_function_is_unbounded_only_if_feasible_and_falling_for_ever():
    def problem(case):
        rows = LinearConstraint([[1, -1], [1, -1]], [-np.inf, case[1]], [1, np.inf])
        return Minimization(lambda x: jnp.sum(case[0] * x**2 - x), np.zeros(2), sets.NonNegative(), constraints=rows)

    result = adajax.sweep(problem, instances=np.array([[0, 0], [0, 2], [1e-9, 0]]))
    assert result.status.tolist() == [Status.UNBOUNDED, Status.INFEASIBLE, Status.CONVERGED]
    assert_close(result.params[2], [5e8, 5e8], 0.01)


def test_neither_rounding_nor_far_bounds_mislead():
    def problem(case):
        def loss(x):
            return (x["a"] - x["b"]) ** 2 - x["a"] - x["b"]

        domain = sets.Product({"a": sets.Box(0, case[0]), "b": None})
        rows = LinearConstraint([[1, 1], [0, -1]], [case[1], -case[2]])
        return Minimization(loss, {"a": 0.0, "b": 0.0}, domain, constraints=rows)

    result = adajax.sweep(problem, instances=np.array([[np.inf, 0, np.inf], [1e9, 1e8, 0], [1e3, 1e4, 0]]))
    assert result.status.tolist() == [Status.UNBOUNDED, Status.CONVERGED, Status.INFEASIBLE]


def test_odd_rows_just_work():
    """A huge row, a repeated one, a dependent one, a zero one, and bounds of 1e20."""
    matrix = np.array([[1e9, 0], [0, 1e-6], [0, 1e-6], [1, 1], [0, 0], [1, -1]])
    lower, upper = [1e9, 2e-6, 2e-6, 3, -1, -1e20], [1e9, 1e20, np.inf, 1e30, 0, 1e20]
    solution = adajax.solve(problems.linear_program([1, 1], matrix, lower, upper, sets.Box(-1e20, 1e20)))
    assert solution.converged
    assert_close(solution.params, [1, 2], 1e-3)
    no_rows = adajax.solve(problems.linear_program([1, -2], np.zeros((0, 2)), [], [], sets.Box(0, 3)))
    assert no_rows.converged and no_rows.value == -6 and no_rows.multipliers[0].shape == (0,) and no_rows.violation == 0


def test_a_huge_row_does_not_hide_another():
    rows = LinearConstraint([[1e9, 0], [0, 1]], [1e9, 1e-3])
    problem = Minimization(lambda x: 0 * x[0], [1, 0], constraints=rows)
    assert adajax.solve(problem, adajax.gda(0.1), max_steps=0).status == Status.MAX_STEPS


@pytest.mark.parametrize("is_program", [False, True])
def test_derivatives_by_bounds_and_rows(is_program, x64):
    """The least ‖x‖²/2 with a·x₀ + x₁ ≥ b has x = b(a, 1)/(1 + a²), and the multiplier −b/(1 + a²)."""

    def outcome(point):
        rows = jnp.array([[point[0], 1], [1, 0]]), jnp.array([point[1], -5])
        problem = Minimization(lambda x: x @ x / 2, np.zeros(2), constraints=LinearConstraint(*rows))
        solution = adajax.solve(
            problems.quadratic_program(np.eye(2), [0, 0], *rows) if is_program else problem, rtol=1e-10
        )
        return jnp.r_[solution.params, solution.multipliers[0], solution.value]

    def exact(point):
        a, b = point
        return b / (1 + a**2) * jnp.array([a, 1, -1, 0, b / 2])

    derivative = jax.jit(jax.jacrev(outcome))
    assert_close(derivative(jnp.array([2.0, 3])), jax.jacrev(exact)(jnp.array([2.0, 3])))


def test_a_paused_run_equals_an_unbroken_one_and_a_changed_one_starts_warm():
    def solve(budget=4.0, **options):
        return adajax.solve(problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=[budget, 1]), PDHG, **options)

    paused, whole = solve(max_steps=33), solve()
    for saved in paused, paused.state:
        assert_identical(solve(resume=saved).multipliers, whole.multipliers)
    assert_close(solve(5.0, resume=whole).params, [1, 4], 1e-3)
    module = jax.export.export(jax.jit(lambda budget: solve(budget).params), platforms=("cuda", "tpu"))(
        4.0
    ).mlir_module()
    assert "custom_call" not in module


def test_any_method_runs_on_the_lagrangian_with_minibatches():
    def problem(**noise):
        rules = [LinearConstraint([[1, 0, 0]], -1, 1), Constraint(lambda x: x[1:], [0, -np.inf], [0, 1], **noise)]
        return Minimization(lambda x: jnp.sum((x - 3) ** 2) / 2, np.zeros(3), constraints=rules)

    expected = [1, 0, 1], [2, 3, 2]
    direct = adajax.solve(problem(), adajax.extragradient(0.3, average=None))
    assert direct.converged
    assert_close((direct.params, direct.multipliers), expected, 1e-3)
    noisy = problem(estimate=lambda x, key: x[1:] + 0.1 * jax.random.normal(key, (2,)))
    result = adajax.sweep(adajax.lagrangian(noisy), optax.sgd(0.02), key=jax.random.key(0), tol=0, max_steps=2000)
    assert_close((result.params, result.value), (expected, 8.5), 0.05)
    with pytest.raises(ValueError, match="lagrangian"):
        adajax.solve(noisy)


def with_rows(*constraints):
    return Minimization(jnp.sum, np.zeros(2), constraints=list(constraints))


@pytest.mark.parametrize(
    "message, call",
    [
        ("`lower` is above `upper`", lambda: LinearConstraint([[1, 1]], 2, 1)),
        ("or one is NaN", lambda: Constraint(jnp.sum, np.nan)),
        ("`matrix` holds NaN", lambda: LinearConstraint(scipy.sparse.csr_array([[np.nan, 1]]), 0)),
        ("`upper` has shapes .* 1 rows", lambda: LinearConstraint([[1, 1]], upper=[1, 2])),
        (r"constraints\[0\]` has 3 columns", lambda: with_rows(LinearConstraint([[1, 1, 1]], 0))),
        ("`lower` has shape", lambda: adajax.solve(with_rows(Constraint(lambda x: x, [0, 0, 0])))),
        ("not a comparison", lambda: adajax.solve(with_rows(Constraint(lambda x: x > 0, 0)))),
        ("bounds or `within`", lambda: Constraint(jnp.sum, 0, within=sets.Ball(1))),
        ("`constraints` must be a list", lambda: with_rows(sets.Ball(1))),
        ("`hessian` is not symmetric", lambda: problems.quadratic_program([[1, 1], [0, 1]], [0, 0])),
        (
            "`hessian` is not symmetric",
            lambda: problems.quadratic_program(scipy.sparse.csr_array([[1, 1], [0, 1]]), [0, 0]),
        ),
        ("`hessian` has shape", lambda: problems.quadratic_program(np.eye(3), [0, 0])),
        ("cannot find the multipliers", lambda: adajax.solve(with_rows(Constraint(jnp.sum, 0)), adajax.nesterov(0.1))),
        ("has no `constraints`", lambda: adajax.lagrangian(Minimization(jnp.sum, 0.0))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
