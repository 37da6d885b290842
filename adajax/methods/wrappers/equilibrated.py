"""Running any method in the units that suit the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_number
from adajax._base.trees import Point, Scalar
from adajax._base.waiting import when_in_step
from adajax.methods.core import equilibration
from adajax.methods.core.equilibration import Equilibration
from adajax.methods.core.protocol import Method, advance, build, rule_of, with_rule
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import find_answer, method_state, zero_count
from adajax.methods.wrappers.base import Wrapper, method_and_domain
from adajax.problems.oracle import Oracle
from adajax.problems.structure import is_sequential_game
from adajax.sets.geometry import Geometry

# A method with no memory of the curvature cannot make up for a rough scale, so it gets more probes in a batch.
_BATCH, _REFRESH_GROWTH = 8, 4
_HELD, _SLIGHT = 0.5, 0.02  # shares of a probe's length, and of the terms of its curvature


def equilibrated(method: Any, *, after: Scalar = 100, domain: Any = None, penalty: Any = None) -> Method:
    """Makes a method indifferent to the units of the variables, by running it in rescaled coordinates.

    If a run lasts `after` updates, it spends 8 to 64 calls on small perturbations of its latest point. The
    responses give a scale for each coordinate, in which all rows of the operator's Jacobian are about equally
    long. For a matrix game this is Ruiz's equilibration. In a bilinear game it leaves the balance of the two players
    open, so their points are made equally large. If that scale differs from the one in use, the method starts again
    from its answer in the new coordinates. The measurement is repeated each time the run has become four times as
    long. F must be smooth and free of noise, and the method should adapt its own step size.

    On a sequential game, `solve` lets it compute the scale from the payoffs and the current strategies, with no calls.

    Args:
        method: An adajax method, alone or inside optax wrappers.
        after: The number of updates before the first measurement.
        domain: A set to stay in. By default it is that of `method`.
        penalty: A penalty to add to the objective. By default it is that of `method`.

    Examples:
        >>> game = problems.matrix_game([[2e3, -1e3, 1e2], [-1, 1, 0.1], [0, -1e-2, 1e-2]])
        >>> print(adajax.solve(game, adajax.equilibrated(adajax.auto_bilinear()), tol=1e-3).converged)
        True
    """
    inner, domain = method_and_domain(method, domain, penalty)
    return build(Equilibrated(inner, as_number(after, "after"), domain=domain))


class Pause(NamedTuple):
    """A search for the scale around one point, while the inner method waits."""

    search: Equilibration
    point: Point
    operator: Point


def _answer(state: Any) -> Point:
    return optax.tree.div(find_answer(state.inner, state.inner_query), state.scale)


@method_state(answer=_answer)
class EquilibratedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    last_search: jax.Array  # the count at its end
    searching: jax.Array  # whether the query point is a probe
    scale: Point  # powers of two, which rescale without rounding
    inner: optax.OptState  # in the coordinates scale·x, like the next field
    inner_query: Point
    pause: Pause


def _curvature_along(move: Point, change: Point, operator: Point) -> jax.Array:
    """The sign of F's curvature along a probe. It is 0 if F only turns, as in a bilinear game."""
    noise = _SLIGHT * trees.abs_vdot(move, change) + 16 * trees.epsilon(move) * trees.abs_vdot(move, operator)
    curvature = trees.vdot(move, change)
    return jnp.where(jnp.abs(curvature) > noise, jnp.sign(curvature), 0)


def _are_held(move: Point, scale: Point, is_curved: jax.Array) -> Point:
    """The entries that the domain kept from moving by about 1/scale. None count if F has no curvature to hide."""
    return jax.tree.map(lambda move, scale: is_curved & (jnp.abs(move) * scale < _HELD), move, scale)


def _no_softer_where_held(scale: jax.Array, is_held: jax.Array) -> jax.Array:
    """An entry that the domain held back has not shown its own curvature, which it will meet once it is free."""
    softest = jnp.min(scale, where=~is_held, initial=jnp.inf)
    return jnp.maximum(scale, jnp.where(softest < jnp.inf, softest, 0))


