"""What the judge remembers between the checks of a run. The field names here are a stored format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.checksum import checksum
from adajax._base.trees import Point, PyTree
from adajax.certificates.levels import FORGIVEN, Level
from adajax.certificates.measures import Measures
from adajax.methods.core.progress import Progress, start_progress
from adajax.methods.core.states import count_if, zero_count
from adajax.problems.oracle import Oracle

LONGEST_PERIOD = 40  # of the checks of a problem without rows
_LEAST_SWING, _LEAST_TURNS = 1e-3, 3  # a share of the point, far above its rounding
_LEAST_STILL_STEPS = 500  # a method may pause for hundreds of steps while it measures or backtracks


class Moment(NamedTuple):
    """Where a run stands at a check. Only a regular check leaves marks, so that a pause changes nothing."""

    steps: jax.Array
    is_regular: Any
    query: Point
    is_last_resort: Any = True  # whether no other stage could get further


class RaySearch(NamedTuple):
    """What a run with general constraints keeps in order to find out that there is no solution."""

    checks: jax.Array
    earlier: PyTree  # the answer at the latest regular check
    has_descent_ray: jax.Array
    descent_ray: PyTree


class Swing(NamedTuple):
    """How the query has moved along one fixed direction."""

    extreme: jax.Array  # the furthest that it has come since its latest turn
    is_falling: jax.Array
    turns: jax.Array  # since the latest progress


class Trail(NamedTuple):
    """The marks that regular checks leave. Zeros mean that nothing is known."""

    next_step: jax.Array  # a check before this step has been noted already
    sizes: Point  # the largest size of each entry so far
    fingerprint: jax.Array  # of the answer and its gradient, and of the query in a game
    moved_at: jax.Array
    gives_up: jax.Array
    culprit: jax.Array  # which constraint was not finite, counting from 1
    swing: Swing | None = None  # a minimisation cannot cycle


class Evidence(NamedTuple):
    default_tol: jax.Array  # the error at which to try the relative test again; negative before its first try
    probed_at: jax.Array  # the step at which that was measured
    progress: Progress
    rays: RaySearch | None
    trail: Trail

    def takes_marks(self, moment: Moment) -> Any:
        """A resumed run repeats its last check, which must not count twice."""
        return moment.is_regular & (moment.steps >= self.trail.next_step)


def no_evidence(oracle: Oracle, z: Point, steps: jax.Array) -> Evidence:
    """That of a run which begins at z after so many steps."""
    zero, no = zero_count(), jnp.asarray(False)
    rays = RaySearch(zero, z, no, optax.tree.zeros_like(z[0])) if oracle.has_rows else None
    swing = None if oracle.is_minimization else Swing(trees.scalar(0, z), no, zero)
    trail = Trail(zero, optax.tree.zeros_like(z), jnp.uint32(0), steps, no, zero, swing)
    return Evidence(trees.scalar(-1, z), steps, start_progress(z)._replace(step=steps), rays, trail)


def extended(oracle: Oracle, trail: Trail, measures: Measures, moment: Moment) -> Trail:
    """The trail up to this check. Multipliers that grow without any effect on x do not count as moving.

    The error of a game need not fall on the way to its solution, so its best point can rest while the query travels.
    """
    query = () if oracle.is_minimization else oracle.split(moment.query)[0]
    fingerprint = checksum(jax.tree.leaves((measures.x, measures.gradient, query)))
    return trail._replace(
        next_step=optax.safe_increment(moment.steps),
        sizes=jax.tree.map(lambda size, z: jnp.maximum(size, jnp.abs(z)), trail.sizes, measures.point),
        fingerprint=fingerprint,
        moved_at=jnp.where(fingerprint == trail.fingerprint, trail.moved_at, moment.steps),
    )


def swung(swing: Swing | None, query: Point, has_progressed: jax.Array) -> Swing | None:
    if swing is None:
        return None
    direction = trees.irregular_like(query)
    level = jax.lax.stop_gradient(trees.vdot(direction, query))
    retreat = jnp.where(swing.is_falling, level - swing.extreme, swing.extreme - level)
    turns = retreat > _LEAST_SWING * trees.abs_vdot(direction, query)
    extreme = jnp.where(turns | (retreat < 0), level, swing.extreme)
    return Swing(extreme, swing.is_falling ^ turns, jnp.where(has_progressed, 0, count_if(turns, swing.turns)))


def is_cycling(trail: Trail) -> Any:
    return trail.swing is not None and trail.swing.turns >= _LEAST_TURNS


def is_drifting(sizes: Point, x: Point) -> jax.Array:
    """Whether x is further out than ever, beyond rounding. An error that stays level is then a slope, and no floor."""
    growth = jax.tree.map(lambda size, x: jnp.maximum(jnp.abs(x) - size, 0), sizes, x)
    return trees.max_abs(growth) > FORGIVEN[Level.STALLED] * trees.epsilon(x) * trees.max_abs(sizes)


def has_stood_still(trail: Trail, steps: jax.Array) -> jax.Array:
    """Whether the answer has not changed in any bit during the latter half of the run."""
    return steps - trail.moved_at > jnp.maximum(trail.moved_at, _LEAST_STILL_STEPS)
