"""Gradient descent-ascent, and the operator of a game."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from adajax._base import players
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


def game_gradient(f: Any) -> Callable[..., Point]:
    """Returns the operator `F(point, *args)` of a game, for use in your own loop.

    It holds each player's gradient of its own loss, so a descent step along F moves every player to its advantage.
    For a zero-sum function that is (∇ₓf, −∇ᵧf).

    Args:
        f: The function `f(x, y, *args)` that x minimises and y maximises. Or a tuple or dict with a
            `loss(point, *args)` for each player, as in `Game`.

    Examples:
        >>> print(*adajax.game_gradient(lambda x, y: x * y)((2.0, 3.0)))
        3.0 -2.0
        >>> print(*adajax.game_gradient((lambda z: z[0] * z[1], lambda z: z[1] ** 2))((2.0, 3.0)))
        3.0 6.0
    """
    if not callable(f):
        losses = players.checked_functions(f, "f")
        return lambda point, *args, **kwargs: players.own_gradients(losses, "f", point, *args, **kwargs)[1]

    def operator(point: tuple[Point, Point], *args: Any, **kwargs: Any) -> tuple[Point, Point]:
        if not (isinstance(point, tuple | list) and len(point) == 2):
            raise TypeError("A game's operator takes one pair: call it as `F((x, y), *args)`.")
        gx, gy = jax.grad(f, argnums=(0, 1))(*point, *args, **kwargs)
        return gx, optax.tree.scale(-1, gy)

    return operator
