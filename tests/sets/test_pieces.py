"""A point that is not joined into one vector gets the results of that vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adajax import sets
from adajax.sets.geometry import Geometry
from adajax.sets.strategies import Strategies

from helpers import assert_close

pytestmark = pytest.mark.usefixtures("x64", "strict")

SIZE, RNG = 5000, np.random.default_rng(0)
LOWER, WEIGHTS = np.where(RNG.random(SIZE) < 0.1, -1e-3, 0), RNG.uniform(0.5, 2, SIZE)
SETS = {
    "simplex": lambda form: sets.Simplex(2),
    "l1 ball": lambda form: sets.L1Ball(2),
    "floored simplex": lambda form: sets.FlooredSimplex(form(LOWER), 2),
    "section": lambda form: sets.BoxSection(form(LOWER), None, form(WEIGHTS), 2),
}


def as_tree(vector):
    return {"a": vector[0], "b": vector[:0], "c": vector[1:4001].reshape(40, 100), "d": vector[4001:]}


def results(domain, x, metric):
    geometry, y = Geometry(domain), domain.project(x)
    found = [y, domain.project(x, metric), geometry.project(x, near=y), domain.support(x), geometry.gap(y, x)]
    found += [domain.diameter(x), domain.diameter(x, np.inf)]
    if Strategies(geometry).has_entropy:
        found += [
            Strategies(geometry).softmax(x),
            Strategies(geometry).local_strategy(x),
            Strategies(geometry).advantages(y, x),
        ]
    return found


@pytest.mark.parametrize("name", SETS)
def test_each_operation_and_its_derivative(name):
    rng = np.random.default_rng(1)
    x, metric, move = rng.normal(size=SIZE) / 50, 10 ** rng.uniform(-1, 1, SIZE), rng.normal(size=SIZE)

    def in_form(form):
        def run(x, metric):
            return results(SETS[name](form), form(x), form(metric))

        return jax.jit(lambda *at: jax.jvp(run, at, (jnp.asarray(move),) * 2))(x, metric)

    assert_close(in_form(as_tree), in_form(lambda vector: vector), 1e-9)
