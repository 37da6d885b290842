"""A folder that belongs to one sweep. It is first read and checked, and only then written to."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from adajax.certificates.status import Status
from adajax.experiments.buffers import fill_missing, part_of, window_at
from adajax.experiments.checkpoints import files, manifests, refusals
from adajax.experiments.checkpoints.files import Manifest, StoredChunk, UnreadableChunk
from adajax.experiments.checkpoints.older import OlderRuns, decoded
from adajax.experiments.experiment import Experiment


class Checkpoint:
    """The runs that a folder holds for an experiment. Building one changes nothing on the disk.

    Attributes:
        result: The whole sweep, in which the runs that are still to be made have the status NOT_RUN.
        seconds: How long the others took.
        compile_seconds: The longest that a call has spent on compiling them.
        has_checked_runs: Whether runs of another release have shown that the folder is this experiment's.
    """

    def __init__(self, folder: Path, experiment: Experiment, **notes: Any) -> None:
        self.folder, self.experiment = folder, experiment
        self.manifest = manifests.manifest_of(experiment, **notes)
        self._stored_manifest = refusals.own_manifest(folder)
        if self._stored_manifest is not None:
            self._is_proved(self._stored_manifest)
        for inner in filter(None, map(files.any_manifest, files.folders_of_methods(folder))):
            if self._stored_manifest is None and ("method" in inner or inner["format"] == 1):
                raise refusals.another_experiment(folder, "it is a comparison")

        self.result, self.has_checked_runs = experiment.first_result(), False
        self.seconds, self.compile_seconds = 0.0, 0.0
        self._is_kept = np.zeros(experiment.axes.runs, bool)  # whether a chunk in today's form holds the run as it is
        self._older: OlderRuns | None = None
        self._has_warned = False
        self._unreadable = [chunk for chunk in files.read_chunks(folder) if not self._take_in(chunk)]
        if self._older is not None:
            self.has_checked_runs = self._older.check()
            fill_missing(self.result, (0, 0), self._older.runs)
            self._is_kept &= self._older.runs.status == Status.NOT_RUN
            self.seconds += self._older.seconds

    def _is_proved(self, stored: Manifest) -> bool:
        refusals.check_kind(stored, self.manifest, self.folder)
        return refusals.is_proved(stored, self.manifest, self.experiment, self.folder)

    def _take_in(self, chunk: StoredChunk | UnreadableChunk) -> bool:
        """False if the file cannot be read."""
        if isinstance(chunk, UnreadableChunk):
            return False
        experiment, is_proved = self.experiment, self._is_proved(chunk.manifest)
        if is_proved and experiment.options.data_version is None and (unreadable := experiment.unreadable_parts()):
            raise refusals.cannot_vouch(self.folder, unreadable)
        runs = decoded(chunk, experiment)
        if runs is None or np.any(np.add(chunk.corner, chunk.size) > experiment.axes.runs):
            raise refusals.another_experiment(self.folder, "it differs in its shapes, its `problem` or its `method`")
        self.compile_seconds = max(self.compile_seconds, chunk.compile_seconds)
        if is_proved and runs.state is not None and chunk.manifest["layout"] == self.manifest["layout"]:
            window = window_at(chunk.corner, chunk.size)
            self.seconds += chunk.seconds * fill_missing(self.result, chunk.corner, runs)
            self._is_kept[window] |= runs.status == self.result.status[window]
        else:
            self._older = self._older or OlderRuns(experiment, self.folder)
            self._older.add(chunk, runs, is_proved)
        return True

    def claim(self) -> None:
        """Makes the folder hold the manifest and all that is known of the sweep, in today's format."""
        for chunk in self._unreadable:
            if files.lacks_runs_of(self.result, chunk):
                files.warn(
                    f"`checkpoint` holds a half-written or damaged chunk, {chunk.path}. Its runs are made again. "
                    "The file is left as it is, and you may delete it."
                )
        if self._stored_manifest is None:
            write_manifest(self.folder, self.manifest, None)
        is_whole = self._save_what_is_not_kept()
        # The older files go last, so that a kill at any point leaves every run in the folder.
        if is_whole and self._stored_manifest is not None:
            is_whole = write_manifest(self.folder, self.manifest, self._stored_manifest)
        if is_whole and self._older is not None:
            for path in self._older.paths:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _save_what_is_not_kept(self) -> bool:
        """Older runs, those of an interrupted result, and the states that a resumed sweep goes on from."""
        chunks = self.experiment.chunks
        is_due = ~self._is_kept & ((self.result.status != Status.NOT_RUN) | (chunks.whole.saved is not None))
        corners = [corner for corner in chunks.corners() if is_due[window_at(corner, chunks.shape)].any()]
        seconds = 0.0 if self._older is None else self._older.seconds
        return all(self.save(corner, seconds / len(corners), self.compile_seconds) for corner in corners)

    def save(self, corner: tuple[int, ...], seconds: float, compile_seconds: float) -> bool:
        """Keeps one chunk of `result`. A failure does not stop the sweep, which would lose the runs in memory."""
        leaves = jax.tree.leaves(part_of(self.result, window_at(corner, self.experiment.chunks.shape)))
        try:
            files.write_chunk(
                self.folder, self.manifest, corner, leaves, seconds=seconds, compile_seconds=compile_seconds
            )
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                files.warn(
                    f"`checkpoint` could not keep a chunk in {self.folder}: {error.strerror}. The sweep goes on and "
                    "will return all its runs, and the earlier chunks are intact. Free some disk space, so that the "
                    "later ones are kept."
                )
            return False
        return True


def write_manifest(folder: Path, manifest: Manifest, stored: Manifest | None) -> bool:
    """Whether the folder now holds it. Failing to begin a checkpoint is an error, and failing to update one is not."""
    if stored is not None and stored["format"] == files.FORMAT:
        manifest = stored | manifest
    if manifest == stored:
        return True
    try:
        files.write_manifest(folder, manifest)
    except OSError as error:
        failure = f"`checkpoint` cannot be written at {folder}: {error.strerror}."
        if stored is None:
            remedy = "Free some disk space, or name another folder. No run has been made."
            raise OSError(error.errno, f"{failure} {remedy}") from None
        files.warn(f"{failure} Its runs are used, but the folder is not brought up to date.")
        return False
    return True
