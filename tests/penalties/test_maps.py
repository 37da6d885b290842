"""Every proximal map, joint step and new set, against CVXPY and against its defining properties."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

import adajax
from adajax import extend, penalties, sets

from helpers import assert_close

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
VECTOR, WIDE, TALL, SQUARE = (6,), (3, 4), (4, 3), (3, 3)
W, GROUPS = np.array([0.5, 1, 0.2, 2, 0.1, 1]), [[0, 3], [1, 2, 5], [4]]

# For each name: the penalty, and the same as a CVXPY expression.
PENALTIES = {
    None: (lambda: None, lambda y: 0),
    "l1": (lambda: penalties.L1(W), lambda y: W @ cp.abs(y)),
    "ridge": (lambda: penalties.SquaredL2(W), lambda y: W @ y**2 / 2),
    "one ridge": (lambda: penalties.SquaredL2(0.7), lambda y: 0.35 * cp.sum_squares(y)),
    "net": (lambda: penalties.ElasticNet(0.4, W), lambda y: 0.4 * cp.norm1(y) + W @ y**2 / 2),
    "group": (
        lambda: penalties.GroupL2(W[:3], GROUPS),
        lambda y: sum(w * cp.norm(y[group]) for w, group in zip(W, GROUPS, strict=False)),
    ),
    "variation": (lambda: penalties.TotalVariation(W[:5] / 2), lambda y: W[:5] / 2 @ cp.abs(cp.diff(y))),
    "column variation": (lambda: penalties.TotalVariation(0.4, 0), lambda y: 0.4 * cp.sum(cp.abs(cp.diff(y)))),
    "entropy": (lambda: penalties.Entropy(W * (W != 0.2)), lambda y: -(W * (W != 0.2)) @ cp.entr(y)),
    "nuclear": (lambda: penalties.Nuclear(1.1), lambda y: 1.1 * cp.normNuc(y)),
}
DOMAINS = {
    None: (lambda: None, lambda y: []),
    "box": (lambda: sets.Box(W - 1, 1.5), lambda y: [y >= W - 1, y <= 1.5]),
    "positive": (sets.NonNegative, lambda y: [y >= 0]),
    "simplex": (lambda: sets.Simplex(2), lambda y: [y >= 0, cp.sum(y) == 2]),
    "ball": (lambda: sets.Ball(0.8), lambda y: [cp.sum_squares(y) <= 0.64]),
    "l1 ball": (lambda: sets.L1Ball(0.8), lambda y: [cp.norm1(y) <= 0.8]),
    "halfspace": (lambda: sets.Halfspace(W, -1), lambda y: [W @ y <= -1]),
    "floor": (lambda: sets.FlooredSimplex(W / 10, 2), lambda y: [y >= W / 10, cp.sum(y) == 2]),
    "floors": (lambda: sets.FlooredSimplex(0.1, axis=0), lambda y: [y >= 0.1, cp.sum(y, axis=0) == 1]),
    "cone": (sets.SecondOrderCone, lambda y: [cp.norm(y[1:]) <= y[0]]),
    "rising": (sets.Monotone, lambda y: [cp.diff(y) >= 0]),
    "falling": (lambda: sets.Monotone(False, 0), lambda y: [cp.diff(y) <= 0]),
    "psd": (sets.PositiveSemidefinite, lambda y: [y >> 0, y == y.T]),
    "spectraplex": (lambda: sets.Spectraplex(2), lambda y: [y >> 0, y == y.T, cp.trace(y) == 2]),
    "nuclear ball": (lambda: sets.NuclearBall(2), lambda y: [cp.normNuc(y) <= 2]),
}
# The penalty, the domain, the point's shape, and whether the step is exact in a metric.
CASES = [
    *((name, None, VECTOR, True) for name in ("l1", "ridge", "net", "group", "variation")),
    ("column variation", None, TALL, True),
    *(("nuclear", None, shape, False) for shape in (WIDE, TALL)),
    *(("net", name, VECTOR, True) for name in ("box", "simplex", "ball", "l1 ball", "floor")),
    *(("l1", name, VECTOR, True) for name in ("positive", "ball")),
    *(("entropy", name, VECTOR, True) for name in ("box", "simplex")),
    ("ridge", "halfspace", VECTOR, True),
    ("one ridge", "psd", SQUARE, False),
    ("group", "ball", VECTOR, False),
    *((None, name, VECTOR, name != "cone") for name in ("floor", "cone", "rising")),
    *((None, name, TALL, name != "nuclear ball") for name in ("floors", "falling", "nuclear ball")),
    *((None, name, SQUARE, False) for name in ("psd", "spectraplex")),
]


class Case:
    def __init__(self, penalty, domain, shape, takes_metric):
        (make_penalty, self.h), (make_domain, self.inside) = PENALTIES[penalty], DOMAINS[domain]
        self.penalty, self.domain, self.shape, self.takes_metric = make_penalty(), make_domain(), shape, takes_metric
        self.geometry = extend.Geometry(self.domain) if penalty is None else extend.penalized(self.domain, self.penalty)

    def minimum(self, objective):
        y = cp.Variable(self.shape)
        value = cp.Problem(cp.Minimize(objective(y) + self.h(y)), self.inside(y)).solve(cp.CLARABEL, tol_gap_abs=1e-11)
        return value, y.value

    def prox(self, x, step=0.7, metric=None):
        return self.geometry.step(x, jnp.zeros_like(x), step, metric)


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]} on {case[1]} {case[2]}")
def case(request):
    return Case(*request.param)


def test_the_step_is_the_minimiser_and_is_firmly_non_expansive(case):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(40, *case.shape)) * np.resize([1.5, 0.3, 5], 40).reshape(-1, *[1] * len(case.shape))
    for metric in [None, 10 ** rng.uniform(-1, 1, case.shape)][: 1 + case.takes_metric]:
        found, m = (
            np.asarray(jax.jit(jax.vmap(lambda x, m=metric: case.prox(x, 0.7, m)))(points)),
            1 if metric is None else metric,
        )
        for x, y in zip(points[:3], found, strict=False):
            assert_close(y, case.minimum(lambda y, x=x, m=m: cp.sum(cp.multiply(m, (y - x) ** 2)) / 1.4)[1], 1e-3)
        moves, changes = np.diff(points, axis=0), np.diff(found, axis=0)
        assert (m * changes * (moves - changes)).reshape(39, -1).sum(axis=1).min() >= -1e-12
    if not case.takes_metric:
        with pytest.raises(TypeError, match=r"no exact .* in a `metric`"):
            case.prox(points[0], 1.0, np.ones(case.shape))


def test_derivatives_match_differences_and_are_finite_at_ties(case):
    rng, metric = np.random.default_rng(2), np.linspace(0.5, 2, np.prod(case.shape)).reshape(case.shape)
    x, dx, weights = rng.normal(size=(3, *case.shape))
    read = jax.jit(
        jax.value_and_grad(
            lambda x, step: jnp.sum(weights * case.prox(x, step, metric if case.takes_metric else None)), (0, 1)
        )
    )
    by_x, by_step = read(x, 0.7)[1]
    assert_close(
        np.sum(by_x * dx) + by_step, (read(x + 1e-6 * dx, 0.7 + 1e-6)[0] - read(x - 1e-6 * dx, 0.7 - 1e-6)[0]) / 2e-6
    )
    ties = 3 * (np.eye(*case.shape) if len(case.shape) == 2 else np.ones(case.shape))
    assert all(np.isfinite(read(point, 0.7)[1][0]).all() for point in (ties, 0 * ties))
    if len(case.shape) == 2 and not case.takes_metric:  # these maps are smooth at repeated eigenvalues
        difference = (read(ties + 1e-6 * dx, 0.7)[0] - read(ties - 1e-6 * dx, 0.7)[0]) / 2e-6
        assert_close(np.sum(read(ties, 0.7)[1][0] * dx), difference)
    assert np.isnan(read(x * np.nan, 0.7)[0])


def test_the_gap_bounds_the_error_and_vanishes_at_the_solution(case):
    rng = np.random.default_rng(3)
    center, points = 2 * rng.normal(size=case.shape), rng.normal(size=(20, *case.shape))
    options = dict(penalty=case.penalty, lower_bound=0)
    problem = adajax.Minimization(lambda x: jnp.sum((x - center) ** 2) / 2, 0 * center, case.domain, **options)
    optimum = case.minimum(lambda y: cp.sum_squares(y - center) / 2)[0]

    @jax.jit
    @jax.vmap
    def measure(x):
        x = case.prox(x, 1.0)
        return problem.value(x), problem.gap(x), problem.residual(x)

    values, gaps, residuals = measure(np.concatenate([center[None], points]))
    assert_close((values[0], residuals[0]), (optimum, 0))
    assert np.all(values - values[0] <= gaps) and np.all((residuals > 1e-6) | (values - values[0] < 1e-9))
    has_no_bound = isinstance(case.penalty, penalties.TotalVariation | None) and not case.geometry.is_bounded
    assert np.any(gaps == np.inf) if has_no_bound else gaps[0] < 1e-12


def test_products_pair_each_part_with_its_own_set():
    x = {"a": np.array([3.0, -2.0]), "b": (np.array([3.0, 4.0]), np.array(-5.0))}
    penalty = penalties.Product({"a": penalties.L1(1), "b": (penalties.GroupL2(2.5, [0, 0]), None)})

    def prox(domain, penalty):
        return extend.penalized(domain, penalty).step(x, jax.tree.map(np.zeros_like, x), 1.0)

    assert_close((penalty.value(x), penalty.prox(x, 1.0)), [17.5, 2, -1, 1.5, 2, -5])
    assert_close(prox(sets.Product({"a": sets.NonNegative(), "b": None}), penalty), [2, 0, 1.5, 2, -5])
    sparse = penalties.Product({"a": penalties.L1(2), "b": None})
    assert_close(prox(sets.Box({"a": -9, "b": 0}, 3.5), sparse), [1, 0, 3, 3.5, 0])
    assert_close(prox(sets.Simplex(2), sparse), [0, 0, 0.5, 1.5, 0])
    assert_close(prox(sets.Product({"a": sets.Simplex(), "b": None}), penalties.L1({"a": 9, "b": 1})), [1, 0, 2, 3, -4])


@pytest.mark.optimized
def test_long_signals_in_float32():
    rng = np.random.default_rng(0)
    x = (1e3 + np.linspace(0, 5, 5000) + rng.normal(size=5000)).astype(np.float32)
    rising = np.asarray(sets.Monotone().project(x))
    assert np.all(np.diff(rising) >= 0) and np.abs(rising - isotonic_regression(x.astype(float))).max() < 1e-3
    y = np.asarray(penalties.TotalVariation(20).prox(x), float)
    dual, jumps = np.cumsum(y - x)[:-1], np.diff(y)
    assert np.abs(dual).max() < 20.2 and np.abs(dual - 20 * np.sign(jumps))[jumps != 0].max() < 0.2


def problem_with(penalty, domain=None, shape=3):
    return adajax.Minimization(jnp.sum, np.zeros(shape), domain, penalty=penalty)


@pytest.mark.parametrize(
    "message, build",
    [
        ("`weight` must be finite and at least 0", lambda: penalties.L1([1, -1])),
        ("`l2` must be finite", lambda: penalties.ElasticNet(1, np.nan)),
        ("`weight` must be a finite", lambda: penalties.Nuclear(-1)),
        ("`weight` has shape", lambda: problem_with(penalties.L1([1, 2]))),
        ("one for each difference", lambda: problem_with(penalties.TotalVariation([1, 2, 3]))),
        ("one for each group", lambda: penalties.GroupL2([1, 2, 3], [0, 0, 1])),
        ("`groups` overlap: entry 1", lambda: penalties.GroupL2(1, [[0, 1], [1, 2]])),
        ("`groups` covers 4 entries", lambda: problem_with(penalties.GroupL2(1, [[0, 3]]))),
        ("applies to matrices", lambda: problem_with(penalties.Nuclear(1))),
        ("applies to square matrices", lambda: problem_with(None, sets.Spectraplex(), (2, 3))),
        ("`floor` add up to more", lambda: problem_with(None, sets.FlooredSimplex(0.4))),
        ("`penalty` must be a penalty", lambda: problem_with(0.1)),
        ("no exact step", lambda: problem_with(penalties.L1(1), sets.Ball(1, center=1))),
        ("no exact step", lambda: problem_with(penalties.TotalVariation(1), sets.Simplex())),
        ("`newton` .* cannot take a `penalty`", lambda: adajax.solve(problem_with(penalties.L1(1)), adajax.newton())),
        ("`mirror_prox` .* cannot take a `penalty`", lambda: adajax.mirror_prox(0.1, penalty=penalties.L1(1))),
        (
            "given a `penalty`, but the problem has none",
            lambda: adajax.solve(problem_with(None), adajax.gda(0.1, penalty=penalties.L1(1))),
        ),
    ],
)
def test_bad_input(message, build):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
