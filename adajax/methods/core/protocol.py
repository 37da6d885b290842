"""Turns a `Rule` into an optax transformation, and runs one update of any transformation."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import required_parameters
from adajax._base.pytrees import as_static_leaves, hide_arrays, restore_static_leaves
from adajax._base.tracing import is_library_function, is_library_object
from adajax._base.trees import Point, PyTree
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import is_method_state
from adajax.penalties.composite import geometry_of
from adajax.problems.oracle import Oracle
from adajax.sets.geometry import Geometry

Method: TypeAlias = optax.GradientTransformationExtraArgs

# What `solve` passes besides the extras that optax knows.
OWN_EXTRAS = ("domain", "operator_fn", "problem_kind", "oracle")


def without_extras(keywords: dict[str, Any], *names: str) -> dict[str, Any]:
    """For an inner method, to which those that are named do not apply."""
    return {name: extra for name, extra in keywords.items() if name not in names}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ExpectsDomain:
    """Marks a method's state on its way through optax's wrappers, some of which drop the extra `domain`."""

    state: Any
    has_penalty: bool = dataclasses.field(metadata=dict(static=True))


def build(rule: Rule) -> Method:
    """Turns a rule into an optax transformation that `solve`, `sweep` and the wrappers accept.

    The transformation is a pytree whose leaves are the rule's float options. The options that all methods share,
    such as `learning_rate`, `domain` and `average`, are checked here.

    Args:
        rule: An instance of a subclass of `Rule`.
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"`rule` must be an instance of a subclass of `extend.Rule`, got {rule!r}. Create one first.")
    checked = rule._checked()
    _check_domain(rule, geometry_of(checked.domain))
    return _as_transformation(checked.ready_for_penalty() if geometry_of(checked.domain).has_penalty else checked)


def _as_transformation(rule: Rule) -> Method:
    hidden = hide_arrays(as_static_leaves(rule))
    return Method(jax.tree_util.Partial(_init, hidden), jax.tree_util.Partial(_update, hidden))


def as_method(method: Any, name: str = "method") -> Method:
    """Any optax transformation, in the form that accepts extra arguments."""
    if hasattr(method, "init") and hasattr(method, "update"):
        if isinstance(method, optax.GradientTransformationExtraArgs):
            return method
        # optax.MultiSteps forwards extras, in both of its forms, though neither has the type that says so.
        is_multi_steps = isinstance(getattr(method.update, "__self__", None), optax.MultiSteps)
        is_plain = isinstance(method, optax.GradientTransformation) and not is_multi_steps
        return optax.with_extra_args_support(method) if is_plain else Method(method.init, method.update)
    if isinstance(method, Rule):
        raise TypeError(f"`{name}` is a `Rule`, which is not yet a method. Pass `extend.build(rule)`.")
    if callable(method):
        called = getattr(method, "__name__", "it")
        raise TypeError(f"`{name}` must be a built method, but is a function. Call it first: `{called}(...)`.")
    raise TypeError(f"`{name}` must be an optax transformation, such as `adajax.ada_peg()`, got {method!r}.")


def asked_for(builder: Any, offered: Collection[str]) -> list[str]:
    """Which of the `offered` names a function that builds a method must be given. A built method asks for none."""
    is_builder = callable(builder) and not hasattr(builder, "update")
    return [name for name in required_parameters(builder) if name in offered] if is_builder else []


def for_problem(method: Any, problem: Any) -> Any:
    """The method, which is first built if it is a function that asks for the `problem`."""
    return method(problem=problem) if asked_for(method, ["problem"]) else method


def rule_of(method: Method) -> Rule | None:
    """The rule of a method that came straight from `build`, with no optax wrapper around it."""
    is_built = getattr(method.update, "func", None) is _update
    return as_static_leaves(method.update.args[0]) if is_built else None  # type: ignore[attr-defined]


