"""One set for each part of a point."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.players import parts_of
from adajax._base.pytrees import find_all
from adajax._base.trees import PyTree
from adajax.sets.base import Set, align
from adajax.sets.box import Reals
from adajax.sets.custom import Custom, as_set


def _is_factor(node: Any) -> bool:
    return node is None or hasattr(node, "project")


class Product(Set):
    """Each part of the point lies in its own set.

    Args:
        tree_of_sets: A pytree of sets that is a prefix of the point. `None` leaves a part free.

    Examples:
        >>> domain = sets.Product({"weights": sets.Simplex(), "bias": None})
        >>> print(domain.project({"weights": [2.0, 2.0], "bias": 5.0})["weights"])
        [0.5 0.5]
    """

    _data = ("factors",)

    def __init__(self, tree_of_sets: PyTree) -> None:
        self.factors = jax.tree.map(lambda node: as_set(node, "tree_of_sets"), tree_of_sets, is_leaf=_is_factor)

    def _listed(self) -> list[Set]:
        return jax.tree.leaves(self.factors, is_leaf=_is_factor)

    @property
    def _bounded(self) -> bool | None:  # type: ignore[override]
        known = {factor._bounded for factor in self._listed()}
        return False if False in known else None if None in known else True

    @property
    def _is_everything(self) -> bool:  # type: ignore[override]
        return all(factor._is_everything for factor in self._listed())

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return all(factor._takes_metric for factor in self._listed())

    @property
    def _has_entropy(self) -> bool:  # type: ignore[override]
        return isinstance(self.factors, Set) and self.factors._has_entropy

    def _softmax(self, logits: PyTree) -> tuple[PyTree, PyTree]:
        return self.factors._softmax(logits)

    @property
    def _has_regrets(self) -> bool:  # type: ignore[override]
        return all(factor._has_regrets for factor in self._listed())

    def _map_filled(self, name: str, x: PyTree, *others: PyTree) -> PyTree:
        """Each factor's own operation of this name, on the parts that have entries."""
        return self._map(
            lambda own, *parts: getattr(own, name)(*parts) if jax.tree.leaves(parts) else parts[0], x, *others
        )

    def _logits(self, logarithms: PyTree) -> PyTree:
        return self._map_filled("_logits", logarithms)

    def _local_strategy(self, weights: PyTree) -> PyTree:
        return self._map_filled("_local_strategy", weights)

    def _realized(self, strategy: PyTree) -> PyTree:
        return self._map_filled("_realized", strategy)

    def _advantages(self, strategy: PyTree, utilities: PyTree) -> PyTree:
        return self._map_filled("_advantages", strategy, utilities)

    def _map(self, function: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """`function(factor, part of x, parts of others)`, for each factor."""
        factors = align(self.factors, x, _is_factor, Reals(), "tree_of_sets")
        return jax.tree.map(function, factors, x, *others, is_leaf=_is_factor)

    def _gather(self, function: Callable[..., Any], x: PyTree, *others: PyTree) -> jax.Array:
        return jnp.stack(trees.cast(jax.tree.leaves(self._map(function, x, *others)), trees.working_dtype(x)))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        given = {name: tree for name, tree in (("metric", metric), ("near", near)) if tree is not None}

        def project(factor: Set, part: PyTree, *others: PyTree) -> PyTree:
            return factor._project(part, **dict(zip(given, others, strict=True)))

        return self._map(project, x, *given.values())

    def _project_in_usable_metric(self, x: PyTree, metric: PyTree, near: PyTree) -> PyTree:
        return self._map(lambda factor, *parts: factor._project_in_usable_metric(*parts), x, metric, near)

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return self._map(lambda factor, part: factor._usable_metric(part), metric)

    def _lent_sizes(self, sizes: PyTree) -> PyTree:
        return self._map_filled("_lent_sizes", sizes)

    def _snapshot(self, x: PyTree) -> Set:
        if not find_all(self, lambda node: isinstance(node, Custom)):
            return self
        return Product.tree_unflatten((), [self._map(lambda factor, part: factor._snapshot(part), x)])

    def _support(self, g: PyTree) -> jax.Array:
        return self._gather(lambda factor, part: factor._support(part), g).sum()

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        return self._gather(lambda factor, *parts: factor._gap(*parts), x, g).sum()

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        return trees.norm(self._gather(lambda factor, *parts: factor._residual(*parts), x, g))

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        diameters = self._gather(lambda factor, part: factor._diameter(part, ord), x)
        return trees.norm(diameters) if ord == 2 else diameters.max()

    def _contains(self, x: PyTree, rounding: float) -> jax.Array:
        inside = self._map(lambda factor, part: factor._contains(part, rounding), x)
        return functools.reduce(jnp.logical_and, jax.tree.leaves(inside))

    def _split(self, x: PyTree) -> list[Set] | None:
        factors = align(self.factors, x, _is_factor, Reals(), "tree_of_sets")
        if isinstance(factors, Set):
            return factors._split(x)
        return [own if _is_factor(own) else Product.tree_unflatten((), [own]) for own in parts_of(factors).values()]

    def _has_gap(self, x: PyTree) -> Any:
        answers = jax.tree.leaves(self._map(lambda factor, part: not jax.tree.leaves(part) or factor._has_gap(part), x))
        return not any(answer is False for answer in answers) and functools.reduce(operator.and_, answers)

    def _check_fits(self, x: PyTree) -> None:
        self._map(lambda factor, part: factor._check_fits(part), x)

    def _separates(self, part: PyTree) -> bool:
        return all(jax.tree.leaves(self._map(lambda factor, piece: factor._separates(piece), part)))
