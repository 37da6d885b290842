"""The base class of every method, built in or not."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_number, check_choice, check_positive
from adajax._base.pytrees import Node, Static, as_static_leaves, restore_static_leaves
from adajax._base.tracing import is_library_object
from adajax._base.trees import Point, Scalar
from adajax._base.varying import vary_alike
from adajax.methods.core import averaging
from adajax.methods.core.averaging import Average, Mean
from adajax.methods.core.extras import Extras
from adajax.problems.constants import Constants
from adajax.problems.oracle import Oracle
from adajax.sets.custom import as_set
from adajax.sets.geometry import Geometry

MINIMIZATION = ("Minimization",)
GAMES = ("MinMax", "bilinear game")
TWO_PLAYERS = (*GAMES, "Game of 2 players")


def check_rate(rate: Any, name: str = "learning_rate") -> Any:
    if isinstance(rate, optax.GradientTransformation):
        raise TypeError(f"`{name}` must be a number or a schedule, but is a method. Pass a step size.")
    return rate if callable(rate) else as_number(rate, name)


# An option with one of these names means the same in every method.
_SHARED_OPTIONS: dict[str, Callable[[Any, str], Any]] = {
    "learning_rate": check_rate,
    "initial_step": check_positive,
    "diameter": check_positive,
    "inner_tol": check_positive,
    "inner_steps": check_positive,
    "domain": lambda value, name: value if isinstance(value, Geometry) else as_set(value, name),
    "average": averaging.check_average,
    "per_coordinate": lambda value, name: check_choice(value, name, (False, True)),
}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class _Options(Node):
    """Makes each subclass a frozen dataclass, and a pytree of its fields in alphabetical order."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls._data = tuple(sorted(field.name for field in dataclasses.fields(cls)))  # type: ignore[arg-type]
        super().__init_subclass__()


