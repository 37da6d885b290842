"""The wait for a first answer, in a new process with no disk cache, beside that of the latest release.

It takes that release from the git history, so it needs a full clone.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import adajax
from adajax import problems, sets

from harness import main, report, seconds

ROOT, RELEASE = Path(__file__).parents[1], "85fc5d3"
CASES = "a fit in a ball", "a lasso", "a matrix game", "a fit with a row"


def build(case):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 14)) * np.logspace(-1, 1, 14)
    target = features @ rng.normal(size=14) + rng.normal(size=200)

    def loss(w):
        return jnp.mean(jnp.logaddexp(0, -np.sign(target) * (features @ w)))

    if case == "a fit in a ball":
        return adajax.Minimization(loss, np.zeros(14), sets.Ball(1))
    if case == "a fit with a row":
        return adajax.Minimization(loss, np.zeros(14), constraints=[adajax.LinearConstraint(np.ones(14), upper=-1)])
    return (
        problems.lasso(features, target, 0.1) if case == "a lasso" else problems.matrix_game(rng.normal(size=(20, 30)))
    )


def time_one(case):
    """Prints the seconds of the first call, and the best of the next twenty."""
    jax.devices()
    times, solutions = zip(*(seconds(lambda: adajax.solve(build(case))) for _ in range(21)), strict=True)
    assert solutions[0].converged
    print(times[0], min(times[1:]))


@contextlib.contextmanager
def both_versions():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield ROOT, Path(folder)


def run_with(version, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as elsewhere:
        options = dict(cwd=elsewhere, env=environment | {"PYTHONPATH": str(version)}, capture_output=True, text=True)
        return subprocess.run([sys.executable, *arguments], check=True, **options).stdout


def first_solves(repeats=3):
    ratios = []
    with both_versions() as versions:
        for case in CASES:
            outputs = [[run_with(root, __file__, "--one", case).split() for root in versions] for _ in range(repeats)]
            ours, theirs = np.array(outputs, float).min(axis=0)
            ratios.append(ours / theirs)
            report(f"{case}: time over 0.3.0's", ratios[-1][0], detail=f"{ours[0]:.2f} s against {theirs[0]:.2f} s")
            report("  a later call", ratios[-1][1], detail=f"{1e3 * ours[1]:.1f} ms against {1e3 * theirs[1]:.1f} ms")
    report("first calls, in geometric mean", np.exp(np.log(ratios).mean(axis=0))[0], 1, at_most=True)


def demo(repeats=2):
    def timed(root):
        start = time.perf_counter()
        run_with(root, root / "examples" / "quickstart.py")
        return time.perf_counter() - start

    with both_versions() as versions:
        ours, theirs = np.min([list(map(timed, versions)) for _ in range(repeats)], axis=0)
    report("the demo: time over 0.3.0's", ours / theirs, 1, at_most=True, detail=f"{ours:.1f} s against {theirs:.1f} s")


if __name__ == "__main__":
    if "--one" in sys.argv:
        time_one(sys.argv[-1])
    else:
        main(first_solves, demo)
