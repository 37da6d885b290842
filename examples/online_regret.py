"""AdaGrad on a stream of noisy labels, and its regret against the theorem's bound."""

import jax
import jax.numpy as jnp
import numpy as np

import adajax

from output import panels, save


def main(rounds=5000, size=10):
    rng = np.random.default_rng(0)
    features, rule = rng.normal(size=(rounds, size)), rng.normal(size=size)
    features /= np.linalg.norm(features, axis=1, keepdims=True)  # so that G = 1
    signed = features * np.sign(features @ rule + rng.logistic(size=rounds))[:, None]

    def loss_of_a_round(w, key, signed, *, step):
        return jax.nn.softplus(-signed[step] @ w)

    start, ball, method = np.zeros(size), adajax.sets.Ball(3.0), adajax.adagrad_norm()
    stream = adajax.Minimization(None, start, ball, (signed,), estimate=loss_of_a_round)
    options = dict(key=jax.random.key(0), tol=0, max_steps=rounds, record_at=np.arange(rounds))
    played = adajax.solve(stream, method, metrics=lambda _, last: {"w": last}, **options).history.metrics["w"]
    suffered = jnp.cumsum(jax.nn.softplus(-jnp.sum(signed * played, axis=1)))

    def in_hindsight(end):
        return adajax.Minimization(lambda w: jax.nn.softplus(-signed @ w) @ (jnp.arange(rounds) < end), start, ball)

    ends = np.unique(np.geomspace(1, rounds, 60).round().astype(int))
    regrets = suffered[ends - 1] - adajax.sweep(in_hindsight, instances=ends).value
    # The theorem bounds the error of the mean by way of the regret for each round.
    bounds = ends * adajax.guarantee(method, stream, ends, gradient_bound=1)
    print(f"After {rounds} rounds the regret is {regrets[-1]:.0f}, and its bound is {bounds[-1]:.0f}.")

    figure, ax = panels()
    ax.plot(ends, regrets, label="adagrad_norm")
    ax.plot(ends, bounds, "k--", label="3RG√T/2")
    ax.set(xscale="log", yscale="log", xlabel="rounds", ylabel="regret against the best fixed weights")
    ax.legend()
    save(figure, "online_regret")
    return ends, regrets, bounds


if __name__ == "__main__":
    main()
