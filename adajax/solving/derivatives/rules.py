"""Derivatives of the answer, from the equation x = P(x − ηF(x)) that holds at a solution for every η.

They are custom rules, so nothing is differentiated unless the caller asks for it. Each rule is written in terms of
the answer that it differentiates, which makes higher derivatives right too. Their parts are compiled one by one, so
that outside `jit` Python can watch what passes between them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_derivatives import SymbolicZero

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.control import when
from adajax._base.flattening import Flattening
from adajax._base.inputs import is_traced
from adajax._base.trees import Point, PyTree
from adajax.certificates.measure import error_of, measure
from adajax.certificates.status import WITHOUT_ANSWER, Reason, Status, code, first_that_holds
from adajax.problems.oracle import Oracle
from adajax.solving.derivatives.location import Equation, Location, located
from adajax.solving.derivatives.system import DENSE_SIZE
from adajax.solving.derivatives.undefined import Obstacle, undefined_where, watched
from adajax.solving.observing import with_observations
from adajax.solving.solution import Solution

_NEAR, _LOOSELY_NEAR = 0.05, 0.5  # a run that converged may have had a loose tolerance
_BORNE_OUT = 16  # times the error that a run reported, which is computed again here and may round differently


class _Site(NamedTuple):
    """Where a derivative is taken, in what coordinates, and what keeps it from holding there."""

    x: Point
    scale: Point
    obstacle: jax.Array


class _Ending(NamedTuple):
    """What a derivative needs to know about how the run ended."""

    status: jax.Array
    reason: Any
    tol: jax.Array

    @property
    def has_answer(self) -> jax.Array:
        return ~jnp.isin(self.status, np.array(WITHOUT_ANSWER, np.int32))

    def site(self, x: Point, scale: Point, location: Location, is_weak: Any, is_trusted: Any = False) -> _Site:
        """At the solution that was found from the answer x. One that is far from it may be another stationary point."""
        has_converged = self.status == Status.CONVERGED.value
        is_near = location.is_found & (location.distance <= jnp.where(has_converged, _LOOSELY_NEAR, _NEAR))
        obstacles = {
            Obstacle.NO_ANSWER: ~self.has_answer,
            Obstacle.ILL_CONDITIONED: is_weak,
            Obstacle.TOO_FAR: ~has_converged & ~is_near,
            Obstacle.NOT_SMOOTH: ~(is_near | is_trusted),
        }
        return _Site(trees.select(is_near, location.x, x), scale, first_that_holds(obstacles, Obstacle.NONE))


def held_constant(tree: PyTree) -> PyTree:
    """The inputs of a loop that stops early, which derivatives go around."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives(oracle: Oracle, solution: Solution) -> Solution:
    """The same solution, whose `params`, `value`, `aux` and `metrics` now have derivatives by the problem."""
    if not oracle.is_exact:
        return with_observations(
            oracle, dataclasses.replace(solution, params=_noisy_answer(oracle, oracle.point_of(solution)))
        )
    ending = _Ending(solution.status, solution.reason, solution.tol)
    x, value = _answer(oracle, oracle.point_of(solution), ending), solution.value
    if oracle.is_game and oracle.has_rows:  # both players pay the prices, so the value is not stationary in the answer
        value = _moved_to(value, _direct_value(oracle, x[0]))
    elif oracle.has_values:
        value = _optimal_value(oracle, x, value, ending)
    return with_observations(oracle, dataclasses.replace(solution, params=x, value=value))


@Compiled
def _direct_value(oracle: Oracle, x: Point) -> jax.Array:
    return oracle.value(x) + oracle.penalty_term(x)


@jax.custom_jvp
def _answer(oracle: Oracle, x: Point, ending: _Ending) -> Point:
    return x


@functools.partial(_answer.defjvp, symbolic_zeros=True)
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    """The implicit function theorem: the answer moves so as to undo the change of the equation's right side."""
    (oracle, _, ending), x = primals, _answer(*primals)
    site = _site_of_answer(*held_constant((oracle, x, ending)))
    change = watched(_change_of_step(oracle, x, site, _moving(tangents[0])), "params", site.obstacle, in_reverse=True)
    move = watched(_move_of_answer(oracle, x, site, change), "params", site.obstacle, in_reverse=False)
    return x, Flattening.of(x).to_tree(move)


@Compiled
def _site_of_answer(oracle: Oracle, x: Point, ending: _Ending) -> _Site:
    equation = Equation.around(oracle, x)[0]
    location = located(equation, x, is_due=ending.has_answer)
    is_weak = equation.has_weak_direction(trees.select(location.is_found, location.x, x))
    return ending.site(x, equation.scale, location, is_weak)


@Compiled
def _change_of_step(oracle: Oracle, x: Point, site: _Site, moves: dict[int, jax.Array]) -> jax.Array:
    u = optax.tree.mul(_moved_to(site.x, x), site.scale)

    def step(changed: Oracle) -> Point:
        equation = Equation(changed, site.scale)
        return equation.step(u, equation.operator(u))

    return _directional(step, oracle, moves, site.obstacle)


