"""f = xy from (1, 1): descent-ascent spirals out, and looking ahead turns the spiral inward."""

import jax.numpy as jnp

import adajax

from output import panels, save


def main(rate=0.2, steps=200):
    game = adajax.MinMax(jnp.multiply, 1.0, 1.0)
    builders = adajax.gda, adajax.extragradient, adajax.optimistic_gda, adajax.proximal_point
    methods = {build.__name__: build(rate, average=None) for build in builders}
    comparison = adajax.compare(game, methods, max_steps=steps, tol=0, record_every=2, record_params=True)
    print(comparison)  # in this game the residual is the distance to the saddle

    figure, (left, right) = panels(2)
    adajax.plot.trajectory(comparison, problem=game, limit=2.5, ax=left).get_legend().remove()
    adajax.plot.convergence(comparison, ax=right).set(xscale="linear", ylabel="distance to the saddle")
    save(figure, "bilinear_spiral")
    return comparison


if __name__ == "__main__":
    main()
