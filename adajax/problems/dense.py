"""A small problem's rows and domain as dense arrays, for the methods that factorise them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import block_diag

from adajax._base import trees
from adajax._base.players import parts_of
from adajax._base.trees import Point
from adajax.problems.oracle import Oracle
from adajax.sets import Box
from adajax.sets.geometry import Geometry


class DenseRows(NamedTuple):
    """What a dense method needs to know besides the operator, on flat vectors. The domain's rows come last."""

    bounds: jax.Array  # of the rows, and then of x
    jacobian: Callable[[Point], jax.Array]
    owners: np.ndarray | None  # each entry's player, in a game with no shared rows


class _Domain(NamedTuple):
    """Both kinds of bounds have a first axis of two."""

    bounds: jax.Array
    matrix: jax.Array
    row_bounds: jax.Array


def dense_side(oracle: Oracle) -> int:
    """The number of variables and rows, if the problem is made of bounds on those and has no penalty. Otherwise 0."""
    geometry = oracle.primal_geometry
    # Without rows, a minimisation and a bilinear game have methods of their own.
    if oracle.is_gradient or oracle.played_kind == oracle.kind == "bilinear game":
        return 0
    if geometry.has_penalty or oracle.is_stochastic:
        return 0
    are_bounds = all(isinstance(rows.allowed.domain, Box) for (rows,) in oracle.constraints.listed())
    has_form = jax.eval_shape(functools.partial(_domain, geometry), oracle.split(oracle.x0)[0]) is not None
    return optax.tree.size(oracle.x0) if are_bounds and has_form else 0


def _domain(geometry: Geometry, x: Point) -> _Domain | None:
    """A row for each slice that has a total, and at least one for each factor of a product."""
    if (own := geometry.as_box_and_rows(x)) is not None:
        count, size = np.max(own.row_numbers) + 1, optax.tree.size(x)
        lower, upper, weights = (jnp.broadcast_to(trees.scalar(side, x), size) for side in own[:3])
        matrix = jnp.where(jnp.arange(count)[:, None] == np.atleast_2d(own.row_numbers), weights[None], 0)
        ends = [jnp.broadcast_to(trees.scalar(end, x), count) for end in (own.least, own.most)]
        return _Domain(jnp.stack([lower, upper]), matrix, jnp.stack(ends))
    factors = list(map(_domain, geometry.split(x) or (), parts_of(x).values()))
    if not factors or any(factor is None for factor in factors):
        return None
    bounds, blocks, row_bounds = zip(*factors, strict=True)
    return _Domain(jnp.hstack(bounds), block_diag(*blocks), jnp.hstack(row_bounds))


def dense_rows(oracle: Oracle) -> DenseRows:
    x, y = oracle.split(trees.widen(oracle.x0))
    listed, domain = oracle.constraints.listed(y), _domain(oracle.primal_geometry, x)
    assert domain is not None
    of_rows = [jnp.stack([trees.ravel(side)[0] for side in rows.bounds(part)]) for rows, part in listed]

    def jacobian(x: Point) -> jax.Array:
        return jnp.vstack([*(rows.jacobian(x, part, oracle.data) for rows, part in listed), domain.matrix])

    owners = None if listed or oracle.players is None else oracle.players.owners(oracle.stated(oracle.x0))
    return DenseRows(jnp.hstack([*of_rows, domain.row_bounds, domain.bounds]), jacobian, owners)
