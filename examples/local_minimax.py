"""Follow-the-Ridge converges to local minimax points, and only to those (Wang, Zhang and Ba, 2020)."""

import adajax

from output import panels, save

GAMES = {
    "g1: 0 is a local minimax": lambda x, y: -3 * x**2 - y**2 + 4 * x * y,
    "g2: 0 is not": lambda x, y: 3 * x**2 + y**2 + 4 * x * y,
}


def main(steps=400):
    builders = adajax.gda, adajax.extragradient, adajax.follow_the_ridge
    methods = {build.__name__: build(0.05, average=None) for build in builders}
    figure, axes = panels(2)
    outcomes = []
    for ax, (title, function) in zip(axes, GAMES.items(), strict=True):
        game = adajax.MinMax(function, 5.0, 7.0)
        comparison = adajax.compare(game, methods, max_steps=steps, tol=0, record_every=1, record_params=True)
        outcomes.append({name: float(run.residual) for name, run in comparison.items()})
        print(f"{title}. ‖F‖ at the end:", ", ".join(f"{name} {size:.0e}" for name, size in outcomes[-1].items()))
        adajax.plot.trajectory(comparison, problem=game, limit=15, ax=ax).set(title=title)
        ax.get_legend().set_loc("lower right")
    save(figure, "local_minimax")
    return outcomes


if __name__ == "__main__":
    main()
