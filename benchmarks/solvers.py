"""`solve(problem)` against other solvers, in float64, at the same gap. NumPy measures every gap."""

import functools
import warnings

import cvxpy
import highspy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import adajax
from adajax import problems, sets

import suite
from harness import loosest, main, race, report, seconds


def duality_gap(payoff, answer):
    row, column = (np.maximum(v, 0) / np.maximum(v, 0).sum() for v in map(np.asarray, answer))
    return (payoff @ column).max() - (row @ payoff).min()


def highs(payoff, algorithm, goal):
    """max v subject to Aᵀp ≥ v and Σp = 1. The column strategy is the dual solution."""
    rows, columns = payoff.shape
    matrix = scipy.sparse.csc_array(np.block([[payoff.T, -np.ones((columns, 1))], [np.ones(rows), 0]]))
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = rows + 1, columns + 1
    lp.col_cost_, lp.col_lower_ = np.r_[np.zeros(rows), -1], np.r_[np.zeros(rows), -np.inf]
    lp.col_upper_ = np.full(rows + 1, np.inf)
    lp.row_lower_, lp.row_upper_ = np.r_[np.zeros(columns), 1], np.r_[np.full(columns, np.inf), 1]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    solver = highspy.Highs()
    options = dict(output_flag=False, solver=algorithm, run_crossover="off", ipm_optimality_tolerance=goal)
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    solver.run()
    return np.array(solver.getSolution().col_value)[:rows], np.abs(solver.getSolution().row_dual)[:columns]


def mpax_solver(name, matrix):
    import mpax

    rows, columns = matrix.shape

    @jax.jit
    def solve(matrix, tolerance):
        cost, inequalities = jnp.zeros(rows + 1).at[-1].set(-1), jnp.c_[matrix.T, -jnp.ones(columns)]
        equality, lower = jnp.ones((1, rows + 1)).at[0, -1].set(0), jnp.zeros(rows + 1).at[-1].set(-jnp.inf)
        bounds = lower, jnp.full(rows + 1, jnp.inf)
        lp = mpax.create_lp(
            cost, equality, jnp.ones(1), inequalities, jnp.zeros(columns), *bounds, use_sparse_matrix=False
        )
        result = getattr(mpax, name)(eps_abs=tolerance, eps_rel=tolerance, verbose=False).optimize(lp)
        return result.primal_solution[:rows], result.dual_solution[1:]

    return functools.partial(solve, matrix)


def matrix_game(shape=(1000, 1000)):
    payoff = np.random.default_rng(0).normal(size=shape)
    matrix, gap_of = jnp.asarray(payoff), functools.partial(duality_gap, payoff)
    simplex_time, answer = seconds(lambda: highs(payoff, "simplex", 1e-8))
    assert gap_of(answer) <= 1e-6
    peer = mpax_solver("r2HPDHG", matrix)
    for goal, highs_target, mpax_target in (1e-4, 40, 2), (1e-6, 50, 5):
        ladder = goal * np.array([4, 2, 1, 0.5, 0.25, 0.1, 0.01])
        tuned, first = loosest(peer, gap_of, goal, ladder)
        (ours, compiling, solution), (theirs, _, _) = race(
            lambda goal=goal: adajax.solve(problems.matrix_game(matrix), tol=goal), tuned
        )
        assert gap_of(solution.params) <= goal
        interior_time = seconds(loosest(functools.partial(highs, payoff, "ipm"), gap_of, goal, ladder[2::3])[0])[0]
        print(f"{shape} game to {goal:g}: {ours:.3f} s and {solution.steps} calls; compiling {compiling:.1f} s")
        detail = f"simplex {simplex_time:.1f} s, interior point {interior_time:.1f} s"
        report("  speed-up over HiGHS", min(simplex_time, interior_time) / ours, highs_target, detail=detail)
        report("  speed-up over MPAX", theirs / ours, mpax_target, detail=f"{theirs:.3f} s; first call {first:.1f} s")


def wide_game():
    matrix_game((200, 2000))


def value_and_gradient(problem, x):
    if len(problem.args) == 3:
        features, signs, _ = problem.args
        margins = signs * (features @ x)
        return np.logaddexp(0, -margins).mean(), -features.T @ (signs * scipy.special.expit(-margins)) / len(signs)
    misfit = problem.args[0] @ x - problem.args[1]
    return misfit @ misfit / 2, problem.args[0].T @ misfit


def frank_wolfe_gap(problem, x):
    domain, x = problem.domain, np.asarray(problem.domain.project(x))
    g = value_and_gradient(problem, x)[1]
    if isinstance(domain, sets.L1Ball):
        return g @ x + domain.radius * np.abs(g).max()
    return g @ x - (g.min() if isinstance(domain, sets.Simplex) else -domain.upper * np.abs(g).sum())


