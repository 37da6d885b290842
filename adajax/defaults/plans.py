"""The plan of stages for each kind of problem. To add a stage to a default, change its function here.

With `tol=0` derivatives go through the steps, and every stage is compiled. So those plans leave out the stages whose
steps have no derivative, and those that only rescue a slow run.
"""

from collections.abc import Collection
from typing import Any

from adajax.defaults.stages import (
    FEASIBILITY_SEARCH,
    GIVEN_METHOD,
    Plan,
    Stage,
    after,
    alternate,
    both,
    either,
    feasible,
    gives_up,
    has_descent_ray,
    has_lower_point,
    next_check,
    stalled,
    stalled_while_infeasible,
    then,
)
from adajax.methods.auto.anderson import Anderson
from adajax.methods.auto.augmented_lagrangian import AugmentedLagrangian
from adajax.methods.auto.bilinear import auto_bilinear
from adajax.methods.auto.extragradient import auto_extragradient
from adajax.methods.auto.programs import HalpernPDHG
from adajax.methods.auto.quasi_newton import auto_quasi_newton
from adajax.methods.auto.stochastic import auto_stochastic
from adajax.methods.auto.stochastic_extragradient import auto_stochastic_extragradient
from adajax.methods.auto.subgradient import auto_subgradient
from adajax.methods.auto.working_set import WorkingSet, working_set_size
from adajax.methods.core.protocol import Method, build
from adajax.methods.descent.r_algorithm import r_algorithm
from adajax.methods.games.regret import cfr
from adajax.methods.interior.admm import ADMM
from adajax.methods.interior.josephy import JosephyNewton
from adajax.methods.interior.matrix_game import SmallProgram
from adajax.methods.interior.method import InteriorPoint, interior_point
from adajax.methods.interior.sequential import SequentialQuadratic
from adajax.methods.wrappers.equilibrated import equilibrated
from adajax.methods.wrappers.projected import projected
from adajax.methods.wrappers.restarted import restarted
from adajax.problems.dense import dense_side
from adajax.problems.oracle import Oracle
from adajax.problems.structure import is_sequential_game, may_have_kinks, shape_of_matrix_game, variables

# Variables and rows together. Up to the first, dense steps are the faster. Beyond the second they take minutes.
_SMALL_PROGRAM, _LARGE_PROGRAM, _LARGE_PROGRAM_IN_A_BATCH = 300, 5000, 2500
# Each step of these two solves a whole program. SQP needs more steps, since it has to learn the Hessian.
_FEW_VARIABLES, _LARGE_FOR_SQP, _LARGE_FOR_NEWTON = 16, 100, 1000
# Of the player with fewer. Up to the first, PDHG ends long before a dense step is compiled. Beyond the second, one
# such step takes seconds.
_FEW_ACTIONS, _MANY_ACTIONS = 150, 4000
# Every run carries the 6n² numbers of `r_algorithm`, and a batch copies them at each check.
_SMALL_KINKED, _SMALL_KINKED_IN_A_BATCH = 200, 40
_MOST_FOR_ANDERSON = 100_000  # variables. Its acceleration keeps 22 more vectors

# The iterations that a cheap method gets before a costly one takes over.
_PATIENCE, _NONLINEAR_PATIENCE, _GAME_PATIENCE = 2000, 1000, 300
_ENTRIES_FOR_A_STEP = 100  # of a dense matrix. The cheap method may take about as long as the dense one would
_MOST_PATIENCE = 15_000  # so that the dense one has its turn within the default `max_steps`
_CALLS_FOR_A_VARIABLE = 200  # `r_algorithm` rarely needs half as many
_STEPS_TO_A_SUPPORT = 240  # of PDHG. On most matrix games of any size, few actions are then misjudged
_REGRET_ITERATIONS = 2000  # Leduc poker and Liar's dice reach a gap of 1e-4 within them


def plan_for(oracle: Oracle, method: Any, is_batch: bool) -> Plan:
    """That of a run, which is built around the user's `method` if there is one."""
    if method is not None:
        return with_feasibility_search(_only(method)) if oracle.has_rows and oracle.is_minimization else _only(method)
    if oracle.has_rows and oracle.is_minimization:
        return for_minimization_with_rows(oracle, is_batch)
    if oracle.is_stochastic:
        return for_noise(oracle)
    if oracle.is_minimization:
        return for_minimization(oracle, is_batch)
    if oracle.kind == "bilinear game" and not oracle.has_rows:
        return for_bilinear_game(oracle)
    if oracle.has_rows or oracle.players is not None:
        return for_equilibrium(oracle, is_batch)
    return for_monotone_operator(oracle, is_batch)


