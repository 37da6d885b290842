"""The measured rate of convergence of one run."""

import numpy as np

_MARGIN = 20  # an error is clear of the floor if it is so many times as large
_AS_STEEP = 0.95  # a tail with this share of the earlier slope is no floor


def highest_floor(values: np.ndarray, residual: float, x_size: float, epsilon: float) -> float:
    """The most that rounding may explain. An error that ends with half of its digits left has truly stalled.

    Args:
        values: The recorded numbers from which the errors come. If all rows are late, they hide how large those were,
            and only the final `residual` beside the size of x shows that the run has arrived.
        epsilon: The machine epsilon.
    """
    if residual <= epsilon**0.75 * x_size:
        return np.inf
    return epsilon**0.5 * np.abs(values[np.isfinite(values)]).max(initial=0)


def measured_rate(steps: np.ndarray, errors: np.ndarray, highest_floor: float) -> float:
    """The exponent p of a fit of c·stepsᵖ to the later rows above the floor, or NaN if there are fewer than two."""
    steps, first = np.unique(steps, return_index=True)  # after an early stop the last row repeats
    is_usable = (steps > 0) & np.isfinite(errors[first])
    steps, errors = steps[is_usable], errors[first][is_usable]
    if len(steps) < 2:
        return np.nan
    last_level = np.median(np.abs(errors[2 * steps >= steps[-1]]))
    is_positive, is_clear = errors > 0, np.logical_and.accumulate(errors > _MARGIN * last_level)
    of_all_rows, of_clear_rows = (_slope(steps[rows], errors[rows]) for rows in (is_positive, is_clear))
    # With no earlier slope to compare, the tail must fall at half of the slowest convex rate.
    steep = -0.25 if np.isnan(of_clear_rows) else _AS_STEEP * of_clear_rows
    still_falls = is_positive.all() and _slope(steps[~is_clear], errors[~is_clear]) < steep
    return of_all_rows if still_falls or last_level > highest_floor else of_clear_rows


def _slope(steps: np.ndarray, errors: np.ndarray) -> float:
    """Over the later half of a logarithmic axis. A row counts by its width there, so its spacing does not matter."""
    if len(steps) < 2:
        return np.nan
    x, y = np.log(steps), np.log(errors)
    later = x >= min((x[0] + x[-1]) / 2, x[-2])
    return np.polyfit(x[later], y[later], 1, w=np.sqrt(np.gradient(x[later])))[0]
