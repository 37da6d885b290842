"""Minibatch fits on raw data, in float32: the default against Adam with a cosine decay, at the best of four rates."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn import datasets

import adajax

from harness import main, report

STEPS, BATCH, SEEDS, RIDGE = 20_000, 32, 3, 1e-3
LOSSES = {
    "logistic": optax.sigmoid_binary_cross_entropy,
    "squares": optax.l2_loss,
    "Huber": optax.huber_loss,
    "Poisson": lambda scores, counts: jnp.exp(scores) - counts * scores,
    "softmax": optax.softmax_cross_entropy,
}


def fits(held_out):
    """For each name: the features, the target and the loss. The method's constants were chosen on the first half."""
    loaders = datasets.load_breast_cancer, datasets.load_wine, datasets.load_digits, datasets.load_iris
    (cancer, benign), (wine, cultivar), (digits, digit), (iris, species) = (load(return_X_y=True) for load in loaders)
    diabetes, progression = datasets.load_diabetes(return_X_y=True, scaled=False)
    if not held_out:
        return {
            "breast cancer": (cancer, benign, "logistic"),
            "diabetes": (diabetes, progression, "squares"),
            "wine": (wine, cultivar == 1, "logistic"),
            "digits": (digits, digit > 4, "logistic"),
        }
    return {
        "breast cancer": (cancer[:, 1:], cancer[:, 0], "Huber"),
        "diabetes": (diabetes, progression, "Poisson"),
        "wine": (wine, np.eye(3)[cultivar], "softmax"),
        "digits": (digits, np.eye(10)[digit], "softmax"),
        "iris": (iris, np.eye(3)[species], "softmax"),
    }


def problem_of(features, target, name, dtype):
    def loss(w, features, target):
        return jnp.mean(LOSSES[name](features @ w, target)) + RIDGE / 2 * jnp.sum(w**2)

    def on_a_batch(w, key, features, target):
        rows = jax.random.randint(key, (BATCH,), 0, len(target))
        return loss(w, features[rows], target[rows])

    data = dtype(np.c_[features, np.ones(len(features))]), dtype(target)
    return adajax.Minimization(
        loss, np.zeros(data[0].shape[1:] + target.shape[1:], dtype), args=data, estimate=on_a_batch
    )


def excesses(fit, answers):
    """The mean over the seeds, in float64. Newton's method finds the optimum."""
    with jax.enable_x64():
        problem = problem_of(*fit, np.float64)
        value = jax.jit(lambda w: problem.value(w.reshape(problem.x0.shape)))
        derivatives = dict(jac=jax.jit(jax.grad(value)), hess=jax.jit(jax.hessian(value)))
        least = scipy.optimize.minimize(value, problem.x0.ravel(), method="trust-exact", tol=1e-10, **derivatives).fun
        return [np.mean([value(np.float64(w).ravel()) for w in runs]) - least for runs in answers]


def adam(rate):
    return optax.adam(optax.cosine_decay_schedule(rate, STEPS))


def against_adam(held_out):
    for name, fit in fits(held_out).items():
        problem = problem_of(*fit, np.float32)
        options = dict(key=jax.random.key(0), repeats=SEEDS, tol=0, max_steps=STEPS)
        ours = adajax.sweep(problem, **options).params
        theirs = adajax.sweep(problem, adam, grid={"rate": [1e-3, 1e-2, 1e-1, 1]}, **options).params
        excess, *others = excesses(fit, [ours, *np.swapaxes(theirs, 0, 1)])
        detail = f"{excess:.1e} against {np.nanmin(others):.1e}"
        report(f"{name}, {fit[2]}: excess over Adam's", excess / np.nanmin(others), 2, at_most=True, detail=detail)


def tuning_half():
    against_adam(held_out=False)


def held_out_half():
    against_adam(held_out=True)


if __name__ == "__main__":
    main(tuning_half, held_out_half)
