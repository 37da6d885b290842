"""A method as a run sees it: two functions and a few facts, with none of the user's objects in them."""

import copy
import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import optax

from adajax._base import trees
from adajax._base.pytrees import Node, Static, as_static_leaves, find_all, restore_static_leaves
from adajax._base.tracing import snapshot
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.defaults.plans import for_optax_optimizer, gathered_columns
from adajax.methods.core.protocol import (
    Method,
    advance,
    as_method,
    bound,
    is_library_method,
    ready_for_penalty,
    rule_of,
    rules_in,
)
from adajax.methods.core.rule import MINIMIZATION, Rule
from adajax.methods.core.states import method_states
from adajax.problems.oracle import Oracle


@dataclasses.dataclass(frozen=True)
class Traits:
    names: tuple[str, ...]  # of the rules and their named choices
    alternates: bool
    answer_is_feasible: bool
    uses_lower_bounds: bool
    check_every: int | None


class Stepper(Node):
    _data = ("init", "update")
    _static = ("traits",)

    def __init__(
        self, init: Callable[[Point], PyTree], update: Callable[..., tuple[Point, PyTree]], traits: Traits
    ) -> None:
        self.init, self.update, self.traits = init, update, traits


def method_checksum(steppers: Iterable[Stepper], state: PyTree) -> int:
    """A checksum of the methods' names and named choices. Their numbers may change when a run resumes."""
    names = [name for stepper in steppers for name in stepper.traits.names]
    names += [type(node).__name__ for node in method_states(state)]
    return zlib.crc32(" ".join(names).encode())


def snapshot_method(method: Any, example: Callable[[], Oracle]) -> Any:
    """The method as it is now, as an argument for compiled code. Only adajax's own methods need no tracing."""
    if method is None:
        return None
    method = as_method(method)
    if is_library_method(method):
        return as_static_leaves(method)
    oracle = example()
    stepper = stepper_for(method, oracle)
    key = oracle.example_sample()
    init = snapshot(stepper.init, oracle.x0)
    call = jax.eval_shape(
        lambda oracle, key: vary_alike((*oracle.query(oracle.x0, key), init(oracle.x0), oracle.x0)), oracle, key
    )
    return Stepper(init, snapshot(stepper.update, oracle, key, *call), stepper.traits)


def bound_stepper(method: Any, oracle: Oracle) -> Stepper:
    """That of what `snapshot_method` gave, or of a default's method, inside a run's trace."""
    return method if isinstance(method, Stepper) else stepper_for(bound(method, oracle), oracle)


def stepper_for(method: Method, oracle: Oracle) -> Stepper:
    """Constrains an optimizer that knows no domain."""
    if rule_of(method) is None:
        method = as_method(restore_static_leaves(method))
        if not method_states(jax.eval_shape(functools.partial(method.init), oracle.x0)):
            method = for_optax_optimizer(method)
    method = ready_for_penalty(method) if oracle.geometry.has_penalty else method
    rule = rule_of(method)
    if oracle.has_rows and rule is not None and rule.solves == MINIMIZATION:
        raise TypeError(
            f"`method` is `{rule.name}`, which cannot find the multipliers of `constraints`. Leave `method` out, or "
            "choose one for games, such as `extragradient`, which then runs on the Lagrangian."
        )
    if oracle.has_rows and rule is not None and not rule.takes_penalty():
        raise TypeError(
            f"`method` is `{rule.name}`, which cannot project the multipliers of `constraints`. Leave `method` out, or "
            "choose one that projects. If all constraints are equations, run it on `adajax.lagrangian(problem)`."
        )
    has_bounds = not oracle.is_stochastic and oracle.geometry.may_have_gap and oracle.values_match_operator
    has_bounds &= not oracle.has_rows and oracle.players is None
    uses_bounds = has_bounds and (oracle.is_gradient if rule is None else rule.uses_lower_bounds(oracle.is_gradient))
    traits = Traits(
        names=_names(as_static_leaves(method)),
        alternates=rule is not None and rule.alternates,
        # A transformation after ours may move the answer, and a user's rule may not keep it in the domain.
        answer_is_feasible=rule is not None and rule.answer_is_feasible(),
        uses_lower_bounds=uses_bounds,
        check_every=None if rule is None else rule.check_every,
    )

    def init(x: Point) -> PyTree:
        return trees.without_weak_types(method.init(x))

    def update(oracle: Oracle, key: Any, value: Any, g: Point, state: PyTree, x: Point) -> tuple[Point, PyTree]:
        geometry = oracle.geometry
        domain = geometry if geometry.has_penalty else geometry.domain
        extra = dict(domain=domain, problem_kind=oracle.played_kind, value=value, grad=g)
        extra["operator_fn"] = lambda x: oracle.query(x, key, is_precise=False)[1]
        if oracle.is_gradient:
            extra["value_fn"] = lambda x: oracle.query(x, key, is_precise=False)[0]
        if oracle.is_program:  # for `interior_point`, if an optax wrapper has hidden it from `bind`
            extra["oracle"] = oracle
        query, after = advance(method, g, state, x, **extra)
        if find_all(after, lambda node: isinstance(node, optax.MaskedState)):  # a part's optimizer may not project
            query = oracle.geometry.project(query)
        _check_same_layout(state, after)
        return query, trees.cast_like(after, state)

    return Stepper(init, update, traits)


def makes_extra_calls(method: Any, oracle: Oracle, stops_early: bool) -> bool:
    """Whether an update calls the problem's function, and not merely in place of the call that it was given."""
    if method is None:
        return stops_early and gathered_columns(oracle) > 0
    if not all(rule.reads_all_of_grads for rule in rules_in(as_method(method))):
        return False
    stepper, calls = stepper_for(as_method(method), oracle), []
    key = oracle.example_sample()

    def noting(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: calls.append(function) or function(*args)  # type: ignore[func-returns-value]

    watched = copy.copy(oracle)
    watched.functions = {name: noting(function) for name, function in oracle.functions.items()}
    stepper.update(watched, key, *oracle.query(oracle.x0, key), stepper.init(oracle.x0), oracle.x0)
    return bool(calls)


def _check_same_layout(before: PyTree, after: PyTree) -> None:
    if not trees.same_shapes(before, after):
        raise TypeError(
            f"An update of `method` turned a state of shapes {trees.describe(before)} into {trees.describe(after)}. "
            "Make its first state as large as the later ones."
        )


def _names(tree: PyTree) -> tuple[str, ...]:
    """Their order is part of the stored format."""
    names: list[Any] = []
    for node in find_all(tree, lambda node: isinstance(node, Rule | Static)):
        names += [node.value] if isinstance(node, Static) else [node.name, *_names(node.tree_flatten()[0])]
    return tuple(name for name in names if isinstance(name, str))
