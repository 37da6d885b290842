"""Mirror descent and mirror prox."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import check_choice
from adajax._base.players import joined_like, parts_of
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Average, Mean, Sum, add, start_sum
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.core.two_calls import base_point, next_phase
from adajax.penalties.composite import geometry_of, penalized
from adajax.problems.constants import Constants
from adajax.sets import Product, Simplex
from adajax.sets.base import Set
from adajax.sets.geometry import Geometry
from adajax.sets.strategies import Strategies

MirrorMap = Literal["entropic", "euclidean"]

_NO_SIMPLEX = (
    "`{name}` with the entropic map needs a `domain` that is a simplex or a product with one, and that one cannot "
    'take a `penalty`. Pass such a domain, a treeplex, or `mirror_map="euclidean"`.'
)


def mirror_descent(
    learning_rate: optax.ScalarOrSchedule,
    *,
    mirror_map: MirrorMap = "entropic",
    domain: Any = None,
    average: Average = "uniform",
    penalty: Any = None,
) -> Method:
    """Mirror descent, whose error on a simplex grows only with the logarithm of the dimension.

    x⁺ minimises η⟨g, y⟩ plus the Bregman divergence of y from x. With the entropic map that is x⁺ ∝ x·exp(−ηg).
    From the uniform start, and at η = √(2 ln d / T)/G∞, the error of the mean is at most G∞√(2 ln d / T) (Beck and
    Teboulle, 2003). A weight that starts at 0 is raised to the rounding unit, so that it can grow.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        mirror_map: `"entropic"`, or `"euclidean"`, which gives `gradient_descent`. On a product, the entropy applies
            to each simplex that has no penalty, and the other factors take Euclidean steps.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> problem = adajax.Minimization(lambda x: x[0], [0.5, 0.5], sets.Simplex())
        >>> print(adajax.solve(problem, adajax.mirror_descent(1.0), tol=1e-2).converged)
        True
    """
    return build(
        MirrorDescent(learning_rate, _is_entropic(mirror_map), domain=penalized(domain, penalty), average=average)
    )


def mirror_prox(
    learning_rate: optax.ScalarOrSchedule,
    *,
    mirror_map: MirrorMap = "entropic",
    domain: Any = None,
    average: Average = "uniform",
    penalty: Any = None,
) -> Method:
    """Mirror prox, for games on simplices: `extragradient` with both steps taken as in `mirror_descent`.

    An iteration takes two updates. On an m × n matrix game, at η = 1/max|Aᵢⱼ|, the duality gap of the mean is at
    most max|Aᵢⱼ|·ln(mn)/T (Nemirovski, 2004). On a treeplex the entropy is dilated: it is the sum of each
    information set's own, weighted by the probability of getting there.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        mirror_map: `"entropic"`, or `"euclidean"`, which gives `extragradient`. On a product, the entropy applies to
            each simplex that has no penalty, and the other factors take Euclidean steps.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = problems.matrix_game([[2, -1], [-1, 1]])
        >>> print(adajax.solve(game, adajax.mirror_prox(0.5), tol=1e-3).converged)
        True
    """
    return build(
        MirrorProx(learning_rate, _is_entropic(mirror_map), domain=penalized(domain, penalty), average=average)
    )


def _is_entropic(mirror_map: MirrorMap) -> bool:
    return check_choice(mirror_map, "mirror_map", ("entropic", "euclidean")) == "entropic"


@method_state()
class MirrorDescentState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    log_x: Sum | None  # entropic only: in logarithms a weight of 1e-9, or of e⁻¹⁰⁰⁰, can still grow back
    mean: Mean | None


@method_state(answer=lambda state: state.z)
class MirrorProxState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    looking_ahead: jax.Array
    z: Point
    log_z: Sum | None
    mean: Mean | None


class _Mirror(Rule):
    learning_rate: optax.ScalarOrSchedule
    entropic: bool

    def __post_init__(self) -> None:
        own = geometry_of(self.domain)
        if self.entropic and own.has_penalty and not isinstance(own.domain, Product):
            raise ValueError(_NO_SIMPLEX.format(name=self.name))

    def start_logarithm(self, x: Point) -> Sum | None:
        if not self.entropic:
            return None
        least = trees.epsilon((x, trees.scalar(0, x))) * jnp.where(trees.max_abs(x) > 0, trees.max_abs(x), 1)
        return start_sum(jax.tree.map(lambda leaf: jnp.log(jnp.where(leaf <= 0, least, leaf)), x))

    def mirror_step(
        self, x: Point, log_x: Sum | None, g: Point, eta: Scalar, geometry: Geometry, is_first: Any
    ) -> tuple[Point, Sum | None]:
        """The backward step, with the Bregman divergence in place of the squared distance."""
        if log_x is None:
            return geometry.step(x, g, eta), None
        if not _has_simplex(geometry, x):
            raise ValueError(_NO_SIMPLEX.format(name=self.name))
        log_x = log_x._replace(value=trees.select(is_first, Strategies(geometry).logits(log_x.value), log_x.value))
        return _step_by_parts(x, log_x, g, eta, geometry)

    def divergence_in_theorem(self, constants: Constants) -> tuple[float, int]:
        """The largest divergence of any point from the start, and the number of simplices."""
        constants.require_average(self.average, "uniform", "step")
        starts = jax.tree.leaves(constants.start)
        simplices = find_all(
            constants.geometry.domain, lambda node: isinstance(node, Set) and type(node) is not Product
        )
        are_plain = all(type(own) is Simplex and own.axis is None and own.total == 1 for own in simplices)
        are_plain &= len(simplices) == len(starts) and not constants.geometry.has_penalty
        constants.require(self.entropic and are_plain, "the entropic map, and a plain `Simplex()` for each leaf")
        constants.require(all(np.min(start) > 0 for start in starts), "a start with no weight of 0")
        return -sum(np.log(float(np.min(start))) for start in starts), len(starts)


def _has_simplex(geometry: Geometry, x: Point) -> bool:
    return Strategies(geometry).has_entropy or any(map(_has_simplex, geometry.split(x) or (), parts_of(x).values()))


def _step_by_parts(x: Point, log_x: Sum, g: Point, eta: Scalar, geometry: Geometry) -> tuple[Point, Sum]:
    if not jax.tree.leaves(x):
        return x, log_x
    if (domain := Strategies(geometry)).has_entropy:
        moved = add(log_x, optax.tree.scale(-eta, g))
        # Keeping the largest logarithm at 0 keeps the large weights accurate.
        moved = add(moved, optax.tree.scale(-1, domain.softmax(moved.value)[1]))
        return domain.softmax(moved.value)[0], moved
    if not _has_simplex(geometry, x):
        return geometry.step(x, g, eta), log_x
    parts = zip(geometry.split(x) or (), *(parts_of(tree).values() for tree in (x, *log_x, g)), strict=True)
    steps = [_step_by_parts(part, Sum(value, error), slope, eta, own) for own, part, value, error, slope in parts]
    points, logs = zip(*steps, strict=True)
    return joined_like(x, points), Sum(*(joined_like(x, field) for field in zip(*logs, strict=True)))


class MirrorDescent(_Mirror):
    name = "mirror_descent"

    def init(self, x: Point) -> MirrorDescentState:
        return MirrorDescentState(zero_count(), self.start_logarithm(x), self.start_mean(x))

    def step(
        self, g: Point, state: MirrorDescentState, x: Point, geometry: Geometry
    ) -> tuple[Point, MirrorDescentState]:
        eta = self.rate(self.learning_rate, state.count)
        x_next, log_x = self.mirror_step(x, state.log_x, g, eta, geometry, state.count == 0)
        return x_next, MirrorDescentState(
            optax.safe_increment(state.count), log_x, self.update_mean(state, x, x_next, eta)
        )

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        """G bounds the largest entry of the operator, and so also if it bounds the length."""
        (divergence, simplices), eta = self.divergence_in_theorem(constants), constants.step_size(self.learning_rate)
        slope = constants.largest_payoff("gradient_bound") or constants.gradient_bound
        return divergence / (eta * iterations) + simplices * eta * slope**2 / 2


class MirrorProx(_Mirror):
    name, alternates = "mirror_prox", True

    def init(self, x: Point) -> MirrorProxState:
        return MirrorProxState(zero_count(), jnp.asarray(False), x, self.start_logarithm(x), self.start_mean(x))

    def step(self, g: Point, state: MirrorProxState, query: Point, geometry: Geometry) -> tuple[Point, MirrorProxState]:
        eta = self.rate(self.learning_rate, state.count)
        next_query, log_next = self.mirror_step(
            base_point(state, query), state.log_z, g, eta, geometry, state.count == 0
        )
        log_z = trees.select(state.looking_ahead, log_next, state.log_z)
        return next_query, next_phase(self, state, query, next_query, eta, log_z=log_z)

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        """β may be that from the 1-norm to the largest entry, which is smaller than the Euclidean one."""
        (divergence, _), eta = self.divergence_in_theorem(constants), constants.step_size(self.learning_rate)
        beta = constants.largest_payoff("lipschitz") or constants.lipschitz
        constants.require_at_most(eta, 1 / beta, "the step size `learning_rate`", "1/β")
        return divergence / (eta * iterations)
