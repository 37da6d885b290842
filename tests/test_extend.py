"""A method and a set written outside the package: the manual's own, and broken ones."""

import functools
import pickle
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import extend, problems, sets

from helpers import ROOT, assert_close, assert_identical, python_blocks

PAYOFF = np.random.default_rng(0).normal(size=(4, 5)).astype(np.float32)
GAME = problems.matrix_game(PAYOFF)


@pytest.fixture(scope="module")
def golden_ratio():
    sys.modules["golden"] = module = types.ModuleType("golden")
    exec(python_blocks(ROOT / "docs" / "extending.md")[0], vars(module))
    yield module.golden_ratio
    del sys.modules["golden"]


def test_the_manuals_method_follows_the_paper(golden_ratio):
    phi, matrix = (1 + 5**0.5) / 2, np.array([[0.5, 2], [-2, 0]])
    z = anchor = np.array([1.0, -1])
    visited = []
    for _ in range(20):
        anchor = ((phi - 1) * z + anchor) / phi
        visited.append(z)
        z = np.clip(anchor - 0.3 * (matrix @ z + 1), -1, 1)
    problem = adajax.VariationalInequality(lambda z: matrix @ z + 1, [1, -1], sets.Box(-1, 1))
    run = functools.partial(adajax.solve, problem, max_steps=20, tol=0)
    assert_close(run(golden_ratio(0.3, average="last")).params, z, 1e-5)
    assert_close(run(golden_ratio(0.3, average="uniform")).params, np.mean(visited, axis=0), 1e-5)


def test_it_restarts_sweeps_and_resumes(golden_ratio):
    run = functools.partial(adajax.solve, GAME, adajax.restarted(golden_ratio(0.2)), tol=1e-5)
    whole = run()
    assert whole.converged and not adajax.solve(GAME, golden_ratio(0.2), tol=1e-5, max_steps=int(whole.steps)).converged
    assert_identical(run(resume=pickle.loads(pickle.dumps(run(max_steps=55)))), whole)
    result = adajax.sweep(GAME, golden_ratio, grid={"learning_rate": [1e-3, 0.2, 1e-2]}, max_steps=300, tol=0)
    assert result.best() == {"learning_rate": 0.2}
    with pytest.raises(ValueError, match="`learning_rate` must be"):
        golden_ratio(-1)


@extend.method_state()
class State(NamedTuple):
    count: jax.Array


class Broken(extend.Rule):
    fault: str

    def init(self, x):
        return State(extend.zero_count()) if self.fault != "unmarked" else (0,)

    def step(self, g, state, x, geometry):
        g = optax.tree.scale(1 / optax.tree.norm(g), g) if self.fault == "normalizes" else g
        if self.fault == "leaves":
            return optax.tree.add_scale(x, -0.25, g), state
        return geometry.step(x, g, -0.25 if self.fault == "ascends" else 0.01), State(
            state.count + (0.5 if self.fault == "promotes" else 1)
        )


@pytest.mark.parametrize(
    ("fault", "promise"),
    [
        ("unmarked", "method_state"),
        ("promotes", "dtypes"),
        ("ascends", "approach"),
        ("normalizes", "stay"),
        ("leaves", "`domain`"),
    ],
)
def test_check_method_names_the_broken_promise(fault, promise):
    with pytest.raises(AssertionError, match=promise):
        extend.check_method(lambda domain: extend.build(Broken(fault, domain=domain)))


def test_a_rule_that_leaves_the_domain_gets_no_false_certificate():
    problem = adajax.Minimization(lambda x: (x - 3) ** 2, 0.0, sets.Box(0, 1))
    assert_close(adajax.solve(problem, extend.build(Broken("leaves"))).params, 1)


def disc(x):
    return x / jnp.maximum(jnp.linalg.norm(x), 1)


@pytest.mark.parametrize(
    ("operations", "promise"),
    [
        (dict(project=lambda x: x[:1]), "same shapes"),
        (dict(project=lambda x: x / 2), "where it is"),
        (dict(project=lambda x: x / jnp.linalg.norm(x + 1e-9)), "nearest point of a convex set"),
        (dict(project=lambda x: x / jnp.maximum(jnp.abs(x).sum(), 1)), "nearest point of a convex set"),
        (dict(project=lambda x, metric=None: disc(x)), "in a `metric`"),
        (dict(project=disc, diameter=lambda x: 1.0), "`diameter`"),
        (dict(project=disc, diameter=lambda x: 2.0, support=lambda g: jnp.abs(g).max()), "`support`"),
    ],
)
def test_check_set_names_the_broken_promise(operations, promise):
    with pytest.raises(AssertionError, match=promise):
        extend.check_set(types.SimpleNamespace(**operations), jnp.ones(3))
