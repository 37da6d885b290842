"""The one table from a problem to the stages of its default."""

from typing import Any, NamedTuple

from adajax.methods.auto.anderson import Anderson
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
from adajax.methods.descent.r_algorithm import r_algorithm
from adajax.methods.interior.method import InteriorPoint, interior_point
from adajax.methods.interior.sequential import SequentialQuadratic
from adajax.methods.monotone.extragradient import adaprox, universal_extragradient
from adajax.methods.wrappers.equilibrated import equilibrated
from adajax.methods.wrappers.fallback import with_fallback
from adajax.methods.wrappers.projected import projected
from adajax.methods.wrappers.restarted import restarted
from adajax.sets.geometry import Geometry

__all__ = [
    "RELEASES",
    "RowHints",
    "Sizes",
    "default_wrapper",
    "first_penalties",
    "precondition",
    "stages_for",
    "working_set_size",
]

# A run that an earlier release saved goes on with the default that it began with.
RELEASES = ("0.3", "0.2", "0.1")


# Variables and rows together. Up to the first, dense steps are the faster. Beyond the second they take minutes.
_SMALL_PROGRAM, _LARGE_PROGRAM = 300, 2500
_SMALL_NONLINEAR = 50  # each of its steps solves a program
_SMALL_KINKED = 200  # every run carries the 6n² numbers of `r_algorithm`
_MOST_MIXED = 100_000  # variables. Anderson's acceleration keeps 22 more vectors
_LEAST_PATIENCE, _ENTRIES_FOR_A_STEP = 2000, 100  # PDHG may take about as long as the dense method would


class Sizes(NamedTuple):
    """Each but the first is 0 if it does not apply."""

    variables: int
    working_set: int  # of one that pays
    dense_side: int  # of the matrix that `interior_point` would factorise
    kinked: int  # the variables that `r_algorithm` would get


def stages_for(
    method: Any, kind: str, geometry: Geometry, is_stochastic: bool, release: str, sizes: Sizes
) -> tuple[Stage, ...]:
    """The stages of a run, around the user's `method` if it is not None."""
    first = first_method(kind, geometry, is_stochastic, release, sizes) if method is None else method
    if kind in ("program", "constrained"):
        return _with_rows(first, kind == "program", sizes.dense_side if method is None and release == "0.3" else 0)
    # On an unbounded game the subgradient method can spiral away.
    may_fall_back = kind == "Minimization" or (kind != "bilinear game" and geometry.is_bounded is not False)
    if method is not None or is_stochastic or not may_fall_back:
        return (Stage(first),)
    if release != "0.3":
        return (Stage(with_fallback(first)),)
    if 0 < sizes.kinked <= _SMALL_KINKED:
        smooth = Stage(first, {Sign.STALLED: 1}, is_provisional=True)  # a kink looks like rounding to it
        return smooth, Stage(r_algorithm(), {Sign.GIVES_UP: 2}), Stage(first)
    # A smooth method that stalls may be at a kink, or only slow. So it takes turns with the subgradient method.
    at_kinks = build(DistanceOverGradients(average="linear"))
    opening = []
    if sizes.working_set:
        opening.append(Stage(build(WorkingSet(sizes.working_set)), {Sign.GIVES_UP: 1, Sign.STALLED: 1}))
    smooth = Stage(first, {Sign.STALLED: len(opening) + 1})
    return *opening, smooth, Stage(at_kinks, {Sign.ALWAYS: len(opening)}, keeps_lower_bounds=True)


def _with_rows(first_order: Method, is_program: bool, dense_side: int) -> tuple[Stage, ...]:
    """Each stage hands over to the next. A ray of descent proves nothing if no point is feasible, so one is sought."""
    stages = [Stage(first_order)]
    if 0 < dense_side <= (_SMALL_PROGRAM if is_program else _SMALL_NONLINEAR):
        dense = interior_point() if is_program else build(SequentialQuadratic())
        stages = [Stage(dense, {Sign.GIVES_UP: 1}, starts_afresh=is_program), Stage(first_order, starts_afresh=True)]
        if is_program:
            stages.append(Stage(first_order, {Sign.OVERDUE: 0}, opens_rough_runs=True, patience=_LEAST_PATIENCE))
    if is_program and _SMALL_PROGRAM < dense_side <= _LARGE_PROGRAM:
        patience = max(_LEAST_PATIENCE, dense_side**2 // _ENTRIES_FOR_A_STEP)
        stages = [
            Stage(first_order, {Sign.OVERDUE: 1}, patience=patience),
            Stage(build(InteriorPoint(is_rescue=True)), {Sign.GIVES_UP: 2}, starts_afresh=True),
            Stage(first_order, starts_afresh=True),
        ]
    stages = [stage._replace(hands_over={Sign.DESCENT_RAY: len(stages), **stage.hands_over}) for stage in stages]
    return *stages, Stage(first_order, starts_afresh=True, seeks_a_point=True)


def first_method(kind: str, geometry: Geometry, is_stochastic: bool, release: str, sizes: Sizes) -> Method:
    if kind in ("program", "constrained"):
        return build(HalpernPDHG() if kind == "program" else AugmentedLagrangian(goes_back=release == "0.3"))
    if is_stochastic:
        if kind == "Minimization":
            return auto_stochastic() if release == "0.3" else auto_subgradient()
        return universal_extragradient() if geometry.is_bounded else adaprox()
    if kind == "Minimization":
        return auto_lbfgs() if release == "0.1" else auto_quasi_newton()
    is_mixed = release == "0.3" and sizes.variables <= _MOST_MIXED
    stepping = build(Anderson(average="step")) if is_mixed else auto_extragradient(average="step")
    smooth = auto_bilinear() if kind == "bilinear game" else restarted(stepping)
    return smooth if release == "0.1" else equilibrated(smooth)


def default_wrapper(optimizer: Method) -> Method:
    """How a run drives an optax optimizer that knows no constraints."""
    return projected(optimizer)
