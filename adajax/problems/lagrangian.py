"""A constrained problem as a game that any method can play."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax import penalties, sets
from adajax._base import trees
from adajax._base.inputs import is_traced
from adajax._base.pytrees import find_all, restore_static_leaves
from adajax._base.trees import PyTree
from adajax.penalties.support import Support
from adajax.problems.base import MinMax, Problem, check_problem
from adajax.problems.constraints import is_constraint
from adajax.problems.snapshots import first_multipliers
from adajax.sets.base import fit
from adajax.sets.geometry import Geometry


def lagrangian(problem: Problem) -> MinMax:
    """Returns the game of f(x) + Σ⟨y, c(x) − bound⟩, in which x minimises and the multipliers y maximise.

    Any game method or optax optimizer can run on it, and be swept. A point is `(x, multipliers)`, and the
    multipliers start at 0. If the problem or a constraint has an `estimate`, the game has one too, and all parts of
    it get the same key. The game's certificate is its own residual, and it never reports infeasibility.

    Args:
        problem: A `Minimization` with `constraints`.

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
    y0, listed = first_multipliers(problem), find_all(constraints, is_constraint)
    is_noisy = problem._estimate is not None or any(getattr(own, "_estimate", None) is not None for own in listed)
    parts = problem._fun, problem._estimate, problem._aux, constraints

    def each(function: Any) -> PyTree:
        return jax.tree.map(function, constraints, is_leaf=is_constraint)

    # A row with two bounds pays |y| times half their distance, which only a penalty can express.
    supports = each(lambda own: Support(Geometry(own.allowed)) if own._form == "any" else None)
    return MinMax(
        None if problem._fun is None else jax.tree_util.Partial(_exact, parts),
        problem.x0,
        y0,
        problem.domain,
        sets.Product(each(_signs)) if listed else None,
        problem.args,
        estimate=jax.tree_util.Partial(_value, parts) if is_noisy else None,
        has_aux=problem._aux is not None,
        x_penalty=problem._penalty,
        y_penalty=penalties.Product(supports) if any(own._form == "any" for own in listed) else None,
    )


def _signs(constraint: Any) -> sets.Box | None:
    if constraint._form != "one-sided":
        return None
    xp = jnp if is_traced(constraint.allowed) else np
    lower, upper = (
        jax.tree.map(lambda bound, end=end: xp.where(xp.isinf(bound), 0.0, end), bounds)
        for bounds, end in ((constraint.lower, -np.inf), (constraint.upper, np.inf))
    )
    return sets.Box(lower, upper)


def _exact(parts: Any, x: PyTree, y: PyTree, *args: Any) -> Any:
    return _value(parts, x, y, None, *args)


def _value(parts: Any, x: PyTree, y: PyTree, key: jax.Array | None, *args: Any) -> Any:
    (fun, estimate, aux), constraints = restore_static_leaves(parts[:3]), parts[3]

    def term(constraint: Any, y: PyTree) -> jax.Array:
        c = constraint._values(x, args, key)
        if constraint._form == "any":
            return trees.vdot(y, c)
        bounds = fit(constraint.lower, c, "lower"), fit(constraint.upper, c, "upper")
        ends = jax.tree.map(
            lambda low, high: jnp.where(jnp.isinf(low), jnp.where(jnp.isinf(high), 0, high), low), *bounds
        )
        return trees.vdot(y, optax.tree.sub(c, ends))

    value = fun(x, *args) if key is None or estimate is None else estimate(x, key, *args)
    value += trees.scalar(trees.total(jax.tree.map(term, constraints, y, is_leaf=is_constraint)), x)
    return value if aux is None else (value, aux(x, *((key,) if fun is None else ()), *args))
