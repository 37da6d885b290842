"""Generated derivatives with known values: is one ever finite and wrong, and is one that exists ever NaN?

The tests use these kinds too. `--from-seed 1000` takes other problems, and `--share 0.1` a tenth of them.
"""

from typing import NamedTuple

import collinear
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import adajax
from adajax import penalties, problems, sets

from harness import main, option, report

EACH = 100  # of each kind, in each precision


class Case(NamedTuple):
    """A problem of `data`, with the derivatives of its answer and its value as they move `along` a direction."""

    data: np.ndarray
    along: np.ndarray
    others: dict
    move: np.ndarray
    change: float
    is_easy: bool = True  # whether the derivative exists and is well conditioned, at a point that the run reaches
    most_change: float = 0.0  # of the value, along any direction of that length


class Fit:
    """Least squares by its target, with a condition number of up to 1e6 in float32 and 1e13 in float64."""

    def __init__(self, shape=(60, 5)):
        self.shape = shape

    def make(self, rng, dtype):
        condition = 3 * (collinear.MOST_CONDITION[dtype] / 3) ** rng.random() ** 2
        design = dtype(collinear.design_with(rng, condition, self.shape)[0])
        q, r = collinear.orthonormalised(design)
        target, along = dtype(design @ (rng.normal(size=(len(r), 2)) / np.linalg.norm(design, axis=0)[:, None])).T
        target, along = (
            dtype(part + 10 ** rng.uniform(-3, 0) * part.std() * rng.normal(size=len(q))) for part in (target, along)
        )
        move = collinear.weights_for(r, along @ q / len(q)) * np.linalg.norm(design, axis=0)
        residual = np.float64(target - q @ (target @ q) / len(q))
        is_easy = collinear.condition_of(design) < np.finfo(dtype).eps ** -0.33
        most_change = np.linalg.norm(residual) * np.linalg.norm(along)
        return Case(target, along, dict(design=design), np.float64(move), residual @ along, is_easy, most_change)

    def problem(self, target, design):
        return problems.least_squares(design, target)

    def reported(self, params, design):
        return params * jnp.linalg.norm(design, axis=0)


class Boxed:
    """The least Σ eˣ − cx in a box, in uneven units, by c. The answer is ln c where that is inside."""

    size = 6

    def make(self, rng, dtype):
        logs = rng.choice([-1, 1], self.size) * np.where(rng.random(self.size) < 0.3, 2.5, 0) + rng.uniform(
            -1, 1, self.size
        )
        along, is_free = rng.normal(size=self.size), np.abs(logs) < 1.2
        others = dict(unit=10 ** rng.uniform(-3, 3, self.size), start=rng.uniform(-1, 1, self.size))
        return Case(np.exp(logs), along, others, is_free * along / np.exp(logs), -logs.clip(-1.2, 1.2) @ along)

    def problem(self, c, unit, start):
        return adajax.Minimization(
            lambda x: jnp.sum(jnp.exp(x * unit) - c * x * unit), start / unit, sets.Box(-1.2 / unit, 1.2 / unit)
        )

    def reported(self, params, unit, **_):
        return params * unit


class Unfinished(Boxed):
    """The same after 300 steps of a size that may be far too short."""

    def make(self, rng, dtype):
        case = super().make(rng, dtype)
        others = case.others | dict(unit=np.full(self.size, 10 ** rng.uniform(-2, 0)))
        return case._replace(others=others, is_easy=others["unit"][0] > 0.5)


class Kinked:
    """The least Σ w|x − a| + ½‖x‖², by a. An entry with |a| < w rests on its kink, and any other does not move."""

    size = 4

    def make(self, rng, dtype):
        a, along = rng.normal(size=(2, self.size)) * [rng.random(self.size) < 0.9, np.ones(self.size)]
        weights = (np.abs(a) + 0.1 * (a == 0)) * np.where(rng.random(self.size) < rng.choice([0, 0.5]), 2, 0.5)
        on_kink = np.abs(a) < weights
        return Case(
            a, along, dict(weights=weights), on_kink * along, a.clip(-weights, weights) @ along, not on_kink.any()
        )

    def problem(self, a, weights):
        return adajax.Minimization(
            lambda x: weights @ jnp.maximum(x - a, a - x) + x @ x / 2, jnp.zeros_like(a), sets.Box(-9, 9)
        )

    def reported(self, params, **_):
        return params


