"""What a run returns. The field names here are a stored format."""

import dataclasses
import enum
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base.inputs import is_key, is_readable
from adajax._base.trees import PyTree
from adajax.certificates.lower_bounds import Bundle
from adajax.methods.core.progress import Progress, has_stalled

FORMAT = 3


class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        CONVERGED: The certificate is within `tol`.
        MAX_STEPS: The steps ran out first.
        NON_FINITE: The run met NaN or infinity, and returns its last checked finite point.
        PRECISION_LIMIT: Rounding keeps the certificate above `tol`.
        INNER_SOLVE_FAILED: The steps ran out, and an inner solve had missed its tolerance.
        NOT_RUN: A sweep was interrupted before this run.
        INFEASIBLE: No point satisfies the constraints. `multipliers` holds the proof.
        UNBOUNDED: `params` is feasible, and the objective falls without limit along `state.rays.descent_ray`.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    PRECISION_LIMIT = 3
    INNER_SOLVE_FAILED = 4
    NOT_RUN = 5
    INFEASIBLE = 6
    UNBOUNDED = 7


WITHOUT_ANSWER = Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED  # their point is not even near a solution


def status_code(status: Status) -> jax.Array:
    return jnp.asarray(status.value, jnp.int32)


_MESSAGES = {
    Status.CONVERGED: "The certificate is within `tol`.",
    Status.NON_FINITE: (
        "The run met NaN or infinity; this is its last checked finite point. Check that the problem is finite on "
        "its domain and has a solution, and that the step size is valid and not too long."
    ),
    Status.PRECISION_LIMIT: "Rounding keeps the certificate above `tol`. Raise `tol` or `rtol`",
    Status.INNER_SOLVE_FAILED: "An inner solve missed its tolerance. Raise `inner_steps`, or shorten the step.",
    Status.NOT_RUN: "The sweep was interrupted before this run. Finish it with `resume=`.",
    Status.UNBOUNDED: (
        "The problem is unbounded: this point is feasible, and the objective falls without limit along "
        "`state.rays.descent_ray`. Check the objective's sign, and add the bound or constraint that is missing."
    ),
}


class History(NamedTuple):
    """One row after every `record_every` steps. After an early stop the last row repeats.

    Attributes:
        steps: The number of updates so far.
        value: The value at the answer.
        gap: Its gap.
        residual: Its residual.
        params: The answer itself, if `record_params=True`.
    """

    steps: jax.Array
    value: jax.Array
    gap: jax.Array
    residual: jax.Array
    params: PyTree

    @property
    def aux(self) -> PyTree:
        """The function's aux at each row's answer, if the problem has `has_aux=True`."""
        return None

    @property
    def metrics(self) -> dict[str, jax.Array] | None:
        """Each metric at each row's answer, if `metrics` was given."""
        return None

    @property
    def violation(self) -> jax.Array | None:
        """The largest violation at each row's answer, if the problem has `constraints`."""
        return None


class ObservedHistory(NamedTuple):
    """A `History` with the optional fields. It is a class apart so that a plain one still unpacks into five."""

    steps: jax.Array
    value: jax.Array
    gap: jax.Array
    residual: jax.Array
    params: PyTree
    aux: PyTree = None
    metrics: dict[str, jax.Array] | None = None
    violation: jax.Array | None = None


AnyHistory: TypeAlias = History | ObservedHistory


class RaySearch(NamedTuple):
    """What a run with general constraints keeps in order to find out that there is no solution."""

    checks: jax.Array
    earlier: PyTree  # the answer at the latest regular check
    has_descent_ray: jax.Array
    descent_ray: PyTree


