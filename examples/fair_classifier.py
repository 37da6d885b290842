"""A small flax classifier under a fairness constraint, trained by Adam on minibatches of its Lagrangian.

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


def on_a_batch(function):
    def estimate(params, key, *data):
        rows = jax.random.randint(key, (BATCH,), 0, len(data[0]))
        return function(params, *(column[rows] for column in data))

    return estimate


def main(limits=(0.02, 0.08, 0.16, 0.4), steps=3000):
    training, held_out = synthetic_data(0), synthetic_data(1)
    start = jax.jit(NETWORK.init)(jax.random.key(0), training[0][:1])

    def game(limit):
        parity = adajax.Constraint(disparity, -limit, limit, estimate=on_a_batch(disparity))
        problem = adajax.Minimization(loss, start, args=training, estimate=on_a_batch(loss), constraints=[parity])
        return adajax.lagrangian(problem)

    def measure(point):
        params, (multiplier,) = point
        accuracy = jnp.mean((logits(params, held_out[0]) > 0) == held_out[1])
        return {"accuracy": accuracy, "disparity": disparity(params, *held_out), "multiplier": multiplier}

    adam = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    options = dict(key=jax.random.key(1), max_steps=steps, tol=0, record_every=steps // 50, metrics=measure)
    result = adajax.sweep(game, adam, problem_grid={"limit": limits}, **options)

    figure, axes = panels(3, width=3.8)
    for index, limit in enumerate(limits):
        run = result[index]
        print(f"Limit {limit}:", ", ".join(f"{name} {value:.3f}" for name, value in run.metrics.items()))
        axes[0].axhline(limit, color=f"C{index}", linestyle=":")
        for ax, name in zip(axes, ("disparity", "accuracy", "multiplier"), strict=True):
            ax.plot(run.history.steps, run.history.metrics[name], label=f"limit {limit}")
            ax.set(xlabel="steps", ylabel=name if name == "multiplier" else f"held-out {name}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(limits))
    save(figure, "fair_classifier")
    return result


if __name__ == "__main__":
    main()
