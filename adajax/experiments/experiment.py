"""A sweep in two stages: all that can go wrong with its inputs happens before any run is made."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from adajax._base.inputs import as_count, is_readable, is_staging, is_traced
from adajax._base.keys import wrap_keys
from adajax._base.pytrees import Static
from adajax.experiments import inputs, memory
from adajax.experiments import resume as resuming
from adajax.experiments.batch import Chunk
from adajax.experiments.checkpoint import Checkpoint
from adajax.experiments.chunks import Chunks, empty_result, fill_missing, on_every_device
from adajax.experiments.recipe import Case, recipe_for
from adajax.experiments.result import SweepInterrupted, SweepResult
from adajax.solving import bar
from adajax.solving.resume import settings_for
from adajax.solving.saved import read_with_its_default
from adajax.solving.settings import DEFAULT_MAX_STEPS, Settings, checked_settings, with_saved_noise
from adajax.solving.solution import Solution, Status, solution_fields
from adajax.solving.stepper import makes_extra_calls

_CHECKPOINTED_CHUNKS = 8  # a sweep that is one chunk would keep nothing until its end


class Options(NamedTuple):
    """The keywords of `sweep`."""

    tol: Any = None
    rtol: Any = None
    max_steps: Any = DEFAULT_MAX_STEPS
    record_every: Any = None
    record_params: Any = False
    check_every: Any = None
    key: Any = None
    same_sample: Any = False
    instances: Any = None
    grid: Any = None
    resume: Any = None
    progress: Any = False
    chunk_size: Any = None
    mesh: Any = None
    problem_grid: Any = None
    metrics: Any = None
    checkpoint: Any = None

    def settings(self) -> Settings:
        settings = checked_settings(*self[: self._fields.index("instances")])
        return settings if self.resume is None else with_saved_noise(settings)


class Experiment:
    """A sweep that is checked, traced and cut into chunks.

    Attributes:
        examples: The shapes of one case and of one grid point.
        like: The shapes of one run's solution.
        partial: The interrupted result that this sweep finishes, if any.
    """

    def __init__(self, problem: Any, method: Any, options: Options) -> None:
        self._method, self.options, settings = method, options, options.settings()
        instances, leading = inputs.checked_instances(problem, options.instances, options.problem_grid is not None)
        grid = inputs.checked_grid(method, options.grid)
        problem_grid = inputs.checked_problem_grid(problem, options.problem_grid, instances, grid)
        self.axes = Axes(leading, problem_grid, grid)
        cases, points = Case(instances, inputs.grid_points(problem_grid)), inputs.grid_points(grid)
        self.examples, mesh = jax.tree.map(_without_first_axis, (cases, points)), _flat_mesh(options.mesh)
        self.recipe = on_every_device(recipe_for(problem, method, options.metrics, settings, *self.examples), mesh)

        runs = self.axes.runs
        one, earlier, self.partial = self._read_resume(has_method=method is not None)
        self.like = one.solution if earlier is None else resuming.with_earlier_rows(one.solution, earlier)
        memory.check_result_fits(math.prod(runs) * memory.size_in_bytes(self.like), math.prod(runs))

        # The problem's grid shares an instance's noise, as the method's does.
        indices = np.arange(runs[0], dtype=np.int32) // (runs[0] // math.prod(leading))
        whole = Chunk(cases, indices, points, np.arange(runs[1], dtype=np.int32), earlier)
        chunk_size = None if options.chunk_size is None else as_count(options.chunk_size, "chunk_size")
        self.is_traced = is_staging() or is_traced((self.recipe, whole))
        if self.is_traced:  # the caller's program holds the whole result anyway
            chunk_size = math.prod(runs)
        least_chunks = 1 if options.checkpoint is None else _CHECKPOINTED_CHUNKS
        size, axis = memory.chunk_shape(runs, chunk_size, one, mesh, least_chunks)
        self.chunks = Chunks(whole, size, mesh, axis)
        if self.partial is not None:
            self.chunks.check_same_problems(self.partial, self.recipe)
        self.checkpoint: Checkpoint | None = None

    def _read_resume(self, has_method: bool) -> tuple[memory.Outline, Solution | None, Solution | None]:
        """One run's outline, the runs to go on from, and the interrupted result. It also settles the settings."""
        resume, axes = self.options.resume, self.axes

        def read(settings: Settings) -> tuple[memory.Outline, Solution | None]:
            one = memory.trace_one_run.shapes(self.recipe._replace(settings=settings), *self.examples)
            saved = None if resume is None else resuming.read_saved_sweep(resume, one.solution, axes.shape, axes.runs)
            return one, saved

        (one, saved), settings = read_with_its_default(read, self.recipe.settings, has_method or resume is None)
        earlier, partial = saved, None
        if saved is not None:
            if is_readable(saved) and np.any(saved.status == Status.NOT_RUN):
                earlier, partial = resuming.before_interruption(saved, settings, self.options.key is not None), saved
                resuming.check_same_grid(resume, axes.labels())
            settings = settings_for(saved, one.method_id.value, settings)
        self.recipe = self.recipe._replace(settings=settings)
        return one, earlier, partial

    def shared_identity(self) -> dict[str, Any]:
        """What decides the result besides the method, under the name of the argument that it comes from."""
        settings = self.options._replace(resume=None).settings()
        return {
            "`instances`": self.chunks.whole.cases.instance,
            "`problem_grid`": [{name: values} for name, values in self.axes.problem_grid.items()],
            "`tol`, `max_steps`, `key` or other options": settings,
            "`problem` or `metrics`": self.recipe.make_oracle,
        }

    def keep_chunks_in(self, folder: Any) -> None:
        if self.is_traced:
            raise ValueError("`checkpoint` cannot write under `jit`, `vmap` or `grad`. Call `sweep` outside them.")
        own = {
            "`grid`": [{name: values} for name, values in self.axes.grid.items()],
            "`method`": self.recipe.make_method,
            "`resume`": self.chunks.whole.saved,
            "shapes or precision": self.like,
        }
        self.checkpoint = Checkpoint(folder, self.shared_identity() | own)

    def trace(self) -> None:
        """Raises what tracing the runs would, such as that the method cannot solve this kind of problem."""
        self.chunks.trace(self.recipe)

    def makes_extra_calls(self) -> bool:
        """Whether a step costs more than one call of the operator, as with a line search or an inner solve."""

        def find_out(case: Case, point: dict[str, Any]) -> Static:
            method = self._method(**point) if point else self._method
            return Static(makes_extra_calls(method, self.recipe.make_oracle(case), self.recipe.settings.plan))

        return jax.eval_shape(find_out, *self.examples).value

    def run(self, is_timed: bool = False) -> SweepResult:
        """With `is_timed`, `chunks.seconds` is afterwards the time that the runs took, without compilation."""
        chunks, count = self.chunks, len(self.chunks.corners())
        with bar.progress_bar(self.recipe.settings, self.options.progress, count) as settings:
            recipe = self.recipe._replace(settings=settings)
            if count == 1 and self.partial is None and self.checkpoint is None and not is_timed:
                return self.axes.label(chunks.run_at_once(recipe))
            result = self._first_result()
            try:
                if (is_timed or self.checkpoint is not None) and np.any(result.status == Status.NOT_RUN):
                    chunks.compile(recipe)
                chunks.run_into(result, recipe, self.checkpoint)
            except KeyboardInterrupt:
                raise SweepInterrupted(self.axes.label(result)) from None
        return self.axes.label(result)

    def _first_result(self) -> Solution:
        """NumPy arrays for the whole sweep, with the runs that were finished earlier."""
        if self.partial is None:
            result = empty_result(self.like, self.axes.runs, self.chunks.whole.saved)
        else:
            result = jax.tree.map(np.array, self.partial)
        for corner, leaves, seconds in self.checkpoint.load(jax.tree.leaves(self.like)) if self.checkpoint else ():
            fill_missing(result, corner, leaves)
            self.chunks.seconds += seconds
        return result


