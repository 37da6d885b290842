"""The compiled part of a sweep: one chunk of instances × grid points, on one or more devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from adajax._base.compiling import Compiled
from adajax._base.inputs import is_traced
from adajax._base.keys import draws_depend_on_batch, unwrap_keys, wrap_keys
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.experiments.recipe import Case, Recipe
from adajax.problems.oracle import Oracle
from adajax.solving import loops
from adajax.solving.derivatives import held_constant, with_derivatives
from adajax.solving.observing import without_observations
from adajax.solving.resume import fits_problem, joined, reopened, warm_state
from adajax.solving.run import Run
from adajax.solving.solution import RunState, Solution

# The whole chunk runs until a tenth of its runs are left. Those finish in batches of a sixteenth of its size.
_STRAGGLERS, _NARROW, _LEAST_RUNS = 10, 16, 32


class Chunk(NamedTuple):
    """Leading axes: case for the first two, grid point for the next two, and both for `saved`."""

    cases: Case
    indices: jax.Array | np.ndarray
    points: dict[str, Any]
    positions: jax.Array | np.ndarray
    saved: Solution | None


def chunk_specs(axis: int) -> Chunk:
    """How a chunk is split when the devices share out the instances (axis 0) or the grid (axis 1)."""
    split, whole = PartitionSpec("runs"), PartitionSpec()
    both = PartitionSpec(*[None] * axis, "runs")
    return Chunk(*((split, split, whole, whole) if axis == 0 else (whole, whole, split, split)), both)  # type: ignore[arg-type]


def run_differentiably(recipe: Recipe, chunk: Chunk, mesh: Mesh | None, axis: int) -> Solution:
    """`run_chunk`, with the derivatives that `solve` has."""
    if recipe.settings.plan.fixed_steps is not None:
        return run_chunk(recipe, chunk, Static(mesh), Static(axis))
    solution = run_chunk(*held_constant((recipe, chunk)), Static(mesh), Static(axis))
    if not is_traced((recipe, chunk, solution)):
        return solution
    return _over_runs(lambda run, solution: with_derivatives(run.oracle, solution), recipe, chunk, solution)


@Compiled
def fit_problems(recipe: Recipe, chunk: Chunk) -> tuple[jax.Array, jax.Array]:
    """For each saved run, whether it was on its problem here, and that problem's checksum."""

    def check(run: Run, saved: Solution) -> tuple[jax.Array, jax.Array]:
        return fits_problem(run, wrap_keys(saved)), run.oracle.checksum()

    return _over_runs(check, recipe, chunk, chunk.saved)


@Compiled
def observations(recipe: Recipe, chunk: Chunk) -> PyTree:
    """The aux and the metrics at each saved answer."""

    def observe(run: Run, saved: Solution) -> PyTree:
        found = run.observed(without_observations(run.oracle, wrap_keys(saved)))
        return unwrap_keys((found.aux, found.metrics))

    return _over_runs(observe, recipe, chunk, chunk.saved)


@Compiled
def warm_states(recipe: Recipe, chunk: Chunk) -> RunState:
    return unwrap_keys(_over_runs(lambda run, saved: warm_state(run, wrap_keys(saved)), recipe, chunk, chunk.saved))


@Compiled
def run_chunk(recipe: Recipe, chunk: Chunk, devices: Static, axis: Static) -> Solution:
    """Saved runs come in, and results go out, with their PRNG keys unwrapped. `devices` holds a mesh or None."""
    if (mesh := devices.value) is None:
        return _on_one_device(recipe, chunk)
    specs = chunk_specs(axis.value)
    solution = jax.shard_map(
        _on_one_device, mesh=mesh, in_specs=(PartitionSpec(), specs), out_specs=specs.saved, check_vma=False
    )(recipe, chunk)
    if mesh.is_multi_process:  # every process gets the whole result
        solution = jax.lax.with_sharding_constraint(solution, NamedSharding(mesh, PartitionSpec()))
    return solution


def _over_runs(
    function: Callable[..., PyTree], recipe: Recipe, chunk: Chunk, *others: PyTree, own_points: bool = False
) -> PyTree:
    """`function(run, *others)` for each run. A case's grid points share its problem, and so its products."""
    cases: PyTree = chunk.cases
    make_oracle: Callable[[PyTree], Oracle] = recipe.make_oracle
    if draws_depend_on_batch(cases):  # an instance must be the same in every chunk, so make each by itself
        cases, make_oracle = jax.lax.map(make_oracle, cases), lambda oracle: oracle

    def for_case(case: PyTree, index: Any, points: Any, *others: PyTree) -> PyTree:
        oracle = make_oracle(case)
        return jax.vmap(lambda point, _, *others: function(recipe.run_for(oracle, index, point), *others))(
            points, chunk.positions, *others
        )

    in_axes = 0, 0, 0 if own_points else None, *[0] * len(others)
    return jax.vmap(for_case, in_axes)(cases, chunk.indices, chunk.points, *others)


def _on_one_device(recipe: Recipe, chunk: Chunk) -> Solution:
    plan, runs = recipe.settings.plan, chunk.indices.size * chunk.positions.size

    def opened(run: Run, saved: Solution | None) -> Solution:
        return run.start() if saved is None else reopened(run, wrap_keys(saved))

    def together(run: Run, solution: Solution, end: jax.Array) -> Solution:
        return loops.run_while_active(run, solution, solution.steps, end, spare=runs // _STRAGGLERS)

    # Starting apart gives every leaf its batch axes at once, which spares `vmap` from tracing each loop twice.
    solution = _over_runs(opened, recipe, chunk, chunk.saved)
    if plan.fixed_steps is not None or runs < _LEAST_RUNS:
        solution = _over_runs(loops.run_to_end, recipe, chunk, solution)
    else:
        begin, end = solution.steps, loops.last_step(solution.steps, recipe.settings.max_steps)
        solution = _finish_stragglers(recipe, chunk, _over_runs(together, recipe, chunk, solution, end), begin, end)
        solution = _over_runs(loops.finish, recipe, chunk, solution, begin)
    return unwrap_keys(solution if chunk.saved is None else jax.vmap(jax.vmap(joined))(chunk.saved.history, solution))


def _finish_stragglers(recipe: Recipe, chunk: Chunk, solution: Solution, begin: jax.Array, end: jax.Array) -> Solution:
    """Gathers the active runs into narrow batches, and runs each batch to its end."""
    count, size = begin.shape
    # Two grid points at a time still make a matrix-matrix product, which rounds as it did in the whole chunk.
    width = min(size, 2)
    pairs = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)
    batch_size = max(count * len(pairs) // _NARROW, 2)

    def next_batch(solution: Solution) -> Solution:
        waiting = loops.is_active(solution, end)[:, pairs].any(axis=-1).ravel()
        (units,) = jnp.nonzero(waiting, size=batch_size, fill_value=jnp.argmax(waiting))
        rows, columns = units // len(pairs), pairs[units % len(pairs)]
        cases, indices = jax.tree.map(lambda leaf: leaf[rows], (chunk.cases, chunk.indices))
        points = jax.tree.map(lambda leaf: leaf[columns], chunk.points)
        taken = jax.tree.map(lambda leaf: leaf[rows[:, None], columns], (solution, begin, end))
        narrow = Chunk(cases, indices, points, jnp.arange(width), None)
        done = _over_runs(loops.run_while_active, recipe, narrow, *taken, own_points=True)
        return jax.tree.map(lambda leaf, part: leaf.at[rows[:, None], columns].set(part), solution, done)

    return jax.lax.while_loop(lambda solution: loops.is_active(solution, end).any(), next_batch, solution)
