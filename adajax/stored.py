"""The names under which pickles refer to adajax's classes. Programs have no need to import them.

A pickle names the module of each class in it. These classes all report a public module, so that their source can
move without breaking a stored result. A name is never removed from here.
"""

from adajax import penalties, sets
from adajax.certificates.bundle import Bundle
from adajax.certificates.monitor import MonitorState, RaySearch, Swing
from adajax.certificates.status import Status
from adajax.compat.states import RunState, StagedState, Standing, Trail
from adajax.experiments.checkpoints.layout import record
from adajax.experiments.comparison import Comparison, Cost
from adajax.experiments.result import SweepResult
from adajax.methods.auto.anderson import AndersonState, Mixer
from adajax.methods.auto.augmented_lagrangian import AugmentedLagrangianState, Round
from adajax.methods.auto.bilinear import AutoBilinearState, Evaluated
from adajax.methods.auto.curvature import Memory, Visit
from adajax.methods.auto.gradient import AutoGradientState
from adajax.methods.auto.lbfgs import AutoLbfgsState, Secant
from adajax.methods.auto.moments import Moments
from adajax.methods.auto.programs import Epoch, HalpernPDHGState, Preconditioner
from adajax.methods.auto.quasi_newton import AutoQuasiNewtonState
from adajax.methods.auto.stochastic import AutoStochasticState
from adajax.methods.auto.stochastic_extragradient import StochasticExtragradientState
from adajax.methods.auto.working_set import WorkingSetState
from adajax.methods.core.averaging import Mean, Sum
from adajax.methods.core.contraction import AutoExtragradientState
from adajax.methods.core.cuts import Cuts
from adajax.methods.core.equilibration import Equilibration
from adajax.methods.core.inner_solves import InnerSolves, SecondOrderState
from adajax.methods.core.local_step import LocalStep
from adajax.methods.core.progress import Progress
from adajax.methods.descent.adagrad import AdaGradState
from adajax.methods.descent.agd_plus import AGDPlusState
from adajax.methods.descent.barzilai_borwein import BarzilaiBorweinState
from adajax.methods.descent.distance_over_gradients import AutoSubgradientState
from adajax.methods.descent.gradient_descent import GradientDescentState
from adajax.methods.descent.nesterov import NesterovState
from adajax.methods.descent.r_algorithm import Line, RAlgorithmState
from adajax.methods.games.regret import RegretState
from adajax.methods.interior.admm import ADMMState
from adajax.methods.interior.attempt import Attempt
from adajax.methods.interior.josephy import JosephyNewtonState, Prediction
from adajax.methods.interior.matrix_game import SmallProgramState
from adajax.methods.interior.method import InteriorPointState
from adajax.methods.interior.program import Frame, Iterate
from adajax.methods.interior.sequential import Search, SequentialQuadraticState
from adajax.methods.interior.subproblem import Linearization, Move
from adajax.methods.monotone.ada_extragradient import AdaPEGState
from adajax.methods.monotone.anchored import AnchoredState
from adajax.methods.monotone.extragradient import ExtragradientState
from adajax.methods.monotone.extragradient_plus import ExtragradientPlusState
from adajax.methods.monotone.golden_ratio import GoldenRatioState
from adajax.methods.monotone.mirror import MirrorDescentState, MirrorProxState
from adajax.methods.monotone.optimistic import OptimisticState
from adajax.methods.wrappers.alternating import AlternatingState
from adajax.methods.wrappers.averaged import AveragedState
from adajax.methods.wrappers.constrained import ConstrainedState
from adajax.methods.wrappers.equilibrated import EquilibratedState, Pause
from adajax.methods.wrappers.fallback import Fallback, FallbackState
from adajax.methods.wrappers.optax_optimizers import WithSlowWeights
from adajax.methods.wrappers.optimism import OptimismState
from adajax.methods.wrappers.projected import ExtrapolatedState, ProjectedState
from adajax.methods.wrappers.proximal_updates import WithSubgradient
from adajax.methods.wrappers.restarted import Candidate, RestartedState
from adajax.problems.sequential.problem import Policy
from adajax.sets.levels import Level, Tree
from adajax.sets.tree_projection import PaddedTree
from adajax.solving.solution import History, ObservedHistory, Solution
from adajax.solving.state import Ending, Part, PlanState, SolverState

for _class in [value for value in vars().values() if isinstance(value, type)]:
    _class.__module__ = "adajax" if _class in (Comparison, Solution, Status, SweepResult) else __name__

record.__module__ = __name__

for _package in sets, penalties:
    for _name in _package.__all__:
        getattr(_package, _name).__module__ = _package.__name__
