"""Games whose players' curvatures or units differ greatly."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import adajax
from adajax import sets

import suite


def least_robust_loss(signed, weight):
    """The adversary's best reply is a projection, which leaves a smooth minimisation."""
    count = len(signed)

    def worst_case(w):
        losses = np.logaddexp(0, -signed @ w)
        wished = np.sort(losses / (2 * weight * count))[::-1]
        shares = np.maximum(losses / (2 * weight * count) - np.max((wished.cumsum() - 1) / np.arange(1, count + 1)), 0)
        value = shares @ losses - weight * count * np.sum((shares - 1 / count) ** 2) + 0.005 * w @ w
        return value, 0.01 * w - (shares * scipy.special.expit(-signed @ w)) @ signed

    return scipy.optimize.minimize(worst_case, np.zeros(signed.shape[1]), jac=True, tol=1e-9).fun


@pytest.mark.optimized
def test_robust_learning():
    signed, weights = suite.signed_examples("breast cancer"), np.geomspace(0.01, 1, 5)
    found = adajax.sweep(lambda weight: suite.robust_learning(signed, weight), instances=weights, max_steps=4000)
    assert found.converged.all() and sets.Simplex().contains(found.params[1][0])
    np.testing.assert_allclose(found.value, [least_robust_loss(signed, weight) for weight in weights], rtol=1e-4)


@pytest.mark.optimized
@pytest.mark.parametrize("unit, level", [(1, 0), (1e3, 0), (1e-3, 0), (1, 100)])
def test_a_bilinear_game_whose_players_have_their_own_units(unit, level):
    def stakes(x, y, payoff, fees, level):
        return (x - level) @ (payoff @ y + fees)

    rng, shares = np.random.default_rng(0), []
    for _ in range(30):
        payoff, fees = np.float32(rng.uniform(0, 100, (12, 9)) / unit), np.float32(rng.normal(-50, 20, 12) / unit)
        starts, box = (np.full(12, float(level)), np.full(9, 1 / 9)), sets.Box(level - 1.0 * unit, level + 2.0 * unit)
        problem = adajax.MinMax(stakes, *starts, box, sets.Simplex(), (payoff, fees, float(level)))
        solution = adajax.solve(problem, max_steps=4000)
        x, y = (np.asarray(part, float) for part in solution.params)
        prices = payoff @ y + fees
        gap = ((x - level) @ (payoff + fees[:, None])).max() - unit * np.minimum(-prices, 2 * prices).sum()
        shares += [gap / abs(solution.value)] if solution.converged else []
    assert len(shares) >= 28 and max(shares) < 1e-3
