"""Many leaves and many constraints as a few vectors: the packed problem alone, and then whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import adajax
from adajax import Constraint, LinearConstraint, Minimization, Status, penalties, sets
from adajax.certificates.measure import measure
from adajax.problems.dense import dense_rows
from adajax.problems.packing import packed
from adajax.problems.snapshots import oracle_for

from helpers import assert_close, assert_identical

RNG = np.random.default_rng(0)
TARGET, POINT, WEIGHTS = np.float32([2 * RNG.normal(size=9), RNG.normal(size=9), RNG.uniform(0.5, 1, 9)])
MATRIX = np.float32(RNG.normal(size=(10, 9)))


def as_tree(w):
    return {"a": w[0], "b": w[1:5].reshape(2, 2), "c": (w[5:7], w[:0], None), "d": w[7], "e": w[8:]}


def as_vector(tree):
    return ravel_pytree(tree)[0]


def distance(tree, target=TARGET):
    return jnp.sum((as_vector(tree) - target) ** 2) / 2


START = as_tree(np.zeros(9, np.float32))
BY_PART = dict.fromkeys(START)
GEOMETRIES = {
    "everything": (None, None, True),
    "a box": (sets.Box(-0.3, as_tree(WEIGHTS)), None, True),
    "a box for one part": (sets.Product(BY_PART | {"b": sets.NonNegative()}), None, True),
    "a ball": (sets.Ball(1, as_tree(WEIGHTS)), None, True),
    "an l1 ball": (sets.L1Ball(1), None, True),
    "a simplex": (sets.Simplex(2), None, True),
    "a halfspace": (sets.Halfspace(as_tree(POINT), -1), None, True),
    "a section": (sets.BoxSection(0, 1, as_tree(WEIGHTS), 2), None, True),
    "a net": (sets.Box(-1, 1), penalties.ElasticNet(as_tree(WEIGHTS), 0.5), True),
    "a weight for each part": (None, penalties.L1(dict(zip(START, WEIGHTS, strict=False))), True),
    "a ball for one part": (sets.Product(BY_PART | {"b": sets.Ball(1)}), None, False),
    "a penalty for one part": (None, penalties.Product(BY_PART | {"b": penalties.L1(1)}), False),
}


@jax.jit
def measures_after_a_step(oracle, x):
    z = oracle.x_layout.to_vector(x)
    z = oracle.geometry.step(z, oracle.evaluate(z)[1], 0.3)
    found = measure(oracle, z)
    return oracle.stated(z), found.value, jnp.nan_to_num(found.gap, posinf=-1), found.residual


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_packed_problem_has_the_steps_and_the_measures_of_the_stated_one(name):
    domain, penalty, is_flat = GEOMETRIES[name]
    stated = oracle_for(Minimization(distance, START, domain, penalty=penalty, lower_bound=0))
    flat = packed(stated)
    assert len(jax.tree.leaves(flat.x0)) == (1 if is_flat else 6)
    assert_close(*(measures_after_a_step(oracle, as_tree(POINT)) for oracle in (flat, stated)), 1e-4)


@pytest.mark.parametrize("penalty", [None, penalties.L1(0.1)])
def test_two_players_are_packed_apart(penalty):
    def saddle(x, y):
        return distance(x) + jnp.vdot(y, (MATRIX @ as_vector(x)).reshape(2, 5))

    y0 = np.full((2, 5), 0.2, np.float32)
    stated = oracle_for(adajax.MinMax(saddle, START, y0, sets.Box(-1, 1), sets.Simplex(axis=1), x_penalty=penalty))
    flat = packed(stated)
    assert [part.shape for part in flat.x0] == [(9,), (2, 5)]
    assert_close(*(measures_after_a_step(oracle, (as_tree(POINT), y0)) for oracle in (flat, stated)), 1e-4)


def test_a_point_of_few_leaves_stays_as_it_is():
    few = oracle_for(Minimization(distance, np.split(TARGET, 3)))
    assert packed(few) is few


def mixed_constraints():
    """Every kind comes more than once, and no two of a kind are neighbours."""

    def squared(row, limit):
        return Constraint(lambda x: (row @ as_vector(x)) ** 2, upper=limit)

    return {
        "a": LinearConstraint(MATRIX[0], upper=0.5),
        "b": squared(MATRIX[1], 1),
        "c": LinearConstraint(scipy.sparse.csr_array(MATRIX[2:4]), -1, [1, 2]),
        "d": Constraint(lambda x: {"p": x["b"] ** 2, "q": x["a"]}, upper={"p": 2, "q": 0.1}),
        "e": LinearConstraint(MATRIX[4:6], [0.2, -np.inf], [0.2, 1]),
        "f": squared(MATRIX[6], 4),
        "g": LinearConstraint(sparse.BCOO.fromdense(MATRIX[7], nse=12), upper=1),
        "h": Constraint(lambda x: x["c"][0], within=sets.Ball(1)),
        "i": LinearConstraint(np.zeros((0, 9))),
    }


def test_stacked_rows_have_the_values_the_gradients_and_the_bounds_of_the_stated_ones():
    constraints = mixed_constraints()
    stated = oracle_for(Minimization(distance, START, constraints=constraints))
    flat = packed(stated)
    assert [part.shape for part in flat.x0[1]] == [(3,), (7,), (3,), (2,), (0,)]
    assert flat.constraint_numbers().tolist() == [1, 5, 5, 2, 6, 4, 4, 4, 4, 4, 3, 3, 7, 8, 8]

    @jax.jit
    def seen(oracle, x, y):
        c, gradient = oracle.constraints.evaluate(oracle.x_layout.to_vector(x), oracle.y_layout.to_vector(y))
        violations = oracle.constraints.violations(c)
        return oracle.y_layout.to_tree(c), oracle.y_layout.to_tree(violations), oracle.x_layout.to_tree(gradient)

    y = jax.tree.map(lambda leaf: np.float32(RNG.normal(size=leaf.shape)), stated.x0[1])
    assert_close(*(seen(oracle, as_tree(2 * POINT), y) for oracle in (flat, stated)), 1e-4)

    del constraints["h"]  # the dense methods need bounds
    flat = packed(oracle_for(Minimization(distance, START, constraints=constraints)))
    expected = jax.jit(jax.jacfwd(lambda x, y: as_vector(flat.constraints.evaluate(x, y)[0])))(POINT, flat.x0[1])
    assert_close(jax.jit(lambda x: dense_rows(flat).jacobian(x))(POINT)[:-1], expected, 1e-4)


def test_the_padding_of_a_traced_sparse_matrix_does_not_reach_the_next_one():
    @jax.jit
    def values(matrices):
        constraints = [LinearConstraint(sparse.BCOO.fromdense(own, nse=30), upper=1) for own in matrices]
        oracle = packed(oracle_for(Minimization(distance, POINT, constraints=constraints)))
        return measure(oracle, oracle.x0).rows

    assert_close(values(MATRIX.reshape(5, 2, 9)), (MATRIX @ POINT,), 1e-5)


def test_alike_functions_may_each_read_a_random_key():
    keys = list(jax.random.split(jax.random.key(0), 5))
    constraints = [Constraint(lambda x, key=key: jax.random.normal(key, (9,)) @ x, upper=1) for key in keys]
    oracle = packed(oracle_for(Minimization(distance, POINT, constraints=constraints)))
    expected = np.stack([jax.random.normal(key, (9,)) for key in keys]) @ POINT
    assert_close(measure(oracle, oracle.x0).rows, (expected,), 1e-5)


def test_a_run_without_constraints_gives_the_stated_tree_also_in_a_comparison():
    def problem(target):
        return Minimization(lambda x: distance(x, target), START, sets.NonNegative())

    found = adajax.solve(problem(TARGET), resume=adajax.solve(problem(TARGET), max_steps=1))
    assert_close(found.params, as_tree(np.maximum(TARGET, 0)), 1e-3)
    methods = {"default": None, "descent": adajax.gradient_descent(1.0)}
    for result in adajax.compare(problem, methods, instances=np.stack([TARGET, POINT])).values():
        assert_close(result[1].params, as_tree(np.maximum(POINT, 0)), 1e-3)


@pytest.mark.parametrize("first, second", [(None, adajax.auto_stochastic()), (adajax.auto_stochastic(), None)])
def test_a_run_keeps_its_form_when_the_default_and_its_method_by_name_take_turns(first, second):
    problem = Minimization(None, START, estimate=lambda x, key: distance(x, TARGET + jax.random.normal(key, (9,))))
    whole, half = (adajax.solve(problem, first, max_steps=steps, key=jax.random.key(0)) for steps in (40, 20))
    assert_close(adajax.solve(problem, second, max_steps=20, resume=half).params, whole.params, 1e-5)


def limited(target=TARGET, limit=1.0):
    def squared(row):
        return Constraint(lambda x: (row @ as_vector(x)) ** 2, upper=limit)

    rows = [LinearConstraint(row, upper=limit) if at % 2 else squared(row) for at, row in enumerate(MATRIX[:6])]
    return Minimization(lambda x: distance(x, target), START, constraints=dict(zip("uvwxyz", rows, strict=True)))


def by_scipy(target=TARGET, limit=1.0):
    def slack(w):
        return limit - np.where(np.arange(6) % 2, MATRIX[:6] @ w, (MATRIX[:6] @ w) ** 2)

    options = dict(method="SLSQP", jac=lambda w: w - target, constraints={"type": "ineq", "fun": slack}, tol=1e-14)
    return scipy.optimize.minimize(lambda w: np.sum((w - target) ** 2) / 2, np.zeros(9), **options)


def test_a_run_reports_in_the_stated_containers_and_goes_on_from_a_solution_or_a_bare_state():
    def run(**options):
        metrics = lambda x, last: {"a": x["a"], "b": last["b"]}  # noqa: E731
        return adajax.solve(limited(), record_every=1, record_params=True, metrics=metrics, **options)

    whole, paused, expected = run(), run(max_steps=2), by_scipy()
    assert whole.converged and whole.state.query[0].shape == (9,)
    assert_close(whole.params, as_tree(np.float32(expected.x)), 2e-3)
    assert_identical(jax.tree.map(lambda rows: rows[-1], whole.history.params), whole.params)
    # The multipliers cancel the gradient only if each has come back to its own constraint.
    y, products = np.hstack(list(whole.multipliers.values())), MATRIX[:6] @ expected.x
    assert [np.shape(own) for own in whole.multipliers.values()] == [(), (1,)] * 3
    np.testing.assert_allclose(y * np.where(np.arange(6) % 2, 1, 2 * products) @ MATRIX[:6], -expected.jac, atol=0.01)
    for saved in paused, paused.state:
        resumed = run(resume=saved)
        assert_identical((resumed.params, resumed.multipliers), (whole.params, whole.multipliers))


def test_derivatives_reach_the_data_and_the_stacked_bounds(x64):
    def answer(target, limit):
        found = adajax.solve(limited(target, limit))
        return jnp.append(as_vector(found.params), found.value)

    target, step = np.float64(TARGET), 1e-3
    ends = [by_scipy(target + sign * step * POINT, 1 + sign * step) for sign in (1, -1)]
    expected = np.subtract(*(np.append(end.x, end.fun) for end in ends)) / (2 * step)
    np.testing.assert_allclose(jax.jvp(answer, (target, 1.0), (np.float64(POINT), 1.0))[1], expected, atol=2e-3)


def test_a_sweep_of_packed_problems_goes_on_from_its_state():
    def run(**options):
        return adajax.sweep(lambda limit: limited(limit=limit), instances=[0.5, 2.0], **options)

    found = run(resume=run(max_steps=2).state)
    np.testing.assert_allclose(found.value, [by_scipy(limit=limit).fun for limit in (0.5, 2.0)], rtol=1e-3)
    assert found.converged.all() and found.params["b"].shape == (2, 2, 2) and found.multipliers["v"].shape == (2, 1)


def test_a_failure_names_the_stated_constraint_and_a_ray_has_the_stated_shapes():
    def solved(shifts):
        roots = [Constraint(lambda x, shift=shift: jnp.sqrt(x["a"] + shift), lower=1e-3) for shift in shifts]
        rows = [LinearConstraint(row, upper=1) for row in np.eye(9)[:2]]
        constraints = [roots[0], rows[0], roots[1], rows[1], roots[2]]
        return adajax.solve(Minimization(lambda x: -x["d"], START, constraints=constraints))

    for shifts, name in ([1.0, -1.0, 1.0], "constraints[2]"), ([1.0, 1.0, 0.0], "constraints[4]"):
        failed = solved(shifts)
        assert failed.status == Status.NON_FINITE and name in failed.message
    endless = solved([1.0, 2.0, 3.0])
    assert endless.status == Status.UNBOUNDED and endless.state.rays.descent_ray["d"] > 0
