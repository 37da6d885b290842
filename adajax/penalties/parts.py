"""Cutting a point into parts, each of which has one set and one penalty."""

from typing import Any

import jax

from adajax import sets
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty
from adajax.penalties.pairs import Pair, pair_of
from adajax.penalties.product import Product, Zero, is_factor
from adajax.penalties.separable import ElasticNet, Separable
from adajax.sets.base import align, is_array
from adajax.sets.geometry import Geometry


def pairs_for(domain: Any, penalty: Penalty, x: PyTree) -> PyTree:
    """A prefix of `x` whose leaves are `Pair`s."""
    if not jax.tree.leaves(x):
        return pair_of(sets.Reals(), Zero())
    if isinstance(domain, sets.Product) and hasattr(domain.factors, "project"):
        return pairs_for(domain.factors, penalty, x)
    if isinstance(penalty, Product) and is_factor(penalty.factors):
        return pairs_for(domain, penalty.factors, x)
    if isinstance(penalty, Zero) or not (isinstance(domain, sets.Product) or isinstance(penalty, Product)):
        return pair_of(domain, penalty)
    domains, penalties = _split_set(domain, x), _split_penalty(penalty, x)
    if domains is None or penalties is None:
        return pair_of(domain, _as_one(penalty, x))
    parts, structure = _children(x)
    return structure.unflatten(map(pairs_for, domains, penalties, parts))


def is_pair(node: Any) -> bool:
    return isinstance(node, Pair)


def _children(node: PyTree) -> tuple[list[PyTree], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _split_parameter(parameter: PyTree, x: PyTree, name: str) -> list[PyTree]:
    aligned = None if parameter is None else align(parameter, x, is_array, 0.0, name)
    return [aligned] * len(_children(x)[0]) if aligned is None or is_array(aligned) else _children(aligned)[0]


def _split_set(domain: Any, x: PyTree) -> list[Any] | None:
    """One set for each child of `x`, or None if the set couples them."""
    if isinstance(domain, sets.Product):
        factors = align(domain.factors, x, lambda node: hasattr(node, "project"), sets.Reals(), "tree_of_sets")
        return [sets.Product.tree_unflatten((), [part]) for part in _children(factors)[0]]
    if isinstance(domain, sets.Box):
        bounds = zip(
            _split_parameter(domain.lower, x, "lower"), _split_parameter(domain.upper, x, "upper"), strict=True
        )
        return [sets.Box.tree_unflatten((Geometry(domain).is_bounded or None,), part) for part in bounds]
    return [domain] * len(_children(x)[0]) if Geometry(domain).is_everything else None


def _split_penalty(penalty: Penalty, x: PyTree) -> list[Penalty] | None:
    if isinstance(penalty, Product):
        return [Product.tree_unflatten((), [part]) for part in _children(penalty._aligned(x))[0]]
    if isinstance(penalty, Separable):
        weights = zip(*(_split_parameter(weight, x, "weight") for weight in penalty._weights()), strict=True)
        return [ElasticNet.tree_unflatten((), part) for part in weights]
    return None


def _as_one(penalty: Penalty, x: PyTree) -> Penalty:
    """A product of separable penalties as one of them, for a set that couples its parts."""
    if not isinstance(penalty, Product):
        return penalty
    factors = penalty._map(_as_one, x)
    listed = jax.tree.leaves(factors, is_leaf=is_factor)
    if not all(isinstance(factor, Separable) for factor in listed):
        return penalty

    def weights(index: int) -> PyTree:
        if all(factor._weights()[index] is None for factor in listed):
            return None
        return jax.tree.map(lambda factor, part: factor._fitted(part)[index], factors, x, is_leaf=is_factor)

    return ElasticNet.tree_unflatten((), map(weights, (0, 1)))
