"""Compiling takes most of the tests' time, so by default they ask XLA to hurry. `XLA_FLAGS= make test` does not."""

import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
gc.set_threshold(100_000, 50, 1000)  # tracing makes many short-lived objects
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers and their scripts share a GPU

HURRY = "XLA_FLAGS" not in os.environ or "ADAJAX_TESTS_HURRY" in os.environ
if HURRY:
    os.environ["ADAJAX_TESTS_HURRY"] = "1"  # for the workers and scripts that inherit the flags
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 --xla_gpu_autotune_level=0"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # source locations take a good part of the lowering
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def optimization_level(request, monkeypatch):
    """Tests of rounding, and long runs, are marked `optimized`. Scripts that a test starts follow it."""
    hurries = HURRY and not request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", hurries)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(hurries))
    yield
    # A module's fixture compiles between tests, and must round as they do whichever test came before.
    jax.config.update("jax_disable_most_optimizations", HURRY)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can map only so many compiled programs."""
    yield
    with open("/proc/self/maps") if os.path.exists("/proc/self/maps") else open(os.devnull) as maps:
        if sum(1 for _ in maps) > 20_000:
            jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
