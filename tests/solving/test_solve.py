import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import Minimization, Status, problems, sets

from helpers import assert_close, assert_identical, compilations, stepped

RNG = np.random.default_rng(0)
PAYOFF = RNG.normal(size=(5, 7)).astype(np.float32)
GAME = problems.matrix_game(PAYOFF)


def bowl(x):
    return jnp.sum((x - jnp.array([2.0, -1, 0.5])) ** 2)


def duality_gap(row, column):
    return (column @ PAYOFF.T).max(axis=-1) - (row @ PAYOFF).min(axis=-1)


@pytest.mark.parametrize(("steps", "every"), [(40, 10), (23, 5)])
@pytest.mark.parametrize("tol", [0, 1e-30])
def test_a_run_is_the_plain_optax_loop(steps, every, tol):
    method = adajax.extragradient(0.2, domain=GAME.domain)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = adajax.solve(GAME, method, max_steps=steps, tol=tol, record_every=every, record_params=True)
    params, state = stepped(method, GAME.operator, GAME.x0, steps)
    assert solution.status == Status.MAX_STEPS and not solution.converged and solution.steps == steps
    assert ("`max_steps`" in solution.message) == (tol > 0)
    assert_close((solution.params, solution.state.query), (adajax.eval_params(state), params), 1e-5)
    assert_close(adajax.eval_params(solution.state), solution.params)
    assert solution.history.steps.tolist() == [*range(every, steps, every), steps]
    assert_close(solution.history.gap, duality_gap(*map(np.asarray, solution.history.params)), 1e-5)


def test_a_prime_number_of_steps_is_a_scan():
    def run():
        return adajax.solve(Minimization(jnp.sum, [0.0]), adajax.gradient_descent(1), max_steps=1009, tol=0)

    assert run().params == -1009
    assert "while" not in str(jax.make_jaxpr(run)())


def test_it_stops_early_and_repeats_the_last_row():
    solution = adajax.solve(GAME, tol=1e-4, record_every=30, max_steps=3000)
    assert solution.converged and solution.steps < 1000 and duality_gap(*solution.params) <= 1.01e-4
    stop = (int(solution.steps) - 1) // 30
    assert np.all(solution.history.gap[:stop] > 1e-4) and np.all(solution.history.gap[stop:] == solution.gap)
    assert repr(solution).startswith(f"Solution: converged after {solution.steps} steps")


def test_it_projects_the_start_and_takes_no_steps_if_asked():
    for tol in 0, None:
        solution = adajax.solve(Minimization(bowl, [5, 5, 5], sets.Simplex()), adajax.gda(1), max_steps=0, tol=tol)
        assert_close((solution.params, solution.steps), [1 / 3, 1 / 3, 1 / 3, 0])


def test_new_data_and_new_step_sizes_compile_nothing():
    def run(scale):
        rate = adajax.schedules.inverse_sqrt(scale / 10)
        game = problems.matrix_game(scale * PAYOFF)
        return [
            adajax.solve(game, method, tol=scale / 100).gap
            for method in (adajax.extragradient(scale / 10, domain=sets.Box(0, scale)), adajax.gda(rate), None)
        ]

    with compilations() as seen:
        first = run(1)
    assert seen.count("jit(blocks)") >= 2
    with compilations() as seen:
        second = run(2.5)
    assert not seen and second[0] != first[0]


def test_jit_and_vmap_give_each_run_its_own_stop():
    def run(rate):
        return adajax.solve(Minimization(bowl, np.zeros(3), sets.Box(-1, 1)), adajax.gradient_descent(rate), tol=1e-4)

    rates = np.float32([0.4, 0.01])
    batch = jax.jit(jax.vmap(run))(rates)
    assert batch.steps[0] < batch.steps[1] and "2 converged" in repr(batch)
    for index, rate in enumerate(rates):
        assert_close((batch.params[index], batch.steps[index]), (run(rate).params, run(rate).steps))


@pytest.mark.parametrize(
    ("method", "domain", "expected"),
    [
        (optax.sgd(0.1), sets.Simplex(), [1, 0, 0]),
        (optax.adam(0.01), sets.Box(0, 1), [1, 0, 0.5]),
        (optax.lbfgs(), None, [2, -1, 0.5]),
        (optax.chain(adajax.gradient_descent(0.1), optax.scale(1.5)), sets.Box(0, 1), [1, 0, 0.5]),
        (optax.MultiSteps(adajax.auto_gradient(), 2), sets.Box(0, 1), [1, 0, 0.5]),
        (optax.MultiSteps(adajax.auto_gradient(), 2).gradient_transformation(), sets.Box(0, 1), [1, 0, 0.5]),
    ],
)
def test_any_transformation_keeps_the_constraint(method, domain, expected):
    solution = adajax.solve(Minimization(bowl, np.zeros(3), domain), method, tol=1e-4)
    assert solution.converged
    assert_close(solution.params, expected, 1e-3)


def test_a_wrapper_that_drops_extras_never_drops_a_constraint():
    def run(**options):
        method = optax.chain(optax.GradientTransformation(*adajax.gradient_descent(0.1, **options)))
        return adajax.solve(Minimization(bowl, np.zeros(3), sets.Box(0, 1)), method, tol=1e-4)

    with pytest.raises(ValueError, match="drops extra arguments"):
        run()
    assert_close(run(domain=sets.Box(0, 1)).state.query, [1, 0, 0.5], 1e-3)


def test_a_partition_never_drops_a_constraint():
    method = optax.partition({"ours": adajax.gda(0.1, average="last"), "theirs": optax.sgd(0.1)}, ("ours", "theirs"))

    def problem(domain):
        return Minimization(lambda x: (x[0] - 3) ** 2 + (x[1] - 3) ** 2, (0.0, 0.0), domain)

    assert_close(adajax.solve(problem(sets.Box(0, 1)), method).state.query, [1, 1])
    with pytest.raises(ValueError, match="couples that part"):
        adajax.solve(problem(sets.Simplex()), method)


@pytest.mark.parametrize("tol", [0, None])
def test_a_diverging_run_stops_with_its_last_finite_point(tol):
    problem = Minimization(bowl, np.zeros(3))
    solution = adajax.solve(problem, adajax.gradient_descent(1.2), max_steps=10_000, tol=tol)
    assert solution.status == Status.NON_FINITE and solution.steps <= 200
    assert 1e6 < np.abs(solution.params).max() < np.inf
    assert_close(solution.value, problem.value(solution.params))


def test_progress_shows_a_bar_and_changes_nothing(capsys):
    options = dict(method=adajax.gda(0.01), max_steps=1000, tol=1e-9)
    assert_identical(adajax.solve(GAME, **options, progress=True), adajax.solve(GAME, **options))
    assert "1000/1000" in capsys.readouterr().err
