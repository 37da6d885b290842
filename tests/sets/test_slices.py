"""Sets with a total for each slice, against the plain set on each slice alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import sets
from adajax.problems.dense import dense_rows
from adajax.problems.snapshots import oracle_for

from helpers import assert_close

RNG = np.random.default_rng(0)
X, METRIC, TOTALS = RNG.normal(size=(3, 20)), RNG.uniform(0.1, 3, (3, 20)), np.array([1.0, 4.0, 0.5])
SETS = {
    "simplex": sets.Simplex,
    "floored": lambda total, axis=None: sets.FlooredSimplex(0.01, total, axis),
    "section": lambda total, axis=None: sets.BoxSection(0, 0.3, 2, total, axis),
}


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("name", SETS)
def test_each_slice_is_a_set_of_its_own(name, axis, x64):
    @jax.jit
    def operations(domain, x, metric):
        sizes = domain.support(x), domain.diameter(x) ** 2, domain.diameter(x, np.inf)
        return domain.project(x), domain.project(x, metric), jnp.stack(sizes)

    plain, weighted, sizes = map(np.array, zip(*map(operations, map(SETS[name], TOTALS), X, METRIC), strict=True))
    turned = np.transpose if axis == 0 else np.asarray
    expected = turned(plain), turned(weighted), sizes[:, :2].sum(axis=0), sizes[:, 2].max()
    assert_close(operations(SETS[name](TOTALS, axis), turned(X), turned(METRIC)), expected, 1e-12)


@pytest.mark.parametrize("name", SETS)
def test_a_total_for_each_leaf_and_its_derivative(name):
    def sums(totals):
        found = SETS[name](totals, 1).project({"a": X, "b": X[:2]})
        return jax.tree.map(lambda leaf: leaf.sum(axis=1) * (2 if name == "section" else 1), found)

    totals = {"a": jnp.asarray(TOTALS), "b": jnp.array([2.0, 3.0])}
    assert_close(jax.jit(lambda totals: jax.jvp(sums, (totals,), (totals,)))(totals), (totals, totals), 1e-5)


@pytest.mark.parametrize("method", [None, adajax.mirror_descent(0.5, average="last")])
def test_each_origin_spreads_its_own_demand(method):
    """The least Σ cost·x² gives each route a share in inverse proportion to its cost."""
    costs = METRIC[:, :4]
    problem = adajax.Minimization(lambda x: jnp.sum(costs * x**2) / 8, np.ones((3, 4)), sets.Simplex(TOTALS, axis=1))
    found = adajax.solve(problem, method, tol=1e-5)
    assert found.converged
    assert_close(found.params, TOTALS[:, None] / costs / np.sum(1 / costs, axis=1, keepdims=True), 1e-3)


@pytest.mark.parametrize("name", SETS)
def test_bad_totals(name):
    with pytest.raises(ValueError, match=r"`total`.*`axis`"):
        SETS[name](TOTALS)
    with pytest.raises(ValueError, match=r"`total`.*`axis=0`"):
        adajax.Minimization(jnp.sum, X, SETS[name](TOTALS, 0))
    with pytest.raises(ValueError, match="`total`"):
        adajax.Minimization(jnp.sum, X, SETS[name](-TOTALS, 1))
    with pytest.raises(ValueError, match="`axis=2`"):
        SETS[name](1, 2).project(X)


def test_one_traced_total_that_is_out_of_reach_gives_nan():
    assert np.isnan(jax.jit(lambda totals: SETS["section"](totals, 1).project(X))(np.array([1.0, 99, 1]))[1]).all()


@pytest.mark.parametrize("axis", [0, -1])
def test_a_dense_method_sees_a_row_for_each_slice(axis):
    x = {"a": np.arange(6.0).reshape(2, 3), "b": np.arange(4.0).reshape(2, 2) ** 2}
    totals = jax.tree.map(lambda leaf: 1 + leaf.sum(axis), x)
    problem = adajax.VariationalInequality(lambda x: x, x, sets.FlooredSimplex(0.1, totals, axis))
    rows = dense_rows(oracle_for(problem))
    sums = np.concatenate([leaf.sum(axis) for leaf in x.values()])
    np.testing.assert_allclose(rows.jacobian(x) @ np.concatenate([leaf.ravel() for leaf in x.values()]), sums)
    np.testing.assert_allclose(rows.bounds, [[*(1 + sums), *[0.1] * 10], [*(1 + sums), *[np.inf] * 10]], rtol=1e-6)
