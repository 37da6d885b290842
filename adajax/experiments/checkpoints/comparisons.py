"""A folder that belongs to one comparison: its manifest, and a checkpoint for each method."""

from pathlib import Path
from typing import Any

from adajax.compat import folders as format_1
from adajax.experiments.checkpoints import files, manifests, refusals
from adajax.experiments.checkpoints.checkpoint import Checkpoint, write_manifest
from adajax.experiments.checkpoints.files import Manifest, StoredChunk
from adajax.experiments.experiment import Experiment


def claim_checkpoints(
    folder: Path, experiments: dict[str, Experiment], extra_calls: dict[str, bool], **notes: Any
) -> dict[str, Checkpoint]:
    """Each method's checkpoint. Nothing is written until all of the folder has been checked."""
    first, stored = next(iter(experiments.values())), refusals.own_manifest(folder)
    manifest = manifests.manifest_of_comparison(manifests.manifest_of(first), **notes)
    is_proved = False
    if (found := stored or files.any_manifest(folder)) is not None:
        refusals.check_kind(found, manifest, folder)
        is_proved = refusals.is_proved(found, manifest, first, folder)

    checkpoints = {}
    for name, experiment in experiments.items():
        method = {"name": name, "extra_calls": extra_calls[name]}
        checkpoints[name] = Checkpoint(files.folder_of_method(folder, name), experiment, method=method)
    is_proved |= any(checkpoint.has_checked_runs for checkpoint in checkpoints.values())
    for other in set(files.folders_of_methods(folder)) - {checkpoint.folder for checkpoint in checkpoints.values()}:
        _check_other_method(other, manifest, first, is_proved)

    if stored is None:
        write_manifest(folder, manifest, None)
    for checkpoint in checkpoints.values():
        checkpoint.claim()
    if stored is not None:
        write_manifest(folder, manifest, stored)
    return checkpoints


def _check_other_method(own_folder: Path, manifest: Manifest, experiment: Experiment, is_proved: bool) -> None:
    """The methods that this call leaves out stay in the comparison, so they must be on the same problem."""
    stored, folder = files.any_manifest(own_folder), own_folder.parent
    if stored is None or refusals.kind_of(stored, own_folder) != "sweep":
        return
    if stored["format"] == 1:
        stored = format_1.without_method(stored)
    elif "method" not in stored:  # a sweep that the user keeps in here
        return
    is_proved |= refusals.is_proved(stored, manifest, experiment, folder)
    if not any(isinstance(chunk, StoredChunk) for chunk in files.read_chunks(own_folder)):
        return
    if not is_proved:
        reason = "another release wrote it, and none of these `methods` has runs in it by which to check the problem"
        raise refusals.another_experiment(folder, reason)
    if experiment.options.data_version is None and (unreadable := experiment.unreadable_parts(with_method=False)):
        raise refusals.cannot_vouch(folder, unreadable)
