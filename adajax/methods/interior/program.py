"""A dense quadratic program, a point inside its bounds, and where to start.

Rows and variables are bounded alike, so they are stacked: v = (Ax, x). Arrays about bounds have a first axis of two,
for the lower and the upper one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import matrices, trees
from adajax._base.inputs import as_dense
from adajax._base.varying import vary_alike
from adajax.problems.dense import dense_rows
from adajax.problems.oracle import Oracle

_SCALING_ROUNDS = 6


class DenseProgram(NamedTuple):
    """Minimise ½xᵀPx + ⟨cost, x⟩ subject to bounds[0] ≤ v ≤ bounds[1]. `hessian` is None for a linear program."""

    hessian: jax.Array | None
    cost: jax.Array
    matrix: jax.Array
    bounds: jax.Array

    @property
    def is_equation(self) -> jax.Array:
        return self.bounds[0] == self.bounds[1]

    @property
    def has_slack(self) -> jax.Array:
        return jnp.isfinite(self.bounds) & ~self.is_equation[None]

    def split(self, stacked: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The part of the rows, and that of the variables."""
        return stacked[..., : len(self.matrix)], stacked[..., len(self.matrix) :]

    def stacked(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([matrices.product(self.matrix, x), x])

    def transposed(self, multipliers: jax.Array) -> jax.Array:
        """The transpose of `stacked`."""
        of_rows, of_variables = self.split(multipliers)
        return matrices.product(self.matrix, of_rows, transposed=True) + of_variables

    def curved(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x) if self.hessian is None else matrices.product(self.hessian, x)

    def rooms(self, x: jax.Array) -> jax.Array:
        """How far v is inside each bound. A missing bound counts as 0."""
        return outward(jnp.where(jnp.isfinite(self.bounds), self.bounds, 0) - self.stacked(x)[None])


def dense_program(oracle: Oracle) -> DenseProgram:
    """That of a `linear_program` or a `quadratic_program`. Its last row is the domain's."""
    hessian, cost, _ = oracle.data
    x, rows = trees.widen(oracle.x0)[0], dense_rows(oracle)
    hessian, cost = trees.cast((as_dense(hessian), cost), x.dtype)
    return DenseProgram(hessian, cost, rows.jacobian(x), rows.bounds)


def outward(sides: jax.Array) -> jax.Array:
    """With the sign of the lower side turned."""
    return np.array([[-1], [1]], sides.dtype) * sides


class Iterate(NamedTuple):
    """Primal-dual iterate, possibly infeasible. Absent bounds have slack 1 and multiplier 0."""

    x: jax.Array
    slacks: jax.Array
    prices: jax.Array  # the multipliers of the bounds. This name and the next are a stored format
    equation_prices: jax.Array  # of either sign

    @property
    def multipliers(self) -> jax.Array:
        """One for each entry of v. It is positive where the upper bound presses."""
        return self.equation_prices + self.prices[1] - self.prices[0]


class Frame(NamedTuple):
    """What stays as it was chosen at the start."""

    scale: jax.Array  # of x and of the rows' multipliers, in which both are about equally large
    added_cost: jax.Array  # 0 unless there is no objective. It then keeps x from drifting off where the set has no end
    reach: jax.Array  # an entry of x beyond this has run away


def first_iterate(program: DenseProgram, x: jax.Array) -> tuple[Iterate, Frame]:
    """A centred iterate at x.

    The steps do not depend on the units. The start does, but only loosely: one that is far off costs a few steps.
    """
    units, widths = _units(program), program.bounds[1] - program.bounds[0]
    row_units, x_units = program.split(units)
    rooms = jnp.where(jnp.isfinite(program.bounds), program.rooms(x), 0)
    length = jnp.maximum(typical(rooms / units[None]), jnp.max(-rooms / units[None]))
    length = jnp.where(length > 0, length, 1)
    slope = typical((program.curved(x) + program.cost) * x_units)
    if program.hessian is not None:
        slope = jnp.maximum(slope, length * typical(jnp.diagonal(program.hessian) * x_units * x_units))
    has_objective = slope > 0
    slope = jnp.where(has_objective, slope, 1)

    slacks = jnp.maximum(jnp.abs(rooms), jnp.minimum(length * units, widths)[None])
    slacks = jnp.where(program.has_slack, slacks, 1)
    prices = jnp.where(program.has_slack, length / slacks * slope, 0)
    balance = jnp.sqrt(length) / jnp.sqrt(slope)
    scale = jnp.concatenate([x_units * balance, 1 / (row_units * balance)])
    iterate = Iterate(x, slacks, prices, jnp.zeros_like(units))
    added_cost = jnp.where(has_objective, 0, -program.transposed(iterate.multipliers))
    # Nothing draws x far out then but rounding, which would also hide a conflict among the rows.
    reach = jnp.where(has_objective, jnp.inf, jnp.abs(x) + length * x_units * trees.epsilon(x) ** (-1 / 3))
    return iterate, Frame(scale, added_cost, reach)


def _units(program: DenseProgram) -> jax.Array:
    """For each entry of v. In them no entry of the matrix is above 1, and no variable's box is narrower than 1."""
    widths = program.split(program.bounds[1] - program.bounds[0])[1]
    widths = jnp.where(widths > 0, widths, jnp.inf)
    alone = jnp.where(jnp.isfinite(widths), widths, 1)  # for a variable that is in no row
    most = jnp.minimum(widths, float(jnp.finfo(widths.dtype).max) ** 0.25)  # or a tiny entry would overflow the Hessian

    def row_units(x_units: jax.Array) -> jax.Array:
        largest = matrices.largest_terms(program.matrix, x_units)
        return jnp.where(largest > 0, largest, 1)

    def rescaled(_: int, x_units: jax.Array) -> jax.Array:
        largest = matrices.largest_terms(program.matrix, 1 / row_units(x_units), transposed=True)
        return jnp.minimum(trees.divide(1.0, largest, alone), most)

    x_units = jax.lax.fori_loop(0, _SCALING_ROUNDS, rescaled, vary_alike(jnp.ones_like(widths), program))
    return jnp.concatenate([row_units(x_units), x_units])


def typical(numbers: jax.Array) -> jax.Array:
    """The geometric mean of the sizes that are not 0, or 0 if all are. One prohibitive cost hardly moves it."""
    count = jnp.count_nonzero(numbers).astype(numbers.dtype)
    logs = jnp.log(jnp.where(numbers != 0, jnp.abs(numbers), 1))
    return jnp.where(count > 0, jnp.exp(trees.divide(logs.sum(), count)), 0)
