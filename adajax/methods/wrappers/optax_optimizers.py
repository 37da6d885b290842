"""One way to drive any optax optimizer, including those that depart from the usual protocol."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import optax

from adajax._base import trees
from adajax._base.pytrees import find_all
from adajax._base.trees import Point
from adajax.methods.core.extras import Extras
from adajax.methods.core.protocol import OWN_EXTRAS, Method, without_extras
from adajax.methods.core.states import method_states
from adajax.methods.wrappers import proximal_updates
from adajax.methods.wrappers.proximal_updates import WithSubgradient
from adajax.sets.geometry import Geometry

# The optimizers that no run can drive, by the class of their state.
_REFUSED = {
    optax.contrib.DifferentiallyPrivateAggregateState: (
        "`dpsgd` and `differentially_private_aggregate` need a gradient for each example, but a problem has one "
        "gradient for all. Use them in your own loop."
    ),
}

# These judge or move a point by the loss alone.
_OWN_ITERATES = (
    optax.LookaheadState,
    optax.contrib.ScheduleFreeState,
    optax.contrib.SAMState,
    optax.ScaleByBacktrackingLinesearchState,
    optax.ScaleByZoomLinesearchState,
)


class WithSlowWeights(NamedTuple):
    """The state of `optax.lookahead`, with the second copy of the parameters that it expects its caller to keep."""

    slow: Point
    state: optax.OptState


def init(optimizer: Method, x: Point, wrapper_name: str, expects_penalty: bool) -> optax.OptState:
    state = optimizer.init(x)
    if method_states(state):
        raise TypeError(
            f"`{wrapper_name}` is for plain optax optimizers, but `optimizer` holds an adajax method. "
            f"Give that method the `domain` and use it directly, or put `{wrapper_name}` inside it."
        )
    for kind, reason in _REFUSED.items():
        if _states_of(kind, state):
            raise TypeError(reason)
    if expects_penalty:
        if _states_of(_OWN_ITERATES, state):
            raise ValueError(
                f"`{wrapper_name}` cannot add a `penalty` to an `optimizer` with a line search or with iterates of its "
                "own, such as `lbfgs`, `lookahead`, `sam` or `schedule_free`. Use a plain one, or the default method."
            )
        state = proximal_updates.start(state, x)
    elif _states_of(optax.LookaheadState, state):
        state = WithSlowWeights(x, state)
    return trees.without_weak_types(state)


def step(
    optimizer: Method,
    g: Point,
    state: optax.OptState,
    x: Point,
    geometry: Geometry,
    extras: Extras,
    lead: Callable[[Point], Point] | None = None,
) -> tuple[Point, optax.OptState, Point]:
    """P(x + move), the optimizer's next state, and the move. `lead(move)` is how much further to go."""
    keywords = _keywords_for(optimizer, state, extras)
    if isinstance(state, WithSubgradient):
        d = optax.tree.add(g, state.subgradient)
        updates, after = optimizer.update(d, state.state, x, **keywords)
        state = state._replace(state=trees.cast_like(after, state.state))
        return proximal_updates.step(state, d, trees.cast_like(updates, x), x, geometry, lead)
    if geometry.has_penalty:
        raise ValueError(
            "The wrappers of optax optimizers must know of a `penalty` when they make their state. Inside another "
            "optax wrapper or your own loop, give it to them too, as in `projected(optimizer, penalty=penalty)`."
        )
    if isinstance(state, WithSlowWeights):
        updates, after = optimizer.update(g, state.state, optax.LookaheadParams(x, state.slow), **keywords)
        updates, after = (
            updates.fast,
            WithSlowWeights(geometry.project(optax.tree.add(state.slow, updates.slow)), after),
        )  # type: ignore[union-attr]
    else:
        updates, after = optimizer.update(g, state, x, **keywords)
    move = trees.cast_like(updates, x)
    whole_move = move if lead is None else optax.tree.add(move, lead(move))
    return geometry.step(x, whole_move, -1), trees.cast_like(after, state), move


def last_iterate(state: optax.OptState, x: Point, geometry: Geometry) -> Point:
    """The optimizer's own answer, which for some is not where they take gradients."""
    if isinstance(state, WithSlowWeights):
        return state.slow
    for found in _states_of(optax.contrib.ScheduleFreeState, state):
        if trees.same_shapes(found.z, x):
            return geometry.project(trees.cast_like(optax.contrib.schedule_free_eval_params(found, x), x))
    for found in _states_of(optax.contrib.SAMState, state):
        if found.cache is not None and trees.same_shapes(found.cache, x):  # between its steps, x is perturbed uphill
            return trees.select(found.steps_since_sync == 0, x, found.cache)
    return x


def _keywords_for(optimizer: Method, state: optax.OptState, extras: Extras) -> dict[str, Any]:
    keywords = without_extras(extras.keywords, *OWN_EXTRAS)  # line searches refuse ours
    if "operator_fn" in extras.keywords and _states_of(optax.contrib.SAMState, state):
        keywords.setdefault("grad_fn", lambda x, _: extras.operator(x))
        if not isinstance(state, optax.contrib.SAMState | WithSlowWeights):
            keywords = {"grad_fn": keywords["grad_fn"]}  # a chain hands every extra to `sam`, which takes no other
    if "value_fn" in keywords and _states_of(optax.contrib.HutchinsonState, state):
        keywords.setdefault("obj_fn", keywords["value_fn"])
    parameters = inspect.signature(optimizer.update).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {key: value for key, value in keywords.items() if key in parameters}


def _states_of(kind: type | tuple[type, ...], state: optax.OptState) -> list[Any]:
    return find_all(state, lambda node: isinstance(node, kind))
