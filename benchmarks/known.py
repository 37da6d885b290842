"""Problems whose answers are known by construction, under changes that keep those answers. The tests use them too.

Each is made in plain coordinates u, where all numbers are near 1, and is stated in x = (u + shift)/unit. So the truth
about a result can be read off in float64, whatever was done to the statement.
"""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adajax
from adajax import Status, penalties, problems, sets

SIZE, ROWS, FACTORS = 7, 5, 4
CHANGES = (
    "row",
    "variable",
    "objective",
    "shift",
    "constant",
    "slack row",
    "repeated row",
    "tiny entry",
    "cost",
    "start",
)
LITTLE_MORE = 1e-12  # the share of its terms by which a row may be off in float64
DEFAULT_RTOL = {np.float32: 1e-4, np.float64: 1e-7}


def without_residue(matrix):
    """An entry of 1e-17 in place of a 0 would end a ray, if only far away."""
    return np.where(np.abs(matrix) < 1e-14, 0, matrix)


def plain_program(rng, outcome, has_rows=True):
    """Rows, a box, and the cost at which `best` is optimal. The objective may add any bowl in factor·(u − best)."""
    matrix = rng.normal(size=(ROWS, SIZE)) * (rng.random((ROWS, SIZE)) < 0.6) * has_rows
    factor = rng.normal(size=(FACTORS, SIZE))
    # A variable is in a box (0), at least 0 (1) or free (2). A row has an upper bound (1), a lower one (-1) or both.
    kinds = np.r_[0, 0, 1, rng.choice(3, SIZE - 3, p=[0.2, 0.6, 0.2])]
    row_kinds = rng.choice([-1, 1, 0], ROWS, p=[0.4, 0.4, 0.2])
    is_held = (rng.random(SIZE) < 0.5) & (kinds != 2)
    is_held[0] = True
    best = rng.uniform(0.2, 1, SIZE) * ~is_held * (rng.random(SIZE) < 0.9)
    is_active = (rng.random(ROWS) < 0.6) | (row_kinds == 0)
    y = np.where(row_kinds == 0, rng.normal(size=ROWS), row_kinds * rng.uniform(0.2, 1, ROWS)) * is_active
    y *= rng.random(ROWS) < 0.9

    ray = rng.uniform(0.2, 1, SIZE) * (kinds != 0)
    if outcome is Status.UNBOUNDED:
        rates = -row_kinds * rng.random(ROWS) * has_rows
        matrix = without_residue(matrix + np.outer(rates - matrix @ ray, ray) / (ray @ ray))
        factor = without_residue(factor - np.outer(factor @ ray, ray) / (ray @ ray))
    room = rng.uniform(0.2, 1, ROWS) * ~is_active
    lower = np.where(row_kinds == 1, -np.inf, matrix @ best - room)
    upper = np.where(row_kinds == -1, np.inf, matrix @ best + room)
    cost = rng.uniform(0.2, 1, SIZE) * is_held - y @ matrix
    if outcome is Status.UNBOUNDED:
        cost -= ray * (cost @ ray + 10 ** rng.uniform(-1, 0)) / (ray @ ray)
    if outcome is Status.INFEASIBLE:  # the last row contradicts a combination of the others
        weights = np.where(row_kinds == 0, 1, row_kinds)[:-1] * rng.uniform(0.2, 1, ROWS - 1)
        matrix[-1] = weights @ matrix[:-1]
        lower[-1] = weights @ np.where(weights > 0, upper[:-1], lower[:-1]) + 10 ** rng.uniform(-1, 0)
        upper[-1] = np.inf
    low, high = np.where(kinds == 2, -np.inf, 0), np.where(kinds == 0, 1.5, np.inf)
    parts = dict(matrix=matrix, lower=lower, upper=upper, low=low, high=high, cost=cost, factor=factor)
    return SimpleNamespace(**parts, best=best, y=y, ray=ray, outcome=outcome)


