"""Newton's method with an active set, for any domain or penalty that has a backward step.

A point u and a subgradient s of the domain and the penalty are kept as z = u + γs, from which the backward step with
step size γ leads back to u. Its Jacobian Z removes the directions in which u is held, and a long γ makes it show even
a slight curvature of the set or the penalty. Each round takes Newton's step on that face, as far as the value falls.
What blocks the step joins the face, and what the step leaves with a multiplier of the wrong sign is released.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import when, while_loop
from adajax._base.trees import Point
from adajax.certificates.collinear.merit import Merit
from adajax.methods.core.conjugate import Direction, NewtonStep, flat_curvature, newton_step

_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 64, 8
_REACH = 1 / 16  # γs as a fraction of u. A larger one would round u away
_SHORT, _LONGEST = 1 / 8, 2.0  # times Newton's step
_SAMPLES = 6  # of the value's rounding


class Descent(NamedTuple):
    """What the rounds found."""

    point: Point
    value: jax.Array  # there, with a margin for its rounding. It is infinite if there was no step to take
    most_gain: jax.Array  # that any step promised
    least_gain: jax.Array  # among the steps along which the value stopped falling
    radial_curvature: jax.Array  # along the start itself


class _Face(NamedTuple):
    z: Point
    step_size: jax.Array
    subgradient: Point


class _Round(NamedTuple):
    number: jax.Array
    u: Point
    subgradient: Point  # that of the latest face
    pressure: Point  # the subgradient that would cancel the model's gradient at u
    was_short: jax.Array  # whether the latest step was cut short, by a curved set or with nothing gained
    may_leap: jax.Array  # whether the next step is taken in full if it is short too
    settled: jax.Array  # how many rounds in a row had nothing to gain
    idle: jax.Array  # how many in a row have not lowered the value
    best: Descent


class _Search(NamedTuple):
    lower: jax.Array  # the value still falls at this multiple of the step
    upper: jax.Array
    u: Point  # at the lower end
    subgradient: Point
    values: jax.Array  # there, and at multiples of it that differ in the last bits
    sampled: jax.Array


def descend(merit: Merit, u: Point, gradient: Point, allowed: jax.Array, is_due: jax.Array) -> Descent:
    """Seeks a value that is lower by more than `allowed`. Where it is not due, it keeps no batch waiting."""

    def next_round(last: _Round) -> _Round:
        face, has_changed = _face(merit, last)
        is_over = (last.settled > 0) & ~has_changed
        new = when(~is_over, lambda: _stepped(merit, last, face, allowed), last._replace(settled=last.settled + 1))
        # This is the watchdog technique. A leap across corners may never be mended, so then it starts over with none.
        is_lost = new.may_leap & (new.idle == _MOST_IDLE_ROUNDS)
        return trees.select(is_lost, first._replace(may_leap=no, best=new.best), new)

    def goes_on(last: _Round) -> jax.Array:
        return is_due & (last.number < _MOST_ROUNDS) & (last.settled < 2) & (last.idle < _MOST_IDLE_ROUNDS)

    zero, count, no, pressure = trees.scalar(0, u), jnp.int32(0), jnp.asarray(False), optax.tree.scale(-1, gradient)
    nothing = Descent(u, zero + jnp.inf, zero, zero + jnp.inf, zero)
    first = _Round(count, u, pressure, pressure, no, ~no, count, count, nothing)
    return while_loop(goes_on, next_round, first).best


def _face(merit: Merit, last: _Round) -> tuple[_Face, jax.Array]:
    """The face for the next step, and whether it is another than before.

    The pressure p is what s would have to be for the model to be at rest. A backward step from u + γp absorbs the
    nearest true subgradient. Where that falls short of p, a constraint would have to pull, and so it is released.
    """
    u, pressure, is_first = last.u, last.pressure, last.number == 0
    step_size = jnp.where(is_first, 1, _long_step_size(u, pressure))  # the first pressure is still full of rounding
    z = _pushed(u, optax.tree.scale(step_size, pressure))
    reached, jacobian = merit.with_jacobian(z, step_size)
    # s = (z − reached)/γ is rounded as u is. So its part Zs along the face is replaced by −∂reached/∂γ, which is the
    # same without that rounding. One derivative, along (s, 1), gives the difference.
    subgradient = optax.tree.scale(1 / step_size, optax.tree.sub(z, reached))
    subgradient = optax.tree.sub(subgradient, jacobian(subgradient, 1))
    noise = rounding.OF_A_FUNCTION * trees.epsilon(u) * trees.max_abs(pressure)

    def released(pressure: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(~is_first & (old != 0) & (jnp.abs(pressure - new) > noise), pressure - new, 0)

    release = jax.tree.map(released, pressure, subgradient, last.subgradient)
    change = trees.max_abs(optax.tree.sub(subgradient, last.subgradient))
    has_changed = (trees.max_abs(release) > 0) | (2 * change > trees.max_abs(last.subgradient))
    step_size = _long_step_size(u, subgradient)
    # Rounding can turn the first subgradient round. A long step along it would then leave u, and not lead back.
    back = merit.backward(optax.tree.add_scale(u, step_size, subgradient), step_size)
    leads_back = trees.max_abs(optax.tree.sub(back, u)) <= trees.epsilon(u) ** 0.5 * trees.max_abs(u)
    step_size = jnp.where(is_first & ~leads_back, 1, step_size)
    return _Face(_pushed(u, optax.tree.add_scale(release, step_size, subgradient)), step_size, subgradient), has_changed


def _long_step_size(u: Point, subgradient: Point) -> jax.Array:
    ratio = trees.divide(trees.max_abs(u), trees.max_abs(subgradient), jnp.inf)
    return jnp.maximum(_REACH * jnp.minimum(ratio, 1 / trees.epsilon(u)), 1)


def _pushed(u: Point, push: Point) -> Point:
    """u + push, where no entry of the push is rounded away. So a bound tells even a tiny multiplier's sign."""
    least = 2 * trees.epsilon(u)
    return jax.tree.map(lambda u, push: u + jnp.sign(push) * jnp.maximum(jnp.abs(push), least * jnp.abs(u)), u, push)


