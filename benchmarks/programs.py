"""Linear and quadratic programs against MPAX, OSQP, CVXPY and qpax, in float64.

`netlib` and `maros_meszaros` need `--data FOLDER`, with a subfolder of that name. The problems are those of Netlib
(David Gay and contributors; github.com/coin-or-tools/Data-Netlib) and of Maros and Mészáros (1999;
github.com/qpsolvers/maros_meszaros_qpbenchmark). `--alone` leaves out the other solvers there.

Each problem is one `.npz` file. Its keys are `cost`, `constant`, `optimum`, the bounds `lower`, `upper`, `x_lower` and
`x_upper`, the matrix as `row`, `col` and `data`, and both triangles of the Hessian as `hessian_row`, `hessian_col` and
`hessian_data`.
"""

import functools
import os
import resource
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import adajax
from adajax import Status, problems, sets

import generated
from harness import loosest, main, race, report

RTOL, STEPS = 1e-6, 100_000


def collection(name):
    if "--data" not in sys.argv:
        print(f"Skipped {name}: pass `--data FOLDER`.")
        return
    for path in sorted((Path(sys.argv[sys.argv.index("--data") + 1]) / name).glob("*.npz")):
        p = SimpleNamespace(name=path.stem, **np.load(path))
        size = len(p.cost)
        p.matrix = scipy.sparse.csr_array((p.data, (p.row, p.col)), (len(p.lower), size))
        p.hessian = scipy.sparse.csr_array((p.hessian_data, (p.hessian_row, p.hessian_col)), (size, size))
        yield p


def is_right(p, x):
    x = np.asarray(x, float)
    value, rows = x @ (p.hessian @ x) / 2 + p.cost @ x + p.constant, p.matrix @ x
    violation = np.linalg.norm(np.r_[rows - rows.clip(p.lower, p.upper), x - x.clip(p.x_lower, p.x_upper)])
    bounds = np.abs(np.nan_to_num([p.lower, p.upper], posinf=0, neginf=0)).max(axis=0)
    return abs(value - p.optimum) <= 1e-4 * (1 + abs(p.optimum)) and violation <= 1e-5 * (1 + np.linalg.norm(bounds))


def ours(p):
    parts = p.cost, p.matrix, p.lower, p.upper, sets.Box(p.x_lower, p.x_upper)
    build = functools.partial(problems.quadratic_program, p.hessian) if p.hessian.nnz else problems.linear_program
    problem = jax.device_put(build(*parts, constant=p.constant))
    return lambda: adajax.solve(problem, rtol=RTOL, max_steps=STEPS)


def with_mpax(p):
    import mpax

    is_equal = p.lower == p.upper
    low, high = (np.isfinite(bound) & ~is_equal for bound in (p.lower, p.upper))
    sides = scipy.sparse.vstack([p.matrix[low], -p.matrix[high]])
    matrices = [BCOO.from_scipy_sparse(matrix.tocoo()) for matrix in (p.matrix[is_equal], sides, p.hessian)]
    parts = (
        p.cost,
        matrices[0],
        p.lower[is_equal],
        matrices[1],
        np.r_[p.lower[low], -p.upper[high]],
        p.x_lower,
        p.x_upper,
    )
    parts = jax.device_put(parts)
    problem = mpax.create_qp(matrices[2], *parts) if p.hessian.nnz else mpax.create_lp(*parts)
    solver = (mpax.raPDHG if p.hessian.nnz else mpax.r2HPDHG)(eps_abs=RTOL, eps_rel=RTOL, iteration_limit=STEPS)
    return jax.jit(lambda: solver.optimize(problem).primal_solution)


def with_osqp(p):
    import osqp

    solver, matrix = osqp.OSQP(), scipy.sparse.vstack([p.matrix, scipy.sparse.eye_array(len(p.cost))])
    hessian, matrix = (scipy.sparse.csc_matrix(m.toarray()) for m in (p.hessian, matrix))
    options = dict(eps_abs=RTOL, eps_rel=RTOL, max_iter=STEPS, verbose=False)
    solver.setup(hessian, p.cost, matrix, np.r_[p.lower, p.x_lower], np.r_[p.upper, p.x_upper], **options)
    return solver.solve(raise_error=False).x


def run_collection(name, target):
    rights, ratios, converged, lies = [], [], 0, 0
    for p in collection(name):
        solvers = [ours(p), *([] if "--alone" in sys.argv else [with_mpax(p)])]
        times, _, (solution, *others) = zip(*race(*solvers, repeats=1), strict=True)
        others += [with_osqp(p)] if p.hessian.nnz and others else []
        rights.append([is_right(p, x) for x in (solution.params, *others)])
        converged += bool(solution.converged)
        lies += bool(solution.converged and not rights[-1][0]) or solution.status in (
            Status.INFEASIBLE,
            Status.UNBOUNDED,
        )
        ratios += [times[-1] / times[0]] if others and all(rights[-1][:2]) else []
        status = Status(int(solution.status)).name.lower()
        outcome = f"seconds {np.round(times, 3)}  right {np.array(rights[-1])}"
        print(f"  {p.name:<10}{status:<11}{solution.steps:>7} steps  {outcome}", flush=True)
        jax.clear_caches()
    if rights:
        counts = np.sum(rights, axis=0)
        detail = f"adajax, MPAX and OSQP: {counts} of {len(rights)}; {converged} converged"
        report(f"{name}: right", 100 * counts[0] / len(rights), target, detail=detail, unit="%")
        report("  converged at a wrong answer, or called infeasible or unbounded", lies, 0, at_most=True, unit="")
    if ratios:
        report("  speed-up over MPAX where both are right, in geometric mean", np.exp(np.mean(np.log(ratios))), 1.5)


