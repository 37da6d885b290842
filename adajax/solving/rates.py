"""The measured rate of convergence of one run."""

import numpy as np

_MARGIN = 20  # an error is clear of the floor if it is so many times as large
_AS_STEEP = 0.95


def measured_rate(steps: np.ndarray, errors: np.ndarray, sizes: np.ndarray, epsilon: float) -> float:
    """The exponent p of a fit of c·stepsᵖ to the later rows, or NaN if there are fewer than two.

    Args:
        sizes: Those of the numbers that each row is known to come from.
    """
    steps, first = np.unique(steps, return_index=True)  # after an early stop the last row repeats
    is_usable = (steps > 0) & np.isfinite(errors[first])
    steps, errors = steps[is_usable], errors[first][is_usable]
    if len(steps) < 2:
        return np.nan
    # An error that ends with half of its digits left has not reached the floor, even if it has stalled.
    last_level = np.median(np.abs(errors[2 * steps >= steps[-1]]))
    may_be_floor = last_level <= epsilon**0.5 * sizes[np.isfinite(sizes)].max(initial=0)
    is_positive, is_clear = errors > 0, np.logical_and.accumulate(errors > _MARGIN * last_level)
    overall, before = (_slope(steps[rows], errors[rows]) for rows in (is_positive, is_clear))
    # An error that has fallen as fast to the very end has not reached it either.
    is_falling = is_positive.all() and _slope(steps[~is_clear], errors[~is_clear]) < _AS_STEEP * before
    return before if may_be_floor and not is_falling else overall


def _slope(steps: np.ndarray, errors: np.ndarray) -> float:
    """Over the later half of a logarithmic axis. A row counts by its width there, so its spacing does not matter."""
    if len(steps) < 2:
        return np.nan
    x, y = np.log(steps), np.log(errors)
    later = x >= min((x[0] + x[-1]) / 2, x[-2])
    return np.polyfit(x[later], y[later], 1, w=np.sqrt(np.gradient(x[later])))[0]
