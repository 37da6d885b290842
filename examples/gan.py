"""A small flax GAN on a ring of eight Gaussians, trained from eight seeds by four ways of using Adam.

All get the same number of gradients, so each alternating player makes half as many moves.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import adajax

from output import panels, save

ANGLES = np.arange(8) * np.pi / 4
CENTERS, SPREAD, NOISE_SIZE = 2 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), 0.1, 8
GENERATOR, CRITIC = (nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(32), nn.relu, nn.Dense(size)]) for size in (2, 1))


def fake(generator, key, count=64):
    return GENERATOR.apply(generator, jax.random.normal(key, (count, NOISE_SIZE)))


def value(generator, critic, key):
    keys = jax.random.split(key, 3)
    real = jax.random.choice(keys[0], CENTERS, (64,)) + SPREAD * jax.random.normal(keys[1], (64, 2))
    on_real, on_fake = CRITIC.apply(critic, real), CRITIC.apply(critic, fake(generator, keys[2]))
    return jnp.mean(jax.nn.log_sigmoid(on_real) + jax.nn.log_sigmoid(-on_fake))


def game(key):
    start = GENERATOR.init(key, jnp.zeros(NOISE_SIZE)), CRITIC.init(jax.random.fold_in(key, 1), jnp.zeros(2))
    return adajax.MinMax(None, *start, estimate=value)


def quality(params):
    """A mode counts as found if 2% of the points lie within three deviations of it."""
    points = fake(params[0], jax.random.key(2), 1000)
    near = jnp.linalg.norm(points[:, None] - CENTERS, axis=-1) < 3 * SPREAD
    return {"modes": jnp.sum(near.mean(axis=0) > 0.02), "near": near.any(axis=1).mean(), "points": points}


def main(steps=6000, seeds=8):
    adam = optax.adam(1e-2, b1=0.5)
    methods = {"simultaneous": adam, "alternating": adajax.alternating((adam, adam))}
    methods |= {"optimistic": adajax.optimistic(adam), "averaged": adajax.averaged(adam, 0.995)}
    starts, options = jax.random.split(jax.random.key(0), seeds), dict(key=jax.random.key(1), tol=0, metrics=quality)
    comparison = adajax.compare(game, methods, instances=starts, max_steps=steps, **options)
    figure, axes = panels(4, width=3.1)
    for ax, (name, runs) in zip(axes, comparison.items(), strict=True):
        modes, near = " ".join(map(str, runs.metrics["modes"])), runs.metrics["near"]
        print(f"{name}: modes {modes}; {near.mean():.0%} of the points are near one")
        ax.scatter(*runs.metrics["points"][np.lexsort((near, runs.metrics["modes"]))[seeds // 2]].T, s=3, alpha=0.4)
        ax.scatter(*CENTERS.T, marker="x", color="C3")
        ax.set(title=f"{name}, the median seed", xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
        ax.set_xlabel(f"modes by seed: {modes}\n{near.mean():.0%} of all points near a mode")
    save(figure, "gan")
    return comparison


if __name__ == "__main__":
    main()
