"""How much memory a sweep needs, and how to cut it into chunks."""

import math
import os
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from adajax._base.compiling import Compiled
from adajax._base.keys import unwrap_keys
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.experiments.recipe import Case, Recipe
from adajax.solving.solution import Solution
from adajax.solving.solve import outline

_BUDGET = 2**28  # bytes of working memory on each device
_CPU_CACHE = 2**22  # bytes of instances on each CPU device: every step reads them all
_COPIES = 4  # of a value, alive at once in a loop or in the making of an instance


class Outline(NamedTuple):
    """One run's shapes, its method's checksum, and the bytes of an instance and of a run."""

    solution: Solution
    method_id: Static
    instance_bytes: Static
    run_bytes: Static


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@Compiled
def trace_one_run(recipe: Recipe, case: Case, point: dict[str, Any]) -> Outline:
    """Meant for `.shapes`, which caches it and compiles nothing."""
    run = recipe.run_for(recipe.make_oracle(case), jax.numpy.zeros((), "int32"), point)
    solution, identity = outline(run)
    solution, key = unwrap_keys(solution), recipe.settings.key if run.oracle.is_stochastic else None
    making = _largest_value(lambda: jax.tree.leaves(recipe.make_oracle(case))[:1]) if jax.tree.leaves(case) else 0
    calling = _largest_value(lambda: run.oracle.query(solution.state.query, key))
    per_instance, per_run = making + size_in_bytes(case), calling + size_in_bytes(solution)
    return Outline(solution, identity, Static(per_instance), Static(per_run))


def _largest_value(function: Any) -> int:
    values = (var.aval for equation in jax.make_jaxpr(function)().eqns for var in equation.outvars)
    return max((size_in_bytes(value) for value in values if hasattr(value, "dtype")), default=0)


def chunk_shape(
    runs: tuple[int, int], chunk_size: int | None, one: Outline, mesh: Mesh | None, least_chunks: int = 1
) -> tuple[tuple[int, int], int]:
    """Instances and grid points in a chunk, and which of the two the devices share out."""
    (instances, points), devices = runs, 1 if mesh is None else mesh.size
    if chunk_size is None:
        per_instance, per_run, room = one.instance_bytes.value, one.run_bytes.value, devices * _BUDGET // _COPIES
        whole_instances = room // (per_instance + points * per_run)
        if per_instance and (jax.devices() if mesh is None else mesh.devices.flat)[0].platform == "cpu":
            whole_instances = min(whole_instances, devices * max(_CPU_CACHE // per_instance, 1))
        whole_instances = min(whole_instances, -(-instances // least_chunks))
        chunk_size = whole_instances * points or max(room // per_run, 1)
    columns = _even_share(points, chunk_size)
    rows = _even_share(instances, max(chunk_size // columns, 1))
    by_rows, by_columns = (_round_up(rows, devices), columns), (rows, _round_up(columns, devices))
    return (by_rows, 0) if math.prod(by_rows) <= math.prod(by_columns) else (by_columns, 1)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _even_share(count: int, most: int) -> int:
    """The part size, at most `most`, that needs the fewest parts and then the least padding."""
    return -(-count // -(-count // most))


def check_result_fits(result_bytes: int, runs: int) -> None:
    available = _available_bytes()
    if available is not None and result_bytes > available:
        raise MemoryError(
            f"The result of these {runs:,} runs would take {result_bytes / 1e9:,.1f} GB, and {available / 1e9:.1f} GB "
            "are there. Raise `record_every`, leave out `record_params`, or sweep fewer `instances` at a time."
        )


def _available_bytes() -> int | None:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if os.path.exists("/sys/fs/cgroup/memory.max"):  # a container's own limit
        with open("/sys/fs/cgroup/memory.max") as file:
            limits += [int(text) for text in file.read().split() if text.isdigit()]
    return min((limit for limit in limits if limit), default=None)
