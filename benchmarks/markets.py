"""Many markets in one sweep, against a loop over SciPy's root finder."""

import functools

import jax
import numpy as np
from scipy.optimize import root

import adajax
from adajax import sets

from harness import main, race, report

MARKETS, FIRMS, START = 1000, 5, 10.0


def random_markets():
    """Each firm's cost c·q + 5·(q/5)^p/p, and a demand of constant elasticity, as in `problems.nash_cournot`."""
    rng = np.random.default_rng(0)
    return {
        "costs": rng.uniform(2, 10, (MARKETS, FIRMS)),
        "powers": 1 + 1 / rng.uniform(0.8, 1.2, (MARKETS, FIRMS)),
        "demand": rng.uniform(3000, 7000, MARKETS),
    }


def loss(firm, outputs, costs, powers, demand):
    own, price = outputs[firm], (demand / sum(outputs)) ** (1 / 1.1)
    return (costs[firm] - price) * own + 5 * (own / 5) ** powers[firm] / powers[firm]


def game(market):
    losses = [functools.partial(loss, firm) for firm in range(FIRMS)]
    data = market["costs"], market["powers"], market["demand"]
    return adajax.Game(losses, [START] * FIRMS, sets.NonNegative(), data)


def marginal_losses(outputs, costs, powers, demand):
    price = (demand / outputs.sum()) ** (1 / 1.1)
    return costs + (outputs / 5) ** (powers - 1) - price + outputs * price / (1.1 * outputs.sum())


def by_scipy(markets):
    """Every firm produces here, so SciPy may leave the bounds out. It also gets the operator in closed form."""
    rows = zip(markets["costs"], markets["powers"], markets["demand"], strict=True)
    return np.array([root(marginal_losses, np.full(FIRMS, START), row).x for row in rows])


def markets():
    data = random_markets()
    for is_wide in False, True:
        with jax.enable_x64(is_wide):
            ours = functools.partial(adajax.sweep, game, instances=data)
            (time, first, result), (peer, _, expected) = race(ours, functools.partial(by_scipy, data))
        error = np.abs(np.asarray(result.params).T / expected - 1).max()
        assert result.converged.all() and error < 1e-3, (result.message, error)
        detail = f"{time:.3f} s against {peer:.3f} s; compiling {first:.0f} s; relative error {error:.0e}"
        detail += f"; at most {result.steps.max()} calls"
        report(f"{MARKETS:,} markets in {result.gap.dtype}, against SciPy's root", peer / time, 5, detail=detail)


if __name__ == "__main__":
    main(markets)