def change(plain, rng, dtype, allowed):
    """Applies up to three of the `allowed` changes. Those of the units are only noted, for the statement to apply."""
    plain.changes = rng.choice(allowed, min(rng.integers(4), len(allowed)), replace=False).tolist()

    def factors(name, size):
        is_chosen = (rng.random(size) < 0.3) | (np.arange(size) == rng.integers(size))
        return 10 ** (rng.uniform(-6, 6, size) * is_chosen * (name in plain.changes))

    plain.row_unit, plain.unit = factors("row", ROWS + 2), factors("variable", SIZE)
    plain.weight = factors("objective", 1)[0]
    plain.eps = float(np.finfo(dtype).eps)
    farthest = plain.eps**-0.6  # from further away, rounding would blur the problem itself
    plain.shift = farthest ** rng.random() * rng.choice([-1, 0, 1, 1], SIZE) * ("shift" in plain.changes)
    plain.constant = rng.normal() * 10 ** rng.uniform(0, 6) * ("constant" in plain.changes)
    plain.start = rng.normal(size=SIZE) * 10 ** rng.uniform(0, 6) * ("start" in plain.changes)
    if "cost" in plain.changes:  # the first variable is at its lower bound
        plain.cost[0] += 10 ** rng.uniform(3, 12)
    if "tiny entry" in plain.changes:  # the first two variables are in a box
        is_empty = (plain.matrix[:, :2] == 0) & plain.matrix.any(axis=1, keepdims=True)
        tiny = is_empty * 10 ** rng.uniform(-24, -16, (ROWS, 2))
        plain.matrix[:, :2] += tiny
        for bound in plain.lower, plain.upper:  # or a bound of 0 would cut the answer off
            bound += tiny @ plain.best[:2]

    slack_row, copied = rng.normal(size=SIZE) * (plain.high < np.inf), rng.integers(ROWS)
    added = np.array(["slack row" in plain.changes, "repeated row" in plain.changes])
    plain.matrix = np.vstack([plain.matrix, added[:, None] * [slack_row, plain.matrix[copied]]])
    plain.lower = np.r_[plain.lower, np.where(added, [-np.inf, plain.lower[copied]], -np.inf)]
    plain.upper = np.r_[plain.upper, np.where(added, [10 ** rng.uniform(2, 10), plain.upper[copied]], np.inf)]
    plain.y = np.r_[plain.y, 0, 0]
    return plain


def with_cost_held_by_a_row(plain, cost):
    """The first variable is at its lower bound. That bound becomes a row, and the variable moves to where it costs."""
    plain.matrix[ROWS], plain.lower[ROWS], plain.upper[ROWS] = np.eye(SIZE)[0], plain.low[0], np.inf
    plain.cost[0] += cost
    plain.y[ROWS] = -(plain.cost + plain.y @ plain.matrix)[0]
    plain.low[0] -= 1
    plain.shift[0] += 2
    return plain


def stated_program(plain):
    offset = plain.matrix @ plain.shift
    return dict(
        matrix=plain.row_unit[:, None] * plain.matrix * plain.unit,
        lower=plain.row_unit * (plain.lower + offset),
        upper=plain.row_unit * (plain.upper + offset),
        low=(plain.low + plain.shift) / plain.unit,
        high=(plain.high + plain.shift) / plain.unit,
        cost=plain.weight * plain.cost * plain.unit,
        factor=plain.factor * plain.unit,
        center=(plain.best + plain.shift) / plain.unit,
        start=plain.start / plain.unit,
        unit=plain.unit,
        weight=plain.weight,
        constant=plain.weight * plain.constant,
    )


class Truth(NamedTuple):
    """A result's errors in the plain problem, each with the size of the terms whose rounding excuses it."""

    error: float
    value_terms: float
    violations: np.ndarray = np.zeros(0)
    row_terms: np.ndarray = np.zeros(0)


