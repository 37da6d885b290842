"""Three factories share the limits on pollution at two points of a river (Haurie and Krawczyk, 1997).

The multiplier of a limit is the tax on each unit of pollution that would make the factories keep it by themselves.
"""

import functools

import numpy as np

import adajax
from adajax import sets

from output import panels, save

LINEAR_COSTS, QUADRATIC_COSTS = (0.1, 0.12, 0.15), (0.01, 0.05, 0.01)


def loss(factory, outputs):
    price = 3 - 0.01 * sum(outputs)
    return outputs[factory] * (LINEAR_COSTS[factory] + QUADRATIC_COSTS[factory] * outputs[factory] - price)


def basin(limit):
    pollution = {
        "upstream": adajax.LinearConstraint([3.25, 1.25, 4.125], upper=limit),
        "downstream": adajax.LinearConstraint([2.2915, 1.5625, 2.8125], upper=100),
    }
    losses = [functools.partial(loss, factory) for factory in range(3)]
    return adajax.Game(losses, [0, 0, 0], sets.NonNegative(), constraints=pollution)


def main(count=41):
    limits = np.linspace(40, 160, count)
    result = adajax.path(basin, limits)
    print(result[count // 2])
    figure, axes = panels(3, width=3.8)
    for factory in range(3):
        axes[0].plot(limits, result.params[factory], label=f"factory {factory + 1}")
        axes[1].plot(limits, -result.losses[factory])
    for name, style in ("upstream", "k-"), ("downstream", "k--"):
        axes[2].plot(limits, result.multipliers[name], style, label=name)
    for ax, name in zip(axes, ("output", "profit before tax", "tax on pollution"), strict=True):
        ax.set(xlabel="upstream limit", ylabel=name)
    for ax in axes[0], axes[2]:
        ax.legend()
    save(figure, "river_basin")
    return limits, result


if __name__ == "__main__":
    main()
