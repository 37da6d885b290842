"""Sharded points and the caller's own mesh. Two devices need a fresh JAX, so the checks run as scripts."""

import contextlib
import functools
import re
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import adajax
from adajax import Minimization, penalties, problems, sets

from helpers import ROOT, assert_close, output_of, start_python
from lowering import as_on_an_accelerator

RNG, FEW = np.random.default_rng(0), dict(tol=0, max_steps=40)
TARGET, SQUARE = np.float32(RNG.normal(size=16)), np.float32(RNG.normal(size=(16, 16)))
DESCENT = adajax.gradient_descent(0.25)


@pytest.mark.parametrize(
    "check",
    [
        "sets_on_explicit_axes",
        "solve_on_explicit_axes",
        "sweeps",
        "mixed_axes",
        "ready_made_problems",
        "sharded_leaves",
    ],
)
def test_two_devices(check):
    # A device that waits in a collective holds a thread of XLA's pool. With only two, the other may never get one.
    devices = dict(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2", PJRT_NPROC="8")
    script = start_python(__file__, check, PYTHONPATH=str(ROOT / "tests"), **devices)
    assert output_of(script).endswith("checked\n")


def explicit_mesh():
    return jax.set_mesh(jax.make_mesh((2,), ("x",), (AxisType.Explicit,)))


def split(array, *spec):
    return jax.device_put(np.float32(array), jax.P(*(spec or ["x"])))


def assert_sharded_like(found, model):
    assert [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(found)] == [
        jax.typeof(leaf).sharding for leaf in jax.tree.leaves(model)
    ]


def distance(x, y):
    return jnp.sum((x - y) ** 2)


def sets_on_explicit_axes():
    of_vectors = [sets.Reals(), sets.NonNegative(), sets.Ball(1), sets.L1Ball(1), sets.Simplex(), sets.Monotone()]
    of_vectors += [sets.FlooredSimplex(0.01), sets.BoxSection(0, 0.2, 1, 1), sets.SecondOrderCone()]
    of_vectors += [sets.Halfspace(TARGET, 1), sets.Hyperplane(TARGET, 1), sets.Affine(SQUARE[:2], 1)]
    of_vectors += [sets.Treeplex([0, 1, 2], [5, 5, 5])]
    of_matrices = [sets.PositiveSemidefinite(), sets.Spectraplex(), sets.NuclearBall(1), sets.Simplex(axis=0)]
    cases = [(own, TARGET) for own in of_vectors] + [(own, SQUARE) for own in of_matrices]
    cases += [(sets.Product((sets.Simplex(), sets.Box(0, 1))), (TARGET, SQUARE))]
    assert {type(own).__name__ for own, _ in cases} >= set(sets.__all__) - {"Set", "Box"}

    for domain, x in cases:

        def operations(x, domain=domain):
            y = domain.project(x)
            return y, jnp.minimum(domain.support(x), 1e9), jnp.minimum(domain.diameter(x), 1e9), domain.contains(y)

        expected = jax.device_get(jax.jit(operations)(x))
        with explicit_mesh():
            x = jax.tree.map(split, x)
            found = jax.jit(operations)(x)
        assert_close(found, expected, 1e-5)
        assert_sharded_like(found[0], x)

    with explicit_mesh():  # outside `jit`, with a sharded parameter, and with two shardings of one shape
        x = split(TARGET), split(TARGET, None)
        found = sets.Box(split(np.zeros(16)), 1).project(x)
        assert_close(found, [TARGET.clip(0, 1)] * 2)
        assert_sharded_like(found, x)
        assert_sharded_like(penalties.TotalVariation(0.1).prox(x[0]), x[0])


def solve_on_explicit_axes():
    nearest = optax.projections.projection_l1_ball(TARGET)
    with explicit_mesh():
        assert_close(adajax.solve(Minimization(lambda x: jnp.sum((x - 1) ** 2), np.zeros(4))).params, np.ones(4))

        # JAX would refuse this product on explicit axes, and the next two functions on automatic ones.
        x0, target = split(np.zeros(16)), split(TARGET)
        problem = Minimization(lambda x, t: (x - t) @ (x - t), x0, sets.L1Ball(1), target)
        options = dict(record_every=1, record_params=True, metrics=lambda x: {"error": distance(x, target)})
        paused = adajax.solve(problem, DESCENT, tol=0, max_steps=16, **options)
        solution = adajax.solve(problem, DESCENT, tol=0, max_steps=16, resume=paused, **options)
        assert_close(solution.params, nearest)
        assert_sharded_like((solution.params, solution.state.query, solution.history.params[0]), [x0] * 3)
        assert solution.state.method.count == 32 and paused.history.steps[-1] == 16 and "32 steps" in repr(solution)

        def closed_over(target):
            loss = lambda x: 1.5 * distance(jax.reshard(x, jax.P("x")), target + np.zeros(16))  # noqa: E731
            return adajax.solve(Minimization(loss, x0, sets.Box(0, 1)), DESCENT).params

        found, slope = jax.jit(lambda target: jax.jvp(closed_over, (target,), (jnp.ones_like(target),)))(target)
        assert_close((found, slope), (TARGET.clip(0, 1), (TARGET > 0) & (TARGET < 1)), 1e-3)
        assert_sharded_like(found, x0)

        row = adajax.Constraint(lambda x: jnp.sum(x * target), upper=0)
        problem = Minimization(lambda x: distance(x, target), x0, constraints=[row])
        assert_close(adajax.solve(problem, adajax.extragradient(0.1), tol=1e-4).params, np.zeros(16), 1e-2)


def sweeps():
    stack, grid = np.float32(RNG.normal(size=(4, 16))), {"learning_rate": [0.25, 0.5]}
    with explicit_mesh():
        x0, target, instances = split(np.zeros(16)), split(TARGET), split(stack)

        def shifted(own):
            return Minimization(lambda x: distance(x, own + target), jnp.zeros(16))

        def swept(problem, **options):
            return adajax.sweep(problem, adajax.gradient_descent, grid=grid, **FEW, **options)

        built = swept(Minimization(distance, x0, args=target))
        assert_close(built.params, [TARGET] * 2)
        assert_sharded_like(built[1].params, x0)

        in_chunks = swept(shifted, instances=instances, chunk_size=4)
        assert_close([in_chunks.params[:, 0], in_chunks[3, 1].params], [stack + TARGET, stack[3] + TARGET])

        jitted = jax.jit(lambda instances: swept(shifted, instances=instances))(instances)
        assert_close(jitted.params, in_chunks.params)
        assert_sharded_like(jitted.params[:, 0], instances)
        assert_close(jitted[3, 1].params, stack[3] + TARGET)

        # A function that reads only NumPy's arrays lets each device make runs of its own.
        with mock.patch.object(jax, "shard_map", wraps=jax.shard_map) as shared_out:
            assert_close(
                swept(lambda own: Minimization(distance, np.zeros(16), args=own), instances=stack)[0, 0].params,
                stack[0],
            )
        assert shared_out.called

        path = adajax.path(lambda scale: shifted(scale * target), [1.0, 2.0], DESCENT, **FEW)
        assert_close(path.params, [2 * TARGET, 3 * TARGET])

        games = adajax.sweep(problems.matrix_game, DESCENT, instances=split(np.ones((4, 3, 3))), **FEW)
        assert_close(games.value, np.ones(4))


def mixed_axes():
    mesh = jax.make_mesh((1, 2), ("x", "y"), (AxisType.Explicit, AxisType.Auto))
    x0 = jax.device_put(SQUARE, jax.NamedSharding(mesh, jax.P("x", "y")))
    for context in contextlib.nullcontext, functools.partial(jax.set_mesh, mesh):
        with context():
            solution = adajax.solve(Minimization(distance, x0, args=1.0), DESCENT, **FEW)
            assert solution.params.sharding == sets.Box(0, 1).project(x0).sharding == x0.sharding


def ready_made_problems():
    with explicit_mesh():  # the game's rows are short enough to sort
        game = problems.matrix_game(split(SQUARE[:8, :8]))
        point = split(np.full(8, 1 / 8)), split(np.full(8, 1 / 8))
        found = game.value(point), game.gap(point), game.residual(point), game.known.lipschitz
        centred = problems.lasso(split(SQUARE), split(TARGET), 0.1, intercept=True).value(TARGET)
    assert_close(centred, problems.lasso(SQUARE, TARGET, 0.1, intercept=True).value(TARGET), 1e-5)
    game, point = problems.matrix_game(SQUARE[:8, :8]), jax.device_get(point)
    assert_close(found, (game.value(point), game.gap(point), game.residual(point), game.known.lipschitz))


def sharded_leaves():
    """No collective of the compiled program carries more than a few numbers."""
    mesh = jax.make_mesh((2,), ("x",), (AxisType.Auto,))
    shardings = [jax.NamedSharding(mesh, spec) for spec in (jax.P("x"), jax.P(None, "x"))]
    whole = [np.float32(RNG.normal(size=shape)) for shape in (400, (20, 30))]
    x = jax.device_put(whole, shardings)

    def largest_exchange(function, x=x):
        text = jax.jit(lambda x: function(x)).lower(x).compile().as_text()
        exchanges = re.findall(r"= (.*) (?:all-|collective-|reduce-scatter)[\w-]*\(", text)
        shapes = re.findall(r"\[([\d,]*)\]", " ".join(exchanges))
        return max(np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes)

    assert largest_exchange(lambda x: jnp.sort(x[0])) > 100
    for domain in sets.Simplex(), sets.L1Ball(1), sets.FlooredSimplex(1e-4), sets.BoxSection(0, 1, 1, 1), sets.Ball(1):

        def operations(x, domain=domain):
            return domain.project(x), domain.project(x, jax.tree.map(jnp.exp, x)), domain.support(x)

        assert largest_exchange(operations) == 1
        with as_on_an_accelerator():
            assert largest_exchange(operations) <= 15
        assert_close(jax.jit(operations)(x), jax.jit(operations)(whole), 1e-5)

    def solved(x):
        loss = lambda y: distance(y[0], x[0]) + distance(y[1], x[1])  # noqa: E731
        return adajax.solve(Minimization(loss, x, sets.Simplex()), adajax.auto_lbfgs()).params

    # The check for collinear variables exchanges a number for each direction that it keeps. A large point has two.
    assert largest_exchange(solved, jax.device_put([np.tile(leaf, 50) for leaf in whole], shardings)) <= 4


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("checked")
