"""Closed convex sets. Each is a pytree, and reads any pytree of arrays as one vector."""

from adajax.sets.affine import Affine, Halfspace, Hyperplane
from adajax.sets.ball import Ball
from adajax.sets.box import Box, NonNegative, Reals
from adajax.sets.product import Product
from adajax.sets.section import BoxSection
from adajax.sets.simplex import L1Ball, Simplex

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "BoxSection",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "NonNegative",
    "Product",
    "Reals",
    "Simplex",
]
