"""From an uneven start, both players end up playing each move a third of the time."""

import adajax
from adajax import problems

from output import panels, save


def main(steps=2000):
    game = problems.matrix_game([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], start=([0.7, 0.2, 0.1], [0.1, 0.3, 0.6]))
    methods = {"ada_extragradient": adajax.ada_extragradient(), "ada_peg": adajax.ada_peg()}
    comparison = adajax.compare(game, methods, max_steps=steps, tol=0, record_every=2, record_params=True)
    print(comparison)
    row, column = comparison["ada_extragradient"].params
    print(f"Row player {row}, column player {column}")

    figure, (left, right) = panels(2)
    history = comparison["ada_extragradient"].history
    left.semilogx(history.steps, history.params[0], label=["rock", "paper", "scissors"])
    left.set(xlabel="operator calls", ylabel="the row player's mean strategy")
    left.legend()
    adajax.plot.convergence(comparison, ax=right)
    save(figure, "rock_paper_scissors")
    return comparison


if __name__ == "__main__":
    main()
