"""A record of how the defaults behave, to compare a change of the core with the commit before it.

`--save FILE` writes the status, the steps and the error of each problem. `--against FILE` compares with such a file,
and prints each problem that got worse. With `--from FILE` nothing is solved, and that file is compared. `programs`
needs `--data FOLDER`, as programs.py does. To record another commit, put its checkout on the PYTHONPATH.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import kinked
import kinks as kinks_benchmark
import known
import numpy as np
import programs as programs_benchmark
import sizable

import adajax
from adajax import Status, problems

import markets as markets_benchmark
from harness import main, report

BATCH, ONE_BY_ONE = 250, 25
PRECISIONS = np.float32, np.float64


class Outcome(NamedTuple):
    status: str
    steps: int
    error: float
    is_right: bool
    is_false: bool


RECORD = {}


def note(name, status, steps, error, is_right, is_false=None):
    """Unless `is_false` says otherwise, the problem has a solution."""
    status = Status(int(status))
    if is_false is None:
        is_false = status in (Status.INFEASIBLE, Status.UNBOUNDED) or (status is Status.CONVERGED and not is_right)
    RECORD[name] = Outcome(status.name, int(steps), float(error), bool(is_right), bool(is_false))


def note_cases(group, cases):
    for case in cases:
        is_right = case.is_right or case.status is case.plain.outcome is not Status.CONVERGED
        note(f"{group}: {case.seed}", case.status, case.steps, case.error, is_right, case.is_false)
    jax.clear_caches()


def swept():
    for family in known.FAMILIES:
        for dtype in PRECISIONS:
            note_cases(f"{family} in {dtype.__name__}, swept", known.cases(family, range(BATCH), dtype))


def solved():
    for family in known.FAMILIES:
        for dtype in PRECISIONS:
            cases = [known.case(family, seed, dtype) for seed in range(BATCH, BATCH + ONE_BY_ONE)]
            note_cases(f"{family} in {dtype.__name__}, solved", cases)


def programs():
    for collection in "netlib", "maros_meszaros":
        for p in programs_benchmark.collection(collection):
            with jax.enable_x64():
                found = programs_benchmark.ours(p)()
            error = abs(float(found.value) - p.optimum) / (1 + abs(p.optimum))
            is_right = programs_benchmark.is_right(p, found.params)
            note(f"{collection}: {p.name}", found.status, found.steps, error, is_right)
            jax.clear_caches()


def kinks():
    fits = [*kinks_benchmark.FITS, *map(kinked.random_fit, np.arange(1, 60, 2))]
    for dtype, goal in zip(PRECISIONS, (1e-3, 1e-5), strict=True):
        with jax.enable_x64(dtype is np.float64):
            collection = {name: kinked.classical(name) for name in kinked.CLASSICAL} | kinks_benchmark.fits(fits)
            for name, (problem, least) in collection.items():
                found = adajax.solve(problem)
                error = kinks_benchmark.error_of(found, least)
                note(f"kinks in {dtype.__name__}: {name}", found.status, found.steps, error, error <= goal)
        jax.clear_caches()


def markets():
    data = markets_benchmark.random_markets()
    expected = markets_benchmark.by_scipy(data)
    for dtype in PRECISIONS:
        with jax.enable_x64(dtype is np.float64):
            found = jax.device_get(adajax.sweep(markets_benchmark.game, instances=data))
        errors = np.abs(np.transpose(found.params) / expected - 1).max(axis=1)
        for at, error in enumerate(errors[:BATCH]):
            note(f"markets in {dtype.__name__}: {at}", found.status[at], found.steps[at], error, error < 1e-3)


def poker():
    games = {"Kuhn": (problems.kuhn_poker, -1 / 18), "Leduc": (problems.leduc_poker, -0.085606424)}
    for name, (build, value) in games.items():
        for dtype, tolerances in zip(PRECISIONS, ((1e-3, 1e-5), (1e-3, 1e-5, 1e-8)), strict=True):
            with jax.enable_x64(dtype is np.float64):
                for tol in tolerances:
                    found = adajax.solve(build(), tol=tol, max_steps=200_000)
                    error = abs(float(found.value) - value)
                    note(f"poker: {name} to {tol:g} in {dtype.__name__}", found.status, found.steps, error, error < tol)


def middle_sizes():
    for kind in sizable.KINDS:
        for seed, (found, error, _) in enumerate(sizable.runs(kind)):
            note(f"{kind}: {seed}", found.status, found.steps, error, error < 1e-5)
        jax.clear_caches()


def compare(now, before):
    pairs = {name: (outcome, before[name]) for name, outcome in now.items() if name in before}
    for name, (new, old) in pairs.items():
        has_lost_its_status = new.status != old.status and old.status in ("CONVERGED", "INFEASIBLE", "UNBOUNDED")
        if new.is_false > old.is_false or new.is_right < old.is_right or has_lost_its_status:
            print(f"  {name}: {old} became {new}")
    unchanged = sum(new[:2] == old[:2] for new, old in pairs.values())
    print(f"  {len(pairs):,} problems, of which {unchanged:,} have the same status and steps")

    newly_false = sum(new.is_false > old.is_false for new, old in pairs.values())
    report("new false statuses", newly_false, 0, at_most=True, unit="")
    for work, counts in ("right", lambda o: o.is_right), ("converged", lambda o: o.status == "CONVERGED"):
        new, old = (sum(map(counts, side)) for side in zip(*pairs.values(), strict=True))
        report(f"{work}, as a share of those before", 100 * new / old, 99, unit="%", detail=f"{new:,} against {old:,}")
    ratios = [(new.steps + 1) / (old.steps + 1) for new, old in pairs.values()]
    report("steps over those before, in geometric mean", np.exp(np.log(ratios).mean()), 1.1, at_most=True)


def path_after(flag):
    return Path(sys.argv[sys.argv.index(flag) + 1])


def read(path):
    return {name: Outcome(*row) for name, row in json.loads(path.read_text()).items()}


if __name__ == "__main__":
    if "--from" in sys.argv:
        RECORD |= read(path_after("--from"))
    else:
        main(swept, solved, markets, poker, kinks, middle_sizes, programs)
    if "--save" in sys.argv:
        path_after("--save").write_text(json.dumps(RECORD))
    if "--against" in sys.argv:
        compare(RECORD, read(path_after("--against")))
