"""Keeping a sweep's finished chunks in a folder. The names and contents of its files are a stored format.

A chunk is one `.npz` file. That needs no extra package, a rename makes it appear whole, and its checksums show damage.
"""

import contextlib
import json
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from adajax._base.checksum import digest

_MANIFEST, _FORMAT, _UNFINISHED = "experiment.json", 1, ".unfinished"


class Checkpoint:
    """A folder that belongs to one experiment. Of several processes, all read it and the first writes.

    Args:
        identity: All that decides the result, by the name of the argument that it comes from.
    """

    def __init__(self, folder: Any, identity: dict[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a folder, got {folder!r}.")
        self.folder, self.writes, self.has_warned = Path(folder).expanduser(), jax.process_index() == 0, False
        self.manifest = {"format": _FORMAT} | {name: digest(part) for name, part in identity.items()}
        if (self.folder / _MANIFEST).exists():
            self._check_manifest()
        elif self.writes:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                _write_whole(self.folder / _MANIFEST, lambda file: file.write(json.dumps(self.manifest).encode()))
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"`checkpoint` cannot be written at {self.folder}: {error.strerror}. "
                    "Free some disk space, or name another folder. No run has been made.",
                ) from None

    def _check_manifest(self) -> None:
        try:
            found = dict(json.loads((self.folder / _MANIFEST).read_text()))
        except (ValueError, TypeError):
            raise ValueError(
                f"`checkpoint` holds a damaged {self.folder / _MANIFEST}. Delete that file and call again: "
                "the chunks that belong to this experiment will be used."
            ) from None
        if found != self.manifest:
            differing = [name for name, value in self.manifest.items() if found.get(name) != value]
            reason = (
                f"it differs in its {differing[0]}" if found.keys() == self.manifest.keys() else "another call made it"
            )
            raise ValueError(
                f"`checkpoint` holds another experiment: {reason}. Name a new folder, or delete {self.folder} to "
                "start again. Nothing in it has been changed."
            )

    def save(self, corner: tuple[int, int], leaves: list[np.ndarray], seconds: float) -> None:
        """A failure to write does not stop the sweep, which would lose the runs that are only in memory."""
        if not self.writes:
            return
        size = leaves[0].shape[:2]
        path = self.folder / f"chunk_{corner[0]}+{size[0]}_{corner[1]}+{size[1]}.npz"
        # As bytes, since NumPy cannot store all of JAX's dtypes.
        arrays: dict[str, Any] = {
            f"leaf_{number}": np.ascontiguousarray(leaf).reshape(-1).view(np.uint8)
            for number, leaf in enumerate(leaves)
        }
        arrays |= dict(corner=corner, size=size, seconds=seconds, manifest=json.dumps(self.manifest))
        try:
            _write_whole(path, lambda file: np.savez(file, **arrays))
        except OSError as error:
            if not self.has_warned:
                self.has_warned = True
                _warn(
                    f"`checkpoint` could not keep {path}: {error.strerror}. The sweep goes on and will return all its "
                    "runs, and the earlier chunks are intact. Free some disk space, so that the later ones are kept."
                )

    def load(self, like: list[Any]) -> Iterator[tuple[tuple[int, ...], list[np.ndarray], float]]:
        """For each whole chunk: its corner, its leaves, and the seconds that it took. `like` has one run's shapes."""
        for path in sorted(self.folder.glob("chunk_*")):
            chunk = None if path.suffix == _UNFINISHED else self._read(path, like)
            if chunk is not None:
                yield chunk
                continue
            _warn(f"`checkpoint` holds a half-written or damaged chunk, {path}. Its runs are made again.")
            if self.writes:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _read(self, path: Path, like: list[Any]) -> tuple[tuple[int, ...], list[np.ndarray], float] | None:
        try:
            with path.open("rb") as stream, np.load(stream) as file:
                if json.loads(file["manifest"].item()) == self.manifest:
                    leaves = [
                        file[f"leaf_{number}"].view(leaf.dtype).reshape(*file["size"], *leaf.shape)
                        for number, leaf in enumerate(like)
                    ]
                    return tuple(file["corner"]), leaves, float(file["seconds"])
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, NotImplementedError):
            return None
        raise ValueError(f"`checkpoint` holds a chunk of another experiment, {path}. Move it, or name a new folder.")


def _write_whole(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """The file appears whole or not at all, even if the process is killed or the power fails."""
    unfinished = path.with_name(f"{path.name}.{os.getpid()}{_UNFINISHED}")
    try:
        with unfinished.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink(missing_ok=True)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
