"""What the wrappers around an adajax method share."""

from typing import Any

import optax

from adajax._base.trees import Point
from adajax.methods.core.protocol import Method, as_method, rule_of, stays_feasible
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_states
from adajax.sets.geometry import Geometry


def method_and_domain(method: Any, domain: Any) -> tuple[Method, Any]:
    """The checked method, and the wrapper's domain. A wrapper that is given none takes the method's."""
    inner = as_method(method)
    rule = rule_of(inner)
    return inner, rule.domain if domain is None and rule is not None else domain


class Wrapper(Rule):
    inner: Method

    def inner_init(self, x: Point) -> optax.OptState:
        state = self.inner.init(x)
        if not method_states(state):
            raise TypeError(f"`{self.name}` needs an adajax `method`. Wrap an optax optimizer in `projected` first.")
        return state

    def inner_extras(self, geometry: Geometry) -> dict[str, Any]:
        """The wrapped method keeps its own domain, unless the wrapper has one."""
        return self.extras.keywords | ({} if geometry.is_everything else {"domain": geometry})

    def queries_are_feasible(self) -> bool:
        return stays_feasible(self.inner)

    def answer_is_feasible(self) -> bool:
        rule = rule_of(self.inner)
        return rule is not None and rule.answer_is_feasible()

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        return is_minimization
