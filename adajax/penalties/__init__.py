"""Convex penalties. Each is a pytree with a `value` and an exact proximal map, `prox`."""

from adajax.penalties.entropy import Entropy
from adajax.penalties.group import GroupL2
from adajax.penalties.nuclear import Nuclear
from adajax.penalties.product import Product
from adajax.penalties.separable import L1, ElasticNet, SquaredL2
from adajax.penalties.total_variation import TotalVariation

__all__ = ["L1", "ElasticNet", "Entropy", "GroupL2", "Nuclear", "Product", "SquaredL2", "TotalVariation"]
