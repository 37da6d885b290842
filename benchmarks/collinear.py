"""Fits on nearly collinear columns, with a signal along the weak directions. The tests use them too.

The answer is chosen first. A bound, a row or a penalty then pulls on it, and the target is what balances that. All of
this is computed in extended precision, in an orthonormal basis of the columns, where the fit is well conditioned.
"""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from known import DEFAULT_RTOL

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
    """A family of fits, with one of the `LOSSES` and one of the `EXTRAS`."""

    def __init__(self, loss, extra="plain", shape=(EXAMPLES, COLUMNS)):
        self.loss, self.extra, self.shape = loss, extra, shape

    def make(self, rng, dtype):
        examples, columns = self.shape
        condition = MOST_CONDITION[dtype] ** rng.uniform(0.4, 1)
        design, kind = design_with(rng, condition, self.shape)
        plain = SimpleNamespace(design=dtype(design), dtype=dtype, label=f"{kind} with condition {condition:.1e}")
        plain.units = np.linalg.norm(WIDE(plain.design), axis=0)
        plain.is_held = (rng.random(columns) < 0.3) & (rng.random() < 0.7) & (np.arange(columns) < columns - 1)
        is_zero = plain.is_held & (self.extra == "l1" or (self.extra == "box" and rng.random() < 0.5))
        plain.best, signal = np.zeros(columns, WIDE), rng.normal(size=np.sum(~is_zero)) / columns**0.5
        plain.best[~is_zero] = weights_for(orthonormalised(plain.design[:, ~is_zero])[1], signal)
        plain.sign = np.where(is_zero, rng.choice([-1, 1], columns), np.sign(plain.best))

        # In the orthonormal basis the pull is a mean slope of the loss, which is kept small.
        (q, r), pull = orthonormalised(plain.design), self._pull(plain, rng)
        slopes = q @ weights_for(r.T[::-1, ::-1], pull[::-1])[::-1]
        plain.strength, plain.has_pull = 10 ** rng.uniform(-2.5, -1.3) / max(np.abs(slopes).max(), 1e-300), pull.any()
        scores = WIDE(plain.design) @ plain.best
        drawn = rng.random(examples) < scipy.special.expit(np.float64(scores))
        noise = 10 ** rng.uniform(-1.3, 0) * rng.standard_t(4, examples)
        target = 1.0 * drawn if self.loss == "logistic" else scores + noise
        plain.target = dtype(self._balanced(q, scores, target, -plain.strength * slopes))
        plain.room = (np.abs(plain.best) + 1 / plain.units) * 10 ** rng.uniform(-1, 1, (2, columns))
        plain.stated = self._stated(plain)
        plain.least = self.value(plain, plain.best)
        return plain

    def _pull(self, plain, rng):
        """The subgradient of the extra at the answer, up to a factor."""
        columns, units = len(plain.best), plain.units
        if self.extra == "box":
            return plain.sign * plain.is_held * units * rng.uniform(0.2, 1, columns)
        if self.extra == "l1":
            return plain.sign * units * np.where(plain.is_held, rng.uniform(0, 0.9, columns), 1)
        if self.extra == "rows":
            entries = rng.normal(size=(2, columns)) * (rng.random((2, columns)) < 0.6) + np.eye(2, columns)
            plain.matrix = plain.dtype(entries * units)
            return plain.is_held[:2] * rng.uniform(0.2, 1, 2) @ WIDE(plain.matrix)
        return plain.best * (self.extra == "ridge" or (self.extra == "ball" and rng.random() < 0.7))

    def _balanced(self, q, scores, target, wanted):
        """The target, moved until the loss's slopes have the `wanted` part in the span of the columns."""
        for _ in range(500 if self.loss == "Huber" else 2):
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


class Case(NamedTuple):
    seed: int
    label: str
    status: Status
    error: float  # as a fraction of the least value, as is the next
    rounding: float  # what it costs if each weight, by itself, is off by its last bit
    is_false: bool
    is_representable: bool  # whether the answer is within 5% once it is rounded


def graded(family, seed, plain, status, params):
    dtype, status = plain.dtype, Status(int(status))
    error, rounded = (family.value(plain, w) / plain.least - 1 for w in (np.asarray(params), dtype(plain.best)))
    rounding = float(np.sum((np.finfo(dtype).eps * plain.best * plain.units) ** 2) / 2 / family.shape[0] / plain.least)
    is_right = abs(error) <= 10 * DEFAULT_RTOL[dtype] + rounding
    is_false = status in (Status.INFEASIBLE, Status.UNBOUNDED) or (status is Status.CONVERGED and not is_right)
    return Case(seed, plain.label, status, error, rounding, is_false, rounded < 0.05)


def cases(family, seeds, dtype, **options):
    """The fits with these seeds, each solved by itself and graded."""
    found = []
    for seed in seeds:
        plain = family.make(np.random.default_rng(seed), dtype)
        with jax.enable_x64(dtype is np.float64):
            solution = adajax.solve(family.problem(plain.stated), **options)
        found.append(graded(family, seed, plain, solution.status, solution.params))
    return found
