"""Constraints and the extragradient look-ahead, for any optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base.trees import Point
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.protocol import Method, as_method, build, ready_for_penalty, rule_of
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, method_states, zero_count
from adajax.methods.core.two_calls import base_point, next_phase
from adajax.methods.wrappers import optax_optimizers
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry


def projected(optimizer: Any, domain: Any = None, *, average: Average = "last", penalty: Any = None) -> Method:
    """Keeps an optax optimizer inside a set, by projecting after every update: x ← P(x + update).

    The projection is Euclidean. After an update that scales each coordinate, as Adam's does, the result is
    feasible, but it may settle at a wrong point unless the set is a box. `adagrad_diagonal` has no such fault.

    With a penalty the step is proximal, gives exact zeros, and settles only at a solution, on any set. The optimizer
    then sees the gradient plus a subgradient of the penalty, and the state holds four more vectors. Around SGD this
    is ISTA.

    Args:
        optimizer: A plain optax optimizer. The last iterate of `schedule_free` is its evaluation point, and that
            of `lookahead` is its slow weights.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> opt = adajax.projected(optax.sgd(1.0), sets.Box(0, 1))
        >>> params = jnp.array([0.5])
        >>> updates, _ = opt.update(jnp.array([4.0]), opt.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.]
    """
    return build(Projected(as_method(optimizer, "optimizer"), domain=penalized(domain, penalty), average=average))


def extrapolated(optimizer: Any, domain: Any = None, *, average: Average = None, penalty: Any = None) -> Method:
    """Gives an optax optimizer the look-ahead of extragradient, which stops it from cycling on a game.

    An iteration takes two updates. With u the optimizer's update, they are x = P(z + u(F(z))) and
    z⁺ = P(z + u(F(x))). The optimizer sees both gradients, so its schedules count updates. Around SGD this is
    `extragradient`, and around Adam it is ExtraAdam (Gidel, Berard, Vignoud, Vincent and Lacoste-Julien, 2019).

    Args:
        optimizer: A plain optax optimizer.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0)
        >>> print(adajax.solve(game, adajax.extrapolated(optax.adam(0.1, b1=0)), tol=1e-3).converged)
        True
    """
    return build(Extrapolated(as_method(optimizer, "optimizer"), domain=penalized(domain, penalty), average=average))


def constrainable(optimizer: Method, x: Point, expects_penalty: bool, average: Average) -> Method:
    """Any transformation, in a form that takes the extra `domain`."""
    is_plain = rule_of(optimizer) is None and not method_states(jax.eval_shape(lambda: optimizer.init(x)))
    method = projected(optimizer, average=average) if is_plain else optimizer
    return ready_for_penalty(method) if expects_penalty else method


@method_state()
class ProjectedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    inner: optax.OptState
    mean: Mean | None


@method_state(answer=lambda state: state.z)
class ExtrapolatedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    z: Point
    inner: optax.OptState
    mean: Mean | None


class AroundOptimizer(Rule):
    inner: Method
    expects_penalty: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.average, str) and self.average == "step":
            raise ValueError(f'`average="step"` needs a step size, which `{self.name}` cannot see. Use "uniform".')

    def ready_for_penalty(self) -> Rule:
        return self.with_options(expects_penalty=True)

    def start_optimizer(self, x: Point) -> optax.OptState:
        return optax_optimizers.init(self.inner, x, self.name, self.expects_penalty)

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        return is_minimization


class Projected(AroundOptimizer):
    name = "projected"

    def init(self, x: Point) -> ProjectedState:
        return ProjectedState(zero_count(), self.start_optimizer(x), self.start_mean(x))

    def step(self, g: Point, state: ProjectedState, x: Point, geometry: Geometry) -> tuple[Point, ProjectedState]:
        x_next, inner, _ = optax_optimizers.step(self.inner, g, state.inner, x, geometry, self.extras)
        mean = self.update_mean(state, x, optax_optimizers.last_iterate(inner, x_next, geometry), 1.0)
        return x_next, ProjectedState(optax.safe_increment(state.count), inner, mean)


class Extrapolated(AroundOptimizer):
    name, alternates = "extrapolated", True

    def init(self, x: Point) -> ExtrapolatedState:
        return ExtrapolatedState(zero_count(), jnp.asarray(False), x, self.start_optimizer(x), self.start_mean(x))

    def step(
        self, g: Point, state: ExtrapolatedState, query: Point, geometry: Geometry
    ) -> tuple[Point, ExtrapolatedState]:
        next_query, inner, _ = optax_optimizers.step(
            self.inner, g, state.inner, base_point(state, query), geometry, self.extras
        )
        return next_query, next_phase(self, state, query, next_query, 1.0, inner=inner)
