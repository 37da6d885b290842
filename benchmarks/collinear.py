"""Fits on nearly collinear columns, with a signal along the weak directions. The tests use them too.

Each is a family for `known`. Its least value comes from a float64 solver in an orthonormal basis of the columns, where
it is well conditioned. In float64 that basis is computed in extended precision.
"""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adajax
from adajax import Status, penalties, sets

EXAMPLES, COLUMNS = 120, 6
MOST_CONDITION = {np.float32: 1e6, np.float64: 1e13}
LOSSES = "squared", "logistic", "Huber"
EXTRAS = "plain", "box", "ball", "l1", "ridge", "rows"
_HUBER_WIDTH = 0.3
WIDE = np.longdouble


def condition_of(design):
    return np.linalg.cond(np.float64(design / np.linalg.norm(design, axis=0)))


def design_with(rng, condition, shape):
    """Columns of one of four kinds, in units of their own, whose condition number is near the one given."""
    (examples, columns), kind = shape, rng.choice(["offsets", "powers", "twins", "spectrum"])
    noise, ones = rng.normal(size=shape), np.ones((examples, 1))
    count = rng.integers(1, min(columns - 1, 5) + 1)  # of the weak directions, or the highest power
    turn, left = np.linalg.qr(rng.normal(size=(columns, columns)))[0], np.linalg.qr(noise)[0]
    signs, units = rng.choice([-1, 1], count), 10 ** rng.uniform(-2, 2, columns)

    def design(spread):
        if kind == "offsets":  # readings around a level, such as latitudes, beside an intercept
            return np.c_[ones, signs + spread * noise[:, :count], noise[:, count + 1 :]]
        if kind == "powers":  # of calendar years, say
            return np.c_[(1 + spread * noise[:, :1]) ** np.arange(count + 1), noise[:, count + 1 :]]
        if kind == "twins":
            return np.c_[noise[:, :1], noise[:, :1] + spread * noise[:, 1 : count + 1], noise[:, count + 1 :]]
        return left * np.r_[np.ones(columns - count), np.geomspace(spread, spread**0.5, count)] @ turn

    low, high = -16.0, 0.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if condition_of(design(10**middle)) > condition else (low, middle)
    return design(10**high) * units, kind


def orthonormalised(design):
    """Q and R with design = QR, in extended precision. The columns of Q have a mean square of 1."""
    q, r = WIDE(design), np.zeros((design.shape[1],) * 2, WIDE)
    for j in range(len(r)):
        for _ in range(2):
            overlaps = q[:, j] @ q[:, :j] / len(q)
            q[:, j] -= q[:, :j] @ overlaps
            r[:j, j] += overlaps
        r[j, j] = np.sqrt(np.mean(q[:, j] ** 2))
        q[:, j] /= r[j, j]
    return q, r


def weights_for(r, coordinates):
    w = np.zeros(len(r), WIDE)
    for j in reversed(range(len(r))):
        w[j] = (coordinates[j] - r[j] @ w) / r[j, j]
    return w


def mean_loss(loss, scores, target, xp):
    if loss == "logistic":
        return xp.mean(xp.logaddexp(0, scores) - target * scores)
    size = xp.abs(scores - target)
    inner = size if loss == "squared" else xp.minimum(size, _HUBER_WIDTH)
    return xp.mean(inner * (size - inner / 2)) if loss == "Huber" else xp.mean((scores - target) ** 2) / 2


def slopes_of(loss, scores, target):
    if loss == "logistic":
        return scipy.special.expit(np.float64(scores)) - target
    return np.clip(scores - target, *(np.array([-1, 1]) * (np.inf if loss == "squared" else _HUBER_WIDTH)))


