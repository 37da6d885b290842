"""Problems with general constraints that are too large for SQP, against answers that NumPy or SciPy find."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
import sizable

import adajax
from adajax import Constraint, LinearConstraint, Minimization, Status, sets


@pytest.mark.optimized
def test_traffic_whose_cost_is_far_steeper_where_the_run_begins(x64):
    for seed, congestion in enumerate([1, 2, 0.5, 4]):
        problem, error = sizable.traffic(seed, congestion=congestion)
        found = adajax.solve(problem)
        assert found.converged and error(found.params) < 1e-7


def test_a_semidefinite_program_in_which_most_entries_have_no_cost(x64):
    for seed, density in enumerate([0.2, 0.5, 1]):
        problem, error = sizable.max_cut(seed, 10, density)
        found = adajax.solve(problem)
        assert found.converged and error(found.params) < 2e-7


def test_the_cone_lends_no_size_to_a_diagonal_entry():
    """Beside the large cost, the small one would pass for rounding. But it falls without end."""
    rows = [Constraint(lambda x: x[0, 0], 1, 1)]
    problem = Minimization(
        lambda x: 1e4 * x[0, 0] - 1e-4 * x[1, 1], np.eye(2), sets.PositiveSemidefinite(), (), constraints=rows
    )
    assert not adajax.solve(problem, max_steps=1000).converged


@pytest.mark.parametrize(
    ("domain", "sizes", "lent"),
    [
        (sets.Spectraplex(), [[4.0, 0], [7, 9]], [[0, 6], [6, 0]]),
        (sets.NuclearBall(1), [[4.0, 0], [0, 9]], [[4, 6], [6, 9]]),
        (sets.SecondOrderCone(axis=1), [[4.0, 0], [7, 9]], [[0, 4], [0, 7]]),
        (sets.Product(sets.Box(0, 1)), [[4.0, 0], [7, 9]], [[0, 0], [0, 0]]),
    ],
)
def test_what_a_set_lends(domain, sizes, lent):
    np.testing.assert_allclose(adajax.extend.Geometry(domain).lent_sizes(jnp.array(sizes)), lent)


@pytest.mark.optimized
def test_a_typed_linear_program_on_a_product_is_finished_by_newtons_method(x64):
    stages = set()
    for rng in map(np.random.default_rng, range(3)):
        matrix = rng.normal(size=(60, 120)) * (rng.random((60, 120)) < 0.2) * 10 ** rng.uniform(-1, 1, (60, 120))
        answer = np.r_[10 ** rng.uniform(-1, 1, 60), np.zeros(60)]
        cost = rng.normal(size=60) @ matrix + (answer == 0) * 10 ** rng.uniform(-2, 1, 120)
        domain = sets.Product((sets.Simplex(answer[:30].sum()), sets.NonNegative()))
        rows = [LinearConstraint(matrix, matrix @ answer, matrix @ answer)]
        start = np.zeros(30), np.zeros(90)
        found = adajax.solve(Minimization(lambda x, c: c @ jnp.hstack(x), start, domain, (cost,), constraints=rows))
        assert found.converged and abs(found.value / (cost @ answer) - 1) < 1e-7
        stages.add(found.state.stage_name)
    assert "Newton on the KKT conditions" in stages


def test_a_run_that_ends_near_a_solution_says_how_near(x64):
    problem, error = sizable.least_cvar(0, assets=10, scenarios=200)
    found = adajax.solve(problem, max_steps=1900)
    assert found.status == Status.MAX_STEPS and "no solution" not in found.message
    nearness = float(re.search(r"to within (\S+) of", found.message)[1])
    assert error(found.params) / 100 < nearness < 1e-3
    assert "to within" not in adajax.solve(problem, max_steps=20).message
