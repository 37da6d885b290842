"""A problem as a run sees it: a pytree of arrays and fixed programs, with none of the user's objects in it."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax import penalties, sets
from adajax._base import trees
from adajax._base.checksum import checksum
from adajax._base.flattening import Flattening, Grouping, Layout, Unchanged
from adajax._base.players import parts_of
from adajax._base.precision import matmul_precision
from adajax._base.pytrees import Node
from adajax._base.trees import Point, PyTree, Scalar
from adajax._base.varying import varying_axes
from adajax.penalties.composite import Composite
from adajax.penalties.support import Support
from adajax.problems.base import Problem, penalty_term
from adajax.problems.players import Players
from adajax.problems.rows import AllRows
from adajax.problems.samples import Sample, example_sample
from adajax.sets.geometry import Geometry


@dataclasses.dataclass(eq=False, repr=False)
class Oracle(Node):
    """The problem at the time of one call of `solve` or `sweep`.

    A general constraint is another player. With `rows`, a run moves the point z = (x, y), whose operator is
    (∇f + Σ Jᵀy, −c(x)), and each multiplier y pays the support function of its set. Without them, z is x.

    Attributes:
        x0: The start of z.
        primal_geometry: The domain and the penalty of x.
        functions: "exact", "estimate" or both, which map (x, key, data) to (value, operator). "fast" is "exact" at
            the lower precision that the user has set. "gap" and "residual" are a subclass's own.
        aux: The aux of the problem's function, as a function of (x, key, data), or None.
        values_match_operator: False if a subclass replaced the operator alone, so that it may not be the gradient.
        ready_made: The problem's class, if it is one of adajax's own. `data` are then its `args`.
        rows: A `Rows` for each constraint, or None.
        objective_weight: What f is multiplied by beside the rows.
        metrics: The user's own quantities, as a function of the answer and the run's state, or None. Like `aux`, they
            only report, and are no part of the problem.
        players: Those of a `Game`, or None.
        steps_are_differentiated: Whether derivatives go through the steps, as with `tol=0`. A method then takes no
            shortcut that has no derivative. It is no part of the problem, so only a run's own copy sets it.
        takes_step: Whether the estimate asks for the step, and so takes a `Sample` as its key.
        x_layout: How x follows from the point as the user stated it. Only `packing` changes this and the next.
        y_layout: The same for the multipliers.
    """

    _data = ("x0", "primal_geometry", "data", "functions", "aux", "rows", "objective_weight", "metrics", "players")
    _static = ("kind", "is_minimization", "is_game", "first_player_maximizes", "values_match_operator", "ready_made")

    x0: Point
    primal_geometry: Geometry
    data: PyTree
    functions: dict[str, Callable[..., Any]]
    aux: Callable[..., Any] | None
    kind: str
    is_minimization: bool
    is_game: bool
    first_player_maximizes: bool
    values_match_operator: bool
    ready_made: type[Problem] | None
    rows: PyTree = None
    objective_weight: Any = None
    metrics: Callable[..., Any] | None = None
    players: Players | None = None

    steps_are_differentiated = takes_step = False
    x_layout = y_layout = cast(Layout, Unchanged())

    @property
    def is_exact(self) -> bool:
        return "exact" in self.functions

    @property
    def is_stochastic(self) -> bool:
        return "estimate" in self.functions

    @property
    def has_values(self) -> bool:
        return self.is_minimization or self.is_game

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    @property
    def is_gradient(self) -> bool:
        """Whether the operator of z is the gradient of the value."""
        return self.is_minimization and not self.has_rows

    @property
    def is_program(self) -> bool:
        """Whether it is a linear or quadratic program, whose `data` are the Hessian, the cost and the constant."""
        return self.kind in ("linear program", "quadratic program") and self.ready_made is not None

    @property
    def is_observed(self) -> bool:
        """Whether the user sees more than the point of the loop, or sees it in other containers."""
        reports_more = self.aux is not None or self.metrics is not None or self.players is not None
        return reports_more or self.x_layout != Unchanged()

    @property
    def has_players_losses(self) -> bool:
        return self.players is not None and self.players.losses_of_replies is not None

    @property
    def played_kind(self) -> str:
        """The kind of problem that a method sees."""
        if not self.has_rows:
            return self.kind if self.players is None else self.players.kind
        if not self.is_minimization:
            return "VariationalInequality"
        return "bilinear game" if self.kind == "linear program" else "MinMax"

    @property
    def constraints(self) -> AllRows:
        return AllRows(self.rows if self.has_rows else (), self.data)

    @property
    def geometry(self) -> Geometry:
        """That of z."""
        primal = self.primal_geometry
        if not self.has_rows:
            return primal
        supports = penalties.Product(self.constraints.map(lambda rows: Support(rows.allowed)))
        return Composite(sets.Product((primal.domain, None)), penalties.Product((primal.penalty, supports)))

    def replace(self, **parts: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parts)
        return changed

    def split(self, z: Point) -> tuple[Point, PyTree]:
        return z if self.has_rows else (z, ())

    def join(self, x: Point, y: PyTree) -> Point:
        return (x, y) if self.has_rows else x

    def sample(self, key: jax.Array, step: Any) -> Any:
        """The `key` for the estimate's sample number `step`."""
        return Sample(key, step) if self.takes_step else key

    def example_sample(self) -> Any:
        """One to trace with, or None if there is no estimate."""
        return example_sample(self.x0, self.takes_step) if self.is_stochastic else None

    def objective(self, x: Point, key: jax.Array | None = None, is_precise: bool = True) -> tuple[Any, Point]:
        """The value of the problem's function, if it has values, and its operator: estimated with `key`, or exact."""
        name = "estimate" if key is not None else "exact" if is_precise or "fast" not in self.functions else "fast"
        if name not in self.functions:
            raise ValueError("This needs the exact function, but the problem has only an `estimate`.")
        with matmul_precision(is_precise):
            return self.functions[name](x, key, self.data)

    def query(self, z: Point, key: jax.Array | None, is_precise: bool = True) -> tuple[jax.Array | None, Point]:
        """What a method sees: the value of the problem's function, and the operator of z."""
        if not self.has_rows:
            return self.objective(z, key, is_precise)
        x, y = z
        weight = trees.scalar(self.objective_weight, x)
        loss, gradient = optax.tree.scale(weight, self.objective(x))
        c, row_gradient = self.constraints.evaluate(x, y)
        return loss, (optax.tree.add(gradient, row_gradient), optax.tree.scale(-1, c))

    def evaluate(self, z: Point) -> tuple[jax.Array | None, Point]:
        """The exact `query`."""
        return self.query(z, None)

    def value(self, x: Point) -> Any:
        """The value without the penalty."""
        return self.objective(x)[0]

    def size_of(self, value: jax.Array) -> jax.Array:
        """What a relative tolerance is a fraction of."""
        return (self.ready_made or Problem)._size_of(value, self.data)

    def term_sums(self, sizes: Point) -> Point:
        """The sum of the sizes of each entry's terms in the operator, at an x with these sizes. None if unknown."""
        return (self.ready_made or Problem)._term_sums(sizes, self.data)

    def has_gap(self, x: Point) -> Any:
        """Whether the gap is the error that `tol` applies to. It is a Python bool unless only traced values can tell.

        With rows it is not, since it says nothing of feasibility.
        """
        return not self.has_rows and ("gap" in self.functions or self.primal_geometry.has_gap(x))

    def penalty_term(self, x: Point) -> Scalar:
        return penalty_term(self.primal_geometry, x, self.is_game, self.first_player_maximizes)

    def value_gradient(self, g: Point) -> Point:
        """The gradient of the value, from the operator."""
        if not self.is_game:
            return g
        sign = -1 if self.first_player_maximizes else 1
        return optax.tree.scale(sign, g[0]), optax.tree.scale(-sign, g[1])

    def envelope(self, changed: "Oracle", z: Point, g: Point, moved: Point) -> jax.Array:
        """A function of the `changed` problem whose derivative is that of the optimal value, which is at z here.

        `moved` is the changed problem's backward step from z against this problem's operator g.
        """
        x, y = self.split(z)
        gradient, minus_c = self.split(g)
        x_moved = self.split(moved)[0]
        pressed = changed.constraints.pressed(optax.tree.scale(-1, minus_c), y)
        pressed = jax.tree.map(lambda bound: jnp.where(jnp.isinf(bound), 0, bound), pressed)
        through_rows = trees.vdot(y, optax.tree.sub(changed.constraints.evaluate(x, y)[0], pressed))
        through_domain = trees.vdot(self.value_gradient(gradient), x_moved) + changed.penalty_term(x_moved)
        return changed.value(x) + trees.scalar(through_rows, x) + through_domain

    def point_of(self, solution: Any) -> Point:
        """z, from the fields that `report` filled in."""
        return self.join(self.x_layout.to_vector(solution.params), self.y_layout.to_vector(solution.multipliers))

    def stated(self, z: Point) -> Point:
        """The x in z, in the containers in which the user gave the start."""
        return self.x_layout.to_tree(self.split(z)[0])

    def constraint_numbers(self) -> np.ndarray:
        """For each entry of the flattened y, the place of its constraint among the stated ones, counting from 1."""
        stated = parts_of(jax.eval_shape(self.y_layout.to_tree, self.x0[1])).values()
        sizes = np.array([Flattening.of(part).size for part in stated])
        order = self.y_layout.order if isinstance(self.y_layout, Grouping) else np.arange(len(sizes))
        return np.repeat(np.int32(order) + 1, sizes[order])

    def report(self, z: Point, key: jax.Array | None) -> dict[str, PyTree]:
        """The fields of a solution that follow from its point. The key is for an aux that only an estimate gives."""
        x, y = self.split(z)
        params = self.stated(z)
        aux = None if self.aux is None else self.aux(params, None if self.is_exact else key, self.data)
        if not self.has_rows:
            return dict(params=params, aux=aux)
        violation = trees.max_abs(self.constraints.violations(self.constraints.evaluate(x, y)[0]))
        violation = jax.lax.stop_gradient(trees.scalar(violation, x))
        return dict(params=params, aux=aux, multipliers=self.y_layout.to_tree(y), violation=violation)

    def standings(self, z: Point) -> tuple[PyTree, PyTree, jax.Array]:
        """In a `Game`, the losses and the regrets by player, and whether each loss looks convex."""
        assert self.players is not None
        x, y = self.split(z)
        operator = gradient = self.objective(x)[1]
        if self.has_rows:
            gradient = optax.tree.add(operator, self.constraints.evaluate(x, y)[1])
        stated, operator, gradient = map(self.x_layout.to_tree, (x, operator, gradient))
        with jax.default_matmul_precision("highest"):
            losses, regrets, are_convex = self.players.standings(self.data, stated, operator, gradient)
        regrets = jax.lax.stop_gradient(regrets)
        return self.players.reported(stated, losses), self.players.reported(stated, regrets), are_convex

    def output_shapes(self) -> PyTree:
        return jax.eval_shape(lambda: self.query(self.x0, self.example_sample()))

    def statement(self) -> "Oracle":
        """What makes it this problem: all but the start, the reports, and the choice of a precision."""
        functions = {name: function for name, function in self.functions.items() if name != "fast"}
        return self.replace(x0=None, functions=functions, aux=None, metrics=None)

    def checksum(self) -> jax.Array:
        """A uint32 that changes with the `statement`, unless that has `unreadable_parts`."""
        total = checksum(self.statement())
        shared = varying_axes(total) - varying_axes(self.x0)  # devices that hold parts of one problem's data
        return jax.lax.psum(total, tuple(shared)) if shared else total
