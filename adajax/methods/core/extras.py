"""The keyword arguments of one update."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adajax._base import trees
from adajax._base.trees import Point


class Extras:
    """What the caller passed to `update` besides the gradient. `solve` supplies all that applies to its problem.

    Attributes:
        keywords: All of them by name, for a rule that wraps another method.
    """

    def __init__(self, method_name: str, keywords: dict[str, Any], dtype: np.dtype) -> None:
        self.keywords, self._method_name, self._dtype = keywords, method_name, dtype

    @property
    def value(self) -> jax.Array | None:
        """The objective at the query point, or None if the caller gave no `value`."""
        return self.keywords.get("value")

    @property
    def objective(self) -> Callable[[Point], jax.Array]:
        """The objective as a function. Reading it raises if the caller gave no `value_fn`."""
        return self._function("value_fn", "loss")

    @property
    def operator(self) -> Callable[[Point], Point]:
        """The operator F as a function. Reading it raises if the caller gave no `operator_fn`."""
        return self._function("operator_fn", "F")

    @property
    def gradient(self) -> Callable[[Point], Point]:
        """The gradient of the objective as a function, from `operator_fn` or else from `value_fn`."""
        return jax.grad(self.objective) if self.keywords.get("operator_fn") is None else self.operator

    def are_finite(self, g: Point) -> jax.Array:
        """Whether this call gave finite numbers. The value counts too, since log(x) has a finite slope at x < 0.

        Args:
            g: The gradient of this call.
        """
        return trees.all_finite((g, self.value))

    def _function(self, name: str, example: str) -> Callable[[Point], Any]:
        """As in optax, the function receives the other extras that it names."""
        function = self.keywords.get(name)
        if function is None:
            raise ValueError(
                f"`{self._method_name}` needs `{name}`. Call `update(grads, state, params, {name}={example})`, "
                "or use `adajax.solve`, which supplies it."
            )
        named = list(inspect.signature(function).parameters)[1:]
        keywords = {key: self.keywords[key] for key in named if key in self.keywords}
        return lambda x: trees.cast(function(x, **keywords), self._dtype)
