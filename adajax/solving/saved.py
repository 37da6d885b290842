"""Reading a saved run back into the classes and shapes of the run that is to go on from it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adajax._base.flattening import Layout, Unchanged, may_be_sharded
from adajax._base.host_data import copied
from adajax._base.inputs import is_key, is_readable
from adajax._base.trees import PyTree
from adajax.certificates.status import UNDECIDED, Status
from adajax.compat.results import upgraded
from adajax.defaults.stages import FEASIBILITY_SEARCH, GIVEN_METHOD
from adajax.solving.solution import Solution, row_of, solution_fields
from adajax.solving.state import NEVER_RUN, OF_ANOTHER_DEFAULT, PlanState

_KEPT_FOR_ANY_DEFAULT = "state.steps", "state.seed", "state.problem_id", "state.format"
_OBSERVED = "aux", "metrics", "violation", "losses", "regrets"
_Layouts = tuple[Layout, Layout]
_AS_STATED = Unchanged(), Unchanged()


def by_path(tree: PyTree) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def is_to_be_packed(method: Any, arrays: PyTree, resume: Any, start: Callable[[], PyTree]) -> bool:
    """Whether a run works on the `packed` problem. A default does, unless that would gather sharded `arrays`.

    A saved run goes on in the form that it had, which is packed if its query differs from the stated `start`.
    """
    paths = (path.removeprefix("state.") for path in _leaves_of(resume))
    if query := {path for path in paths if path.partition(".")[0] == "query"}:
        return query != by_path({"query": start()}).keys()
    return method is None and not may_be_sharded(arrays)


def _leaves_of(resume: Any) -> dict[str, Any]:
    return by_path(solution_fields(resume) if isinstance(resume, Solution) else resume)


def read_saved(resume: Any, like: Solution, batch: tuple[int, ...] = (), layouts: _Layouts = _AS_STATED) -> Solution:
    """`resume` in the classes of `like`, a fresh solution's shapes.

    It may be a solution or its `state`, as itself or as the plain dictionaries that Orbax restores. Only a state
    needs the `layouts` of x and y, since it has no answer but its query.
    """
    saved = _leaves_of(resume)
    if "method_id" in saved:
        saved = _around_state(saved, like, batch, layouts)
    if "state.method_id" not in saved:
        raise TypeError(f"`resume` must be a `Solution` or its `state`, got {type(resume).__name__}.")
    shape = np.shape(saved["state.method_id"])
    blank = {  # these take no memory
        path: np.broadcast_to(np.zeros((), leaf.dtype), (*shape, *leaf.shape))
        for path, leaf in by_path({"state": like.state}).items()
        if not is_key(leaf)
    }
    saved = _with_plan_like(upgraded(saved, blank), like, blank)
    history = None
    if "history.steps" in saved:
        with_params = any(path.startswith("history.params") for path in saved)
        history = row_of(like, with_params)
    like = dataclasses.replace(like, history=history)
    wanted = by_path(like)
    saved = _with_observations_like(saved, wanted, batch)
    others = {path for path in saved if not path.startswith("hyperparams")} ^ set(wanted)
    if others:
        others = {path for path in others if not path.startswith("state.stage.")} or others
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


def _with_plan_like(saved: dict[str, Any], like: Solution, blank: dict[str, Any]) -> dict[str, Any]:
    """The leaves of a saved run under this run's plan.

    A default's plan may differ because the problem has changed, because of `tol=0` or a batch, or by release.
    """
    wanted = by_path({"state": like.state})
    has_same_methods = _paths(saved, "state.method.") == _paths(wanted, "state.method.")
    if has_same_methods and _paths(saved, "state.stage.") == _paths(wanted, "state.stage."):
        return saved

    # One method goes on under any plan that has it alone, such as a default's method that is now passed by name.
    if has_same_methods and not isinstance(like.state.method, PlanState):
        is_searching = saved.get(f"state.stage.{FEASIBILITY_SEARCH}", np.zeros(np.shape(saved["steps"]), bool))
        stages = {f"state.stage.{name}": is_searching == (name == FEASIBILITY_SEARCH) for name in like.state.stage}
        return {path: saved[path] for path in saved.keys() - _paths(saved, "state.stage.")} | stages

    # A named method on either side is a mistake, which the caller reports.
    if f"state.stage.{GIVEN_METHOD}" in saved.keys() | wanted.keys():
        return saved

    # Any other run of a default becomes a warm start.
    is_laid_out_alike = _paths(saved, "state.query") == _paths(wanted, "state.query")
    prefixes = *_KEPT_FOR_ANY_DEFAULT, *["state.query"] * is_laid_out_alike
    kept = saved.keys() - _paths(saved, "state.") | _paths(saved, *prefixes)
    method_id = (saved["state.method_id"] != NEVER_RUN).astype(np.uint32) * np.uint32(OF_ANOTHER_DEFAULT)
    blank = {path: blank[path] for path in blank.keys() - _paths(blank, *prefixes)}
    return blank | {path: saved[path] for path in kept} | {"state.method_id": method_id}


def _paths(leaves: dict[str, Any], *prefixes: str) -> set[str]:
    return {path for path in leaves if path.startswith(prefixes)}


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


def _around_state(state: dict[str, Any], like: Solution, batch: tuple[int, ...], layouts: _Layouts) -> dict[str, Any]:
    """The leaves of a solution that has not been checked, from those of its state."""
    saved, query = {f"state.{path}": leaf for path, leaf in state.items()}, like.state.query
    parts = {"query": query} if like.multipliers is None else {"query.0": query[0], "query.1": query[1]}
    for (old, packed), new, layout in zip(parts.items(), ("params", "multipliers"), layouts, strict=False):
        own = {new + path.removeprefix(old): leaf for path, leaf in state.items() if path.startswith(old)}
        shapes = {path: (*batch, *leaf.shape) for path, leaf in by_path({new: packed}).items()}
        if shapes == {path: np.shape(leaf) for path, leaf in own.items()}:  # an earlier default may not have packed it
            own = by_path({new: layout.to_tree(jax.tree.unflatten(jax.tree.structure(packed), map(own.get, shapes)))})
        saved |= own
    saved |= {name: np.full(batch, np.inf, like.gap.dtype) for name in ("value", "gap", "residual", "tol")}
    saved |= {name: np.full(batch, UNDECIDED.value, np.int32) for name in ("status", "inner_failures")}
    return saved | {"steps": state["steps"], "reason": np.zeros(batch, np.int32)}