class Fit:
    """The answer is chosen first. A bound, a row or a penalty then pulls on it, and the target is what balances that."""

    def __init__(self, loss, extra="plain", shape=(EXAMPLES, COLUMNS)):
        self.loss, self.extra, self.shape = loss, extra, shape

    def make(self, rng, dtype):
        condition = MOST_CONDITION[dtype] ** rng.uniform(0.4, 1)
        design, kind = design_with(rng, condition, self.shape)
        design, (examples, columns) = dtype(design), self.shape
        q, r = orthonormalised(design)
        is_held = (rng.random(columns) < 0.3) & (rng.random() < 0.7) & (np.arange(columns) < columns - 1)
        is_zero = is_held & (self.extra == "l1" or (self.extra == "box" and rng.random() < 0.5))
        best, signal = np.zeros(columns, WIDE), rng.normal(size=np.sum(~is_zero)) / columns**0.5
        best[~is_zero] = weights_for(orthonormalised(design[:, ~is_zero])[1], signal)
        plain = SimpleNamespace(outcome=Status.CONVERGED, kind=kind, condition=condition, design=design, weight=0.0)
        plain.changes, units = [f"{kind} with condition {condition:.1e}"], np.linalg.norm(WIDE(design), axis=0)
        sign, pull = np.where(is_zero, rng.choice([-1, 1], columns), np.sign(best)), np.zeros(columns, WIDE)
        if self.extra == "box":
            pull = sign * is_held * units * rng.uniform(0.2, 1, columns)
        if self.extra == "l1":
            pull = sign * units * np.where(is_held, rng.uniform(0, 0.9, columns), 1)
        if self.extra in ("ball", "ridge"):
            pull = best * (self.extra == "ridge" or rng.random() < 0.7)
        if self.extra == "rows":
            plain.matrix = dtype(
                rng.normal(size=(2, columns)) * (rng.random((2, columns)) < 0.6) * units + np.eye(2, columns) * units
            )
            pull = is_held[:2] * rng.uniform(0.2, 1, 2) @ WIDE(plain.matrix)
        # In the orthonormal basis the pull is a mean slope of the loss, which is kept small.
        slopes = q @ weights_for(r.T[::-1, ::-1], pull[::-1])[::-1]
        strength = 10 ** rng.uniform(-2.5, -1.3) / max(np.abs(slopes).max(), 1e-300)
        scores = WIDE(design) @ best
        drawn = rng.random(examples) < scipy.special.expit(np.float64(scores))
        noise = 10 ** rng.uniform(-1.3, 0) * rng.standard_t(4, examples)
        plain.target = dtype(
            self._balanced(q, scores, 1.0 * drawn if self.loss == "logistic" else scores + noise, -strength * slopes)
        )
        plain.best, plain.is_held, plain.strength, plain.units, plain.has_pull = (
            best,
            is_held,
            strength,
            units,
            pull.any(),
        )
        plain.sign, plain.room = sign, (np.abs(best) + 1 / units) * 10 ** rng.uniform(-1, 1, (2, columns))
        plain.dtype = dtype
        plain.stated = self._stated(plain)
        plain.least = self.value(plain, best)
        return plain

    def _balanced(self, q, scores, target, wanted):
        """The target, moved until the loss's slopes have the `wanted` part in the span of the columns."""
        for _ in range(500):
            excess = slopes_of(self.loss, scores, target) - wanted
            target = target + q @ (excess @ q) / len(q)
        return target

    def _stated(self, plain):
        best, p = plain.best, dict(design=plain.design, target=plain.target)
        if self.extra == "box":
            below, above = (plain.room[at] * ~(plain.is_held & (plain.sign == side)) for at, side in enumerate((-1, 1)))
            p |= dict(low=best - below, high=best + above)
        if self.extra == "ball":
            p |= dict(radius=np.linalg.norm(best) * (1 if plain.has_pull else 3))
        if self.extra in ("l1", "ridge"):
            p |= dict(weight=plain.strength * (plain.units if self.extra == "l1" else 1))
        if self.extra == "rows":
            upper = plain.matrix @ best + ~plain.is_held[:2] * (np.abs(plain.matrix) @ plain.room[0])
            p |= dict(matrix=plain.matrix, upper=upper)
        return {name: np.asarray(value, plain.dtype) for name, value in p.items()}

    def state(self, plain):
        return plain.stated

    def problem(self, p):
        def loss(w, design, target):
            return mean_loss(self.loss, design @ w, target, jnp)

        extras = {
            "box": lambda: dict(domain=sets.Box(p["low"], p["high"])),
            "ball": lambda: dict(domain=sets.Ball(p["radius"])),
            "l1": lambda: dict(penalty=penalties.L1(p["weight"])),
            "ridge": lambda: dict(penalty=penalties.SquaredL2(p["weight"])),
            "rows": lambda: dict(constraints=[adajax.LinearConstraint(p["matrix"], upper=p["upper"])]),
        }.get(self.extra, dict)()
        start = np.zeros(self.shape[1], p["design"].dtype)
        return adajax.Minimization(loss, start, args=(p["design"], p["target"]), **extras)

    def value(self, plain, w):
        w, weight = WIDE(w), plain.stated.get("weight", 0)
        penalty = np.sum(weight * (np.abs(w) if self.extra == "l1" else w**2 / 2))
        return float(mean_loss(self.loss, WIDE(plain.design) @ w, plain.target, np) + penalty)
