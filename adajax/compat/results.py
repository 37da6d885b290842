"""Upgrading a saved run of format 1, 2 or 3. It works on the run's leaves by their paths, as Orbax restores them."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from adajax._base.inputs import is_readable
from adajax.compat.states import inferred_reason
from adajax.defaults.stages import FEASIBILITY_SEARCH, GIVEN_METHOD

Leaves = dict[str, Any]

_RENAMED_IN_FORMAT_4 = {
    "state.default_tol": "state.monitor.expected_error",
    "state.probed_at": "state.monitor.certified_at",
    "state.progress": "state.monitor.progress",
    "state.rays": "state.monitor.rays",
    "state.looks_non_smooth": "state.ending.looks_non_smooth",
    "state.trail.gives_up": "state.ending.has_stopped",
    "state.trail.culprit": "state.ending.failed_constraint",
    "state.trail": "state.monitor",
}

# The `method_id` of each earlier default that had one method. Its lowest bit depends on `same_sample`.
_EARLIER_DEFAULTS = {
    "adaprox": 0xBEE3416C,
    "universal_extragradient": 0x7A096630,
    "auto_stochastic": 0x2890EFC6,
    "auto_subgradient": 0xFE926F87,
    "auto_bilinear": 0x92AF2AC8,
    "equilibrated auto_bilinear": 0xE3031BA9,
    "restarted auto_extragradient": 0x849EBA59,
    "equilibrated restarted auto_extragradient": 0x6849EE80,
    "equilibrated restarted anderson_extragradient": 0x49DD585C,
    "with_fallback auto_lbfgs": 0xF4E56739,
    "with_fallback auto_quasi_newton": 0xDB8D740D,
    "with_fallback restarted auto_extragradient": 0x95295A89,
    "with_fallback equilibrated restarted auto_extragradient": 0x6E607808,
    "augmented_lagrangian": 0x09E49D16,
    "halpern_pdhg": 0xF10B6642,
}


def upgraded(saved: Leaves, blank: Leaves) -> Leaves:
    """The leaves of a saved solution in today's format. `blank` has zeros for those of a fresh one."""
    # The fields tell the format, since `state.format` has no value under `jit`. Each format added one of these.
    if "state.is_entering" in saved:
        return saved
    if "state.problem_id" not in saved:
        saved = _from_format_1(saved)
    if "state.format" not in saved:
        saved = _from_format_2(saved)
    return _from_format_3(saved, blank)


def _from_format_1(saved: Leaves) -> Leaves:
    """Its tolerance came from the start, and is dropped."""
    shape, old_tol = np.shape(saved["state.method_id"]), saved["state.default_tol"]
    added = {"probed_at": np.int32(0), "looks_non_smooth": np.False_, "default_tol": np.array(-1, old_tol.dtype)}
    return saved | {f"state.{name}": np.full(shape, value) for name, value in added.items()}


def _from_format_2(saved: Leaves) -> Leaves:
    """Its checksum left parts of the problem out, and is dropped."""
    state = SimpleNamespace(
        progress=SimpleNamespace(error=saved["state.progress.error"], step=saved["state.progress.step"]),
        **{name: saved.get(f"state.{name}") for name in ("seed", "steps", "looks_non_smooth")},
    )
    multipliers = saved.get("violation")  # either is None without constraints
    solution = SimpleNamespace(multipliers=multipliers, **{name: saved[name] for name in ("status", "gap", "tol")})
    unknown = np.zeros(np.shape(saved["state.method_id"]), np.uint32)
    return {"reason": inferred_reason(solution, state)} | saved | {"state.problem_id": unknown}


def _from_format_3(saved: Leaves, blank: Leaves) -> Leaves:
    """Its checksum still holds, so a method goes on where it was. Its stage was a number."""
    shape = np.shape(saved["state.method_id"])
    is_searching = saved.get("state.rays.has_descent_ray", np.zeros(shape, bool))
    added = {
        f"state.stage.{'earlier default' if _is_of_a_default(saved) else GIVEN_METHOD}": ~is_searching,
        f"state.stage.{FEASIBILITY_SEARCH}": is_searching,
        "state.is_entering": np.zeros(shape, bool),
        "state.ending.relative_error": np.zeros(shape, saved["state.default_tol"].dtype),
        "state.format": np.full(shape, 4, np.int32),
    }
    if "state.trail.next_step" not in saved:  # zeros mean that nothing is known
        unknown = ("state.monitor.", "state.ending.")
        added = {
            path: leaf for path, leaf in blank.items() if path.startswith(unknown) and ".rays." not in path
        } | added
    renamed = {_renamed(path): leaf for path, leaf in saved.items() if path not in ("state.stage", "state.format")}
    return added | renamed


def _renamed(path: str) -> str:
    old = next((old for old in _RENAMED_IN_FORMAT_4 if f"{path}.".startswith(f"{old}.")), None)
    return path if old is None else _RENAMED_IN_FORMAT_4[old] + path.removeprefix(old)


def _is_of_a_default(saved: Leaves) -> bool:
    found = saved["state.method_id"]
    if "state.method.leader" in saved or not is_readable(found):
        return True
    known = np.array([0, *_EARLIER_DEFAULTS.values()], np.uint32)  # 0: a sweep never made this run
    return bool(np.isin(np.asarray(found) >> 1, known >> 1).all())
