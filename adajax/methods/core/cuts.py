"""The latest linear lower bounds that a method has seen, which it offers to `certify` as evidence at a kink."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.factorizations import product
from adajax._base.trees import PyTree
from adajax.methods.core.states import is_method_state, zero_count

# They must surround the solution, which takes one more than there are variables even if they are chosen well.
_FOR_EACH_VARIABLE, _LEAST = 5, 20


class Cuts(NamedTuple):
    """On the domain, the objective with its penalty is at least intercept + ⟨slope, x⟩. Here x is a flat vector."""

    count: jax.Array  # type: ignore[assignment]
    slopes: jax.Array
    intercepts: jax.Array
    magnitudes: jax.Array  # of the terms in each intercept, for its rounding
    sizes: jax.Array  # the largest that each entry of x has been
    are_final: jax.Array  # whether the method has stopped


def no_cuts(x: jax.Array) -> Cuts:
    zeros = jnp.zeros(_FOR_EACH_VARIABLE * len(x) + _LEAST, x.dtype)
    return Cuts(
        zero_count(), jnp.zeros((len(zeros), len(x)), x.dtype), zeros, zeros, jnp.zeros_like(x), jnp.asarray(False)
    )


def with_cut(cuts: Cuts, x: jax.Array, level: jax.Array, slope: jax.Array, is_wanted: jax.Array) -> Cuts:
    """The cuts with the oldest one replaced by that which has this level at x."""
    x, level, slope = jax.lax.stop_gradient((x, level, slope))
    place = cuts.count % len(cuts.slopes)

    def put(rows: jax.Array, row: jax.Array) -> jax.Array:
        return rows.at[place].set(jnp.where(is_wanted, row, rows[place]))

    return cuts._replace(
        count=jnp.where(is_wanted, optax.safe_increment(cuts.count), cuts.count),
        slopes=put(cuts.slopes, slope),
        intercepts=put(cuts.intercepts, level - trees.vdot(slope, x)),
        magnitudes=put(cuts.magnitudes, jnp.abs(level) + trees.abs_vdot(slope, x)),
        sizes=jnp.where(is_wanted, jnp.maximum(cuts.sizes, jnp.abs(x)), cuts.sizes),
    )


def value_terms(value: jax.Array, slopes: jax.Array, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """For each slope, the size of the terms in the value at x.

    Where they all tend to 0, the sizes so far give a scale. Only the least counts, as one cost may be prohibitive.
    """
    so_far = jnp.abs(slopes) * jnp.broadcast_to(sizes, slopes.shape)
    least = jnp.nan_to_num(jnp.min(so_far, axis=-1, where=so_far > 0, initial=jnp.inf), posinf=0)
    return jnp.abs(value) + product(jnp.abs(slopes), jnp.abs(x)) + trees.epsilon(x) * least


def cuts_in(state: PyTree) -> Cuts | None:
    """Those of a method that no wrapper hides. A wrapper may have changed the gradients or the coordinates."""
    cuts = getattr(state, "cuts", None) if is_method_state(state) else None
    return cuts if isinstance(cuts, Cuts) else None
