"""The bilinear experiment of Ene and Nguyen (2020): adaptive methods against tuned ones, with and without noise."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import ortho_group

import adajax

ADAPTIVE = "ada_peg", "ada_extragradient", "universal_extragradient", "adaprox"


def game(instance):
    """The least over x and largest over y of the mean of xᵀAᵢy, for (x, y) in a ball."""
    matrices, start = instance

    def operator(z, matrix):
        return jnp.stack([matrix @ z[1], -z[0] @ matrix])

    def on_a_batch(z, key, _):
        return operator(z, jax.random.choice(key, matrices, (16,)).mean(axis=0))

    ball, estimate = adajax.sets.Ball(2 * jnp.linalg.norm(start)), on_a_batch if len(matrices) > 1 else None
    return adajax.VariationalInequality(operator, start, ball, (matrices.mean(axis=0),), estimate=estimate)


def main(size=100, steps=10_000, count=5):
    rng, comparisons = np.random.default_rng(0), {}
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    for ax, n, rate in zip(axes, (1, 100), (lambda c: c, adajax.schedules.inverse_sqrt), strict=True):
        turns = ortho_group.rvs(size, count * n, rng).reshape(count, n, size, size)
        instances = turns * rng.uniform(-10, 10, (count, n, 1, size)) @ turns.mT, rng.uniform(-10, 10, (count, 2, size))
        methods = {name: getattr(adajax, name)() for name in ADAPTIVE}
        for name in "extragradient", "optimistic_gda":
            tuned = lambda c, name=name, rate=rate: getattr(adajax, name)(rate(c), average="uniform")  # noqa: E731
            methods[name] = tuned, {"c": np.geomspace(0.01, 1e4, 13)}
        options = dict(key=jax.random.key(0), tol=0, max_steps=steps, record_at=np.geomspace(2, steps, 40))
        comparisons[n] = found = adajax.compare(game, methods, instances=instances, per_instance=True, **options)
        rates = [np.median(found.at_best(name).rate()).round(2) for name in found]
        print(f"n = {n}\n{found.table().assign(rate=rates).to_string(index=False)}")
        first = game([part[0] for part in instances])  # the theorems need exact calls, and β ≤ 10
        theorems = {"ada_peg": methods["ada_peg"], "extragradient": adajax.extragradient(0.1)} if n == 1 else {}
        bounds = {name: partial(adajax.guarantee, method, first, lipschitz=10) for name, method in theorems.items()}
        adajax.plot.convergence(found, bound=bounds, ax=ax).set_title(f"n = {n}")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/adaptive_games.png")
    return comparisons


if __name__ == "__main__":
    main()
