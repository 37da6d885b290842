"""Every set, in the Euclidean norm and in a metric, against its definition and an independent solver."""

import functools

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from adajax import extend, sets

from helpers import assert_close, flat

pytestmark = pytest.mark.usefixtures("x64", "strict")

N, RNG = 6, np.random.default_rng(0)
EYE, ONES = np.eye(N), np.ones((1, N))
NORMAL, MATRIX, WIDTHS = RNG.normal(size=N), RNG.normal(size=(2, N)), RNG.uniform(0.1, 1, N)
SIGNS = np.array(np.meshgrid(*[[-1, 1]] * N)).reshape(N, -1).T
HALVES = np.kron(np.eye(2), np.ones(3))


def tree(vector):
    return {"a": vector[:3], "b": vector[3:]}


def equal(matrix, rhs):
    return np.atleast_2d(matrix), np.broadcast_to(rhs, len(np.atleast_2d(matrix))), clarabel.ZeroConeT


def at_most(matrix, rhs):
    return *equal(matrix, rhs)[:2], clarabel.NonnegativeConeT


# Each set, and the same set as conic constraints.
SETS = {
    "box": (lambda: sets.Box(tree(-WIDTHS), 0.5), [at_most(EYE, 0.5), at_most(-EYE, WIDTHS)]),
    "non-negative": (sets.NonNegative, [at_most(-EYE, 0)]),
    "ball": (lambda: sets.Ball(1.5, 0.2), [(np.r_[0 * ONES, EYE], np.r_[1.5, [0.2] * N], clarabel.SecondOrderConeT)]),
    "l1 ball": (lambda: sets.L1Ball(2), [at_most(SIGNS, 2)]),
    "simplex": (lambda: sets.Simplex(2), [equal(ONES, 2), at_most(-EYE, 0)]),
    "simplices": (lambda: sets.Simplex(axis=0), [equal(HALVES, 1), at_most(-EYE, 0)]),
    "two simplices": (
        lambda: sets.Product({"a": sets.Simplex(), "b": sets.Simplex(2)}),
        [equal(HALVES, [1, 2]), at_most(-EYE, 0)],
    ),
    "product": (
        lambda: sets.Product({"a": sets.Simplex(), "b": sets.Box(0, 2)}),
        [equal(HALVES[0], 1), at_most(-EYE, 0), at_most(EYE, 2)],
    ),
    "treeplex": (
        lambda: sets.Treeplex([4, 0, 1], [2, 2, 1]),
        [
            equal([[1, 0, 0, 0, 0, 0], [0, 1, 1, 0, -1, 0], [-1, 0, 0, 1, 1, 0], [0, -1, 0, 0, 0, 1]], [1, 0, 0, 0]),
            at_most(-EYE, 0),
        ],
    ),
    "halfspace": (lambda: sets.Halfspace(tree(NORMAL), 0.3), [at_most(NORMAL, 0.3)]),
    "hyperplane": (lambda: sets.Hyperplane(tree(NORMAL), 0.3), [equal(NORMAL, 0.3)]),
    "affine": (lambda: sets.Affine(np.r_[MATRIX, MATRIX[:1]], [1, 2, 1]), [equal(MATRIX, [1, 2])]),
    "section": (
        lambda: sets.BoxSection(-1, tree(WIDTHS), tree(NORMAL), 0.3),
        [equal(NORMAL, 0.3), at_most(-EYE, 1), at_most(EYE, WIDTHS)],
    ),
}


def conic(constraints, diagonal, linear):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    matrices, sides, cones = zip(*constraints, strict=True)
    quadratic, matrix = scipy.sparse.csc_matrix(np.diag(diagonal)), scipy.sparse.csc_matrix(np.vstack(matrices))
    cones = [cone(len(side)) for cone, side in zip(cones, sides, strict=True)]
    return clarabel.DefaultSolver(
        quadratic, linear, matrix, np.concatenate(sides).astype(float), cones, settings
    ).solve()


def projector(domain, in_metric):
    def project(x, metric):
        y = domain.project(tree(x), tree(metric) if in_metric else None)
        return jnp.concatenate([y["a"], y["b"]])

    return project


def samples(in_metric, count=100):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(count, N)) * 10 ** rng.uniform(-1.5, 1.5, (count, 1))
    return points, 10 ** rng.uniform(-2, 2, (count, N)) if in_metric else np.ones((count, N))


@pytest.mark.parametrize("in_metric", [False, True])
@pytest.mark.parametrize("name", SETS)
def test_projection(name, in_metric):
    domain, (x, metric) = SETS[name][0](), samples(in_metric)
    project = jax.jit(jax.vmap(projector(domain, in_metric)))
    y = np.asarray(project(x, metric))
    assert jax.jit(jax.vmap(lambda y: domain.contains(tree(y))))(y).all()
    assert_close(project(y, metric), y, 1e-10)
    assert np.einsum("ik,ijk->ij", metric * (x - y), y[None] - y[:, None]).max() < 1e-8
    for index in range(15):
        assert_close(y[index], conic(SETS[name][1], metric[index], -metric[index] * x[index]).x, 1e-4)


@pytest.mark.parametrize("name", SETS)
def test_support_diameter_and_membership(name):
    domain, x = SETS[name][0](), samples(False, 40)[0]
    solutions = [conic(SETS[name][1], np.zeros(N), -g) for g in x]
    expected = [-s.obj_val if "Solved" in str(s.status) else np.inf for s in solutions]
    assert_close(jax.jit(jax.vmap(lambda g: domain.support(tree(g))))(x), expected, 1e-7)
    assert not domain.contains(tree(np.sign(NORMAL) * 100))
    corners = np.array([s.x for s in solutions])
    for order in 2, np.inf:
        diameter = domain.diameter(tree(x[0]), order)
        if np.isinf(expected).any():
            assert diameter == np.inf
        else:
            widest = np.linalg.norm(corners[None] - corners[:, None], order, axis=-1).max()
            assert widest - 1e-6 <= diameter <= 1.5 * widest


@pytest.mark.parametrize("name", ["box", "ball", "l1 ball", "simplex", "two simplices", "treeplex", "section"])
def test_the_gradient_of_the_support_is_the_farthest_point(name):
    domain, directions = SETS[name][0](), np.random.default_rng(2).normal(size=(20, N))
    found = jax.jit(jax.vmap(jax.grad(lambda g: domain.support(tree(g)))))(directions)
    assert_close(found, [conic(SETS[name][1], np.zeros(N), -g).x for g in directions], 1e-4)


@pytest.mark.parametrize("in_metric", [False, True])
@pytest.mark.parametrize("name", SETS)
def test_derivatives_in_both_modes(name, in_metric):
    project, (x, metric) = projector(SETS[name][0](), in_metric), samples(in_metric, 5)

    @jax.jit
    @jax.vmap
    def derivatives(x, metric):
        at = functools.partial(project, metric=metric)
        ends = jax.vmap(at)(x[None] + 1e-7 * np.r_[EYE, -EYE])
        return jax.jacfwd(at)(x), jax.jacrev(at)(x), (ends[:N] - ends[N:]).T / 2e-7

    x[0] = 0
    forward, backward, differences = derivatives(x, metric)
    assert np.isfinite(flat(forward)).all()
    assert_close(forward, backward, 1e-9)
    assert_close(forward[1:], differences[1:], 1e-5)


@pytest.mark.parametrize("name", SETS)
def test_the_public_contract(name):
    extend.check_set(SETS[name][0](), tree(np.ones(N)))
