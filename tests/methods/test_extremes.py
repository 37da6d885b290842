"""Long runs and extreme scales, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import sets

from catalogue import BOX, CATALOGUE, start
from helpers import assert_close, flat, scanned, stepped

MILLION = 1_000_000


def final_state(method, gradients, points):
    """Feeds the method given points, so that both precisions see the same stream."""

    def step(state, call):
        return method.update(call[0], state, call[1])[1], None

    return jax.lax.scan(step, method.init(points[0]), (gradients, points))[0]


@pytest.mark.optimized
@pytest.mark.parametrize("average", ["uniform", "step", "linear"])
def test_a_mean_does_not_stall(average):
    points = jnp.where(jnp.arange(MILLION) < 1000, 2.0, 1.0)
    state = final_state(adajax.gda(0.1, average=average), jnp.zeros(MILLION), points)
    expected = 1 + 1000 * 1001 / (MILLION * (MILLION + 1)) if average == "linear" else 1.001
    assert_close(adajax.eval_params(state), expected, 2e-7)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("method", "fields"),
    [
        (adajax.adagrad_norm(diameter=1), ["inverse_step", "mean"]),
        (adajax.adagrad_plus(diameter=1, initial_step=0.01), ["inverse_step", "mean"]),
        (adajax.agd_plus(1e-12), ["gradient_sum", "z_bar"]),
        (adajax.adaprox(), ["inverse_step", "mean"]),
        (adajax.nesterov(0.1), ["t"]),
    ],
)
def test_sums_match_float64_after_a_million_steps(method, fields):
    gradients, points = np.random.default_rng(0).uniform(0.5, 1.5, (2, MILLION)).astype(np.float32)
    single = final_state(method, gradients, points)
    with jax.enable_x64():
        double = final_state(method, gradients.astype(float), points.astype(float))
    for field in fields:
        np.testing.assert_allclose(getattr(single, field).value, getattr(double, field).value, rtol=1e-5)


SCALE_FREE = [name for name, entry in CATALOGUE.items() if name.startswith(("ada", "auto", "univ", "barz"))]


@pytest.mark.parametrize("name", [name for name in SCALE_FREE if name != "adaprox"])
def test_huge_and_tiny_gradients_give_the_same_points(name):
    entry = CATALOGUE[name]
    paths = [
        stepped(entry.function(domain=BOX), lambda z, s=scale: optax.tree.scale(s, entry.operator(z)), start(), 6)[0]
        for scale in (1.0, 2.0**-83, 2.0**83)  # 1e∓25
    ]
    assert np.abs(flat(paths[0]) - flat(start())).max() > 1e-3
    assert_close(paths[1:], paths[:1] * 2, 1e-4)


def test_counters_do_not_wrap():
    method, top = adajax.gda(0.1), np.iinfo(np.int32).max
    state = method.init(jnp.ones(1))._replace(count=jnp.int32(top - 1))
    _, state = stepped(method, jnp.sign, jnp.ones(1), 3, state)
    assert state.count == top
    assert_close(adajax.eval_params(state), 1)


def test_an_unbounded_domain_asks_for_a_diameter():
    for domain in None, sets.NonNegative():
        with pytest.raises(ValueError, match="Pass `diameter=`"):
            stepped(adajax.ada_peg(domain=domain), jnp.sign, jnp.ones(2), 1)


def test_eval_params_says_what_it_needs():
    params = jnp.ones(2)
    with pytest.raises(ValueError, match=r"eval_params\(state, params\)"):
        adajax.eval_params(adajax.adagrad_diagonal(average=None).init(params))
    with pytest.raises(TypeError, match="holds no adajax"):
        adajax.eval_params(optax.adam(0.1).init(params))


@pytest.mark.parametrize(
    "name", [name for name in CATALOGUE if name.startswith(("ada", "auto", "univ", "barz", "gold", "r_alg", "equi"))]
)
def test_an_adaptive_method_stays_finite_far_past_convergence(name):
    """A solution at 0 is approached until the iterates underflow. The others are inside the box, and at a corner."""
    entry, rng, slopes = CATALOGUE[name], np.random.default_rng(0), np.float32([1, 3, 9, 2])
    starts = np.float32(rng.uniform(-1, 1, (16, 2, 4)))
    centres = np.float32(rng.uniform(-1, 1, (16, 2, 4)) * np.repeat([0, 0, 0.5, 9], 4)[:, None, None])

    def queries(start, centre):
        def operator(z):
            u, v = z[0] - centre[0], z[1] - centre[1]
            return (slopes * u, v) if entry.kind == "minimization" else (slopes * v, -slopes * u)

        loss = lambda z: optax.tree.vdot(operator(z), (z[0] - centre[0], z[1] - centre[1])) / 2  # noqa: E731
        return scanned(entry.function(domain=BOX), operator, tuple(start), 4000, value_fn=loss)[0]

    assert np.isfinite(flat(jax.jit(jax.vmap(queries))(starts, centres))).all()


def test_a_solved_bilinear_game_stays_solved():
    def game(start):
        return adajax.problems.bilinear_game(np.diag([1, 3, 9, 2]), start=tuple(start))

    starts = np.float32(np.random.default_rng(0).normal(size=(32, 2, 4)))
    found = adajax.sweep(game, instances=starts, tol=0, max_steps=3000)
    assert np.all(found.steps == 3000) and np.abs(flat(found.params)).max() < 1e-20
