"""Sets that treat each slice x[i] of a point by itself, as the players of a game along an axis need."""

import copy
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.pytrees import Node
from adajax._base.trees import PyTree
from adajax.sets.base import Set, check_axis, fit
from adajax.sets.box import Box, Reals
from adajax.sets.custom import as_set
from adajax.sets.pieces import totals_of
from adajax.sets.product import Product


class EachSlice(Set):
    """Each x[i] lies in the one set `own`."""

    _data = ("own",)

    _bounded = property(lambda self: self.own._bounded)  # type: ignore[assignment]
    _takes_metric = property(lambda self: self.own._takes_metric)  # type: ignore[assignment]

    def __init__(self, own: Set) -> None:
        self.own = own

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        return jax.vmap(self.own._project)(x, metric, near)

    def _project_in_usable_metric(self, x: PyTree, metric: PyTree, near: PyTree) -> PyTree:
        return jax.vmap(self.own._project_in_usable_metric)(x, metric, near)

    def _usable_metric(self, metric: PyTree) -> PyTree:
        return jax.vmap(self.own._usable_metric)(metric)

    def _lent_sizes(self, sizes: PyTree) -> PyTree:
        return jax.vmap(self.own._lent_sizes)(sizes)

    def _support(self, g: PyTree) -> jax.Array:
        return jax.vmap(self.own._support)(g).sum()

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        return jax.vmap(self.own._gap)(x, g).sum()

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return self.own._diameter(trees.take(x, 0), ord) * len(jax.tree.leaves(x)[0]) ** (1 / ord)

    def _has_gap(self, x: PyTree) -> Any:
        return self.own._has_gap(trees.take(x, 0))

    def _check_fits(self, x: PyTree) -> None:
        self.own._check_fits(trees.take(x, 0))

    def _snapshot(self, x: PyTree) -> Set:
        return EachSlice(self.own._snapshot(trees.take(x, 0)))


def on_each_slice(domain: Any, x: PyTree) -> Set:
    """A box, or a set with an `axis`, describes all of x. Any other set describes one slice."""
    domain = as_set(domain, "domains")
    if isinstance(domain, Product):
        return Product.tree_unflatten((), [domain._map(on_each_slice, x)])
    if isinstance(domain, Box | Reals):
        return domain
    if (axis := getattr(domain, "axis", None)) is not None:
        check_axis(x, axis)
        if any(axis % leaf.ndim == 0 for leaf in jax.tree.leaves(x)):
            raise ValueError(
                f"`domains` has `axis={axis}`, which is that of the players. Give the axis of a player's own entries, "
                "and state what the players share as `constraints`."
            )
        return domain
    if hasattr(domain, "axis") and [leaf.ndim for leaf in jax.tree.leaves(x)] == [2]:
        # Then the set keeps its own type, which penalties and methods may ask for.
        domain = copy.copy(domain)
        domain.axis = 1
        return domain
    return EachSlice(domain)


def set_of_slice(domain: Set, x: PyTree, index: jax.Array) -> Set:
    """What a set from `on_each_slice` is for `slice_of(x, index)`."""
    if isinstance(domain, Product):
        return Product.tree_unflatten((), [domain._map(lambda own, part: set_of_slice(own, part, index), x)])
    return domain if isinstance(domain, EachSlice) else with_sliced_parameters(domain, x, index)


def with_sliced_parameters(node: Node, x: PyTree, index: jax.Array) -> Any:
    """The set or penalty for one slice. Its parameters have a number for each entry, and a `total` one for each sum."""

    def whole(name: str, parameter: PyTree) -> PyTree:
        if name != "total":
            return None if parameter is None else fit(parameter, x, name)
        axis, leaves = vars(node)["axis"], jax.tree.leaves(x)
        pairs = zip(totals_of(parameter, axis, x), leaves, strict=True)
        totals = [jnp.broadcast_to(total, jnp.moveaxis(leaf, axis, -1).shape)[..., 0] for total, leaf in pairs]
        return jax.tree.unflatten(jax.tree.structure(x), totals)

    parameters, static = node.tree_flatten()
    return node.tree_unflatten(static, slice_of(list(map(whole, node._data, parameters)), index))


def slice_of(tree: PyTree, index: jax.Array) -> PyTree:
    """x[i : i + 1]. It keeps its first axis, so that a set's `axis` means what it did."""
    return jax.tree.map(lambda leaf: leaf[None], trees.take(tree, index))
