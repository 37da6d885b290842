"""Input as people give it, and input that must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse

import adajax
from adajax import Minimization, problems, sets

from helpers import PROGRAMS_WITH_STEPS, assert_close, assert_identical, compilations

PAYOFF = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
GAME = problems.matrix_game(PAYOFF)


def bowl(x):
    return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.asarray, np.bool_, np.float64, np.float16, pd.DataFrame, jnp.asarray]
)
def test_dense_payoffs(convert):
    assert_identical(
        adajax.solve(problems.matrix_game(convert(PAYOFF))), adajax.solve(problems.matrix_game(jnp.float32(PAYOFF)))
    )


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.BCOO.fromdense, sparse.BCSR.fromdense]
)
def test_sparse_payoffs(convert):
    solution = adajax.solve(problems.matrix_game(convert(PAYOFF)))
    assert solution.converged
    assert_close(solution.params, adajax.solve(GAME).params, 1e-4)


@pytest.mark.parametrize("x0", [[0, 1], np.array([False, True]), np.array([0.0, 1.0]), pd.Series([0, 1])])
def test_starts(x0):
    box = sets.Box([-np.inf, 0], [1, np.inf])
    solution = adajax.solve(Minimization(bowl, x0, box))
    assert_identical(solution, adajax.solve(Minimization(bowl, jnp.array([0.0, 1.0]), box)))
    assert_close(solution.params, [1, 2], 1e-4)


def test_a_scalar_an_empty_leaf_and_mixed_dtypes():
    x0 = {"scalar": 1, "empty": np.zeros(0), "half": jnp.ones(2, jnp.bfloat16), "absent": None}
    solution = adajax.solve(Minimization(bowl, x0, sets.L1Ball(3)), adajax.ada_agd_plus(diameter=6, initial_step=1))
    assert solution.converged and solution.params["scalar"].shape == () and solution.params["empty"].shape == (0,)
    assert_close(solution.params, [1, 1, 1], 1e-4)


def test_args_may_hold_frames_lists_and_strings():
    def loss(x, frame, weights, norm):
        assert norm == "squared"
        return weights @ (frame @ x - 1) ** 2

    problem = Minimization(loss, [0, 0], args=(pd.DataFrame({"a": [1, 0], "b": [0.0, 0.5]}), [1, 2], "squared"))
    assert_close(adajax.solve(problem).params, [1, 2], 1e-3)


def sweep(**options):
    return adajax.sweep(GAME, adajax.extragradient, **options)


MISTAKES = [
    ("`x0` holds NaN", lambda: Minimization(bowl, [0, np.nan])),
    ("`y0` holds NaN", lambda: adajax.MinMax(jnp.multiply, 0, np.inf)),
    ("`x0` is complex", lambda: Minimization(bowl, [1j])),
    ("`x0` has no entries", lambda: Minimization(bowl, np.zeros(0))),
    ("`payoff` holds NaN", lambda: problems.matrix_game([[1, np.nan]])),
    ("`payoff` holds NaN", lambda: problems.matrix_game(scipy.sparse.csr_array([[1, np.nan]]))),
    ("`payoff` is ragged", lambda: problems.matrix_game([[1, 2], [3]])),
    ("`payoff` must be a matrix", lambda: problems.matrix_game(np.ones((2, 2, 2)))),
    ("`fun` must be a function", lambda: Minimization(3, 1.0)),
    ("`fun` must return one number", lambda: adajax.solve(Minimization(jnp.square, [1, 2]))),
    ("`operator` turned a point", lambda: adajax.solve(adajax.VariationalInequality(jnp.sum, [1, 2]))),
    ("`upper` has shape", lambda: adajax.solve(Minimization(bowl, [1, 2], sets.Box(0, [1, 1, 1])))),
    ("`domain` must be a set", lambda: Minimization(bowl, [1, 2], sets.Simplex)),
    ("`learning_rate` must be a finite", lambda: adajax.extragradient(-0.1)),
    ("`diameter` must be a finite", lambda: adajax.ada_peg(diameter=np.nan)),
    ("`average` must be", lambda: adajax.gda(0.1, average="mean")),
    ("`method` must be a built method", lambda: adajax.solve(GAME, adajax.ada_peg)),
    ("`problem` must be a problem", lambda: adajax.solve(bowl)),
    ("solves a Minimization, not a bilinear game", lambda: adajax.solve(GAME, adajax.nesterov(0.1))),
    ("solves a Minimization", lambda: adajax.solve(GAME, optax.chain(optax.clip(1), adajax.agd_plus(0.1)))),
    ("but the problem has none", lambda: adajax.solve(Minimization(bowl, 1), adajax.gda(1, domain=sets.Box(0, 1)))),
    ("`tol` must be", lambda: adajax.solve(GAME, tol=-1)),
    ("`max_steps` must be a whole", lambda: adajax.solve(GAME, max_steps=2.5)),
    ("needs `key`", lambda: adajax.solve(Minimization(bowl, 1, estimate=lambda x, key: x))),
    ("`resume` must be a `Solution`", lambda: adajax.solve(GAME, resume=GAME.x0)),
    ("`method` must be a function", lambda: adajax.sweep(GAME, adajax.gda(1), grid={"learning_rate": [1]})),
    ("`method` must be a built method", sweep),
    ("unexpected keyword argument 'lr'", lambda: sweep(grid={"lr": [0.1]})),
    ("`grid` must map", lambda: sweep(grid={})),
    ("at least one number", lambda: sweep(grid={"learning_rate": []})),
    ("`learning_rate` must be a finite", lambda: sweep(grid={"learning_rate": [0.1, -1]})),
    ("same leading axis", lambda: adajax.sweep(bowl, instances=(np.ones(2), np.ones(3)))),
    ("`problem` must be a function", lambda: adajax.sweep(GAME, instances=np.ones(2))),
    ("needs `instances`", lambda: adajax.sweep(problems.matrix_game)),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES, ids=[message for message, _ in MISTAKES])
def test_a_mistake_is_refused_before_the_run_compiles(message, mistake):
    with compilations() as seen, pytest.raises((TypeError, ValueError), match=message):
        mistake()
    assert not PROGRAMS_WITH_STEPS & set(seen)


def test_traced_mistakes_fail_their_own_run():
    @jax.jit
    @jax.vmap
    def status(rate, radius, x0):
        return adajax.solve(Minimization(bowl, x0, sets.Ball(radius)), adajax.gradient_descent(rate)).status

    cases = np.array([[0.1, 1, 0], [-0.1, 1, 0], [np.nan, 1, 0], [0.1, -1, 0], [0.1, 1, np.nan]])
    assert status(*cases.T).tolist() == [adajax.Status.CONVERGED] + [adajax.Status.NON_FINITE] * 4
