"""An equilibrium of Kuhn poker in words, and regret methods beside first-order ones on Leduc poker."""

import numpy as np

import adajax
from adajax import problems

from output import panels, save

CARDS = "jack", "queen", "king"
SITUATIONS = {
    "": "The first player opens with a bet",
    "pb": "The first player, having checked, calls a bet",
    "p": "The second player bets after a check",
    "b": "The second player calls a bet",
}


def kuhn_strategy():
    problem = problems.kuhn_poker()
    solution = adajax.solve(problem, tol=1e-4)
    print(f"Kuhn poker is worth {solution.value:.4f} to the first player, within {solution.gap:.0e}.")
    policy = problem.policy(solution.params)
    for moves, situation in SITUATIONS.items():
        chances = (f"{policy[f'{card}{moves}'][1]:4.0%} with the {name}" for card, name in enumerate(CARDS))
        print(f"{situation:<48}{', '.join(chances)}")
    return policy


def main(build=problems.leduc_poker, steps=4000, variants=("plain", "plus", "discounted", "predictive")):
    policy = kuhn_strategy()
    regret = {f"CFR, {variant}": adajax.cfr(variant) for variant in variants}
    first_order = {
        "mirror prox, tuned": (adajax.mirror_prox, {"learning_rate": np.geomspace(2, 128, 7)}),
        "ada_peg": adajax.ada_peg(),
        "auto_bilinear": adajax.auto_bilinear(),
    }
    comparison = adajax.compare(build(), regret | first_order, max_steps=steps, tol=0, record_every=steps // 100)
    print(comparison)
    figure, ax = panels(width=6.5)
    adajax.plot.convergence(comparison, ax=ax).set_title("Leduc poker")
    for line in ax.get_lines():
        line.set_linestyle("-" if line.get_label().startswith("CFR") else "--")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    save(figure, "poker")
    return policy, comparison


if __name__ == "__main__":
    main()