def _stepped(merit: Merit, last: _Round, face: _Face, allowed: jax.Array) -> _Round:
    u, jacobian = merit.with_jacobian(face.z, face.step_size)
    value, gradient, hessian = merit.with_hessian(u)
    slope, eps = optax.tree.add(gradient, face.subgradient), trees.epsilon(u)

    def respond(vector: Point) -> Direction:
        move = jacobian(vector)
        turn = optax.tree.scale(1 / face.step_size, optax.tree.sub(vector, move))  # of the subgradient
        return Direction(vector, move, optax.tree.add(hessian(move), turn))

    # A fit's gradient is a sum of terms that are together about as large as √(2f), in these coordinates.
    terms = jax.tree.map(lambda g: jnp.abs(g) + jnp.sqrt(2 * jnp.abs(value)), gradient)
    # If u itself has a slight curvature h, a direction is that weak. A slope r along it would be worth r²/2h.
    onto = optax.tree.sub(u, last.u)
    changes = jax.lax.map(hessian, trees.stack([u, onto]))  # a loop, so that the product is compiled once
    radial = trees.divide(trees.vdot(u, trees.take(changes, 0)), trees.vdot(u, u), 1.0)
    harmless = jnp.where(radial > flat_curvature(u), jnp.sqrt(allowed * radial), jnp.inf)
    step = newton_step(respond, jacobian, slope, terms, harmless)
    is_worthwhile = (step.gain > allowed) & (trees.max_abs(step.move) > rounding.AT_WORST * eps * trees.max_abs(u))
    one = trees.scalar(1, u)
    unmoved = _Search(one, one, u, face.subgradient, jnp.full(_SAMPLES, jnp.inf, one.dtype), jnp.int32(0))
    ceiling = value + jnp.abs(value) + allowed  # far along, a clipped step may fall again from a great height
    may_leap = last.may_leap & last.was_short
    found = when(is_worthwhile, lambda: _line_search(merit, face, step, unmoved, ceiling, may_leap), unmoved)

    level = found.values.max() + 2 * jnp.ptp(found.values)
    best = trees.select(level < last.best.value, last.best._replace(point=found.u, value=level), last.best)
    bend = optax.tree.sub(found.u, optax.tree.add_scale(u, found.lower, step.move))
    is_bent = trees.max_abs(bend) > rounding.AT_WORST * eps * trees.max_abs(u)
    # The move onto the face gains too. Where large entries cancel, even their last bits before a bound are worth much.
    promised = step.gain + jnp.fmax(trees.vdot(trees.take(changes, 1), optax.tree.add_scale(step.move, 0.5, onto)), 0)
    return _Round(
        number=last.number + 1,
        u=found.u,
        subgradient=face.subgradient,
        pressure=optax.tree.add_scale(found.subgradient, -jnp.minimum(found.lower, 1), step.normal_slope),
        was_short=(found.lower < _SHORT) & (is_bent | ~(level < value - allowed)),
        may_leap=last.may_leap,
        settled=jnp.where(is_worthwhile, 0, last.settled + 1),
        idle=jnp.where(level < last.best.value - allowed, 0, last.idle + 1),
        best=best._replace(
            most_gain=jnp.where(step.is_complete, jnp.maximum(best.most_gain, promised), jnp.inf),
            least_gain=jnp.minimum(best.least_gain, jnp.where(found.upper < _LONGEST, step.gain, jnp.inf)),
            radial_curvature=jnp.where(last.number == 0, radial, best.radial_curvature),
        ),
    )


