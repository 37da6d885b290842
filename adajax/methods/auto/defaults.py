"""The one table from a problem to its default method."""

from adajax.methods.auto.augmented_lagrangian import AugmentedLagrangian, RowHints, first_penalties
from adajax.methods.auto.bilinear import auto_bilinear
from adajax.methods.auto.extragradient import auto_extragradient
from adajax.methods.auto.lbfgs import auto_lbfgs
from adajax.methods.auto.programs import HalpernPDHG, precondition
from adajax.methods.auto.quasi_newton import auto_quasi_newton
from adajax.methods.auto.subgradient import auto_subgradient
from adajax.methods.core.protocol import Method, build
from adajax.methods.monotone.extragradient import adaprox, universal_extragradient
from adajax.methods.wrappers.equilibrated import equilibrated
from adajax.methods.wrappers.fallback import with_fallback
from adajax.methods.wrappers.projected import projected
from adajax.methods.wrappers.restarted import restarted
from adajax.sets.geometry import Geometry

__all__ = ["RELEASES", "RowHints", "default_method", "default_wrapper", "first_penalties", "precondition"]

# A run that an earlier release saved goes on with the default that it began with.
RELEASES = ("0.2", "0.1")


def default_method(kind: str, geometry: Geometry, is_stochastic: bool, release: str) -> Method:
    if kind in ("program", "constrained"):
        return build(HalpernPDHG() if kind == "program" else AugmentedLagrangian())
    if is_stochastic:
        if kind == "Minimization":
            return auto_subgradient()
        return universal_extragradient() if geometry.is_bounded else adaprox()
    if kind == "Minimization":
        return with_fallback(auto_lbfgs() if release == "0.1" else auto_quasi_newton())
    smooth = auto_bilinear() if kind == "bilinear game" else restarted(auto_extragradient(average="step"))
    smooth = smooth if release == "0.1" else equilibrated(smooth)
    # On an unbounded game the subgradient method can spiral away.
    return smooth if kind == "bilinear game" or geometry.is_bounded is False else with_fallback(smooth)


def default_wrapper(optimizer: Method) -> Method:
    """How a run drives an optax optimizer that knows no constraints."""
    return projected(optimizer)
