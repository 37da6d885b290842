"""Many runs: instances × a grid of hyperparameters."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from adajax._base.precision import highest_unless_set
from adajax._base.trees import PyTree, Scalar
from adajax.experiments.checkpoints.checkpoint import Checkpoint
from adajax.experiments.checkpoints.files import as_folder
from adajax.experiments.checkpoints.sharing import shared_among_processes
from adajax.experiments.devices import with_callers_sharding
from adajax.experiments.experiment import Experiment, Keeper, Options, on_a_suitable_mesh
from adajax.experiments.result import SweepResult
from adajax.solving.debugging import without_nan_checks


@without_nan_checks()
@highest_unless_set()
def sweep(
    problem: Any,
    method: Any = None,
    *,
    instances: PyTree = None,
    grid: dict[str, Any] | Sequence[dict[str, Any]] | None = None,
    tol: Scalar | None = None,
    rtol: Scalar | None = None,
    max_steps: int | None = None,
    record_every: int | None = None,
    record_params: bool = False,
    check_every: int | None = None,
    key: jax.Array | None = None,
    same_sample: bool = False,
    resume: Any = None,
    progress: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    problem_grid: dict[str, Any] | None = None,
    metrics: Callable[..., dict[str, Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    repeats: int | None = None,
    data_version: str | None = None,
    record_at: Any = None,
) -> SweepResult:
    """Solves every instance at every grid point, in one compilation, on all devices.

    Each run is that of `solve`, and stops on its own certificate.

    Args:
        problem: A problem. With `instances`, it is a function from one instance to a problem.
        method: A method, None for the default, or a function that builds one from the names of `grid`. It may also
            have parameters named `problem`, `instance`, or after an axis of `problem_grid`. It gets those unless they
            have a default.
        instances: A pytree whose leaves share a leading axis, such as PRNG keys or data, or a list of instances.
        grid: For each name, its values. The sweep runs every combination. Or a list of points, each a dict with a
            value for every name, which make one axis named "point".
        tol: The absolute tolerance, as in `solve`. With `tol=0` every run takes all its steps.
        rtol: The relative tolerance, as in `solve`.
        max_steps: The most updates that each run makes in this call, as in `solve`.
        record_every: Keep a row of `history` after every so many steps.
        record_params: Whether each row of `history` holds the answer itself.
        check_every: The number of steps between two checks of the tolerance.
        key: A PRNG key, for stochastic problems. Each instance gets its own noise, which its grid points share.
        same_sample: Whether both calls of an extragradient iteration get the same noise.
        resume: An earlier result to go on from. If it was interrupted, only its missing runs are made.
        progress: Whether to show a tqdm bar.
        chunk_size: The most runs to compute at a time. By default it is as many as fit in an eighth of each
            accelerator's memory. On a CPU they fit in 256 MB, and their instances in its cache.
        mesh: The devices to use. By default all are used.
        problem_grid: For each keyword of `problem`, its values. It is called as `problem(instance, **keywords)`,
            or without an instance if there are none.
        metrics: A function from the answer to a dict of your own quantities, as in `solve`. It may also have
            parameters named `instance`, or after an axis of `problem_grid`.
        checkpoint: A folder in which to keep each finished chunk. The same call then makes only the missing runs,
            and `load` opens it without the call.
        repeats: The number of times to solve each stochastic problem, each time with other noise.
        data_version: Your name for the state of whatever adajax cannot read, such as the data behind a callback. With
            it, a checkpoint or an interrupted sweep takes your word that those are unchanged.
        record_at: Keep a row of `history` after each of these steps, in place of `record_every`, as in `solve`.

    Returns:
        A `SweepResult` with the axes (instance, repeat, *problem_grid, *grid), as far as they are given.

    Raises:
        SweepInterrupted: On Ctrl-C in a sweep of several chunks. It holds the finished runs.
        MemoryError: Before any work, if the result would not fit in memory.

    Examples:
        >>> result = adajax.sweep(
        ...     lambda key: problems.random_matrix_game(key, 5), adajax.extragradient,
        ...     instances=jax.random.split(jax.random.key(0), 8), grid={"learning_rate": [0.001, 0.25, 10]},
        ...     max_steps=200, tol=0)
        >>> print(result.gap.shape, result.best())
        (8, 3) {'learning_rate': 0.25}
    """
    arguments = locals()
    options = Options(*(arguments[name] for name in Options._fields))
    with on_a_suitable_mesh(lambda: {"": Experiment(problem, method, options)}, problem) as experiments:
        (experiment,) = experiments.values()
        result = experiment.run(None if checkpoint is None else _claimed(checkpoint, experiment))
    return with_callers_sharding(result, problem, instances)


def _claimed(checkpoint: Any, experiment: Experiment) -> Keeper:
    folder = as_folder(checkpoint, "checkpoint")
    if experiment.is_traced:
        raise ValueError("`checkpoint` cannot write under `jit`, `vmap` or `grad`. Call `sweep` outside them.")
    experiment.trace()  # a call that cannot run must not claim the folder

    def claim() -> dict[str, Checkpoint]:
        keeper = Checkpoint(folder, experiment)
        keeper.claim()
        return {"": keeper}

    return shared_among_processes(claim, {"": experiment})[""]
