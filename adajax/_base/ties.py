"""Keeping the gradient of a maximum right under compilation.

JAX finds the entry that won a maximum by comparing each one with the result. XLA may compute an entry twice, and round
it differently each time. Then no entry equals the maximum, and the gradient is 0. Behind a barrier it is computed once.
"""

from typing import Any

import jax
from jax.extend import core

_EXTREMES = "max", "min", "reduce_max", "reduce_min"


def with_exact_ties(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same function, with a barrier before each operand of an extreme that is also tested for equality."""
    compared = {id(atom) for equation in jaxpr.eqns if equation.primitive.name == "eq" for atom in equation.invars}
    pinned: dict[int, core.Var] = {}
    equations = []
    for equation in jaxpr.eqns:
        for atom in equation.invars if equation.primitive.name in _EXTREMES else ():
            if isinstance(atom, core.Var) and id(atom) in compared and id(atom) not in pinned:
                pinned[id(atom)] = core.Var(atom.aval)
                equations.append(_barrier(atom, pinned[id(atom)]))
        operands = [pinned.get(id(atom), atom) for atom in equation.invars]
        params = {name: _inside(value) for name, value in equation.params.items()}
        equations.append(equation.replace(invars=operands, params=params))
    is_changed = bool(pinned) or any(map(_has_new_params, equations, jaxpr.eqns))
    return jaxpr.replace(eqns=equations) if is_changed else jaxpr


def _barrier(source: core.Var, result: core.Var) -> core.JaxprEqn:
    (equation,) = jax.make_jaxpr(jax.lax.optimization_barrier)(0.0).eqns
    return equation.replace(invars=[source], outvars=[result])


def _inside(param: Any) -> Any:
    """A primitive's parameter, which may hold functions, as those of `jit`, `scan` and `cond` do."""
    if isinstance(param, core.ClosedJaxpr):
        inner = with_exact_ties(param.jaxpr)
        return param if inner is param.jaxpr else core.ClosedJaxpr(inner, param.consts)
    if type(param) is tuple and any(isinstance(item, core.ClosedJaxpr) for item in param):
        return tuple(map(_inside, param))
    return with_exact_ties(param) if isinstance(param, core.Jaxpr) else param


def _has_new_params(new: core.JaxprEqn, old: core.JaxprEqn) -> bool:
    return any(new.params[name] is not value for name, value in old.params.items())
