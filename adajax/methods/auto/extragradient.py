"""The tuning-free method for monotone variational inequalities and min-max problems."""

from typing import Any

from adajax._base.trees import Scalar
from adajax.methods.core.averaging import Average
from adajax.methods.core.contraction import ProjectionContraction
from adajax.methods.core.protocol import Method, build
from adajax.penalties.composite import penalized


def auto_extragradient(
    *, initial_step: Scalar | None = None, domain: Any = None, average: Average = None, penalty: Any = None
) -> Method:
    """Extragradient with nothing to tune, for a monotone Lipschitz F. It evaluates only feasible points.

    It sets x = P(z − ηF(z)) and L = ‖F(x) − F(z)‖/‖x − z‖. If ηL > 0.95, or F(x) is not finite, it tries again with
    a shorter η. Otherwise it takes the projection and contraction step z⁺ = P(z − αηF(x)), where
    d = z − x − η(F(z) − F(x)) and α = 1.6⟨z − x, d⟩/‖d‖². That step brings z nearer to every solution. Then
    η ← min(1.2η, 0.7/L).

    Args:
        initial_step: The first step size. By default it moves x by about a thousandth of its size.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> print(adajax.solve(problems.nash_cournot(), adajax.auto_extragradient()).params.round(1))
        [36.9 41.8 43.7 42.7 39.2]
    """
    return build(ProjectionContraction(initial_step, domain=penalized(domain, penalty), average=average))
