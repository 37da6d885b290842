"""The projection on a treeplex: Michelot's iteration, for all information sets at once.

Call a sequence's price the slope of the squared distance in its subtree, by the mass that reaches it. Given the actions
that get any mass, each price is linear in the mass, so one pass up and one down find the nearest point. An action gets
mass if its set's price is above its own price at no mass. The passes end when that rule confirms their actions.

A run projects in many places. So the levels are padded to one size here, and a loop over them compiles only one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import rounding, trees
from adajax._base.control import any_run, while_loop
from adajax._base.varying import vary_alike
from adajax.sets.levels import Level, Tree

# No proof bounds the passes. Random points take up to a dozen, and a good guess one.
_USUAL_PASSES = 8
_MOST_PASSES = 100


class PaddedTree(NamedTuple):
    """Each array but the last has one row for each level. Spare actions and spare sets lead only to each other."""

    levels: Level
    sequences: Any  # of the actions. A spare one has 0
    places: Any  # of each sequence but the empty one, among all rows


def padded(tree: Tree) -> PaddedTree:
    width = 1 + max((len(level.owners) for level in tree.levels), default=1)
    sets = 1 + max((len(level.parents) for level in tree.levels), default=0)

    def rows(ragged: Any, length: int, filler: int) -> np.ndarray:
        found = np.full((len(tree.levels), length), filler, np.int32)
        for row, own in zip(found, ragged, strict=False):
            row[: len(own)] = own
        return found

    owners = rows((level.owners for level in tree.levels), width, sets - 1)
    parents = rows((level.parents for level in tree.levels), sets, width - 1)
    ends = np.cumsum([len(level.owners) for level in tree.levels], dtype=int)
    sequences = rows(np.split(tree.order[1:], ends), width, 0)
    places = np.argsort(sequences.ravel())[sequences.size - len(tree.order) + 1 :]
    return PaddedTree(Level(owners, parents), sequences, places.astype(np.int32))


class _Face(NamedTuple):
    """The nearest point that uses just some of the actions."""

    masses: jax.Array  # some may be negative
    prices: jax.Array  # of each action's set
    slopes: jax.Array  # of those prices, by the mass that reaches the set
    are_reached: jax.Array  # whether all actions on the way to that set are used


class _Search(NamedTuple):
    passes: jax.Array
    are_used: jax.Array
    masses: jax.Array
    goes_on: jax.Array


def _scan(step: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    return jax.lax.scan(step, vary_alike(carry, rows), rows, reverse=reverse)[1]


def _first_prices(levels: Level, x: jax.Array, metric: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each action's price at no mass, and whether that is the lowest in its set."""

    def up(from_below: jax.Array, row: tuple[Level, jax.Array]) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        level, own = row
        gains = own + from_below
        best = level.largest(gains)
        return level.passed_up(best, jnp.zeros_like(own)), (-gains, gains == level.spread(best))

    return _scan(up, jnp.zeros_like(x[0]), (levels, metric * x), reverse=True)


def _solved(levels: Level, x: jax.Array, metric: jax.Array, are_used: jax.Array) -> _Face:
    """The pass up finds each set's price as a line in the mass that reaches it. The pass down hands out the mass."""

    def up(from_below: jax.Array, row: Any) -> tuple[jax.Array, Any]:
        level, target, weight, is_used = row
        intercepts = from_below[:, 0] - weight * target
        rates = jnp.where(is_used, 1 / (from_below[:, 1] + weight), 0)
        weighted, rate = level.total(jnp.stack([intercepts * rates, rates], axis=-1)).T
        lines = jnp.stack([trees.divide(weighted, rate), trees.divide(1, rate)], axis=-1)
        return level.passed_up(lines, jnp.zeros_like(from_below)), (intercepts, rates, lines)

    def down(above: Any, row: Any) -> tuple[Any, _Face]:
        level, is_used, intercepts, rates, lines = row
        intercept, slope = lines.T
        reaching, is_reached = map(level.inherited, above)
        rough = (level.spread(intercept + slope * reaching) - intercepts) * rates
        # A tiny weight magnifies the rounding of the price. One more step makes the sum right.
        masses = rough + level.spread((reaching - level.total(rough)) * slope) * rates
        face = _Face(masses, *map(level.spread, (intercept + slope * jnp.maximum(reaching, 0), slope, is_reached)))
        return (masses, face.are_reached & is_used), face

    models = _scan(up, jnp.zeros((x.shape[1], 2), x.dtype), (levels, x, metric, are_used), reverse=True)
    return _scan(down, (jnp.ones_like(x[0]), jnp.ones_like(are_used[0])), (levels, are_used, *models))


def _feasible(levels: Level, masses: jax.Array) -> jax.Array:
    def down(above: jax.Array, row: tuple[Level, jax.Array]) -> tuple[jax.Array, jax.Array]:
        level, own = row
        found = level.shares(own) * level.spread(level.inherited(above))
        return found, found

    return _scan(down, jnp.ones_like(masses[0]), (levels, masses))


def _as_point(tree: PaddedTree, masses: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.ones(1, masses.dtype), masses.ravel()[tree.places]])


@jax.jit
def _search(tree: PaddedTree, x: jax.Array, metric: jax.Array, near: jax.Array) -> tuple[jax.Array, jax.Array]:
    targets = x[tree.sequences]
    weights = metric[tree.sequences]
    is_real = tree.sequences > 0
    first_prices, are_first = _first_prices(tree.levels, targets, weights)

    def one_pass(last: _Search) -> _Search:
        masses, prices, slopes, are_reached = _solved(tree.levels, targets, weights, last.are_used)
        # At a tie, rounding can turn an action on and off for ever. So what counts as one widens in a long search.
        widening = 2 ** trees.scalar(jnp.maximum(last.passes - _USUAL_PASSES, 0), x)
        noise = 2 * rounding.OF_A_SUM * trees.epsilon(x) * widening * (jnp.abs(first_prices) + slopes)
        is_close = jnp.abs(prices - first_prices) <= noise
        are_used = is_real & (are_first | jnp.where(is_close, last.are_used, prices > first_prices))
        has_changed = (are_reached & (are_used != last.are_used)).any()
        return _Search(last.passes + 1, are_used, masses, has_changed & (last.passes < _MOST_PASSES))

    start = _Search(jnp.int32(0), is_real & (are_first | (near[tree.sequences] > 0)), targets, jnp.asarray(True))
    found = while_loop(lambda last: any_run(last.goes_on), one_pass, start)
    nearest = _as_point(tree, _feasible(tree.levels, found.masses))
    return jnp.where(trees.all_finite((x, metric)), nearest, jnp.nan), found.are_used


@jax.custom_jvp
def project_on_tree(tree: PaddedTree, x: jax.Array, metric: jax.Array, near: jax.Array) -> jax.Array:
    """The search begins with the actions that `near` uses."""
    return _search(tree, x, metric, near)[0] if len(x) > 1 else 1 + 0 * x


@project_on_tree.defjvp
def _project_on_tree_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    tree, x, metric, _ = primals
    if len(x) == 1:
        return project_on_tree(*primals), 0 * tangents[1]
    are_used = _search(*jax.lax.stop_gradient(primals))[1]

    def on_the_face(x: jax.Array, metric: jax.Array) -> jax.Array:
        return _as_point(tree, _solved(tree.levels, x[tree.sequences], metric[tree.sequences], are_used).masses)

    return project_on_tree(*primals), jax.jvp(on_the_face, (x, metric), tuple(tangents[1:3]))[1]