class Lasso:
    """By its target. On the support, the answer moves as a least-squares fit does."""

    shape = (30, 12)

    def make(self, rng, dtype):
        design, best = (
            rng.normal(size=self.shape),
            rng.uniform(0.3, 1, self.shape[1]) * rng.choice([-1, 0, 1], self.shape[1]),
        )
        residual, along = rng.normal(size=(2, self.shape[0]))
        best = np.abs(best) * np.sign(residual @ design)
        weights = np.abs(residual @ design) * np.where(best == 0, 1.5, 1) + (best == 0)
        move, unit = np.linalg.lstsq(design * (best != 0), along)[0], 10 ** rng.uniform(-2, 2, len(best))
        others = dict(design=design * unit, weights=weights * unit, unit=unit)
        return Case(design @ best + residual, along, others, move, residual @ along)

    def problem(self, target, design, weights, unit):
        return problems.least_squares(design, target, penalty=penalties.L1(weights))

    reported = Boxed.reported


class Roads:
    """Traffic between pairs of places, by the tolls. Routes share links, so only the links' flows are unique.

    A link costs its toll plus a·v + b·v⁴ at the flow v. The flows are chosen first, and the tolls make them optimal.
    """

    def __init__(self, pairs=6, routes=8, links=14):
        self.shape = pairs, routes, links

    def make(self, rng, dtype):
        pairs, routes, links = self.shape
        uses = (rng.random(self.shape) < 3 / links) * 1.0
        is_used = (rng.random((pairs, routes)) < 0.8) | (np.arange(routes) == 0)
        shares = rng.uniform(0.2, 1, (pairs, routes)) * is_used
        demands = rng.uniform(1, 5, pairs)
        flows = np.einsum("p,pr,prl->l", demands, shares / shares.sum(axis=1, keepdims=True), uses)
        a, b, along = rng.uniform(0.5, 2, links), rng.uniform(0, 1, links) / (1 + flows) ** 3, rng.normal(size=links)
        others = dict(uses=uses * demands[:, None, None], a=a, b=b, fees=~is_used * rng.uniform(1, 2, (pairs, routes)))
        turns = scipy.linalg.orth(((uses - uses[:, :1]) * is_used[..., None]).reshape(-1, links).T)
        move = -turns @ np.linalg.solve(turns.T * (a + 4 * b * flows**3) @ turns, along @ turns)
        return Case(-a * flows - b * flows**4, along, others, move, flows @ along)

    def problem(self, tolls, uses, a, b, fees):
        def cost(shares):
            v = self.reported(shares, uses)
            return jnp.sum(tolls * v + a * v**2 / 2 + b * v**5 / 5) + jnp.sum(fees * shares)

        return adajax.Minimization(cost, jnp.zeros_like(fees), sets.Simplex(axis=1))

    def reported(self, params, uses, **_):
        return jnp.einsum("pr,prl->l", params, uses)


class Rows:
    """The nearest point of a polyhedron, by the rows' bounds."""

    shape = (5, 7)

    def make(self, rng, dtype):
        matrix, best, along = (
            rng.normal(size=self.shape),
            rng.normal(size=self.shape[1]),
            rng.normal(size=self.shape[0]),
        )
        y, unit = (
            rng.uniform(0.3, 1, len(matrix)) * (rng.random(len(matrix)) < 0.6),
            10 ** rng.uniform(-2, 2, len(matrix)),
        )
        move = np.linalg.pinv(matrix * (y > 0)[:, None]) @ along
        others = dict(matrix=matrix * unit[:, None], centre=best + y @ matrix)
        return Case((matrix @ best + (y == 0)) * unit, along * unit, others, move, -y @ along)

    def problem(self, upper, matrix, centre):
        rows = [adajax.LinearConstraint(matrix, upper=upper)]
        return adajax.Minimization(lambda x: jnp.sum((x - centre) ** 2) / 2, jnp.zeros_like(centre), constraints=rows)

    reported = Kinked.reported