def rules_in(method: Method) -> list[Rule]:
    """The method's rule and those that it wraps, as far as no optax wrapper hides them."""
    rule = rule_of(method)
    inner = restore_static_leaves(getattr(rule, "inner", None))
    return [] if rule is None else [rule, *([] if inner is None else rules_in(inner))]


def with_rule(method: Method, change: Callable[[Rule], Rule]) -> Method:
    """The method with `change(rule)` as its rule. One that an optax wrapper hides stays as it is."""
    rule = rule_of(method)
    return method if rule is None or (changed := change(rule)) is rule else _as_transformation(changed)


def ready_for_penalty(method: Method) -> Method:
    """The method, as it must be built if its updates will get a penalty."""
    return with_rule(method, lambda rule: rule.ready_for_penalty())


def bound(method: Method, oracle: Oracle) -> Method:
    return with_rule(method, lambda rule: rule.bind(oracle))


def stays_feasible(method: Method) -> bool:
    rule = rule_of(method)
    return rule is not None and rule.queries_are_feasible()


def is_library_method(method: Method) -> bool:
    """Whether the method runs only adajax's own code, which reads nothing but its options."""
    if getattr(method.update, "func", None) is not _update:
        return False
    rule = method.update.args[0]  # type: ignore[attr-defined]

    def is_own(option: Any) -> bool:
        option = getattr(option, "value", option)
        if isinstance(option, optax.GradientTransformation):
            return is_library_method(option)
        if isinstance(option, tuple):
            return all(map(is_own, option))
        return not callable(option) or is_library_function(option)

    return (
        is_library_object(rule)
        and not geometry_of(rule.domain).has_users_code
        and all(map(is_own, vars(rule).values()))
    )


def advance(method: Method, grads: Point, state: PyTree, params: Point, **extra: Any) -> tuple[Point, PyTree]:
    """One update of any transformation, as (next query point, state).

    For a built rule it skips the detour through `params + (point − params)`, whose rounding can leave the domain.
    """
    if (rule := rule_of(method)) is not None:
        query, state = _step(rule, grads, state, params, extra)
        return trees.cast_like(query, params), state
    if "problem_kind" in extra and not (geometry := geometry_of(extra["domain"])).is_everything:
        mark = functools.partial(_ExpectsDomain, has_penalty=geometry.has_penalty)
        state = jax.tree.map(lambda s: mark(s) if is_method_state(s) else s, state, is_leaf=is_method_state)
    updates, state = method.update(grads, state, params, **extra)
    state = jax.tree.map(lambda s: s.state if _is_marked(s) else s, state, is_leaf=_is_marked)
    return optax.apply_updates(params, updates), state


def _is_marked(node: Any) -> bool:
    return isinstance(node, _ExpectsDomain)


def _init(rule: Rule, params: Point) -> PyTree:
    _check_params(params, rule.name)
    x = trees.widen(params)
    state = as_static_leaves(rule)._for_update(x, {}).init(x)
    if not is_method_state(state):
        raise TypeError(
            f"`{rule.name}.init` returned a {type(state).__name__}. "
            "Return a `NamedTuple` whose class is marked with `@extend.method_state()`."
        )
    # Copies, so that the caller may donate the state and the parameters together.
    return jax.tree.map(jnp.copy, trees.without_weak_types(state))


def _update(rule: Rule, updates: Point, state: PyTree, params: Point = None, **extra: Any) -> tuple[Point, PyTree]:
    rule, is_marked = as_static_leaves(rule), _is_marked(state)
    if is_marked and "domain" not in extra:
        own = geometry_of(rule.domain)
        if own.is_everything or (state.has_penalty and not own.has_penalty):
            name = "penalty" if state.has_penalty else "domain"
            raise ValueError(
                f"`method` holds `{rule.name}` in a wrapper that drops extra arguments, so the problem's {name} cannot "
                f"reach it. Give `{rule.name}` the `{name}` too. If the wrapper is `MultiSteps`, put it outermost."
            )
    query, after = _step(rule, updates, state.state if is_marked else state, params, extra)
    updates = trees.cast_like(optax.tree.sub(query, trees.widen(params)), params)
    return updates, dataclasses.replace(state, state=after) if is_marked else after


