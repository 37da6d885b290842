"""How much memory a sweep needs, and how to cut it into chunks."""

import math
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from adajax._base.compiling import Compiled
from adajax._base.keys import unwrap_keys
from adajax._base.memory import bytes_of_accelerator, check_fits_on_devices, check_fits_on_host, size_in_bytes
from adajax._base.pytrees import Static
from adajax.defaults.plans import dense_entries, gathered_columns
from adajax.defaults.stages import GIVEN_METHOD
from adajax.experiments.axes import Axes
from adajax.experiments.processes import from_first_process
from adajax.experiments.recipe import Case, Recipe
from adajax.solving.run import Run
from adajax.solving.solution import Solution
from adajax.solving.solve import outline

_CPU_BUDGET = 2**28  # bytes of working memory on each CPU device, which gains nothing from larger chunks
_ACCELERATOR_SHARE = 8  # the rest of its memory is for the caller's arrays, and for what the estimate misses
_CPU_CACHE = 2**22  # bytes of instances on each CPU device: every step reads them all
_COPIES = 4  # of a value, alive at once in a loop or in the making of an instance


class Outline(NamedTuple):
    """One run's shapes, its method's checksum, the layouts of x and y, and the bytes of an instance and of a run."""

    solution: Solution
    method_id: Static
    layouts: Static
    instance_bytes: Static
    run_bytes: Static


@Compiled
def trace_one_run(recipe: Recipe, case: Case, point: dict[str, Any]) -> Outline:
    """Meant for `.shapes`, which caches it and compiles nothing."""
    run = Run(recipe.setup_for(recipe.make_oracle(case), case, jax.numpy.zeros((), "int32"), point))
    solution, identity = outline(run)
    solution, key = unwrap_keys(solution), run.oracle.example_sample()
    making = _largest_value(lambda: jax.tree.leaves(recipe.make_oracle(case))[:1]) if jax.tree.leaves(case) else 0
    calling = _largest_value(lambda: run.oracle.query(solution.state.query, key))
    if columns := gathered_columns(run.oracle):  # each run gathers its own
        calling += size_in_bytes(run.oracle.data[0]) * columns // run.oracle.x0.size
    given = run.turns.steppers.get(GIVEN_METHOD)
    calling += dense_entries(run.oracle, () if given is None else given.traits.names) * solution.gap.dtype.itemsize
    per_instance, per_run = making + size_in_bytes(case), calling + size_in_bytes(solution)
    layouts = Static((run.oracle.x_layout, run.oracle.y_layout))
    return Outline(solution, identity, layouts, Static(per_instance), Static(per_run))


def _largest_value(function: Any) -> int:
    values = (var.aval for equation in jax.make_jaxpr(function)().eqns for var in equation.outvars)
    return max((size_in_bytes(value) for value in values if hasattr(value, "dtype")), default=0)


def budget_of_a_device(mesh: Mesh | None) -> int:
    """Bytes of working memory for a chunk. They do not depend on what is free, so each call cuts alike."""
    total = bytes_of_accelerator(_devices_of(mesh))
    return _CPU_BUDGET if total is None else total // _ACCELERATOR_SHARE


def _devices_of(mesh: Mesh | None) -> list[Any]:
    return jax.devices()[:1] if mesh is None else list(mesh.devices.flat)


def chunk_shape(
    runs: tuple[int, int], chunk_size: int | None, one: Outline, mesh: Mesh | None, least_chunks: int = 1
) -> tuple[tuple[int, int], int]:
    """Instances and grid points in a chunk, and which of the two the devices share out."""
    (instances, points), devices = runs, 1 if mesh is None else mesh.size
    per_instance, per_run = one.instance_bytes.value, one.run_bytes.value
    if mesh is not None and mesh.is_multi_process:  # every device gets the whole result of a chunk
        per_run += (devices - 1) * size_in_bytes(one.solution)
    if chunk_size is None:
        room = devices * from_first_process(budget_of_a_device(mesh), mesh) // _COPIES
        whole_instances = room // (per_instance + points * per_run)
        if per_instance and _devices_of(mesh)[0].platform == "cpu":
            whole_instances = min(whole_instances, devices * max(_CPU_CACHE // per_instance, 1))
        chunk_size = whole_instances * points or max(room // per_run, 1)
        chunk_size = min(chunk_size, -(-instances * points // least_chunks))
    columns = _even_share(points, chunk_size)
    rows = _even_share(instances, max(chunk_size // columns, 1))
    check_fits_on_devices(
        rows * (per_instance + columns * per_run),
        f"A chunk of {rows * columns:,} runs",
        "Lower `chunk_size`. Under `jit`, `vmap` or `grad` the whole sweep is one chunk, so sweep fewer runs there.",
        _devices_of(mesh),
    )
    by_rows, by_columns = (_round_up(rows, devices), columns), (rows, _round_up(columns, devices))
    return (by_rows, 0) if math.prod(by_rows) <= math.prod(by_columns) else (by_columns, 1)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _even_share(count: int, most: int) -> int:
    """The part size, at most `most`, that needs the fewest parts and then the least padding."""
    return -(-count // -(-count // most))


def check_result_fits(one: Solution, axes: Axes) -> None:
    """The chunks' results are collected on the host."""
    runs = math.prod(axes.runs)
    given = {"instances": axes.instances, "repeats": axes.repeats, "problem_grid": axes.problem_grid, "grid": axes.grid}
    remedies = [f"sweep a smaller `{name}` at a time" for name, axis in given.items() if axis]
    if one.history is not None:
        remedies = [
            "raise `record_every`",
            *["leave out `record_params`"] * (one.history.params is not None),
            *remedies,
        ]
    remedy = ", or ".join(remedies) or "make the `problem` smaller"
    size = runs * size_in_bytes(one)
    check_fits_on_host(size, f"The result of these {runs:,} runs", f"{remedy[0].upper()}{remedy[1:]}.")
