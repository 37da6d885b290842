"""What you need to write a method or a set of your own. The built-in methods use the same interface."""

from adajax._base.trees import Point
from adajax.contracts.methods import check_method
from adajax.contracts.sets import check_set
from adajax.methods.core.averaging import Mean
from adajax.methods.core.extras import Extras
from adajax.methods.core.protocol import build
from adajax.methods.core.rule import GAMES, MINIMIZATION, Rule
from adajax.methods.core.states import method_state, zero_count
from adajax.penalties.composite import penalized
from adajax.sets.geometry import Geometry

__all__ = [
    "GAMES",
    "MINIMIZATION",
    "Extras",
    "Geometry",
    "Mean",
    "Point",
    "Rule",
    "build",
    "check_method",
    "check_set",
    "method_state",
    "penalized",
    "zero_count",
]
