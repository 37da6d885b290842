"""A sweep in two stages: all that can go wrong with its inputs happens before any run is made."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from adajax._base.checksum import unreadable_parts
from adajax._base.inputs import as_count, is_readable, is_staging, is_traced
from adajax._base.meshes import auto_axes, suspended_axes
from adajax._base.pytrees import Static
from adajax._base.tracing import is_tied_to_a_mesh
from adajax.certificates.status import Status
from adajax.experiments import inputs, memory
from adajax.experiments import resume as resuming
from adajax.experiments.axes import Axes
from adajax.experiments.buffers import empty_result
from adajax.experiments.chunks import Chunks
from adajax.experiments.devices import mesh_of_runs, on_every_device
from adajax.experiments.processes import from_first_process
from adajax.experiments.recipe import Case, method_for, offered_names, recipe_for
from adajax.experiments.result import SweepInterrupted, SweepResult
from adajax.experiments.running import Chunk
from adajax.solving import bar
from adajax.solving.resume import settings_for
from adajax.solving.settings import Settings, checked_settings, with_saved_noise, with_static
from adajax.solving.solution import Solution
from adajax.solving.state import OF_ANOTHER_DEFAULT
from adajax.solving.stepper import makes_extra_calls

_CHECKPOINTED_CHUNKS = 8  # a sweep that is one chunk would keep nothing until its end


class Options(NamedTuple):
    """The keywords of `sweep`."""

    tol: Any = None
    rtol: Any = None
    max_steps: Any = None
    record_every: Any = None
    record_params: Any = False
    check_every: Any = None
    key: Any = None
    same_sample: Any = False
    record_at: Any = None
    instances: Any = None
    grid: Any = None
    resume: Any = None
    progress: Any = False
    chunk_size: Any = None
    mesh: Any = None
    problem_grid: Any = None
    metrics: Any = None
    checkpoint: Any = None
    repeats: Any = None
    data_version: Any = None

    def settings(self) -> Settings:
        return with_static(checked_settings(*self[: self._fields.index("instances")]), is_batch=True)


class Keeper(Protocol):
    """What a sweep needs of its checkpoint."""

    result: Solution
    seconds: float
    compile_seconds: float

    def save(self, corner: tuple[int, ...], seconds: float, compile_seconds: float) -> bool: ...


class Experiment:
    """A sweep that is checked, traced and cut into chunks.

    Attributes:
        stated_settings: The settings as the call gave them. Those of the recipe also follow from `resume`.
        examples: The shapes of one case and of one grid point.
        like: The shapes of one run's solution.
        partial: The interrupted result that this sweep finishes, if any.
        seconds: How long its runs took, once it has run with `is_timed` or a checkpoint.
        compile_seconds: How long it has spent on tracing and compiling.
    """

    def __init__(self, problem: Any, method: Any, options: Options) -> None:
        start = time.perf_counter()
        if (suspended := suspended_axes()) is not None:
            method, options = suspended.to_auto((method, options))
        self.problem, self.method, self.options, self.stated_settings = problem, method, options, options.settings()
        inputs.check_data_version(options.data_version)
        instances, count = inputs.checked_instances(problem, options.instances, options.problem_grid is not None)
        problem_grid = inputs.checked_problem_grid(problem, options.problem_grid, instances)
        grid, is_listed = inputs.checked_grid(method, options.grid, offered_names(Case(instances, problem_grid)))
        inputs.check_distinct_names(problem_grid, grid)
        repeats = inputs.checked_repeats(options.repeats, problem_grid | grid)
        self.axes = Axes(count, repeats, problem_grid, grid, is_listed)
        self.examples = jax.tree.map(_without_first_axis, (Case(instances, problem_grid), grid))
        mesh = mesh_of_runs(options.mesh)

        settings = self.stated_settings if options.resume is None else with_saved_noise(self.stated_settings)
        case, point = self.examples
        recipe, saved = recipe_for(problem, method, options.metrics, settings, case, point, options.resume), None
        one = memory.trace_one_run.shapes(recipe, *self.examples)
        if options.resume is not None:
            saved = resuming.read_saved_sweep(options.resume, one, self.axes.shape, self.axes.runs)
        if self.axes.repeats is not None and one.solution.state.seed is None:
            raise ValueError("`repeats` draws new noise, but the problem has no `estimate`. Leave `repeats` out.")
        self.method_id = one.method_id.value
        earlier, self.partial = self._split(saved, recipe.settings)
        if saved is not None:
            recipe = recipe._replace(settings=settings_for(saved, self.method_id, recipe.settings))
        self.recipe = recipe
        self.like = one.solution if earlier is None else resuming.with_earlier_rows(one.solution, earlier)
        memory.check_result_fits(self.like, self.axes)

        runs, cases = self.axes.runs, Case(instances, inputs.grid_points(problem_grid))
        whole = Chunk(cases, self.axes.noise_indices(), self.axes.points, np.arange(runs[1], dtype=np.int32), earlier)
        chunk_size = None if options.chunk_size is None else as_count(options.chunk_size, "chunk_size")
        self.is_traced = is_staging() or is_traced((self.recipe, whole))
        if self.is_traced:  # the caller's program holds the whole result anyway
            chunk_size = math.prod(runs)
        least_chunks = 1 if options.checkpoint is None else _CHECKPOINTED_CHUNKS
        size, axis = memory.chunk_shape(runs, chunk_size, one, mesh, least_chunks)
        self.chunks = Chunks(whole, self.axes.cases, size, mesh, axis)
        if self.partial is not None:
            self._check_same_problems(self.partial)
        self.seconds, self.compile_seconds = 0.0, time.perf_counter() - start

    def _split(self, saved: Solution | None, settings: Settings) -> tuple[Solution | None, Solution | None]:
        """The runs to go on from, and the interrupted result."""
        if saved is None or not (is_readable(saved) and np.any(saved.status == Status.NOT_RUN)):
            return saved, None
        resuming.check_same_grid(self.options.resume, self.axes.labels())
        return resuming.before_interruption(saved, settings, self.options.key is not None), saved

    def _check_same_problems(self, partial: Solution) -> None:
        """The finished runs of an interrupted sweep would otherwise pass for answers to other problems."""
        is_made = partial.status != Status.NOT_RUN
        if not is_made.any():
            return
        if self.options.data_version is None and (unreadable := self.unreadable_parts(with_method=False)):
            raise ValueError(
                f"`resume` was interrupted, and its problem uses {' and '.join(unreadable)}. adajax cannot see what "
                'that computes. If you know that it has not changed, say so with `data_version="1"`.'
            )
        if not self.chunks.fit_problems(partial, self.recipe)[0][is_made].all():
            raise ValueError(
                "`resume` was interrupted, and its problems differ from these. "
                "Finish it with its own `problem` and `instances`, or start afresh."
            )

    def unreadable_parts(self, with_method: bool = True) -> list[str]:
        return unreadable_parts((self.recipe.make_oracle, self.recipe.make_method if with_method else None))

    def trace(self) -> None:
        """Raises what tracing the runs would, such as that the method cannot solve this kind of problem."""
        start = time.perf_counter()
        self.chunks.trace(self.recipe)
        self.compile_seconds += time.perf_counter() - start

    def makes_extra_calls(self) -> bool:
        """Whether a step costs more than one call of the operator, as with a line search or an inner solve."""

        def find_out(case: Case, point: dict[str, Any]) -> Static:
            method = method_for(self.method, self.problem, case, point)
            return Static(makes_extra_calls(method, self.recipe.make_oracle(case), self.recipe.settings.stops_early))

        return jax.eval_shape(find_out, *self.examples).value

    def first_result(self) -> Solution:
        """NumPy arrays for the whole sweep, with the runs that an interrupted one had finished."""
        if self.partial is None:
            return empty_result(self.like, self.axes.runs, self.chunks.whole.saved)
        result = jax.tree.map(np.array, self.partial)
        lacks_state = (result.status != Status.NOT_RUN) & (result.state.method_id == OF_ANOTHER_DEFAULT)
        self.chunks.give_warm_states(result, self.recipe, lacks_state)
        return result

    def run(self, keeper: Keeper | None = None, is_timed: bool = False) -> SweepResult:
        chunks, count = self.chunks, len(self.chunks.corners())
        is_timed |= keeper is not None
        with bar.progress_bar(self.recipe.settings, self.options.progress, count) as settings:
            recipe = on_every_device(self.recipe._replace(settings=settings), chunks.mesh)
            if count == 1 and self.partial is None and not is_timed:
                return self.axes.label(chunks.run_at_once(recipe))
            result, self.seconds = (self.first_result(), 0.0) if keeper is None else (keeper.result, keeper.seconds)
            try:
                kept = 0.0 if keeper is None else keeper.compile_seconds
                spent, self.compile_seconds = self.compile_seconds, max(self.compile_seconds, kept)
                for corner, seconds, compile_seconds in chunks.run_into(result, recipe, is_timed):
                    spent += compile_seconds
                    self.seconds, self.compile_seconds = self.seconds + seconds, max(spent, kept)
                    if keeper is not None:
                        keeper.save(corner, seconds, self.compile_seconds)
                if keeper is not None:  # no process returns before the folder is whole
                    from_first_process(None, chunks.mesh)
            except KeyboardInterrupt:
                raise SweepInterrupted(self.axes.label(result)) from None
        return self.axes.label(result)


def _without_first_axis(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


@contextlib.contextmanager
def on_a_suitable_mesh(prepare: Callable[[], dict[str, Experiment]], *arrays: Any) -> Iterator[dict[str, Experiment]]:
    """Gives the experiments that `prepare` makes, in the mesh context in which they must run.

    A sweep leaves the caller's `jax.set_mesh` for a mesh of its own, on which each device makes its runs alone. It
    cannot under a transformation, or if a function of the caller's is tied to that mesh. Only a trace shows that, so
    a sweep that leaves is prepared twice.
    """
    if jax.sharding.get_abstract_mesh().empty:
        yield prepare()
        return
    with auto_axes(*arrays):
        experiments = prepare()
        if any(map(_must_stay_on_the_mesh, experiments.values())):
            yield experiments
            return
    with jax.set_mesh(None):
        yield prepare()


def _must_stay_on_the_mesh(experiment: Experiment) -> bool:
    if experiment.is_traced or not is_tied_to_a_mesh(experiment.recipe):
        return experiment.is_traced
    if jax.sharding.get_mesh().is_multi_process:
        raise ValueError(
            "`problem` reads an array on the mesh of `jax.set_mesh`, or names its axes, and that mesh spans several "
            "processes. Let it read NumPy arrays, so that each device can make runs of its own."
        )
    return True
