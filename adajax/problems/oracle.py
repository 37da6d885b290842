"""A problem as a run sees it: a pytree of arrays and fixed programs, with none of the user's objects in it."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import optax

from adajax._base import trees
from adajax._base.checksum import checksum
from adajax._base.inputs import THREEFRY
from adajax._base.pytrees import Node, Static, restore_static_leaves
from adajax._base.tracing import Snapshot, snapshot
from adajax._base.trees import Point, PyTree, Scalar
from adajax._base.varying import vary, varying_axes
from adajax.problems.base import Minimization, MinMax, Problem, penalty_term
from adajax.sets.geometry import Geometry


class Certificate(NamedTuple):
    value: jax.Array | None
    operator: Point
    gap: jax.Array
    residual: jax.Array
    loss: jax.Array | None = None  # the value without the penalty


class Oracle(Node):
    """The problem at the time of one call of `solve` or `sweep`.

    Attributes:
        functions: "exact", "estimate" or both, which map (x, key, data) to (value, operator). "fast" is "exact" at
            the default precision of matrix products. "gap" and "residual" are a subclass's own.
        aux: The aux of the problem's function, as a function of (x, key, data), or None.
        metrics: The user's own quantities, as a function of the answer and the run's state, or None. Like `aux`, they
            only report, and are no part of the problem.
        values_match_operator: False if a subclass replaced the operator alone, so that it may not be the gradient.
        ready_made: The problem's class, if it is one of adajax's own. `data` are then its `args`.
    """

    _data = ("x0", "geometry", "data", "functions", "aux", "metrics")
    _static = ("kind", "is_minimization", "is_game", "first_player_maximizes", "values_match_operator", "ready_made")

    x0: Point
    geometry: Geometry
    data: PyTree
    functions: dict[str, Callable[..., Any]]
    aux: Callable[..., Any] | None
    metrics: Callable[..., Any] | None
    kind: str
    is_minimization: bool
    is_game: bool
    first_player_maximizes: bool
    values_match_operator: bool
    ready_made: type[Problem] | None

    @property
    def is_exact(self) -> bool:
        return "exact" in self.functions

    @property
    def is_stochastic(self) -> bool:
        return "estimate" in self.functions

    @property
    def method_kind(self) -> str:
        """What decides the default method."""
        return self.kind

    @property
    def has_values(self) -> bool:
        return self.is_minimization or self.is_game

    @property
    def is_observed(self) -> bool:
        return self.aux is not None or self.metrics is not None

    def replace(self, **parts: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parts)
        return changed

    def query(self, x: Point, key: jax.Array | None, is_precise: bool = True) -> tuple[jax.Array | None, Point]:
        """The value and the operator that a method sees: estimated with `key`, or else exact."""
        name = "estimate" if key is not None else "exact" if is_precise or "fast" not in self.functions else "fast"
        if name not in self.functions:
            raise ValueError("This needs the exact function, but the problem has only an `estimate`.")
        with matmul_precision(is_precise):
            return self.functions[name](x, key, self.data)

    def evaluate(self, x: Point) -> tuple[jax.Array | None, Point]:
        """The exact value, if there is one, and the exact operator."""
        return self.query(x, None)

    def value(self, x: Point) -> Any:
        """The value without the penalty."""
        return self.evaluate(x)[0]

    def shortcuts(self) -> dict[str, Any]:
        """Extras with which a method can save work. Call it outside the loop, since it may copy the data."""
        change = None if self.ready_made is None else self.ready_made._rough_change(self.data)
        return {} if change is None else {"change_fn": change}

    def point_of(self, solution: Any) -> Point:
        """The point that a run moves, from the fields that `report` filled in."""
        return solution.params

    def report(self, x: Point, key: jax.Array | None) -> dict[str, PyTree]:
        """The fields of a solution that follow from its point. The key is for an aux that only an estimate gives."""
        key = None if self.is_exact else key
        return {"params": x, "aux": None if self.aux is None else self.aux(x, key, self.data)}

    def params_of(self, x: Point) -> Point:
        """The part of a run's point that the user's problem is about."""
        return x

    def has_gap(self, x: Point) -> Any:
        """Whether the gap decides convergence. It is a Python bool unless only traced values can tell."""
        return "gap" in self.functions or self.geometry.has_gap(x)

    def certify(self, x: Point) -> Certificate:
        loss, g = self.evaluate(x)
        gap = self.functions["gap"](x) if "gap" in self.functions else self.geometry.gap(x, g, loss)
        residual = self.functions["residual"](x) if "residual" in self.functions else self.geometry.residual(x, g)
        return Certificate(None if loss is None else loss + self.penalty_term(x), g, gap, residual, loss)

    def penalty_term(self, x: Point) -> Scalar:
        return penalty_term(self.geometry, x, self.is_game, self.first_player_maximizes)

    def envelope(self, changed: Any, x: Point, g: Point, moved: Point) -> jax.Array:
        """A function of the `changed` problem whose derivative is that of the optimal value, which is at x here.

        `moved` is the changed problem's backward step from x against this problem's operator g.
        """
        return changed.value(x) + trees.vdot(self.value_gradient(g), moved) + changed.penalty_term(moved)

    def value_gradient(self, g: Point) -> Point:
        """The gradient of the value, from the operator."""
        if not self.is_game:
            return g
        sign = -1 if self.first_player_maximizes else 1
        return optax.tree.scale(sign, g[0]), optax.tree.scale(-sign, g[1])

    def output_shapes(self) -> PyTree:
        key = jax.random.key(0, impl=THREEFRY) if self.is_stochastic else None
        return jax.eval_shape(lambda: self.query(self.x0, key))

    def statement(self) -> "Oracle":
        """What makes it this problem: all but the start, the reports, and the choice of a precision."""
        functions = {name: function for name, function in self.functions.items() if name != "fast"}
        return self.replace(x0=None, functions=functions, aux=None, metrics=None)

    def checksum(self) -> jax.Array:
        """A uint32 that changes with the `statement`, unless that has `unreadable_parts`."""
        total = checksum(self.statement())
        shared = varying_axes(total) - varying_axes(self.x0)  # devices that hold parts of one problem's data
        return jax.lax.psum(total, tuple(shared)) if shared else total


def matmul_precision(is_precise: bool) -> contextlib.AbstractContextManager[Any]:
    """An accelerator's fast float32 products keep only a few digits, which is too few for a certificate."""
    return jax.default_matmul_precision("highest") if is_precise else contextlib.nullcontext()