def _step(rule: Rule, grads: Point, state: PyTree, params: Point, extra: dict[str, Any]) -> tuple[Point, PyTree]:
    if params is None:
        raise ValueError(f"`{rule.name}` needs `params`. Call `update(grads, state, params)`.")
    _check_params((params, grads), rule.name)
    if not trees.same_shapes(grads, params):
        raise ValueError(
            f"`grads` has shapes {trees.describe(grads)}, but `params` has {trees.describe(params)}. "
            "Pass the operator's value at `params`."
        )
    x, own = trees.widen(params), geometry_of(rule.domain)
    geometry = _geometry_for(own, extra)
    if hasattr(extra.get("penalty"), "prox"):  # the geometry has taken it in
        extra = {name: value for name, value in extra.items() if name != "penalty"}
    _check_domain(rule, geometry)
    if (kind := extra.get("problem_kind")) is not None:
        _check_fits_problem(rule, kind, own, geometry, params)
    return rule._for_update(x, extra).step(trees.cast(grads, trees.working_dtype(x)), state, x, geometry)


def _geometry_for(own: Geometry, extra: dict[str, Any]) -> Geometry:
    """The extras `domain` and `penalty` each override the method's own. A problem's geometry overrides both."""
    domain, penalty = extra.get("domain"), extra["penalty"] if hasattr(extra.get("penalty"), "prox") else None
    if isinstance(domain, Geometry) or "problem_kind" in extra:
        return geometry_of(domain)
    if domain is None and penalty is None:
        return own
    return geometry_of(own.domain if domain is None else domain, own.penalty if penalty is None else penalty)


def _check_domain(rule: Rule, geometry: Geometry) -> None:
    if geometry.has_penalty and not rule.takes_penalty():
        raise ValueError(
            f"`{rule.name}` takes no Euclidean backward step, and so cannot take a `penalty`. Use a method that does, "
            "such as the default, `nesterov` or `gda`, or add a smooth penalty to the function itself."
        )
    if not (rule.takes_domain or geometry.is_everything):
        raise ValueError(
            f"`{rule.name}` has no constrained form and cannot take a `domain`. "
            "Use a method that projects, such as `auto_lbfgs` to minimise or `auto_extragradient` for a game."
        )


def _check_params(params: Point, name: str) -> None:
    for leaf in jax.tree.leaves(params):
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            complex_ = jnp.issubdtype(dtype, jnp.complexfloating)
            remedy = "Split it into real and imaginary parts" if complex_ else "Convert it to floats"
            raise TypeError(f"`{name}` needs real `params`, but a leaf has dtype {dtype}. {remedy}.")


def _check_fits_problem(rule: Rule, kind: str, own: Geometry, geometry: Geometry, params: Point) -> None:
    if rule.solves is not None and kind not in rule.solves:
        raise TypeError(
            f"`method` is `{rule.name}`, which solves a {' or a '.join(rule.solves)}, not a {kind}. "
            "Choose another method, or leave `method` out."
        )
    lacks_domain = geometry.without_penalty().is_everything and not own.without_penalty().is_everything
    if lacks_domain or (own.has_penalty and not geometry.has_penalty):
        name = "domain" if lacks_domain else "penalty"
        raise ValueError(
            f"`{rule.name}` was given a `{name}`, but the problem has none. "
            f"Give the {name} to the problem, so that the certificate accounts for it."
        )
    if not geometry.separates(params):
        raise ValueError(
            f"`method` gives `{rule.name}` only part of the point, but the problem's domain couples that part "
            "to the rest. Use one method for all of it, or a `sets.Product` with the same parts."
        )
