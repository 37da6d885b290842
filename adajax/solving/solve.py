"""`solve`: one problem, from the user's arguments to a `Setup` for the driver, and back to a `Solution`."""

from collections.abc import Callable
from typing import Any

import jax

from adajax._base import precision
from adajax._base.compiling import Compiled
from adajax._base.inputs import is_readable, is_traced
from adajax._base.meshes import auto_axes, devices_that_share
from adajax._base.pytrees import Static
from adajax._base.trees import Scalar
from adajax._base.varying import is_in_shard_map, varying_axes
from adajax.certificates.status import Status
from adajax.methods.core.protocol import for_problem
from adajax.problems.base import Problem, check_problem
from adajax.problems.oracle import Oracle
from adajax.problems.packing import packed
from adajax.problems.snapshots import oracle_for
from adajax.solving import bar
from adajax.solving.debugging import without_nan_checks
from adajax.solving.derivatives.rules import held_constant, with_derivatives
from adajax.solving.driver import drive
from adajax.solving.observing import reads_state, with_metrics
from adajax.solving.resume import settings_for
from adajax.solving.run import Run, Setup
from adajax.solving.saved import is_to_be_packed, read_saved
from adajax.solving.settings import Settings, check_history_fits, checked_settings, with_saved_noise
from adajax.solving.solution import Solution, on_explicit_axes
from adajax.solving.stepper import snapshot_method


def solve(
    problem: Problem,
    method: Any = None,
    *,
    tol: Scalar | None = None,
    rtol: Scalar | None = None,
    max_steps: int | None = None,
    record_every: int | None = None,
    record_params: bool = False,
    check_every: int | None = None,
    key: jax.Array | None = None,
    same_sample: bool = False,
    resume: Any = None,
    progress: bool = False,
    metrics: Callable[..., dict[str, Any]] | None = None,
    record_at: Any = None,
) -> Solution:
    """Solves a problem and certifies the answer. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: A `Minimization`, `MinMax`, `Game` or `VariationalInequality`.
        method: Any optax transformation, or a function that builds one from a parameter named `problem`. By default
            it is one that needs no tuning and no rescaling of the data.
        tol: Stop when the gap, or on an unbounded set the residual, is at most this. With `tol=0` and no `rtol`,
            all steps run as a `lax.scan`, and derivatives go through them. Otherwise they are those of the exact
            solution. Under `constraints`, it bounds the violation, the stationarity and the complementarity.
        rtol: Stop when the error is at most this fraction of |value| at the returned point, or for a variational
            inequality of the size of the terms in ⟨F(x), x⟩. If neither tolerance is given, it is 1e-4 in float32
            and 1e-7 in float64, or a tenth of that for an inequality, and a point at the limit of rounding counts
            too. If both are given, either stops the run.
        max_steps: The most updates that this call makes. An update is one call of the operator, unless its method
            makes an inner solve. By default it is 20,000, or the last of `record_at` if that is more, or if `tol=0`.
        record_every: Keep a row of `history` after every so many steps.
        record_params: Whether each row of `history` holds the answer itself.
        check_every: The number of steps between two checks of the tolerance. By default it is 10, rising to 40 in a
            long run, and 1 for second-order methods.
        key: A PRNG key, for a problem with an `estimate`.
        same_sample: Whether both calls of an extragradient iteration get the same noise.
        resume: A `Solution`, or its `state`, to go on from. It carries its own random stream and history. If the
            problem has changed since, the run starts afresh from that answer.
        progress: Whether to show a tqdm bar.
        metrics: A JAX function from the answer to a dict of your own quantities, such as a test accuracy. They are
            reported in `solution.metrics` and `history.metrics`. It may have parameters named `problem`, `state` for
            the method's optax state, and `last` for the latest iterate, which differs from an averaged answer.
        record_at: Keep a row after each of these steps instead, as for a logarithmic axis. They are rounded to
            distinct whole numbers, and like `max_steps` they count from the start of this call.

    Returns:
        A `Solution`. A run that fails says so in its `status`, and raises nothing unless `jax_debug_nans` is on.

    Raises:
        MemoryError: Before any work, if the history would not fit in memory.
        SolveInterrupted: On Ctrl-C. It holds the solution so far.

    Examples:
        >>> solution = adajax.solve(problems.matrix_game([[3, 0], [1, 2]]), tol=1e-5)
        >>> print(solution.converged, solution.value.round(4))
        True 1.5
    """
    method = for_problem(method, check_problem(problem))
    settings = checked_settings(
        tol, rtol, max_steps, record_every, record_params, check_every, key, same_sample, record_at
    )
    with without_nan_checks(), precision.highest_unless_set():
        with auto_axes(problem, resume) as axes:
            converted, method, settings, resume = axes.to_auto((problem, method, settings, resume))
            solution, oracle = _prepare_and_solve(converted, method, settings, resume, progress, metrics)
        solution = on_explicit_axes(solution, axes, problem.x0)
    if jax.debug_nans.value and is_readable(solution.status) and solution.status == Status.NON_FINITE:
        problem.operator(oracle.stated(solution.state.query))  # outside the loop, JAX can name what fails
        raise FloatingPointError(f"{solution.message} (`solve` raises this because `jax_debug_nans` is on.)")
    return solution


