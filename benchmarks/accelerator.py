"""Checks and times adajax on the best device that JAX finds, and exits non-zero on a wrong answer.

It needs only jax, optax, chex, NumPy and SciPy, and takes adajax from this checkout. On a CPU the sizes are small.
To run some parts alone, name them, as in `python benchmarks/accelerator.py checks portfolios`.
"""

import functools
import os
import platform
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import adajax
from adajax import Minimization, MinMax, problems, sets

import generated
from by_hand import extragradient_by_hand, products_alone
from harness import race, report, seconds


class WrongAnswer(Exception):
    pass


def require(holds, message):
    if not holds:
        raise WrongAnswer(message)


def require_close(found, expected, tolerance):
    """The error, as a share of the largest expected entry."""
    found, expected = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(own)]) for own in (found, expected))
    error = np.abs(found - expected).max() / np.abs(expected).max()
    require(error <= tolerance, f"the error is {error:.1e}, and may be at most {tolerance:g}")
    return f"error {error:.1e}"


def device():
    return jax.devices()[0]


def by_device(on_an_accelerator, on_a_cpu):
    return on_a_cpu if device().platform == "cpu" else on_an_accelerator


# Each of these gives a problem for one default, and its solution.


def small_smooth():
    return problems.nesterov_worst(8), 1 - np.arange(1, 9) / 9


def small_kinked():
    points = np.random.default_rng(0).normal(size=(7, 3))
    return Minimization(lambda x: jnp.sum(jnp.abs(x - points)), np.zeros(3)), np.median(points, axis=0)


def large_on_a_simplex():
    """At the solution the gradient is 0 on the support, and positive off it."""
    solution = np.r_[np.arange(1, 11) / 55, np.zeros(290)]
    center, weights = solution - (solution == 0) / 1000, np.geomspace(1, 100, 300)
    return Minimization(lambda x: jnp.sum(weights * (x - center) ** 2), np.zeros(300), sets.Simplex()), solution


def wide_lasso():
    """The columns are scaled so that the residual meets the optimality condition at a planted solution."""
    rng, solution = np.random.default_rng(0), np.r_[np.ones(5), np.zeros(995)]
    features, residual = rng.normal(size=(300, 1000)), rng.normal(size=300)
    slopes = features.T @ residual / 300
    order = np.argsort(-np.abs(slopes))
    weight = np.abs(slopes[order[4]])
    features = features[:, order] * np.r_[weight / slopes[order[:5]], np.full(995, 0.9)]
    return problems.lasso(features, features @ solution + residual, weight), solution


def small_program():
    return problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=[4, 1]), [1, 3]


def large_program():
    """The least Σdᵢxᵢ²/2 with xᵢ + xᵢ₊₁ ≥ 1 for each pair of neighbours."""
    weights = np.random.default_rng(0).uniform(1, 3, (1000, 2))
    hessian, rows = scipy.sparse.diags_array(weights.ravel()), scipy.sparse.kron(scipy.sparse.eye(1000), [[1, 1]])
    solution = weights[:, ::-1] / weights.sum(axis=1, keepdims=True)
    return problems.quadratic_program(hessian, np.zeros(2000), rows, lower=1), solution


def in_a_disc(size):
    direction = np.linspace(1, 2, size)
    disc = adajax.Constraint(lambda x: x @ x, upper=1)
    problem = Minimization(lambda x: -direction @ x, np.zeros(size), constraints=[disc])
    return problem, direction / np.linalg.norm(direction)


def matrix_game():
    """Both players choose each action in inverse proportion to its payoff."""
    payoffs = np.linspace(1, 3, 20)
    return problems.matrix_game(np.diag(payoffs)), [1 / payoffs / np.sum(1 / payoffs)] * 2


def inequality():
    return problems.nash_cournot(), [36.9325, 41.8181, 43.7066, 42.6592, 39.1790]


def game_with_a_shared_row():
    """Both firms pay the price 30 for the capacity, at which they make 30 and 0."""
    losses = [lambda q, i=i, cost=cost: q[i] * (cost - 100 + q[0] + q[1]) for i, cost in enumerate((10, 40))]
    capacity = adajax.LinearConstraint([1, 1], upper=30)
    return adajax.Game(losses, (1.0, 1.0), sets.Box(0, 100), constraints=[capacity]), [30, 0]


def noisy_fit():
    def estimate(x, key):
        return jnp.sum((x - 1 - jax.random.normal(key, (3,)) / 10) ** 2)

    return Minimization(None, np.zeros(3), estimate=estimate), np.ones(3)


