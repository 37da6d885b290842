"""Random programs whose outcome is known by construction. The tests use them too."""

import numpy as np

from adajax import Status, sets


def program(seed, outcome=Status.CONVERGED, is_quadratic=False, shape=(20, 30)):
    """The Hessian or None, and the cost, matrix, row bounds and box. Rows and columns span four decades."""
    rng, (rows, columns) = np.random.default_rng(seed), shape
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.4)
    factor = rng.normal(size=(columns // 3, columns)) * is_quadratic
    # A row or a variable is bounded below (-1), above (1), on both sides (0), or fixed or free (2).
    row_kinds, kinds = rng.choice([-1, 1, 0, 2], rows), rng.choice([-1, -1, 0, 2], columns)
    if outcome is Status.UNBOUNDED:
        ray = rng.random(columns) * (kinds != 0)
        rates = np.where(np.abs(row_kinds) == 1, -row_kinds * rng.random(rows), 0)
        matrix += np.outer(rates - matrix @ ray, ray) / (ray @ ray)
        factor -= np.outer(factor @ ray, ray) / (ray @ ray)
    x = rng.random(columns)
    lower = np.where(row_kinds == 1, -np.inf, matrix @ x - rng.random(rows) * (row_kinds != 2))
    upper = np.where(row_kinds == -1, np.inf, matrix @ x + rng.random(rows) * (row_kinds != 2))
    y = np.where(np.abs(row_kinds) == 1, row_kinds * rng.random(rows), rng.normal(size=rows))
    cost = rng.random(columns) * (kinds != 2) - y @ matrix  # y is dual feasible
    if outcome is Status.UNBOUNDED or (outcome is Status.INFEASIBLE and seed % 3 == 0):
        cost = rng.normal(size=columns)  # an infeasible program may have a ray of descent too
    if outcome is Status.UNBOUNDED:
        cost -= ray * (cost @ ray + 0.3) / (ray @ ray)
    if outcome is Status.INFEASIBLE:  # the last row contradicts a combination of the others
        y = y[:-1] * (rng.random(rows - 1) < 0.5)
        matrix[-1] = y @ matrix[:-1]
        lower[-1], upper[-1] = (
            y[y > 0] @ upper[:-1][y > 0] + y[y < 0] @ lower[:-1][y < 0] + 10 ** rng.uniform(-2, 0),
            np.inf,
        )
    by_row, by_column = (10 ** rng.uniform(-2, 2, size) for size in shape)
    box = sets.Box(np.where(kinds == 2, -np.inf, 0), np.where(kinds == 0, 1 / by_column, np.inf))
    hessian = (factor * by_column).T @ (factor * by_column) if is_quadratic else None
    return hessian, cost * by_column, by_row[:, None] * matrix * by_column, by_row * lower, by_row * upper, box


def market(seed, assets=50):
    """The covariance and the means of daily returns with one common factor, and the members of five sectors."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(500, 1)) * rng.uniform(0.005, 0.015, assets) + rng.normal(
        size=(500, assets)
    ) * rng.uniform(0.005, 0.03, assets)
    return np.cov(returns.T), rng.uniform(1e-4, 1e-3, assets), (np.arange(assets) % 5 == np.arange(5)[:, None]) * 1.0
