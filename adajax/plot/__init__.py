"""Figures from the results of runs. They need matplotlib. Each function returns the axes that it drew on."""

from adajax.plot.curves import convergence, profile
from adajax.plot.paths import path, trajectory
from adajax.plot.sensitivity import step_sensitivity

__all__ = ["convergence", "path", "profile", "step_sensitivity", "trajectory"]