def noisy_game(domain):
    def estimate(x, y, key):
        return (x - 1) ** 2 + (x - 1 + jax.random.normal(key) / 10) * (y - 1) - (y - 1) ** 2

    return MinMax(None, 0.0, 0.0, domain, domain, estimate=estimate), [1, 1]


def solved(make, *arguments):
    problem, expected = make(*arguments)
    solution = adajax.solve(problem)
    require(solution.converged, solution.message)
    # The default tolerance bounds the error of the value, and about its square root bounds that of the point.
    return require_close(solution.params, np.ravel(expected), 3e-4 if jax.enable_x64.value else 1e-2)


def estimated(make, *arguments):
    problem, expected = make(*arguments)
    return require_close(adajax.solve(problem, key=jax.random.key(0), max_steps=4000).params, expected, 2e-2)


def poker():
    solution = adajax.solve(problems.kuhn_poker(), tol=1e-4)
    require(solution.converged, solution.message)
    return require_close(solution.value, -1 / 18, 18e-4)


def finished_game():
    """PDHG alone would need thousands of steps for this gap."""
    payoff, tol = np.random.default_rng(0).normal(size=(160, 200)), 1e-12 if jax.enable_x64.value else 3e-6
    solution = adajax.solve(problems.matrix_game(payoff), tol=tol, max_steps=1100)
    row, column = map(np.float64, solution.params)
    gap = (payoff @ column).max() - (row @ payoff).min()
    require(solution.converged and gap <= 2 * tol, f"the gap is {gap:.1e} after {solution.steps} steps")
    return f"gap {gap:.1e} after {solution.steps} steps"


def batch_of_programs():
    """The least Σdᵢxᵢ²/2 on a simplex, with a cap on x₀. The others share the rest in inverse proportion to d."""
    weights, caps = np.linspace(1, 3, 20), np.linspace(0.01, 0.05, 40)

    def program(cap):
        return problems.quadratic_program(np.diag(weights), np.zeros(20), np.eye(1, 20), None, cap, sets.Simplex())

    result = adajax.sweep(program, instances=caps)
    require(
        np.all(result.converged) and np.all(result.steps == 1), f"{result.message} ADMM should end them in one step."
    )
    expected = np.c_[caps, np.outer(1 - caps, 1 / weights[1:]) / np.sum(1 / weights[1:])]
    return require_close(result.params, expected, 1e-10 if jax.enable_x64.value else 1e-4)


def slow_runs():
    """The batch is so large that its runs take turns. A step takes the fraction `rate` off the distance to 1."""
    count, size = by_device((4096, 8192), (128, 256))
    rates = np.where(np.arange(count) % 20, 0.5, 0.02)

    def problem(rate):
        return Minimization(lambda x: rate * jnp.sum((x - 1) ** 2) / 2, np.zeros(size))

    result = adajax.sweep(problem, adajax.gradient_descent(1.0), instances=rates, tol=1e-2, chunk_size=count)
    require(np.all(result.converged), result.message)
    return require_close(result.params[:, -1], 1 - (1 - rates) ** np.asarray(result.steps), 1e-4)


def derivative():
    """The nearest point of a ball to c is rc/‖c‖."""

    def first_entry(radius):
        problem = Minimization(lambda x: jnp.sum((x - jnp.array([3, 4])) ** 2), np.zeros(2), sets.Ball(radius))
        return adajax.solve(problem).params[0]

    return require_close(jax.grad(first_entry)(2.0), 0.6, 1e-3)


def checkpoint():
    """A kill leaves the earlier chunks of a sweep in its folder, and none of the later ones."""
    payoffs, rates = games(8 * jax.device_count(), 20, 2)
    options = dict(instances=payoffs, grid={"learning_rate": rates}, max_steps=100, tol=0)
    with tempfile.TemporaryDirectory() as folder:
        sweep = functools.partial(adajax.sweep, problems.matrix_game, adajax.extragradient, checkpoint=folder)
        whole = sweep(**options)
        for chunk in sorted(Path(folder).glob("chunk_*"))[3:]:
            chunk.unlink()
        missing = np.sum(adajax.load(folder).status == adajax.Status.NOT_RUN)
        require(0 < missing < whole.status.size, f"{missing} runs are missing from the folder")
        resumed = sweep(**options)
    require(np.all(resumed.steps == 100), resumed.message)
    require_close(resumed.params, whole.params, 1e-6)
    with jax.default_matmul_precision("highest"):
        by_hand = extragradient_by_hand(optax.projections.projection_simplex, 100)(payoffs, rates)
    is_same = all(map(np.array_equal, resumed.params, whole.params))
    return f"{require_close(resumed.params, by_hand, 1e-4)}, with {'the same' if is_same else 'other'} bits"


