import functools
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import adajax
from adajax import problems, sets

from helpers import ROOT, assert_identical, output_of, start_python

pytestmark = pytest.mark.optimized

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
FEATURES, LABELS = RNG.normal(size=(30, 4)), RNG.normal(size=30) > 0
GAME = problems.matrix_game(RNG.normal(size=(20, 30)))


def minibatches(radius):
    return problems.logistic_regression(FEATURES, LABELS, sets.Ball(radius), batch_size=4)


RUNS = {
    "bilinear": functools.partial(adajax.solve, GAME, tol=1e-9),
    "extragradient": functools.partial(adajax.solve, GAME, adajax.extragradient(0.1), tol=0),
    "non-smooth": functools.partial(adajax.solve, problems.svm(FEATURES, LABELS, sets.Box(-1, 1))),
    "restarted": functools.partial(adajax.solve, problems.quadratic_game(KEY, 10, 0.0)),
    "stochastic": functools.partial(adajax.solve, minibatches(1), adajax.ada_peg(), key=KEY, tol=0, record_every=25),
    "sweep": functools.partial(
        adajax.sweep,
        minibatches,
        adajax.gda,
        instances=[1.0, 2, 3],
        grid={"learning_rate": [0.1, 1]},
        key=KEY,
        tol=1e-3,
        record_every=25,
    ),
}


@pytest.mark.parametrize("name", ["bilinear", "extragradient", "non-smooth", "restarted"])
def test_a_paused_run_equals_an_unbroken_one(name):
    """The pause falls inside an iteration and between two checks."""
    run = RUNS[name]
    paused = pickle.loads(pickle.dumps(run(max_steps=131)))
    assert paused.steps == 131
    assert_identical(run(max_steps=169, resume=paused), run(max_steps=300))
    assert_identical(run(max_steps=169, resume=paused.state), run(max_steps=300))


def test_orbax_restores_in_a_new_process(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        for name in "stochastic", "sweep":
            checkpointer.save(tmp_path / name, RUNS[name](max_steps=75))
    output_of(start_python(__file__, tmp_path, PYTHONPATH=str(ROOT / "tests")))
    for name in "stochastic", "sweep":
        assert_identical(pickle.loads((tmp_path / f"{name}.pickle").read_bytes()), RUNS[name](max_steps=150))


def test_a_converged_run_stays_put_unless_the_tolerance_tightens():
    done = adajax.solve(GAME, tol=1e-2)
    assert_identical(adajax.solve(GAME, tol=1e-2, resume=done), done)
    assert_identical(adajax.solve(GAME, tol=1e-4, resume=done), adajax.solve(GAME, tol=1e-4))


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (GAME, adajax.ada_peg(), "another method"),
        (GAME, adajax.extragradient(0.1, average="linear"), "another method"),
        (problems.matrix_game(jnp.ones((20, 31))), adajax.extragradient(0.1), r"float32\[30\].*float32\[31\]"),
    ],
)
def test_another_method_or_shape_is_refused(problem, method, message):
    with pytest.raises(ValueError, match=message):
        adajax.solve(problem, method, resume=RUNS["extragradient"](max_steps=131))


if __name__ == "__main__":
    for name in "stochastic", "sweep":
        saved = ocp.StandardCheckpointer().restore(f"{sys.argv[1]}/{name}")
        with open(f"{sys.argv[1]}/{name}.pickle", "wb") as file:
            pickle.dump(RUNS[name](max_steps=75, resume=saved), file)
