"""Bounds on the error of a point, and the tests that decide whether a run has converged."""
