"""A sequence of problems, each solved from the answer to the one before."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.inputs import is_readable, is_traced
from adajax._base.memory import check_fits_on_devices, size_in_bytes
from adajax._base.meshes import auto_axes
from adajax._base.precision import highest_unless_set
from adajax._base.tracing import outputs_that_vary
from adajax._base.trees import Scalar
from adajax.certificates.status import WITHOUT_ANSWER
from adajax.experiments.inputs import checked_values
from adajax.experiments.memory import trace_one_run
from adajax.experiments.recipe import Case, Recipe, recipe_for
from adajax.experiments.result import SweepResult
from adajax.methods.core.states import after_restart
from adajax.problems.base import check_problem
from adajax.solving.debugging import without_nan_checks
from adajax.solving.derivatives.rules import held_constant, with_derivatives
from adajax.solving.loop import close_loop, open_loop
from adajax.solving.programs import run_to_end
from adajax.solving.run import Run
from adajax.solving.settings import DEFAULT_MAX_STEPS, Settings, check_history_fits, checked_settings
from adajax.solving.solution import Solution, solution_fields


@without_nan_checks()
@highest_unless_set()
def path(
    make_problem: Callable[[Any], Any],
    values: Any,
    method: Any = None,
    *,
    tol: Scalar | None = None,
    rtol: Scalar | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    record_every: int | None = None,
    check_every: int | None = None,
    key: jax.Array | None = None,
    metrics: Callable[..., dict[str, Any]] | None = None,
) -> SweepResult:
    """Solves a problem at each of a sequence of values, with warm starts, in one compiled scan.

    Each run starts from the answer before it, and keeps the step size, scale and curvature that the method has
    learnt. So neighbouring values should give similar problems: for a penalty, go from large weights to small ones.
    It works under `jit`, `vmap` and `grad`.

    Args:
        make_problem: A function from one value to a problem. Only the first problem's start is used.
        values: The numbers, in the order in which to solve.
        method: A method, or None for the default.
        tol: The absolute tolerance of each run, as in `solve`.
        rtol: The relative tolerance, as in `solve`.
        max_steps: The most updates that each run makes.
        record_every: Keep a row of `history` after every so many steps.
        check_every: The number of steps between two checks of the tolerance.
        key: A PRNG key, for stochastic problems. Each run gets its own noise.
        metrics: A function from the answer to a dict of your own quantities, as in `solve`.

    Returns:
        A `SweepResult` with one axis, which is named after the parameter of `make_problem`.

    Examples:
        >>> result = adajax.path(lambda weight: problems.lasso([[1, 0], [0, 1]], [3, 1], weight), [1.0, 0.25])
        >>> print(result.params.round(3))
        [[1.  0. ]
         [2.5 0.5]]
    """
    if not callable(make_problem):
        raise TypeError(f"`make_problem` must be a function from one value to a problem, got {make_problem!r}.")
    settings = checked_settings(tol, rtol, max_steps, record_every, False, check_every, key, False)
    values = checked_values(values, "values")
    if is_readable(values):  # in the scan the values are traced, and a bad one could only fail its run
        jax.eval_shape(lambda: check_problem(make_problem(values.min().item()), "make_problem(value)") and None)
    values = jnp.asarray(values)
    with auto_axes() as axes:
        converted, method, settings = axes.to_auto((values, method, settings))
        solutions = _solve_in_turn(make_problem, converted, method, settings, metrics)
    solutions = axes.to_explicit(solutions)
    name = next(iter(inspect.signature(make_problem).parameters))
    name = "value" if name == "instance" else name
    return SweepResult(**solution_fields(solutions), hyperparams={name: values}, axes=(name,), problem_axes=(name,))


def _solve_in_turn(make_problem: Any, values: jax.Array, method: Any, settings: Settings, metrics: Any) -> Solution:
    case = Case(jax.ShapeDtypeStruct((), values.dtype), {})
    recipe = recipe_for(make_problem, method, metrics, settings, case, {})
    one = trace_one_run.shapes(recipe, case, {}).solution
    check_history_fits(one, settings.static, len(values))
    size = len(values) * size_in_bytes(one)
    check_fits_on_devices(size, f"The result of these {len(values):,} runs", "Give fewer `values`.")
    if not settings.stops_early:
        return _run_path(recipe, values)
    solutions = _run_path(*held_constant((recipe, values)))
    if not is_traced((recipe, values)):
        return solutions
    return jax.vmap(functools.partial(_with_derivatives, recipe))(values, solutions)


def _with_derivatives(recipe: Recipe, value: jax.Array, solution: Solution) -> Solution:
    case = Case(value, {})
    return with_derivatives(recipe.setup_for(recipe.make_oracle(case), case, jnp.int32(0), {}).oracle, solution)


@Compiled
def _run_path(recipe: Recipe, values: jax.Array) -> Solution:
    first = recipe.make_oracle(Case(values[0], {}))
    varies = outputs_that_vary(lambda value: recipe.make_oracle(Case(value, {})), values[0])

    def solve_next(last: Solution, entry: tuple[jax.Array, jax.Array]) -> tuple[Solution, Solution]:
        # Whatever does not depend on the value, such as centred data, is made once, outside the scan.
        leaves = zip(
            jax.tree.leaves(recipe.make_oracle(Case(entry[1], {}))), jax.tree.leaves(first), varies, strict=True
        )
        oracle = jax.tree.unflatten(jax.tree.structure(first), [new if moves else old for new, old, moves in leaves])
        run = Run(recipe.setup_for(oracle, Case(entry[1], {}), entry[0], {}))
        fresh = run.start(last.params)
        warm = fresh.state._replace(method=after_restart(fresh.state.method, last.state.method))
        solution = close_loop(run, run_to_end(run, open_loop(run, dataclasses.replace(fresh, state=warm))))
        carried = dataclasses.replace(last, params=run.oracle.point_of(solution), state=solution.state)
        has_failed = jnp.isin(solution.status, jnp.array(WITHOUT_ANSWER, jnp.int32))
        return trees.select(has_failed, last, carried), solution  # after a failure, the next run starts as this one did

    start = Run(recipe.setup_for(first, Case(values[0], {}), jnp.int32(0), {})).start()
    start = dataclasses.replace(start, history=None)
    return jax.lax.scan(solve_next, start, (jnp.arange(len(values), dtype=jnp.int32), values))[1]
