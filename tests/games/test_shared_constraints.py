"""Variational equilibria and their prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from river_basin import basin

import adajax
from adajax import Constraint, LinearConstraint, MinMax, Status, VariationalInequality, sets

import markets_and_roads as generated
from helpers import assert_close


def test_the_river_basin():
    solution = adajax.solve(basin(100))
    assert solution.converged
    assert_close(solution.params, [21.1448, 16.0279, 2.7260], 1e-4)
    # The first factory's marginal profit pays for its pollution.
    price = (3 - 0.1 - 0.03 * 21.1448 - 0.01 * (21.1448 + 16.0279 + 2.7260)) / 3.25
    assert_close(solution.multipliers, [0, price], 1e-4)


@pytest.mark.parametrize("is_wide", [False, True])
def test_markets_with_a_shared_capacity(is_wide):
    for rng in map(np.random.default_rng, range(20)):
        market, unit = generated.random_market(rng, 6), 10 ** rng.uniform(-3, 3)
        capacity = generated.cournot_equilibrium(*market)[0].sum() * 10 ** rng.uniform(-5, 0.3)
        outputs, toll = generated.cournot_equilibrium(*market, capacity)
        with jax.enable_x64(is_wide):
            solution = jax.device_get(adajax.solve(generated.cournot(*market, capacity, unit=unit)))
        assert solution.converged
        assert_close(solution.params / outputs.max(), outputs / outputs.max(), 1e-7 if is_wide else 2e-4)
        assert_close(unit * solution.multipliers[0] / market[0], toll / market[0], 1e-7 if is_wide else 2e-4)


def test_the_derivatives_by_a_tax_under_a_capacity():
    def outcome(tax):
        solution = adajax.solve(generated.cournot(100.0, 2.0, np.array([10.0, 15, 20]) + tax * np.eye(3)[0], 20.0))
        return solution.params, solution.multipliers

    assert_close(jax.jacrev(outcome)(0.0), [-1 / 3, 1 / 6, 1 / 6, -1 / 3], 1e-3)


def test_traffic_in_link_flows_has_the_equilibrium_of_the_paths():
    incidence, paths = generated.grid_network(4)
    for rng in map(np.random.default_rng, range(20)):
        roads = generated.random_roads(rng, incidence.shape[1])
        solution = adajax.solve(generated.traffic_by_links(incidence, *roads))
        assert solution.converged
        assert_close(solution.params / roads[0], generated.flows_by_paths(paths, *roads) / roads[0], 2e-4)
        least_time = (paths @ generated.travel_times(solution.params, *roads[1:])).min()
        assert np.diff(solution.multipliers[0][::15]) == pytest.approx(float(least_time), rel=1e-3)


def rotation(rng, units):
    square = rng.normal(size=(len(units), len(units)))
    return units[:, None] * (0.05 * square @ square.T + square - square.T) * units


def test_rows_that_conflict_are_named():
    for rng in map(np.random.default_rng, range(10)):
        units, matrix, bounds, weights = (
            10 ** rng.uniform(-2, 2, 6),
            rng.normal(size=(4, 6)),
            rng.normal(size=4),
            rng.uniform(0.5, 2, 3),
        )
        matrix[3], bounds[3] = -weights @ matrix[:3], -weights @ bounds[:3] - rng.uniform(0.05, 2)
        rows, data = {"rows": LinearConstraint(matrix * units, upper=bounds)}, (rotation(rng, units), units)
        solution = adajax.solve(
            VariationalInequality(lambda x, a, b: a @ x + b, 0 * units, None, data, constraints=rows)
        )
        assert solution.status == Status.INFEASIBLE and "constraints['rows'] (rows 0, 1, 2, 3)" in solution.message
        assert_close(solution.multipliers["rows"][:3] / solution.multipliers["rows"][3], weights, 1e-3)


def test_a_curved_row_and_a_set_as_rows():
    rng = np.random.default_rng(0)
    matrix, answer = rotation(rng, np.ones(4)), np.array([0.5, -0.5, 0.5, 0.5])
    for row in Constraint(lambda x: x @ x, upper=1), Constraint(lambda x: x, within=sets.Ball(1)):
        problem = VariationalInequality(lambda x: matrix @ (x - answer) - 3 * answer, np.zeros(4), constraints=[row])
        solution = adajax.solve(problem)
        assert solution.converged
        assert_close(solution.params, answer, 1e-3)


def coupled(budget):
    """At the price λ, x = 2 − λ and y = 3 − λ/2."""
    shared = [Constraint(lambda z: z[0] + z[1], upper=budget)]
    return MinMax(lambda x, y: (x - 2) ** 2 / 2 - (y - 3) ** 2, 0.0, 0.0, constraints=shared)


def test_a_min_max_whose_players_share_a_budget():
    solution = adajax.solve(coupled(2.0))
    assert solution.converged
    assert_close((solution.params, solution.multipliers, solution.value), [0, 2, 2, 1], 1e-3)
    # The value is λ²/4, with λ = (5 − budget)/1.5. Its slope is not −λ, as it would be in a minimisation.
    assert jax.grad(lambda budget: adajax.solve(coupled(budget)).value)(2.0) == pytest.approx(-2 / 3, rel=1e-3)


def test_a_named_method_and_the_lagrangian():
    assert_close(adajax.solve(coupled(2.0), adajax.golden_ratio()).params, [0, 2], 1e-3)
    assert_close(adajax.solve(adajax.lagrangian(coupled(2.0)), adajax.golden_ratio()).params, [0, 2, 2], 1e-3)
    point = (1.0, 2.0, 3.0), {"upstream": jnp.ones(1), "downstream": jnp.zeros(1)}
    expected = np.array(basin(100).operator(point[0])) + np.array([3.25, 1.25, 4.125])
    assert_close(adajax.lagrangian(basin(100)).operator(point)[0], expected)


def test_a_row_of_a_min_max_takes_the_pair():
    with pytest.raises(TypeError, match=r"is the pair \(x, y\)"):
        adajax.solve(MinMax(jnp.multiply, 0.0, 0.0, constraints=[Constraint(lambda x, y: x + y, upper=1)]))
