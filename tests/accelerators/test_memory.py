"""Chunks and results on devices with a memory of their own, which a stand-in reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization
from adajax.experiments import chunks, memory
from adajax.experiments.experiment import Experiment, Options

from helpers import PROGRAMS_WITH_STEPS, assert_close, compilations

GB, SIZE = 10**9, 10_000


@pytest.fixture
def accelerator(monkeypatch):
    """Gives the device so many bytes, of which so many are in use."""

    def with_memory(total, in_use=0):
        class Device:
            def memory_stats(self):
                return {"bytes_limit": total, "bytes_in_use": in_use}

        monkeypatch.setattr(jax, "local_devices", lambda: [Device()])

    return with_memory


def bowl(size=SIZE):
    return Minimization(lambda x: jnp.sum((x - 1) ** 2), np.zeros(size))


def rates(count):
    return {"learning_rate": np.linspace(0.1, 0.5, count)}


def runs_in_a_chunk():
    return Experiment(bowl(), adajax.gradient_descent, Options(grid=rates(60_000), tol=0)).chunks.shape[1]


def test_a_chunk_is_a_share_of_the_whole_memory(accelerator):
    accelerator(None)
    on_a_cpu = runs_in_a_chunk()
    accelerator(8 * 2**28)
    assert runs_in_a_chunk() == on_a_cpu
    accelerator(80 * 2**28)
    assert (large := runs_in_a_chunk()) == pytest.approx(10 * on_a_cpu, rel=0.1)
    accelerator(80 * 2**28, in_use=79 * 2**28)
    assert runs_in_a_chunk() == large


def test_a_result_that_is_larger_than_the_device_stays_on_the_host(accelerator):
    accelerator(GB // 10)
    result = adajax.sweep(bowl(), adajax.gradient_descent, grid=rates(1000), tol=0, max_steps=1)
    assert isinstance(result.params, np.ndarray) and sum(leaf.nbytes for leaf in jax.tree.leaves(result)) > GB // 10
    assert_close(result.params[:, 0], 2 * rates(1000)["learning_rate"])
    assert result[{"learning_rate": 0.5}].value == 0 and len(result.to_pandas()) == 1000


@pytest.mark.parametrize(
    "call",
    [
        lambda: adajax.sweep(bowl(), adajax.gradient_descent, grid=rates(2000), chunk_size=2000),
        lambda: jax.jit(lambda: adajax.sweep(bowl(), adajax.gradient_descent, grid=rates(2000)))(),
        lambda: adajax.solve(bowl(), adajax.gda(0.1), max_steps=5000, record_every=1, record_params=True),
        lambda: adajax.path(lambda _: bowl(), range(5000), adajax.gda(0.1)),
    ],
    ids=["chunk", "sweep under jit", "history", "path"],
)
def test_what_lies_on_the_device_is_held_to_its_memory(call, accelerator):
    accelerator(GB // 10)
    with compilations() as seen, pytest.raises(MemoryError, match=r"of device memory, and there are 0\.1 GB"):
        call()
    assert not PROGRAMS_WITH_STEPS & set(seen)


def test_a_large_device_excuses_no_result_that_the_host_cannot_hold(accelerator):
    accelerator(10**6 * GB)
    with pytest.raises(MemoryError, match=r"result of these.*host's memory"):
        adajax.sweep(bowl(10**6), adajax.gradient_descent, grid=rates(10**6))


def test_shared_data_are_sent_once(monkeypatch):
    shared, seen, run_chunk = np.float32(np.arange(7)), [], chunks.run_chunk
    monkeypatch.setattr(chunks, "run_chunk", lambda *args: seen.append(args) or run_chunk(*args))

    def problem(own):
        return Minimization(lambda x: jnp.sum((x - shared - own.sum()) ** 2), np.zeros(7))

    options = dict(instances=np.ones((2, 5)), grid=rates(3), chunk_size=1, tol=0, max_steps=1)
    assert_close(adajax.sweep(problem, adajax.gradient_descent, **options).params[:, -1], [shared + 5] * 2)
    for shape, copies in ((7,), 1), ((1, 5), 2):
        sent = [[leaf for leaf in jax.tree.leaves(args) if np.shape(leaf) == shape] for args in seen]
        assert len(sent) == 6 and all(isinstance(leaf, jax.Array) for leaves in sent for leaf in leaves)
        assert len({id(leaves[0]) for leaves in sent}) == copies


def test_the_estimate_counts_what_a_function_computes_and_not_what_instances_share():
    shared = np.ones((500, 300), np.float32)

    def problem(center):
        return adajax.Minimization(lambda x: jnp.sum(jnp.outer(shared @ x - center, np.ones(400)) ** 2), np.zeros(300))

    sweep = Experiment(problem, adajax.gradient_descent(0.1), Options(instances=np.float32([1, 2])))
    one = memory.trace_one_run.shapes(sweep.recipe, *sweep.examples)
    assert one.instance_bytes.value < shared.nbytes / 100 and one.run_bytes.value >= 4 * 500 * 400
