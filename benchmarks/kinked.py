"""Convex problems with kinks, each with its least value. The tests use them too.

The classical ones are from Lukšan and Vlček (2000), "Test problems for nonsmooth unconstrained and linearly constrained
optimization". The fits are on raw data, and their least values come from CVXPY.
"""

import cvxpy
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from adajax import Minimization, penalties, sets


def largest(*pieces):
    return jnp.max(jnp.stack(pieces))


def cb(first_piece):
    return lambda x: largest(first_piece(*x), jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0]))


def ql(x):
    return x @ x + largest(0.0, 10 * (4 - 4 * x[0] - x[1]), 10 * (6 - x[0] - 2 * x[1]))


def wolfe(x):
    a, b = x
    return jnp.where(a >= jnp.abs(b), 5 * jnp.hypot(3 * a, 4 * b), 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9)


def rosen_suzuki(x):
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    pieces = squares @ x**2 + linear @ x - np.array([0, 8, 10, 5])
    return pieces[0] + 10 * jnp.maximum(pieces[1:].max(), 0)


def shor(x):
    digits = "00000", "21113", "12112", "14122", "32101", "02101", "11111", "10121", "00210", "11200"
    centres = np.array([[int(digit) for digit in row] for row in digits])
    return jnp.max(np.array([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5]) * jnp.sum((x - centres) ** 2, axis=1))


def maxquad(x):
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    above = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
    matrices = above + above.mT
    matrices += np.eye(10) * (i / 10 * np.abs(np.sin(k)) + np.abs(matrices).sum(axis=2, keepdims=True))
    return jnp.max(matrices @ x @ x - (np.exp(i / k) * np.sin(i * k))[..., 0] @ x)


HILBERT = 1 / (np.arange(50)[:, None] + np.arange(1, 51))
SPREAD = np.r_[1:11, -11:-21:-1]
CLASSICAL = {
    "cb2": (cb(lambda a, b: a**2 + b**4), [1, -0.1], 1.9522245),
    "cb3": (cb(lambda a, b: a**4 + b**2), [2, 2], 2),
    "dem": (lambda x: largest(5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]), [1, 1], -3),
    "ql": (ql, [-1, 5], 7.2),
    "lq": (lambda x: jnp.maximum(x @ x - 1, 0) - x.sum(), [-0.5, -0.5], -(2**0.5)),
    "mifflin1": (lambda x: 20 * jnp.maximum(x @ x - 1, 0) - x[0], [0.8, 0.6], -1),
    "wolfe": (wolfe, [3, 2], -8),
    "rosen-suzuki": (rosen_suzuki, np.zeros(4), -44),
    "shor": (shor, [0, 0, 0, 0, 1], 22.600162),
    "maxquad": (maxquad, np.ones(10), -0.8414083),
    "maxq": (lambda x: jnp.max(x**2), SPREAD, 0),
    "maxl": (lambda x: jnp.abs(x).max(), SPREAD, 0),
    "goffin": (lambda x: 50 * x.max() - x.sum(), np.arange(50) - 24.5, 0),
    "mxhilb": (lambda x: jnp.abs(HILBERT @ x).max(), np.ones(50), 0),
    "l1hilb": (lambda x: jnp.abs(HILBERT @ x).sum(), np.ones(50), 0),
}


def classical(name):
    function, start, least = CLASSICAL[name]
    return Minimization(function, np.array(start, float)), least


# Each is a function of the array library, the predictions and the target.
LOSSES = {
    "absolute": lambda xp, fitted, target: xp.mean(xp.abs(fitted - target)),
    "minimax": lambda xp, fitted, target: xp.max(xp.abs(fitted - target)),
    "quantile": lambda xp, fitted, target: xp.mean(xp.maximum(0.9 * (target - fitted), 0.1 * (fitted - target))),
    "hinge": lambda xp, fitted, signs: xp.mean(xp.maximum(1 - xp.multiply(signs, fitted), 0)),
}
# Each has the keywords of the problem, and what it adds to CVXPY's objective and constraints.
RESTRICTIONS = {
    "free": ({}, lambda w: (0, [])),
    "ridge": (dict(penalty=penalties.ElasticNet(0, 0.02)), lambda w: (0.01 * cvxpy.sum_squares(w), [])),
    "l1": (dict(penalty=penalties.L1(0.01)), lambda w: (0.01 * cvxpy.norm1(w), [])),
    "non-negative": (dict(domain=sets.NonNegative()), lambda w: (0, [w >= 0])),
    "ball": (dict(domain=sets.Ball(0.5)), lambda w: (0, [cvxpy.norm(w) <= 0.5])),
    "simplex": (dict(domain=sets.Simplex()), lambda w: (0, [w >= 0, cvxpy.sum(w) == 1])),
}
TABLES = {
    "wine": lambda: datasets.load_wine().data,
    "cancer": lambda: datasets.load_breast_cancer().data,
    "diabetes": lambda: datasets.load_diabetes(scaled=False).data,
}


def fit(table, column, loss, restriction="free"):
    """One column on the others and an intercept. The hinge loss asks whether that column is above its median."""
    data = TABLES[table]()
    features, target = np.c_[np.delete(data, column, axis=1), np.ones(len(data))], data[:, column]
    target = np.where(target > np.median(target), 1.0, -1.0) if loss == "hinge" else target
    keywords, restricted = RESTRICTIONS[restriction]
    weights = cvxpy.Variable(features.shape[1])
    added, constraints = restricted(weights)
    reference = cvxpy.Problem(cvxpy.Minimize(LOSSES[loss](cvxpy, features @ weights, target) + added), constraints)
    least = reference.solve(cvxpy.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-12, tol_feas=1e-10)

    def objective(weights, features, target):
        return LOSSES[loss](jnp, features @ weights, target)

    return Minimization(objective, np.zeros(weights.size), args=(features, target), **keywords), least


def random_fit(seed):
    """The arguments of a `fit`."""
    rng = np.random.default_rng(seed)
    table, loss, restriction = (str(rng.choice(list(options))) for options in (TABLES, LOSSES, RESTRICTIONS))
    return table, int(rng.integers(10)), loss, restriction
