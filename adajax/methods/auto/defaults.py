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
from adajax.methods.games.regret import cfr
from adajax.methods.interior.josephy import JosephyNewton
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
    "SMALL_PROGRAM",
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
SMALL_PROGRAM, _LARGE_PROGRAM = 300, 2500
_FEW_VARIABLES, _LARGE_NONLINEAR = 16, 100  # each dense step there solves a whole program
_NONLINEAR_PATIENCE, _GAME_PATIENCE = 1000, 300
_LARGE_GAME = 1000
_REGRET_ITERATIONS = 2000  # Leduc poker and Liar's dice reach a gap of 1e-4 within them
# Every run carries the 6n² numbers of `r_algorithm`, and a batch copies them at each check.
_SMALL_KINKED, _SMALL_KINKED_IN_A_BATCH = 200, 40
_CALLS_FOR_A_VARIABLE = 200  # `r_algorithm` rarely needs half as many
_MOST_MIXED = 100_000  # variables. Anderson's acceleration keeps 22 more vectors
_LEAST_PATIENCE, _ENTRIES_FOR_A_STEP = 2000, 100  # PDHG may take about as long as the dense method would


class Sizes(NamedTuple):
    """A size that does not apply is 0."""

    variables: int
    working_set: int  # of one that pays
    dense_side: int  # of the matrix that `interior_point` would factorise
    may_have_kinks: bool  # and has the values and slopes that `r_algorithm` needs
    is_on_trees: bool  # with regrets for both players, and a treeplex for at least one
    is_batch: bool


def stages_for(
    method: Any, kind: str, geometry: Geometry, is_stochastic: bool, release: str, sizes: Sizes
) -> tuple[Stage, ...]:
    """The stages of a run, around the user's `method` if it is not None."""
    if kind == "bilinear game" and method is None and sizes.is_on_trees:
        return _for_trees()
    first = first_method(kind, geometry, is_stochastic, release, sizes) if method is None else method
    if kind in ("program", "constrained"):
        has_dense_form = method is None and release == "0.3" and sizes.dense_side > 0
        listed = (_for_programs if kind == "program" else _for_functions)(first, sizes) if has_dense_form else []
        return _with_search_for_a_point(listed or [Stage(first)], first)
    if kind in ("Game", "constrained game") and method is None and not is_stochastic:
        return tuple(_for_games(first, kind == "constrained game", sizes))
    # On an unbounded game the subgradient method can spiral away.
    may_fall_back = kind == "Minimization" or (kind != "bilinear game" and geometry.is_bounded is not False)
    if method is not None or is_stochastic or not may_fall_back:
        return (Stage(first),)
    if release != "0.3":
        return (Stage(with_fallback(first)),)
    if sizes.may_have_kinks and sizes.variables <= (_SMALL_KINKED_IN_A_BATCH if sizes.is_batch else _SMALL_KINKED):
        smooth = Stage(first, {Sign.STALLED: 1}, is_provisional=True)  # a kink looks like rounding to it
        patience = _LEAST_PATIENCE + _CALLS_FOR_A_VARIABLE * sizes.variables
        return smooth, Stage(r_algorithm(), {Sign.GIVES_UP: 2, Sign.OVERDUE: 2}, patience=patience), Stage(first)
    # A smooth method that stalls may be at a kink, or only slow. So it takes turns with the subgradient method.
    at_kinks = build(DistanceOverGradients(average="linear"))
    opening = []
    if sizes.working_set:
        opening.append(Stage(build(WorkingSet(sizes.working_set)), {Sign.GIVES_UP: 1, Sign.STALLED: 1}))
    smooth = Stage(first, {Sign.STALLED: len(opening) + 1})
    return *opening, smooth, Stage(at_kinks, {Sign.ALWAYS: len(opening)}, keeps_lower_bounds=True)


def _for_trees() -> tuple[Stage, ...]:
    """The gap of PDHG can rise for long. The regret method keeps its answer, and takes turns with a stalled PDHG."""
    opening = Stage(cfr(), {Sign.OPENING_ENDS: 1}, patience=_REGRET_ITERATIONS)
    return opening, Stage(equilibrated(auto_bilinear(), after=1), {Sign.STALLED: 0})


def _for_programs(pdhg: Method, sizes: Sizes) -> list[Stage]:
    if sizes.dense_side <= SMALL_PROGRAM:
        return [
            Stage(interior_point(), {Sign.GIVES_UP: 1}, starts_afresh=True),
            Stage(pdhg, starts_afresh=True),
            Stage(pdhg, {Sign.OVERDUE: 0}, opens_rough_runs=True, patience=_LEAST_PATIENCE),
        ]
    patience = _patience(_LEAST_PATIENCE, sizes)
    return _rescued(pdhg, build(InteriorPoint(is_rescue=True)), patience) if sizes.dense_side <= _LARGE_PROGRAM else []


def _for_functions(lagrangian: Method, sizes: Sizes) -> list[Stage]:
    if sizes.dense_side > _LARGE_NONLINEAR:
        return []
    if sizes.variables > _FEW_VARIABLES:
        return _rescued(lagrangian, build(SequentialQuadratic()), _NONLINEAR_PATIENCE)
    return [Stage(build(SequentialQuadratic()), {Sign.GIVES_UP: 1}), Stage(lagrangian, starts_afresh=True)]


def _patience(least: int, sizes: Sizes) -> int:
    return max(least, sizes.dense_side**2 // _ENTRIES_FOR_A_STEP)


def _rescued(cheap: Method, dense: Method, patience: int) -> list[Stage]:
    return [
        Stage(cheap, {Sign.OVERDUE: 1}, patience=patience),
        Stage(dense, {Sign.GIVES_UP: 2}, starts_afresh=True),
        Stage(cheap, starts_afresh=True),
    ]


def _with_search_for_a_point(stages: list[Stage], method: Method) -> tuple[Stage, ...]:
    """A ray of descent proves nothing if no point is feasible."""
    stages = [stage._replace(hands_over={Sign.DESCENT_RAY: len(stages), **stage.hands_over}) for stage in stages]
    return *stages, Stage(method, starts_afresh=True, seeks_a_point=True)


def _for_games(cheap: Method, has_rows: bool, sizes: Sizes) -> list[Stage]:
    """There is no subgradient stage, since its mean need not be an equilibrium of a general-sum game."""
    stages = []
    if 0 < sizes.dense_side <= (SMALL_PROGRAM if sizes.is_batch else _LARGE_GAME):
        patience = _patience(_GAME_PATIENCE, sizes)
        stages.append(Stage(cheap, {Sign.OVERDUE: 1, Sign.STALLED: 1}, is_provisional=True, patience=patience))
        stages.append(Stage(build(JosephyNewton(has_rows)), {Sign.GIVES_UP: 2}, starts_afresh=True))
    if has_rows:  # a conflict among them shows far sooner to a minimiser that has nothing else to do
        search, last = build(AugmentedLagrangian()), len(stages) + 2
        stages.append(Stage(cheap, {Sign.STALLED_OUTSIDE: last - 1}, starts_afresh=True))
        seeking = Stage(search, {Sign.FEASIBLE: last, Sign.OVERDUE: last}, patience=_LEAST_PATIENCE)
        stages.append(seeking._replace(starts_afresh=True, seeks_a_point=True, is_provisional=True))
    return [*stages, Stage(cheap, starts_afresh=True)]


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
