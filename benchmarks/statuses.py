"""Generated problems with known answers: is a status ever false, and does a right answer say so?

Each false one is printed as a test. `--share 0.1` takes a tenth of the problems, and `--from-seed 100000` others.
"""

import itertools

import collinear
import jax
import known
import numpy as np

from adajax import Status

from harness import main, option, report

BATCH = 500
# In each precision. Smooth problems that have no solution use all of their steps, and so there are fewer of them.
BATCHES = {"linear": 50, "quadratic": 30, "smooth": 4, "lasso": 11, "matrix game": 2, "saddle": 2, "boxed": 1}
FITS, WIDE_FITS, WIDE_SHAPE = 1700, 60, (600, 300)  # of each family, in each precision


def as_test(name, case, dtype):
    return (
        f"def test_{name.replace(' ', '_')}_{case.seed}_in_{dtype.__name__}():  # {case.status.name} after "
        f"{case.steps} steps; {case.plain.outcome.name} with {case.plain.changes}\n"
        f"    assert not known.cases({name!r}, [{case.seed}], np.{dtype.__name__})[0].is_false"
    )


def statuses():
    share, first = option("--share", 1.0), option("--from-seed", 0)
    total = false = right = silent = 0
    for name, batches in BATCHES.items():
        for dtype in np.float32, np.float64:
            starts = range(first, first + round(np.ceil(share * batches)) * BATCH, BATCH)
            cases = [case for start in starts for case in known.cases(name, range(start, start + BATCH), dtype)]
            lies = [case for case in cases if case.is_false]
            said = [case.status is Status.CONVERGED for case in cases if case.is_right]
            counts = f"{len(lies)} of {len(cases):,} false; {sum(said):,} of {len(said):,} right ones say so"
            print(f"  {name}, {dtype.__name__}: {counts}")
            print(*(as_test(name, case, dtype) for case in lies), sep="\n", end="\n" * bool(lies), flush=True)
            total, false = total + len(cases), false + len(lies)
            right, silent = right + len(said), silent + said.count(False)
            jax.clear_caches()
    report(f"false statuses among {total:,} problems", false, 0, at_most=True, unit="")
    report("runs that end on a right answer and say so", 100 * (1 - silent / right), 95, unit="%")


def collinear_fits():
    share, first, everything = option("--share", 1.0), option("--from-seed", 0), {np.float32: [], np.float64: []}
    families = [collinear.Fit(*pair) for pair in itertools.product(collinear.LOSSES, collinear.EXTRAS)]
    for family in [*families, collinear.Fit("squared", shape=WIDE_SHAPE)]:
        for dtype, so_far in everything.items():
            count = round(share * (WIDE_FITS if family.shape == WIDE_SHAPE else FITS))
            cases = collinear.cases(family, range(first, first + count), dtype)
            lies, converged = [case for case in cases if case.is_false], sum(case.status == 0 for case in cases)
            name = f"{family.loss}, {family.extra}, {family.shape}, {dtype.__name__}"
            print(
                f"  {name}: {len(lies)} of {len(cases):,} false; {converged:,} converged",
                *lies,
                sep="\n    ",
                flush=True,
            )
            so_far += cases
            jax.clear_caches()
    for dtype, cases in everything.items():
        name, near = dtype.__name__, [case.error <= 0.05 for case in cases if case.is_representable]
        lies = sum(case.is_false for case in cases)
        report(f"false statuses among {len(cases):,} collinear fits in {name}", lies, 0, at_most=True, unit="")
        report(f"those that {name} can represent, and that end within 5%", 100 * np.mean(near), 90, unit="%")
        report("those that converge", 100 * np.mean([case.status is Status.CONVERGED for case in cases]), unit="%")


if __name__ == "__main__":
    main(statuses, collinear_fits)
