"""A certified fit, a game, and a comparison of tuned methods with those that need no step size."""

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import adajax
from adajax import problems, sets

from output import panels, save


def main(games=32, size=100, steps=1000):
    features, labels = load_breast_cancer(return_X_y=True)
    fit = adajax.solve(problems.logistic_regression(scale(features), labels, sets.L1Ball(10.0)))
    print(f"l1-constrained logistic regression, {np.count_nonzero(fit.params)} of 30 features used\n{fit}\n")

    game = adajax.solve(problems.matrix_game([[3, -1, 0], [-2, 4, 1]]))
    print(f"A matrix game, with the strategies {game.params[0]} and {game.params[1]}\n{game}\n")

    methods = {
        "extragradient, tuned": (adajax.extragradient, {"learning_rate": np.logspace(-3, 0, 16)}),
        "ada_peg": adajax.ada_peg(),
        "adaprox": adajax.adaprox(),
        "default": None,
    }
    payoffs = jax.random.normal(jax.random.key(0), (games, size, size))
    comparison = adajax.compare(
        problems.matrix_game, methods, instances=payoffs, max_steps=steps, tol=0, record_every=10
    )
    print(comparison)

    def bound(steps):
        """The median over the games."""
        each = (problems.matrix_game(payoff) for payoff in payoffs)
        return np.median(
            [adajax.guarantee(adajax.extragradient(1 / g.known.lipschitz), g, steps) for g in each], axis=0
        )

    figure, (left, right) = panels(2)
    adajax.plot.convergence(comparison, bound={"extragradient's theorem, at η = 1/β": bound}, ax=left)
    adajax.plot.step_sensitivity(comparison, ax=right).get_legend().remove()
    figure.suptitle(f"{games} random {size} × {size} games")
    save(figure, "quickstart")
    return fit, game, comparison


if __name__ == "__main__":
    main()
