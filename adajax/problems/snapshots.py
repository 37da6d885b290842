"""Taking the snapshot of a problem that a run works on."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.host_data import copied
from adajax._base.precision import matmul_precision
from adajax._base.pytrees import Static, find_all, restore_static_leaves
from adajax._base.tracing import Snapshot, snapshot
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary, vary_alike
from adajax.problems.base import Minimization, MinMax, Problem
from adajax.problems.constraints import LinearConstraint, is_constraint, zero_multipliers
from adajax.problems.game import Game
from adajax.problems.oracle import Oracle
from adajax.problems.players import Players
from adajax.problems.rows import LinearRows, Rows, TracedRows
from adajax.problems.samples import example_sample, takes_samples
from adajax.sets.geometry import Geometry


def oracle_for(problem: Problem, allows_fast_steps: bool = False, axes: frozenset[Any] = frozenset()) -> Oracle:
    """The problem as it is now.

    Args:
        allows_fast_steps: Whether a method may see matrix products at the lower precision that the user has set.
        axes: The axes of the caller's `shard_map` along which the point varies.
    """
    problem = copied(problem)
    oracle = oracle_without_rows(problem, allows_fast_steps, axes)
    if problem._constraints is None:
        return oracle
    estimates = (getattr(own, "_estimate", None) for own in find_all(problem._constraints, is_constraint))
    if oracle.is_stochastic or any(estimate is not None for estimate in estimates):
        raise ValueError(
            "The problem has both `constraints` and an `estimate`. Solve `adajax.lagrangian(problem)`, which runs "
            "on minibatches, by `optax.adam` with a decaying step. Or leave the `estimate` out."
        )
    x0, y0 = vary_alike((oracle.x0, zero_multipliers(problem._constraints, problem.x0, problem.args)))
    rows = jax.tree.map(functools.partial(_rows_of, problem, oracle), problem._constraints, y0, is_leaf=is_constraint)
    return oracle.replace(x0=(x0, y0), rows=rows, objective_weight=1.0)


def oracle_without_rows(problem: Problem, allows_fast_steps: bool, axes: frozenset[Any] = frozenset()) -> Oracle:
    x0 = vary(problem.x0, axes)
    given = {"exact": (problem._fun, problem._fun_name), "estimate": (problem._estimate, "estimate")}
    functions: dict[str, Any] = {
        role: jax.tree_util.Partial(_call, Static(type(problem)), function, Static(name))
        for role, (function, name) in given.items()
        if function is not None
    }
    data, players = problem._args, _players_of(problem, x0) if isinstance(problem, Game) else None
    if problem._facts is None:  # a ready-made problem reads nothing but its data, and needs no tracing
        data, functions = _snapshots(problem, functions, x0, allows_fast_steps, players)
    oracle = Oracle(
        x0=x0,
        primal_geometry=problem._geometry().snapshot(x0),
        data=data,
        functions=functions,
        aux=_aux_of(problem, x0, data),
        kind=problem._kind,
        is_minimization=isinstance(problem, Minimization),
        is_game=isinstance(problem, MinMax),
        first_player_maximizes=problem._first_player_maximizes,
        values_match_operator=problem._overrides("value") or not problem._overrides("operator"),
        ready_made=None if problem._facts is None else type(problem),
        players=players,
    )
    return oracle.replace(takes_step=True) if takes_samples(problem._estimate) else oracle


def _players_of(game: Game, x0: Point) -> Players:
    def losses(x: Point, replies: Point, data: PyTree) -> jax.Array:
        return game._losses_of_replies(x, replies, args_from(game, data))

    with matmul_precision(True):
        traced = None if game._fun is None else snapshot(losses, x0, x0, jax.tree.leaves(game._args))
    return game._players(game._geometry().snapshot(x0), traced)


def args_from(problem: Problem, data: PyTree) -> tuple[Any, ...]:
    """The problem's `args`, with the arrays of an oracle's `data` in them."""
    return restore_static_leaves(jax.tree.unflatten(jax.tree.structure(problem._args), jax.tree.leaves(data)))


def _aux_of(problem: Problem, x0: Point, data: PyTree) -> Snapshot | None:
    def aux(x: Point, key: jax.Array | None, data: PyTree) -> PyTree:
        point = x if isinstance(problem, MinMax) else (x,)
        return restore_static_leaves(problem._aux)(*point, *(() if key is None else (key,)), *args_from(problem, data))

    if problem._aux is None:
        return None
    key = example_sample(x0, takes_samples(problem._estimate)) if problem._fun is None else None
    return snapshot(aux, x0, key, data)


def _call(kind: Static, function: Any, name: Static, x: Point, key: jax.Array | None, data: PyTree) -> Any:
    x = jax.tree.map(jnp.asarray, x)  # NumPy would read a sparse matrix beside it entry by entry
    args = restore_static_leaves(data if key is None else (key, *data))
    return trees.cast(kind.value._call(restore_static_leaves(function), name.value, x, args), trees.working_dtype(x))


def _snapshots(
    problem: Problem, functions: dict[str, Any], x0: Point, allows_fast_steps: bool, players: Players | None
) -> tuple[Any, Any]:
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
    if players is not None and "exact" in functions and not is_overridden and (derived := players.operator()):
        found["exact"] = derived
    elif is_overridden or "exact" in functions:
        found["exact"] = traced("exact", None, is_precise=True)
    if "estimate" in functions:
        key = example_sample(x0, takes_samples(problem._estimate))
        found["estimate"] = traced("estimate", key, is_precise=not allows_fast_steps)
    elif allows_fast_steps:
        found["fast"] = traced("exact", None, is_precise=False)
    for name in filter(problem._overrides, ("gap", "residual")):
        with matmul_precision(True):
            found[name] = snapshot(lambda x, name=name: trees.scalar(getattr(problem, name)(x), x), x0)
    return arrays, found


def _rows_of(problem: Problem, primal: Oracle, constraint: Any, y: PyTree) -> Rows:
    allowed = Geometry(constraint.allowed).snapshot(y)
    if isinstance(constraint, LinearConstraint):
        return LinearRows(allowed, constraint.matrix)

    def evaluate(x: Point, y: PyTree, data: PyTree) -> tuple[PyTree, Point]:
        c, pull_back = jax.vjp(lambda x: constraint._values(x, args_from(problem, data)), x)
        return c, pull_back(y)[0]

    with matmul_precision(True):
        return TracedRows(allowed, snapshot(evaluate, primal.x0, y, primal.data))
