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

import markets
from harness import main, report, seconds

ROOT, RELEASE = Path(__file__).parents[1], "85fc5d3"
CASES = "a fit in a ball", "a lasso", "a matrix game", "a fit with a row"
SWEEPS = "256 fits in a ball", "256 matrix games", "1,000 markets"

# Each is timed with many parts and with few. A function's many rows differ in their numbers, or in their code too.
IN_PARTS = "leaves", "leaves with noise", "leaves of a game", "matrices", "alike functions", "unlike functions"
MANY = 60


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


def build_in_parts(case, has_many):
    """One fit of 120 variables. It has 60 leaves or 2, or else 60 constraints or one with all their rows."""
    rng = np.random.default_rng(0)
    features, matrix = rng.normal(size=(400, 2 * MANY)), rng.normal(size=(MANY, 2 * MANY))
    target = features @ rng.normal(size=2 * MANY)

    def loss(w, rows=slice(None)):
        return jnp.mean((jnp.asarray(features)[rows] @ jnp.hstack(w) - jnp.asarray(target)[rows]) ** 2)

    def estimate(w, key):
        return loss(w, jax.random.randint(key, (32,), 0, len(target)))

    start = np.split(np.zeros(2 * MANY), MANY if has_many and "leaves" in case else 2 if "leaves" in case else 1)
    if case == "leaves of a game":
        return adajax.MinMax(lambda w, y: loss(w) + y @ matrix @ jnp.hstack(w) - y @ y, start, np.zeros(MANY))
    if "leaves" in case:
        return adajax.Minimization(loss, start, sets.Ball(5), estimate=estimate if "noise" in case else None)
    parts = range(MANY) if has_many else [np.arange(MANY)]
    constraint = {
        "matrices": lambda at: adajax.LinearConstraint(matrix[at], upper=1),
        "alike functions": lambda at: adajax.Constraint(lambda w: matrix[at] @ w[0] + w[0] @ w[0] / 100, upper=1),
        "unlike functions": lambda at: adajax.Constraint(lambda w: w[0][at] ** 2 + w[0][at + MANY], upper=1),
    }[case]
    return adajax.Minimization(loss, start, constraints=list(map(constraint, parts)))


def sweep_of(case):
    """The function that makes a problem, its instances, and the tolerance."""
    rng = np.random.default_rng(0)
    if case == "1,000 markets":
        return markets.game, markets.random_markets(), {}
    if case == "256 matrix games":
        return problems.matrix_game, rng.normal(size=(256, 20, 30)), dict(tol=1e-4)
    features = rng.normal(size=(256, 200, 14)) * np.logspace(-1, 1, 14)
    margins = features * np.sign(features @ rng.normal(size=14) + rng.normal(size=(256, 200)))[..., None]

    def fit(margins):
        return adajax.Minimization(lambda w: jnp.mean(jnp.logaddexp(0, -margins @ w)), np.zeros(14), sets.Ball(1))

    return fit, margins, {}


def print_times(solve, later_calls=5, must_converge=True):
    """The seconds of the first call, and the best of the later ones."""
    times, results = zip(*(seconds(solve) for _ in range(1 + later_calls)), strict=True)
    assert np.all(results[0].converged) or not must_converge
    print(times[0], min(times[1:]))


def time_sweep(case):
    problem, instances, tolerance = sweep_of(case)
    print_times(lambda: adajax.sweep(problem, instances=instances, **tolerance))


def time_poker(_):
    jax.config.update("jax_enable_x64", True)
    poker = problems.leduc_poker()
    print_times(lambda: adajax.solve(poker, tol=5e-4))


def time_firms(count):
    costs = np.random.default_rng(0).uniform(10, 11, int(count))
    market = adajax.Game(lambda q: q * (costs + q.sum() - 100), np.ones(len(costs)), sets.Box(0, 100), axis=0)
    print_times(lambda: adajax.solve(market))


def time_one(case, parts=None):
    def solved():
        problem = build(case) if parts is None else build_in_parts(case, parts == "many")
        return adajax.solve(problem, **dict(key=key, max_steps=100) if "noise" in case else {})

    key = jax.random.key(0)
    print_times(solved, 20, must_converge="noise" not in case)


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


def beside_the_release(flag, cases, target, repeats):
    with both_versions() as versions:
        for case in cases:
            outputs = [[run_with(root, __file__, flag, case).split() for root in versions] for _ in range(repeats)]
            ours, theirs = np.array(outputs, float).min(axis=0)
            first, later = ours / theirs
            detail = f"{ours[0]:.2f} s against {theirs[0]:.2f} s"
            report(f"{case}: time over 0.3.0's", first, target, at_most=True, detail=detail)
            report("  a later call", later, detail=f"{1e3 * ours[1]:.1f} ms against {1e3 * theirs[1]:.1f} ms")


def first_solves():
    beside_the_release("--one", CASES, 0.7, repeats=3)


def first_sweeps():
    beside_the_release("--sweep", SWEEPS, 0.33, repeats=2)


def first_poker():
    beside_the_release("--poker", ["Leduc poker"], 0.43, repeats=3)


def many_parts(repeats=2):
    for case in IN_PARTS:
        outputs = [
            [run_with(ROOT, __file__, "--one", case, parts) for parts in ("many", "few")] for _ in range(repeats)
        ]
        many, few = np.array([[output.split() for output in pair] for pair in outputs], float).min(axis=0)
        detail = f"{many[0]:.1f} s against {few[0]:.1f} s; later {1e3 * many[1]:.0f} ms against {1e3 * few[1]:.0f} ms"
        report(f"{MANY} {case}: first call over that with few", many[0] / few[0], 2, at_most=True, detail=detail)


def many_players(repeats=2):
    outputs = [[run_with(ROOT, __file__, "--firms", count).split() for count in ("1000", "3")] for _ in range(repeats)]
    many, few = np.array(outputs, float).min(axis=0)
    detail = f"{many[0]:.1f} s against {few[0]:.1f} s; later {1e3 * many[1]:.0f} ms against {1e3 * few[1]:.0f} ms"
    waits = (many[0] - many[1]) / (few[0] - few[1])
    report("1,000 firms along an axis: compilation over that of 3", waits, 1.2, at_most=True, detail=detail)


def demo(repeats=2):
    def timed(root):
        start = time.perf_counter()
        run_with(root, root / "examples" / "quickstart.py")
        return time.perf_counter() - start

    with both_versions() as versions:
        ours, theirs = np.min([list(map(timed, versions)) for _ in range(repeats)], axis=0)
    report("the demo: time over 0.3.0's", ours / theirs, 1, at_most=True, detail=f"{ours:.1f} s against {theirs:.1f} s")


IN_A_NEW_PROCESS = {"--one": time_one, "--sweep": time_sweep, "--poker": time_poker, "--firms": time_firms}

if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in IN_A_NEW_PROCESS:
        IN_A_NEW_PROCESS[sys.argv[1]](*sys.argv[2:])
    else:
        main(first_solves, first_sweeps, first_poker, many_parts, many_players, demo)
