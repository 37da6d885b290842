"""Optimistic gradient descent-ascent."""

from typing import Any, NamedTuple

import jax
import optax

from adajax._base import trees
from adajax._base.trees import Point
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def optimistic_gda(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = "last", penalty: Any = None
) -> Method:
    """Optimistic GDA, which does the work of extragradient with one call an iteration.

    The rule is z ← P(z − η(2F(z) − F(z₋))), with F(z₋) = F(z) at the first step. At a step size below 1/(2β), the
    last iterate converges linearly on bilinear games (Mokhtari, Ozdaglar and Pattathil, 2019).

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.optimistic_gda(0.4), tol=1e-6).converged)
        True
    """
    return build(Optimistic(learning_rate, domain=penalized(domain, penalty), average=average))


@method_state()
class OptimisticState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    previous_operator: Point
    mean: Mean | None


class Optimistic(Rule):
    learning_rate: optax.ScalarOrSchedule

    name = "optimistic_gda"

    def init(self, z: Point) -> OptimisticState:
        return OptimisticState(zero_count(), optax.tree.zeros_like(z), self.start_mean(z))

    def step(self, g: Point, state: OptimisticState, z: Point, geometry: Geometry) -> tuple[Point, OptimisticState]:
        eta, previous = (
            self.rate(self.learning_rate, state.count),
            trees.select(state.count == 0, g, state.previous_operator),
        )
        z_next = geometry.step(z, trees.lerp(g, previous, -1), eta)  # along 2F(z) − F(z₋)
        return z_next, OptimisticState(
            optax.safe_increment(state.count), g, self.update_mean(state, z_next, z_next, eta)
        )
