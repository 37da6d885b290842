"""A problem with general constraints as a run sees it: the game between x and the multipliers y."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax import penalties, sets
from adajax._base import trees
from adajax._base.host_data import copied
from adajax._base.pytrees import find_all
from adajax._base.tracing import snapshot
from adajax._base.trees import Point, PyTree, Scalar
from adajax._base.varying import vary_alike
from adajax.penalties.composite import Composite
from adajax.penalties.support import Support
from adajax.problems.base import Problem
from adajax.problems.constraints import LinearConstraint, is_constraint
from adajax.problems.oracle import Certificate, Oracle, args_from, matmul_precision, oracle_of
from adajax.problems.rows import LinearRows, Rows, TracedRows, is_rows
from adajax.sets.geometry import Geometry


class ConstrainedOracle(Oracle):
    """A point is z = (x, y), and the operator is (∇f + Σ Jᵀy, −c(x)). Each y pays the support function of its set.

    The value that a method sees is f alone. `data` holds the oracle of f, the rows, and the weight of f.
    """

    @property
    def primal(self) -> Oracle:
        return self.data[0]

    @property
    def rows(self) -> PyTree:
        return self.data[1]

    @property
    def is_program(self) -> bool:
        """Whether it is a linear or quadratic program, whose `primal.data` are the Hessian, cost and constant."""
        return self.primal.kind in ("linear program", "quadratic program") and self.primal.ready_made is not None

    @property
    def method_kind(self) -> str:
        return "program" if self.is_program else "constrained"

    def statement(self) -> Oracle:
        return super().statement().replace(data=(self.primal.statement(), self.rows))

    def with_objective_weight(self, weight: Scalar) -> "ConstrainedOracle":
        return self.replace(data=(self.primal, self.rows, weight))

    def map_rows(self, function: Callable[..., Any], *others: PyTree) -> PyTree:
        """`function(rows, their parts of others)` for each constraint."""
        return jax.tree.map(function, self.rows, *others, is_leaf=is_rows)

    def constraints(self, x: Point, y: PyTree) -> tuple[PyTree, Point]:
        """c(x), and Σ Jᵀy."""
        return _summed(self.rows, "evaluate", x, y, self.primal.data)

    def term_sizes(self, x: Point, y: PyTree) -> tuple[PyTree, Point]:
        return _summed(self.rows, "term_sizes", x, y, self.primal.data)

    def slopes(self, x: Point) -> PyTree:
        return self.map_rows(lambda rows, y: rows.by_row(rows.slopes(x, y, self.primal.data)), self.x0[1])

    def nearest(self, c: PyTree) -> PyTree:
        return self.map_rows(lambda rows, c: rows.allowed.project(c), c)

    def slack(self, c: PyTree, y: PyTree) -> PyTree:
        """How far c is from the point that y presses on."""
        return self.map_rows(lambda rows, c, y: rows.by_row(optax.tree.sub(c, rows.pressed(c, y))), c, y)

    def violation(self, c: PyTree) -> jax.Array:
        return trees.scalar(trees.max_abs(optax.tree.sub(c, self.nearest(c))), self.x0)

    def has_gap(self, x: Point) -> Any:
        """A gap says nothing of feasibility, so it never decides alone."""
        return False

    def certify(self, z: Point) -> Certificate:
        """The residual is the largest of the three errors in the KKT conditions."""
        (x, y), (loss, g), geometry = z, self.evaluate(z), self.primal.geometry
        assert loss is not None
        c = optax.tree.scale(-1, g[1])
        errors = self.violation(c), geometry.residual(x, g[0]), trees.scalar(trees.abs_vdot(y, self.slack(c, y)), x)
        # On feasible points f is at least the Lagrangian, and that is at least its tangent at x.
        supports = self.map_rows(lambda rows, y: rows.support(y), y)
        rounding = 2 * trees.epsilon(x) * (trees.abs_vdot(y, c) + trees.total(jax.tree.map(jnp.abs, supports)))
        below = trees.scalar(trees.total(supports) - trees.vdot(y, c) + rounding, x)
        gap = geometry.tangent_gap(x, loss, loss - jnp.where(jnp.isinf(below), 0, below), g[0])
        gap = jnp.maximum(below + gap, 0)
        return Certificate(loss + geometry.penalty_at(x), g, gap, functools.reduce(jnp.maximum, errors), loss)

    def envelope(self, changed: Any, z: Point, g: Point, moved: Point) -> jax.Array:
        (x, y), primal = z, changed.primal
        pressed = changed.map_rows(_pressed_finite, optax.tree.scale(-1, g[1]), y)
        through_rows = trees.scalar(trees.vdot(y, optax.tree.sub(changed.constraints(x, y)[0], pressed)), x)
        return primal.value(x) + through_rows + trees.vdot(g[0], moved[0]) + primal.geometry.penalty_at(moved[0])

    def point_of(self, solution: Any) -> Point:
        return solution.params, solution.multipliers

    def report(self, z: Point, key: jax.Array | None) -> dict[str, PyTree]:
        aux = None if self.aux is None else self.aux(z[0], None, self.primal.data)
        violation = self.violation(self.constraints(*z)[0])
        return dict(params=z[0], multipliers=z[1], aux=aux, violation=jax.lax.stop_gradient(violation))

    def params_of(self, z: Point) -> Point:
        return z[0]


def _pressed_finite(rows: Rows, c: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isinf(leaf), 0, leaf), rows.pressed(c, y))


def _summed(rows: PyTree, name: str, x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
    """Each constraint's first result, and the sum of their second ones."""
    structure: Any
    listed, structure = jax.tree.flatten(rows, is_leaf=is_rows)
    found = [getattr(own, name)(x, part, data) for own, part in zip(listed, structure.flatten_up_to(y), strict=True)]
    pulls = [pair[1] for pair in found] or [optax.tree.zeros_like(x)]
    return structure.unflatten(pair[0] for pair in found), functools.reduce(optax.tree.add, pulls)


