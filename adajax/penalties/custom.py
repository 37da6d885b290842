"""A user's own penalty: any object with `value` and `prox`, or a subclass that overrides one of them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adajax._base import trees
from adajax._base.pytrees import as_static_leaves, restore_static_leaves
from adajax._base.tracing import is_library_object, snapshot
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty


class _FromOperations(Penalty):
    def _operations(self) -> dict[str, Callable[..., Any]]:
        """ "value", "prox", and perhaps "prox_in_metric"."""
        raise NotImplementedError

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return "prox_in_metric" in self._operations()

    def _value(self, x: PyTree) -> jax.Array:
        return self._operations()["value"](x)

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        operations = self._operations()
        y = operations["prox"](x, step) if metric is None else operations["prox_in_metric"](x, step, metric)
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(y))


class Custom(_FromOperations):
    """Calls the user's object."""

    _data = ("wrapped",)

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = as_static_leaves(wrapped)

    def _operations(self) -> dict[str, Callable[..., Any]]:
        own = restore_static_leaves(self.wrapped)

        def value(x: PyTree) -> jax.Array:
            found = own.value(x)
            if np.shape(found) != ():
                raise ValueError(f"The `penalty`'s `value` returned shape {np.shape(found)}. Return one number.")
            return trees.scalar(found, x)

        def prox(x: PyTree, step: jax.Array, *metric: PyTree) -> PyTree:
            y = own.prox(x, step, **dict(zip(["metric"], metric, strict=False)))
            if not trees.same_shapes(x, y):
                raise ValueError(
                    f"The `penalty`'s `prox` turned shapes {trees.describe(x)} into {trees.describe(y)}. "
                    "It must return a point like its input."
                )
            return trees.cast_like(y, x)

        takes_metric = (
            own._takes_metric if is_library_object(own.prox) else "metric" in inspect.signature(own.prox).parameters
        )
        found: dict[str, Any] = {"value": value, "prox": prox} | ({"prox_in_metric": prox} if takes_metric else {})
        return {name: jax.default_matmul_precision("highest")(function) for name, function in found.items()}

    def _snapshot(self, x: PyTree) -> Penalty:
        step = trees.max_abs(x)
        examples = {"value": (x,), "prox": (x, step), "prox_in_metric": (x, step, x)}
        found = {name: snapshot(function, *examples[name]) for name, function in self._operations().items()}
        return PenaltySnapshot.tree_unflatten((), [found])


class PenaltySnapshot(_FromOperations):
    """A user's penalty as it was when it was traced, for points of one shape."""

    _data = ("snapshots",)
    snapshots: dict[str, Callable[..., Any]]

    def _operations(self) -> dict[str, Callable[..., Any]]:
        return self.snapshots


def as_penalty(penalty: Any, name: str = "penalty") -> Penalty:
    """A penalty whose private operations agree with the public ones of `penalty`."""
    if isinstance(penalty, type) or not (hasattr(penalty, "value") and hasattr(penalty, "prox")):
        raise TypeError(
            f"`{name}` must be a penalty, got {penalty!r}. Build one, as in `penalties.L1(0.1)`, join several with "
            "`penalties.Product`, or pass an object with the methods `value` and `prox`."
        )
    is_own = isinstance(penalty, Penalty) and is_library_object(penalty.value) and is_library_object(penalty.prox)
    return penalty if is_own else Custom(penalty)
