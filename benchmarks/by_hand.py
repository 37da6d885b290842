"""Sweeps of matrix games as they are written without adajax. Each takes a stack of payoffs and a list of step sizes."""

import jax
import jax.numpy as jnp
import optax


def over_sweep(run):
    return jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))


def extragradient_by_hand(project, steps):
    """The mean strategies."""

    def run(payoff, rate):
        def move(z, at):
            return project(z[0] + rate * (payoff @ at[1])), project(z[1] - rate * (at[0] @ payoff))

        def iteration(carry, _):
            z, total = carry
            x = move(z, z)
            return (move(z, x), optax.tree.add(total, x)), None

        start = tuple(jnp.full(size, 1 / size) for size in payoff.shape)
        (_, total), _ = jax.lax.scan(iteration, (start, optax.tree.zeros_like(start)), length=steps // 2)
        return optax.tree.scale(2 / steps, total)

    return over_sweep(run)


def products_alone(steps):
    """The two matrix products of each step. They stay finite if the step size is about 1/‖A‖."""

    def run(payoff, rate):
        def call(z, _):
            return (rate * (payoff @ z[1]), rate * (z[0] @ payoff)), None

        return jax.lax.scan(call, (jnp.ones(len(payoff)),) * 2, length=steps)[0]

    return over_sweep(run)
