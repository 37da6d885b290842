"""Many runs: instances × a grid of hyperparameters."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from adajax._base.inputs import as_count, is_readable, is_staging, is_traced
from adajax._base.keys import wrap_keys
from adajax._base.trees import PyTree, Scalar
from adajax.experiments import memory
from adajax.experiments import resume as resuming
from adajax.experiments.batch import Chunk
from adajax.experiments.chunks import Chunks, empty_result, on_every_device
from adajax.experiments.inputs import checked_grid, checked_instances, grid_points
from adajax.experiments.recipe import recipe_for
from adajax.experiments.result import SweepInterrupted, SweepResult
from adajax.solving import bar
from adajax.solving.debugging import without_nan_checks
from adajax.solving.resume import settings_for
from adajax.solving.saved import read_with_its_default
from adajax.solving.settings import DEFAULT_MAX_STEPS, Settings, checked_settings, with_saved_noise
from adajax.solving.sharding import outside_the_callers_mesh
from adajax.solving.solution import Solution, Status, solution_fields


@without_nan_checks()
@outside_the_callers_mesh()
def sweep(
    problem: Any,
    method: Any = None,
    *,
    instances: PyTree = None,
    grid: dict[str, Any] | None = None,
    tol: Scalar | None = None,
    rtol: Scalar | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    record_every: int | None = None,
    record_params: bool = False,
    check_every: int | None = None,
    key: jax.Array | None = None,
    same_sample: bool = False,
    resume: Any = None,
    progress: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> SweepResult:
    """Solves every instance at every grid point, in one compilation, on all devices.

    Each run is that of `solve`, and stops on its own certificate.

    Args:
        problem: A problem. With `instances`, it is a function from one instance to a problem.
        method: A method, or None for the default. With a `grid`, it is a function from the grid's names to a method.
        instances: A pytree whose leaves share a leading axis, such as PRNG keys or data, or a list of instances.
        grid: For each name, its values. The sweep runs every combination.
        tol: The absolute tolerance, as in `solve`. With `tol=0` every run takes all its steps.
        rtol: The relative tolerance, as in `solve`.
        max_steps: The most updates that each run makes in this call.
        record_every: Keep a row of `history` after every so many steps.
        record_params: Whether each row of `history` holds the answer itself.
        check_every: The number of steps between two checks of the tolerance.
        key: A PRNG key, for stochastic problems. Each instance gets its own noise, which its grid points share.
        same_sample: Whether both calls of an extragradient iteration get the same noise.
        resume: An earlier result to go on from. If it was interrupted, only its missing runs are made.
        progress: Whether to show a tqdm bar.
        chunk_size: The most runs to compute at a time. By default it is as many as fit in 256 MB on each device,
            and on a CPU no more instances than fit in its cache.
        mesh: The devices to use. By default all are used.

    Raises:
        SweepInterrupted: On Ctrl-C in a sweep of several chunks. It holds the finished runs.
        MemoryError: Before any work, if the result would not fit in memory.

    Examples:
        >>> result = adajax.sweep(
        ...     lambda key: problems.random_matrix_game(key, 5), adajax.extragradient,
        ...     instances=jax.random.split(jax.random.key(0), 8), grid={"learning_rate": [0.001, 0.25]},
        ...     max_steps=200, tol=0)
        >>> print(result.gap.shape, result.best())
        (8, 2) {'learning_rate': 0.25}
    """
    settings = checked_settings(tol, rtol, max_steps, record_every, record_params, check_every, key, same_sample)
    settings = settings if resume is None else with_saved_noise(settings)
    (instances, leading), grid = checked_instances(problem, instances), checked_grid(method, grid)
    points, axes = grid_points(grid), ("instance",) * len(leading) + tuple(grid)
    examples = jax.tree.map(_without_first_axis, (instances, points))
    mesh = _flat_mesh(mesh)
    recipe = on_every_device(recipe_for(problem, method, settings, *examples), mesh)
    settings = recipe.settings
    shape = leading + tuple(len(values) for values in grid.values())
    runs = math.prod(leading), math.prod(shape[len(leading) :])

    def read(settings: Settings) -> tuple[memory.Outline, Solution | None]:
        one = memory.trace_one_run.shapes(recipe._replace(settings=settings), *examples)
        return one, None if resume is None else resuming.read_saved_sweep(resume, one.solution, shape, runs)

    (one, saved), settings = read_with_its_default(read, settings, method is not None or resume is None)
    earlier, partial = saved, None
    if saved is not None:
        if is_readable(saved) and np.any(saved.status == Status.NOT_RUN):
            earlier, partial = resuming.before_interruption(saved, settings, has_key=key is not None), saved
            resuming.check_same_grid(resume, points)
        settings = settings_for(saved, one.method_id.value, settings)
    like = one.solution if earlier is None else resuming.with_earlier_rows(one.solution, earlier)
    memory.check_result_fits(math.prod(runs) * memory.size_in_bytes(like), math.prod(runs))

    indices, positions = (np.arange(count, dtype=np.int32) for count in runs)
    whole = Chunk(instances, indices, points, positions, earlier)
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    if is_staging() or is_traced((recipe, whole)):  # the caller's program holds the whole result anyway
        chunk_size = math.prod(runs)
    size, axis = memory.chunk_shape(runs, chunk_size, one, mesh)
    chunks = Chunks(whole, size, mesh, axis)
    if partial is not None:
        chunks.check_same_problems(partial, recipe)

    with bar.progress_bar(settings, progress, len(chunks.corners())) as settings:
        recipe = recipe._replace(settings=settings)
        if len(chunks.corners()) == 1 and partial is None:
            return _labelled(chunks.run_at_once(recipe), points, axes, shape)
        result = empty_result(like, runs, earlier) if partial is None else jax.tree.map(np.array, partial)
        try:
            chunks.run_into(result, recipe)
        except KeyboardInterrupt:
            raise SweepInterrupted(_labelled(result, points, axes, shape)) from None
    return _labelled(result, points, axes, shape)


def _without_first_axis(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def _flat_mesh(mesh: Any) -> Mesh | None:
    """The devices along one axis; None for the only device there is."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, as from `jax.make_mesh`, got {mesh!r}.")
    if mesh is None and jax.device_count() == 1:
        return None
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("runs",))


def _labelled(solution: Solution, points: dict[str, Any], axes: tuple[str, ...], shape: tuple[int, ...]) -> SweepResult:
    """The runs, with the grid's axes unfolded and named."""
    runs = solution.status.shape
    hyperparams = {name: (jnp if is_traced(v) else np).broadcast_to(v, runs) for name, v in points.items()}

    def unfold(leaf: Any) -> jax.Array:
        if is_traced(leaf):
            return leaf.reshape(shape + leaf.shape[2:])
        if shape == runs and isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(np.reshape(np.asarray(leaf), shape + leaf.shape[2:]), may_alias=True)

    solution, hyperparams = jax.tree.map(unfold, (solution, hyperparams))
    return SweepResult(**solution_fields(wrap_keys(solution)), hyperparams=hyperparams, axes=axes)
