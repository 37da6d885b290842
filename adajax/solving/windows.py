"""Working through a batch a few runs at a time, so that slow runs do not hold up the rest.

A *window* is a smaller batch of one fixed shape. It is filled with runs that wait for some work, and refilled once a
quarter of them are done. So the work is compiled once, is spent mostly on runs that need it, and stays in the cache.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base.control import any_run, sum_over_runs, while_loop
from adajax._base.trees import PyTree
from adajax.solving.batch import EVERY_AXES, Batch
from adajax.solving.run import Setup

# work(setup, state, budget, least_runs) is for one run, and gives its new state and the number of steps taken. It
# returns after about `budget` steps, or once no more than `least_runs` of its batch need it.
Work: TypeAlias = Callable[[Setup, PyTree, Any, Any], tuple[PyTree, Any]]

# A step on so many numbers takes longer than launching its kernels does.
_NUMBERS_ON_A_CPU, _NUMBERS_ON_AN_ACCELERATOR = 2**13, 2**25
_SMALLEST_WINDOW = 16
_TILE = 8  # XLA takes the rows of a product in such tiles, and rounds those that are left over differently
_LONGEST_STAY = 100  # steps between two refills. Ctrl-C waits for them

_IN_BOUNDS: dict[str, Any] = dict(mode="promise_in_bounds", wrap_negative_indices=False)  # it compiles sooner


class Served(NamedTuple):
    state: PyTree
    spent: Any  # for each run, the steps that its device has taken one after another
    is_paused: Any = False  # whether the budget has left runs waiting there


def in_windows(
    batch: Batch, work: Work, state: PyTree, waits: Callable[[PyTree, int], jax.Array], budget: Any = None
) -> Served:
    """Does the work until no run `waits` for it.

    Args:
        waits: From the state of a device's runs and the size of a window, whether each of them should be served.
        budget: It pauses after about so many steps. That changes no window, so no rounding depends on the clock.
    """

    def on_a_device(batch: Batch, state: PyTree) -> Served:
        rows, columns = shape = window_shape(batch, state)
        if shape == batch.places.shape:
            return batch.map(lambda setup, state: Served(*work(setup, state, budget, 0)), state)

        def goes_on(served: Served) -> jax.Array:
            return any_run(served.is_paused & (budget is None or served.spent < budget))

        def serve_some(served: Served) -> Served:
            wanted = waits(served.state, rows * columns)
            window, index = _filled(batch, wanted, rows, columns)
            inside = sum_over_runs(wanted[index])
            least_runs = jnp.where(sum_over_runs(wanted) > inside, 3 * inside // 4, 0)
            before = jax.tree.map(lambda leaf: leaf.at[index].get(**_IN_BOUNDS), served.state)
            after, steps = window.map(lambda setup, state: work(setup, state, _LONGEST_STAY, least_runs), before)
            state = jax.tree.map(lambda leaf, part: leaf.at[index].set(part, **_IN_BOUNDS), served.state, after)
            return Served(state, served.spent + steps.max(), waits(state, rows * columns).any())

        first = Served(state, jnp.int32(0), waits(state, rows * columns).any())
        state, *counts = while_loop(goes_on, serve_some, first)
        return Served(state, *(jnp.broadcast_to(count, batch.places.shape) for count in counts))

    return batch.on_each_device(on_a_device, state)


def window_shape(batch: Batch, state: PyTree) -> tuple[int, int]:
    """The fewest cases and grid points whose own data outweigh the shared data and the launching of kernels.

    The grid points of a case stay together, unless they would fill two windows.
    """
    (cases, points), leaves = batch.places.shape, jax.tree.leaves(batch.setups)
    shared, by_case, by_point, by_run = (
        sum(np.size(leaf) for leaf, own in zip(leaves, batch.axes, strict=True) if own == axes) for axes in EVERY_AXES
    )
    of_a_case, of_a_run = by_case // cases, (by_run + optax.tree.size(state)) // (cases * points) + by_point // points
    least = shared + (_NUMBERS_ON_A_CPU if jax.default_backend() == "cpu" else _NUMBERS_ON_AN_ACCELERATOR)
    columns = _part(points, max((least + of_a_case) // of_a_run, _SMALLEST_WINDOW), _TILE)
    rows = max(least // (of_a_case + columns * of_a_run), _SMALLEST_WINDOW // columns, 1)
    return _part(cases, rows, _TILE // math.gcd(columns, _TILE)), columns


def _part(count: int, least: int, multiple: int) -> int:
    """`least`, rounded up to a multiple, or the whole count if that holds fewer than two such parts."""
    size = -(-least // multiple) * multiple
    return size if count >= 2 * size else count


def _filled(batch: Batch, wanted: jax.Array, rows: int, columns: int) -> tuple[Batch, tuple[Any, ...]]:
    """A window of the first runs that are `wanted`, and its index into the batch. Idle runs fill the rest."""
    (cases, points), (leaves, structure) = wanted.shape, jax.tree.flatten(batch.setups)
    index: tuple[Any, ...] = (jnp.argsort(~wanted.any(axis=1))[:rows],)
    indices = {(True, False): index} if rows < cases else {}
    if columns < points:  # the window then has one case
        index = index[0][:, None], jnp.argsort(~wanted[index], axis=1)[:, :columns]
        indices[False, True] = index[1:]
    indices[True, True] = index

    leaves = [
        leaf.at[indices[own]].get(**_IN_BOUNDS) if own in indices else leaf
        for leaf, own in zip(leaves, batch.axes, strict=True)
    ]
    axes = tuple((own[0] or own in indices, own[1]) for own in batch.axes)
    return Batch(jax.tree.unflatten(structure, leaves), jnp.zeros((rows, columns), bool), axes), index
