"""Whether a bound on what each player of a game could gain by moving alone may stand.

The tangent of a player's loss bounds that gain, but only if the loss is convex in the player's own variables. No run
can assume that of a game, so the loss is sampled, and one value below a tangent voids the bound.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import trees
from adajax._base.flattening import Flattening
from adajax._base.trees import Point
from adajax.problems.convexity import Blocks, Sample, look_convex
from adajax.sets.flat import Flat
from adajax.sets.geometry import Geometry

_DISTANCES = np.outer([1 / 32, 1 / 4, 1 / 2, 1, 2], [1, -1])  # times a player's reach


def reach(geometry: Geometry, x: Point) -> jax.Array:
    """The unit of the distances at which a player's loss is sampled."""
    diameter = geometry.diameter(x, np.inf)
    return jnp.where(jnp.isfinite(diameter), diameter, 2 * jnp.maximum(trees.max_abs(x), 1))


def own_losses_look_convex(
    losses_of_replies: Callable[[Point, Point], jax.Array],
    owners: np.ndarray,
    geometry: Geometry,
    x: Point,
    losses: jax.Array,
    operator: Point,
    reaches: jax.Array,
) -> jax.Array:
    layout = Flattening.of(x)
    vector, flat = layout.to_vector(x), Flat(geometry, layout)

    def own_losses(replies: jax.Array) -> tuple[jax.Array, jax.Array]:
        losses, pull_back = jax.vjp(lambda replies: losses_of_replies(x, layout.to_tree(replies)), replies)
        return jax.lax.stop_gradient((losses, pull_back(jnp.ones_like(losses))[0]))

    def if_all_move(number: jax.Array) -> jax.Array:
        """That shows how large the terms are that cancel at x."""
        move = trees.scalar(_DISTANCES.ravel(), x)[number] * reaches[owners] * trees.signs_like(vector, number // 2)
        point = layout.to_tree(flat.project(vector + move))
        return jnp.nan_to_num(jnp.abs(losses_of_replies(point, point)), posinf=0)

    terms = jax.lax.stop_gradient(jax.lax.map(if_all_move, jnp.arange(_DISTANCES.size, dtype=jnp.int32)).max(axis=0))
    blocks = Blocks(
        sums=lambda entries: jax.ops.segment_sum(entries, owners, len(reaches)),
        spread=lambda numbers: numbers[owners],
    )
    return look_convex(
        own_losses, blocks, flat, Sample(vector, losses, layout.to_vector(operator)), reaches, _DISTANCES, terms
    )
