"""A small flax GAN on a ring of Gaussians: descent-ascent beside extragradient, both with Adam.

The step is long, which is where the look-ahead pays. At a fifth of it both find all eight modes.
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


def network(outputs, width=48):
    return nn.Sequential([nn.Dense(width), nn.relu, nn.Dense(width), nn.relu, nn.Dense(outputs)])


GENERATOR, CRITIC = network(2), network(1)


def real(key, count):
    mode_key, offset_key = jax.random.split(key)
    return jax.random.choice(mode_key, CENTERS, (count,)) + SPREAD * jax.random.normal(offset_key, (count, 2))


def fake(generator, key, count):
    return GENERATOR.apply(generator, jax.random.normal(key, (count, NOISE_SIZE)))


def minibatch_value(generator, critic, key):
    real_key, fake_key = jax.random.split(key)
    on_real, on_fake = (
        CRITIC.apply(critic, points) for points in (real(real_key, 128), fake(generator, fake_key, 128))
    )
    return jnp.mean(jax.nn.log_sigmoid(on_real) + jax.nn.log_sigmoid(-on_fake))


def quality(points):
    """How many modes hold over 2% of the points, and the share of points within three deviations of a mode."""
    near = np.linalg.norm(points[:, None] - CENTERS, axis=-1) < 3 * SPREAD
    return int(np.sum(near.mean(axis=0) > 0.02)), float(near.any(axis=1).mean())


def main(steps=10_000):
    keys = jax.random.split(jax.random.key(0), 4)
    start = jax.jit(GENERATOR.init)(keys[0], jnp.zeros(NOISE_SIZE)), jax.jit(CRITIC.init)(keys[1], jnp.zeros(2))
    game, adam = adajax.MinMax(None, *start, estimate=minibatch_value), optax.adam(1e-2)
    methods = {"GDA": adam, "extragradient": adajax.extrapolated(adam)}
    comparison = adajax.compare(game, methods, key=keys[2], max_steps=steps, tol=0)
    figure, axes = panels(2, width=3.9)
    for ax, (name, run) in zip(axes, comparison.items(), strict=True):
        points = np.asarray(jax.jit(fake, static_argnums=2)(run.params[0], keys[3], 2000))
        modes, share = quality(points)
        print(f"{name}: {modes} of 8 modes after {steps} calls, and {share:.0%} of its points near one")
        ax.scatter(*points.T, s=3, alpha=0.4)
        ax.scatter(*CENTERS.T, marker="x", color="C3")
        ax.set(title=f"{name}: {modes} modes, {share:.0%} near one", xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
    save(figure, "gan")
    return game, comparison


if __name__ == "__main__":
    main()
