"""`guarantee`. Each theorem itself is the `error_bound` of its method's rule."""

from typing import Any

import numpy as np

from adajax._base.inputs import as_number, check_choice, is_traced
from adajax._base.pytrees import restore_static_leaves
from adajax.methods.core.protocol import as_method, for_problem, rule_of
from adajax.methods.core.rule import MINIMIZATION
from adajax.problems.base import Problem, check_problem
from adajax.problems.constants import Constants


def guarantee(
    method: Any,
    problem: Problem,
    steps: Any,
    *,
    lipschitz: float | None = None,
    gradient_bound: float | None = None,
    diameter: float | None = None,
    distance: float | None = None,
    strong_monotonicity: float | None = None,
    free_minimum: bool | None = None,
) -> Any:
    """Returns the bound that a method's theorem puts on its error after so many calls of the operator.

    The error is f − f* in a convex minimisation, and the duality gap in a convex-concave game. The manual's page on
    rates and bounds lists the theorems, and the few that bound something else. The constants come from
    `problem.known` and the domain, unless you give them.

    Args:
        method: One of adajax's methods whose theorem has explicit constants, with no wrapper around it. As in
            `solve`, it may be a function that builds one from the `problem`.
        problem: A convex or monotone problem.
        steps: A number of calls, or an array of them. They are converted to the theorem's iterations.
        lipschitz: β, the Lipschitz constant of the operator.
        gradient_bound: G, a bound on the operator's norm, or with noise on its root mean square. Where a method has
            two theorems, giving it selects the one that needs no smoothness.
        diameter: R, or R∞ for `adagrad_diagonal`.
        distance: A bound on the distance from the start to a solution.
        strong_monotonicity: μ.
        free_minimum: Whether the gradient is 0 at a solution, as AdaGrad's theorem for smooth functions needs.

    Returns:
        A NumPy array shaped like `steps`. It is `inf` before the first iteration has ended.

    Raises:
        ValueError: If the method has no such theorem, if a constant is unknown, or if a condition fails.

    Examples:
        >>> game = problems.matrix_game([[1, 0], [0, 1]])  # β = 1 and R = 2
        >>> print(adajax.guarantee(adajax.extragradient(1.0), game, [2, 200]).round(3))
        [2.   0.02]
    """
    rule = rule_of(as_method(for_problem(method, check_problem(problem))))
    numbers = dict(lipschitz=lipschitz, gradient_bound=gradient_bound, diameter=diameter, distance=distance)
    numbers["strong_monotonicity"] = strong_monotonicity
    if is_traced((rule, problem, steps, numbers)):
        raise TypeError("`guarantee` checks its theorem's conditions, so call it outside `jit`, `vmap` and `grad`.")
    if rule is None:
        raise ValueError("`method` has no known theorem. Pass one of adajax's own methods, with no optax wrapper.")
    calls = np.asarray(steps)
    if calls.dtype.kind not in "iuf" or not np.all((calls >= 0) & np.isfinite(calls)):
        raise ValueError(f"`steps` must be a number of calls, at least 0, or an array of them, got {steps!r}.")

    given = {name: as_number(value, name) for name, value in numbers.items() if value is not None}
    if check_choice(free_minimum, "free_minimum", (None, False, True)) is not None:
        given["free_minimum"] = free_minimum
    rule = restore_static_leaves(rule)
    constants = Constants(problem, rule.name, given, np.inf if getattr(rule, "per_coordinate", False) else 2)
    constants.require(rule.solves != MINIMIZATION or constants.is_minimization, "a minimisation")
    with np.errstate(divide="ignore", invalid="ignore"):
        iterations = rule.iterations_in(np.rint(calls.astype(float)))
        return np.where(iterations > 0, rule.error_bound(iterations, constants), np.inf)[()]
