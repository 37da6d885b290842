"""Opening a checkpoint without the call that made it."""

import dataclasses
import os
from pathlib import Path

import optax

from adajax import stored
from adajax.experiments.buffers import empty_result, fill_missing
from adajax.experiments.checkpoints import files, layout, manifests
from adajax.experiments.checkpoints.files import Manifest, StoredChunk
from adajax.experiments.checkpoints.refusals import kind_of
from adajax.experiments.comparison import Comparison, Cost
from adajax.experiments.result import SweepResult
from adajax.solving.debugging import without_nan_checks

_RANKING = "by", "maximize", "per_instance"
_UPGRADE = "Make the call of `sweep` or `compare` that wrote it once more, which upgrades it and keeps its runs."


@without_nan_checks()
def load(folder: str | os.PathLike[str]) -> SweepResult | Comparison:
    """Returns the sweep or the comparison in a checkpoint, finished or not. It needs neither the problem nor the call.

    The runs that have not been made have the status `NOT_RUN`, and tables and figures leave them out. Loading changes
    nothing in the folder and runs no code from it, so you can also load a sweep that is still running.

    Args:
        folder: The `checkpoint` of a call of `sweep` or `compare`.

    Returns:
        A `SweepResult` or a `Comparison`. An object of one of your own classes, as in `params`, comes back as a named
        tuple with the same fields.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = adajax.sweep(problems.nesterov_worst(3), adajax.gda, grid={"learning_rate": [0.1, 0.2]},
        ...                      max_steps=5, tol=0, checkpoint=folder)
        ...     print(adajax.load(folder))
        SweepResult of 2 runs: 2 max_steps
    """
    path = files.as_folder(folder, "folder")
    manifest = files.any_manifest(path)
    methods = {inner: found for inner in files.folders_of_methods(path) if (found := files.any_manifest(inner))}
    if manifest is None and not methods:
        fault = "holds no checkpoint" if path.is_dir() else "is no folder"
        raise FileNotFoundError(f"`folder`, {path}, {fault}. Give the `checkpoint` of a `sweep` or a `compare`.")
    if manifest is not None:
        _check_format(manifest, path)
        if manifest["kind"] == "sweep":
            return _sweep_in(path, manifest)[0]
    return _comparison_in(path, manifest or {}, methods)


def _check_format(manifest: Manifest, folder: Path) -> None:
    kind_of(manifest, folder)
    if manifest["format"] == 1:
        raise ValueError(f"{folder} is a checkpoint of format 1, which does not describe itself. {_UPGRADE}")


def _sweep_in(folder: Path, manifest: Manifest) -> tuple[SweepResult, float, float]:
    """The result, and the seconds that its runs and their compilation took."""
    classes = vars(optax.contrib) | vars(optax) | vars(stored)
    axes, shapes = manifests.axes_in(manifest), layout.shapes_in(manifest["layout"])
    result = empty_result(layout.rebuilt(manifest["layout"], shapes, classes), axes.runs)
    seconds, compile_seconds, unused = 0.0, 0.0, []
    for chunk in files.read_chunks(folder):
        if isinstance(chunk, StoredChunk) and manifests.are_alike(chunk.manifest, manifest):
            seconds += chunk.seconds * fill_missing(result, chunk.corner, layout.runs_in(chunk, classes))
            compile_seconds = max(compile_seconds, chunk.compile_seconds)
        elif not files.is_unfinished(chunk.path):
            unused.append(chunk)
    for chunk in unused:
        if files.lacks_runs_of(result, chunk):
            files.warn(f"{chunk.path} is damaged or comes from another call, so its runs have the status NOT_RUN.")
    return axes.label(result), seconds, compile_seconds


def _comparison_in(folder: Path, manifest: Manifest, methods: dict[Path, Manifest]) -> Comparison:
    results, costs = {}, {}
    for own_folder, own in methods.items():
        if own["format"] == 1 and manifest:
            files.warn(f"{own_folder} is in format 1, so that method is left out. {_UPGRADE}")
            continue
        _check_format(own, own_folder)
        if "method" in own:
            name = own["method"]["name"]
            results[name], *times = _sweep_in(own_folder, own)
            costs[name] = Cost(times[0], times[1], own["method"]["extra_calls"])
    # The methods of the latest call come first, in its order.
    ordered = {name: results[name] for name in manifest.get("methods", ()) if name in results} | results
    comparison = Comparison(ordered, costs, **{name: manifest[name] for name in _RANKING if name in manifest})
    is_finished = all(name in comparison and comparison.is_finished(name) for name in manifest.get("methods", results))
    return dataclasses.replace(comparison, is_interrupted=not is_finished)
