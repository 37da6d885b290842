"""One folder for all the processes of a sweep. Only the first reads and writes it, since hosts may share no disk."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np

from adajax.experiments.checkpoints.checkpoint import Checkpoint
from adajax.experiments.experiment import Experiment, Keeper
from adajax.experiments.processes import from_first_process, in_first_process
from adajax.solving.solution import Solution


@dataclasses.dataclass
class _Copy:
    """What another process knows of the first one's checkpoint."""

    result: Solution
    seconds: float = 0.0
    compile_seconds: float = 0.0

    def save(self, corner: tuple[int, ...], seconds: float, compile_seconds: float) -> bool:
        return True


def shared_among_processes(
    claim: Callable[[], dict[str, Checkpoint]], experiments: dict[str, Experiment]
) -> Mapping[str, Keeper]:
    """The checkpoints that `claim` gives the first process. Every other process gets a copy of the runs in them."""
    mesh = next(iter(experiments.values())).chunks.mesh
    if mesh is None or not mesh.is_multi_process:
        return claim()
    keepers: Mapping[str, Keeper] | None = in_first_process(claim, mesh)
    if keepers is None:
        keepers = {name: _Copy(experiment.first_result()) for name, experiment in experiments.items()}
    for keeper in keepers.values():
        keeper.seconds, keeper.compile_seconds = from_first_process((keeper.seconds, keeper.compile_seconds), mesh)
        for leaf in jax.tree.leaves(keeper.result):
            np.copyto(leaf, from_first_process(leaf, mesh))
    return keepers
