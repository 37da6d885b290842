"""A run on a problem with general constraints. It plays the Lagrangian game, and is judged on the problem itself."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.control import when
from adajax._base.trees import Point
from adajax._base.varying import vary_alike
from adajax.certificates import accuracy, kkt, rays
from adajax.methods.core.progress import has_stalled, note_error, start_progress
from adajax.methods.core.states import count_if, zero_count
from adajax.problems.constrained import ConstrainedOracle
from adajax.problems.oracle import Certificate, Oracle
from adajax.solving.hints import hints_for
from adajax.solving.run import Run
from adajax.solving.settings import Settings
from adajax.solving.solution import RaySearch, RunState, Status, status_code
from adajax.solving.stopping import Verdict

# Multiples of the rounding to forgive: none, where a run has converged, where a stalled one has, and at the limit.
_FORGIVEN = 0, 4, 64, 1024


def run_of(oracle: Oracle, method: Any, settings: Settings) -> Run:
    return (ConstrainedRun if isinstance(oracle, ConstrainedOracle) else Run)(oracle, method, settings)


class ConstrainedRun(Run):
    """A ray of descent proves nothing if no point is feasible. So after one, the run drops f and looks for a point."""

    oracle: ConstrainedOracle
    check_periods = (200, 20), (1000, 40), (4000, 100), (None, 200)  # its checks cost a dozen calls

    def _hints(self, is_default: bool) -> dict[str, Any]:
        return hints_for(self.oracle) if is_default else {}

    def _first_state(self, x: Point) -> RunState:
        search = RaySearch(zero_count(), x, jnp.asarray(False), optax.tree.zeros_like(x[0]))
        return super()._first_state(x)._replace(rays=search)

    def _oracle_at(self, state: Any) -> Oracle:
        return self.oracle.with_objective_weight(trees.scalar(~state.rays.has_descent_ray, state.query))

    def _judge(self, state: Any, z: Point, certificate: Certificate, is_regular: Any) -> tuple[Point, Verdict]:
        oracle, settings, zero = self.oracle, self.settings, trees.scalar(0, z)
        is_relative, default = settings.tol is None or settings.rtol is not None, accuracy.default_rtol(oracle)
        tol = zero if settings.tol is None else trees.scalar(settings.tol, z)
        rtol = trees.scalar(default if settings.rtol is None else settings.rtol, z)
        errors = kkt.measure(oracle, z, certificate, trees.scalar(_FORGIVEN, z))
        worst, has_ray = jnp.stack(errors).max(axis=0), state.rays.has_descent_ray
        error = jnp.where(has_ray, errors.feasibility[0], worst[0] if is_relative else certificate.residual)
        progress = trees.select(is_regular, note_error(state.progress, error, state.steps), state.progress)
        stalled = has_stalled(progress, state.steps) & is_regular

        forgiven = jnp.where(rtol >= default, jnp.where(stalled, 2, 1), 0)
        converged = ~has_ray & ((certificate.residual <= tol) | (is_relative & (worst[forgiven] <= rtol)))
        is_feasible = errors.feasibility[1] <= default
        at_limit = ~has_ray & stalled & (worst[3] <= (rtol if is_relative else 0))
        nothing = (jnp.asarray(False), z[1]), (jnp.asarray(False), z[0])
        (is_infeasible, farkas), (found_ray, ray) = when(
            is_regular | converged, lambda: self._find_rays(state.rays, z, converged), nothing
        )
        # Far along a ray, the gradient drowns in the rounding of its terms, and would pass for 0.
        converged, is_infeasible = converged & ~found_ray, is_infeasible & ~is_feasible
        outcomes = {
            Status.NON_FINITE: jnp.isnan(tol + rtol),
            Status.CONVERGED: converged,
            Status.INFEASIBLE: is_infeasible,
            Status.UNBOUNDED: has_ray & is_feasible,
            Status.PRECISION_LIMIT: at_limit,
        }
        status = jnp.select(list(outcomes.values()), list(map(status_code, outcomes)), status_code(Status.MAX_STEPS))

        state = self._after_check(
            state._replace(progress=progress), z, is_regular, is_regular & found_ray & ~has_ray, ray
        )
        if is_relative:  # the residual at which the relative test was met, or is expected to be
            share = jnp.where(converged, 1, jnp.minimum(trees.divide(rtol, worst[1], 1.0), 0.5))
            tol = jnp.maximum(tol, jnp.nan_to_num(share * certificate.residual))
        return (z[0], trees.select(is_infeasible, farkas, z[1])), Verdict(status, tol, zero, state)

    def _after_check(self, state: Any, z: Point, is_regular: Any, has_new_ray: jax.Array, ray: Point) -> RunState:
        checks, earlier = count_if(is_regular, state.rays.checks), trees.select(is_regular, z, state.rays.earlier)
        state = state._replace(rays=state.rays._replace(checks=checks, earlier=earlier))
        start = self.oracle.geometry.project(trees.widen(self.oracle.x0))
        seeking_a_point = state._replace(
            query=start,
            method=self.stepper.init(start),
            progress=start_progress(z)._replace(step=state.steps),
            rays=RaySearch(checks, earlier, jnp.asarray(True), ray),
        )
        return vary_alike(trees.select(has_new_ray, seeking_a_point, state))

    def _find_rays(self, search: RaySearch, z: Point, seems_solved: jax.Array) -> tuple[tuple[jax.Array, Point], ...]:
        """Iterates run off along a ray. The checks try their latest move and their whole displacement in turn."""
        x, y = optax.tree.sub(
            z, trees.select((search.checks % 2 == 0) & ~seems_solved, search.earlier, trees.widen(self.oracle.x0))
        )
        return rays.farkas_ray(self.oracle, z[0], y), rays.descent_ray(self.oracle, z[0], x)