CHECKS = {
    "a small minimisation": functools.partial(solved, small_smooth),
    "a small one with kinks": functools.partial(solved, small_kinked),
    "a larger one on a simplex": functools.partial(solved, large_on_a_simplex),
    "a wide lasso": functools.partial(solved, wide_lasso),
    "a small linear program": functools.partial(solved, small_program),
    "a batch of small quadratic programs": batch_of_programs,
    "a large sparse quadratic program": functools.partial(solved, large_program),
    "a small nonlinear program": functools.partial(solved, in_a_disc, 3),
    "a larger nonlinear program": functools.partial(solved, in_a_disc, 120),
    "a matrix game": functools.partial(solved, matrix_game),
    "a large one, finished by a small program": finished_game,
    "Kuhn poker": poker,
    "a variational inequality": functools.partial(solved, inequality),
    "a game with a shared constraint": functools.partial(solved, game_with_a_shared_row),
    "a noisy minimisation": functools.partial(estimated, noisy_fit),
    "a noisy game on a box": functools.partial(estimated, noisy_game, sets.Box(-2, 2)),
    "a noisy game without bounds": functools.partial(estimated, noisy_game, None),
    "a sweep with a few slow runs": slow_runs,
    "a derivative": derivative,
}


def checks():
    """XLA compiles one check while Python traces another."""
    precisions = [32] if device().platform == "tpu" else [32, 64]
    cases = [(name, check, bits) for name, check in CHECKS.items() for bits in precisions]
    cases.append(("a sweep that goes on from its checkpoint", checkpoint, 32))

    def outcome(case):
        name, check, bits = case
        try:
            with jax.enable_x64(bits == 64):
                is_right, detail = True, check()
        except WrongAnswer as error:
            is_right, detail = False, error
        except Exception:  # the other checks still tell something
            is_right, detail = False, traceback.format_exc()
        return is_right, f"{name:<44}float{bits}  {'right' if is_right else 'WRONG'}  {detail}"

    failures = 0
    with ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:
        for is_right, line in pool.map(outcome, cases):
            failures += not is_right
            print(line, flush=True)
    require(not failures, f"{failures} of {len(cases)} checks failed")


def games(count, size, rates):
    """Payoffs, and step sizes up to about 1/‖A‖."""
    return jax.random.normal(jax.random.key(0), (count, size, size)), np.geomspace(0.01, 1, rates) / (2.2 * size**0.5)


def on_one_device():
    """The option for a sweep that is timed beside a loop on one device."""
    return dict(mesh=jax.sharding.Mesh([device()], ("runs",))) if jax.device_count() > 1 else {}


def peak_memory():
    if stats := device().memory_stats():
        return f"{stats['peak_bytes_in_use'] / 1e9:.2f} GB on the device"
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB in the process"


def timed(work, ours, *others):
    """The best time and the result of each function. The peak of memory is read before the `others` run."""
    first, peak = seconds(ours)[0], peak_memory()
    found = [(best, result) for best, _, result in race(ours, *others, repeats=2)]
    best = found[0][0]
    print(f"{work}: {best:.3f} s, after {max(first - best, 0):.1f} s of compilation; at most {peak}", flush=True)
    return found


def extragradient_sweep(rates, count, size, steps):
    payoffs, rates = games(count, size, rates)
    options = dict(instances=payoffs, grid={"learning_rate": rates}, max_steps=steps, tol=0, **on_one_device())
    with jax.default_matmul_precision("highest"):  # for all three alike
        (ours, result), (loop, means), (bare, products) = timed(
            f"{steps} steps of extragradient at {len(rates)} step sizes on {count} games of {size} × {size}",
            functools.partial(adajax.sweep, problems.matrix_game, adajax.extragradient, **options),
            functools.partial(extragradient_by_hand(optax.projections.projection_simplex, steps), payoffs, rates),
            functools.partial(products_alone(steps), payoffs, np.full_like(rates, 0.5 / size**0.5)),
        )
    distance = max(np.abs(np.asarray(a) - b).sum(axis=-1).max() for a, b in zip(result.params, means, strict=True))
    require(distance <= 1e-3, f"a strategy is {distance:.1e} from that of the loop")
    require(np.isfinite(products).all(), "the bare products overflow")
    report("  time over the bare products", ours / bare, by_device(1.5, None), at_most=True, detail=f"{bare:.3f} s")
    report("  speed-up over a loop with optax's projection", loop / ours, by_device(2, None), detail=f"{loop:.3f} s")


