"""What the answer of a `Game` may claim beyond a first-order equilibrium. It is weighed when the run has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base.players import joined_like
from adajax._base.trees import Point, PyTree
from adajax.certificates.verdict import Reason, Status, code
from adajax.problems.oracle import Oracle


class Claims(NamedTuple):
    losses: PyTree
    regrets: PyTree
    gap: jax.Array
    reason: jax.Array


def claims_of_a_game(oracle: Oracle, z: Point, gap: jax.Array, status: jax.Array, reason: Any) -> Claims:
    """The gap stands only if no loss is seen to lie below its tangent."""
    assert oracle.players is not None
    x, y = oracle.split(z)
    own_gradient = gradient = oracle.objective(x)[1]
    if oracle.has_rows:
        gradient = optax.tree.add(own_gradient, oracle.constraints.evaluate(x, y)[1])
    with jax.default_matmul_precision("highest"):
        found = oracle.players.standings(oracle.data, x, own_gradient, gradient)
    is_void = ~found.are_convex.all()
    return Claims(
        losses=joined_like(oracle.stated(z), found.losses),
        regrets=joined_like(oracle.stated(z), jax.lax.stop_gradient(found.regrets)),
        gap=jnp.where(is_void, jnp.inf, gap),
        reason=jnp.where(is_void & (status == Status.CONVERGED.value), code(Reason.FIRST_ORDER), reason),
    )
