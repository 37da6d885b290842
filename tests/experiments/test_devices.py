"""Several devices and several processes. Each needs a fresh JAX, so the checks run as scripts."""

import socket
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adajax
from adajax import problems, sets

from helpers import ROOT, assert_close, output_of, start_python


def script(*arguments):
    return start_python(__file__, *arguments, PYTHONPATH=str(ROOT / "tests"), JAX_PLATFORMS="cpu")


def test_three_devices():
    assert output_of(script("three_devices")).endswith("checked\n")


def test_inside_the_callers_shard_map():
    assert output_of(script("inside_shard_map")).endswith("checked\n")


def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    processes = [script("two_processes", port, rank) for rank in range(2)]
    assert all(output_of(process).endswith("checked\n") for process in processes)


def noisy_sweep(**options):
    def problem(key):
        center = jax.random.normal(key, (3,))
        estimate = lambda x, key: jnp.sum((x - center - jax.random.normal(key, (3,))) ** 2)  # noqa: E731
        return adajax.Minimization(
            lambda x: jnp.sum((x - center) ** 2), np.zeros(3), sets.Box(-1, 1), estimate=estimate
        )

    keys, grid = jax.random.split(jax.random.key(0), 5), {"learning_rate": [0.01, 0.1]}
    return adajax.sweep(
        problem, adajax.gda, instances=keys, grid=grid, key=jax.random.key(1), max_steps=100, tol=0.1, **options
    )


def assert_same_runs(found, expected):
    assert found.gap.shape == expected.gap.shape
    assert_close((found.params, found.steps, found.status), (expected.params, expected.steps, expected.status))


def three_devices():
    jax.config.update("jax_num_cpu_devices", 3)
    one = jax.make_mesh((1,), ("one",))
    expected = noisy_sweep(mesh=one)
    assert_same_runs(noisy_sweep(), expected)
    assert_same_runs(noisy_sweep(chunk_size=4, mesh=jax.make_mesh((1, 2), ("a", "b"))), expected)

    def grid_only(**options):
        grid = {"learning_rate": np.linspace(0.01, 0.2, 7)}
        return adajax.sweep(problems.nesterov_worst(4), adajax.nesterov, grid=grid, tol=0, max_steps=20, **options)

    assert_same_runs(grid_only(), grid_only(mesh=one))
    assert "manual" in jax.jit(grid_only).lower().as_text()

    target = np.linspace(-1, 1, 300, dtype=np.float32)
    for axis_type in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        split = jax.NamedSharding(jax.make_mesh((3,), ("x",), (axis_type,)), jax.P("x"))
        x0, data = jax.device_put((np.zeros(300, np.float32), target), split)
        problem = adajax.Minimization(lambda x, t: (x - t) @ (x - t), x0, sets.L1Ball(3), (data,))
        solution = adajax.solve(problem)
        assert_close(solution.params, sets.L1Ball(3).project(target), 1e-4)
        swept = dict(
            grid={"learning_rate": [0.5, 0.1]},
            max_steps=1,
            tol=0,
            key=jax.device_put(jax.random.key(0), one.devices[0]),
        )
        with jax.set_mesh(split.mesh):
            assert_close(adajax.sweep(problem, adajax.gradient_descent, **swept).params[0], solution.params, 1e-4)
        large = [leaf for leaf in jax.tree.leaves(solution) if leaf.size == 300]
        assert len(large) > 5 and all(leaf.sharding == split for leaf in large), [leaf.sharding for leaf in large]


def inside_shard_map():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, centers = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,)), jnp.array([[0.9, 0.3], [0.0, 3]])

    def mapped(function, out_specs=jax.P("i")):  # noqa: B008
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=out_specs))(centers)

    def own_problems(center):
        problem = adajax.Minimization(lambda x: jnp.sum((x - center) ** 2), np.zeros((1, 2)), sets.Simplex())
        ready_made = problems.least_squares(np.eye(2), center[0], sets.BoxSection(0, 1, 1, 1))
        paused = adajax.solve(problem, optax.sgd(0.2), max_steps=20, tol=0, record_every=10)
        resumed = adajax.solve(problem, optax.sgd(0.2), max_steps=20, tol=0, resume=paused)
        return adajax.solve(ready_made).params[None], resumed.params

    assert_close(mapped(own_problems), [0.8, 0.2, 0, 1] * 2, 1e-4)

    def own_steps(center):
        return adajax.solve(
            adajax.Minimization(lambda x: x**2 / 2, 1.0), adajax.newton(center[0, 0]), max_steps=1
        ).params[None]

    assert_close(mapped(own_steps), [0.1, 1])

    def shared_problem(center):
        return adajax.solve(adajax.Minimization(lambda x: jax.lax.psum(jnp.sum((x - center) ** 2), "i"), np.zeros(2)))

    assert_close(mapped(shared_problem, jax.P()).params, centers.mean(axis=0), 1e-4)


def two_processes(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert jax.device_count() == 2
    expected = noisy_sweep(mesh=jax.sharding.Mesh(jax.local_devices(), ("own",)))
    assert_same_runs(noisy_sweep(chunk_size=8), expected)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    print("checked")
