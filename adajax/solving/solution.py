"""What a run returns. The field names here are a stored format."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from adajax._base.inputs import check_choice, is_key, is_readable
from adajax._base.meshes import ExplicitAxes
from adajax._base.players import numbers_by_player
from adajax._base.trees import PyTree
from adajax.certificates import messages
from adajax.certificates.status import Reason, Status
from adajax.solving.rates import highest_floor, measured_rate
from adajax.solving.state import SolverState

Runs = TypeVar("Runs", bound="Solution")

_WITHOUT_TOL = Reason.ESTIMATE, Reason.ROUNDING, Reason.CUTS  # there `tol` only repeats the gap or the residual
_MOST_PLAYERS_SHOWN = 8


class History(NamedTuple):
    """One row after every `record_every` steps, or each of `record_at`. After an early stop the last row repeats.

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The answer of a run, with its certificate. A pytree.

    Attributes:
        params: The answer.
        value: The objective there; NaN for a variational inequality.
        gap: An upper bound on the error, if the problem is convex or monotone; `inf` where none exists.
        residual: ‖x − P(x − F(x))‖. Under `constraints`, it is the largest of the errors in the KKT conditions.
        steps: The number of updates, each of which is one call of the operator, and perhaps an inner solve.
        status: A `Status`, as an integer array.
        tol: The tolerance that applied to the gap, or on an unbounded set to the residual. Under `rtol` or the
            default, it is the level at which the relative test was met, or is expected to be.
        inner_failures: How many inner solves of a second-order or implicit method missed their tolerance.
        history: A `History`, if `record_every` or `record_at` was given.
        state: What `resume=` needs. `state.method` is the optax state, and `state.query` its parameters. A default
            joins more than four leaves or constraints into vectors there.
        aux: The function's aux at the answer, if the problem has `has_aux=True`.
        metrics: Each metric at the answer, if `metrics` was given.
        multipliers: One entry for each of the problem's `constraints`, such that ∇f + Σ Jᵀy = 0. They are at least 0
            at an upper bound and at most 0 at a lower one, so the value's derivative by an active bound is −y.
        violation: The largest violation of any constraint, in that constraint's own units.
        reason: A code for the evidence that decided, or for what kept the run from converging. `message` spells it out.
        losses: Each player's loss at the answer, if the problem is a `Game`.
        regrets: For each player, a bound on what it could gain by moving alone, or `inf` where there is none. Under
            `constraints` it pays their prices, and is then free to violate them.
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
    state: SolverState
    aux: PyTree = dataclasses.field(default=None, kw_only=True)
    metrics: dict[str, jax.Array] | None = dataclasses.field(default=None, kw_only=True)
    multipliers: PyTree = dataclasses.field(default=None, kw_only=True)
    violation: jax.Array | None = dataclasses.field(default=None, kw_only=True)
    reason: jax.Array | None = dataclasses.field(default=None, kw_only=True)
    losses: PyTree = dataclasses.field(default=None, kw_only=True)
    regrets: PyTree = dataclasses.field(default=None, kw_only=True)

    @property
    def converged(self) -> jax.Array:
        """Whether the answer is within the tolerance, by a proof or by an estimate."""
        return self.status == Status.CONVERGED.value

    @property
    def certified(self) -> jax.Array:
        """Whether the run converged, and the gap alone proves the tolerance that was asked for."""
        return self.converged & (self._reason_code == Reason.GAP.value)

    @property
    def _reason_code(self) -> Any:
        """A result of format 1 or 2 has no `reason`, but its state can infer one."""
        return self.state.reason_of(self) if self.reason is None else self.reason  # type: ignore[attr-defined]

    @property
    def message(self) -> str:
        """What the status means and what to do about it; for many runs, how many have each status."""
        if np.ndim(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            return ", ".join(f"{n} {Status(code).name.lower()}" for code, n in zip(codes, counts, strict=True))
        return messages.message(self, Reason(int(self._reason_code)))

    def rate(self, metric: str | None = None, *, optimum: Any = 0.0) -> Any:
        """The measured rate: the exponent p of a fit of c·stepsᵖ to the later history. It is −1 for an error of 1/T.

        The fit leaves out the rows on the floor of rounding, and takes the later half of the others on a logarithmic
        axis. It is NaN if fewer than two are left. For many runs it is an array, with an exponent for each.

        Args:
            metric: `"gap"`, `"residual"`, `"value"`, or the name of one of your `metrics`. By default it is the gap,
                or the residual if the gap is infinite.
            optimum: A number to subtract from the metric, or one for each instance.
        """
        if self.history is None:
            raise ValueError("`rate` needs a history. Run with `record_at=` or `record_every=`.")
        name = check_choice(metric, "metric", (None, "gap", "residual", "value", *own_numbers(self.history)))
        if has_only_estimates(self) and name not in own_numbers(self.history):
            raise ValueError("The problem has only an `estimate`, so pass `metric=` with a name from your `metrics`.")
        steps, values = np.asarray(self.history.steps), quantity(self.history, name or error_name([self.history]))
        errors = excess(values, optimum)
        rates, epsilon = np.empty(steps.shape[:-1]), np.finfo(self.gap.dtype).eps
        recorded, (residual, params) = (
            np.stack([values, self.history.value], axis=-1),
            jax.device_get((self.residual, self.params)),
        )
        for run in np.ndindex(rates.shape):
            x_size = max(np.abs(leaf[run]).max(initial=0) for leaf in jax.tree.leaves(params))
            floor = highest_floor(recorded[run], residual[run], x_size, epsilon)
            rates[run] = measured_rate(steps[run], errors[run], floor)
        return rates[()]

    def __repr__(self) -> str:
        name, shape = type(self).__name__, getattr(self.status, "shape", None)
        if not (isinstance(self.status, jax.Array | np.ndarray | np.generic) and is_readable(self.status)):
            return f"{name}(shape={shape})"
        if shape:
            return f"{name} of {' × '.join(map(str, shape))} runs: {self.message}"
        numbers = f"gap {self.gap:.3g}, residual {self.residual:.3g}"
        if Reason(int(self._reason_code)) not in _WITHOUT_TOL:
            numbers += f", tol {self.tol:.3g}"
        numbers = f"value {self.value:.7g}, {numbers}" if self.losses is None else numbers
        if has_only_estimates(self):
            numbers = "There is no value or gap, since the problem has only an `estimate`. `metrics=` can score it."
        lines = [f"{name}: {Status(int(self.status)).name.lower()} after {self.steps} steps", numbers]
        own = ", ".join(f"{name} {value:.4g}" for name, value in own_numbers(self).items())
        lines += [own] if own else []
        lines += [] if self.losses is None else _lines_of_players(self)
        lines += [self.message]
        lines += [f"{self.inner_failures} inner solves missed their tolerance."] if self.inner_failures else []
        return "\n  ".join(lines)


class SolveInterrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`.

    Attributes:
        result: The `Solution` so far, as if its steps had run out there. `resume=` goes on from it.
    """

    def __init__(self, result: Solution) -> None:
        super().__init__(
            f"Interrupted after {result.steps} steps. The solution so far is in this exception's `result`."
        )
        self.result = result


def _lines_of_players(solution: Solution) -> list[str]:
    regrets = numbers_by_player(solution.regrets)
    lines = [
        f"player {name}: loss {loss:.7g}, regret ≤ {regrets[name]:.3g}"
        for name, loss in numbers_by_player(solution.losses).items()
    ]
    hidden = len(lines) - _MOST_PLAYERS_SHOWN
    return lines if hidden <= 1 else [*lines[:_MOST_PLAYERS_SHOWN], f"and {hidden} more, in `losses` and `regrets`"]


def has_only_estimates(solution: Solution) -> bool:
    """Whether these are runs on a problem with no exact function, which have no value and no certificate."""
    has_ended = np.asarray(solution.status) == Status.MAX_STEPS
    return bool(np.any(has_ended & np.isnan(solution.value) & np.isinf(solution.residual)))


def solution_fields(solution: Solution) -> dict[str, Any]:
    return {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}


def on_explicit_axes(runs: Runs, axes: ExplicitAxes, x0: PyTree = None, leading: tuple[Any, ...] = ()) -> Runs:
    """The result with the caller's sharding. `leading` holds the mesh axes, or None, of the axes of the runs."""
    if axes.mesh is None:
        return runs
    history = axes.to_explicit(runs.history, x0, (*leading, None))
    return dataclasses.replace(axes.to_explicit(dataclasses.replace(runs, history=None), x0, leading), history=history)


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


def quantity(source: Any, name: str) -> np.ndarray:
    """A field of a solution or a history, or one of the user's own numbers."""
    is_field = name in ("gap", "residual", "value", "steps")
    return np.asarray(getattr(source, name) if is_field else own_numbers(source)[name], float)


def excess(values: np.ndarray, optimum: Any) -> np.ndarray:
    """The values less the optimum, whose axes are their leading ones."""
    optimum = np.asarray(optimum)
    return values - optimum.reshape(optimum.shape + (1,) * (values.ndim - optimum.ndim))


def error_name(sources: Iterable[Any]) -> str:
    """ "gap", or "residual" if some run or row of these has only that. Under constraints a small gap is not enough."""
    sources = list(sources)
    if any(source.violation is not None for source in sources):
        return "residual"
    lacks_gap = (np.isinf(np.asarray(source.gap)) & np.isfinite(np.asarray(source.residual)) for source in sources)
    return "residual" if any(map(np.any, lacks_gap)) else "gap"