class Linear:
    outcomes, changes = (Status.CONVERGED,) * 3 + (Status.INFEASIBLE, Status.UNBOUNDED), CHANGES[:-1]
    has_rows = True

    def make(self, rng, dtype):
        outcome = self.outcomes[rng.integers(len(self.outcomes))]
        return change(plain_program(rng, outcome, self.has_rows), rng, dtype, self.changes)

    def state(self, plain):
        return stated_program(plain)

    def problem(self, p):
        box = sets.Box(p["low"], p["high"])
        return problems.linear_program(p["cost"], p["matrix"], p["lower"], p["upper"], box, constant=p["constant"])

    def bowl(self, t, xp):
        return 0.0

    def bowl_terms(self, plain, u, magnitudes):
        return 0.0

    def truth(self, plain, x):
        u, magnitudes = x * plain.unit - plain.shift, np.abs(x * plain.unit)
        rows, row_terms = plain.matrix @ u, np.abs(plain.matrix) @ magnitudes
        error = plain.cost @ (u - plain.best) + self.bowl(plain.factor @ (u - plain.best), np)
        terms = np.abs(plain.cost) @ magnitudes + np.abs(plain.y) @ row_terms + self.bowl_terms(plain, u, magnitudes)
        violations = np.abs(rows - rows.clip(plain.lower, plain.upper))
        return Truth(plain.weight * abs(error), plain.weight * terms, violations, row_terms)


class Quadratic(Linear):
    def state(self, plain):
        p = stated_program(plain)
        hessian = plain.weight * p["factor"].T @ p["factor"]
        pull = hessian @ p["center"]
        return p | dict(hessian=hessian, cost=p["cost"] - pull, constant=p["constant"] + pull @ p["center"] / 2)

    def problem(self, p):
        rows, box = (p["matrix"], p["lower"], p["upper"]), sets.Box(p["low"], p["high"])
        return problems.quadratic_program(p["hessian"], p["cost"], *rows, box, constant=p["constant"])

    def bowl(self, t, xp):
        return t @ t / 2

    def bowl_terms(self, plain, u, magnitudes):
        return np.sum((np.abs(plain.factor) @ magnitudes) ** 2)


class Smooth(Linear):
    """The bowl is linear far out. A ball about the answer holds the boxed variables, and binds nothing."""

    changes = CHANGES

    def objective(self, x, p):
        return p["weight"] * self.bowl(p["factor"] @ (x - p["center"]), jnp) + p["cost"] @ x + p["constant"]

    def problem(self, p):
        rows = adajax.LinearConstraint(p["matrix"], p["lower"], p["upper"])
        ball = adajax.Constraint(lambda x, p: jnp.sum((p["unit"] * (x - p["center"]))[:2] ** 2), upper=0.5)
        box = sets.Box(p["low"], p["high"])
        return adajax.Minimization(self.objective, p["start"], box, (p,), constraints=[rows, ball])

    def bowl(self, t, xp):
        return xp.sum(t**2 / (1 + xp.sqrt(1 + t**2)))


class Boxed(Smooth):
    """No rows. Without them an unbounded problem is not named, but it must not converge."""

    outcomes, has_rows = (Status.CONVERGED,) * 4 + (Status.UNBOUNDED,), False
    changes = "variable", "objective", "shift", "constant", "cost", "start"

    def problem(self, p):
        return adajax.Minimization(self.objective, p["start"], sets.Box(p["low"], p["high"]), (p,))


