"""Ready-made problems: common models, and standard tests for optimisation methods.

Each problem's `known` attribute holds its solution and constants, as far as they are known. The random problems take
a PRNG key as their first argument, so you can pass one to `sweep` with an array of keys as the `instances`.
"""

from adajax.problems.gallery.bilinear import bilinear_game, matrix_game, random_matrix_game
from adajax.problems.gallery.classification import logistic_regression, svm
from adajax.problems.gallery.equilibria import braess, nash_cournot
from adajax.problems.gallery.normal_form import normal_form_game
from adajax.problems.gallery.penalized import lasso, matrix_completion, total_variation_denoising
from adajax.problems.gallery.programs import linear_program, quadratic_program
from adajax.problems.gallery.quadratic import (
    differencing_least_squares,
    least_squares,
    nesterov_worst,
    quadratic,
    quadratic_game,
    random_least_squares,
)
from adajax.problems.sequential.problem import sequential_game
from adajax.problems.sequential.rules import kuhn_poker, leduc_poker, liars_dice

__all__ = [
    "bilinear_game",
    "braess",
    "differencing_least_squares",
    "kuhn_poker",
    "lasso",
    "least_squares",
    "leduc_poker",
    "liars_dice",
    "linear_program",
    "logistic_regression",
    "matrix_completion",
    "matrix_game",
    "nash_cournot",
    "nesterov_worst",
    "normal_form_game",
    "quadratic",
    "quadratic_game",
    "quadratic_program",
    "random_least_squares",
    "random_matrix_game",
    "sequential_game",
    "svm",
    "total_variation_denoising",
]
