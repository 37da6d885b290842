"""How a sweep makes the run for one instance and one grid point."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from adajax._base import precision
from adajax._base.compiling import Compiled
from adajax._base.keys import draws_depend_on_batch
from adajax._base.meshes import auto_axes, off_any_mesh
from adajax._base.pytrees import Static
from adajax._base.tracing import is_library_function, snapshot
from adajax._base.trees import PyTree
from adajax.experiments.sparse_instances import as_matrices
from adajax.methods.core.protocol import as_method, asked_for
from adajax.problems.base import Problem, check_problem
from adajax.problems.oracle import Oracle
from adajax.problems.packing import packed
from adajax.problems.snapshots import oracle_for
from adajax.solving.observing import reads_state, with_metrics
from adajax.solving.run import Run, Setup
from adajax.solving.saved import is_to_be_packed
from adajax.solving.settings import Settings
from adajax.solving.stepper import snapshot_method


class Case(NamedTuple):
    """What one problem of a sweep is made from."""

    instance: PyTree  # None if the sweep has no instances
    parameters: dict[str, Any]  # a point of the problem's grid


class Recipe(NamedTuple):
    """Both functions are pytrees that hold none of the user's objects."""

    make_oracle: Callable[[Case], Oracle]
    make_method: Callable[[Oracle, Case, dict[str, Any]], Any]
    settings: Settings
    is_packed: Static  # decided once, since a chunk that is shared out among devices looks like a sharded problem
    method_reads_case: Static

    def setup_for(self, oracle: Oracle, case: Case, index: jax.Array, point: dict[str, Any]) -> Setup:
        key = None if self.settings.key is None else jax.random.fold_in(self.settings.key, index)
        oracle = packed(oracle) if self.is_packed.value else oracle
        # The method must see the very problem that was made from the case alone.
        is_alone = self.method_reads_case.value and draws_depend_on_batch(case)
        call = jax.custom_batching.sequential_vmap(operator.call) if is_alone else operator.call
        return Setup(oracle, call(self.make_method, oracle, case, point), self.settings._replace(key=key))


def recipe_for(
    problem: Any, method: Any, metrics: Any, settings: Settings, case: Case, point: dict[str, Any], resume: Any = None
) -> Recipe:
    """The recipe for the problem and the method as they are now. `case` and `point` give the shapes."""
    state = None
    if reads_state(metrics):
        state = _first_method_state.shapes(
            _recipe(problem, method, None, None, settings, case, point, resume), case, point
        )
    return _recipe(problem, method, metrics, state, settings, case, point, resume)


@Compiled
def _first_method_state(recipe: Recipe, case: Case, point: dict[str, Any]) -> PyTree:
    return Run(recipe.setup_for(recipe.make_oracle(case), case, jax.numpy.int32(0), point)).start().state.method


def _recipe(
    problem: Any,
    method: Any,
    metrics: Any,
    state: PyTree,
    settings: Settings,
    case: Case,
    point: dict[str, Any],
    resume: Any,
) -> Recipe:
    make_oracle: Any
    if case.instance is None and not case.parameters:
        problem = off_any_mesh(problem) if jax.sharding.get_abstract_mesh().empty else problem
        make_oracle = Partial(_constant, _oracle_of(problem, metrics, state, case))
    else:
        make_oracle = Partial(_oracle_from, Static(problem), Static(metrics), Static(state))
        make_oracle = make_oracle if is_library_function(problem) and metrics is None else snapshot(make_oracle, case)

    is_packed = is_to_be_packed(
        method, make_oracle, resume, lambda: jax.eval_shape(lambda case: make_oracle(case).x0, case)
    )

    def example() -> Oracle:
        return jax.eval_shape(lambda case: packed(make_oracle(case)) if is_packed else make_oracle(case), case)

    make_method: Any
    reads_case = bool(asked_for(method, offered_names(case) - point.keys()))
    if point or reads_case:
        make_method = Partial(_method_from, Static(method), Static(problem if reads_case else None))
        is_own = is_library_function(method) and not reads_case
        make_method = make_method if is_own else snapshot(make_method, example(), case, point)
    else:
        make_method = Partial(_constant, snapshot_method(method, example))
    return Recipe(make_oracle, make_method, settings, Static(is_packed), Static(reads_case))


def offered_names(case: Case) -> set[str]:
    """What a function that builds a method may ask for besides its grid, as `metrics` may."""
    return {"problem", *case.parameters, *["instance"] * (case.instance is not None)}


def method_for(method: Any, problem: Any, case: Case, point: dict[str, Any]) -> Any:
    """The method of one run, from the arguments of `sweep`."""
    case = case._replace(instance=as_matrices(case.instance))
    offered = {"instance": lambda: case.instance, "problem": lambda: _problem_of(problem, case)}
    names = asked_for(method, offered_names(case) - point.keys())
    keywords = point | {name: case.parameters[name] if name in case.parameters else offered[name]() for name in names}
    return as_method(method(**keywords), "method(**grid)") if keywords else method


def _constant(value: PyTree, *_: PyTree) -> PyTree:
    return value


def _oracle_from(make_problem: Static, metrics: Static, state: Static, case: Case) -> Oracle:
    case = case._replace(instance=as_matrices(case.instance))
    return _oracle_of(_problem_of(make_problem.value, case), metrics.value, state.value, case)


def _problem_of(problem: Any, case: Case) -> Problem:
    if case.instance is None and not case.parameters:
        return problem
    made = problem(*(() if case.instance is None else (case.instance,)), **case.parameters)
    return check_problem(made, "problem(instance)")


def _oracle_of(problem: Problem, metrics: Any, state: PyTree, case: Case) -> Oracle:
    with auto_axes(problem) as axes:
        problem, case = axes.to_auto((problem, case))
        offered = {"problem": problem, **case.parameters}
        offered |= {} if case.instance is None else {"instance": case.instance}
        return with_metrics(oracle_for(problem, precision.is_lowered()), metrics, offered, state)


def _method_from(builder: Static, problem: Static, oracle: Oracle, case: Case, point: dict[str, Any]) -> Any:
    return snapshot_method(method_for(builder.value, problem.value, case, point), lambda: oracle)