class Axes(NamedTuple):
    """A result's axes. The computation folds them into two: the cases, and the points of the method's grid."""

    instances: tuple[int, ...]  # their number, if there are any
    problem_grid: dict[str, Any]
    grid: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.instances + tuple(map(len, (self.problem_grid | self.grid).values()))

    @property
    def runs(self) -> tuple[int, int]:
        points = math.prod(map(len, self.grid.values()))
        return math.prod(self.shape) // points, points

    def labels(self) -> dict[str, Any]:
        """For each name in the grids, every run's value."""
        points, shape = inputs.grid_points(self.problem_grid | self.grid), self.shape
        return {
            name: (jnp if is_traced(values) else np).broadcast_to(values.reshape(shape[len(self.instances) :]), shape)
            for name, values in points.items()
        }

    def label(self, solution: Solution) -> SweepResult:
        """The runs, with their axes unfolded and named."""
        shape, runs = self.shape, solution.status.shape

        def unfold(leaf: Any) -> jax.Array:
            if is_traced(leaf):
                return leaf.reshape(shape + leaf.shape[2:])
            if shape == runs and isinstance(leaf, jax.Array):
                return leaf
            return jax.device_put(np.reshape(np.asarray(leaf), shape + leaf.shape[2:]), may_alias=True)

        return SweepResult(
            **solution_fields(wrap_keys(jax.tree.map(unfold, solution))),
            hyperparams=jax.device_put(self.labels()),
            axes=("instance",) * len(self.instances) + tuple(self.problem_grid | self.grid),
            problem_axes=tuple(self.problem_grid),
        )


def _without_first_axis(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def _flat_mesh(mesh: Any) -> Mesh | None:
    """The devices along one axis; None for the only device there is."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, as from `jax.make_mesh`, got {mesh!r}.")
    if mesh is None and jax.device_count() == 1:
        return None
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("runs",))