def _prepare_and_solve(
    problem: Problem, method: Any, settings: Settings, resume: Any, progress: bool, metrics: Any
) -> tuple[Solution, Oracle]:
    settings = settings if resume is None else with_saved_noise(settings)
    axes, state, saved = varying_axes((problem.x0, settings, resume)), None, None
    if reads_state(metrics):
        state = _outline.shapes(Setup(*_snapshots(problem, method, resume, None, None, axes), settings))[0].state.method
    oracle, method = _snapshots(problem, method, resume, metrics, state, axes)
    if settings.static.rows or resume is not None:
        like, method_id = _outline.shapes(Setup(oracle, method, settings))
    if settings.static.rows:
        check_history_fits(like, settings.static, devices=devices_that_share(problem.x0))
    if resume is not None:
        saved = read_saved(resume, like, layouts=(oracle.x_layout, oracle.y_layout))
        settings = settings_for(saved, method_id.value, settings)

    with bar.progress_bar(settings, progress) as settings:
        setup = Setup(oracle, method, settings)
        if not settings.stops_early:
            return drive(setup, saved), oracle
        solution = drive(*held_constant((setup, saved)))
        bar.finish_chunk(settings)  # it may have stopped early
    return (with_derivatives(oracle, solution) if is_traced((oracle, solution.status)) else solution), oracle


def _snapshots(
    problem: Problem, method: Any, resume: Any, metrics: Any, state: Any, axes: frozenset[Any]
) -> tuple[Oracle, Any]:
    """The problem and the method as they are now. Inside `shard_map`, the point varies along the mesh's `axes`."""
    oracle = oracle_for(problem, precision.is_lowered(), axes)
    oracle = with_metrics(oracle, metrics, {"problem": problem}, state)
    oracle = packed(oracle) if is_to_be_packed(method, (oracle.x0, oracle.rows), resume, lambda: oracle.x0) else oracle
    prepared = snapshot_method(method, lambda: oracle)
    if is_in_shard_map():
        # Each device solves its own problem where the results differ, not where the data do: a loss may sum them.
        needed = axes | varying_axes((oracle.output_shapes(), oracle.geometry, prepared))
        if needed != axes:
            return _snapshots(problem, method, resume, metrics, state, needed)
    return oracle, prepared


def outline(run: Run) -> tuple[Solution, Static]:
    """A fresh solution, and the method's checksum in a form that survives `eval_shape`."""
    fresh = run.observed(run.start())
    return fresh, Static(run.method_id(fresh.state.method))


@Compiled
def _outline(setup: Setup) -> tuple[Solution, Static]:
    return outline(Run(setup))