def netlib():
    run_collection("netlib", 85)


def maros_meszaros():
    run_collection("maros_meszaros", 70)


def no_solution():
    named = wrong = 0
    for seed in range(100):
        expected = (Status.INFEASIBLE, Status.UNBOUNDED)[seed % 2]
        hessian, *parts = generated.program(seed, expected, is_quadratic=seed % 4 > 1)
        problem = problems.linear_program(*parts) if hessian is None else problems.quadratic_program(hessian, *parts)
        status = adajax.solve(problem, rtol=RTOL, max_steps=STEPS).status
        named += bool(status == expected)
        wrong += status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED) and bool(status != expected)
    report("100 infeasible or unbounded programs: named as such", named, 95, unit="", detail=f"{wrong} named wrongly")


def portfolios(count=1000):
    import cvxpy
    import qpax

    covariance, returns, sectors = generated.market(0)
    floors, rows = np.linspace(*np.quantile(returns, [0.4, 0.85]), count), np.vstack([np.ones(50), sectors, returns])

    def portfolio(floor):
        lower, upper = jnp.r_[1, np.zeros(5), floor], np.r_[1, np.full(5, 0.3), np.inf]
        return problems.quadratic_program(2 * covariance, np.zeros(50), rows, lower, upper, sets.NonNegative())

    # The others' tolerances are absolute, so they get the problem in better units.
    x, floor = cvxpy.Variable(50), cvxpy.Parameter()
    constraints = [x >= 0, cvxpy.sum(x) == 1, sectors @ x <= 0.3, 1e3 * returns @ x >= 1e3 * floor]
    model = cvxpy.Problem(cvxpy.Minimize(cvxpy.quad_form(x, 1e4 * covariance)), constraints)

    def one_by_one(tolerance):
        return [model.solve(cvxpy.OSQP, eps_abs=tolerance, eps_rel=tolerance) / 1e4 for floor.value in floors]

    @jax.jit
    def with_qpax(tolerance):
        def one(floor):
            sides = np.vstack([-np.eye(50), sectors, -1e3 * returns])
            bounds = jnp.r_[np.zeros(50), np.full(5, 0.3), -1e3 * floor]
            equation = np.ones((1, 50)), np.ones(1)
            x = qpax.solve_qp(2e4 * covariance, np.zeros(50), *equation, sides, bounds, solver_tol=tolerance)[0]
            return x @ covariance @ x

        return jax.vmap(one)(floors)

    def ours(rtol):
        result = adajax.sweep(portfolio, instances=floors, rtol=rtol, max_steps=STEPS)
        assert result.converged.all()
        return result.value

    exact = np.array(adajax.sweep(portfolio, adajax.interior_point(), instances=floors, rtol=1e-9).value)
    for goal in 1e-3, RTOL:
        # Each runs at the loosest of its own tolerances at which every value is that accurate.
        solvers = [
            loosest(
                solver, lambda values: np.abs(np.array(values) / exact - 1).max(), goal, goal / 10.0 ** np.arange(-1, 5)
            )[0]
            for solver in (ours, one_by_one, with_qpax)
        ]
        time, *others = (timed[0] for timed in race(*solvers, repeats=2))
        for name, theirs, target in zip(("CVXPY", "qpax"), others, (8, 5), strict=True):
            detail = f"{time:.2f} s against {theirs:.2f} s"
            report(
                f"{count:,} portfolios of 50 assets to {goal:g}: speed-up over {name}",
                theirs / time,
                target,
                detail=detail,
            )


def sparse_scale(steps=200):
    times = []
    for entries in 100_000, 1_000_000:
        rng = np.random.default_rng(0)
        matrix = scipy.sparse.random_array((entries // 20, entries // 10), density=200 / entries, rng=rng, format="csr")
        problem = problems.linear_program(-rng.random(entries // 10), matrix, upper=1, domain=sets.Box(0, 1))
        run = functools.partial(adajax.solve, jax.device_put(problem), rtol=1e-12)
        (short, *_), (long, _, solution) = race(
            *(functools.partial(run, max_steps=n) for n in (steps, 3 * steps)), repeats=2
        )
        assert solution.steps == 3 * steps and matrix.nnz == entries
        times.append((long - short) / (2 * steps))
    detail = f"{1e3 * times[0]:.2f} ms and {1e3 * times[1]:.2f} ms"
    report("ten times the non-zeros: time of a step", times[1] / times[0], 12, at_most=True, detail=detail)
    report(
        "a million non-zeros: peak memory",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        2,
        at_most=True,
        unit="GB",
    )


if __name__ == "__main__":
    os.environ.setdefault("PJRT_NPROC", "8")  # with few threads, qpax's batched factorisations wait for ever
    jax.config.update("jax_enable_x64", True)
    main(sparse_scale, no_solution, portfolios, netlib, maros_meszaros)
