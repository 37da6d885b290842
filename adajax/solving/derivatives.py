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
import optax
from jax.custom_derivatives import SymbolicZero

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.inputs import is_traced
from adajax._base.trees import Point, PyTree
from adajax.methods.core.linear import least_squares
from adajax.problems.oracle import Oracle
from adajax.solving.solution import Solution


def held_constant(tree: PyTree) -> PyTree:
    """The inputs of a loop that stops early, which derivatives go around."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives(oracle: Oracle, solution: Solution) -> Solution:
    """The same solution, whose `params` and `value` now have derivatives with respect to the problem."""
    if not oracle.is_exact:
        return solution
    params, value = _attach(oracle, solution.params, solution.value)
    return dataclasses.replace(solution, params=params, value=value)


@Compiled
def _attach(oracle: Oracle, x: Point, value: jax.Array) -> tuple[Point, jax.Array]:
    x = _answer(oracle, x)
    return x, _optimal_value(oracle, x, value) if oracle.has_values else value


@jax.custom_jvp
def _answer(oracle: Oracle, x: Point) -> Point:
    return x


@functools.partial(_answer.defjvp, symbolic_zeros=True)
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    oracle, x = primals[0], _answer(*primals)
    step = _balanced_step(oracle, x)

    def equation(oracle: Oracle, x: Point) -> Point:
        return optax.tree.sub(x, oracle.geometry.step(x, oracle.evaluate(x)[1], step))

    drift = _directional(lambda oracle: equation(oracle, x), oracle, tangents[0])
    return x, optax.tree.scale(-1, least_squares(jax.linearize(lambda x: equation(oracle, x), x)[1], drift))


@jax.custom_jvp
def _optimal_value(oracle: Oracle, x: Point, value: jax.Array) -> jax.Array:
    return value


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: only the function's own change and the set's movement count.

    No system is solved, so this holds also where the solution is not unique.
    """
    oracle, x, _ = primals
    g, step = oracle.evaluate(x)[1], _balanced_step(oracle, x)

    def envelope(changed: Oracle) -> jax.Array:
        return changed.value(x) + trees.vdot(oracle.value_gradient(g), changed.geometry.step(x, g, step))

    return _optimal_value(*primals), _directional(envelope, oracle, tangents[0])


def _directional(function: Callable[[Oracle], PyTree], oracle: Oracle, tangent: Oracle) -> PyTree:
    """The derivative along `tangent`. Leaves that it does not move stay constants, since 0·inf would be NaN."""
    (leaves, structure), tangents = jax.tree.flatten(oracle), jax.tree.leaves(tangent)
    moved = [at for at, leaf in enumerate(tangents) if not isinstance(leaf, SymbolicZero)]

    def of_moved(*values: Any) -> PyTree:
        replaced = dict(zip(moved, values, strict=True))
        return function(jax.tree.unflatten(structure, [replaced.get(at, leaf) for at, leaf in enumerate(leaves)]))

    return jax.jvp(of_moved, [leaves[at] for at in moved], [tangents[at] for at in moved])[1]


def _balanced_step(oracle: Oracle, x: Point) -> jax.Array:
    """An η that balances the equation's two terms, and is long enough to press x against its active constraints."""
    oracle, x = jax.lax.stop_gradient((oracle, x))
    geometry, g = oracle.geometry, oracle.evaluate(x)[1]
    length = geometry.length_scale(x)
    near = geometry.project(optax.tree.add_scale(x, 0.01 * length, trees.normalize(trees.irregular_like(x))[0]))
    response = trees.divide(trees.distance(oracle.evaluate(near)[1], g), trees.distance(near, x))
    stiffness = jnp.fmax(response, trees.divide(1e-3 * trees.norm(g), length))
    return jnp.where(jnp.isfinite(stiffness), trees.divide(1.0, stiffness, 1.0), 1)
