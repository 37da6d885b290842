"""Penalised fits against jaxopt, skglm and scikit-learn, in float64. Every time includes building the problem."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import skglm.utils.data
from sklearn import datasets, linear_model, model_selection

import adajax
from adajax import penalties, problems

from harness import loosest, main, race, report

GOAL, TOLERANCES = 1e-6, np.logspace(-1, -10, 19)


def standardized(features, target):
    features = features - features.mean(axis=0)
    return features / np.where(features.any(axis=0), features.std(axis=0), 1), (target - target.mean()) / target.std()


def designs():
    features, target, _ = skglm.utils.data.make_correlated_data(500, 5000, rho=0.6, density=0.01, random_state=0)
    loaded = {
        name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in ("diabetes", "breast_cancer", "digits")
    }
    return {name: standardized(*data) for name, data in (loaded | {"500 × 5000": (features, target)}).items()}


def loss(kind, w, features, target, xp=jnp):
    if kind == "lasso":
        return xp.mean((features @ w - target) ** 2) / 2
    return xp.mean(xp.logaddexp(0, -target * (features @ w)))


@functools.partial(jax.jit, static_argnums=0)
def ours(kind, features, target, weight, tol):
    if kind == "lasso":
        return adajax.solve(problems.lasso(features, target, weight), tol=tol).params
    return adajax.solve(problems.logistic_regression(features, target, penalty=penalties.L1(weight)), tol=tol).params


def with_jaxopt(kind, features, target, weight, optimum):
    """The accelerated solver, stopped at the first iteration that reaches the goal."""
    import jaxopt

    def solver(**options):
        return jaxopt.ProximalGradient(functools.partial(loss, kind), jaxopt.prox.prox_lasso, tol=0, **options)

    @jax.jit
    def solve(features, target, iterations):
        return solver(maxiter=iterations, unroll=False).run(start, weight, features, target).params

    @jax.jit
    def needed(features, target):
        def is_far(step):
            return loss(kind, step.params, features, target) + weight * jnp.abs(step.params).sum() > optimum + GOAL

        first = jaxopt.OptStep(start, solver().init_state(start, weight, features, target))
        return jax.lax.while_loop(
            is_far, lambda step: solver().update(*step, weight, features, target), first
        ).state.iter_num

    start = jnp.zeros(features.shape[1])
    return functools.partial(solve, features, target, needed(features, target))


def with_skglm(kind, features, target, weight, tol):
    model = skglm.Lasso if kind == "lasso" else skglm.SparseLogisticRegression
    return model(weight, tol=tol, fit_intercept=False, max_iter=200).fit(features, target).coef_.ravel()


def one_fit(name, kind, features, target, divisor=30):
    target = target if kind == "lasso" else np.where(target > 0, 1.0, -1.0)
    weight = np.abs(target @ features).max() / len(target) / (1 if kind == "lasso" else 2) / divisor
    on_device, by_columns = jax.device_put((features, target)), np.asfortranarray(features)

    def objective(w):
        return loss(kind, np.asarray(w), features, target, np) + weight * np.abs(w).sum()

    optimum = objective(with_skglm(kind, by_columns, target, weight, 1e-12))
    solvers = (
        functools.partial(ours, kind, *on_device, weight),
        functools.partial(with_skglm, kind, by_columns, target, weight),
    )
    tuned = [loosest(solver, lambda w: objective(w) - optimum, GOAL, TOLERANCES)[0] for solver in solvers]
    times, _, answers = zip(*race(*tuned, with_jaxopt(kind, *on_device, weight, optimum), repeats=9), strict=True)
    assert max(map(objective, answers)) - optimum <= 1.001 * GOAL
    print(f"{kind}, {name}: {1e3 * times[0]:.2f} ms")
    report("  speed-up over jaxopt", times[2] / times[0], 1, detail=f"{1e3 * times[2]:.2f} ms")
    report("  time over skglm's", times[0] / times[1], 1.5, at_most=True, detail=f"{1e3 * times[1]:.2f} ms")
    return times[2] / times[0]


def fits():
    ratios = [one_fit(name, kind, *data) for name, data in designs().items() for kind in ("lasso", "logistic")]
    report("geometric mean speed-up over jaxopt", np.exp(np.mean(np.log(ratios))), 3)


def correlated():
    for rows, correlation, divisor in (500, 0.9, 30), (1000, 0.9, 100), (300, 0.8, 10):
        data = skglm.utils.data.make_correlated_data(rows, 5000, rho=correlation, density=0.01, random_state=0)
        name = f"{rows} × 5000, correlation {correlation}, weight 1/{divisor}"
        one_fit(name, "lasso", *standardized(*data[:2]), divisor)


def typed_lasso(features, target, weight, tol):
    """As a newcomer writes it: a function that closes over NumPy arrays, solved outside `jit`."""
    problem = adajax.Minimization(
        lambda w: loss("lasso", w, features, target), np.zeros(features.shape[1]), penalty=penalties.L1(weight)
    )
    return adajax.solve(problem, tol=tol).params


def typed():
    data = skglm.utils.data.make_correlated_data(400, 3000, rho=0.6, density=0.01, random_state=0)
    features, target = standardized(*data[:2])
    for divisor in 10, 30:
        weight = np.abs(target @ features).max() / len(target) / divisor
        solvers = (
            functools.partial(typed_lasso, np.ascontiguousarray(features), target, weight),
            functools.partial(with_skglm, "lasso", np.asfortranarray(features), target, weight),
        )

        def objective(w, weight=weight):
            return loss("lasso", np.asarray(w), features, target, np) + weight * np.abs(w).sum()

        optimum = objective(solvers[1](1e-12))
        tuned = [
            loosest(solver, lambda w, least=optimum: objective(w) - least, GOAL, TOLERANCES)[0] for solver in solvers
        ]
        (time, *_), (theirs, *_) = race(*tuned, repeats=15)
        work, detail = (
            f"400 × 3000 as a function, weight 1/{divisor}",
            f"{1e3 * time:.1f} ms against {1e3 * theirs:.1f} ms",
        )
        report(f"{work}: time over skglm's", time / theirs, 1.5, at_most=True, detail=detail)


def weights_for(features, target):
    return np.abs(target @ features).max() / len(target) * np.geomspace(1, 1e-2, 50)


def path():
    @jax.jit
    def warm(features, target, weights):
        return adajax.path(lambda weight: problems.lasso(features, target, weight), weights, tol=GOAL).params

    for name, data in designs().items():
        weights, data = weights_for(*data), jax.device_put(data)
        (time, _, found), (cold, _, expected) = race(
            functools.partial(warm, *data, weights),
            lambda data=data, weights=weights: [ours("lasso", *data, weight, GOAL) for weight in weights],
            repeats=1 if data[0].size > 10**6 else 5,
        )
        np.testing.assert_allclose(found, expected, atol=1e-2)
        report(f"path of 50 weights, {name}: speed-up over cold solves", cold / time, 3, detail=f"{1e3 * time:.1f} ms")


def cross_validation():
    features, target = designs()["digits"]
    weights, folds = weights_for(features, target), list(model_selection.KFold(5).split(features))
    masks = np.array([np.isin(np.arange(len(target)), train) for train, _ in folds])

    def fold(features, target, tol, train):
        def lasso(weight):
            return problems.lasso(features, target, weight, intercept=True, sample_weight=train)

        result = adajax.path(lasso, weights, tol=tol)
        errors = (result.params @ features.T + result.aux["intercept"][:, None] - target) ** 2
        return result.value, jnp.mean(errors, axis=1, where=~train)

    def values_of_sklearn(tol):
        for train, _ in folds:
            x, y = features[train] - features[train].mean(axis=0), target[train] - target[train].mean()
            w = linear_model.lasso_path(x, y, alphas=weights, tol=tol, max_iter=10**5)[1]
            yield np.mean((x @ w - y[:, None]) ** 2, axis=0) / 2 + weights * np.abs(w).sum(axis=0)

    optima, every_fold = np.array(list(values_of_sklearn(1e-12))), jax.jit(jax.vmap(fold, (None, None, None, 0)))
    solver = functools.partial(every_fold, *jax.device_put((features, target)))
    tuned, _ = loosest(lambda tol: solver(tol, masks), lambda found: np.max(found[0] - optima), GOAL, TOLERANCES)
    tol = next(tol for tol in TOLERANCES if np.max(list(values_of_sklearn(tol)) - optima) <= GOAL)
    (time, _, found), (theirs, _, expected) = race(
        tuned, lambda: linear_model.LassoCV(alphas=weights, cv=folds, tol=tol).fit(features, target).mse_path_.T
    )
    np.testing.assert_allclose(found[1], expected, atol=2e-3)
    detail = f"{1e3 * time:.1f} ms against {1e3 * theirs:.1f} ms"
    report("5 folds × 50 weights on the digits: time over LassoCV", time / theirs, 1, at_most=True, detail=detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(fits, correlated, typed, path, cross_validation)
