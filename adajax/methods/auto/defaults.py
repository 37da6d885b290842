"""The one table from a problem to the stages of its default."""

from typing import Any

from adajax.methods.auto.augmented_lagrangian import AugmentedLagrangian, RowHints, first_penalties
from adajax.methods.auto.bilinear import auto_bilinear
from adajax.methods.auto.extragradient import auto_extragradient
from adajax.methods.auto.lbfgs import auto_lbfgs
from adajax.methods.auto.programs import HalpernPDHG, precondition
from adajax.methods.auto.quasi_newton import auto_quasi_newton
from adajax.methods.auto.stochastic import auto_stochastic
from adajax.methods.auto.subgradient import auto_subgradient
from adajax.methods.auto.working_set import WorkingSet, working_set_size
from adajax.methods.core.protocol import Method, build
from adajax.methods.core.stages import Sign, Stage
from adajax.methods.descent.distance_over_gradients import DistanceOverGradients
from adajax.methods.monotone.extragradient import adaprox, universal_extragradient
from adajax.methods.wrappers.equilibrated import equilibrated
from adajax.methods.wrappers.fallback import with_fallback
from adajax.methods.wrappers.projected import projected
from adajax.methods.wrappers.restarted import restarted
from adajax.sets.geometry import Geometry

__all__ = [
    "RELEASES",
    "RowHints",
    "default_wrapper",
    "first_penalties",
    "precondition",
    "stages_for",
    "working_set_size",
]

# A run that an earlier release saved goes on with the default that it began with.
RELEASES = ("0.3", "0.2", "0.1")


def stages_for(
    method: Any, kind: str, geometry: Geometry, is_stochastic: bool, release: str, working_set: int = 0
) -> tuple[Stage, ...]:
    """The stages of a run, around the user's `method` if it is not None. `working_set` is the size of one that pays."""
    first = first_method(kind, geometry, is_stochastic, release) if method is None else method
    if kind in ("program", "constrained"):
        # A ray of descent proves nothing if no point is feasible.
        return Stage(first, {Sign.DESCENT_RAY: 1}), Stage(first, seeks_a_point=True)
    # On an unbounded game the subgradient method can spiral away.
    may_fall_back = kind == "Minimization" or (kind != "bilinear game" and geometry.is_bounded is not False)
    if method is not None or is_stochastic or not may_fall_back:
        return (Stage(first),)
    if release != "0.3":
        return (Stage(with_fallback(first)),)
    # A smooth method that stalls may be at a kink, or only slow. So it takes turns with the subgradient method.
    at_kinks = build(DistanceOverGradients(average="linear"))
    opening = []
    if working_set:
        opening.append(Stage(build(WorkingSet(working_set)), {Sign.GIVES_UP: 1, Sign.STALLED: 1}))
    smooth = Stage(first, {Sign.STALLED: len(opening) + 1})
    return *opening, smooth, Stage(at_kinks, {Sign.ALWAYS: len(opening)}, keeps_lower_bounds=True)


def first_method(kind: str, geometry: Geometry, is_stochastic: bool, release: str) -> Method:
    if kind in ("program", "constrained"):
        return build(HalpernPDHG() if kind == "program" else AugmentedLagrangian())
    if is_stochastic:
        if kind == "Minimization":
            return auto_stochastic() if release == "0.3" else auto_subgradient()
        return universal_extragradient() if geometry.is_bounded else adaprox()
    if kind == "Minimization":
        return auto_lbfgs() if release == "0.1" else auto_quasi_newton()
    smooth = auto_bilinear() if kind == "bilinear game" else restarted(auto_extragradient(average="step"))
    return smooth if release == "0.1" else equilibrated(smooth)


def default_wrapper(optimizer: Method) -> Method:
    """How a run drives an optax optimizer that knows no constraints."""
    return projected(optimizer)