class Lasso:
    """Fewer examples than features. The weight of the penalty is up to a million times below the target's pull."""

    def make(self, rng, dtype):
        plain = change(plain_program(rng, Status.CONVERGED), rng, dtype, ("variable", "objective", "constant"))
        plain.best = rng.normal(size=SIZE) * (np.arange(SIZE) < rng.integers(1, FACTORS + 1))
        plain.residual = rng.normal(size=FACTORS) * 10 ** -rng.choice([0, 1, 2, rng.uniform(0, 6)])
        slopes = plain.residual @ plain.factor
        plain.best = np.abs(plain.best) * np.sign(slopes)
        plain.l1 = np.abs(slopes) * np.where(plain.best == 0, 1 + 10 ** rng.uniform(-1, 0, SIZE), 1)
        plain.target = plain.factor @ plain.best + plain.residual
        return plain

    def state(self, plain):
        return stated_program(plain) | dict(target=plain.target, l1=plain.weight * plain.l1 * plain.unit)

    def problem(self, p):
        def loss(x):
            return p["weight"] * jnp.sum((p["factor"] @ x - p["target"]) ** 2) / 2 + p["constant"]

        return adajax.Minimization(loss, p["start"], penalty=penalties.L1(p["l1"]), lower_bound=p["constant"])

    def truth(self, plain, x):
        found, least = (
            np.sum((plain.factor @ u - plain.target) ** 2) / 2 + plain.l1 @ np.abs(u)
            for u in (x * plain.unit, plain.best)
        )
        terms = np.abs(plain.residual) @ np.abs(plain.target)
        return Truth(plain.weight * (found - least), plain.weight * terms)


class MatrixGame:
    """A prohibitive cost makes one action useless, and a repeated row is a repeated action.

    The error is the duality gap, which needs no known answer. So each action may also get stakes of its own.
    """

    changes = "objective", "constant", "cost", "repeated row", "row", "variable"

    def make(self, rng, dtype):
        plain = change(plain_program(rng, Status.CONVERGED), rng, dtype, self.changes)
        plain.payoff = rng.normal(size=(ROWS, SIZE)) * np.sqrt(plain.row_unit[:ROWS, None] * plain.unit)
        plain.payoff[0] -= np.abs(plain.cost[0]) * ("cost" in plain.changes)
        plain.payoff[1] = plain.payoff[2 if "repeated row" in plain.changes else 1]
        return plain

    def state(self, plain):
        return dict(payoff=plain.weight * (plain.payoff + plain.constant))

    def problem(self, p):
        return problems.matrix_game(p["payoff"])

    def truth(self, plain, point):
        row, column = (strategy / strategy.sum() for strategy in point)
        gains, losses, sizes = plain.payoff @ column, row @ plain.payoff, np.abs(plain.payoff + plain.constant)
        terms = max(row @ sizes @ column, sizes[gains.argmax()] @ column, row @ sizes[:, losses.argmin()])
        return Truth(plain.weight * (gains.max() - losses.min()), plain.weight * terms)


class Saddle:
    """A bowl for each player, and a coupling. The first player has a box. The error is the duality gap."""

    def make(self, rng, dtype):
        return change(plain_program(rng, Status.CONVERGED, has_rows=False), rng, dtype, Boxed.changes)

    def state(self, plain):
        return stated_program(plain)

    def problem(self, p):
        def value(x, y):
            u = x - p["center"]
            bowls = jnp.sum((p["unit"] * u) ** 2) / 2 - y @ y / 2
            return p["weight"] * (bowls + y @ p["factor"] @ u) + p["cost"] @ x + p["constant"]

        return adajax.MinMax(value, p["start"], jnp.ones(FACTORS, p["start"].dtype), sets.Box(p["low"], p["high"]))

    def truth(self, plain, point):
        x, y = point
        u, slope = x * plain.unit - plain.shift - plain.best, plain.cost + y @ plain.factor
        reply = np.clip(-slope, plain.low - plain.best, plain.high - plain.best)
        gap = (u @ u + np.sum((plain.factor @ u) ** 2) + y @ y - reply @ reply) / 2 + plain.cost @ u - slope @ reply
        magnitudes = np.abs(x * plain.unit)
        bowl_terms = plain.eps * (magnitudes @ magnitudes + np.sum((np.abs(plain.factor) @ magnitudes) ** 2))
        return Truth(plain.weight * gap, plain.weight * (np.abs(plain.cost) @ magnitudes + bowl_terms))


