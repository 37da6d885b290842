"""Ready-made problems. Each has `.known`, with its solution and constants where they exist.

The random ones take a PRNG key first, so that `sweep` can make its instances from keys.
"""

from adajax.problems.gallery.bilinear import bilinear_game, matrix_game, random_matrix_game
from adajax.problems.gallery.classification import logistic_regression, svm
from adajax.problems.gallery.equilibria import braess, nash_cournot
from adajax.problems.gallery.quadratic import (
    differencing_least_squares,
    least_squares,
    nesterov_worst,
    quadratic,
    quadratic_game,
    random_least_squares,
)

__all__ = [
    "bilinear_game",
    "braess",
    "differencing_least_squares",
    "least_squares",
    "logistic_regression",
    "matrix_game",
    "nash_cournot",
    "nesterov_worst",
    "quadratic",
    "quadratic_game",
    "random_least_squares",
    "random_matrix_game",
    "svm",
]
