"""Data in their own units, and what indifference to units costs on data that are well scaled. In float64."""

import functools

import jax
import numpy as np
import scipy.optimize

import adajax
from adajax import problems, sets

import suite
from harness import main, race, report


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def calls(result):
    return np.where(result.converged, result.steps, np.inf)


def lbfgsb_values(problem):
    """The objective at each of L-BFGS-B's calls, with its own stopping tests turned off."""
    evaluate, values = jax.jit(lambda x: (problem.value(x), problem.operator(x))), []

    def objective(x):
        value, gradient = evaluate(x)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    bounds = [(problem.domain.lower, problem.domain.upper)] * problem.x0.size
    options = dict(ftol=0, gtol=0, maxfun=5000, maxiter=5000)
    scipy.optimize.minimize(objective, problem.x0, jac=True, bounds=bounds, options=options)
    return np.array(values)


def fits():
    for half, held_out in ("tuning", False), ("held-out", True):
        needed, ratios = {}, []
        for name, problem in suite.unscaled_fits(held_out).items():
            tol = 1e-6 * float(problem.value(problem.domain.project(problem.x0)))
            solution = adajax.solve(problem, tol=tol, max_steps=5000, record_every=1)
            needed[name] = calls(solution)
            if isinstance(problem.domain, sets.Box):
                # L-BFGS-B that never gets there counts with the calls that it made.
                ours, theirs = (
                    np.argmax(np.r_[values[:-1] <= solution.value + tol, True]) + 1
                    for values in (np.asarray(solution.history.value), lbfgsb_values(problem))
                )
                ratios.append(ours / theirs)
                print(f"  {name}: to the same objective in {ours} calls; L-BFGS-B in {theirs}")
        detail = f"median {np.median(list(needed.values())):.0f}; worst is {max(needed, key=needed.get)}"
        report(
            f"20 {half} fits to 1e-6 of the first loss: most calls",
            max(needed.values()),
            3000,
            at_most=True,
            detail=detail,
            unit="",
        )
        report(f"5 {half} fits on a box: calls over L-BFGS-B's", geometric_mean(ratios), 1, at_most=True)


def games():
    for half, held_out in ("tuning", False), ("held-out", True):
        needed = calls(adajax.sweep(problems.matrix_game, instances=suite.scaled_games(held_out), tol=1e-7))
        report(
            f"10 {half} scaled games to 1e-7: most calls",
            needed.max(),
            5000,
            at_most=True,
            detail=np.sort(needed),
            unit="",
        )


def robust_learning():
    """The default was tuned on the first two data sets, in float32."""
    for name in "breast cancer", "digits", "wine", "iris":
        for is_double in False, True:
            with jax.enable_x64(is_double):
                signed = suite.signed_examples(name)
                found = [adajax.solve(suite.robust_learning(signed, weight)) for weight in np.geomspace(0.01, 1, 5)]
                counts = np.array([int(run.steps) if run.converged else np.inf for run in found])
            work = f"robust learning on {name}, float{64 if is_double else 32}: most calls"
            report(work, counts.max(), 4000, at_most=True, unit="", detail=str(counts))


def without_scaling(problem):
    """The default method with no metric, which release 0.1 used."""
    if isinstance(problem, adajax.Minimization):
        return adajax.with_fallback(adajax.auto_lbfgs())
    if "bilinear" in repr(problem):
        return adajax.auto_bilinear()
    smooth = adajax.restarted(adajax.auto_extragradient(average="step"))
    return adajax.with_fallback(smooth) if np.isfinite(problem.domain.diameter(problem.x0)) else smooth


def well_scaled():
    for kind, family in ("minimisations", suite.minimizations()), ("games", suite.games()):
        ratios = []
        for name, problem in family.items():
            start, problem = problem.domain.project(problem.x0), jax.device_put(problem)
            tol = 1e-6 * float(
                problem.gap(start) if np.isfinite(problem.domain.diameter(start)) else problem.residual(start)
            )
            runs = (
                functools.partial(adajax.solve, problem, method, tol=tol) for method in (None, without_scaling(problem))
            )
            (ours, _, a), (theirs, _, b) = race(*runs, repeats=9)
            ratios.append((calls(a) / calls(b), ours / theirs))
            print(f"  {name}: {a.steps} calls against {b.steps}; {1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms")
        for measure, values in zip(("calls", "time"), np.transpose(ratios), strict=True):
            work = f"{len(values)} well-scaled {kind}: {measure} over the method with no metric"
            report(work, geometric_mean(values), 1.1, at_most=True, detail=f"worst {values.max():.2f}x")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(fits, games, robust_learning, well_scaled)