FAMILIES = {
    "linear": Linear(),
    "quadratic": Quadratic(),
    "smooth": Smooth(),
    "boxed": Boxed(),
    "lasso": Lasso(),
    "matrix game": MatrixGame(),
    "saddle": Saddle(),
}


def is_within(truth, value, dtype, tolerances, roundings):
    """Whether all errors are within so many default tolerances, and so many times their rounding."""
    rtol, rounding = tolerances * DEFAULT_RTOL[dtype], roundings * np.finfo(dtype).eps
    is_feasible = np.all(truth.violations <= rtol + max(rounding, LITTLE_MORE * (roundings > 1)) * truth.row_terms)
    return is_feasible, truth.error <= rtol * abs(value) + rounding * truth.value_terms


class Case(NamedTuple):
    seed: int
    plain: SimpleNamespace
    status: Status
    steps: int
    error: float
    is_false: bool
    is_right: bool  # whether the run ended on a right answer, whatever it says


def is_tilt_hidden(family, plain, dtype):
    terms = np.abs(plain.factor.T) @ np.abs(plain.factor) @ np.abs(plain.shift) * (type(family) is not Linear)
    return -plain.cost @ plain.ray <= 64 * np.finfo(dtype).eps * terms @ plain.ray


def graded(family, seed, plain, result, dtype):
    status, params, value, steps = Status(result[0]), *result[1:]
    truth = family.truth(plain, jax.tree.map(np.float64, params))
    # An optimal value of 0 has no relative error, so the plain problem's unit counts as a term.
    truth = truth._replace(value_terms=truth.value_terms + plain.weight)
    is_feasible, is_optimal = is_within(truth, value, dtype, tolerances=10, roundings=64)
    # Far from 0, rounding can hide that the rows conflict, or that a bowl is tilted.
    excuses = {Status.INFEASIBLE: True, Status.UNBOUNDED: is_tilt_hidden(family, plain, dtype)}
    is_true = {
        Status.CONVERGED: is_feasible and excuses.get(plain.outcome, is_optimal),
        Status.INFEASIBLE: plain.outcome is Status.INFEASIBLE,
        Status.UNBOUNDED: plain.outcome is Status.UNBOUNDED and is_feasible,
    }
    is_right = plain.outcome is Status.CONVERGED and all(is_within(truth, value, dtype, tolerances=1, roundings=1))
    return Case(seed, plain, status, steps, truth.error, not is_true.get(status, True), is_right)


def instance(name, seed, dtype):
    """The plain problem, and the arrays from which the family's `problem` builds the stated one."""
    plain = FAMILIES[name].make(np.random.default_rng([seed, list(FAMILIES).index(name)]), dtype)
    return plain, jax.tree.map(dtype, FAMILIES[name].state(plain))


def case(name, seed, dtype, **options):
    """The problem with this seed, solved by itself and graded."""
    plain, stated = instance(name, seed, dtype)
    with jax.enable_x64(dtype is np.float64):
        result = adajax.solve(FAMILIES[name].problem(stated), **options)
        found = jax.device_get((result.status, result.params, result.value, result.steps))
    return graded(FAMILIES[name], seed, plain, found, dtype)


def cases(name, seeds, dtype, **options):
    """The problems with these seeds, solved in one sweep and graded."""
    plains, stated = zip(*(instance(name, seed, dtype) for seed in seeds), strict=True)
    with jax.enable_x64(dtype is np.float64):
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *stated)
        result = adajax.sweep(FAMILIES[name].problem, instances=batch, **options)
        found = jax.device_get((result.status, result.params, result.value, result.steps))
    return [
        graded(FAMILIES[name], seed, plain, jax.tree.map(lambda leaf, at=at: leaf[at], found), dtype)
        for at, (seed, plain) in enumerate(zip(seeds, plains, strict=True))
    ]
