"""What a checkpoint records about its experiment, and whether a call is that experiment."""

import json
from typing import Any

import jax
import numpy as np

from adajax._base import precision
from adajax._base.checksum import digest
from adajax._base.version import VERSION
from adajax.experiments.axes import Axes
from adajax.experiments.checkpoints.files import FORMAT, Manifest
from adajax.experiments.checkpoints.layout import layout_of
from adajax.experiments.experiment import Experiment

_PROBLEM, _METHOD, _RESUME = "`problem` or `metrics`", "`method`", "`resume`"
_OWN_TO_A_METHOD = "`grid`", _METHOD, _RESUME
_DEFAULT_METHOD = "default"


def manifest_of(experiment: Experiment, **notes: Any) -> Manifest:
    """The manifest of a sweep. Its `identity` holds all that decides the result, under the argument's name."""
    manifest = {
        "format": FORMAT,
        "kind": "sweep",
        "written_by": {"adajax": VERSION, "jax": jax.__version__},
        "identity": _identity(experiment),
        "data_version": experiment.options.data_version,
        "axes": _axes_as_json(experiment.axes),
        "layout": layout_of(experiment.like),
    }
    return _as_read_back(manifest | notes)


def manifest_of_comparison(of_a_method: Manifest, **notes: Any) -> Manifest:
    manifest = {name: of_a_method[name] for name in ("format", "written_by", "data_version")}
    shared = {name: part for name, part in of_a_method["identity"].items() if name not in _OWN_TO_A_METHOD}
    return _as_read_back(manifest | {"kind": "comparison", "identity": shared} | notes)


def _as_read_back(manifest: Manifest) -> Manifest:
    return json.loads(json.dumps(manifest))


def _identity(experiment: Experiment) -> dict[str, Any]:
    settings, axes, whole = experiment.stated_settings, experiment.axes, experiment.chunks.whole
    static = settings.static
    return {
        "`instances`": digest(whole.cases.instance),
        "`repeats`": axes.repeats,
        "`problem_grid`": digest(grid_in_order(axes.problem_grid)),
        "`grid`": digest(grid_in_order(axes.grid)) + " listed" * axes.is_listed,
        "`tol`": settings.tol,
        "`rtol`": settings.rtol,
        "`max_steps`": int(settings.max_steps),
        "`record_every`": static.record_every,
        "`record_at`": static.record_at,
        "`record_params`": static.record_params,
        "`check_every`": None if settings.check_every is None else int(settings.check_every),
        "`key`": None if settings.key is None else jax.random.key_data(settings.key).tolist(),
        "`same_sample`": static.same_sample,
        "`jax_enable_x64`": jax.config.values["jax_enable_x64"],
        "`jax_threefry_partitionable`": jax.config.values["jax_threefry_partitionable"],
        "`jax_default_matmul_precision`": precision.of_steps(),
        _PROBLEM: digest(experiment.recipe.make_oracle),
        _METHOD: _DEFAULT_METHOD if experiment.method is None else digest(experiment.recipe.make_method),
        _RESUME: None if whole.saved is None else digest(whole.saved),
    }


def grid_in_order(grid: dict[str, Any]) -> list[dict[str, Any]]:
    """As a pytree, a dict forgets the order of its names."""
    return [{name: values} for name, values in grid.items()]


def _axes_as_json(axes: Axes) -> dict[str, Any]:
    def listed(grid: dict[str, Any]) -> list[dict[str, Any]]:
        return [{"name": name, "dtype": axis.dtype.name, "values": axis.tolist()} for name, axis in grid.items()]

    return axes._replace(problem_grid=listed(axes.problem_grid), grid=listed(axes.grid))._asdict()  # type: ignore[arg-type]


def axes_in(manifest: Manifest) -> Axes:
    def grid(listed: Any) -> dict[str, Any]:
        return {axis["name"]: np.array(axis["values"], jax.numpy.dtype(axis["dtype"])) for axis in listed}

    axes = Axes(**manifest["axes"])
    return axes._replace(problem_grid=grid(axes.problem_grid), grid=grid(axes.grid))


def may_differ_by_release(name: str, stored: Manifest, wanted: Manifest) -> bool:
    """The digests of code depend on how adajax and JAX trace, so another release may give others for the same call."""
    if name not in (_PROBLEM, _METHOD, _RESUME) or stored["written_by"] == wanted["written_by"]:
        return False
    return not any(manifest["identity"][name] in (None, _DEFAULT_METHOD) for manifest in (stored, wanted))


def are_alike(first: Manifest, second: Manifest) -> bool:
    """Whether chunks with these two manifests join into one result. An earlier release recorded fewer arguments."""
    return first.get("layout") == second["layout"] and not _differing_arguments(first, second)


def _differing_arguments(stored: Manifest, wanted: Manifest) -> list[str]:
    old, new = {"`record_at`": None} | stored["identity"], wanted["identity"]
    return [name for name in new if name in old and old[name] != new[name]]


def differences(stored: Manifest, wanted: Manifest) -> list[str]:
    """The arguments that both record, and in which they differ. A `data_version` may be added, but not changed."""
    names = _differing_arguments(stored, wanted)
    return names + ["`data_version`"] * (stored["data_version"] not in (None, wanted["data_version"]))