def for_minimization(oracle: Oracle, is_batch: bool) -> Plan:
    smooth = Stage("quasi-Newton", auto_quasi_newton(), until=stalled)
    if may_have_kinks(oracle) and variables(oracle) <= (_SMALL_KINKED_IN_A_BATCH if is_batch else _SMALL_KINKED):
        patience = _PATIENCE + _CALLS_FOR_A_VARIABLE * variables(oracle)
        plan = then(
            smooth._replace(is_provisional=True),  # a kink looks like rounding to it
            Stage("r-algorithm", r_algorithm(), until=either(gives_up, after(patience))),
            Stage("quasi-Newton again", smooth.name),
        )
    elif (size := working_set_size(oracle)) and not oracle.steps_are_differentiated:
        opening = Stage("working set", build(WorkingSet(size)), until=either(gives_up, stalled))
        plan = then(opening, _with_subgradient_turns(smooth))
    else:
        plan = _with_subgradient_turns(smooth)
    return with_newton(oracle, plan, smooth.name)


def for_minimization_with_rows(oracle: Oracle, is_batch: bool) -> Plan:
    if oracle.is_program:
        return with_feasibility_search(for_program(oracle, is_batch))
    return with_newton(oracle, with_feasibility_search(for_nonlinear_program(oracle, is_batch)), "augmented Lagrangian")


def for_program(oracle: Oracle, is_batch: bool) -> Plan:
    pdhg, side = Stage("PDHG", build(HalpernPDHG()), starts_afresh=True), dense_side(oracle)
    if 0 < side <= _SMALL_PROGRAM:
        dense = then(Stage("interior point", interior_point(), until=gives_up, starts_afresh=True), pdhg)
        if oracle.steps_are_differentiated:
            return dense
        if is_batch and oracle.data[0] is not None:  # it needs a Hessian, and only a batch repays compiling it
            return then(Stage("ADMM", build(ADMM()), until=after(1), takes_one_step=True), dense)
        return then(Stage("opening PDHG", pdhg.name, until=after(_PATIENCE), only_if=asks_for_few_digits), dense)
    if 0 < side <= (_LARGE_PROGRAM_IN_A_BATCH if is_batch else _LARGE_PROGRAM) and not oracle.steps_are_differentiated:
        rescue = Stage("interior point", build(InteriorPoint(is_rescue=True)))
        return _with_rescue(pdhg, rescue, _patience(_PATIENCE, side))
    return then(pdhg)


def for_nonlinear_program(oracle: Oracle, is_batch: bool) -> Plan:
    lagrangian = Stage("augmented Lagrangian", build(AugmentedLagrangian()), starts_afresh=True)
    if not (side := _side_for_newton(oracle, is_batch)):
        return then(lagrangian)
    if side > _LARGE_FOR_SQP:
        newton = Stage("Newton on the KKT conditions", build(JosephyNewton()))
        return _with_rescue(lagrangian, newton, _patience(_PATIENCE, side))
    sqp = Stage("SQP", build(SequentialQuadratic()), until=gives_up)
    if variables(oracle) <= _FEW_VARIABLES:
        return then(sqp, lagrangian)
    return _with_rescue(lagrangian, sqp, _NONLINEAR_PATIENCE)


def for_bilinear_game(oracle: Oracle) -> Plan:
    if not is_sequential_game(oracle):
        return with_small_programs(oracle, Stage("PDHG", equilibrated(auto_bilinear())))
    # The gap of PDHG can rise for long. The regret method keeps its answer, and takes turns with a stalled PDHG.
    return alternate(
        Stage("regret matching", cfr(), until=after(_REGRET_ITERATIONS), is_brief=True),
        Stage("PDHG", equilibrated(auto_bilinear(), after=1), until=stalled),
    )


def for_monotone_operator(oracle: Oracle, is_batch: bool) -> Plan:
    """For a `MinMax` or a `VariationalInequality`. On an unbounded set the subgradient method can spiral away."""
    smooth, opening = _extragradient(oracle), _opening_with_newton(oracle, is_batch)
    if oracle.geometry.is_bounded is False:
        return then(*opening, smooth._replace(starts_afresh=bool(opening)))
    if opening:  # a stage that takes turns cannot start afresh each time
        opening += [Stage("extragradient after Newton", smooth.name, until=next_check, starts_afresh=True)]
    return then(*opening, _with_subgradient_turns(smooth))


def for_equilibrium(oracle: Oracle, is_batch: bool) -> Plan:
    """For a `Game`, or a game with rows. A mean of subgradient steps need not be an equilibrium, so it has none."""
    cheap, stages = _extragradient(oracle), _opening_with_newton(oracle, is_batch)
    if oracle.steps_are_differentiated:
        return then(cheap)
    if oracle.has_rows:  # a conflict among them shows far sooner to a minimiser that has nothing else to do
        search = Stage(FEASIBILITY_SEARCH, build(AugmentedLagrangian()), until=either(feasible, after(_PATIENCE)))
        stages += [
            Stage("extragradient before the search", cheap.name, until=stalled_while_infeasible, starts_afresh=True),
            search._replace(starts_afresh=True, drops_objective=True, is_provisional=True),
        ]
    return then(*stages, cheap._replace(starts_afresh=True))


