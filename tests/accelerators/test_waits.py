"""A step makes a GPU wait for the host nowhere, and the forms that it takes there give a CPU's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import problems, sets

from catalogue import CATALOGUE, start
from helpers import assert_close, flat, scanned, update
from lowering import as_on_an_accelerator, for_cuda, loops_of_length, names_in, waits_in

WITH_INNER_SOLVES = {"newton", "cubic_newton", "proximal_point", "game_newton", "follow_the_ridge"}
WITH_INNER_SOLVES |= {"competitive_gradient", "cubic_competitive_gradient"}
WITH_BRANCHES = ["restarted", "equilibrated", "with_fallback", "alternating", "cfr", "auto_bilinear"]
WITH_BRANCHES += ["auto_quasi_newton"]
SETS = {
    "box": sets.Box(-1, 1),
    "ball": sets.Ball(2),
    "l1 ball": sets.L1Ball(2),
    "simplex": sets.Simplex(2),
    "simplices": sets.Simplex(axis=-1),
    "floored simplex": sets.FlooredSimplex(1e-4),
}
SHAPES = {"short": [(5,)], "middling": [(50,)], "long": [(2000,)], "leaves": [(3, 20), (5000,)]}


def test_the_count_sees_waits():
    def branches(x):
        return jax.lax.while_loop(lambda x: x < 9, lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.cos, x), x)

    assert waits_in(for_cuda(branches, 1.0)) == ["stablehlo.while", "stablehlo.case"]
    assert not waits_in(for_cuda(lambda x: jax.lax.fori_loop(0, 9, lambda _, x: jnp.cos(x), x), 1.0))


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("name", SETS)
def test_a_projection_neither_waits_nor_sorts(name, shapes):
    x = [jnp.ones(shape) for shape in SHAPES[shapes]]
    program = for_cuda(lambda x, metric: (SETS[name].project(x), SETS[name].project(x, metric)), x, x)
    assert not waits_in(program) and "stablehlo.sort" not in names_in(program)


@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - WITH_INNER_SOLVES))
def test_an_update_of_a_first_order_method_does_not_wait(name):
    entry = CATALOGUE[name]
    method = entry.build()
    program = for_cuda(lambda *at: update(method, entry.operator, *at, **entry.extra), start(), method.init(start()))
    assert not waits_in(program)


GAME = problems.matrix_game(np.random.default_rng(0).normal(size=(50, 50)))
FIT = problems.least_squares(np.ones((3, 20)), np.ones(3), sets.L1Ball(1))
RUNS = {
    "extragradient": lambda **options: adajax.solve(GAME, adajax.extragradient(0.1), **options),
    "in a chain": lambda **options: adajax.solve(
        GAME, optax.chain(optax.clip(1), adajax.restarted(adajax.ada_peg())), **options
    ),
    "with lower bounds": lambda **options: adajax.solve(FIT, adajax.with_fallback(adajax.auto_lbfgs()), **options),
    "a sweep": lambda **options: adajax.sweep(GAME, adajax.gda, grid={"learning_rate": [0.1, 1]}, **options),
}


@pytest.mark.parametrize("name, steps", [*((name, 39) for name in RUNS), ("extragradient", 40)])
def test_a_step_of_a_run_without_a_tolerance_does_not_wait(name, steps):
    """The loop over the 13 steps of a block must also be free of waits where the last block is shorter."""
    (loop,) = loops_of_length(13, for_cuda(lambda: RUNS[name](tol=0, max_steps=steps, record_every=13)))
    assert "stablehlo.dot_general" in names_in(loop) and not waits_in(loop)


def hard_points(size, dtype):
    """Rows that are slow for a search, tied, far away or tiny, and metrics that span up to twelve decades."""
    rng = np.random.default_rng(size)
    normal = rng.normal(size=(40, size))
    x = np.r_[
        normal * 10 ** rng.uniform(-4, 4, (40, 1)),
        normal[:4] + 1e4,
        np.round(normal[:4]),
        [np.zeros(size), np.full(size, 1e20), 0.7 ** np.arange(size), 1e-30 * normal[0], 1e15 * normal[0]],
    ]
    metric = 10 ** (rng.uniform(-1, 1, x.shape) * rng.uniform(0, 6, (len(x), 1)))
    return x.astype(dtype), metric.astype(dtype)


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [5, 50, 700])
@pytest.mark.parametrize("name", ["ball", "l1 ball", "simplex"])
def test_the_fixed_form_of_a_projection_gives_the_point_that_the_search_finds(name, size, dtype, x64):
    domain, (x, metric) = SETS[name], hard_points(size, dtype)

    def projections(x, metric):
        return jax.jit(jax.vmap(lambda x, metric: jnp.stack([domain.project(x), domain.project(x, metric)])))(x, metric)

    searched = np.asarray(projections(x, metric))
    with as_on_an_accelerator():
        fixed = np.asarray(projections(x, metric))
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(fixed[:, 0], searched[:, 0], rtol=0, atol=8 * eps)
    # In a metric, both forms round each entry of x on the way.
    assert np.all(np.abs(fixed[:, 1] - searched[:, 1]) <= 16 * eps * (2 + np.abs(x).max(axis=1, keepdims=True)))
    assert jax.jit(jax.vmap(domain.contains))(fixed.reshape(-1, size)).all()


@pytest.mark.parametrize("size", [50, 700])
def test_the_fixed_form_keeps_nan_and_drops_minus_infinity(size):
    x = np.linspace(0, 1, size, dtype=np.float32)
    with as_on_an_accelerator():
        assert np.isnan(sets.Simplex().project(np.r_[x, np.nan])).all()
        assert np.isnan(sets.Simplex().project(np.r_[x, np.nan], metric=1.0)).all()
        assert not np.any(sets.Simplex(0).project(x))
        found = sets.Simplex().project(np.r_[x, -np.inf])
    assert_close(found, np.r_[optax.projections.projection_simplex(x), 0])


@pytest.mark.parametrize("name", WITH_BRANCHES)
def test_selecting_gives_the_steps_and_the_derivative_of_branching(name, x64):
    entry = CATALOGUE[name]

    def run(scale):
        operator = lambda z: optax.tree.scale(scale, entry.operator(z))  # noqa: E731
        answers = scanned(entry.build(), operator, start(np.float64), 24)[1]
        return jnp.sum(jnp.sin(answers[1])), answers

    branched = jax.jit(jax.value_and_grad(run, has_aux=True))(0.9)
    with as_on_an_accelerator():
        selected = jax.jit(jax.value_and_grad(run, has_aux=True))(0.9)
    assert np.isfinite(flat(branched)).all()
    assert_close(selected, branched, 1e-7)
