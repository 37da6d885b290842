"""The interior-point method for small linear and quadratic programs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import matrices, trees
from adajax._base.control import when
from adajax._base.memory import check_fits_on_devices, size_in_bytes
from adajax._base.trees import Point
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import OracleRule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.interior.attempt import (
    Attempt,
    attempted,
    is_within_rounding,
    start_attempt,
    with_answer,
    with_residual,
)
from adajax.methods.interior.mehrotra import iteration
from adajax.methods.interior.program import DenseProgram, Frame, Iterate, dense_program, first_iterate
from adajax.problems.dense import dense_side
from adajax.problems.oracle import Oracle
from adajax.sets.geometry import Geometry

_MOST_ITERATIONS = 80
_MATRICES = 3  # that a step holds at once


def interior_point() -> Method:
    """The default for small linear and quadratic programs, whatever their units. It takes about ten steps.

    This is a primal-dual interior-point method with Mehrotra's (1992) predictor and corrector. Each update factorises
    one dense matrix, whose side is the number of variables and rows together. The matrix is equilibrated and
    regularised, and each solve is refined. The answer is the end of the predictor's step, with every bound either met
    exactly or given no multiplier. Once its answer has settled or runs away, and after 80 updates, it stays at
    the best one that it has seen.

    It runs under `solve` and `sweep`, on a `linear_program` or a `quadratic_program`. The domain must be `Reals`,
    `NonNegative`, `Box`, `Simplex`, `FlooredSimplex`, `BoxSection`, `Hyperplane`, `Halfspace` or a `Product` of those.
    With `tol=0`, a derivative is that of the last Newton step alone, which tends to that of the solution.
    If its matrices cannot fit in memory, it raises a `MemoryError` before any work.

    Examples:
        >>> problem = problems.linear_program([1, 1], [[1, 0], [0, 0.01]], lower=[1e7, 0.01])
        >>> print(adajax.solve(problem, adajax.interior_point()).params[1].round(3))
        1.0
    """
    return build(InteriorPoint())


@method_state()
class InteriorPointState(NamedTuple):
    """The query is the answer."""

    count: jax.Array  # type: ignore[assignment]
    iterate: Iterate  # it has one more row than the problem, for the domain
    frame: Frame
    attempt: Attempt

    @property
    def gives_up(self) -> jax.Array:
        return self.attempt.gives_up


class InteriorPoint(OracleRule):
    """An optax wrapper hides it from `bind`, so there it takes the program from the extra `oracle`.

    Attributes:
        is_rescue: Whether it is a stage that few runs reach. The runs of a batch then take turns, so that they need
            the memory of one matrix, and its steps have no derivative.
    """

    is_rescue: bool = False

    name, check_every = "interior_point", 1

    def init(self, z: Point) -> InteriorPointState:
        stacked = jnp.zeros(optax.tree.size(z) + 1, trees.working_dtype(z))
        subject = f"The dense matrices of `{self.name}`, for {len(stacked) - 1:,} variables and rows,"
        remedy = "Leave `method` out: the default needs no dense matrix for so large a program."
        check_fits_on_devices(_MATRICES * stacked.size * size_in_bytes(stacked), subject, remedy)
        sides = jnp.stack([stacked, stacked])
        iterate = Iterate(jax.tree.leaves(z)[0], sides, sides, stacked)
        return InteriorPointState(zero_count(), iterate, Frame(stacked, iterate.x, iterate.x), start_attempt(z))

    def step(
        self, g: Point, state: InteriorPointState, z: Point, geometry: Geometry
    ) -> tuple[Point, InteriorPointState]:
        oracle = self.extras.keywords.get("oracle") if self.get_oracle is None else self.oracle
        if oracle is None or not (oracle.is_program and dense_side(oracle)):
            raise ValueError(
                "`method` is `interior_point`, which runs only under `solve` or `sweep`, on a `linear_program` or a "
                "`quadratic_program` whose domain is made of bounds and linear rows. Leave `method` out."
            )
        # A derivative would otherwise keep the matrices of every step of a run, even of those after this stage.
        advanced = jax.checkpoint(_advanced)
        if self.is_rescue:
            advanced = _one_run_at_a_time
        return attempted(state, z, lambda: advanced(oracle, g, state, z, geometry))


def _one_run_at_a_time(*arguments: Any) -> tuple[Point, InteriorPointState]:
    return jax.custom_batching.sequential_vmap(_advanced)(*jax.lax.stop_gradient(arguments))


def _advanced(
    oracle: Oracle, g: Point, state: InteriorPointState, z: Point, geometry: Geometry
) -> tuple[Point, InteriorPointState]:
    program = dense_program(oracle)
    hessian, cost = optax.tree.scale(trees.scalar(oracle.objective_weight, z), (program.hessian, program.cost))
    program = program._replace(hessian=hessian, cost=cost)
    constant = jax.lax.stop_gradient(program)
    start = jnp.clip(0, *constant.split(constant.bounds)[1])  # a point near the boundary would be a poor start
    iterate, frame = when(state.count == 0, lambda: first_iterate(constant, start), (state.iterate, state.frame))
    iterate, (x, y) = iteration(program._replace(cost=program.cost + frame.added_cost), iterate, frame.scale)
    answer = geometry.project((x, (y[:-1],)), near=z)

    has_failed = jnp.any(jnp.abs(x) > frame.reach) | ~trees.all_finite(iterate) | (state.count + 1 >= _MOST_ITERATIONS)
    attempt = with_residual(state.attempt, geometry.residual(z, g) + _rounding(program, z))
    attempt = with_answer(attempt, answer, is_within_rounding(answer, z), has_failed)
    iterate = trees.select(attempt.gives_up, state.iterate, iterate)
    return attempt.answer, InteriorPointState(state.count, iterate, frame, attempt)


def _rounding(program: DenseProgram, z: Point) -> jax.Array:
    """That of the residual. Where rows depend on each other, needlessly large multipliers can round it to 0."""
    x, (y,) = z
    return trees.epsilon(x) * trees.norm(matrices.term_sums(program.matrix[:-1], y, transposed=True))