def jaxopt_solver(problem):
    """Runs a given number of iterations, so that jaxopt stops as soon as the gap allows."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    domain = problem.domain
    if isinstance(domain, sets.L1Ball):
        projection, size = jaxopt.projection.projection_l1_ball, domain.radius
    elif isinstance(domain, sets.Simplex):
        projection, size = jaxopt.projection.projection_simplex, 1.0
    else:
        projection, size = jaxopt.projection.projection_box, (domain.lower, domain.upper)

    @jax.jit
    def solve(problem, iterations):
        solver = jaxopt.ProjectedGradient(problem.value, projection, maxiter=iterations, tol=0, unroll=False)
        return solver.run(problem.domain.project(problem.x0), size).params

    def gaps(iterations=20_000):
        solver, start = jaxopt.ProjectedGradient(problem.value, projection), domain.project(problem.x0)

        def step(carry, _):
            carry = tuple(solver.update(*carry, size))
            return carry, problem.gap(carry[0])

        return jax.lax.scan(step, (start, solver.init_state(start, size)), length=iterations)[1]

    needed = np.flatnonzero(gaps() <= 1e-6)[:50] + 1
    return loosest(
        functools.partial(solve, jax.device_put(problem)), functools.partial(frank_wolfe_gap, problem), 1e-6, needed
    )


def classical_solver(problem):
    """L-BFGS-B for a box, else CVXPY with Clarabel, its modelling time left out."""
    domain, (matrix, vector, *_) = problem.domain, problem.args
    if isinstance(domain, sets.Box):
        objective, bounds = (
            functools.partial(value_and_gradient, problem),
            [(domain.lower, domain.upper)] * matrix.shape[1],
        )

        def solve(tolerance):
            options = dict(gtol=tolerance, ftol=0)
            return scipy.optimize.minimize(objective, problem.x0, jac=True, bounds=bounds, options=options).x

        return "L-BFGS-B", solve
    x = cvxpy.Variable(matrix.shape[1])
    if isinstance(domain, sets.L1Ball):
        loss = cvxpy.sum(cvxpy.logistic(-cvxpy.multiply(vector, matrix @ x))) / len(vector)
        model = cvxpy.Problem(cvxpy.Minimize(loss), [cvxpy.norm1(x) <= domain.radius])
    else:
        model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(matrix @ x - vector) / 2), [x >= 0, cvxpy.sum(x) == 1])

    def solve(tolerance):
        model.solve(cvxpy.CLARABEL, warm_start=False, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
        return x.value

    return "CVXPY", solve


def against_jaxopt(name, problem, target):
    """Both run under `jit`. It returns the time of ours."""
    on_device, (peer, first) = jax.device_put(problem), jaxopt_solver(problem)
    eager = functools.partial(adajax.solve, tol=1e-6)
    jitted = jax.jit(lambda problem: eager(problem).params)
    (ours, _, x), (theirs, _, _), (unjitted, compiling, solution) = race(
        lambda: jitted(on_device), peer, lambda: eager(on_device), repeats=25
    )
    assert frank_wolfe_gap(problem, x) <= 1e-6
    print(f"{name} to 1e-6: {1e3 * ours:.2f} ms and {solution.steps} calls; {1e3 * unjitted:.2f} ms outside `jit`")
    report("  speed-up over jaxopt", theirs / ours, target, detail=f"{1e3 * theirs:.2f} ms")
    report("  first call: time over jaxopt's", (compiling + unjitted) / first, detail=f"{first:.1f} s")
    return ours


def real_data():
    for name, problem in suite.real_data().items():
        ours, (label, classical) = against_jaxopt(name, problem, 1), classical_solver(problem)
        classical, _ = loosest(classical, functools.partial(frank_wolfe_gap, problem), 1e-6, np.logspace(-5, -13, 9))
        other = race(classical, repeats=9)[0][0]
        report(f"  speed-up over {label}", other / ours, detail=f"{1e3 * other:.2f} ms")


def tiny_fits():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 12))
    target = matrix @ rng.normal(size=12) / 2 + rng.normal(size=60)
    for name, domain in ("a box", sets.Box(-0.5, 0.5)), ("an l1 ball", sets.L1Ball(2)):
        against_jaxopt(f"12 variables in {name}", problems.least_squares(matrix, target, domain), 0.5)


def game_step(steps=1000):
    """The products are those that the method takes: in float32, one after the other."""
    payoff = jnp.asarray(np.random.default_rng(0).normal(size=(1000, 1000)))
    pdhg = adajax.equilibrated(adajax.auto_bilinear())  # the default's first stage. The whole default ends too soon
    run = functools.partial(adajax.solve, problems.matrix_game(payoff), pdhg, tol=1e-14)

    @jax.jit
    def products(matrix):
        return jax.lax.fori_loop(0, steps, lambda _, y: (matrix @ y) @ matrix, jnp.ones(1000, matrix.dtype))

    rough = (payoff / jnp.linalg.norm(payoff, 2)).astype(np.float32)
    (short, *_), (long, _, solution), (bare, *_) = race(
        lambda: run(max_steps=steps), lambda: run(max_steps=2 * steps), lambda: products(rough), repeats=9
    )
    assert solution.steps == 2 * steps
    detail = f"{1e6 * (long - short) / steps:.0f} µs against {1e6 * bare / steps:.0f} µs"
    report(
        "a step of the 1000 × 1000 game: time over its products",
        (long - short) / bare,
        1.4,
        at_most=True,
        detail=detail,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(matrix_game, wide_game, game_step, real_data, tiny_fits)
