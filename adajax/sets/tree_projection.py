"""The projection on a treeplex: Michelot's iteration, for all information sets at once.

Call a sequence's price the slope of the squared distance in its subtree, by the mass that reaches it. Given the actions
that get any mass, each price is linear in the mass, so one pass up and one down find the nearest point. An action gets
mass if its set's price is above its own price at no mass. The passes end when that rule confirms their actions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax.sets.levels import ByLevel, Tree

_MOST_PASSES = 100  # no proof bounds them. Random points and metrics take up to a dozen, and a good guess one
_ROUNDING = 4  # in units of ε


class _Search(NamedTuple):
    passes: jax.Array
    are_used: ByLevel
    masses: ByLevel
    goes_on: jax.Array


def _solved(tree: Tree, x: ByLevel, metric: ByLevel, are_used: ByLevel) -> tuple[ByLevel, ByLevel]:
    """The nearest masses that use just these actions, some perhaps negative, and for each action its set's price."""
    lines = [jnp.stack([-weight * target, weight], axis=-1) for target, weight in zip(x, metric, strict=True)]
    rates, of_sets = {}, {}
    for index, level in reversed(list(enumerate(tree.levels, 1))):
        intercepts, slopes = lines[index].T
        rates[index] = jnp.where(are_used[index], 1 / slopes, 0)
        weighted, rate = level.total(jnp.stack([intercepts * rates[index], rates[index]], axis=-1)).T
        of_sets[index] = jnp.stack([weighted / rate, 1 / rate], axis=-1)
        lines[index - 1] = level.passed_up(of_sets[index], lines[index - 1])

    masses, prices = [jnp.ones_like(x[0])], [jnp.zeros_like(x[0])]
    for index, level in enumerate(tree.levels, 1):
        (intercept, slope), reaching = of_sets[index].T, level.inherited(masses[-1])
        prices.append(level.spread(intercept + slope * jnp.maximum(reaching, 0)))
        rough = (level.spread(intercept + slope * reaching) - lines[index][:, 0]) * rates[index]
        # A tiny weight magnifies the rounding of the price. One more step makes the sum right.
        masses.append(rough + level.spread((reaching - level.total(rough)) * slope) * rates[index])
    return masses, prices


@jax.jit
def _search(tree: Tree, x: jax.Array, metric: jax.Array, near: jax.Array) -> tuple[jax.Array, ByLevel]:
    targets, weights = tree.split(x), tree.split(metric)
    # If XLA computed the products twice and rounded them apart, no gain might equal the best.
    gains, best = tree.best(tree.split(jax.lax.optimization_barrier(metric * x)))
    are_first = [shortfall == 0 for shortfall in tree.relative(gains, best)]
    noise = _ROUNDING * jnp.finfo(x.dtype).eps

    def wanted(is_used: jax.Array, is_first: jax.Array, price: jax.Array, gain: jax.Array) -> jax.Array:
        is_close = jnp.abs(price + gain) <= noise * jnp.abs(gain)
        return is_first | jnp.where(is_close, is_used, price + gain > 0)

    def one_pass(last: _Search) -> _Search:
        masses, prices = _solved(tree, targets, weights, last.are_used)
        are_used = list(map(wanted, last.are_used, are_first, prices, gains))
        has_changed = (jnp.concatenate(are_used) != jnp.concatenate(last.are_used)).any()
        return _Search(last.passes + 1, are_used, masses, has_changed & (last.passes < _MOST_PASSES))

    guess = [is_first | (mass > 0) for is_first, mass in zip(are_first, tree.split(near), strict=True)]
    start = _Search(jnp.int32(0), guess, targets, jnp.asarray(True))
    found = while_loop(lambda last: any_run(last.goes_on), one_pass, start)
    nearest = tree.joined(tree.realized(tree.shares(found.masses)))
    return jnp.where(trees.all_finite((x, metric)), nearest, jnp.nan), found.are_used


@jax.custom_jvp
def project_on_tree(tree: Tree, x: jax.Array, metric: jax.Array, near: jax.Array) -> jax.Array:
    """The search begins with the actions that `near` uses."""
    return _search(tree, x, metric, near)[0]


@project_on_tree.defjvp
def _project_on_tree_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    tree, x, metric, _ = primals
    are_used = _search(*jax.lax.stop_gradient(primals))[1]

    def on_the_face(x: jax.Array, metric: jax.Array) -> jax.Array:
        return tree.joined(_solved(tree, tree.split(x), tree.split(metric), are_used)[0])

    return project_on_tree(*primals), jax.jvp(on_the_face, (x, metric), tuple(tangents[1:3]))[1]
