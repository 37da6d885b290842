"""Figures from the results of runs. They need matplotlib. Each function returns the axes that it drew on."""

from adajax.plot.figures import convergence, step_sensitivity, trajectory

__all__ = ["convergence", "step_sensitivity", "trajectory"]
