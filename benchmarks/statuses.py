"""Generated problems with known answers: is a status ever false, and does a right answer say so?

Each false one is printed as a test. `--share 0.1` takes a tenth of the problems.
"""

import sys

import jax
import known
import numpy as np

from adajax import Status

from harness import main, report

BATCH = 500
# In each precision. Smooth problems that have no solution use all of their steps, and so there are fewer of them.
BATCHES = {"linear": 50, "quadratic": 30, "smooth": 4, "lasso": 11, "matrix game": 2, "saddle": 2, "boxed": 1}


def as_test(name, case, dtype):
    return (
        f"def test_{name.replace(' ', '_')}_{case.seed}_in_{dtype.__name__}():  # {case.status.name} after "
        f"{case.steps} steps; {case.plain.outcome.name} with {case.plain.changes}\n"
        f"    assert not known.cases({name!r}, [{case.seed}], np.{dtype.__name__})[0].is_false"
    )


def statuses():
    share = float(sys.argv[sys.argv.index("--share") + 1]) if "--share" in sys.argv else 1
    total = false = right = silent = 0
    for name, batches in BATCHES.items():
        for dtype in np.float32, np.float64:
            starts = range(0, round(np.ceil(share * batches)) * BATCH, BATCH)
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


if __name__ == "__main__":
    main(statuses)
