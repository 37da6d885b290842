"""The options under which XLA compiles a run soonest. They apply only to adajax's own `jit`."""

import functools
import math
import os
from collections.abc import Collection
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]

# A run has hundreds of tiny kernels, which gain nothing from LLVM's costliest passes.
_ALWAYS: Options = (
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),
)
_OLD_EMITTERS: Options = (("xla_cpu_use_fusion_emitters", False),)
# LLVM's first level still vectorises. Its kernels are as fast as those of the second, and compile a quarter sooner.
_LIGHTLY_OPTIMIZED: Options = (("xla_backend_optimization_level", 1),)
# XLA splits each sum of over 32 terms among several kernels. Up to a few thousand, vector lanes are as accurate.
_WHOLE_SUMS: Options = (("xla_disable_hlo_passes", "tree_reduction_rewriter"),)
_LONG_AXIS = 2**12
# Unoptimised kernels compile in a third of the time. They are slower, which matters only for large arrays.
_UNOPTIMIZED: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_disable_hlo_passes", "simplify-while-loops,while-loop-invariant-code-motion"),
)
_LARGE_ARRAY = 2**15
# To choose a GPU's kernels, XLA compiles and times many for each product. That takes longer than most runs do.
_ON_A_GPU: Options = (("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False))


def options_for(shapes: Collection[tuple[int, ...]], is_rare: bool, scatters: bool) -> Options:
    """For a function whose arrays have these shapes.

    Args:
        is_rare: Whether it runs so seldom that compiling it quickly matters more than its speed.
        scatters: Whether it may scatter, which takes the old emitters 1.6 times as long.
    """
    if jax.default_backend() != "cpu":
        return _known(_ON_A_GPU)
    if is_rare and max(map(math.prod, shapes), default=0) < _LARGE_ARRAY:
        return _known(_ALWAYS + _OLD_EMITTERS + _UNOPTIMIZED)
    if any(length > _LONG_AXIS for shape in shapes for length in shape):
        return _known(_ALWAYS)  # the old emitters are slow to compile a split sum
    vectorized = () if jax.config.values.get("jax_disable_most_optimizations") else _LIGHTLY_OPTIMIZED + _WHOLE_SUMS
    return _known(_ALWAYS + vectorized + (() if scatters else _OLD_EMITTERS))


def _known(options: Options) -> Options:
    """Those that this version of XLA has, and that the user has not set."""
    flags = os.environ.get("XLA_FLAGS", "")
    return tuple((name, value) for name, value in options if name in _known_names() and f"--{name}" not in flags)


@functools.cache
def _known_names() -> frozenset[str]:
    options = dict({"cpu": _ALWAYS + _OLD_EMITTERS + _UNOPTIMIZED, "gpu": _ON_A_GPU}.get(jax.default_backend(), ()))
    if _compiles(options):
        return frozenset(options)
    return frozenset(name for name, value in options.items() if _compiles({name: value}))


def _compiles(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
