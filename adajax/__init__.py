"""Adaptive methods for constrained convex problems, games and variational inequalities."""

from adajax import extend, penalties, plot, problems, schedules, sets
from adajax._base import version as _version
from adajax.certificates.status import Status
from adajax.compat import modules as _old_modules
from adajax.experiments.compare import compare
from adajax.experiments.comparison import Comparison
from adajax.experiments.path import path
from adajax.experiments.result import SweepInterrupted, SweepResult
from adajax.experiments.sweep import sweep
from adajax.loading import load
from adajax.methods.auto.bilinear import auto_bilinear
from adajax.methods.auto.extragradient import auto_extragradient
from adajax.methods.auto.gradient import auto_gradient
from adajax.methods.auto.lbfgs import auto_lbfgs
from adajax.methods.auto.quasi_newton import auto_quasi_newton
from adajax.methods.auto.stochastic import auto_stochastic
from adajax.methods.auto.stochastic_extragradient import auto_stochastic_extragradient
from adajax.methods.auto.subgradient import auto_subgradient
from adajax.methods.core.guarantee import guarantee
from adajax.methods.core.states import eval_params
from adajax.methods.descent.adagrad import adagrad_diagonal, adagrad_norm, adagrad_plus
from adajax.methods.descent.agd_plus import ada_agd_plus, agd_plus
from adajax.methods.descent.barzilai_borwein import barzilai_borwein
from adajax.methods.descent.cubic_newton import cubic_newton
from adajax.methods.descent.gradient_descent import gradient_descent
from adajax.methods.descent.nesterov import nesterov
from adajax.methods.descent.newton import newton
from adajax.methods.descent.r_algorithm import r_algorithm
from adajax.methods.games.competitive import competitive_gradient, cubic_competitive_gradient
from adajax.methods.games.consensus import consensus
from adajax.methods.games.follow_the_ridge import follow_the_ridge
from adajax.methods.games.gda import game_gradient, gda
from adajax.methods.games.newton import game_newton
from adajax.methods.games.regret import cfr
from adajax.methods.interior.method import interior_point
from adajax.methods.monotone.ada_extragradient import ada_extragradient, ada_peg
from adajax.methods.monotone.anchored import anchored_extragradient
from adajax.methods.monotone.extragradient import adaprox, extragradient, universal_extragradient
from adajax.methods.monotone.extragradient_plus import extragradient_plus
from adajax.methods.monotone.golden_ratio import golden_ratio
from adajax.methods.monotone.mirror import mirror_descent, mirror_prox
from adajax.methods.monotone.optimistic import optimistic_gda
from adajax.methods.monotone.proximal_point import proximal_point
from adajax.methods.wrappers.alternating import alternating
from adajax.methods.wrappers.averaged import averaged
from adajax.methods.wrappers.constrained import constrained
from adajax.methods.wrappers.equilibrated import equilibrated
from adajax.methods.wrappers.fallback import with_fallback
from adajax.methods.wrappers.optimism import optimistic
from adajax.methods.wrappers.projected import extrapolated, projected
from adajax.methods.wrappers.restarted import restarted
from adajax.problems.base import Minimization, MinMax, VariationalInequality
from adajax.problems.constraints import Constraint, LinearConstraint
from adajax.problems.diagnosis.search import diagnose
from adajax.problems.game import Game
from adajax.problems.lagrangian import lagrangian
from adajax.solving.solution import Solution, SolveInterrupted
from adajax.solving.solve import solve

_old_modules.register_old_modules()

__version__ = _version.VERSION

__all__ = [
    "Comparison",
    "Constraint",
    "Game",
    "LinearConstraint",
    "MinMax",
    "Minimization",
    "Solution",
    "SolveInterrupted",
    "Status",
    "SweepInterrupted",
    "SweepResult",
    "VariationalInequality",
    "ada_agd_plus",
    "ada_extragradient",
    "ada_peg",
    "adagrad_diagonal",
    "adagrad_norm",
    "adagrad_plus",
    "adaprox",
    "agd_plus",
    "alternating",
    "anchored_extragradient",
    "auto_bilinear",
    "auto_extragradient",
    "auto_gradient",
    "auto_lbfgs",
    "auto_quasi_newton",
    "auto_stochastic",
    "auto_stochastic_extragradient",
    "auto_subgradient",
    "averaged",
    "barzilai_borwein",
    "cfr",
    "compare",
    "competitive_gradient",
    "consensus",
    "constrained",
    "cubic_competitive_gradient",
    "cubic_newton",
    "diagnose",
    "equilibrated",
    "eval_params",
    "extend",
    "extragradient",
    "extragradient_plus",
    "extrapolated",
    "follow_the_ridge",
    "game_gradient",
    "game_newton",
    "gda",
    "golden_ratio",
    "gradient_descent",
    "guarantee",
    "interior_point",
    "lagrangian",
    "load",
    "mirror_descent",
    "mirror_prox",
    "nesterov",
    "newton",
    "optimistic",
    "optimistic_gda",
    "path",
    "penalties",
    "plot",
    "problems",
    "projected",
    "proximal_point",
    "r_algorithm",
    "restarted",
    "schedules",
    "sets",
    "solve",
    "sweep",
    "universal_extragradient",
    "with_fallback",
]
