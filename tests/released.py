"""The calls behind the results and checkpoint folders that each release left in its folder of stored/.

Never change a call here, or a file there. `python tests/released.py FOLDER` writes what the installed release stores.
"""

import functools
import pickle
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adajax
from adajax import penalties, problems, sets

FEATURES = np.array([[1, 20, 0], [0, 10, 3], [2, 0, 1], [1, -10, 1]], np.float32)
TARGET = np.array([2, 1, 0, -1], np.float32)
PAYOFF = np.array([[3, 0, 1], [1, 2, -1], [0, 1, 2]], np.float32)
BOX, L1 = sets.Box(-1, 1), penalties.L1(0.1)


def misfit(w):
    return jnp.sum((FEATURES @ w - TARGET) ** 2)


def saddle(x, y):
    return x @ x / 2 + x @ PAYOFF @ (y - 0.5) - y @ y / 2


def field(x):
    return (PAYOFF - PAYOFF.T + np.eye(3, dtype=np.float32)) @ x - 1


def noisy(function):
    def estimate(*arguments):
        *point, key = arguments
        return function(*point) + jnp.sum(point[0] * jax.random.normal(key, (3,))) / 10

    return estimate


def fit(domain=None, **options):
    return adajax.Minimization(misfit, np.zeros(3), domain, **options)


def game(domain=None, **options):
    return adajax.MinMax(saddle, np.ones(3), np.ones(3), domain, domain, **options)


def rows():
    return {"disc": adajax.Constraint(lambda x: x @ x, upper=0.01), "sum": adajax.LinearConstraint([1, 1, 1], 0, 0)}


PROBLEMS = {
    "minimization": fit,
    "minimization-bounded": lambda: fit(sets.Ball(0.1)),
    "minimization-penalty": lambda: fit(penalty=L1, lower_bound=0),
    "constrained": lambda: fit(constraints=rows()),
    "constrained-penalty": lambda: fit(BOX, penalty=L1, constraints=rows()),
    "linear_program": lambda: problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=[4, 1]),
    "quadratic_program": lambda: problems.quadratic_program([[1, 0], [0, 3]], [0, 0], [[1, 1]], lower=4),
    "infeasible": lambda: problems.linear_program([1, 1], [[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1]),
    "unbounded": lambda: problems.linear_program([-1, 0], [[1, -1]], upper=1),
    "bilinear": lambda: problems.matrix_game(PAYOFF),
    "bilinear-penalty": lambda: problems.bilinear_game(PAYOFF, 1, 1, x_domain=BOX, y_domain=BOX, x_penalty=L1),
    "game": game,
    "game-bounded": lambda: game(BOX),
    "game-penalty": lambda: game(x_penalty=L1, y_penalty=L1),
    "inequality": lambda: adajax.VariationalInequality(field, np.zeros(3), sets.NonNegative()),
    "inequality-penalty": lambda: adajax.VariationalInequality(field, np.zeros(3), BOX, penalty=L1),
    "stochastic": lambda: fit(BOX, estimate=noisy(misfit)),
    "stochastic-penalty": lambda: fit(BOX, estimate=noisy(misfit), penalty=L1),
    "stochastic-game": lambda: game(estimate=noisy(saddle)),
    "stochastic-game-bounded": lambda: game(BOX, estimate=noisy(saddle)),
    "stochastic-game-penalty": lambda: game(BOX, estimate=noisy(saddle), x_penalty=L1),
}


def market(tax=0.0, **options):
    def loss_of(firm, cost):
        return lambda q: q[firm] * (cost + tax - 100 + q["north"] + q["south"])

    losses = {"north": loss_of("north", 10), "south": loss_of("south", 40)}
    return adajax.Game(losses, {"north": 1.0, "south": 1.0}, sets.Box(0, 100), **options)


def capacity(limit):
    return {"capacity": adajax.LinearConstraint([1, 1], upper=limit)}


def in_many_parts():
    start, limits = dict.fromkeys("abcdef", 0.0), [adajax.LinearConstraint(row, upper=2.5) for row in np.eye(6)]
    return adajax.Minimization(
        lambda x: jnp.sum((jnp.stack(list(x.values())) - np.arange(6)) ** 2), start, constraints=limits
    )


PROBLEMS_SINCE_0_3 = {
    "kinked": lambda: adajax.Minimization(lambda w: jnp.sum(jnp.abs(FEATURES @ w - TARGET)), np.zeros(3)),
    "market": market,
    "market-shared": lambda: market(constraints=capacity(30)),
    "market-conflict": lambda: market(constraints=capacity(-1)),
    "game-constrained": lambda: game(BOX, constraints=[adajax.LinearConstraint(np.ones(6), lower=2)]),
    "poker": lambda: problems.kuhn_poker(),
    "many-parts": in_many_parts,
}


def firms_along_an_axis():
    costs = np.array([10, 20, 30], np.float32)
    return adajax.Game(lambda q: q * (costs - 100 + jnp.sum(q)), np.ones(3), sets.Box(0, 100), axis=0)


def shared_out():
    totals = sets.Simplex(np.array([1.0, 2.0, 4.0]), axis=1)
    return adajax.Minimization(lambda x: jnp.sum((x - PAYOFF) ** 2), np.ones((3, 3)), totals)


def loaded_die():
    mean = {"mean": adajax.LinearConstraint(np.arange(1, 7), 4.5, 4.5)}
    return adajax.Minimization(jnp.sum, np.ones(6) / 6, sets.Simplex(), penalty=penalties.Entropy(1), constraints=mean)


