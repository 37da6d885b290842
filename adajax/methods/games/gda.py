"""Gradient descent-ascent, and the operator of a game."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from adajax._base.trees import Point
from adajax.methods.core.averaging import Average
from adajax.methods.core.protocol import Method, build
from adajax.methods.descent.gradient_descent import GradientDescent
from adajax.penalties.composite import penalized


def gda(
    learning_rate: optax.ScalarOrSchedule, *, domain: Any = None, average: Average = "uniform", penalty: Any = None
) -> Method:
    """Gradient descent-ascent, the simplest method for a game: `gradient_descent` on its operator.

    The last iterate may spiral away from the solution, so the answer is the mean. At η = R/(G√T) the duality gap
    of the mean is at most RG/√T.

    Args:
        learning_rate: The step size η, as a number or as a schedule that counts iterations.
        domain: A set to stay in. Under `solve` and `sweep`, give it to the problem instead.
        average: The answer: a `"uniform"`, `"step"` or `"linear"` mean, or the last iterate (`"last"` or None).
        penalty: A penalty to add to the objective. Under `solve` and `sweep`, give it to the problem instead.

    Examples:
        >>> game = problems.matrix_game([[2, -1], [-1, 1]])
        >>> print(adajax.solve(game, adajax.gda(0.01), tol=0.05).converged)
        True
    """
    return build(DescentAscent(learning_rate, domain=penalized(domain, penalty), average=average))


class DescentAscent(GradientDescent):
    name = "gda"


def game_gradient(f: Callable[..., jax.Array]) -> Callable[..., tuple[Point, Point]]:
    """Returns the operator `F((x, y), *args) = (∇ₓf, −∇ᵧf)` of a game, for use in your own loop.

    A descent step along F moves x to lower f and y to higher f.

    Args:
        f: The function `f(x, y, *args)` that x minimises and y maximises.

    Examples:
        >>> print(*adajax.game_gradient(lambda x, y: x * y)((2.0, 3.0)))
        3.0 -2.0
    """

    def operator(point: tuple[Point, Point], *args: Any, **kwargs: Any) -> tuple[Point, Point]:
        if not (isinstance(point, tuple | list) and len(point) == 2):
            raise TypeError("A game's operator takes one pair: call it as `F((x, y), *args)`.")
        gx, gy = jax.grad(f, argnums=(0, 1))(*point, *args, **kwargs)
        return gx, optax.tree.scale(-1, gy)

    return operator