class Rule(_Options):
    """A method, written as typed options and two functions. `extend.build` turns it into an optax transformation.

    A subclass is a frozen dataclass. Its float options are traced, so that they can be swept and differentiated,
    and new values compile nothing. Integers, strings and booleans are fixed when it compiles. `init` and `step`
    see float32 or float64 only, whatever the dtype of the parameters.

    Attributes:
        domain: A set, None, or what `extend.penalized` makes. Under `solve` the problem's domain takes its place.
        average: Which mean of the iterates is the answer.
        name: The method's name in messages. By default it is that of the class.
        solves: The kinds of problem that it accepts: `extend.MINIMIZATION`, `extend.GAMES`, or None for all.
        takes_domain: False for a method that has no constrained form.
        stays_feasible: False if a query point may lie outside the domain.
        alternates: True if the state's `looking_ahead` flips at every update. Runs then compile the two updates
            of an iteration apart, which is faster.
        extras: The other arguments of the current update, as an `Extras`.
    """

    domain: Any = dataclasses.field(default=None, kw_only=True)
    average: Average = dataclasses.field(default=None, kw_only=True)

    name: ClassVar[str]
    solves: ClassVar[tuple[str, ...] | None] = None
    takes_domain: ClassVar[bool] = True
    stays_feasible: ClassVar[bool] = True
    alternates: ClassVar[bool] = False
    extras: ClassVar[Extras]
    reads_all_of_grads: ClassVar[bool] = True  # if not, XLA skips computing the rest, unless a wrapper reads it
    check_every: ClassVar[int | None] = None  # if its steps cost far more or less than a check

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        super().__init_subclass__()

    def init(self, x: Point) -> Any:
        """Returns the first state, which is a `NamedTuple` marked with `method_state`.

        Args:
            x: The start.
        """
        raise NotImplementedError(f"`{self.name}` has no `init`. Define `init(self, x)`, which returns its state.")

    def step(self, g: Point, state: Any, x: Point, geometry: Geometry) -> tuple[Point, Any]:
        """Makes one update, and returns the next query point and the next state.

        Args:
            g: The operator at `x`.
            state: The state.
            x: The current query point.
            geometry: The domain. Move by `geometry.step`.
        """
        raise NotImplementedError(f"`{self.name}` has no `step`. Define `step(self, g, state, x, geometry)`.")

    def rate(self, learning_rate: optax.ScalarOrSchedule, count: jax.Array) -> jax.Array:
        """Returns the step size of an iteration.

        Args:
            learning_rate: An option that is a number or a schedule.
            count: The number of earlier iterations.
        """
        value = as_number(learning_rate(count), "learning_rate") if callable(learning_rate) else learning_rate
        return jnp.asarray(value, self.extras._dtype)

    def start_mean(self, x: Point) -> Mean | None:
        """Returns the first value of the state's `mean`.

        Args:
            x: The start.
        """
        return averaging.start_mean(x, self.average)

    def update_mean(self, state: Any, visited: Point, latest: Point, step_size: Scalar, due: Any = True) -> Mean | None:
        """Returns the state's `mean` after one more iteration.

        Args:
            state: The state before this iteration, with the fields `count` and `mean`.
            visited: The point that enters the mean.
            latest: The newest iterate, which is the answer for `average="last"`.
            step_size: The weight of `visited` for `average="step"`.
            due: Whether this update ends an iteration. If not, the mean stays as it is.
        """
        return averaging.update_mean(state.mean, self.average, state.count, step_size, visited, latest, due)

    # The rest is for the library's own use.

    def bind(self, oracle: Oracle) -> "Rule":
        """The rule for one problem. A run asks once, so that a rule can take what it needs besides gradients."""
        return self

    def rescaled(self, scale: Point) -> "Rule":
        """The rule with what `bind` gave it in the coordinates u = scale·x."""
        return self

    def iterations_in(self, calls: np.ndarray) -> np.ndarray:
        return calls // 2 if self.alternates else calls

    def error_bound(self, iterations: np.ndarray, constants: Constants) -> np.ndarray:
        """The bound of the method's theorem, for `guarantee`."""
        raise ValueError(
            f"`method` is `{self.name}`, which has no theorem with explicit constants. Measure its `rate`."
        )

    def takes_penalty(self) -> bool:
        return self.takes_domain

    def ready_for_penalty(self) -> "Rule":
        """The rule as it must be built if its updates will get a penalty, for the few whose state depends on that."""
        return self

    def with_options(self, **options: Any) -> Self:
        return self.tree_unflatten((), (options.get(name, getattr(self, name)) for name in self._data))

    def queries_are_feasible(self) -> bool:
        return self.stays_feasible

    def answer_is_feasible(self) -> bool:
        """Whether a run may certify the answer without projecting it first."""
        return is_library_object(self)

    def uses_lower_bounds(self, is_minimization: bool) -> bool:
        """Whether a run should pay for the certificate of non-smooth problems.

        A constant step that answers with its last iterate converges only on smooth problems, and has no use for it.
        """
        has_schedule = callable(restore_static_leaves(getattr(self, "learning_rate", None)))
        return is_minimization and (has_schedule or restore_static_leaves(self.average) not in (None, "last"))

    def _checked(self) -> Self:
        """The rule with its shared options checked, and all that is not a float or an array made static."""
        options = {name: getattr(self, name) for name in self._data}
        options |= {name: check(options[name], name) for name, check in _SHARED_OPTIONS.items() if name in options}
        if options.get("per_coordinate") and options["average"] == "step":
            raise ValueError('`average="step"` needs one step size. With one for each coordinate, use "uniform".')
        leaves = (Static(value) if type(value) is int else as_static_leaves(value) for value in options.values())
        return self.tree_unflatten((), leaves)

    def _for_update(self, x: Point, keywords: dict[str, Any]) -> Self:
        """The rule with plain options, its numbers in the dtype of `x`, and the extras of one update."""
        dtype = trees.working_dtype(x)

        def plain(name: str) -> Any:
            value = self.domain if name == "domain" else restore_static_leaves(getattr(self, name))
            is_number = isinstance(value, float) or hasattr(value, "__array__")
            return vary_alike(jnp.asarray(value, dtype), x) if is_number else value

        rule = self.tree_unflatten((), map(plain, self._data))
        vars(rule)["extras"] = Extras(self.name, keywords, dtype)
        return rule


class OracleRule(Rule):
    """A rule that reads the problem itself, such as its rows or its data, and so works only in a run."""

    # A function, since the options are flattened as pytrees and the oracle is none of them.
    get_oracle: Callable[[], Oracle] | None = dataclasses.field(default=None, kw_only=True)

    def bind(self, oracle: Oracle) -> Rule:
        return self.with_options(get_oracle=lambda: oracle)

    @property
    def oracle(self) -> Oracle:
        if self.get_oracle is None:
            raise ValueError(f"`{self.name}` needs the problem itself. Pass it to `solve` or `sweep` as the `method`.")
        return self.get_oracle()


def players(point: Point, method_name: str) -> tuple[Point, Point]:
    if not (type(point) is tuple and len(point) == 2):
        raise TypeError(
            f"`{method_name}` needs `params` to be a pair (x, y), got shapes {trees.describe(point)}. "
            "It is for two players: give them as a tuple, with the minimising or leading one first."
        )
    return point
