"""Turns a `Rule` into an optax transformation, and runs one update of any transformation."""

import dataclasses
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.pytrees import as_static_leaves, hide_arrays, restore_static_leaves
from adajax._base.tracing import is_library_function, is_library_object
from adajax._base.trees import Point, PyTree
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import is_method_state
from adajax.sets.geometry import Geometry

Method: TypeAlias = optax.GradientTransformationExtraArgs

# What `solve` passes besides the extras that optax knows.
OWN_EXTRAS = ("domain", "operator_fn", "change_fn", "problem_kind")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ExpectsDomain:
    """Marks a method's state on its way through optax's wrappers, some of which drop the extra `domain`."""

    state: Any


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
    _check_domain(rule, Geometry(checked.domain))
    hidden = hide_arrays(checked)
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


def rule_of(method: Method) -> Rule | None:
    """The rule of a method that came straight from `build`, with no optax wrapper around it."""
    is_built = getattr(method.update, "func", None) is _update
    return as_static_leaves(method.update.args[0]) if is_built else None  # type: ignore[attr-defined]


def rules_in(method: Method) -> list[Rule]:
    """The method's rule and those that it wraps, as far as no optax wrapper hides them."""
    rule = rule_of(method)
    inner = restore_static_leaves(getattr(rule, "inner", None))
    return [] if rule is None else [rule, *([] if inner is None else rules_in(inner))]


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
        return not callable(option) or is_library_function(option)

    return (
        is_library_object(rule) and not Geometry(rule.domain).has_users_code and all(map(is_own, vars(rule).values()))
    )


def advance(method: Method, grads: Point, state: PyTree, params: Point, **extra: Any) -> tuple[Point, PyTree]:
    """One update of any transformation, as (next query point, state).

    For a built rule it skips the detour through `params + (point − params)`, whose rounding can leave the domain.
    """
    if (rule := rule_of(method)) is not None:
        query, state = _step(rule, grads, state, params, extra)
        return trees.cast_like(query, params), state
    if "problem_kind" in extra and not _as_geometry(extra["domain"]).is_everything:
        state = jax.tree.map(lambda s: _ExpectsDomain(s) if is_method_state(s) else s, state, is_leaf=is_method_state)
    updates, state = method.update(grads, state, params, **extra)
    state = jax.tree.map(lambda s: s.state if _is_marked(s) else s, state, is_leaf=_is_marked)
    return optax.apply_updates(params, updates), state


def _is_marked(node: Any) -> bool:
    return isinstance(node, _ExpectsDomain)


def _as_geometry(domain: Any) -> Geometry:
    return domain if isinstance(domain, Geometry) else Geometry(domain)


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
    if is_marked and "domain" not in extra and Geometry(rule.domain).is_everything:
        raise ValueError(
            f"`method` holds `{rule.name}` in a wrapper that drops extra arguments, so the problem's domain cannot "
            f"reach it. Give `{rule.name}` the `domain` too. If the wrapper is `MultiSteps`, put it outermost."
        )
    query, state = _step(rule, updates, state.state if is_marked else state, params, extra)
    updates = trees.cast_like(optax.tree.sub(query, trees.widen(params)), params)
    return updates, _ExpectsDomain(state) if is_marked else state


def _step(rule: Rule, grads: Point, state: PyTree, params: Point, extra: dict[str, Any]) -> tuple[Point, PyTree]:
    if params is None:
        raise ValueError(f"`{rule.name}` needs `params`. Call `update(grads, state, params)`.")
    _check_params((params, grads), rule.name)
    if not trees.same_shapes(grads, params):
        raise ValueError(
            f"`grads` has shapes {trees.describe(grads)}, but `params` has {trees.describe(params)}. "
            "Pass the operator's value at `params`."
        )
    x, own = trees.widen(params), Geometry(rule.domain)
    geometry = own if extra.get("domain") is None else _as_geometry(extra["domain"])
    _check_domain(rule, geometry)
    if (kind := extra.get("problem_kind")) is not None:
        _check_fits_problem(rule, kind, own, geometry, params)
    return rule._for_update(x, extra).step(trees.cast(grads, trees.working_dtype(x)), state, x, geometry)


def _check_domain(rule: Rule, geometry: Geometry) -> None:
    if not (rule.takes_domain or geometry.is_everything):
        raise ValueError(
            f"`{rule.name}` has no constrained form and cannot take a `domain`. "
            "Use a method that projects, such as `auto_lbfgs` or `auto_extragradient`."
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
    if geometry.is_everything and not own.is_everything:
        raise ValueError(
            f"`{rule.name}` was given a `domain`, but the problem has none. "
            "Give the domain to the problem, so that the certificate accounts for it."
        )
    if not geometry.separates(params):
        raise ValueError(
            f"`method` gives `{rule.name}` only part of the point, but the problem's domain couples that part "
            "to the rest. Use one method for all of it, or a `sets.Product` with the same parts."
        )