def _operator(z: Point, key: None, data: tuple[Oracle, PyTree, Scalar]) -> tuple[jax.Array, Point]:
    primal, rows, weight = data
    loss, gradient = optax.tree.scale(trees.scalar(weight, z), primal.evaluate(z[0]))
    c, pull = _summed(rows, "evaluate", z[0], z[1], primal.data)
    return loss, (optax.tree.add(gradient, pull), optax.tree.scale(-1, c))


def first_multipliers(problem: Problem) -> PyTree:
    """Zeros in the shapes of the constraints' values."""

    def zeros(constraint: Any) -> PyTree:
        shapes = jax.eval_shape(lambda: constraint._values(jax.tree.map(jnp.asarray, problem.x0), problem.args))
        found = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        Geometry(constraint.allowed).check_fits(found)
        return found

    def for_any(constraint: Any) -> PyTree:
        is_linear = isinstance(constraint, LinearConstraint)
        return np.zeros(constraint.matrix.shape[0], trees.working_dtype(problem.x0)) if is_linear else zeros(constraint)

    return jax.tree.map(for_any, problem._constraints, is_leaf=is_constraint)


def oracle_for(problem: Problem, allows_fast_steps: bool, axes: frozenset[Any] = frozenset()) -> Oracle:
    """`oracle_of`, with the problem's general constraints if it has any."""
    problem = copied(problem)
    primal = oracle_of(problem, allows_fast_steps, axes)
    if problem._constraints is None:
        return primal
    estimates = (getattr(own, "_estimate", None) for own in find_all(problem._constraints, is_constraint))
    if primal.is_stochastic or any(estimate is not None for estimate in estimates):
        raise ValueError(
            "The problem has both `constraints` and an `estimate`. Solve `adajax.lagrangian(problem)`, which runs "
            "on minibatches, or leave the `estimate` out."
        )
    x0, y0 = vary_alike((primal.x0, first_multipliers(problem)))
    rows = jax.tree.map(functools.partial(_rows_of, problem, primal), problem._constraints, y0, is_leaf=is_constraint)
    supports = penalties.Product(jax.tree.map(lambda own: Support(own.allowed), rows, is_leaf=is_rows))
    geometry = Composite(
        sets.Product((primal.geometry.domain, None)), penalties.Product((primal.geometry.penalty, supports))
    )
    data = primal.replace(x0=None, aux=None), rows, 1.0
    parts = (x0, y0), geometry, data, {"exact": jax.tree_util.Partial(_operator)}, primal.aux, None
    kind = "bilinear game" if problem._kind == "linear program" else "MinMax"
    return ConstrainedOracle.tree_unflatten((kind, False, True, False, False, None), parts)


def _rows_of(problem: Problem, primal: Oracle, constraint: Any, y: PyTree) -> Rows:
    allowed = Geometry(constraint.allowed).snapshot(y)
    if isinstance(constraint, LinearConstraint):
        return LinearRows(allowed, constraint.matrix)

    def evaluate(x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        c, pull_back = jax.vjp(lambda x: constraint._values(x, args_from(problem, data)), x)
        return c, pull_back(y)[0]

    with matmul_precision(True):
        return TracedRows(allowed, snapshot(evaluate, primal.x0, y, primal.data))
