"""Two processes on this machine, each with a checkpoint folder of its own, as on hosts that share no disk."""

import shutil
import socket
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import multihost_utils

import adajax
from adajax import Minimization, sets
from adajax.experiments import chunks, memory, processes

from helpers import ROOT, assert_close, assert_identical, contents, output_of, start_python

CENTERS = np.float32(np.arange(16).reshape(8, 2))


def test_two_processes_with_two_folders(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = dict(PYTHONPATH=str(ROOT / "tests"), JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="1")
    scripts = [start_python(__file__, port, rank, tmp_path, **environment) for rank in range(2)]
    try:
        first, second = (output_of(script).partition("Solution")[2] for script in scripts)
    finally:
        for script in scripts:
            script.kill()
    assert first == second and first.startswith(": converged after") and first.endswith("checked\n")


def distance(x, y):
    return jnp.sum((x - y) ** 2)


def bowl(center):
    return Minimization(distance, np.zeros(2), args=center)


def swept(**options):
    """The result, and the number of chunks that were computed for it."""
    with mock.patch.object(chunks, "_wait", wraps=chunks._wait) as waits:
        options = dict(instances=CENTERS, chunk_size=2, tol=1e-3) | options
        return adajax.sweep(bowl, adajax.gradient_descent(0.5), **options), waits.call_count


def checkpoints(rank, root):
    folder = root / f"host {rank}"
    whole, made = swept(checkpoint=folder)
    assert made == 4 and whole.converged.all() and folder.exists() == (rank == 0)
    assert_close(whole.params, CENTERS)

    # The second host gets a stale copy with other runs than the first one has left.
    if rank == 1:
        shutil.copytree(root / "host 0", folder)
    multihost_utils.sync_global_devices("copied")
    for chunk in sorted(folder.glob("chunk_*"))[rank::2]:
        chunk.unlink()
    before = contents(folder)
    resumed, made = swept(checkpoint=folder)
    assert made == 2 and (rank == 0 or contents(folder) == before)
    assert_identical(resumed, whole)
    assert_identical(adajax.load(root / "host 0"), whole)

    with pytest.raises(ValueError, match=r"another experiment.*`tol`"):
        swept(checkpoint=folder, tol=1e-2)

    methods = {"descent": adajax.gradient_descent(0.5)}
    for _ in range(2):
        comparison = adajax.compare(bowl, methods, instances=CENTERS, chunk_size=2, tol=1e-3, checkpoint=folder / "all")
        assert_identical(comparison["descent"], whole)

    # A process that sweeps on its own devices keeps its own checkpoint.
    own = jax.sharding.Mesh(jax.local_devices(), ("own",))
    swept(checkpoint=folder / "own", mesh=own, instances=CENTERS + rank)
    assert_close(adajax.load(folder / "own").params, CENTERS + rank)


def unequal_hosts(rank):
    with mock.patch.object(memory, "_CPU_BUDGET", 2**28 if rank else 1):
        result, made = swept(chunk_size=None)
    assert made == 4
    assert_close(result.params, CENTERS)

    long = np.arange(2**19)
    mesh = jax.sharding.Mesh(jax.devices(), ("runs",))
    assert_identical(processes.from_first_process(long * (rank == 0), mesh), long)


def under_a_mesh_of_both():
    def drawn(key):
        return bowl(jax.random.normal(key, (2,)))

    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        assert_close(swept()[0].params, CENTERS)
        keys = jax.random.split(jax.random.key(0), 2)
        assert adajax.sweep(drawn, adajax.gradient_descent(0.5), instances=keys, tol=1e-3).converged.all()
        on_the_mesh = jnp.ones(2)
        with pytest.raises(ValueError, match="read NumPy arrays"):
            adajax.sweep(lambda center: bowl(center + on_the_mesh), instances=CENTERS)


def printing():
    split = jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x"))
    x0, target = (jax.device_put(np.linspace(0, top, 8, dtype=np.float32), split) for top in (0, 2))
    problem = Minimization(distance, x0, sets.Box(0, 1), target)
    solution = adajax.solve(problem, adajax.gradient_descent(0.5))
    assert solution.params.sharding == split and not solution.params.is_fully_addressable
    alone = Minimization(distance, np.zeros(8), sets.Box(0, 1), np.linspace(0, 2, 8))
    assert repr(solution) == repr(adajax.solve(alone, adajax.gradient_descent(0.5)))
    print(solution)


if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    checkpoints(rank, Path(sys.argv[3]))
    unequal_hosts(rank)
    under_a_mesh_of_both()
    printing()
    print("checked")