def for_noise(oracle: Oracle) -> Plan:
    if oracle.is_minimization:
        return then(Stage("stochastic gradient", auto_stochastic()))
    return then(Stage("stochastic extragradient", auto_stochastic_extragradient()))


def with_feasibility_search(plan: Plan) -> Plan:
    """A ray of descent proves nothing if no point is feasible. The plan's last method then looks for one."""
    search = Stage(FEASIBILITY_SEARCH, plan[-1].method_name, takes_over=has_descent_ray)
    return then(plan, search._replace(starts_afresh=True, drops_objective=True))


def with_newton(oracle: Oracle, plan: Plan, smooth: str) -> Plan:
    """Newton's method refutes an answer by a lower point. The `smooth` stage's method then starts again from there."""
    if oracle.steps_are_differentiated:
        return plan
    return then(plan, Stage("Newton", smooth, next_check, smooth, takes_over=has_lower_point, starts_afresh=True))


def with_small_programs(oracle: Oracle, pdhg: Stage) -> Plan:
    """A large matrix game can be finished as soon as PDHG has found nearly the right actions. It has three tries."""
    actions = min(shape_of_matrix_game(oracle) or [0])
    if oracle.steps_are_differentiated or not _FEW_ACTIONS < actions <= _MANY_ACTIONS:
        return then(pdhg)
    finish = Stage("small program", build(SmallProgram()), until=next_check, starts_afresh=True, takes_one_step=True)
    return then(
        pdhg._replace(until=after(_STEPS_TO_A_SUPPORT)),
        finish,
        Stage("second PDHG", pdhg.name, until=after(4 * _STEPS_TO_A_SUPPORT)),
        finish._replace(name="second small program", method=finish.name),
        Stage("third PDHG", pdhg.name, until=after(16 * _STEPS_TO_A_SUPPORT)),
        finish._replace(name="third small program", method=finish.name),
        Stage("last PDHG", pdhg.name),
    )


def asks_for_few_digits(rtol: Any) -> Any:
    """Whether a first-order method is likely to find them before a dense one."""
    return rtol is not None and rtol >= 0.999e-3


def dense_entries(oracle: Oracle, method_names: Collection[str]) -> int:
    """Of the matrix that each run of a batch may factorise at once. The names are those in a user's method."""
    side = dense_side(oracle)
    return side**2 if side <= _SMALL_PROGRAM or InteriorPoint.name in method_names else 0


def gathered_columns(oracle: Oracle) -> int:
    """How many columns of its data each run may copy into a working set."""
    return working_set_size(oracle)


def for_optax_optimizer(optimizer: Method) -> Method:
    """How a run drives one that knows no domain. It is chosen here, since `solving` knows no particular method."""
    return projected(optimizer)


def _only(method: Any) -> Plan:
    return then(Stage(GIVEN_METHOD, method))


def _extragradient(oracle: Oracle) -> Stage:
    is_accelerated = variables(oracle) <= _MOST_FOR_ANDERSON
    method = build(Anderson(average="step")) if is_accelerated else auto_extragradient(average="step")
    return Stage("extragradient", equilibrated(restarted(method)))


def _side_for_newton(oracle: Oracle, is_batch: bool) -> int:
    """That of the matrices of a nonlinear problem, of whatever class. It is 0 if they are not to be had."""
    side, most = dense_side(oracle), _SMALL_PROGRAM if is_batch else _LARGE_FOR_NEWTON
    return side if side <= most and not oracle.steps_are_differentiated else 0


def _opening_with_newton(oracle: Oracle, is_batch: bool) -> list[Stage]:
    """A small game or inequality gets a turn of Newton's method if the stage "extragradient" is slow."""
    if not (side := _side_for_newton(oracle, is_batch)):
        return []
    # A stall may pass. So even then the cheap method gets a quarter of the time that the dense one would take.
    is_slow = either(both(stalled, after(_patience(0, side // 2))), after(_patience(_GAME_PATIENCE, side)))
    return [
        Stage("opening extragradient", "extragradient", until=is_slow, is_provisional=True),
        Stage("Newton", build(JosephyNewton()), until=gives_up, starts_afresh=True),
    ]


def _with_subgradient_turns(smooth: Stage) -> Plan:
    """A smooth method that stalls may be at a kink, or only slow. So it takes turns with the subgradient method."""
    subgradient = Stage("subgradient", auto_subgradient(), until=next_check, keeps_bundle=True)
    return alternate(smooth._replace(until=stalled), subgradient)


def _patience(least: int, side: int) -> int:
    """The iterations that a cheap method gets before one that factorises matrices with this side."""
    return min(max(least, side**2 // _ENTRIES_FOR_A_STEP), _MOST_PATIENCE)


def _with_rescue(cheap: Stage, dense: Stage, patience: int) -> Plan:
    return then(
        cheap._replace(until=after(patience)),
        dense._replace(until=gives_up, starts_afresh=True),
        Stage(f"{cheap.name} again", cheap.name, starts_afresh=True),
    )
