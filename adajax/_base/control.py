"""Control flow that stays real control flow under `vmap`.

Given a batched predicate, `lax.cond` runs both branches and copies its operands for every run, and
`lax.while_loop` selects on its whole carry. Reducing the predicate over all runs first avoids both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base.inputs import is_traced
from adajax._base.trees import PyTree, select
from adajax._base.varying import vary_alike


def _over_runs(reduce: Callable[[jax.Array], jax.Array]) -> Callable[[Any], jax.Array]:
    """Extends a reduction of integers or booleans over every enclosing `vmap` axis."""

    @jax.custom_batching.custom_vmap
    def reduction(x: jax.Array) -> jax.Array:
        return reduce(x)

    reduction.def_vmap(lambda size, batched, x: (reduction(x), False))
    return reduction


any_run = _over_runs(jnp.any)
max_over_runs = _over_runs(jnp.max)
min_over_runs = _over_runs(jnp.min)
sum_over_runs = _over_runs(lambda x: jnp.sum(x, dtype=jnp.int32))


@jax.custom_batching.custom_vmap
def given_any_run(condition: jax.Array) -> jax.Array:
    """`condition`, where it is known to hold for some run. Outside `vmap` that is a constant, which XLA folds."""
    return jnp.ones_like(condition)


given_any_run.def_vmap(lambda size, batched, condition: (condition, True))


def when(condition: Any, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` where `condition` holds, else `otherwise`. Costs nothing if it holds for no run."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    otherwise = vary_alike(otherwise, condition)
    return jax.lax.cond(
        any_run(condition), lambda: select(given_any_run(condition), compute(), otherwise), lambda: otherwise
    )


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: PyTree) -> PyTree:
    """`lax.while_loop`, for a carry that may start from constants inside `shard_map`."""
    start = vary_alike(start)
    return jax.lax.while_loop(goes_on, lambda carry: vary_alike(step(carry), start), start)
