"""Known projections in float32, and sets that cannot be."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import sets
from adajax._base.waiting import waits_allowed
from adajax.sets import threshold

from helpers import assert_close, compilations

inf = np.inf


@pytest.mark.parametrize(
    ("domain", "x", "expected"),
    [
        (sets.Simplex(), [0, 0.5, 1], [0, 0.25, 0.75]),
        (sets.Simplex(), [2e8, 3e8], [0, 1]),
        (sets.Simplex(), [3e38, 3e38], [0.5, 0.5]),
        (sets.Simplex(), [-inf, 0.5, 1], [0, 0.25, 0.75]),
        (sets.Simplex(), [-inf] * 38 + [0.5, 1], [0] * 38 + [0.25, 0.75]),
        (sets.Simplex(0), [1, 2], [0, 0]),
        (sets.Simplex(), 5, 1),
        (sets.Simplex(axis=0), [[0, 3], [0, 1]], [[0.5, 1], [0.5, 0]]),
        (sets.Ball(1), [3e20, 4e20], [0.6, 0.8]),
        (sets.Ball(0, [1, 2]), [5, 5], [1, 2]),
        (sets.L1Ball(0), [5, -5], [0, 0]),
        (sets.L1Ball(1), [-2e8, 1e8], [-1, 0]),
        (sets.Box(-inf, [0, inf]), [3, 3], [0, 3]),
        (sets.BoxSection(0, inf, 1, 1), [2e8, 3e8], [0, 1]),
        (sets.BoxSection(0, 1, 1, 2), [-5, 7], [1, 1]),
        (sets.Reals(), [1, 2], [1, 2]),
        (sets.Box(None, 1), [-1e9, 2], [-1e9, 1]),
        (sets.Box([0, None], np.array([None, 1])), [[-5, -5], [5, 5]], [0, -5, 5, 1]),
        (sets.Box({"a": 0, "b": None}, None), {"a": -1, "b": -1}, [0, -1]),
        (sets.BoxSection(0, None, 1, 1), [3, 1], [1, 0]),
        (sets.Halfspace(0, 1), [5, 2], [5, 2]),
        (sets.Hyperplane(0, 0), [5, 2], [5, 2]),
    ],
)
def test_known_projections(domain, x, expected):
    assert_close(domain.project(x), expected)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: sets.Box(1, 0), "lower"),
        (lambda: sets.Box(np.nan, 0), "lower"),
        (lambda: sets.Ball(-1), "radius"),
        (lambda: sets.L1Ball(-1), "radius"),
        (lambda: sets.Simplex(-1), "total"),
        (lambda: sets.BoxSection(0, [1, 1], 1, 3), "total"),
        (lambda: sets.BoxSection(0, 1, 1, 3).project([0, 0]), "total"),
        (lambda: sets.Hyperplane([0, 0], 1), "normal"),
        (lambda: sets.Affine([[1, 1], [1, 1]], [0, 1]), "rhs"),
        (lambda: sets.Affine([[1, 1, 1], [0, 0, 0]], [1e6, 1]), "rhs"),
        (lambda: sets.Affine([[1, 0], [0, 1], [0, 1]], [1e6, 1, 1.001]), "rhs"),
        (lambda: sets.Halfspace([0, 0], -1), "normal"),
        (lambda: sets.Box(0, [1, 1]).project([1, 2, 3]), "upper"),
        (lambda: sets.Simplex().project([1, 2], metric=[1, -1]), "metric"),
        (lambda: sets.Product({"a": sets.Simplex()}).project({"b": [1.0]}), "tree_of_sets"),
    ],
)
def test_an_impossible_set_names_its_argument(build, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        build()


def test_a_zero_metric_weight_moves_first():
    assert_close(sets.Simplex().project([0.5, 0.25, 0], metric=[1, 1, 0]), [0.5, 0.25, 0.25])


@pytest.mark.parametrize("domain", [sets.Simplex(), sets.L1Ball(1), sets.BoxSection(0, 1, 1, 1)])
def test_no_projection_sorts_or_compiles_twice(domain):
    x = jnp.arange(50.0)
    assert "sort" not in str(jax.make_jaxpr(domain.project)(x, x))
    assert "sort" not in str(jax.make_jaxpr(domain.project)(x))
    domain.project(x)
    with compilations() as seen:
        domain.project(x)
    assert not seen


@pytest.mark.parametrize("spread", ["normal", "geometric", "ties", "factorial"])
def test_the_simplex_search_keeps_to_its_bound_on_passes(spread, monkeypatch):
    n = 100_000
    x = {
        "normal": np.random.default_rng(0).normal(size=n) / n,
        "geometric": np.repeat(0.5 ** np.arange(50), 2 ** np.arange(50).clip(0, 11))[:n] - 1,
        "ties": np.zeros(n),
        "factorial": -np.cumprod(np.arange(1.0, 14)) / 7e9,
    }[spread].astype(np.float32)
    passes, one_pass = [], threshold._mass_and_count
    monkeypatch.setattr(threshold, "_mass_and_count", lambda *args: passes.append(1) or one_pass(*args))
    with jax.disable_jit(), waits_allowed():  # so that an accelerator searches too
        y = sets.Simplex().project(x)
    assert 1 <= len(passes) <= np.log(x.size**2 / np.finfo(np.float32).eps) / np.log(4) + 2
    with jax.enable_x64():
        assert_close(y, optax.projections.projection_simplex(x.astype(float)))
    assert np.sum(y, dtype=float) == pytest.approx(1, abs=1e-5)


def test_a_projection_keeps_each_dtype():
    y = sets.Ball(1).project({"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones(2), "c": jnp.ones(0)})
    assert y["a"].dtype == jnp.bfloat16 and y["b"].dtype == jnp.float32
    assert_close(y, [0.5] * 4)


def test_a_users_set_needs_only_project():
    class Sorted:
        def project(self, x):
            return jnp.where(x[0] > x[1], x.mean(), x)

    solution = adajax.solve(adajax.Minimization(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [0, 0], Sorted()))
    assert solution.converged and solution.gap == inf
    assert_close(solution.params, [2, 2], 1e-4)


@pytest.mark.parametrize("size", [1, 7, 100, 700])
@pytest.mark.parametrize("domain", [sets.Simplex(2), sets.L1Ball(2), sets.Simplex(0)])
def test_a_step_lands_on_the_projection_from_any_face(domain, size):
    """The search starts from the face that the step leaves, which must change nothing but its speed."""
    rng = np.random.default_rng(size)
    starts = rng.uniform(size=(60, size)) * (rng.uniform(size=(60, size)) < np.linspace(0, 1, 60)[:, None])
    slopes = rng.normal(size=(60, size)) * rng.choice([1e-3, 1, 1e6], (60, 1))
    starts, slopes, method = jnp.asarray(starts), jnp.asarray(slopes), adajax.gradient_descent(1.0, domain=domain)

    def landing(x, g):
        return adajax.eval_params(method.update(g, method.init(x), x)[1])

    assert_close(jax.jit(jax.vmap(landing))(starts, slopes), jax.jit(jax.vmap(domain.project))(starts - slopes), 2e-6)


def test_a_large_offset_does_not_turn_near_ties_into_a_vertex():
    x = np.full(20_000, 1e4, np.float32)
    x[0] += 2**-10
    np.testing.assert_allclose(sets.Simplex().project(x)[:2], (1 - 2**-10) / 20_000 + np.array([2**-10, 0]), 1e-4)


@pytest.mark.optimized
@pytest.mark.parametrize("size", [2, 40])
def test_lengths_near_the_largest_float(size):
    x = np.zeros(size, np.float32)
    x[:2] = 1.5e38, 2e38
    assert_close(jax.jit(sets.Ball(1).project)(x)[:2], [0.6, 0.8])
    for domain in None, sets.NonNegative():
        assert_close(jax.jit(adajax.VariationalInequality(lambda z: z, x, domain).residual)(x), 2.5e38)


def test_a_traced_set_is_everything_or_empty_run_by_run():
    def project(normal, offset):
        return sets.Halfspace(normal, offset).project(3.0), sets.Affine(
            jnp.array([[1], [normal]]), jnp.array([1e6, offset])
        ).project(3.0)

    halfspace, affine = jax.vmap(project)(jnp.array([0.0, 0, 0, 1]), jnp.array([1.0, 0, -1, 1]))
    np.testing.assert_array_equal(halfspace, [3, 3, np.nan, 1])
    np.testing.assert_array_equal(affine, [np.nan, 1e6, np.nan, np.nan])


def test_consistent_equations_of_any_scales_are_accepted():
    rng = np.random.default_rng(0)
    for _ in range(300):
        basis = np.round(rng.normal(size=(3, 5)) * 2) * (rng.uniform(size=(3, 5)) < 0.6)
        matrix = np.r_[basis, np.round(rng.normal(size=(2, 3))) @ basis] * 10.0 ** rng.integers(-6, 7, (5, 1))
        x = rng.normal(size=5) * 10.0 ** rng.integers(-3, 7, 5) * (rng.uniform(size=5) < 0.7)
        assert np.isfinite(sets.Affine(matrix, matrix @ x).rhs).all()


def test_none_for_a_part_with_no_entries_keeps_the_gap():
    problem = adajax.Minimization(
        lambda x: x["a"], {"a": 1.0, "b": None}, sets.Box({"a": 0, "b": None}, {"a": 2, "b": None})
    )
    assert adajax.solve(problem, adajax.adagrad_norm(average="last")).gap == 0


@pytest.mark.parametrize("size", range(1, 15))
def test_rows_of_every_short_length_match_a_sort(size):
    """A network that orders all rows of zeros and ones orders every row."""
    x = (np.arange(2**size)[:, None] >> np.arange(size) & 1) * np.float32(0.3)
    sums = np.cumsum(-np.sort(-x), axis=1)
    expected = np.maximum(x - ((sums - 1) / np.arange(1, size + 1)).max(axis=1, keepdims=True), 0)
    assert_close(sets.Simplex(axis=1).project(x), expected)
