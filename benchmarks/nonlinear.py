"""Small nonlinear programs against SciPy's SLSQP, in float64.

The problems are those of Hock and Schittkowski (1981) with general constraints, as sif2jax states them. The default was
tuned on those with even numbers. This runs the odd ones, or with `--tuning` the even ones. Number 105 is left out:
it is stated as a Python loop of 235 terms, and compiling its run takes over 19 GB.
"""

import re
import sys

import jax
import numpy as np
import scipy.optimize
import sif2jax
from jax.flatten_util import ravel_pytree

import adajax

from harness import main, report


def collection():
    numbered = {
        int(problem.name[2:]): problem
        for problem in sif2jax.constrained_minimisation_problems
        if re.fullmatch(r"HS\d+", problem.name) and problem.name != "HS105"
    }
    return [numbered[number] for number in sorted(numbered) if number % 2 != ("--tuning" in sys.argv)]


def stated(source):
    """The objective, the start, the bounds, and the constraints by SciPy's name for their kind."""
    bounds = np.array(source.bounds or np.outer([-np.inf, np.inf], np.ones(len(source.y0))), float)
    start = np.clip(np.array(source.y0, float), *bounds)
    rows = {
        "eq": lambda x: ravel_pytree(source.constraint(x)[0])[0],
        "ineq": lambda x: ravel_pytree(source.constraint(x)[1])[0],
    }
    rows = {kind: row for kind, row in rows.items() if jax.eval_shape(row, start).size}
    return lambda x: source.objective(x, source.args), start, bounds, rows


def ours(objective, start, bounds, rows):
    constraints = [adajax.Constraint(row, 0, 0 if kind == "eq" else None) for kind, row in rows.items()]
    return adajax.solve(adajax.Minimization(objective, start, adajax.sets.Box(*bounds), constraints=constraints))


def slsqp(objective, start, bounds, rows):
    constraints = [dict(type=kind, fun=jax.jit(row), jac=jax.jit(jax.jacrev(row))) for kind, row in rows.items()]
    options = dict(jac=True, bounds=bounds.T, constraints=constraints, options=dict(ftol=1e-9, maxiter=500))
    return scipy.optimize.minimize(jax.jit(jax.value_and_grad(objective)), start, method="SLSQP", **options)


def value_if_feasible(x, objective, rows):
    for kind, row in rows.items():
        values, jacobian = jax.jit(lambda x, row=row: (row(x), jax.jacrev(row)(x)))(x)
        violations = np.abs(values if kind == "eq" else np.minimum(values, 0))
        if not np.all(violations <= 1e-6 * (1 + np.abs(jacobian) @ np.abs(x))):
            return np.inf
    return float(jax.jit(objective)(x))


def hock_schittkowski():
    """An answer is right if it is feasible, and within 1e-5 of the published value or of a better one."""
    rights, ratios, converged = [], [], 0
    for source in collection():
        objective, _, _, rows = parts = stated(source)
        found, theirs = ours(*parts), slsqp(*parts)
        values = np.array([value_if_feasible(np.asarray(x), objective, rows) for x in (found.params, theirs.x)])
        published = source.expected_objective_value
        # Some are published with only a few digits.
        is_rough = published is None or np.isclose(values.min(), published, rtol=1e-3)
        best = values.min() if is_rough else float(published)
        rights.append(np.isfinite(values) & (values <= best + 1e-5 * max(abs(best), 1e-2)))
        ratios += [int(found.steps) / theirs.nfev] if all(rights[-1]) else []
        converged += bool(found.converged and rights[-1][0])
        status = adajax.Status(int(found.status)).name.lower()
        print(f"  {source.name:<7}{status:<16}{found.steps:>6} and {theirs.nfev:>4} calls  {rights[-1]}", flush=True)
        jax.clear_caches()
    counts = np.sum(rights, axis=0)
    report(f"{len(rights)} problems: right", counts[0], counts[1], unit="", detail=f"{converged} of them converged")
    detail = f"median {np.median(ratios):.2f}"
    report("calls against SLSQP's, in geometric mean", np.exp(np.log(ratios).mean()), 3, at_most=True, detail=detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(hock_schittkowski)
