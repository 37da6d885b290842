"""Optimistic steps, for any optax optimizer."""

from typing import Any, NamedTuple

import jax
import optax

from adajax._base import trees
from adajax._base.pytrees import find_all, restore_static_leaves
from adajax._base.trees import Point
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, build, rule_of
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.wrappers import optax_optimizers
from adajax.methods.wrappers.alternating import Alternating
from adajax.methods.wrappers.averaged import Averaged
from adajax.methods.wrappers.base import method_and_domain
from adajax.methods.wrappers.projected import AroundOptimizer, Projected
from adajax.sets.geometry import Geometry


def optimistic(optimizer: Any, domain: Any = None, *, average: Average = "last", penalty: Any = None) -> Method:
    """Makes an optax optimizer step along twice its update less the previous one, which stops it from cycling.

    With u the optimizer's update, the rule is x ← P(x + 2u − u₋), and u₋ = u at the first step. It does the work of
    `extrapolated` with one gradient in place of two. Around SGD this is `optimistic_gda`, and around Adam it is
    optimistic Adam (Daskalakis, Ilyas, Syrgkanis and Zeng, 2018), which does best with a small `b1`.

    Args:
        optimizer: A plain optax optimizer. Given `alternating`, `averaged` or `projected`, it wraps the optimizers
            inside those, so that each player is optimistic about its own turns.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.optimistic(optax.sgd(0.4)), tol=1e-6).converged)
        True
    """
    inner, domain = method_and_domain(optimizer, domain, penalty, "optimizer")
    rule: Any = rule_of(inner)
    if isinstance(rule, Alternating):
        each = tuple(optimistic(own, average=average) for own in restore_static_leaves(rule.optimizers))
        return build(restore_static_leaves(rule).with_options(optimizers=each, domain=domain))
    if isinstance(rule, Averaged):
        inside = optimistic(restore_static_leaves(rule.inner), average=None)
        return build(restore_static_leaves(rule).with_options(inner=inside, domain=domain))
    plain = restore_static_leaves(rule.inner) if isinstance(rule, Projected) else inner
    return build(Optimism(plain, domain=domain, average=average))


@method_state()
class OptimismState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    previous_move: Point
    inner: optax.OptState
    mean: Mean | None


class Optimism(AroundOptimizer):
    name = "optimistic"

    def init(self, x: Point) -> OptimismState:
        inner = self.start_optimizer(x)
        if find_all(inner, lambda node: isinstance(node, optax.MultiStepsState)):
            raise TypeError("`optimistic` needs an `optimizer` that moves at every update. Put `MultiSteps` around it.")
        return OptimismState(zero_count(), optax.tree.zeros_like(x), inner, self.start_mean(x))

    def step(self, g: Point, state: OptimismState, x: Point, geometry: Geometry) -> tuple[Point, OptimismState]:
        def lead(move: Point) -> Point:
            return optax.tree.sub(move, trees.select(state.count == 0, move, state.previous_move))

        x_next, inner, move = optax_optimizers.step(self.inner, g, state.inner, x, geometry, self.extras, lead)
        mean = self.update_mean(state, x, optax_optimizers.last_iterate(inner, x_next, geometry), 1.0)
        return x_next, OptimismState(optax.safe_increment(state.count), move, inner, mean)
