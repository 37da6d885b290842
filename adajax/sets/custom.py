"""A user's own set: any object with a `project` method, or a subclass that overrides an operation."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.pytrees import as_static_leaves, restore_static_leaves
from adajax._base.tracing import is_library_object, snapshot
from adajax._base.trees import PyTree
from adajax.sets.base import Set, relative_metric
from adajax.sets.box import Reals

_NO_METRIC = (
    "A per-coordinate method projects in a metric, but the `domain`'s `project` takes no `metric`. "
    "Add that argument, or use a method with one step size."
)


class _FromOperations(Set):
    """A set that is known only by some functions. It fills in those that are missing."""

    def _operations(self) -> dict[str, Callable[..., Any]]:
        """ "project", and any of "project_in_metric", "support", "diameter" and "max_diameter"."""
        raise NotImplementedError

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return "project_in_metric" in self._operations()

    def _has_gap(self, x: PyTree) -> Any:
        return "support" in self._operations() and super()._has_gap(x)

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        if not jax.tree.leaves(x):
            return x
        operations = self._operations()
        if metric is not None and "project_in_metric" not in operations:
            raise TypeError(_NO_METRIC)
        y = operations["project"](x) if metric is None else operations["project_in_metric"](x, relative_metric(metric))
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(y))

    def _support(self, g: PyTree) -> jax.Array:
        return self._number("support", g)

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return self._number("diameter" if ord == 2 else "max_diameter", x)

    def _number(self, name: str, x: PyTree) -> jax.Array:
        if not jax.tree.leaves(x):
            return trees.scalar(0, x)
        return trees.scalar(self._operations().get(name, lambda _: jnp.inf)(x), x)


class Custom(_FromOperations):
    """Calls the user's object."""

    _data = ("wrapped",)
    _static = ("_bounded",)

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = as_static_leaves(wrapped)
        if isinstance(wrapped, Set) and not _overrides(wrapped, "diameter"):
            self._bounded = wrapped._bounded
        else:
            self._bounded = None if hasattr(wrapped, "diameter") else False

    def _operations(self) -> dict[str, Callable[..., Any]]:
        own = restore_static_leaves(self.wrapped)
        found: dict[str, Callable[..., Any]] = {"project": lambda x: _checked_point(own.project(x), x)}
        if "metric" in inspect.signature(own.project).parameters:
            found["project_in_metric"] = lambda x, metric: _checked_point(own.project(x, metric=metric), x)
        # A subclass with its own projection may be another set, for which the inherited support would be wrong.
        if hasattr(own, "support") and (_overrides(own, "support") or not _overrides(own, "project")):
            found["support"] = own.support
        if hasattr(own, "diameter"):
            takes_ord = "ord" in inspect.signature(own.diameter).parameters
            found["diameter"] = (lambda x: own.diameter(x, ord=2)) if takes_ord else own.diameter
            found["max_diameter"] = (lambda x: own.diameter(x, ord=np.inf)) if takes_ord else own.diameter
        return {name: jax.default_matmul_precision("highest")(function) for name, function in found.items()}

    def _snapshot(self, x: PyTree) -> Set:
        snapshots = {}
        for name, function in self._operations().items():
            try:
                snapshots[name] = snapshot(function, *[x] * (2 if name == "project_in_metric" else 1))
            except NotImplementedError:  # a way to say that an optional operation is missing
                if name == "project":
                    raise
        return SetSnapshot.tree_unflatten((self._bounded,), [snapshots])


class SetSnapshot(_FromOperations):
    """A user's set as it was when it was traced, for points of one shape."""

    _data = ("snapshots",)
    _static = ("_bounded",)
    snapshots: dict[str, Callable[..., Any]]

    def _operations(self) -> dict[str, Callable[..., Any]]:
        return self.snapshots


def _checked_point(y: PyTree, x: PyTree) -> PyTree:
    if not trees.same_shapes(x, y):
        raise ValueError(
            f"The `domain`'s `project` turned shapes {trees.describe(x)} into {trees.describe(y)}. "
            "It must return a point like its input."
        )
    return trees.cast_like(y, x)


def _overrides(domain: Any, name: str) -> bool:
    """Whether the operation `name` is the user's own code."""
    return not is_library_object(getattr(domain, name))


def checked_set(domain: Any, name: str = "domain") -> Any:
    """The user's set itself, with `Reals` for None."""
    if domain is None:
        return Reals()
    if isinstance(domain, type) or not hasattr(domain, "project"):
        raise TypeError(
            f"`{name}` must be a set, got {domain!r}. Build one, as in `sets.Simplex()`, join several with "
            "`sets.Product`, or pass an object with a `project` method."
        )
    return domain if isinstance(domain, Set) else Custom(domain)


def as_set(domain: Any, name: str = "domain") -> Set:
    """A set whose private operations agree with the public ones of `domain`."""
    domain = checked_set(domain, name)
    return Custom(domain) if any(_overrides(domain, name) for name in ("project", "support", "diameter")) else domain
