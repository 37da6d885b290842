"""One iteration of Mehrotra's predictor-corrector method."""

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax.methods.interior.newton import NewtonSystem
from adajax.methods.interior.program import DenseProgram, Iterate

_TO_THE_BOUNDARY = 0.99
_SHORT_STEP = 0.1  # after a predictor this short, its second-order term would swamp the corrector


def iteration(
    program: DenseProgram, at: Iterate, scale: jax.Array, is_symmetric: bool = True
) -> tuple[Iterate, tuple[jax.Array, jax.Array]]:
    """The next iterate, and the solution that the predictor points to: x, and the multipliers of the rows."""
    system = NewtonSystem(program, at, scale, is_symmetric)
    products = at.slacks * at.prices
    predictor = system.direction(products)
    guess = _guess(program, at, predictor)

    program, predictor = jax.lax.stop_gradient((program, predictor))
    primal, dual = _step_lengths(at, predictor, 1.0)
    reached = _moved(at, predictor, primal, dual)
    centring = jnp.minimum(trees.divide(trees.vdot(reached.slacks, reached.prices), products.sum()), 1) ** 3
    target = centring * trees.divide(products.sum(), trees.scalar(program.has_slack.sum(), products))
    trust = jnp.where(jnp.minimum(primal, dual) < _SHORT_STEP, primal * dual, 1)
    excess = products + (trust * predictor.slacks) * predictor.prices - target
    corrector = jax.lax.stop_gradient(system.direction(jnp.where(program.has_slack, excess, 0), is_corrector=True))

    primal, dual = _step_lengths(at, corrector, _TO_THE_BOUNDARY)
    if program.hessian is not None:  # x is then a part of the dual residual too
        primal = dual = jnp.minimum(primal, dual)
    return _moved(at, corrector, primal, dual), guess


def _step_lengths(at: Iterate, move: Iterate, fraction: float) -> tuple[jax.Array, jax.Array]:
    """That fraction of the way to the first slack at 0, and to the first multiplier at 0. Neither is above 1."""

    def length(positive: jax.Array, change: jax.Array) -> jax.Array:
        return fraction / jnp.max(trees.divide(-change, positive), initial=fraction)

    return length(at.slacks, move.slacks), length(at.prices, move.prices)


def _moved(at: Iterate, move: Iterate, primal: jax.Array, dual: jax.Array) -> Iterate:
    return optax.tree.add(at, optax.tree.mul(Iterate(primal, primal, dual, dual), move))


def _guess(program: DenseProgram, at: Iterate, predictor: Iterate) -> tuple[jax.Array, jax.Array]:
    """The whole step, with each bound either met exactly or given no multiplier.

    A bound is active if its slack falls by a larger fraction than its multiplier. That test of Tapia's needs no units.
    """
    is_active = program.has_slack & (predictor.slacks / at.slacks < trees.divide(predictor.prices, at.prices))
    whole = optax.tree.add(at, predictor)
    guessed = whole._replace(prices=jnp.where(is_active, jnp.maximum(whole.prices, 0), 0))
    at_lower, at_upper = program.split(is_active)[1]
    lower, upper = program.split(program.bounds)[1]
    x = jnp.where(at_lower, lower, jnp.where(at_upper, upper, whole.x))
    return x, program.split(guessed.multipliers)[0]