def oracle_of(problem: Problem, allows_fast_steps: bool = False, axes: frozenset[Any] = frozenset()) -> Oracle:
    """The problem as it is now.

    Args:
        allows_fast_steps: Whether a method may see matrix products at the default precision.
        axes: The axes of the caller's `shard_map` along which the point varies.
    """
    x0, kind = vary(problem.x0, axes), Static(type(problem))
    given = {"exact": (problem._fun, problem._fun_name), "estimate": (problem._estimate, "estimate")}
    functions: dict[str, Any] = {
        role: jax.tree_util.Partial(_call, kind, function, Static(name))
        for role, (function, name) in given.items()
        if function is not None
    }
    data = problem._args
    if problem._facts is None:  # a ready-made problem reads nothing but its data, and needs no tracing
        data, functions = _snapshots(problem, functions, x0, allows_fast_steps)
    values_match_operator = problem._overrides("value") or not problem._overrides("operator")
    kinds = isinstance(problem, Minimization), isinstance(problem, MinMax), problem._first_player_maximizes
    static = problem._kind, *kinds, values_match_operator, None if problem._facts is None else type(problem)
    parts = x0, problem._geometry().snapshot(x0), data, functions, _aux_of(problem, x0, data), None
    return Oracle.tree_unflatten(static, parts)


def args_from(problem: Problem, data: PyTree) -> tuple[Any, ...]:
    """The problem's `args`, with the arrays of an oracle's `data` in them."""
    return restore_static_leaves(jax.tree.unflatten(jax.tree.structure(problem._args), jax.tree.leaves(data)))


def _aux_of(problem: Problem, x0: Point, data: PyTree) -> Snapshot | None:
    def aux(x: Point, key: jax.Array | None, data: PyTree) -> PyTree:
        point = x if isinstance(problem, MinMax) else (x,)
        return restore_static_leaves(problem._aux)(*point, *(() if key is None else (key,)), *args_from(problem, data))

    if problem._aux is None:
        return None
    key = vary(jax.random.key(0, impl=THREEFRY), varying_axes(x0)) if problem._fun is None else None
    return snapshot(aux, x0, key, data)


def _call(kind: Static, function: Any, name: Static, x: Point, key: jax.Array | None, data: PyTree) -> Any:
    args = restore_static_leaves(data if key is None else (key, *data))
    return trees.cast(kind.value._call(restore_static_leaves(function), name.value, x, args), trees.working_dtype(x))


def _snapshots(problem: Problem, functions: dict[str, Any], x0: Point, allows_fast_steps: bool) -> tuple[Any, Any]:
    """The arrays in the problem's `args`, and its functions, traced as functions of those."""
    arrays, structure = jax.tree.flatten(problem._args)
    is_overridden = problem._overrides("value") or problem._overrides("operator")

    def traced(role: str, key: jax.Array | None, is_precise: bool) -> Snapshot:
        def function(x: Point, key: jax.Array | None, arrays: list[Any]) -> Any:
            if role == "exact" and is_overridden:
                value = problem._loss(x) if isinstance(problem, Minimization | MinMax) else None
                return trees.cast((value, problem._as_point(problem.operator(x))), trees.working_dtype(x))
            return functions[role](x, key, jax.tree.unflatten(structure, arrays))

        with matmul_precision(is_precise):
            return snapshot(function, x0, key, arrays)

    found = {}
    if is_overridden or "exact" in functions:
        found["exact"] = traced("exact", None, is_precise=True)
    if "estimate" in functions:
        key = vary(jax.random.key(0, impl=THREEFRY), varying_axes(x0))
        found["estimate"] = traced("estimate", key, is_precise=not allows_fast_steps)
    elif allows_fast_steps:
        found["fast"] = traced("exact", None, is_precise=False)
    for name in filter(problem._overrides, ("gap", "residual")):
        with matmul_precision(True):
            found[name] = snapshot(lambda x, name=name: trees.scalar(getattr(problem, name)(x), x), x0)
    return arrays, found
