"""Making the runs of one chunk of a sweep: its recipe is turned into a batch, which the driver takes to its end."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from adajax._base.compiling import Compiled
from adajax._base.inputs import is_traced
from adajax._base.keys import draws_depend_on_batch, unwrap_keys, wrap_keys
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.experiments.recipe import Case, Recipe
from adajax.problems.oracle import Oracle
from adajax.solving.batch import EVERY_AXES, Batch, spec_of, vmap_where_needed
from adajax.solving.derivatives.rules import held_constant, with_derivatives
from adajax.solving.driver import Driver, can_be_driven
from adajax.solving.observing import with_observations, without_observations
from adajax.solving.programs import in_one_program
from adajax.solving.resume import fits_problem, warm_state
from adajax.solving.run import Run, Setup
from adajax.solving.solution import Solution
from adajax.solving.state import SolverState


class Chunk(NamedTuple):
    """Leading axes: case for the first two, grid point for the next two, and both for `saved`."""

    cases: Case
    indices: jax.Array | np.ndarray
    points: dict[str, Any]
    positions: jax.Array | np.ndarray
    saved: Solution | None


def chunk_specs(split: int) -> Chunk:
    """How a chunk is split when the devices share out the cases (axis 0) or the grid (axis 1)."""
    of_cases, of_points, of_runs = (spec_of(axes, split) for axes in EVERY_AXES[1:])
    return Chunk(of_cases, of_cases, of_points, of_points, of_runs)  # type: ignore[arg-type]


def run_chunk(
    recipe: Recipe, chunk: Chunk, mesh: Mesh | None = None, split: int = 0, is_timed: bool = False
) -> tuple[Solution, float]:
    """The runs, and if it `is_timed` the seconds spent on compiling. PRNG keys are unwrapped, in `saved` and there."""
    arguments, start = (recipe, chunk, Static(mesh), Static(split)), time.perf_counter()
    is_driven = _is_driven(recipe, chunk, mesh)
    if is_timed:
        (_batch_of if is_driven else _in_one_program).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    if not is_driven:
        return _in_one_program(*arguments), seconds
    batch = _batch_of(*arguments)
    driver = Driver(batch, is_timed)
    solution = unwrap_keys(driver.solve(wrap_keys(chunk.saved)))
    return _in_every_process(batch, solution) if batch.spans_processes else solution, seconds + driver.compile_seconds


def trace_chunk(recipe: Recipe, chunk: Chunk, mesh: Mesh | None, split: int) -> None:
    """Raises what tracing the runs would."""
    arguments = recipe, chunk, Static(mesh), Static(split)
    if _is_driven(recipe, chunk, mesh):
        Driver(_batch_of.shapes(*arguments)).trace(wrap_keys(chunk.saved))
    else:
        _in_one_program.shapes(*arguments)


def _is_driven(recipe: Recipe, chunk: Chunk, mesh: Mesh | None) -> bool:
    """With `tol=0` no stage could be left out, and one program compiles sooner than several."""
    return recipe.settings.stops_early and can_be_driven((recipe, chunk), is_on_own_mesh=mesh is not None)


def run_differentiably(recipe: Recipe, chunk: Chunk, mesh: Mesh | None, split: int) -> Solution:
    """`run_chunk`, with the derivatives that `solve` has."""
    if not recipe.settings.stops_early:
        return run_chunk(recipe, chunk, mesh, split)[0]
    solution = run_chunk(held_constant(recipe), held_constant(chunk), mesh, split)[0]
    if not is_traced((recipe, chunk, solution)):
        return solution
    return _built(recipe, chunk).map(lambda setup, solution: with_derivatives(setup.oracle, solution), solution)


@Compiled
def fit_problems(recipe: Recipe, chunk: Chunk) -> tuple[jax.Array, jax.Array]:
    """For each saved run, whether it was on its problem here, and that problem's checksum."""

    def check(setup: Setup, saved: Solution) -> tuple[jax.Array, jax.Array]:
        return fits_problem(Run(setup), saved), setup.oracle.checksum()

    return _built(recipe, chunk).map(check, wrap_keys(chunk.saved))


@Compiled
def observations(recipe: Recipe, chunk: Chunk) -> PyTree:
    """The aux and the metrics at each saved answer."""

    def observe(setup: Setup, saved: Solution) -> PyTree:
        found = with_observations(setup.oracle, without_observations(setup.oracle, saved))
        return found.aux, found.metrics

    return unwrap_keys(_built(recipe, chunk).map(observe, wrap_keys(chunk.saved)))


@Compiled
def warm_states(recipe: Recipe, chunk: Chunk) -> SolverState:
    batch = _built(recipe, chunk)
    return unwrap_keys(batch.map(lambda setup, saved: warm_state(Run(setup), saved), wrap_keys(chunk.saved)))


@Compiled
def _in_one_program(recipe: Recipe, chunk: Chunk, mesh: Static, split: Static) -> Solution:
    batch = _batch_of(recipe, chunk, mesh, split)
    return batch.in_every_process(unwrap_keys(in_one_program(batch, wrap_keys(chunk.saved))))


@Compiled
def _in_every_process(batch: Batch, solution: Solution) -> Solution:
    return batch.in_every_process(solution)


@Compiled
def _batch_of(recipe: Recipe, chunk: Chunk, mesh: Static, split: Static) -> Batch:
    """Each device builds the problems of its own runs."""
    if mesh.value is None:
        return _built(recipe, chunk)

    def by_axes(recipe: Recipe, chunk: Chunk) -> tuple[Any, ...]:
        batch = _built(recipe, chunk)
        leaves, structure = jax.tree.flatten(batch.setups)
        groups = ([leaf for leaf, own in zip(leaves, batch.axes, strict=True) if own == axes] for axes in EVERY_AXES)
        return *groups, batch.places, Static((structure, batch.axes))

    specs = *(spec_of(axes, split.value) for axes in (*EVERY_AXES, EVERY_AXES[-1])), PartitionSpec()
    *groups, places, layout = jax.shard_map(
        by_axes, mesh=mesh.value, in_specs=(PartitionSpec(), chunk_specs(split.value)), out_specs=specs, check_vma=False
    )(recipe, chunk)
    (structure, every_axes), leaves = layout.value, dict(zip(EVERY_AXES, map(iter, groups), strict=True))
    setups = jax.tree.unflatten(structure, [next(leaves[axes]) for axes in every_axes])
    return Batch(setups, places, every_axes, mesh.value, split.value)


def _built(recipe: Recipe, chunk: Chunk) -> Batch:
    # An instance must be the same in every chunk, so where the batch could change it, each is made by itself.
    oracles = jax.lax.map(recipe.make_oracle, chunk.cases) if draws_depend_on_batch(chunk.cases) else None

    def for_case(case: Case, made: Oracle | None, index: jax.Array) -> tuple[Setup, Static]:
        oracle = recipe.make_oracle(case) if made is None else made
        setups, by_point = vmap_where_needed(
            lambda point, _: recipe.setup_for(oracle, case, index, point), chunk.points, chunk.positions
        )
        return setups, Static(tuple(by_point))

    (setups, by_point), by_case = vmap_where_needed(for_case, chunk.cases, oracles, chunk.indices)
    places = jnp.zeros((len(chunk.indices), len(chunk.positions)), bool)
    return Batch(setups, places, tuple(zip(by_case, by_point.value, strict=True)))