def many_games():
    extragradient_sweep(*by_device((64, 256, 100, 1000), (8, 16, 100, 200)))


def large_games():
    extragradient_sweep(*by_device((16, 8, 2000, 1000), (4, 2, 400, 200)))


def one_game():
    size, tol = by_device(4096, 400), 1e-4
    payoff = games(1, size, 1)[0][0]
    solve = functools.partial(adajax.solve, problems.matrix_game(payoff), tol=tol)
    ((_, solution),) = timed(f"The default on one game of {size} × {size}, to gap {tol:g}", solve)
    payoff, p, q = (np.asarray(array, float) for array in (payoff, *solution.params))
    gap = np.max(payoff @ q) - np.min(p @ payoff)
    require(solution.converged and gap <= tol, f"the gap is {gap:.2e}. {solution.message}")
    require(min(p.min(), q.min()) >= 0 and np.allclose([p.sum(), q.sum()], 1), "a strategy is off its simplex")
    print(f"  {solution.steps} steps; NumPy finds the gap {gap:.2e}")


def portfolios():
    """The least variance at each floor on the return, with at most 30% in a sector. SLSQP solves five of them."""
    covariance, returns, sectors = generated.market(0)
    floors = np.linspace(*np.quantile(returns, [0.4, 0.85]), by_device(10_000, 24))
    rows, upper = np.vstack([np.ones(50), sectors, returns]), np.r_[1, np.full(5, 0.3), np.inf]

    def portfolio(floor):
        lower = jnp.r_[1, np.zeros(5), floor]
        return problems.quadratic_program(2 * covariance, np.zeros(50), rows, lower, upper, sets.NonNegative())

    def least_variance(floor):
        limits = scipy.optimize.LinearConstraint(np.vstack([-sectors, returns / floor]), np.r_[np.full(5, -0.3), 1])
        budget = scipy.optimize.LinearConstraint(np.ones(50), 1, 1)
        options = dict(method="SLSQP", bounds=[(0, 1)] * 50, constraints=[budget, limits], tol=1e-12)
        return scipy.optimize.minimize(lambda x: 1e4 * x @ covariance @ x, np.full(50, 0.02), **options).fun / 1e4

    sweep = functools.partial(adajax.sweep, portfolio, instances=floors, rtol=1e-3, **on_one_device())
    ((_, result),) = timed(f"{len(floors):,} portfolios of 50 assets, to 1e-3", sweep)
    require(np.all(result.converged), result.message)
    x, sample = np.asarray(result.params, float), np.linspace(0, len(floors) - 1, 5).astype(int)
    excess = np.c_[np.abs(x.sum(axis=1) - 1), x @ sectors.T / 0.3 - 1, 1 - x @ returns / floors, -x].max()
    require(excess <= 2e-3, f"a constraint is violated by {excess:.1e} of its bound")
    ratios = [x[at] @ covariance @ x[at] / least_variance(floors[at]) for at in sample]
    print(f"  against SLSQP: {require_close(ratios, np.ones(5), 2e-3)}")


def devices():
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    print(f"Device: {jax.device_count()} × {device().device_kind} ({device().platform})")
    if device().platform == "cpu":
        print("JAX finds no accelerator, so the sizes are small. For an NVIDIA GPU, install `jax[cuda13]`.")
    print("Timings are in float32, on one device.")


PARTS = {part.__name__: part for part in (devices, checks, many_games, large_games, one_game, portfolios)}


def run_part(name):
    try:
        PARTS[name]()
    except WrongAnswer as error:
        sys.exit(f"WRONG in {name}: {error}")


def main(names):
    """Each part gets a process of its own, in which the peak of memory is its own. This one leaves the device free."""
    if unknown := set(names) - set(PARTS):
        sys.exit(f"There is no part `{min(unknown)}`. Name any of: {', '.join(PARTS)}.")
    start, failed = time.perf_counter(), []
    for name in dict.fromkeys(["devices", *(names or PARTS)]):
        if subprocess.run([sys.executable, __file__, "--part", name], check=False).returncode:
            failed.append(name)
        print(flush=True)
    print(f"This took {time.perf_counter() - start:.0f} s.")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")
    print("All answers are right.")


if __name__ == "__main__":
    run_part(sys.argv[2]) if sys.argv[1:2] == ["--part"] else main(sys.argv[1:])
