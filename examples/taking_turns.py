"""What the wrappers for training do to plain SGD on f = xy, whose equilibrium is at 0."""

import numpy as np
import optax

import adajax

from output import panels, save


def main(rounds=120):
    game, sgd = adajax.MinMax(lambda x, y: x * y, 1.0, 1.0), optax.sgd(0.2)
    methods = {
        "simultaneous": (sgd, rounds),
        "alternating": (adajax.alternating((sgd, sgd)), 2 * rounds),
        "optimistic": (adajax.optimistic(sgd), rounds),
        "alternating, averaged": (adajax.averaged(adajax.alternating((sgd, sgd)), 0.995), 2 * rounds),
    }
    figure, axes = panels(4, width=3.5)
    distances = {}
    for ax, (name, (method, steps)) in zip(axes, methods.items(), strict=True):
        run = adajax.solve(game, method, max_steps=steps, tol=0, record_every=1, record_params=True)
        distances[name] = float(np.hypot(*run.params))
        print(f"{name}: {distances[name]:.2f} from the equilibrium")
        ax.plot(*(np.append(1, path) for path in run.history.params))
        ax.plot(1, 1, "ko", 0, 0, "rx")
        ax.set(title=name, xlabel="x", ylabel="y", xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
    save(figure, "taking_turns")
    return distances


if __name__ == "__main__":
    main()
