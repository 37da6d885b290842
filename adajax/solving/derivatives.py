"""Derivatives of the answer, from the equation x = P(x − ηF(x)) that holds at a solution for every η.

They are custom rules, so nothing is differentiated unless the caller asks for it. Each rule is written in terms of
the answer that it differentiates, which makes higher derivatives right too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_derivatives import SymbolicZero

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.inputs import is_traced
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, PyTree
from adajax._base.varying import vary_alike
from adajax.certificates.status import WITHOUT_ANSWER, Status
from adajax.methods.core.cuts import Cuts
from adajax.methods.core.equilibration import equilibrate, power_of_two
from adajax.problems.oracle import Oracle
from adajax.solving.implicit_system import solve_checked
from adajax.solving.observing import with_observations
from adajax.solving.solution import Solution


def held_constant(tree: PyTree) -> PyTree:
    """The inputs of a loop that stops early, which derivatives go around."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives(oracle: Oracle, solution: Solution) -> Solution:
    """The same solution, whose `params`, `value`, `aux` and `metrics` now have derivatives by the problem."""
    if not oracle.is_exact:
        return solution
    has_failed = jnp.isin(solution.status, np.array(WITHOUT_ANSWER, np.int32))
    if find_all(solution.state.method, lambda node: isinstance(node, Cuts)):
        # At a kink the equation holds only for a mean of gradients.
        has_failed |= (solution.status == Status.CONVERGED.value) & solution.state.ending.looks_non_smooth
    params, value = _attach(oracle, oracle.point_of(solution), solution.value, has_failed)
    return with_observations(oracle, dataclasses.replace(solution, params=params, value=value))


@Compiled
def _attach(oracle: Oracle, x: Point, value: jax.Array, has_failed: jax.Array) -> tuple[Point, jax.Array]:
    x = _answer(oracle, x, has_failed)
    if oracle.is_game and oracle.has_rows:  # both players pay the prices, so the value is not stationary in the answer
        direct = oracle.value(x[0]) + oracle.penalty_term(x[0])
        return x, value + (direct - jax.lax.stop_gradient(direct))
    return x, _optimal_value(oracle, x, value, has_failed) if oracle.has_values else value


@jax.custom_jvp
def _answer(oracle: Oracle, x: Point, has_failed: jax.Array) -> Point:
    return x


@functools.partial(_answer.defjvp, symbolic_zeros=True)
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    oracle, _, has_failed = primals
    x = _answer(*primals)
    scale = _scale_at(oracle, x)
    u = optax.tree.mul(x, scale)

    def operator(oracle: Oracle, u: Point) -> Point:
        return optax.tree.div(oracle.evaluate(optax.tree.div(u, scale))[1], scale)

    def step(oracle: Oracle) -> Point:
        return oracle.geometry.scaled(scale).step(u, operator(oracle, u), 1.0)

    g, h = jax.linearize(lambda u: operator(oracle, u), u)
    z = jax.linearize(lambda u: oracle.geometry.scaled(scale).step(u, g, 1.0), u)[1]
    drift = _directional(step, oracle, tangents[0], has_failed)
    move = optax.tree.div(solve_checked(z, h, drift, oracle.is_gradient), scale)
    return x, _undefined_where(has_failed, move, tangents[0])


@jax.custom_jvp
def _optimal_value(oracle: Oracle, x: Point, value: jax.Array, has_failed: jax.Array) -> jax.Array:
    return value


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: only the changes of the function and the penalty, and the set's movement, count.

    No system is solved, so this holds also where the solution is not unique.
    """
    oracle, x, _, has_failed = primals
    g, scale = oracle.evaluate(x)[1], _scale_at(oracle, x)

    def envelope(changed: Oracle) -> jax.Array:
        moved = changed.geometry.scaled(scale).step(optax.tree.mul(x, scale), optax.tree.div(g, scale), 1.0)
        return oracle.envelope(changed, x, g, optax.tree.div(moved, scale))

    change = _directional(envelope, oracle, tangents[0], has_failed)
    return _optimal_value(*primals), _undefined_where(has_failed, change, tangents[0])


def _directional(
    function: Callable[[Oracle], PyTree], oracle: Oracle, tangent: Oracle, has_failed: jax.Array
) -> PyTree:
    """The derivative along `tangent`. Leaves that it does not move stay constants, since 0·inf would be NaN."""
    (leaves, structure), tangents = jax.tree.flatten(oracle), jax.tree.leaves(tangent)
    moved = [at for at, leaf in enumerate(tangents) if not isinstance(leaf, SymbolicZero)]

    def of_moved(*values: Any) -> PyTree:
        replaced = dict(zip(moved, values, strict=True))
        return function(jax.tree.unflatten(structure, [replaced.get(at, leaf) for at, leaf in enumerate(leaves)]))

    # In reverse mode, this keeps the NaN of a failed run out of the data that it shares with other runs.
    moves = [jnp.where(has_failed, 0, tangents[at]) for at in moved]
    return jax.jvp(of_moved, [leaves[at] for at in moved], moves)[1]


def _undefined_where(has_failed: jax.Array, derivative: PyTree, tangent: Oracle) -> PyTree:
    """NaN for a failed run. In reverse mode a cotangent of 0 still gives 0, so that the run can be masked.

    A product with NaN cannot do that. `custom_linear_solve` is JAX's way to give a linear map a transpose of one's own.
    """
    vector, unravel = trees.ravel(derivative)
    moves = (jnp.sum(leaf) for leaf in jax.tree.leaves(tangent) if not isinstance(leaf, SymbolicZero))
    any_move = trees.scalar(sum(trees.scalar(move, vector) for move in moves), vector)
    undefined = jax.lax.custom_linear_solve(
        lambda vector: vector,
        vary_alike(jnp.broadcast_to(any_move, vector.shape), vector),
        lambda _, moves: jnp.where(has_failed, jnp.nan, moves),
        lambda _, cotangents: jnp.where(cotangents == 0, cotangents, jnp.nan),
    )
    return unravel(jnp.where(has_failed, undefined, vector))


def _scale_at(oracle: Oracle, x: Point) -> Point:
    """The coordinates in which η = 1 balances the equation's terms, and presses x against its active constraints."""
    oracle, x = jax.lax.stop_gradient((oracle, x))
    value, g = oracle.evaluate(x)
    scale = oracle.geometry.usable_scale(equilibrate(lambda x: oracle.evaluate(x)[1], x, g, value, oracle.geometry)[0])
    # Powers of two rescale without rounding, so that a point on a bound stays on it.
    return power_of_two(scale)
