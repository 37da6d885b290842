"""ADMM, finished by Newton's method, for a batch of small quadratic programs.

Write the program as the least ½xᵀPx + ⟨c, x⟩ with v = Cx in a box, where C is the rows above the identity. ADMM with
penalty ρ iterates on one vector w. Its projection z on the box is the guess at v, and ρ(w − z) that at the multipliers:

    w ← w + α·r(w),    r(w) = K(2z − w) + v₀ − z,    K = ρC(P + ρCᵀC)⁻¹Cᵀ,    v₀ = −C(P + ρCᵀC)⁻¹c.

K depends on neither the costs nor the bounds, so runs that differ only in those share it under `vmap`. And r is affine
while the same bounds are active. So once ADMM has found those, one Newton step on r(w) = 0 is exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import factorizations, matrices, rounding, trees
from adajax._base.control import any_run, when, while_loop
from adajax._base.trees import Point
from adajax.methods.core.rule import OracleRule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.interior.program import DenseProgram, dense_program
from adajax.sets.geometry import Geometry

# For a P with a unit diagonal. The first suits most programs, the next a flat one, and the others a nearly linear one.
_PENALTIES = 2.0, 0.1, 40.0, 800.0
_ROW_LENGTH = 2  # rows are more often active than bounds on x, and so gain from a higher penalty
_RELAXATION, _ITERATIONS, _NEWTON_STEPS = 1.6, 50, 4


@method_state()
class ADMMState(NamedTuple):
    """The query is the answer."""

    count: jax.Array  # type: ignore[assignment]


class ADMM(OracleRule):
    """Its first update moves to the solution, if it finds that. Any other stays where it is. It has no derivative."""

    name, check_every = "admm", 1

    def init(self, z: Point) -> ADMMState:
        return ADMMState(zero_count())

    def step(self, g: Point, state: ADMMState, z: Point, geometry: Geometry) -> tuple[Point, ADMMState]:
        def attempt() -> Point:
            x, y, is_solved = solved(jax.lax.stop_gradient(dense_program(self.oracle)))
            return trees.select(is_solved, geometry.project((x, (y[:-1],)), near=z), z)  # the last row is the domain's

        return when(state.count == 0, attempt, z), ADMMState(optax.safe_increment(state.count))


class _Splitting(NamedTuple):
    """The map r for one penalty."""

    gain: jax.Array  # K
    offset: jax.Array  # v₀
    lower: jax.Array
    upper: jax.Array

    def projected(self, w: jax.Array) -> jax.Array:
        return jnp.clip(w, self.lower, self.upper)

    def residual(self, w: jax.Array) -> jax.Array:
        z = self.projected(w)
        return matrices.product(self.gain, 2 * z - w) + self.offset - z

    def sides(self, w: jax.Array) -> jax.Array:
        """−1 at a lower bound, 1 at an upper one or an equation, and 0 in between."""
        return jnp.where((w >= self.upper) | (self.lower == self.upper), 1, -jnp.int32(w <= self.lower))


class _Search(NamedTuple):
    tries: jax.Array
    values: jax.Array  # z
    multipliers: jax.Array
    is_solved: jax.Array


def solved(program: DenseProgram) -> tuple[jax.Array, jax.Array, jax.Array]:
    """x, the multipliers of the rows, and whether they are a solution."""
    assert program.hessian is not None
    row_units, x_units = _units(program.hessian, program.matrix)
    scaled = DenseProgram(
        hessian=x_units[:, None] * program.hessian * x_units[None],
        cost=program.cost * x_units,
        matrix=program.matrix * x_units[None] / row_units[:, None],
        bounds=program.bounds / jnp.concatenate([row_units, x_units])[None],
    )

    def goes_on(last: _Search) -> jax.Array:
        return (last.tries < len(_PENALTIES)) & any_run(~last.is_solved)

    start = jnp.clip(0, *scaled.bounds)
    first = _Search(zero_count(), start, jnp.zeros_like(start), jnp.asarray(False))
    found = while_loop(goes_on, functools.partial(_with_next_penalty, scaled), first)

    # Scaling back would leave x a rounding away from a bound that it has reached.
    x, (lower, upper) = program.split(found.values)[1], program.split(program.bounds)[1]
    at_lower, at_upper = x[None] == program.split(scaled.bounds)[1]
    x = jnp.where(at_lower, lower, jnp.where(at_upper, upper, x * x_units))
    return x, program.split(found.multipliers)[0] / row_units, found.is_solved


def _with_next_penalty(program: DenseProgram, last: _Search) -> _Search:
    """ADMM goes on where it was. The count of tries is the same for all runs, so that they can share K."""
    hessian, cost, matrix, bounds = program
    assert hessian is not None
    penalty = trees.scalar(np.array(_PENALTIES), cost)[last.tries]
    stacked = jnp.vstack([matrix, jnp.eye(len(cost), dtype=cost.dtype)])
    gain = factorizations.inverse_form(hessian / penalty + factorizations.product(stacked.T, stacked), stacked)
    splitting = _Splitting(gain, -matrices.product(program.split(gain)[1], cost) / penalty, *bounds)

    start = last.values + last.multipliers / penalty
    rough = jax.lax.fori_loop(0, _ITERATIONS, lambda _, w: w + _RELAXATION * splitting.residual(w), start)
    exact = factorizations.one_at_a_time(_by_newton)(*splitting, rough, ~last.is_solved)

    def split(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        return splitting.projected(w), penalty * (w - splitting.projected(w))

    # Without a solution, Newton's method runs so far off that any error looks small there. So the sizes are ADMM's.
    # Compare r with the largest z, and each entry of the gradient with its own terms, so a huge cost hides nothing.
    tolerance, (values, multipliers) = trees.epsilon(cost) ** 0.75, split(rough)
    terms = _gradient(*jax.tree.map(jnp.abs, (program, values, multipliers)))
    is_solved = trees.max_abs(splitting.residual(exact)) <= tolerance * trees.max_abs(values)
    is_solved &= jnp.all(jnp.abs(_gradient(program, *split(exact))) <= tolerance * terms)
    found = *split(jnp.where(is_solved, exact, rough)), is_solved
    return _Search(last.tries + 1, *trees.select(last.is_solved, last[1:], found))


def _gradient(program: DenseProgram, values: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Of the Lagrangian."""
    return program.curved(program.split(values)[1]) + program.cost + program.transposed(multipliers)


