"""Timing and reporting, shared by the benchmarks."""

import functools
import os
import platform
import sys
import time

import jax
import numpy as np


def seconds(function):
    """The time of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(*functions, repeats=5):
    """For each function: its best time, its first call's extra time, and its result.

    The calls take turns, so that a drift in the machine's speed falls on all alike. Other load on the machine
    only ever adds time, hence the best.
    """
    firsts, results = zip(*map(seconds, functions), strict=True)
    times = np.min([[seconds(function)[0] for function in functions] for _ in range(repeats)], axis=0)
    return [(t, max(first - t, 0), result) for t, first, result in zip(times, firsts, results, strict=True)]


def loosest(solver, error_of, goal, tolerances):
    """The solver at the first of its own tolerances that reaches the goal, and the time of its very first call."""
    first = None
    for tolerance in tolerances:
        time, answer = seconds(functools.partial(solver, tolerance))
        first = first or time
        if error_of(answer) <= goal:
            return functools.partial(solver, tolerance), first
    raise AssertionError(f"The peer never reached an error of {goal}.")


def report(work, ratio, target=None, *, at_most=False, detail="", unit="x"):
    verdict = ""
    if target is not None:
        met = ratio <= target if at_most else ratio >= target
        verdict = f"target {'≤' if at_most else '≥'} {target:g}{unit} {'met' if met else 'MISSED'}"
    print(f"{work:<66}{ratio:8.2f}{unit:<3}{verdict:<24}{detail}", flush=True)


def option(flag, default):
    """The number after a flag on the command line."""
    return type(default)(sys.argv[sys.argv.index(flag) + 1]) if flag in sys.argv else default


def main(*sections):
    """Runs the sections named on the command line, or all."""
    device = jax.devices()[0]
    print(f"\n# {sys.argv[0]}: JAX {jax.__version__}, Python {platform.python_version()}, ", end="")
    print(f"{jax.device_count()} × {device.device_kind}, {os.cpu_count()} cores")
    for section in sections:
        if section.__name__ in sys.argv or not any(other.__name__ in sys.argv for other in sections):
            section()
