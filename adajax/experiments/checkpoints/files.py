"""The files of a checkpoint: one manifest in JSON, and one `.npz` file for each chunk, which repeats the manifest.

A file counts as adajax's own only if its contents say so. Any other is never changed, whatever its name.
"""

import contextlib
import json
import os
import re
import secrets
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from adajax._base import warning
from adajax.certificates.status import Status
from adajax.experiments.buffers import window_at
from adajax.solving.solution import Solution

Manifest: TypeAlias = dict[str, Any]

MANIFEST, FORMAT = "experiment.json", 2
_UNFINISHED = ".unfinished"
_CHUNK_NAME = re.compile(r"chunk_(\d+)\+(\d+)_(\d+)\+(\d+)(_[0-9a-f]{8})?\.npz(\.\w+\.unfinished)?")
_METHOD_FOLDER = re.compile(r"[\w-]*_[0-9a-f]{8}")
_KEYS = {1: {"`instances`", "`problem_grid`"}, 2: {"kind", "identity", "written_by", "data_version"}}


class StoredChunk(NamedTuple):
    path: Path
    manifest: Manifest
    corner: tuple[int, ...]
    size: tuple[int, ...]
    leaves: list[np.ndarray]
    seconds: float
    compile_seconds: float


class UnreadableChunk(NamedTuple):
    """A file that is named like a chunk, with the runs that its name promises."""

    path: Path
    corner: tuple[int, ...]
    size: tuple[int, ...]


def as_folder(folder: Any, name: str) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a folder, got {folder!r}.")
    return Path(folder).expanduser()


def folder_of_method(folder: Path, name: str) -> Path:
    """Each method of a comparison has a folder of its own, so that one more leaves the others' runs valid."""
    safe_name = re.sub(r"[^\w-]", "_", name)[:40]
    return folder / f"{safe_name}_{zlib.crc32(name.encode()):08x}"


def folders_of_methods(folder: Path) -> list[Path]:
    return [path for path in _contents(folder) if _METHOD_FOLDER.fullmatch(path.name) and path.is_dir()]


def _contents(folder: Path) -> list[Path]:
    return sorted(folder.iterdir()) if folder.is_dir() else []


def _parsed(text: str | bytes) -> Manifest | None:
    try:
        found = json.loads(text)
    except ValueError:
        return None
    if not (isinstance(found, dict) and isinstance(found.get("format"), int)):
        return None
    return found if _KEYS.get(found["format"], {"written_by"}) <= found.keys() else None


def read_manifest(folder: Path) -> Manifest | None:
    """None if it is missing, damaged, or not adajax's."""
    path = folder / MANIFEST
    return _parsed(path.read_bytes()) if path.is_file() else None


def any_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or else the copy in one of its chunks."""
    copies = (chunk.manifest for chunk in read_chunks(folder) if isinstance(chunk, StoredChunk))
    return read_manifest(folder) or next(copies, None)


def read_chunks(folder: Path) -> Iterator[StoredChunk | UnreadableChunk]:
    for path in _contents(folder):
        if named := _CHUNK_NAME.fullmatch(path.name):
            row, rows, column, columns = map(int, named.groups()[:4])
            chunk = None if is_unfinished(path) else _read_chunk(path)
            yield chunk or UnreadableChunk(path, (row, column), (rows, columns))


def is_unfinished(path: Path) -> bool:
    """Whether the file is being written, or was when its process was killed."""
    return path.suffix == _UNFINISHED


def lacks_runs_of(result: Solution, chunk: StoredChunk | UnreadableChunk) -> bool:
    return bool(np.any(result.status[window_at(chunk.corner, chunk.size)] == Status.NOT_RUN))


def _read_chunk(path: Path) -> StoredChunk | None:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            count = sum(name.startswith("leaf_") for name in file)
            leaves = [file[f"leaf_{number}"] for number in range(count)]
            place = tuple(file["corner"].tolist()), tuple(file["size"].tolist())
            times = float(file["seconds"]), float(file.get("compile_seconds", 0))
            manifest = _parsed(file["manifest"].item())
    except MemoryError:
        raise
    except Exception:  # the archive's checksums show damage, but a flipped bit can fail its reader in any way
        return None
    return None if manifest is None else StoredChunk(path, manifest, *place, leaves, *times)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """The caller has made sure that a file of this name is adajax's own."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_whole(folder / MANIFEST, lambda file: file.write(json.dumps(manifest).encode()))


def write_chunk(
    folder: Path, manifest: Manifest, corner: tuple[int, ...], leaves: list[np.ndarray], **times: float
) -> None:
    """The name is new each time, so that no file is ever replaced."""
    size = leaves[0].shape[:2]
    path = folder / f"chunk_{corner[0]}+{size[0]}_{corner[1]}+{size[1]}_{secrets.token_hex(4)}.npz"
    arrays: dict[str, Any] = {f"leaf_{number}": _storable(leaf) for number, leaf in enumerate(leaves)}
    arrays |= dict(corner=corner, size=size, manifest=json.dumps(manifest).encode(), **times)
    _write_whole(path, lambda file: np.savez(file, **arrays))


def _storable(leaf: np.ndarray) -> np.ndarray:
    """NumPy cannot store all of JAX's dtypes, so the others go as bytes."""
    is_plain = leaf.dtype.isbuiltin == 1
    return leaf if is_plain else np.ascontiguousarray(leaf).reshape(-1).view(np.uint8)


def as_leaf(stored: np.ndarray, size: tuple[int, ...], one: Any) -> np.ndarray:
    """A chunk's leaf from its array in the file. `one` has the shape and dtype for one run."""
    return stored.reshape(-1).view(one.dtype).reshape((*size, *one.shape))


def _write_whole(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """The file appears whole or not at all, even if the process is killed or the power fails."""
    unfinished = path.with_name(f"{path.name}.{secrets.token_hex(4)}{_UNFINISHED}")
    file = unfinished.open("xb")
    try:
        with file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink(missing_ok=True)


def warn(message: str) -> None:
    warning.warn(message, RuntimeWarning)