def _by_newton(*arrays: jax.Array) -> jax.Array:
    """Newton's steps on r from w, until the same bounds stay active.

    The arrays are a splitting's, w, and whether the run is still unsolved.
    With D = 1 for the free entries and 0 for the others, the Jacobian of r is (K − D)(2D − I).
    """
    splitting, start, is_due = _Splitting(*arrays[:-2]), *arrays[-2:]

    def step(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        count, w, _ = carry
        sides = splitting.sides(w)
        is_free = (sides == 0).astype(w.dtype)
        signs = 2 * is_free - 1
        # Dependent rows and flat directions would make it singular.
        matrix = splitting.gain - jnp.diag(is_free + rounding.OF_A_SUM * trees.epsilon(w) * signs)
        w -= signs * factorizations.solve_without_derivative(matrix, splitting.residual(w))
        return count + 1, w, jnp.any(splitting.sides(w) != sides)

    return while_loop(lambda carry: carry[2] & (carry[0] < _NEWTON_STEPS), step, (zero_count(), start, is_due))[1]


def _units(hessian: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of the rows and of x. In them the Hessian has a unit diagonal, and the rows are equally long.

    A variable with no curvature gets the unit in which it weighs as much in some row as the others there do together.
    """

    def lengths(x_units: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.square(matrix * x_units[None]).sum(axis=1))

    curved = trees.divide(1.0, jnp.sqrt(jnp.diagonal(hessian)))
    weights = matrices.largest_terms(matrix, trees.divide(1.0, lengths(curved)), transposed=True)
    x_units = jnp.where(curved > 0, curved, trees.divide(1.0, weights, 1.0))
    return jnp.where(matrix.any(axis=1), lengths(x_units) / _ROW_LENGTH, 1), x_units
