"""Closed convex sets. Each is a pytree, and reads any pytree of arrays as one vector."""

from adajax.sets.affine import Affine, Halfspace, Hyperplane
from adajax.sets.ball import Ball
from adajax.sets.box import Box, NonNegative, Reals
from adajax.sets.cone import SecondOrderCone
from adajax.sets.floored import FlooredSimplex
from adajax.sets.matrices import NuclearBall, PositiveSemidefinite, Spectraplex
from adajax.sets.monotone import Monotone
from adajax.sets.product import Product
from adajax.sets.section import BoxSection
from adajax.sets.simplex import L1Ball, Simplex
from adajax.sets.treeplex import Treeplex

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "BoxSection",
    "FlooredSimplex",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "PositiveSemidefinite",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Simplex",
    "Spectraplex",
    "Treeplex",
]
