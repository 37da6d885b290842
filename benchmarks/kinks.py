"""Problems with kinks, solved with default options in float64, or with `--float32`.

The default was tuned on the classical problems and on the random fits with even seeds. This runs the odd ones.
"""

import sys

import jax
import kinked
import numpy as np

import adajax

from harness import main, report

IS_ROUGH = "--float32" in sys.argv
FITS = [
    ("wine", 0, "absolute"),
    ("wine", 0, "minimax"),
    ("diabetes", 2, "quantile"),
    ("cancer", 1, "hinge", "ridge"),
    ("cancer", 4, "quantile"),
]


def error_of(found, least):
    return (float(found.value) - least) / (abs(least) if abs(least) > 1e-9 else 1)


def run(work, problems, target=None):
    solved = false = 0
    for name, (problem, least) in problems.items():
        found = adajax.solve(problem)
        error = error_of(found, least)
        is_right = error <= (1e-3 if IS_ROUGH else 1e-5)
        solved += bool(found.converged and is_right)
        false += bool(found.converged and not is_right)
        status = adajax.Status(int(found.status)).name.lower()
        print(f"  {name:<36}{status:<16}{found.steps:>6} calls  error {error:8.0e}", flush=True)
    report(f"{len(problems)} {work}: converged and right", solved, target, unit="", detail=f"{false} falsely converged")


def fits(specifications):
    return {" ".join(map(str, parts)): kinked.fit(*parts) for parts in specifications}


def classical_and_raw():
    run("problems", {name: kinked.classical(name) for name in kinked.CLASSICAL} | fits(FITS), 19)


def random_fits():
    run("raw fits, on sets and with penalties", fits(map(kinked.random_fit, np.arange(1, 60, 2))))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", not IS_ROUGH)
    main(classical_and_raw, random_fits)
