"""Sweeps and updates against loops written by hand, in float32, on one device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adajax
from adajax import problems, sets

from by_hand import extragradient_by_hand, products_alone
from harness import main, race, report, seconds

sweep = functools.partial(adajax.sweep, mesh=None if jax.device_count() == 1 else jax.make_mesh((1,), ("runs",)))


def games(count, size):
    """Payoffs, and 16 step sizes up to about 1/‖A‖."""
    return jax.random.normal(jax.random.key(0), (count, size, size)), jnp.logspace(-2, 0, 16) / (2.2 * size**0.5)


def our_sweep(payoffs, rates, steps, problem=problems.matrix_game, **options):
    options = dict(tol=0) | options
    grid = {"learning_rate": rates}
    return sweep(problem, adajax.extragradient, instances=payoffs, grid=grid, max_steps=steps, **options).params


def check_equal(ours, theirs):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), ours, theirs)


def simplex_games():
    for count, size, steps, target in ((64, 8, 1000, 12), (64, 10, 1000, 12), (32, 100, 400, 25)):
        payoffs, rates = games(count, size)
        by_hand = extragradient_by_hand(optax.projections.projection_simplex, steps)
        (ours, _, a), (theirs, _, b) = race(
            functools.partial(our_sweep, payoffs, rates, steps), functools.partial(by_hand, payoffs, rates), repeats=3
        )
        check_equal(a, b)
        work = f"16 × {count} games of {size} × {size}: speed-up over optax's projection"
        report(work, theirs / ours, target, detail=f"{ours:.3f} s against {theirs:.3f} s")


def bare_products(steps=400):
    for count, size, target in (32, 12, 1.5), (32, 100, 1.25), (2, 1000, 1.3):
        payoffs, rates = games(count, size)
        # At this scale the values neither overflow nor turn denormal.
        scaled = payoffs / jnp.linalg.norm(payoffs, 2, axis=(1, 2), keepdims=True)
        (ours, _, a), (bare, _, b) = race(
            functools.partial(our_sweep, payoffs, rates, steps),
            functools.partial(products_alone(steps), scaled, jnp.ones(16)),
            repeats=9,
        )
        check_equal(a, extragradient_by_hand(optax.projections.projection_simplex, steps)(payoffs, rates))
        assert np.isfinite(b).all()
        work = f"16 × {count} games of {size} × {size}: time over the bare products"
        report(work, ours / bare, target, at_most=True, detail=f"{ours:.3f} s against {bare:.3f} s")


def box_game(payoff):
    box, start = sets.Box(-1, 1), (np.full(100, 0.01), np.full(100, 0.01))
    return problems.bilinear_game(-payoff, x_domain=box, y_domain=box, start=start)


def box_games(steps=1000):
    payoffs, rates = games(32, 100)
    by_hand = extragradient_by_hand(lambda x: jnp.clip(x, -1, 1), steps)
    (ours, _, a), (theirs, _, b) = race(
        lambda: our_sweep(payoffs, rates, steps, box_game), lambda: by_hand(payoffs, rates), repeats=15
    )
    check_equal(a, b)
    work = "16 × 32 box-constrained games: time over a loop by hand"
    report(work, ours / theirs, 1.15, at_most=True, detail=f"{ours:.3f} s against {theirs:.3f} s")


def adagrad_update():
    grads = jax.random.normal(jax.random.key(0), (10_000_000,))

    def stepper(optimizer):
        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params, state, grads):
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        carry = [jnp.zeros_like(grads), optimizer.init(grads)]

        def advance():
            carry[:] = step(*carry, grads)
            return carry

        return advance

    (ours, _, a), (theirs, _, b) = race(
        stepper(adajax.adagrad_diagonal(diameter=0.1, average=None)),
        stepper(optax.adagrad(0.1, initial_accumulator_value=0, eps=0)),
        repeats=41,
    )
    check_equal(a[0], b[0])
    work = "adagrad_diagonal on 10 million parameters: time over optax.adagrad"
    report(work, ours / theirs, 1.15, at_most=True, detail=f"{1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms")


def checks(steps=1000):
    run = functools.partial(our_sweep, *games(32, 100), steps)
    (plain, _, a), *others = race(run, lambda: run(record_every=50), lambda: run(tol=1e-12, check_every=50), repeats=9)
    for name, (time, _, b) in zip(("history", "a certificate check"), others, strict=True):
        check_equal(a, b)
        report(f"{name} every 50 steps: time over none", time / plain, 1.1, at_most=True, detail=f"{time:.3f} s")


def compiling():
    payoffs, rates = games(32, 100)
    grid = {"learning_rate": np.asarray(rates)}
    for steps in (2000, 100_003):

        def ours(steps=steps):
            options = dict(grid=grid, max_steps=steps, tol=0)
            return jax.jit(lambda p: sweep(problems.matrix_game, adajax.extragradient, instances=p, **options)).lower(
                payoffs
            )

        def theirs(steps=steps):
            return extragradient_by_hand(optax.projections.projection_simplex, steps).lower(payoffs, rates)

        def from_cold(lower):
            jax.clear_caches()
            return seconds(lambda: lower().compile())[0]

        a, b = np.min([(from_cold(ours), from_cold(theirs)) for _ in range(3)], axis=0)
        work = f"tracing and compiling {steps:,} steps: time over the loop by hand"
        report(work, a / b, 2.5, at_most=True, detail=f"{a:.2f} s against {b:.2f} s")


if __name__ == "__main__":
    main(simplex_games, bare_products, box_games, adagrad_update, checks, compiling)
