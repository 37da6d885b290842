"""Reading a saved run back, from any released format."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import numpy as np

from adajax._base.flattening import Flattening
from adajax._base.host_data import copied
from adajax._base.inputs import is_readable
from adajax._base.trees import PyTree
from adajax.certificates.verdict import Status, reason_of_older
from adajax.methods.auto.defaults import RELEASES
from adajax.methods.core.progress import Progress
from adajax.methods.core.stages import StagedState
from adajax.sets.base import is_array
from adajax.solving.settings import Settings, with_plan
from adajax.solving.solution import FORMAT, Solution, row_of, solution_fields

Result = TypeVar("Result")
_OBSERVED = "aux", "metrics", "violation", "losses", "regrets"


def by_path(tree: PyTree) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def read_saved(resume: Any, like: Solution, batch: tuple[int, ...] = ()) -> Solution:
    """`resume` in the classes of `like`, a fresh solution's shapes.

    It may be a solution or its `state`, as itself or as the plain dictionaries that Orbax restores.
    """
    saved = by_path(solution_fields(resume) if isinstance(resume, Solution) else resume)
    if "method_id" in saved:
        saved = _around_state(saved, like, batch)
    if "state.method_id" not in saved:
        raise TypeError(f"`resume` must be a `Solution` or its `state`, got {type(resume).__name__}.")
    if "state.problem_id" not in saved:
        saved = _from_format_1(saved)
    if "state.format" not in saved:
        saved = _from_format_2(saved, like)
    if isinstance(like.state.method, StagedState) and "state.method.leader" in saved:
        saved = _with_stages_like(saved, like)
    history = None
    if "history.steps" in saved:
        with_params = any(path.startswith("history.params") for path in saved)
        history = row_of(like, with_params)
    like = dataclasses.replace(like, history=history)
    wanted = by_path(like)
    saved = _with_observations_like(saved, wanted, batch)
    others = {path for path in saved if not path.startswith("hyperparams")} ^ set(wanted)
    if others:
        raise ValueError(
            f"`resume` comes from another method or problem: only one side has `{min(others)}`. "
            "Pass the problem and the method that made it."
        )
    for path, model in wanted.items():
        rows = np.shape(saved["history.steps"])[-1:] if path.startswith("history.") else ()
        shape, found = (*batch, *rows, *model.shape), saved[path]
        if np.shape(found) != shape or found.dtype != model.dtype:
            raise ValueError(
                f"`resume` has `{path}` as {found.dtype}{list(np.shape(found))}, but this run needs "
                f"{model.dtype}{list(shape)}. Pass a problem of the shapes and precision that made it."
            )
    return jax.tree.unflatten(jax.tree.structure(like), copied([saved[path] for path in wanted]))


def _with_stages_like(saved: dict[str, Any], like: Solution) -> dict[str, Any]:
    """A changed problem may get other stages. Its run then starts warm, which a `method_id` of 0 asks for."""
    wanted, shape = by_path({"state": {"method": like.state.method}}), np.shape(saved["state.method_id"])
    kept = {path: leaf for path, leaf in saved.items() if not path.startswith("state.method.")}
    if saved.keys() - kept.keys() == wanted.keys():
        return saved
    blank = {path: np.zeros((*shape, *leaf.shape), leaf.dtype) for path, leaf in wanted.items()}
    return kept | blank | {"state.method_id": np.zeros(shape, np.uint32)}


def _with_observations_like(saved: dict[str, Any], wanted: dict[str, Any], batch: tuple[int, ...]) -> dict[str, Any]:
    """A run observes its answer anew, so only old rows and an interrupted sweep tie it to the same `metrics`."""

    def observed(leaves: dict[str, Any]) -> set[str]:
        return {path for path in leaves if path.removeprefix("history.").partition(".")[0] in _OBSERVED}

    if observed(saved) == observed(wanted):
        return saved
    if "history.steps" in saved or (is_readable(saved["status"]) and np.any(saved["status"] == Status.NOT_RUN.value)):
        raise ValueError(
            f"Only one of `resume` and this call records `{min(observed(saved) ^ observed(wanted))}`, so their results "
            "cannot join. Pass the same `metrics` and `has_aux`, or go on from `resume.state`."
        )
    kept = {path: saved[path] for path in saved.keys() - observed(saved)}
    return kept | {path: np.zeros((*batch, *wanted[path].shape), wanted[path].dtype) for path in observed(wanted)}


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Adds the fields of format 2. The default tolerance of format 1 came from the start, and is dropped."""
    shape, old_tol = np.shape(saved["state.method_id"]), saved["state.default_tol"]
    added = {
        "problem_id": np.uint32(0),
        "probed_at": np.int32(0),
        "looks_non_smooth": np.False_,
        "default_tol": np.array(-1, old_tol.dtype),
    }
    return saved | {f"state.{name}": np.full(shape, value) for name, value in added.items()}


def _from_format_2(saved: dict[str, Any], like: Solution) -> dict[str, Any]:
    """Adds the fields of format 3. The checksum of format 2 left parts of the problem out, and is dropped."""
    shape = np.shape(saved["state.method_id"])
    added = {"state": {"trail": blank_trail(like, shape), "format": np.full(shape, FORMAT, np.int32)}}
    added["state"]["problem_id"] = np.zeros(shape, np.uint32)
    added["state"]["stage"] = saved.get("state.rays.has_descent_ray", np.zeros(shape)).astype(np.int32)
    return {"reason": _reason_in(saved)} | saved | by_path(added)


def blank_trail(like: Solution, shape: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros((*shape, *leaf.shape), leaf.dtype), like.state.trail)


def _reason_in(saved: dict[str, Any]) -> Any:
    state = SimpleNamespace(
        progress=Progress(saved["state.progress.error"], saved["state.progress.step"]),
        **{name: saved.get(f"state.{name}") for name in ("seed", "steps", "looks_non_smooth")},
    )
    multipliers = saved.get("violation")  # either is None without constraints
    numbers = {name: saved[name] for name in ("status", "gap", "tol")}
    return reason_of_older(SimpleNamespace(state=state, multipliers=multipliers, **numbers))


def read_with_its_default(read: Callable[[Settings], Result], settings: Settings, has_method: bool) -> Result:
    """`read(settings)`, with the settings of the release whose default method made the saved run."""
    errors = []
    defaults = [(release, settings.plan.is_batch) for release in RELEASES] + [(RELEASES[0], not settings.plan.is_batch)]
    for release, is_batch in defaults[:1] if has_method else defaults:
        try:
            return read(with_plan(settings, default_of=release, is_batch=is_batch))
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _around_state(state: dict[str, Any], like: Solution, batch: tuple[int, ...]) -> dict[str, Any]:
    """The leaves of a solution that has not been checked, from those of its state."""
    saved = {f"state.{path}": leaf for path, leaf in state.items()}
    parts = {"query": "params"} if like.multipliers is None else {"query.0": "params", "query.1": "multipliers"}
    for old, new in parts.items():
        saved |= {new + path.removeprefix(old): leaf for path, leaf in state.items() if path.startswith(old)}
    if "params" in saved and not is_array(like.params):  # a game that ran on one vector
        vector = saved.pop("params")
        saved |= by_path({"params": Flattening.of(like.params).to_tree(vector)})
    saved |= {name: np.full(batch, np.inf, like.gap.dtype) for name in ("value", "gap", "residual", "tol")}
    saved |= {name: np.full(batch, Status.MAX_STEPS.value, np.int32) for name in ("status", "inner_failures")}
    return saved | {"steps": state["steps"], "reason": np.zeros(batch, np.int32)}
