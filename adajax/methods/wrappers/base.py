"""What the wrappers around an adajax method share."""

from typing import Any

import optax

from adajax._base.pytrees import restore_static_leaves
from adajax._base.trees import Point
from adajax.methods.core.protocol import Method, as_method, bound, ready_for_penalty, rule_of, stays_feasible, with_rule
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_states
from adajax.penalties.composite import Composite, geometry_of, penalized
from adajax.problems.oracle import Oracle
from adajax.sets.geometry import Geometry


def method_and_domain(method: Any, domain: Any, penalty: Any, name: str = "method") -> tuple[Method, Any]:
    """The checked method, and the wrapper's domain and penalty. One that it is not given is the method's."""
    inner = as_method(method, name)
    rule = rule_of(inner)
    own = geometry_of(None if rule is None else rule.domain)
    domain, penalty = own.domain if domain is None else domain, own.penalty if penalty is None else penalty
    return inner if penalty is None else ready_for_penalty(inner), penalized(domain, penalty)


def with_geometry(extras: dict[str, Any], geometry: Geometry) -> dict[str, Any]:
    """A wrapped method's extras. Outside a run, it keeps its own domain or penalty if the wrapper has none."""
    if "problem_kind" in extras or type(geometry) not in (Geometry, Composite):
        return extras | {"domain": geometry}
    given = {} if geometry.without_penalty().is_everything else {"domain": geometry.domain}
    given |= {"penalty": geometry.penalty} if geometry.has_penalty else {}
    return {name: extra for name, extra in extras.items() if name != "domain"} | given


class Wrapper(Rule):
    inner: Method

    def inner_init(self, x: Point) -> optax.OptState:
        state = self.inner.init(x)
        if not method_states(state):
            raise TypeError(f"`{self.name}` needs an adajax `method`. Wrap an optax optimizer in `projected` first.")
        return state

    def inner_extras(self, geometry: Geometry) -> dict[str, Any]:
        return with_geometry(self.extras.keywords, geometry)

    def bind(self, oracle: Oracle) -> Rule:
        return self.with_options(inner=bound(restore_static_leaves(self.inner), oracle))

    def rescaled(self, scale: Point) -> Rule:
        return self.with_options(inner=with_rule(restore_static_leaves(self.inner), lambda rule: rule.rescaled(scale)))

    def ready_for_penalty(self) -> Rule:
        return self.with_options(inner=ready_for_penalty(restore_static_leaves(self.inner)))

    def queries_are_feasible(self) -> bool:
        return stays_feasible(self.inner)

    def answer_is_feasible(self) -> bool:
        rule = rule_of(self.inner)
        return rule is not None and rule.answer_is_feasible()

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        return is_minimization
