"""Varied smooth problems, from scikit-learn's bundled data and from seeds.

The unscaled problems come in two halves. The defaults' constants were chosen on one, and the other is held out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import adajax
from adajax import problems, sets


def standardized(loader):
    features, target = loader(return_X_y=True)
    spread = features.std(axis=0)
    return (features - features.mean(axis=0)) / np.where(spread == 0, 1, spread), target


def real_data():
    """The three constrained problems that are timed against other solvers."""
    cancer, malignant = standardized(datasets.load_breast_cancer)
    digits = datasets.load_digits().data / 16
    diabetes, progression = standardized(datasets.load_diabetes)
    scale = len(diabetes) ** -0.5
    progression = (progression - progression.mean()) / progression.std()
    return {
        "l1-ball logistic regression": problems.logistic_regression(cancer, malignant, sets.L1Ball(10.0)),
        "nearest point in the digits' hull": problems.least_squares(digits[1:].T, digits[0], sets.Simplex()),
        "box least squares": problems.least_squares(scale * diabetes, scale * progression, sets.Box(-0.2, 0.2)),
    }


def mean_squared_error(w, features, target):
    return jnp.mean((features @ w - target) ** 2) / 2


def unscaled_fits(held_out=False):
    """Twenty fits to data in their own units. The held-out ones have other responses and other radii."""
    data = {
        "diabetes": datasets.load_diabetes(return_X_y=True, scaled=False),
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "wine": datasets.load_wine(return_X_y=True),
    }
    fits = {}
    for name, (features, target) in data.items():
        size, labels = (10 if name == "diabetes" else 1) * (4 if held_out else 1), target == (0 if held_out else 1)
        domains = {
            "box": sets.Box(-size, size),
            "l1 ball": sets.L1Ball(4 * size),
            "ball": sets.Ball(2 * size),
            "simplex": sets.Simplex(size / 4 if held_out else 1),
        }
        for shape, domain in domains.items():
            response = target if name == "diabetes" or not held_out else labels
            args = features, response.astype(float)
            start = np.zeros(features.shape[1])
            fits[f"{name}, squared, {shape}"] = adajax.Minimization(mean_squared_error, start, domain, args)
            if name != "diabetes":
                fits[f"{name}, logistic, {shape}"] = problems.logistic_regression(features, labels, domain)
    return fits


def scaled_games(held_out=False):
    """Ten normal 60 × 60 payoffs, with each row and each column scaled by 10^U(−2, 2)."""
    rng = np.random.default_rng(int(held_out))
    return rng.normal(size=(10, 60, 60)) * 10 ** rng.uniform(-2, 2, (10, 60, 1)) * 10 ** rng.uniform(-2, 2, (10, 1, 60))


def signed_examples(name):
    """Standardised features, each row times its label's sign."""
    load = {"breast cancer": datasets.load_breast_cancer, "digits": datasets.load_digits, "wine": datasets.load_wine}
    features, labels = standardized(load.get(name, datasets.load_iris))
    return (features * np.where(labels % 2, 1, -1)[:, None])[:600]


def robust_loss(w, shares, signed, weight):
    unevenness = len(shares) * jnp.sum((shares - 1 / len(shares)) ** 2)
    return shares @ jax.nn.softplus(-signed @ w) - weight * unevenness + 0.005 * w @ w


def robust_learning(signed, weight):
    count, size = signed.shape
    data = signed, jnp.asarray(weight)
    return adajax.MinMax(robust_loss, np.zeros(size), np.full(count, 1 / count), None, sets.Simplex(), data)


def softmax_loss(weights, features, labels):
    scores = jax.nn.log_softmax(features @ weights)
    return -jnp.mean(jnp.take_along_axis(scores, labels[:, None], axis=1))