@Compiled
def _move_of_answer(oracle: Oracle, x: Point, site: _Site, change: jax.Array) -> jax.Array:
    system = Equation(oracle, site.scale).linearized(optax.tree.mul(_moved_to(site.x, x), site.scale))[1]
    return undefined_where(site.obstacle, system.solve(change[:-1]) / trees.ravel(site.scale)[0], change[-1])


@jax.custom_jvp
def _noisy_answer(oracle: Oracle, x: Point) -> Point:
    return x


@functools.partial(_noisy_answer.defjvp, symbolic_zeros=True)
def _noisy_answer_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    """Without an exact function there is no equation, and a derivative of 0 would be wrong."""
    (oracle, x), obstacle = primals, code(Obstacle.NOISY)
    change = watched(_directional(lambda _: x, oracle, _moving(tangents[0]), obstacle), "params", obstacle, True)
    move = watched(undefined_where(obstacle, change[:-1], change[-1]), "params", obstacle, in_reverse=False)
    return x, Flattening.of(x).to_tree(move)


@jax.custom_jvp
def _optimal_value(oracle: Oracle, x: Point, value: jax.Array, ending: _Ending) -> jax.Array:
    return value


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: only the changes of the function and the penalty, and the set's movement, count."""
    oracle, x, _, ending = primals
    site = _site_of_value(*held_constant((oracle, x, ending)))
    change = watched(_change_of_value(oracle, x, site, _moving(tangents[0])), "value", site.obstacle, in_reverse=True)
    change = watched(_value_unless_undefined(site, change), "value", site.obstacle, in_reverse=False)
    return _optimal_value(*primals), change


@Compiled
def _site_of_value(oracle: Oracle, x: Point, ending: _Ending) -> _Site:
    """The envelope needs no system, and holds also where the solution is not unique.

    So an answer that has converged by its own gradient is trusted as it is, if Newton's method fails or would be slow.
    """
    is_borne_out = error_of(oracle, measure(oracle, x)) <= _BORNE_OUT * ending.tol
    is_rounded = ending.reason == Reason.ROUNDING.value
    is_trusted = (is_borne_out | is_rounded) & (ending.reason != Reason.CUTS.value)
    is_trusted &= ending.status == Status.CONVERGED.value
    (equation, is_differentiable), no = Equation.around(oracle, x), jnp.asarray(False)
    location, is_weak = Location(x, no, trees.scalar(0, x)), no
    if is_differentiable:
        location = located(equation, x, ending.has_answer & (~is_trusted | (optax.tree.size(x) <= DENSE_SIZE)))
        is_weak = when(
            location.is_found & (is_rounded | ~is_trusted), lambda: equation.has_weak_direction(location.x), no
        )
    return ending.site(x, equation.scale, location, is_weak, is_trusted)


@Compiled
def _change_of_value(oracle: Oracle, x: Point, site: _Site, moves: dict[int, jax.Array]) -> jax.Array:
    x, scale = _moved_to(site.x, x), site.scale
    g = oracle.evaluate(x)[1]

    def envelope(changed: Oracle) -> jax.Array:
        moved = Equation(changed, scale).step(optax.tree.mul(x, scale), optax.tree.div(g, scale))
        return oracle.envelope(changed, x, g, optax.tree.div(moved, scale))

    return _directional(envelope, oracle, moves, site.obstacle)


@Compiled
def _value_unless_undefined(site: _Site, change: jax.Array) -> jax.Array:
    return undefined_where(site.obstacle, change[0], change[1])


def _moved_to(target: PyTree, source: PyTree) -> PyTree:
    """The constant `target`, with the derivatives of `source`."""
    return jax.tree.map(lambda to, leaf: to + (leaf - jax.lax.stop_gradient(leaf)), target, source)


def _moving(tangent: Oracle) -> dict[int, jax.Array]:
    """The leaves that move, by their places. The others stay constants, since 0·inf would be NaN."""
    return {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangent)) if not isinstance(leaf, SymbolicZero)}


def _directional(
    function: Callable[[Oracle], PyTree], oracle: Oracle, moves: dict[int, jax.Array], obstacle: jax.Array
) -> jax.Array:
    """The derivative along the `moves`, as a vector. One more entry sums them, for `undefined_where`."""
    leaves, structure = jax.tree.flatten(oracle)

    def of_moved(*values: Any) -> PyTree:
        replaced = dict(zip(moves, values, strict=True))
        return function(jax.tree.unflatten(structure, [replaced.get(at, leaf) for at, leaf in enumerate(leaves)]))

    # In reverse mode, this keeps the NaN of a failed run out of the data that it shares with other runs.
    masked = [jnp.where(obstacle != Obstacle.NONE.value, 0, move) for move in moves.values()]
    change = trees.ravel(jax.jvp(of_moved, [leaves[at] for at in moves], masked)[1])[0]
    any_move = sum((trees.scalar(jnp.sum(move), change) for move in moves.values()), trees.scalar(0, change))
    return jnp.append(change, any_move)
