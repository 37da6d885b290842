"""A small gradient says little along a direction that is far flatter than any single variable.

The estimate of the error assumes that there is no such direction, and rounding can hide the slope along one. So before
a minimisation converges without a proof, the `screen` checks that assumption. If it is in doubt, the `probe` looks for
a lower value, by Newton's method (`descent`) on the problem's `merit`.
"""