def minimizations():
    key, rng = jax.random.key(0), np.random.default_rng(0)
    cancer, malignant = standardized(datasets.load_breast_cancer)
    wine, cultivar = standardized(datasets.load_wine)
    a, b, probes = rng.normal(size=(120, 40)), rng.normal(size=120), rng.normal(size=(60, 8))
    covariance, returns = np.cov(rng.normal(size=(50, 80))), rng.normal(size=50) / 10
    signed = cancer[:150] * (2 * malignant[:150, None] - 1)

    def design(w):
        return -jnp.linalg.slogdet(probes.T @ (w[:, None] * probes))[1]

    return real_data() | {
        "quadratic, κ = 100": problems.quadratic(key, np.linspace(1, 100, 50)),
        "quadratic, κ = 10,000": problems.quadratic(key, np.logspace(0, 4, 100)),
        "quadratic in a box": problems.quadratic(key, np.logspace(-1, 2, 100), sets.Box(-1, 1)),
        "quadratic in a ball": problems.quadratic(key, np.logspace(-2, 1, 100), sets.Ball(5.0)),
        "Nesterov's worst function": problems.nesterov_worst(100),
        "differencing least squares": problems.differencing_least_squares(key),
        "non-negative least squares": problems.random_least_squares(key, 120, 100, sets.NonNegative()),
        "l1-ball least squares": problems.random_least_squares(key, 60, 200, sets.L1Ball(15.0)),
        "ridge logistic regression": problems.logistic_regression(cancer, malignant, l2=1e-3),
        "softmax regression in a ball": adajax.Minimization(
            softmax_loss, np.zeros((13, 3)), sets.Ball(4.0), (wine, cultivar)
        ),
        "log-sum-exp": adajax.Minimization(lambda x: jax.nn.logsumexp(3 * (a @ x - b)), np.zeros(40)),
        "pseudo-Huber regression": adajax.Minimization(lambda x: jnp.hypot(0.1, a @ x - b).sum(), np.zeros(40)),
        "Poisson regression": adajax.Minimization(
            lambda x: jnp.sum(jnp.exp(a @ x) - np.round(b**2 * 3) * (a @ x)), np.zeros(40), sets.Box(-1, 1)
        ),
        "portfolio": adajax.Minimization(lambda w: w @ covariance @ w - returns @ w, np.ones(50), sets.Simplex()),
        "D-optimal design": adajax.Minimization(design, np.ones(60), sets.Simplex()),
        "SVM dual": adajax.Minimization(
            lambda w: jnp.sum((w @ signed) ** 2) / 2 - w.sum(),
            np.zeros(150),
            sets.BoxSection(0, 0.1, 2 * malignant[:150] - 1, 0),
        ),
    }


def games():
    key, rng = jax.random.key(1), np.random.default_rng(1)
    a, b = rng.normal(size=(40, 30)), rng.normal(size=40)
    skew, square = rng.normal(size=(2, 40, 40))
    monotone = skew - skew.T + square @ square.T / 40
    wine, cultivar = standardized(datasets.load_wine)
    signed = wine * np.where(cultivar == 1, 1, -1)[:, None]

    def reweighted_loss(w, weights):
        return weights @ jax.nn.softplus(-signed @ w) - 5 * jnp.sum(weights**2)

    return {
        "matrix game": problems.random_matrix_game(key, 50),
        "matrix game, uniform payoffs": problems.matrix_game(rng.uniform(size=(30, 80))),
        "matrix game as a plain MinMax": adajax.MinMax(
            lambda x, y: x @ a @ y, np.ones(40), np.ones(30), sets.Simplex(), sets.Simplex()
        ),
        "bilinear game in balls": problems.bilinear_game(a, b, x_domain=sets.Ball(1.0), y_domain=sets.Ball(2.0)),
        "strongly monotone game": problems.quadratic_game(key, 40, 0.1),
        "weakly monotone game": problems.quadratic_game(key, 40, 0.01),
        "Nash-Cournot": problems.nash_cournot(),
        "Braess": problems.braess(),
        "linear complementarity": adajax.VariationalInequality(
            lambda x: monotone @ x + b, np.zeros(40), sets.NonNegative()
        ),
        "cubic operator in a box": adajax.VariationalInequality(
            lambda x: (skew - skew.T) @ x + x**3 + 5 * b, np.zeros(40), sets.Box(-2, 2)
        ),
        "robust classification": adajax.MinMax(
            reweighted_loss, np.zeros(13), np.ones(len(wine)), sets.Ball(2.0), sets.Simplex()
        ),
    }
