"""What a theorem needs to know of a problem and of a method's options. Each is checked when a theorem asks for it."""

from typing import Any

import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_dense
from adajax._base.trees import Point
from adajax.problems.base import Minimization, Problem

_ROUNDING = 1e-5  # a step size of 1/β still passes if either was computed in float32


class Constants:
    """Those of one problem, for the method `name`. `given` holds the user's, under the keywords of `guarantee`.

    A given diameter is in the norm `ord`.
    """

    def __init__(self, problem: Problem, name: str, given: dict[str, Any], ord: float) -> None:
        if problem._constraints:
            raise ValueError("No theorem here covers `constraints`. Pass `adajax.lagrangian(problem)` instead.")
        self.problem, self.name, self.given, self.ord = problem, name, given, ord
        self.known, self.geometry = problem.known, problem._geometry()
        self.start: Point = self.geometry.project(problem.x0)
        self.is_minimization, self.is_noisy = isinstance(problem, Minimization), problem._estimate is not None

    def require(self, holds: Any, condition: str) -> None:
        if not holds:
            raise ValueError(f"The theorem of `{self.name}` needs {condition}.")

    def require_at_most(self, value: float, limit: float, name: str, formula: str, remedy: str = "") -> None:
        self.require(
            value <= limit * (1 + _ROUNDING), f"{name} ≤ {formula} = {limit:.6g}, but it is {value:.6g}{remedy}"
        )

    def require_average(self, average: Any, *covered: Any) -> None:
        self.require(average in covered, f"`average={covered[0]!r}`, but the method has {average!r}")

    def require_exact_calls(self) -> None:
        self.require(not self.is_noisy, "exact calls, but the problem has an `estimate`")

    def step_size(self, learning_rate: Any) -> float:
        self.require(
            not callable(learning_rate) and learning_rate > 0, "a constant step size: a positive `learning_rate`"
        )
        return float(learning_rate)

    def short_step_size(self, learning_rate: Any, factor: int = 1, remedy: str = "") -> float:
        """η, which must be at most 1/(factor·β)."""
        eta, formula = self.step_size(learning_rate), "1/β" if factor == 1 else f"1/({factor}β)"
        self.require_at_most(
            eta, 1 / np.float64(factor * self.lipschitz), "the step size `learning_rate`", formula, remedy
        )
        return eta

    @property
    def prefers_smoothness(self) -> bool:
        """Whether to take the theorem for a Lipschitz F, of a method that also has one for a bounded F."""
        return "gradient_bound" not in self.given and self._found("lipschitz", self.known.lipschitz) is not None

    @property
    def lipschitz(self) -> float:
        self.require_exact_calls()
        return self._needed("lipschitz", self.known.lipschitz, "β, the Lipschitz constant of the operator")

    @property
    def strong_monotonicity(self) -> float:
        meaning = "μ > 0, the operator's strong monotonicity"
        return self._needed("strong_monotonicity", self.known.strong_monotonicity or None, meaning)

    def diameter(self, otherwise: Any = None) -> float:
        own = float(self.geometry.diameter(self.start, self.ord))
        meaning = f"R{'∞' * (self.ord != 2)}, the diameter of a set that holds the run and a solution"
        return self._needed("diameter", own if own < np.inf else otherwise, meaning)

    @property
    def _euclidean_diameter(self) -> float:
        if "diameter" not in self.given:
            return float(self.geometry.diameter(self.start))
        return self.given["diameter"] * (1 if self.ord == 2 else self.size**0.5)

    @property
    def distance(self) -> float:
        """From the start to a solution. The diameter bounds it."""
        solution = self.known.solution
        own = self._euclidean_diameter if solution is None else trees.distance(self.start, solution)
        return self._needed("distance", own, "the distance from the start to a solution")

    @property
    def gradient_bound(self) -> float:
        """G. On a bounded set, ‖F(x₀)‖ + βR is one."""
        self.require(not self.geometry.has_penalty, "a problem with no `penalty`")
        self.require(self.is_minimization or not self.is_noisy, "exact calls in a game, but this has an `estimate`")
        own = (
            self.first_slope + self.lipschitz * self._euclidean_diameter
            if self.prefers_smoothness and not self.is_noisy
            else None
        )
        return self._needed("gradient_bound", own, "G, a bound on the norm of the operator")

    @property
    def first_slope(self) -> float:
        return float(trees.norm(self.problem.operator(self.start)))

    @property
    def first_error(self) -> float:
        """f(x₀) − f*, or the bound on it that convexity gives."""
        if self.known.value is not None:
            return float(self.problem.value(self.start) - self.known.value)
        self.require(not self.geometry.has_penalty, "the least value, or a problem with no `penalty`")
        return self.first_slope * self.distance

    @property
    def has_free_minimum(self) -> bool:
        """Whether it is smooth with ∇f(x*) = 0, as far as the user has said or the problem knows."""
        if not self.prefers_smoothness or self.is_noisy or not self.is_minimization or self.geometry.has_penalty:
            return False
        if "free_minimum" in self.given or self.known.solution is None:
            return self.given.get("free_minimum", False)
        rounding = _ROUNDING * self.lipschitz * max(trees.norm(self.known.solution), self.distance)
        return bool(trees.norm(self.problem.operator(self.known.solution)) <= rounding)

    def largest_payoff(self, keyword: str) -> float | None:
        """max|Aᵢⱼ| of a bilinear game plus its largest offset, which on simplices serves as β and as G.

        It is None for any other problem, or if the `keyword` was given.
        """
        is_matrix_game = self.problem._kind == "bilinear game" and self.problem._facts is not None
        if keyword in self.given or not is_matrix_game:
            return None
        offsets = self.problem.operator(optax.tree.zeros_like(self.start))
        return float(np.abs(as_dense(self.problem.args[0])).max() + trees.max_abs(offsets))

    @property
    def size(self) -> int:
        return optax.tree.size(self.start)

    def _found(self, keyword: str, own: Any) -> float | None:
        value = self.given.get(keyword, own)
        return None if value is None or not np.isfinite(value) else float(value)

    def _needed(self, keyword: str, own: Any, meaning: str) -> float:
        value = self._found(keyword, own)
        self.require(value is not None, f"{meaning}, which the problem does not know. Pass `{keyword}=`")
        return value  # type: ignore[return-value]
