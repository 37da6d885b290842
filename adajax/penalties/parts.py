"""Cutting a point into parts, each of which has one set and one penalty."""

from typing import Any

import jax

from adajax import sets
from adajax._base.players import joined_like, parts_of
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty
from adajax.penalties.entropy import Entropy
from adajax.penalties.pairs import Pair, pair_of
from adajax.penalties.product import Product, Zero, is_factor
from adajax.penalties.separable import ElasticNet, Entrywise, Separable
from adajax.sets.base import split_parameter
from adajax.sets.geometry import Geometry
from adajax.sets.slices import with_sliced_parameters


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
    domains, penalties = Geometry(domain).split(x), split_penalty(penalty, x)
    if domains is None or penalties is None:
        return pair_of(domain, _as_one(penalty, x))
    return joined_like(x, map(pairs_for, (own.domain for own in domains), penalties, parts_of(x).values()))


def where_finite(domain: Any, penalty: Penalty, x: PyTree) -> Any:
    """The domain, without the points at which the penalty is infinite."""
    pairs = pairs_for(domain, penalty, x)
    domains = jax.tree.map(lambda pair: pair.where_finite(), pairs, is_leaf=is_pair)
    if all(jax.tree.leaves(jax.tree.map(lambda pair, own: pair.domain is own, pairs, domains, is_leaf=is_pair))):
        return domain
    return domains if is_pair(pairs) else sets.Product(domains)


def is_pair(node: Any) -> bool:
    return isinstance(node, Pair)


def split_penalty(penalty: Penalty, x: PyTree) -> list[Penalty] | None:
    """One penalty for each child of `x`, or None if the penalty couples them."""
    if isinstance(penalty, Zero):
        return [penalty] * len(parts_of(x))
    if isinstance(penalty, Product):
        factors = penalty._aligned(x)
        if is_factor(factors):
            return split_penalty(factors, x)
        return [own if is_factor(own) else Product.tree_unflatten((), [own]) for own in parts_of(factors).values()]
    if isinstance(penalty, Entropy):
        return [Entropy.tree_unflatten((), [weight]) for weight in split_parameter(penalty.weight, x, "weight")]
    if isinstance(penalty, Separable):
        weights = zip(*(split_parameter(weight, x, "weight") for weight in penalty._weights()), strict=True)
        return [ElasticNet.tree_unflatten((), part) for part in weights]
    return None


def penalty_of_slice(penalty: Penalty | None, x: PyTree, index: jax.Array) -> Penalty | None:
    """That of one slice x[i], if the penalty has a term for each entry."""
    if isinstance(penalty, Product):
        return Product.tree_unflatten((), [penalty._map(lambda own, part: penalty_of_slice(own, part, index), x)])
    return None if penalty is None else with_sliced_parameters(penalty, x, index)


def is_entrywise(penalty: Penalty) -> bool:
    if isinstance(penalty, Product):
        return all(map(is_entrywise, jax.tree.leaves(penalty.factors, is_leaf=is_factor)))
    return isinstance(penalty, Entrywise)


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
