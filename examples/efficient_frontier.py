"""The efficient frontier of a long-only portfolio with sector caps, as one sweep over the floor on its return.

The market is synthetic. Holdings are in dollars, so the variance is near 1e10, and nothing is rescaled.
"""

import numpy as np

import adajax
from adajax import sets

from output import panels, save

BUDGET, CAP = 1e6, 4e5  # dollars in all, and in any one sector
SECTORS = "utilities", "health", "industry", "energy", "technology"


def synthetic_market(per_sector):
    """Yearly mean returns, their covariance, and which assets are in each sector. Later sectors are riskier."""
    rng, sector = np.random.default_rng(0), np.repeat(np.arange(len(SECTORS)), per_sector)
    members = sector == np.arange(len(SECTORS))[:, None]
    volatility = (0.12 + 0.05 * sector) * rng.uniform(0.8, 1.2, sector.size)
    correlation = 0.2 + 0.3 * (sector[:, None] == sector) + 0.5 * np.eye(sector.size)
    means = 0.01 + 0.3 * volatility + rng.normal(0, 0.01, sector.size)
    return means, correlation * np.outer(volatility, volatility), members


def variance(holdings, covariance):
    return holdings @ covariance @ holdings


def main(count=36, per_sector=6):
    means, covariance, members = market = synthetic_market(per_sector)

    def portfolio(floor):
        constraints = {
            "budget": adajax.LinearConstraint(np.ones_like(means), BUDGET, BUDGET),
            "sectors": adajax.LinearConstraint(members, upper=CAP),
            "return": adajax.LinearConstraint(means, lower=floor),
        }
        start = np.zeros_like(means)
        return adajax.Minimization(variance, start, sets.NonNegative(), (covariance,), constraints=constraints)

    floors = np.linspace(50_000, 130_000, count)
    result = adajax.sweep(portfolio, problem_grid={"floor": floors})
    print(result.message)
    print(f"At a floor of ${floors[-1]:,.0f}: {result[-1].message}")

    solved, infeasible = np.asarray(result.converged), np.asarray(result.status == adajax.Status.INFEASIBLE)
    holdings, risks = np.asarray(result.params)[solved] / 1e3, np.sqrt(np.asarray(result.value)[solved]) / 1e3
    figure, (left, right) = panels(2, width=5)
    left.plot(risks, holdings @ means, ".-", label="efficient frontier")
    left.hlines(floors[infeasible] / 1e3, risks.min(), risks.max(), "C3", ":", label="infeasible floors")
    left.set(xlabel="standard deviation of the return, $1,000", ylabel="mean return, $1,000")
    left.legend(loc="lower right")
    right.stackplot(floors[solved] / 1e3, members @ holdings.T, labels=SECTORS)
    right.set(xlabel="floor on the mean return, $1,000", ylabel="holdings, $1,000")
    right.margins(0)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", reverse=True)
    save(figure, "efficient_frontier")
    return market, floors, result


if __name__ == "__main__":
    main()
