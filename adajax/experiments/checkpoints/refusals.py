"""Deciding from a stored manifest whether a folder can belong to a call."""

from pathlib import Path

from adajax.compat import folders as format_1
from adajax.experiments.checkpoints import files, manifests
from adajax.experiments.checkpoints.files import Manifest
from adajax.experiments.experiment import Experiment


def another_experiment(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"`checkpoint` holds another experiment: {reason}. Make the call that wrote {folder}, or name a new folder. "
        "Nothing in it has been changed."
    )


def cannot_vouch(folder: Path, unreadable: list[str]) -> ValueError:
    return ValueError(
        f"`checkpoint` cannot vouch that the runs in {folder} are those of this call, which uses "
        f"{' and '.join(unreadable)}. adajax cannot see what that computes. If you know that it has not changed, say "
        'so with `data_version="1"`, and change that text whenever it does. Otherwise name a new folder. '
        "Nothing in it has been changed."
    )


def own_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if its place is free. Any other file in that place is not ours to replace."""
    manifest, path = files.read_manifest(folder), folder / files.MANIFEST
    if manifest is None and (path.exists() or path.is_symlink()):
        raise ValueError(
            f"`checkpoint` holds {path}, which is damaged or was not written by adajax. If it is yours, name another "
            "folder. If not, delete that file and call again: the chunks that belong to this experiment will be used."
        )
    return manifest


def kind_of(manifest: Manifest, folder: Path) -> str:
    if manifest["format"] > files.FORMAT:
        raise ValueError(f"{folder} is a checkpoint of format {manifest['format']}. Install a newer adajax to open it.")
    return format_1.kind_of(manifest) if manifest["format"] == 1 else manifest["kind"]


def check_kind(stored: Manifest, wanted: Manifest, folder: Path) -> None:
    if (kind := kind_of(stored, folder)) != wanted["kind"]:
        raise another_experiment(folder, f"it is a {kind}")


def is_proved(stored: Manifest, wanted: Manifest, experiment: Experiment, folder: Path) -> bool:
    """Whether the manifests show one experiment. It raises if they show two, and is False if only runs can tell."""
    if stored["format"] == 1:
        differing, doubted = format_1.differences(stored, experiment), []
    else:
        differing = manifests.differences(stored, wanted)
        doubted = [name for name in differing if manifests.may_differ_by_release(name, stored, wanted)]
    if certain := [name for name in differing if name not in doubted]:
        raise another_experiment(folder, f"it differs in its {' and its '.join(certain)}")
    return stored["format"] != 1 and not doubted