class Equilibrated(Wrapper):
    after: Scalar
    term_sums: Callable[[Point], Point] | None = None

    name = "equilibrated"

    def bind(self, oracle: Oracle) -> Rule:
        """A probe cannot move a sequence that is never reached, so in a sequential game it reads the payoffs."""
        knows_payoffs = oracle.ready_made is not None and is_sequential_game(oracle)
        return super().bind(oracle).with_options(term_sums=oracle.term_sums if knows_payoffs else None)

    def rescaled(self, scale: Point) -> Rule:
        return super().rescaled(scale).with_options(term_sums=None)

    def init(self, x: Point) -> EquilibratedState:
        ones = optax.tree.ones_like(x)
        pause = Pause(equilibration.start(x, ones), x, optax.tree.zeros_like(x))
        return EquilibratedState(zero_count(), zero_count(), jnp.asarray(False), ones, self.inner_init(x), x, pause)

    def step(self, g: Point, state: EquilibratedState, x: Point, geometry: Geometry) -> tuple[Point, EquilibratedState]:
        scale, count = state.scale, trees.scalar(state.count, x)
        extras = self._scaled_extras(scale) | {"domain": geometry.scaled(scale)}
        method = with_rule(self.inner, lambda rule: rule.rescaled(scale))
        moved = advance(method, optax.tree.div(g, scale), state.inner, optax.tree.mul(x, scale), **extras)
        query, inner = trees.select(state.searching, (state.inner_query, state.inner), moved)
        state = state._replace(count=optax.safe_increment(state.count), inner=inner, inner_query=query)
        is_due = count >= jnp.maximum(self.after, _REFRESH_GROWTH * trees.scalar(state.last_search, x))
        unchanged = optax.tree.div(query, scale), state
        if (term_sums := self.term_sums) is not None:
            return when_in_step(is_due, lambda: self._compute(term_sums, state, geometry), unchanged)
        return when_in_step(state.searching | is_due, lambda: self._search(g, state, x, geometry), unchanged)

    def _scaled_extras(self, scale: Point) -> dict[str, Any]:
        extras = dict(self.extras.keywords)
        if extras.get("operator_fn") is not None:
            extras["operator_fn"] = equilibration.in_coordinates(scale, self.extras.operator)
        if extras.get("value_fn") is not None:
            extras["value_fn"] = lambda u: self.extras.objective(optax.tree.div(u, scale))
        if extras.get("grad") is not None:
            extras["grad"] = optax.tree.div(extras["grad"], scale)
        return extras

    def _rescaled(self, state: EquilibratedState, found: Point, is_due: Any) -> EquilibratedState:
        """The state in which the inner method starts again in the scale `found`, if that differs from its own."""
        scale = equilibration.normalized(found)
        restart = optax.tree.mul(_answer(state), scale)
        scale, inner, query = trees.select(
            is_due & equilibration.differs(found, state.scale),
            (scale, self.inner.init(restart), restart),
            (state.scale, state.inner, state.inner_query),
        )
        return state._replace(scale=scale, inner=inner, inner_query=query)

    def _compute(
        self, term_sums: Callable[[Point], Point], state: EquilibratedState, geometry: Geometry
    ) -> tuple[Point, EquilibratedState]:
        """Finds the scale from the problem's own entries, with no probes."""
        found = equilibration.scale_of_strategies(_answer(state), term_sums)
        state = self._rescaled(state, equilibration.power_of_two(geometry.usable_scale(found)), is_due=True)
        return optax.tree.div(state.inner_query, state.scale), state._replace(last_search=state.count)

    def _search(
        self, g: Point, state: EquilibratedState, x: Point, geometry: Geometry
    ) -> tuple[Point, EquilibratedState]:
        """Starts, continues or ends a search for the scale."""
        if (rule := rule_of(self.inner)) is not None and not rule.reads_all_of_grads:
            g = self.extras.operator(x)
        search, point, operator = state.pause
        length = equilibration.probe_length(search, point, operator, None)
        move, change = optax.tree.sub(x, point), optax.tree.sub(g, operator)
        curvature = _curvature_along(move, change, operator)
        are_held = _are_held(move, optax.tree.scale(1 / length, search.scale), curvature > 0)
        search, is_done = equilibration.take_in(search, change, operator, length, _BATCH)
        is_free = (curvature == 0) & (search.probes % _BATCH == 0)
        search = search._replace(scale=equilibration.balanced(search.scale, point, geometry, is_free))
        search = search._replace(scale=jax.tree.map(_no_softer_where_held, search.scale, are_held))
        guess = equilibration.uniform_scale(optax.tree.mul(x, state.scale), optax.tree.div(g, state.scale), Geometry())
        fresh = Pause(equilibration.start(x, optax.tree.mul(guess, state.scale)), x, g)
        search, point, operator = pause = trees.select(state.searching, Pause(search, point, operator), fresh)
        is_done = jnp.where(state.searching, is_done, ~trees.all_finite(g))

        found = equilibration.power_of_two(geometry.usable_scale(search.scale))
        state = self._rescaled(state, found, is_done & state.searching)

        probe = equilibration.perturbed(search, point, equilibration.probe_length(search, point, operator, None))
        probe = optax.tree.div(geometry.scaled(found).project(optax.tree.mul(probe, found)), found)
        last_search = jnp.where(is_done & state.searching, state.count, state.last_search)
        state = state._replace(last_search=last_search, searching=~is_done, pause=pause)
        return trees.select(is_done, optax.tree.div(state.inner_query, state.scale), probe), state