def _line_search(
    merit: Merit, face: _Face, step: NewtonStep, start: _Search, ceiling: jax.Array, may_leap: jax.Array
) -> _Search:
    """Bisects for where the value stops falling along the backward steps from z + t·step, and then samples it there.

    Past a bound that blocks a weak direction the value rises steeply, so only the last bit will do. A curved set cuts
    every such step short. So if it `may_leap`, a short step is taken in full, and the next round mends that.
    """
    eps, step_size = trees.epsilon(face.z), face.step_size
    last_bit = eps * trees.max_abs(start.u) / trees.max_abs(step.move)

    def tried(last: _Search) -> _Search:
        last = trees.select(
            may_leap & (last.upper <= _SHORT), last._replace(lower=start.lower, upper=start.upper), last
        )
        middle = (last.lower + last.upper) / 2
        is_bisecting = (last.upper - last.lower > last_bit) & (last.lower < middle) & (middle < last.upper)
        t = jnp.where(is_bisecting, middle, last.lower)
        z = optax.tree.scale(1 + last.sampled * trees.scalar(eps, t), optax.tree.add_scale(face.z, t, step.vector))
        u, jacobian = merit.with_jacobian(z, step_size)
        value, gradient = merit.evaluate(u)
        subgradient = optax.tree.scale(1 / step_size, optax.tree.sub(z, u))
        falls = (trees.vdot(optax.tree.add(gradient, subgradient), jacobian(step.vector)) < 0) & (value <= ceiling)
        bisected = last._replace(lower=jnp.where(falls, t, last.lower), upper=jnp.where(falls, last.upper, t))
        u, subgradient = trees.select(last.sampled == 0, (u, subgradient), (last.u, last.subgradient))
        sampled = _Search(
            last.lower, last.upper, u, subgradient, last.values.at[last.sampled].set(value), last.sampled + 1
        )
        return trees.select(is_bisecting, bisected, sampled)

    bracket = start._replace(lower=0 * start.lower, upper=_LONGEST * start.upper)
    found = while_loop(lambda last: last.sampled < _SAMPLES, tried, bracket)
    # A little pressure onward puts whatever has blocked the step on the next face.
    onward = rounding.OF_A_FUNCTION * (found.upper - found.lower) / step_size
    return found._replace(subgradient=optax.tree.add_scale(found.subgradient, onward, step.move))
