"""A constrained problem as a game that any method can play.

A run's own `Oracle` keeps the bounds in a penalty on the multipliers, so one compiled form serves all kinds of row.
Here they move into the function, and the multipliers get a box. Then a method that takes no penalty can play too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax import penalties, sets
from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax._base.pytrees import Static, find_all, restore_static_leaves
from adajax._base.trees import PyTree
from adajax.penalties.support import Support
from adajax.problems.base import Minimization, MinMax, Problem, VariationalInequality, check_problem
from adajax.problems.constraints import is_constraint, zero_multipliers
from adajax.problems.samples import sample_for
from adajax.sets.base import fit
from adajax.sets.geometry import Geometry


def lagrangian(problem: Problem) -> Any:
    """Returns the game of f(x) + Σ⟨y, c(x) − bound⟩, in which x minimises and the multipliers y maximise.

    Any game method or optax optimizer can run on it, and be swept. A point is `(x, multipliers)`, and the
    multipliers start at 0. If the problem or a constraint has an `estimate`, the game has one too, and all parts of
    it get the same key. The game's certificate is its own residual, and it never reports infeasibility.

    For a `Minimization` the result is a `MinMax`. For a game or an inequality with the operator F, it is the
    `VariationalInequality` of (F + Σ Jᵀy, bound − c).

    Args:
        problem: A problem with `constraints`.

    Examples:
        >>> problem = adajax.Minimization(lambda x: x**2, 0.0, constraints=[adajax.Constraint(lambda x: x, lower=1)])
        >>> x, (y,) = adajax.solve(adajax.lagrangian(problem), adajax.extragradient(0.25, average=None)).params
        >>> print(x.round(2), y.round(2))
        1.0 -2.0
    """
    constraints = check_problem(problem)._constraints
    if constraints is None:
        raise ValueError("`problem` has no `constraints`, and so no multipliers. Solve it as it is.")
    if problem._overrides("value") or problem._overrides("operator"):
        raise TypeError("`lagrangian` needs the problem's `fun`, but `problem` overrides it. Pass the loss as `fun`.")
    y0, listed = zero_multipliers(constraints, problem.x0, problem.args), find_all(constraints, is_constraint)
    is_noisy = problem._estimate is not None or any(getattr(own, "_estimate", None) is not None for own in listed)
    parts = problem._fun, problem._estimate, problem._aux, constraints, Static(type(problem))
    function, without_key = (
        (_value, _exact_value) if isinstance(problem, Minimization) else (_operator, _exact_operator)
    )
    exact = None if problem._fun is None else jax.tree_util.Partial(without_key, parts)
    options: dict[str, Any] = dict(
        estimate=jax.tree_util.Partial(function, parts) if is_noisy else None, has_aux=problem._aux is not None
    )
    signs, supports = multipliers_geometry(constraints)
    if isinstance(problem, Minimization):
        options |= dict(x_penalty=problem._penalty, y_penalty=supports)
        return MinMax(exact, problem.x0, y0, problem.domain, signs, problem.args, **options)
    pair = problem._penalty, supports
    options["penalty"] = None if pair == (None, None) else penalties.Product(pair)
    return VariationalInequality(
        exact, (problem.x0, y0), sets.Product((problem.domain, signs)), problem.args, **options
    )


def multipliers_geometry(constraints: Any) -> tuple[Any, Any]:
    """Their set and their penalty. A row with two bounds pays |y| times half their distance, which needs a penalty."""
    listed = find_all(constraints, is_constraint)

    def support(constraint: Any) -> Support | None:
        return Support(Geometry(constraint.allowed)) if constraint._form == "any" else None

    signs, supports = (jax.tree.map(function, constraints, is_leaf=is_constraint) for function in (_signs, support))
    has_support = any(own._form == "any" for own in listed)
    return sets.Product(signs) if listed else None, penalties.Product(supports) if has_support else None


def _signs(constraint: Any) -> sets.Box | None:
    if constraint._form != "one-sided":
        return None
    xp = jnp if is_traced(constraint.allowed) else np
    lower, upper = (
        jax.tree.map(lambda bound, end=end: xp.where(xp.isinf(bound), 0.0, end), bounds)
        for bounds, end in ((constraint.lower, -np.inf), (constraint.upper, np.inf))
    )
    return sets.Box(lower, upper)


def excesses(constraints: Any, x: PyTree, args: tuple[Any, ...], key: Any) -> PyTree:
    """c(x) − bound, for each constraint. One whose multipliers pay a penalty has its bounds in that."""

    def excess(constraint: Any) -> PyTree:
        c = constraint._values(x, args, key)
        if constraint._form == "any":
            return c
        bounds = fit(constraint.lower, c, "lower"), fit(constraint.upper, c, "upper")
        ends = jax.tree.map(
            lambda low, high: jnp.where(jnp.isinf(low), jnp.where(jnp.isinf(high), 0, high), low), *bounds
        )
        return optax.tree.sub(c, ends)

    return jax.tree.map(excess, constraints, is_leaf=is_constraint)


def _exact_value(parts: Any, x: PyTree, y: PyTree, *args: Any) -> Any:
    return _value(parts, x, y, None, *args)


def _exact_operator(parts: Any, z: PyTree, *args: Any) -> Any:
    return _operator(parts, z, None, *args)


def _value(parts: Any, x: PyTree, y: PyTree, key: jax.Array | None, *args: Any) -> Any:
    (fun, estimate, aux), constraints = restore_static_leaves(parts[:3]), parts[3]
    own_key = sample_for(estimate, key)
    value = fun(x, *args) if key is None or estimate is None else estimate(x, own_key, *args)
    value += trees.scalar(trees.vdot(y, excesses(constraints, x, args, key)), x)
    return value if aux is None else (value, aux(x, *((own_key,) if fun is None else ()), *args))


def _operator(parts: Any, z: PyTree, key: jax.Array | None, *args: Any) -> Any:
    (fun, estimate, aux), constraints, kind = restore_static_leaves(parts[:3]), parts[3], parts[4]
    (x, y), own_key = z, sample_for(estimate, key)
    function, given = (fun, args) if key is None or estimate is None else (estimate, (own_key, *args))
    own = kind._call(function, kind._fun_name, x, given)[1]
    excess, pull_back = jax.vjp(lambda x: excesses(constraints, x, args, key), x)
    operator = optax.tree.add(own, pull_back(y)[0]), optax.tree.scale(-1, excess)
    point = x if issubclass(kind, MinMax) else (x,)
    return operator if aux is None else (operator, aux(*point, *((own_key,) if fun is None else ()), *args))