class RunState(NamedTuple):
    """All that a run needs in order to go on. `query` and `method` are optax's parameters and state."""

    query: PyTree
    method: optax.OptState
    steps: jax.Array
    default_tol: jax.Array  # the error at which to try the relative test again; negative before its first try
    progress: Progress
    bundle: Bundle | None
    seed: jax.Array | None
    method_id: jax.Array
    # Format 1 lacks the rest.
    problem_id: Any = None  # a checksum of the problem, or 0 if it is unknown
    probed_at: Any = None  # the step at which `default_tol` was measured
    looks_non_smooth: Any = None
    rays: RaySearch | None = None
    # Format 2 lacks the rest.
    format: Any = None  # which says how `problem_id` was computed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The answer of a run, with its certificate. A pytree.

    Attributes:
        params: The answer.
        value: The objective there; NaN for a variational inequality.
        gap: An upper bound on the error, if the problem is convex or monotone; `inf` where none exists.
        residual: ‖x − P(x − F(x))‖. Under `constraints`, it is the largest of the errors in the KKT conditions.
        steps: The number of updates, each of which is one call of the operator.
        status: A `Status`, as an integer array.
        tol: The tolerance that applied to the gap, or on an unbounded set to the residual. Under `rtol` or the
            default, it is the level at which the relative test was met, or is expected to be.
        inner_failures: How many inner solves of a second-order or implicit method missed their tolerance.
        history: A `History`, if `record_every` was given.
        state: What `resume=` needs. `state.method` is the optax state, and `state.query` its parameters.
        aux: The function's aux at the answer, if the problem has `has_aux=True`.
        metrics: Each metric at the answer, if `metrics` was given.
        multipliers: One entry for each of the problem's `constraints`, such that ∇f + Σ Jᵀy = 0. They are at least 0
            at an upper bound and at most 0 at a lower one, so the value's derivative by an active bound is −y.
        violation: The largest violation of any constraint, in that constraint's own units.
    """

    params: PyTree
    value: jax.Array
    gap: jax.Array
    residual: jax.Array
    steps: jax.Array
    status: jax.Array
    tol: jax.Array
    inner_failures: jax.Array
    history: AnyHistory | None
    state: RunState
    aux: PyTree = dataclasses.field(default=None, kw_only=True)
    metrics: dict[str, jax.Array] | None = dataclasses.field(default=None, kw_only=True)
    multipliers: PyTree = dataclasses.field(default=None, kw_only=True)
    violation: jax.Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def converged(self) -> jax.Array:
        """Whether the certificate at `params` is within `tol`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What the status means and what to do about it; for many runs, how many have each status."""
        if np.ndim(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            return ", ".join(f"{n} {Status(code).name.lower()}" for code, n in zip(codes, counts, strict=True))
        status = Status(int(self.status))
        if status is Status.NON_FINITE and self.steps == 0:
            return "NaN or infinity at the start. Check the data, and give an `x0` with finite values and gradients."
        if status is Status.INFEASIBLE:
            return self._what_conflicts()
        x64 = ', or use float64: `jax.config.update("jax_enable_x64", True)`, with float64 data.'
        ending = "." if self.gap.dtype == np.float64 else x64
        if status is Status.MAX_STEPS:
            return self._why_steps_ran_out(ending)
        return _MESSAGES[status] + (ending if status is Status.PRECISION_LIMIT else "")

    def _what_conflicts(self) -> str:
        names = []
        for name, ray in (
            self.multipliers.items() if isinstance(self.multipliers, dict) else enumerate(self.multipliers)
        ):
            entries = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(ray))])
            rows = [f"{row}" for row in np.flatnonzero(entries)]
            shown = ", ".join(rows[:8]) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
            detail = f" (row{'s' * (len(rows) > 1)} {shown})" if entries.size > 1 else ""
            names += [f"constraints[{name!r}]{detail}"] if rows else []
        return (
            f"The problem is infeasible: no point of the domain satisfies {' and '.join(names)}. Relax one of these, "
            "or the domain. `multipliers` holds the weights with which they add up to a contradiction."
        )

    def _why_steps_ran_out(self, precision_advice: str) -> str:
        state, go_on = self.state, "Raise `max_steps`, or go on with `resume=`."
        if not np.isfinite(state.progress.error):  # with `tol=0` or no exact function, nothing was tracked
            return f"The steps ran out. {go_on}"
        if state.seed is not None:
            return (
                "The steps ran out. With noisy gradients the error falls only as 1/√steps, so give a `tol` or "
                "an `rtol` that is within reach, or use larger batches."
            )
        if state.looks_non_smooth:
            return (
                "The steps ran out, and the problem looks non-smooth: its gradient does not settle. The error then "
                "falls only as 1/√steps, and only a bounded `domain` certifies it. Ask for about `rtol=1e-2`, "
                "or smooth the kinks."
            )
        if has_stalled(state.progress, state.steps) and self.violation is not None and self.violation > self.tol:
            return (
                "The steps ran out, and the run had stalled at a point that violates the constraints. If they are not "
                "convex, start elsewhere, or keep the domain away from points where their gradient vanishes. "
                "Otherwise the problem may be infeasible or barely feasible: relax it" + precision_advice
            )
        if has_stalled(state.progress, state.steps):
            return (
                f"The steps ran out, and the run had stalled: its error has not fallen since step {state.progress.step}"
                ", so more steps are unlikely to help. If you chose the method, try the default or another step size. "
                "Check that the problem has a solution, and with `adajax.diagnose` that it is convex and smooth"
                + precision_advice
            )
        return f"The steps ran out while the run was still making progress. {go_on}"

    def __repr__(self) -> str:
        name, shape = type(self).__name__, getattr(self.status, "shape", None)
        if not (isinstance(self.status, jax.Array | np.ndarray | np.generic) and is_readable(self.status)):
            return f"{name}(shape={shape})"
        if shape:
            return f"{name} of {' × '.join(map(str, shape))} runs: {self.message}"
        numbers = f"value {self.value:.7g}, gap {self.gap:.3g}, residual {self.residual:.3g}, tol {self.tol:.3g}"
        if has_only_estimates(self):
            numbers = "There is no value or gap, since the problem has only an `estimate`. `metrics=` can score it."
        lines = [f"{name}: {Status(int(self.status)).name.lower()} after {self.steps} steps", numbers]
        own = ", ".join(f"{name} {value:.4g}" for name, value in own_numbers(self).items())
        lines += [own] if own else []
        lines += [] if self.converged else [self.message]
        lines += [f"{self.inner_failures} inner solves missed their tolerance."] if self.inner_failures else []
        return "\n  ".join(lines)


def has_only_estimates(solution: Solution) -> bool:
    """Whether these are runs on a problem with no exact function, which have no value and no certificate."""
    has_ended = np.asarray(solution.status) == Status.MAX_STEPS
    return bool(np.any(has_ended & np.isnan(solution.value) & np.isinf(solution.residual)))


def solution_fields(solution: Solution) -> dict[str, Any]:
    return {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}


def row_of(solution: Solution, with_params: bool) -> AnyHistory:
    """The solution as one row of a history."""
    row = solution.steps, solution.value, solution.gap, solution.residual, solution.params if with_params else None
    optional = solution.aux, solution.metrics, solution.violation
    return History(*row) if all(field is None for field in optional) else ObservedHistory(*row, *optional)


def own_numbers(source: Solution | AnyHistory) -> dict[str, Any]:
    """The violation, and the entries of `aux` and `metrics` that are one number for each run or row, by name."""
    aux = source.aux if isinstance(source.aux, dict) else {"aux": source.aux}
    pairs = (
        pair
        for tree in (aux, source.metrics, {"violation": source.violation})
        for pair in jax.tree.leaves_with_path(tree)
    )
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in pairs
        if np.ndim(leaf) == np.ndim(source.value) and not is_key(leaf)
    }
