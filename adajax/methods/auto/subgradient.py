"""Tuning-free non-smooth and noisy minimisation."""

from typing import Any

from adajax.methods.core.averaging import Average
from adajax.methods.core.protocol import Method, build
from adajax.methods.descent.distance_over_gradients import DistanceOverGradients
from adajax.penalties.composite import penalized


def auto_subgradient(*, domain: Any = None, average: Average = "linear", penalty: Any = None) -> Method:
    """The subgradient method with nothing to tune, for convex problems that are non-smooth or noisy.

    The step size is η = r/√Σ‖g‖², where r is the furthest that it has been from x₀. This is `adagrad_norm` with
    the diameter learnt on the way, known as distance over gradients (Ivgi, Hinder and Carmon, 2023). The error of
    the mean falls as 1/√T. From a query that is not finite it goes half way back.

    Args:
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: jnp.abs(x - 3), 0.0, sets.Box(-10, 10))
        >>> print(adajax.solve(problem, adajax.auto_subgradient(), tol=0.01).params.round(1))
        3.0
    """
    return build(DistanceOverGradients(domain=penalized(domain, penalty), average=average))
