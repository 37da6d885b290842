"""The first stage of a batch of small quadratic programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import adajax
from adajax import Status, problems, sets
from adajax.methods.interior.admm import solved
from adajax.methods.interior.program import DenseProgram

import generated
from helpers import assert_close
from lowering import as_on_an_accelerator

ROWS, COLUMNS = 6, 12
solve_all = jax.jit(jax.vmap(solved))


def planted(seed, rank=COLUMNS, decades=0, repeats_a_row=False, linear_variables=0):
    """A program, its solution and its units. Rows 0 and 1 are equations, and row 2 and five bounds are active."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(rank, COLUMNS)) * (np.arange(COLUMNS) < COLUMNS - linear_variables)
    matrix = rng.normal(size=(ROWS, COLUMNS))[[0, 0 if repeats_a_row else 1, *range(2, ROWS)]]
    x = rng.normal(size=COLUMNS)
    sides = np.r_[0, 0, 1, 0, 0, 0, -1, -1, -1, 1, 1, np.zeros(COLUMNS - 5)]
    multipliers = np.r_[rng.normal(size=2), sides[2:] * rng.uniform(0.2, 1, len(sides) - 2)]
    rooms = rng.choice([0.5, 2, np.inf], (2, len(sides)))
    rooms = np.where((sides == np.c_[-1, 1].T) | (np.arange(len(sides)) < 2), 0, rooms)
    bounds = np.r_[matrix @ x, x] + np.c_[-1, 1].T * rooms
    cost = -factor.T @ factor @ x - multipliers[:ROWS] @ matrix - multipliers[ROWS:]

    by_row, by_column, weight = (10 ** rng.uniform(-decades, decades, size) for size in (ROWS, COLUMNS, None))
    program = DenseProgram(
        weight * (factor * by_column).T @ (factor * by_column),
        weight * cost * by_column,
        by_row[:, None] * matrix * by_column,
        bounds * np.r_[by_row, 1 / by_column],
    )
    return program, x / by_column, 1 / by_column


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


KINDS = dict(plain={}, low_rank=dict(rank=6), degenerate=dict(repeats_a_row=True), linear=dict(linear_variables=2))


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_planted_solutions_in_any_units(kind, decades, x64):
    programs, expected, units = stacked([planted(seed, decades=decades, **KINDS[kind]) for seed in range(40)])
    x, y, is_solved = jax.device_get(solve_all(programs))
    assert is_solved.mean() >= 0.9
    assert_close((x / units)[is_solved], (expected / units)[is_solved], 1e-8)
    active_bounds = programs.bounds[:, [0, 0, 0, 1, 1], ROWS + np.arange(5)]
    np.testing.assert_array_equal(x[is_solved, :5], active_bounds[is_solved])
    assert np.all(y[is_solved, 2] > 0) and np.all(y[is_solved, 3:] == 0)


def test_an_accelerator_finds_the_same(x64):
    programs = stacked([planted(seed)[0] for seed in range(40)])
    with as_on_an_accelerator():
        found = jax.jit(jax.vmap(solved))(programs)
    assert_close(found, solve_all(programs), 1e-8)


@pytest.mark.parametrize("outcome", [Status.INFEASIBLE, Status.UNBOUNDED])
@pytest.mark.parametrize("huge", [1, 1e9])
def test_it_offers_no_answer_where_there_is_none(outcome, huge, x64):
    def program(seed):
        hessian, cost, matrix, lower, upper, box = generated.program(seed, outcome, True, (ROWS, COLUMNS))
        cost = np.where(np.isfinite(box.upper), huge * np.abs(cost), cost)  # no ray moves these variables
        return DenseProgram(hessian, cost, matrix, np.stack([np.r_[lower, box.lower], np.r_[upper, box.upper]]))

    assert not solve_all(stacked([program(seed) for seed in range(40)]))[2].any()


def test_runs_that_differ_only_in_costs_and_bounds_share_one_factorisation():
    program = planted(0)[0]
    batch = program._replace(cost=np.tile(program.cost, (7, 1)), bounds=np.tile(program.bounds, (7, 1, 1)))
    text = str(jax.make_jaxpr(jax.vmap(solved, (DenseProgram(None, 0, None, 0),)))(batch))
    assert "f32[12,12] = cholesky" in text and "[7,12,12]" not in text


VARIANCES = np.float32([1, 2, 4, 8])


def portfolio(cap, form=np.asarray):
    """Uncapped, the first asset would get 8/15. The others share the rest in inverse proportion to their variances."""
    return problems.quadratic_program(
        form(np.diag(2 * VARIANCES)), np.zeros(4), form(np.eye(1, 4)), None, cap, sets.Simplex()
    )


def least_variance(cap):
    return cap**2 + (1 - cap) ** 2 * 8 / 7


def test_a_sweep_ends_in_one_step_and_hands_over_what_has_no_solution():
    caps = np.float32([0.1, 0.3, 0.5, -0.1])
    found = adajax.sweep(
        lambda cap: portfolio(cap, scipy.sparse.csr_array), instances=caps, check_every=40, max_steps=2000
    )
    assert found.converged[:3].all() and found.steps[:3].tolist() == [1, 1, 1] and found.status[3] == Status.INFEASIBLE
    assert found.state.method.parts["ADMM"].state.count.tolist() == [1] * 4
    assert_close(found.value[:3], least_variance(caps[:3]), 1e-5)


def test_a_sweep_under_jit_vmap_and_grad():
    def total(caps):
        found = adajax.sweep(portfolio, instances=caps)
        return jnp.sum(found.value), found.steps

    caps = np.float32([[0.1, 0.3], [0.2, 0.4]])
    slopes, steps = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(caps)
    assert np.all(steps == 1)
    assert_close(slopes, 2 * caps - 2 * (1 - caps) * 8 / 7, 1e-4)
