"""The iteration that the methods for bilinear games and for linear programs share.

They differ in their steps. On simplices the support is small, so `auto_bilinear` adapts its step to the coupling that
it meets. A program needs a metric for each row and column, and one that covers its Hessian, so `HalpernPDHG` fixes
those at the start. With the games' rule, several of the smallest Netlib programs never converge.
"""

import jax

from adajax._base import trees
from adajax._base.trees import PyTree


def reflected_halpern(z: PyTree, image: PyTree, anchor: PyTree, k: jax.Array) -> PyTree:
    """((k + 1)(2T(z) − z) + z₀)/(k + 2), for the image T(z) and the anchor z₀ (Lu and Yang, 2024)."""
    return trees.lerp(trees.lerp(z, image, 2), anchor, 1 / (trees.scalar(k, z) + 2))