class MatrixGame:
    """By its payoffs. The equilibrium is chosen first, and the row player's keeps the used columns level."""

    size = 6

    def make(self, rng, dtype):
        used = np.arange(self.size) < rng.integers(1, self.size + 1)
        p, q = (weights / weights.sum() for weights in rng.uniform(0.3, 1, (2, self.size)) * used)
        payoff, along = rng.normal(size=(2, self.size, self.size))
        payoff = payoff - (payoff @ q)[:, None] - p @ payoff + p @ payoff @ q + 1 - ~used[:, None] + ~used
        bordered = np.block([[payoff[used][:, used].T, -np.ones((used.sum(), 1))], [np.ones(used.sum()), 0]])
        move = np.zeros(self.size)
        move[used] = np.linalg.solve(bordered, np.r_[-(p @ along)[used], 0])[:-1]
        return Case(payoff, along, {}, move, p @ along @ q, np.linalg.cond(bordered) < 100)

    def problem(self, payoff):
        return problems.matrix_game(payoff)

    def reported(self, params):
        return params[0]


# Each with the options of its runs.
KINDS = {
    "fit": (Fit(), {}),
    "boxed": (Boxed(), {}),
    "loose": (Boxed(), dict(rtol=1e-2)),
    "unfinished": (Unfinished(), dict(method=adajax.gradient_descent(0.25), max_steps=300, tol=1e-30)),
    "kinked": (Kinked(), dict(rtol=1e-2)),
    "subgradient": (Kinked(), dict(method=adajax.auto_subgradient(), rtol=1e-2)),
    "lasso": (Lasso(), {}),
    "roads": (Roads(), {}),
    "rows": (Rows(), {}),
    "matrix game": (MatrixGame(), {}),
    "large fit": (Fit((400, 260)), {}),
    "large roads": (Roads(30, 10, 40), {}),
}


def graded(name, seeds, dtype):
    """For each seed, the errors of three derivatives, and whether it is easy. The error of a NaN is NaN.

    They are the derivatives of the answer, in both modes, and that of the value.
    """
    kind, options = KINDS[name]
    cases = [kind.make(np.random.default_rng(seed), dtype) for seed in seeds]

    @jax.jit
    def derivatives(data, along, others, weights):
        def outcome(data):
            solution = adajax.solve(kind.problem(data, **others), **options)
            return kind.reported(solution.params, **others), solution.value

        linear = jax.linearize(outcome, data)[1]
        (pulled,) = jax.linear_transpose(linear, data)((weights, jnp.zeros((), dtype)))
        return linear(along), jnp.vdot(pulled, along)

    def errors(case):
        unit = case.move / (size := max(np.linalg.norm(case.move), 1e-2 * np.abs(case.along).min()))
        with jax.enable_x64(dtype is np.float64):
            (move, change), pulled = jax.device_get(derivatives(*jax.tree.map(dtype, (*case[:3], unit))))
        value_terms = max(abs(case.change), case.most_change, 1e-2 * np.abs(case.along).min())
        off = np.linalg.norm(move - case.move) / size, (pulled - unit @ case.move) / size
        return np.abs([*map(float, off), (float(change) - case.change) / value_terms])

    return np.array(list(map(errors, cases))), np.array([case.is_easy for case in cases])


def derivatives():
    first, share, all_errors, all_easy = option("--from-seed", 0), option("--share", 1.0), [], []
    for name in KINDS:
        for dtype in np.float32, np.float64:
            count = max(round(share * EACH / (5 if name.startswith("large") else 1)), 1)
            errors, are_easy = graded(name, range(first, first + count), dtype)
            wrong, lost = (
                first + np.flatnonzero(rows.any(axis=1))
                for rows in (errors > 0.05, np.isnan(errors) & are_easy[:, None])
            )
            print(f"  {name}, {dtype.__name__}: wrong for the seeds {wrong}, and needlessly NaN for {lost}", flush=True)
            all_errors, all_easy = [*all_errors, *errors], [*all_easy, *are_easy]
            jax.clear_caches()
    errors = np.array(all_errors)
    wrong = np.sum((errors > 0.05).any(axis=1))
    report(f"problems with a finite derivative off by 5%, of {len(errors):,}", wrong, 0, at_most=True, unit="")
    report("well-conditioned derivatives that are finite", 100 * np.isfinite(errors[all_easy]).mean(), 99, unit="%")


if __name__ == "__main__":
    main(derivatives)
