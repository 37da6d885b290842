"""A small flax classifier under a fairness constraint, trained on minibatches in a plain optax loop.

The constraint is demographic parity: the mean predicted probabilities of two groups may differ by at most a limit. The
data are synthetic. The network is not convex, so nothing is certified, and the results are measured on held-out data.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import adajax

from output import panels, save

NETWORK, BATCH = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1)]), 256


def synthetic_data(seed, count=8000):
    """Features, labels and groups. The group is not a feature, but it shifts one on which the label depends."""
    rng = np.random.default_rng(seed)
    group, features = rng.random(count) < 0.4, rng.normal(size=(count, 4))
    features[:, 0] += 1.5 * group
    score = features[:, 0] + 1.5 * features[:, 1] + features[:, 2] * features[:, 3] - 0.6
    return features, score + rng.logistic(0, 0.4, count) > 0, group


def logits(params, features):
    return NETWORK.apply(params, features)[:, 0]


def loss(params, features, labels, group):
    return optax.sigmoid_binary_cross_entropy(logits(params, features), labels).mean()


def disparity(params, features, labels, group):
    chance = jax.nn.sigmoid(logits(params, features))
    return jnp.average(chance, weights=group) - jnp.average(chance, weights=1 - group)


def train(limit, data, held_out, steps):
    """The held-out disparity and accuracy, and the multiplier, after each fiftieth of the steps."""
    adam = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    opt = adajax.constrained(adam, adam, {"parity": adajax.Constraint(disparity, -limit, limit)}, example=data)

    def step(carry, rows):
        params, state = carry
        batch = tuple(jnp.asarray(column)[rows] for column in data)
        updates, state = opt.update(jax.grad(loss)(params, *batch), state, params, args=batch)
        return (optax.apply_updates(params, updates), state), None

    def period(carry, rows):
        params, state = jax.lax.scan(step, carry, rows)[0]
        accuracy = jnp.mean((logits(params, held_out[0]) > 0) == held_out[1])
        return (params, state), (disparity(params, *held_out), accuracy, state.multipliers["parity"])

    params = NETWORK.init(jax.random.key(0), data[0][:1])
    rows = jax.random.randint(jax.random.key(1), (50, steps // 50, BATCH), 0, len(data[0]))
    return jax.lax.scan(period, (params, opt.init(params)), rows)[1]


def main(limits=(0.02, 0.08, 0.16, 0.4), steps=3000):
    curves = jax.jit(jax.vmap(lambda limit: train(limit, *map(synthetic_data, (0, 1)), steps)))(jnp.array(limits))
    figure, axes = panels(3, width=3.8)
    for ax, name, curve in zip(axes, ("held-out disparity", "held-out accuracy", "multiplier"), curves, strict=True):
        print(f"{name} at the limits {limits}:", np.asarray(curve[:, -1]).round(3))
        ax.plot(np.linspace(0, steps, 51)[1:], curve.T, label=[f"limit {limit}" for limit in limits])
        ax.set(xlabel="steps", ylabel=name)
    axes[0].hlines(limits, 0, steps, [f"C{index}" for index in range(len(limits))], ":")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(limits))
    save(figure, "fair_classifier")
    return [curve[:, -1] for curve in curves]


if __name__ == "__main__":
    main()
