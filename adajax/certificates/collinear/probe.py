"""What speaks against a point because variables are nearly collinear: a lower value, or rounding that hides one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax.certificates.collinear.descent import descend
from adajax.certificates.collinear.merit import Merit
from adajax.certificates.collinear.screen import Known, is_in_doubt, stalling_curvature
from adajax.certificates.estimate import assumed_condition
from adajax.certificates.measure import Measures, point_of
from adajax.certificates.status import Reason, code, first_that_holds
from adajax.certificates.terms import lengths
from adajax.certificates.tolerance import Tolerance
from adajax.methods.core.conjugate import flat_curvature
from adajax.methods.core.equilibration import power_of_two
from adajax.problems.oracle import Oracle

_SETTLED = 16  # what the steps have gained, over what one of them still promised


class Finding(NamedTuple):
    reason: jax.Array  # COLLINEAR, UNRESOLVED, or UNKNOWN if nothing speaks against the point
    lower_point: Point  # if it is COLLINEAR
    cancels: jax.Array  # whether the point lies along a weak direction, so that its entries cancel
    is_pending: jax.Array  # whether the screen is in doubt, and Newton's method has been left out


def is_probed(oracle: Oracle, tolerance: Tolerance) -> bool:
    """A program's Hessian is given entry by entry, and so has already lost its weak directions."""
    has_gradients = oracle.is_minimization and oracle.is_exact and oracle.values_match_operator
    return has_gradients and not oracle.is_program and tolerance.is_relative and not tolerance.is_zero


def probe(oracle: Oracle, measures: Measures, known: Known, is_due: Any, is_thorough: bool) -> Finding:
    """What is found at this point, where that `is_due`. Unless it `is_thorough`, only the screen is compiled."""
    no = jnp.asarray(False)
    nothing = Finding(code(Reason.UNKNOWN), point_of(oracle, measures), no, no)
    scale = _root_of_curvature(measures, known)
    has_doubt = when(is_due, lambda: is_in_doubt(oracle, measures, known, scale, is_due), no)
    if not is_thorough:
        return nothing._replace(is_pending=has_doubt)
    return when(has_doubt, lambda: _by_newton(oracle, measures, scale, known, has_doubt), nothing)


def _by_newton(oracle: Oracle, measures: Measures, scale: Point, known: Known, is_due: jax.Array) -> Finding:
    allowed = known.allowed
    merit, start, gradient = Merit.around(oracle, measures, power_of_two(oracle.primal_geometry.usable_scale(scale)))
    found, eps = descend(merit, start, gradient, allowed, is_due), trees.epsilon(start)

    violations = merit.violations(found.point)
    is_feasible = trees.max_abs(violations) <= rounding.AT_WORST * eps * trees.max_abs(found.point)
    value = measures.value + trees.scalar(trees.vdot(measures.y, oracle.constraints.violations(measures.rows)), start)
    is_lower = found.value < value - allowed - rounding.OF_A_FUNCTION * eps * jnp.abs(value)
    # Where the gradient is not small, a lower value need have nothing to do with collinearity. It has if it lies along
    # a weak direction. A kink or an endless slope looks like one, but there the model goes on promising more.
    gain, way = value - found.value, optax.tree.sub(found.point, start)
    is_weak = (gain < stalling_curvature(start) * trees.vdot(way, way)) & (_SETTLED * found.least_gain < gain)
    is_lower &= known.has_small_gradient | is_weak
    # Values cannot bear a gain out where large entries cancel, so there the model's word counts.
    cancels = (flat_curvature(start) < found.radial_curvature) & (found.radial_curvature < 1 / assumed_condition(start))
    # Far along a plain slope the curvature is slight too, but no rounding explains the residual.
    cancels &= trees.max_abs(optax.tree.div(known.residual, merit.scale[0])) < eps**0.5 * trees.max_abs(start)
    reasons = {Reason.COLLINEAR: is_feasible & is_lower, Reason.UNRESOLVED: cancels & (found.most_gain > allowed)}
    point = oracle.join(optax.tree.div(found.point[0], merit.scale[0]), merit.multipliers(violations))
    return Finding(first_that_holds(reasons, Reason.UNKNOWN), point, cancels, jnp.asarray(False))


def _root_of_curvature(measures: Measures, known: Known) -> Point:
    """An entry with no curvature gets that with which its own size is worth the value's terms."""
    terms, tiny = jnp.abs(measures.value) + trees.abs_vdot(measures.operator, measures.x), jnp.finfo(measures.gap).tiny

    def root(curvature: jax.Array, length: jax.Array) -> jax.Array:
        root = jnp.where(curvature > 0, jnp.sqrt(curvature), jnp.sqrt(terms) / length)
        return jnp.clip(root, tiny**0.375, tiny**-0.375)

    return jax.tree.map(root, known.curvature, lengths(known.sizes))
