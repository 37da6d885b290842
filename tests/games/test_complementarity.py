"""Transport as a complementarity problem. It gets the same plan through whichever class it is stated."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import adajax
from adajax import sets

from helpers import assert_close

DANTZIG = [350.0, 600], [325.0, 300, 275], 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])


def markets(count):
    """Dantzig's, and others of its shape whose quantities and costs each have a unit from 1e-3 to 1e3."""
    rng = np.random.default_rng(0)
    quantity, price = 10 ** rng.uniform(-3, 3, (2, count, 1))
    demand, supply = rng.uniform(1, 3, (count, 3)) * quantity, rng.dirichlet([5, 5], count)
    supply *= demand.sum(axis=1, keepdims=True) * rng.uniform(1.05, 1.5, (count, 1))
    drawn = supply, demand, rng.uniform(1, 3, (count, 2, 3)) * price[..., None]
    return tuple(np.concatenate([[first], others]) for first, others in zip(DANTZIG, drawn, strict=True))


def as_an_inequality(market):
    supply, demand, costs = market

    def operator(z):
        flows, (rents, prices) = z
        return rents[:, None] + costs - prices, (supply - flows.sum(axis=1), flows.sum(axis=0) - demand)

    return adajax.VariationalInequality(operator, (np.zeros((2, 3)), (np.zeros(2), np.zeros(3))), sets.NonNegative())


def as_a_saddle(market):
    supply, demand, costs = market

    def lagrangian(flows, y):
        return jnp.sum(costs * flows) + y[0] @ (flows.sum(axis=1) - supply) + y[1] @ (demand - flows.sum(axis=0))

    orthant = sets.NonNegative()
    return adajax.MinMax(lagrangian, np.zeros((2, 3)), (np.zeros(2), np.zeros(3)), orthant, orthant)


def least_cost(supply, demand, costs):
    rows = np.r_[np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))]
    return (
        linprog(costs.ravel() / costs.max(), rows, np.r_[supply, -demand] / demand.max()).fun
        * costs.max()
        * demand.max()
    )


@pytest.mark.optimized
@pytest.mark.parametrize("stated", [as_an_inequality, as_a_saddle])
def test_markets_in_any_units(stated):
    instances = markets(23)
    found = adajax.sweep(stated, instances=instances)
    flows, (_, prices) = found.params
    assert found.converged.all()
    assert_close(prices[0], [0.225, 0.153, 0.126], 1e-4)
    assert_close(
        np.sum(flows * instances[2], axis=(1, 2)) / np.array(list(map(least_cost, *instances))), [1] * 24, 1e-3
    )