PROBLEMS_SINCE_0_4 = {
    "market-axis": firms_along_an_axis,
    "totals": shared_out,
    "entropy": loaded_die,
    "logit": lambda: problems.normal_form_game((PAYOFF, PAYOFF.T), temperature=1.0),
}
ALL_PROBLEMS = PROBLEMS | PROBLEMS_SINCE_0_3 | PROBLEMS_SINCE_0_4
PAUSE = 5


def result(name, max_steps=2000, resume=None):
    return adajax.solve(ALL_PROBLEMS[name](), max_steps=max_steps, key=jax.random.key(0), resume=resume)


NAMED_SINCE_0_3 = {
    "named-game": ("game-bounded", adajax.ada_peg()),
    "named-penalty": ("minimization-penalty", adajax.nesterov(5e-4)),
    "named-rows": ("constrained", adajax.extragradient(5e-4)),
    "named-noise": ("stochastic", optax.adam(0.01)),
    "named-key": ("minimization", optax.chain(optax.add_noise(1e-6, 0.5, key=jax.random.key(0)), optax.sgd(1e-4))),
    "named-kinks": ("kinked", adajax.r_algorithm()),
    "named-program": ("quadratic_program", adajax.interior_point()),
}
NAMED_SINCE_0_4 = {
    "named-schedule": ("minimization-bounded", adajax.ada_agd_plus(step_scale=optax.cosine_decay_schedule(1.0, 100))),
}
ALL_NAMED = NAMED_SINCE_0_3 | NAMED_SINCE_0_4
NAMED_PAUSE, NAMED_END = 3, 45


def named_result(name, max_steps, resume=None):
    problem, method = ALL_NAMED[name]
    options = dict(max_steps=max_steps, key=jax.random.key(0), resume=resume)
    return adajax.solve(ALL_PROBLEMS[problem](), method, **options)


def fit_in_ball(radius):
    return fit(sets.Ball(radius))


def noisy_fit(scale, width):
    def loss(w):
        return scale * misfit(w["weights"])

    def estimate(w, key):
        return noisy(lambda w: scale * misfit(w))(w["weights"], key)

    return adajax.Minimization(loss, {"weights": np.zeros(3)}, sets.Box(-width, width), estimate=estimate)


def budgeted(budget):
    return problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=jnp.stack([budget, 1.0]))


def size(w):
    return {"size": jnp.linalg.norm(w)}


EXPERIMENTS = {
    "sweep-default": functools.partial(adajax.sweep, fit_in_ball, instances=[0.05, 0.1, 0.2, 0.4], metrics=size),
    "sweep-program": functools.partial(adajax.sweep, budgeted, instances=[-1.0, 2.0, 3.0, 4.0], rtol=1e-3),
    "sweep-grid": functools.partial(
        adajax.sweep,
        problems.matrix_game,
        adajax.extragradient,
        instances=np.stack([PAYOFF, PAYOFF.T]),
        grid={"learning_rate": [0.01, 0.1, 0.2]},
        tol=0,
        max_steps=20,
        record_every=10,
    ),
    "sweep-noisy": functools.partial(
        adajax.sweep,
        noisy_fit,
        optax.adam(0.01),
        instances=[1.0, 2.0],
        problem_grid={"width": [0.1, 1.0]},
        key=jax.random.key(0),
        tol=0,
        max_steps=20,
    ),
    "compare": functools.partial(
        adajax.compare,
        fit_in_ball,
        {"default": None, "descent/tuned": (adajax.gradient_descent, {"learning_rate": [1e-5, 1e-3, 1e-4, 0.1]})},
        instances=[0.05, 0.1, 0.2, 0.4],
        tol=0.01,
        max_steps=200,
        record_every=50,
    ),
}
EXPERIMENTS_SINCE_0_3 = {
    "sweep-market": functools.partial(adajax.sweep, market, instances=[0.0, 1.0, 2.0, 4.0]),
    "sweep-repeats": functools.partial(
        adajax.sweep, PROBLEMS["stochastic"](), key=jax.random.key(0), repeats=4, tol=0, max_steps=20
    ),
}
POINTS = [{"c": 0.01}, {"c": 0.8}, {"c": 8.0}]
EXPERIMENTS_SINCE_0_4 = {
    "compare-points": functools.partial(
        adajax.compare,
        problems.matrix_game,
        {"tuned": (lambda c, problem: adajax.extragradient(c / problem.known.lipschitz), POINTS)},
        instances=np.stack([PAYOFF, PAYOFF.T]),
        per_instance=True,
        tol=0,
        record_at=[1, 4, 20],
    ),
}
ALL_EXPERIMENTS = EXPERIMENTS | EXPERIMENTS_SINCE_0_3 | EXPERIMENTS_SINCE_0_4


def store(folder):
    def keep(name, saved):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(saved), protocol=4))

    folder.mkdir()
    for name in ALL_PROBLEMS:
        keep(name, {"paused": result(name, PAUSE), "ended": result(name)})
    for name in ALL_NAMED:
        keep(name, {"paused": named_result(name, NAMED_PAUSE), "ended": named_result(name, NAMED_END)})
    with jax.enable_x64():
        keep("float64", {"paused": result("constrained-penalty", PAUSE), "ended": result("constrained-penalty")})
    for name, experiment in ALL_EXPERIMENTS.items():
        keep(name, experiment(checkpoint=folder / name))
        half = shutil.copytree(folder / name, folder / f"{name}-half")
        chunks = sorted(half.rglob("chunk_*"))
        for chunk in chunks[len(chunks) * 5 // 8 :]:  # a kill leaves the earlier chunks, and none of the later ones
            chunk.unlink()


if __name__ == "__main__":
    store(Path(sys.argv[1]))
