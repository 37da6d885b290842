"""The interior-point method for small linear and quadratic programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.rule import Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.interior.mehrotra import iteration
from adajax.methods.interior.program import DenseProgram, Frame, Iterate, first_iterate
from adajax.sets.geometry import Geometry

_MOST_ITERATIONS = 80
_REAL_GAIN = 0.1  # far along a ray, rounding alone can make a residual somewhat smaller
_LONGEST_REST = 4  # iterations in which the answer changes only by rounding


def interior_point() -> Method:
    """Solves small linear and quadratic programs, whatever their units. It takes about ten steps.

    This is a primal-dual interior-point method with Mehrotra's (1992) predictor and corrector. Each update factorises
    one dense matrix, whose side is the number of variables and rows together. The matrix is equilibrated and
    regularised, and each solve is refined. The answer is the end of the predictor's step, with every bound either met
    exactly or given no multiplier. Once its answer has settled or runs away, and after 80 updates, it stays at
    the best one that it has seen.

    It runs under `solve` and `sweep`, on a `linear_program` or a `quadratic_program`. The domain must be a box with at
    most one more row: `Reals`, `NonNegative`, `Box`, `Simplex`, `BoxSection`, `Hyperplane` or `Halfspace`. With
    `tol=0`, a derivative is that of the last Newton step alone, which tends to that of the solution.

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
    best: Point
    least_residual: jax.Array  # at `best`
    rest: jax.Array
    gives_up: jax.Array


class InteriorPoint(Rule):
    """It needs the extra `program_fn`, which gives a `DenseProgram`."""

    name, check_every = "interior_point", 1

    def init(self, z: Point) -> InteriorPointState:
        stacked = jnp.zeros(optax.tree.size(z) + 1, trees.working_dtype(z))
        sides = jnp.stack([stacked, stacked])
        iterate = Iterate(jax.tree.leaves(z)[0], sides, sides, stacked)
        frame, infinity = Frame(stacked, iterate.x, iterate.x), trees.scalar(jnp.inf, z)
        return InteriorPointState(zero_count(), iterate, frame, z, infinity, zero_count(), jnp.asarray(False))

    def step(
        self, g: Point, state: InteriorPointState, z: Point, geometry: Geometry
    ) -> tuple[Point, InteriorPointState]:
        program_fn = self.extras.keywords.get("program_fn")
        if program_fn is None:
            raise ValueError(
                "`method` is `interior_point`, which runs only under `solve` or `sweep`, on a `linear_program` or a "
                "`quadratic_program` whose domain is a box with at most one more row. Leave `method` out."
            )
        query, state = when(~state.gives_up, lambda: _advanced(program_fn(), g, state, z, geometry), (z, state))
        return query, state._replace(count=optax.safe_increment(state.count))


def _advanced(
    program: DenseProgram, g: Point, state: InteriorPointState, z: Point, geometry: Geometry
) -> tuple[Point, InteriorPointState]:
    constant, start = jax.lax.stop_gradient((program, z[0]))
    iterate, frame = when(state.count == 0, lambda: first_iterate(constant, start), (state.iterate, state.frame))
    iterate, (x, y) = iteration(program._replace(cost=program.cost + frame.added_cost), iterate, frame.scale)
    answer = geometry.project((x, (y[:-1],)), near=z)

    farthest = float(jnp.finfo(x.dtype).max) ** 0.45  # beyond which a product of two entries could overflow
    has_run_away = (trees.max_abs(answer) > farthest) | jnp.any(jnp.abs(x) > frame.reach)
    has_failed = has_run_away | ~trees.all_finite((iterate, answer))
    rest = jnp.where(_is_within_rounding(answer, z), state.rest + 1, 0)
    gives_up = has_failed | (rest >= _LONGEST_REST) | (state.count + 1 >= _MOST_ITERATIONS)
    residual = jax.lax.stop_gradient(geometry.residual(z, g))
    is_better = residual < _REAL_GAIN * state.least_residual
    best, least = trees.select(is_better, (z, residual), (state.best, state.least_residual))
    answer, iterate = trees.select(gives_up, (best, state.iterate), (answer, iterate))
    return answer, InteriorPointState(state.count, iterate, frame, best, least, rest, gives_up)


def _is_within_rounding(new: Point, old: Point) -> jax.Array:
    new, old = trees.ravel(new)[0], trees.ravel(old)[0]
    return jnp.all(jnp.abs(new - old) <= 16 * trees.epsilon(new) * jnp.abs(old))
