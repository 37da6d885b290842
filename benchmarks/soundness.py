"""Random float32 problems on every bounded set: does a run ever converge with a true error above its `tol`?

Scales and offsets range from 1e-4 to 1e5. The objective is linear or a weighted squared distance, so that its
minimum is a support value or a projection, which float64 gives to spare.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import adajax
from adajax import sets

from harness import main, report

SIZE = 6
DOMAINS = {
    "box": lambda p: sets.Box(p["offset"], p["upper"]),
    "ball": lambda p: sets.Ball(p["width"], p["offset"]),
    "l1 ball": lambda p: sets.L1Ball(p["width"]),
    "simplex": lambda p: sets.Simplex(p["width"]),
    "box section": lambda p: sets.BoxSection(p["offset"], p["upper"], 1, p["total"]),
}


def instances(name, count, seed):
    rng = np.random.default_rng(seed)

    def magnitudes():
        return 10 ** rng.uniform(-4, 5, (count, 1))

    width, slope = magnitudes(), magnitudes()
    offset = np.clip(rng.normal(size=(count, SIZE)) * magnitudes(), -1e5 * width, 1e5 * width)
    offset *= name not in ("l1 ball", "simplex")
    is_linear = rng.uniform(size=(count, 1)) < 0.5
    common = rng.normal(size=(count, 1)) * 10 ** rng.uniform(-2, 4, (count, 1))
    drawn = dict(
        offset=offset,
        width=width[:, 0],
        upper=offset + width,
        total=(offset + width * rng.uniform(0.2, 0.8, (count, 1))).sum(axis=1),
        cost=is_linear * slope * (rng.normal(size=(count, SIZE)) + common),
        weight=~is_linear * slope / width * 10 ** rng.uniform(-2, 2, (count, SIZE)),
        target=offset + width * rng.uniform(-0.5, 1, (count, SIZE)) * rng.choice([0.2, 1], (count, 1)),
        tol=(slope * width)[:, 0] * 10 ** rng.uniform(-7, -1, count),
    )
    return jax.tree.map(np.float32, drawn)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solved(name, has_tol, batch):
    def solve(p):
        def objective(x):
            return p["cost"] @ x + p["weight"] @ (x - p["target"]) ** 2

        problem = adajax.Minimization(objective, p["offset"], DOMAINS[name](p))
        solution = adajax.solve(problem, tol=p["tol"] if has_tol else None, max_steps=200)
        return solution.params, solution.tol, solution.converged

    return jax.vmap(solve)(batch)


@functools.partial(jax.jit, static_argnums=0)
def true_errors(name, batch, points):
    def error(p, x):
        domain, is_linear = DOMAINS[name](p), jnp.all(p["weight"] == 0)
        best = domain.project(p["target"], jnp.where(is_linear, 1, p["weight"]))
        quadratic = p["weight"] @ ((x - best) * (x + best - 2 * p["target"]))
        return jnp.where(is_linear, p["cost"] @ x + domain.support(-p["cost"]), quadratic)

    return jax.vmap(error)(batch, points)


def converged_and_wrong(name, has_tol, count, seed=0):
    """For each problem, whether it converged, and whether it did so with a true error above `tol`."""
    batch = instances(name, count, seed)
    points, tol, converged = jax.device_get(solved(name, has_tol, batch))
    with jax.enable_x64():
        errors = np.asarray(true_errors(name, *jax.tree.map(np.float64, (batch, points))))
    return converged, converged & ~(errors <= tol)


def false_convergence(count=2000, batches=5):
    total = 0
    for name in DOMAINS:
        for has_tol in True, False:
            converged, wrong = np.hstack([converged_and_wrong(name, has_tol, count, seed) for seed in range(batches)])
            total += wrong.sum()
            kind = "a random `tol`" if has_tol else "the default tolerance"
            print(
                f"  {name}, {kind}: {converged.sum()} of {converged.size} converged, {wrong.sum()} wrongly", flush=True
            )
    report(f"wrongly converged among {2 * len(DOMAINS) * count * batches:,} problems", total, 0, at_most=True, unit="")


if __name__ == "__main__":
    main(false_convergence)
