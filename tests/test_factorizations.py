"""No batch of matrices reaches LAPACK, where two at once can wait for each other for ever."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, penalties, problems, sets
from adajax._base import factorizations

from catalogue import CATALOGUE
from helpers import ROOT, assert_close, output_of, start_python

RANDOM = np.random.default_rng(0)
SWEEP = """
import numpy as np, adajax
targets = np.random.default_rng(0).normal(size=(200, 40, 40))
targets += targets.mT
def nearest(target):
    return adajax.Minimization(lambda p: ((p - target) ** 2).sum(), 0 * target, adajax.sets.PositiveSemidefinite())
found = adajax.sweep(nearest, adajax.gradient_descent(0.1), instances=targets, max_steps=20).params
values, vectors = np.linalg.eigh(targets)
print(np.abs(found - (1 - 0.8**20) * (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT).max())
"""


def test_a_sweep_of_matrices_ends_on_two_threads():
    assert float(output_of(start_python("-c", SWEEP, PJRT_NPROC="2"), seconds=120)) < 1e-3


def test_the_source_factorises_in_one_place():
    pattern = r"(jnp|xp|lax|scipy)\.linalg\.(?!diagonal|norm\(x\))|random\.(orthogonal\(|multivariate)"
    assert [path.name for path in (ROOT / "adajax").rglob("*.py") if re.search(pattern, path.read_text())] == [
        "factorizations.py"
    ]


def near(target, *domain, **options):
    return Minimization(lambda x: jnp.sum((x - target) ** 2), jnp.zeros_like(target), *domain, **options)


def solved(problem, method=None):
    solution = adajax.solve(problem, method)
    return solution.params, solution.gap


def newton_step(name):
    return lambda scale: CATALOGUE[name].stepped(1, scale=scale[0, 0])[0]


USES = {
    "a stack in a set": lambda a: solved(near(jnp.stack([a, -a]), sets.Spectraplex()), adajax.gda(0.1)),
    "a set of singular values": lambda a: (sets.NuclearBall(1).project(a), sets.NuclearBall(1).support(a)),
    "derivatives of a penalty": jax.hessian(lambda a: penalties.Nuclear(1).value(penalties.Nuclear(1).prox(a))),
    "equations": jax.jacrev(lambda a: sets.Affine(a[:2], 1).project(a[2], a[0] ** 2)),
    "the default and its derivative": jax.jacrev(lambda a: solved(near(a[0]))[0]),
    "Newton": newton_step("newton"),
    "cubic Newton": newton_step("cubic_newton"),
    "facts": lambda a: [
        build(a).known for build in (problems.bilinear_game, lambda a: problems.least_squares(a, a[0]))
    ],
    "random problems": lambda a: problems.quadratic(jax.random.key(a[0, 0].astype(int)), [1, 2, 3]).args,
}


@pytest.mark.parametrize("use", USES)
def test_each_call_of_lapack_gets_one_matrix(use):
    traced = jax.jit(jax.vmap(jax.vmap(USES[use]))).trace(np.ones((7, 7, 3, 3), np.float32))
    module = traced.lower(lowering_platforms=("cpu",)).as_text()
    operands = re.findall(r"custom_call @lapack_.*: \(tensor<((?:\d+x)*)", module)
    assert operands and all(shape.count("x") == 2 for shape in operands)


def test_a_gpu_gets_a_batch_of_square_matrices_to_eliminate():
    """It would take those of any other shape one after another."""
    traced = jax.jit(jax.vmap(factorizations.solve)).trace(np.ones((7, 3, 3), np.float32), np.ones((7, 3), np.float32))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert set(re.findall(r"custom_call @cusolver_getrf.*: \(tensor<((?:\d+x)*)", module)) == {"7x4x4x"}


def rebuilt(factors):
    """Factors are unique only up to signs, so they are compared through a function of them that is not linear."""
    left, values, right = factors
    return left * values[..., None, :] ** 2 @ right


def through_eigh(eigh):
    return lambda a: rebuilt(((found := eigh(a))[1], found[0], found[1].mT))


def projector(basis):
    return basis @ basis.T


PAIRS = {
    "eigh": ((2, 3, 3), through_eigh(factorizations.eigh), through_eigh(jnp.linalg.eigh)),
    "svd": (None, lambda a: rebuilt(factorizations.svd(a)), lambda a: rebuilt(jnp.linalg.svd(a, False))),
    "singular_values": (None, factorizations.singular_values, jnp.linalg.svdvals),
    "pinv": (None, factorizations.pinv, jnp.linalg.pinv),
    "qr": ((4, 2), lambda a: projector(factorizations.orthonormal_basis(a)), lambda a: projector(jnp.linalg.qr(a)[0])),
    "solve": ((3, 3), lambda a: factorizations.solve(a, a[0] ** 2), lambda a: jnp.linalg.solve(a, a[0] ** 2)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_two_derivatives_are_those_of_jax(name, x64):
    shape, *functions = PAIRS[name]
    for matrices in (RANDOM.normal(size=(2, *own)) for own in ([shape] if shape else [(3, 2), (2, 3)])):
        found = (jax.jit(jax.vmap(lambda a, f=f: (f(a), jax.jacfwd(jax.jacrev(f))(a))))(matrices) for f in functions)
        assert_close(*found, 1e-8)
