"""Reading a chunk for a call, and taking over the runs of another release or of an earlier default."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from adajax.certificates.status import Status
from adajax.compat import folders as format_1
from adajax.experiments.buffers import empty_result, fill_missing, window_at
from adajax.experiments.checkpoints import files, layout, refusals, replay
from adajax.experiments.checkpoints.files import StoredChunk
from adajax.experiments.experiment import Experiment
from adajax.solving.saved import by_path, read_saved
from adajax.solving.solution import Solution


def decoded(chunk: StoredChunk, experiment: Experiment) -> Solution | None:
    """The chunk's runs, or None if they cannot be this experiment's. An earlier default's come without a `state`."""
    decode = format_1.decoded if chunk.manifest["format"] == 1 else _decoded_by_names
    runs = decode(chunk, experiment.like)
    if runs is None:
        return None
    is_made = runs.status != Status.NOT_RUN
    if runs.state is not None and np.all(runs.state.method_id[is_made] == experiment.method_id):
        return runs
    return _with_state(runs, None) if experiment.method is None else None


def _decoded_by_names(chunk: StoredChunk, like: Solution) -> Solution | None:
    runs = layout.runs_in(chunk, {})
    if by_path((runs.aux, runs.metrics)).keys() != by_path((like.aux, like.metrics)).keys():
        return None
    with contextlib.suppress(ValueError):
        return read_saved(runs, like, chunk.size)
    return None


def _with_state(runs: Solution, state: Any) -> Solution:
    return dataclasses.replace(runs, state=state)


class OlderRuns:
    """The runs that another release or an earlier default kept. Once checked, they are kept again in today's form."""

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        self.experiment, self.folder = experiment, folder
        self.runs, self.seconds = empty_result(experiment.like, experiment.axes.runs), 0.0
        self.paths: list[Path] = []
        self._is_doubted, self._lacks_state = np.zeros((2, *experiment.axes.runs), bool)

    def add(self, chunk: StoredChunk, runs: Solution, is_proved: bool) -> None:
        window, is_made = window_at(chunk.corner, chunk.size), runs.status != Status.NOT_RUN
        if chunk.manifest["format"] == 1 and format_1.mixes_up_tolerances(runs, self.experiment.stated_settings):
            raise refusals.another_experiment(self.folder, "it differs in its `tol` and its `rtol`")
        self._is_doubted[window] |= is_made & (not is_proved)
        if runs.state is None:
            self._lacks_state[window] |= is_made
            runs = _with_state(runs, empty_result(self.experiment.like, chunk.size).state)
        self.seconds += chunk.seconds * fill_missing(self.runs, chunk.corner, runs)
        self.paths.append(chunk.path)

    def check(self) -> bool:
        """Raises unless the doubted runs are this experiment's, and says whether there were any."""
        experiment, runs = self.experiment, self.runs
        if self._is_doubted.any():
            runs.state.problem_id[self._is_doubted] = 0
            fits, problem_ids = experiment.chunks.fit_problems(runs, experiment.recipe)
            if not fits[self._is_doubted].all():
                reason = "it differs in its `problem`, for which its answers have other values"
                raise refusals.another_experiment(self.folder, reason)
            if not replay.has_saved_metrics(experiment, runs, self._is_doubted):
                raise refusals.another_experiment(self.folder, "it differs in its `metrics` or its aux")
            if not replay.is_reproduced(experiment, runs, self._is_doubted & ~self._lacks_state):
                reason = "it differs in its `method` or its start, since this call does not repeat its runs"
                raise refusals.another_experiment(self.folder, reason)
            runs.state.problem_id[self._is_doubted] = problem_ids[self._is_doubted]
        if self._lacks_state.any():
            experiment.chunks.give_warm_states(runs, experiment.recipe, self._lacks_state)
            files.warn(
                f"{self._lacks_state.sum()} runs in {self.folder} were made by an earlier default method. They keep "
                "their answers, and today's default makes the others. For one method throughout, name a new folder."
            )
        return bool(self._is_doubted.any())
