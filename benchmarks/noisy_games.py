"""Noisy games in float32: the default against extragradient at its best c/√t, and against Adam for each player."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import adajax
from adajax import schedules, sets

from harness import main, option, report

STEPS, REPEATS, EXAMPLES = 20_000, 4, 16
DOMAINS = {"unbounded": None, "box": sets.Box(-1, 1), "ball": sets.Ball(1), "simplex": sets.Simplex()}
ROUNDING = 1e-6  # smaller distances count as equal
NOISES = "additive", "multiplicative", "minibatch"


def planted(rng, domain, size):
    """A solution for both players, and the slopes that hold it on the boundary."""
    point, is_held = rng.normal(size=(2, size)), np.arange(size) < rng.integers(size // 2 + 1)
    slopes = is_held * rng.uniform(0.1, 1, (2, size))
    if domain == "unbounded":
        return point * rng.choice([0, 1, 10]), 0 * slopes
    if domain == "box":
        return np.where(is_held, np.sign(point), np.tanh(point) / 2), -np.sign(point) * slopes
    if domain == "ball":
        point /= np.linalg.norm(point, axis=1, keepdims=True)
        return (point, -point / 2) if rng.random() < 0.5 else (point / 2, 0 * slopes)
    weights = np.where(is_held, 0, 1 + np.abs(point))
    return weights / weights.sum(axis=1, keepdims=True), slopes


def random_game(rng, domain, size, noise, is_bilinear, is_far):
    """The data of `game`. The matrix has a norm of about 2, and the payoff is then scaled by 1e-3, 1 or 1e3."""
    solution, slopes = planted(rng, domain, size)
    distance = (30 if is_far else 0.3) * rng.uniform(0.5, 2)
    start = solution + distance * rng.normal(size=(2, size)) / (1 if domain == "unbounded" else size**0.5)
    errors = [rng.normal(size=(EXAMPLES, *shape)) / size**0.5 for shape in ((size, size), (2, size))]
    return dict(
        matrix=rng.normal(size=(size, size)) / size**0.5,
        curvature=0.0 if is_bilinear else 10 ** rng.uniform(-2, 0.5),
        solution=solution,
        slopes=slopes,
        start=start * (rng.choice([1, 0, 1e-4], (2, 1), p=[0.7, 0.15, 0.15]) if solution.any() else 1),
        noise=10 ** rng.uniform(-1.5, 0.5) * (np.array(NOISES) == noise),
        examples=tuple(own - own.mean(axis=0) for own in errors),
        scale=rng.choice([1e-3, 1, 1e3]),
    )


def random_games(domain, size, seed):
    """One game of each kind, as `instances`."""
    rng, kinds = np.random.default_rng([seed, size]), itertools.product(NOISES, (True, False), (False, True))
    games = [random_game(rng, domain, size, *kind) for kind in kinds]
    return jax.tree.map(lambda *leaves: np.array(leaves, np.float32), *games)


def payoff(x, y, data):
    (u, v), slopes = jnp.stack([x, y]) - data["solution"], data["slopes"]
    value = u @ data["matrix"] @ v + data["curvature"] * (u @ u - v @ v) / 2 + slopes[0] @ u - slopes[1] @ v
    return data["scale"] * value


def noisy_payoff(x, y, key, data):
    size, (first, second) = len(x), jax.random.split(key)
    shifts, matrix = jnp.split(jax.random.normal(first, (2 + size, size)) / size**0.5, [2])
    rows = jax.random.bits(second, (2,)) % EXAMPLES
    matrices, offsets = (own[rows].mean(axis=0) for own in data["examples"])
    errors = shifts[0] @ x + shifts[1] @ y, x @ matrix @ y, x @ matrices @ y + offsets[0] @ x + offsets[1] @ y
    return payoff(x, y, data) + data["scale"] * data["noise"] @ jnp.stack(errors)


def game(domain, data):
    return adajax.MinMax(payoff, *data["start"], DOMAINS[domain], DOMAINS[domain], (data,), estimate=noisy_payoff)


def distance(point, instance):
    return {"distance": jnp.linalg.norm(jnp.stack(point) - instance["solution"])}


def distances(domain, games, method=None, steps=STEPS, **options):
    """The root mean square over the repeats, for each game and grid point. A run that overflows is infinitely far."""
    options |= dict(instances=games, key=jax.random.key(0), repeats=REPEATS, metrics=distance, tol=0, max_steps=steps)
    result = adajax.sweep(functools.partial(game, domain), method, **options)
    found = np.where(result.status == adajax.Status.NON_FINITE, np.inf, np.float64(result.metrics["distance"]))
    return np.sqrt(np.mean(found**2, axis=1))


def tuned_distances(domain, games, steps=STEPS):
    """Those of extragradient at each game's best c/√t. Neighbouring c differ by a factor of 2.2."""

    def method(c, instance):
        return adajax.extragradient(schedules.inverse_sqrt(c / instance["scale"]))

    return distances(domain, games, method, steps, grid={"c": np.geomspace(0.003, 30, 13)}).min(axis=1)


def start_distances(domain, games):
    starts = games["start"] if DOMAINS[domain] is None else jax.vmap(jax.vmap(DOMAINS[domain].project))(games["start"])
    return np.linalg.norm(starts - games["solution"], axis=(1, 2))


def generated():
    found = []
    for domain, size in itertools.product(DOMAINS, (2, 6, 20)):
        games = random_games(domain, size, option("--seed", 1))
        found.append([distances(domain, games), tuned_distances(domain, games), start_distances(domain, games)])
        ours, tuned, start = np.maximum(found[-1], ROUNDING)
        print(f"  {domain}, {size} × {size}: {np.round(ours / tuned, 2)}", flush=True)
    ours, tuned, start = np.maximum(np.hstack(found), ROUNDING)
    report(f"{len(ours)} games: at least as near as tuned extragradient", 100 * np.mean(ours <= tuned), 80, unit="%")
    report("  median distance over its distance", np.median(ours / tuned))
    report("  the largest", np.max(ours / tuned), 3, at_most=True, detail=f"{np.sum(ours > 3 * tuned)} are above 3x")
    report("  farther than both it and the start", np.sum(ours > np.maximum(tuned, start)), 0, at_most=True, unit="")


def robust_fit(features, labels, price):
    """A logistic fit against an adversary who reweights the examples, and the worst loss of any weights."""
    count = len(labels)
    signed = np.c_[features, np.ones(count)] * np.where(labels % 2, 1, -1)[:, None]

    def regularizers(w, shares):
        return 0.005 * w @ w - price * count * jnp.sum((shares - 1 / count) ** 2)

    def loss(w, shares, signed):
        return shares @ jax.nn.softplus(-signed @ w) + regularizers(w, shares)

    def on_a_batch(w, shares, key, signed):
        rows = jax.random.randint(key, (32,), 0, count)
        return count * jnp.mean(shares[rows] * jax.nn.softplus(-signed[rows] @ w)) + regularizers(w, shares)

    def worst_loss(w):
        return loss(w, sets.Simplex().project(jax.nn.softplus(-signed @ w) / (2 * price * count)), signed)

    parts = np.zeros(signed.shape[1]), np.full(count, 1 / count), None, sets.Simplex(), (signed,)
    return adajax.MinMax(loss, *parts, estimate=on_a_batch), adajax.MinMax(loss, *parts), worst_loss


def adam_for_each(weights_rate, shares_rate):
    rates = (optax.cosine_decay_schedule(rate, STEPS) for rate in (weights_rate, shares_rate))
    return optax.partition(dict(enumerate(map(optax.adam, rates))), (0, 1))


def robust_learning():
    """The default's constants were chosen on these fits, among other games."""
    loaders = {"breast cancer": datasets.load_breast_cancer, "wine": datasets.load_wine, "iris": datasets.load_iris}
    rates = {"weights_rate": np.geomspace(1e-4, 1, 5), "shares_rate": np.geomspace(1e-6, 1e-2, 5)}
    for (name, load), price in itertools.product(loaders.items(), (0.1, 1)):
        with jax.enable_x64():
            _, exact, worst_loss = robust_fit(*load(return_X_y=True), price)
            least = float(worst_loss(adajax.solve(exact).params[0]))
        noisy, _, worst_loss = robust_fit(*load(return_X_y=True), price)
        options = dict(key=jax.random.key(0), repeats=3, tol=0, max_steps=STEPS)
        options["metrics"] = lambda point, worst_loss=worst_loss, least=least: {"excess": worst_loss(point[0]) - least}
        ours = adajax.sweep(noisy, **options).metrics["excess"].mean()
        theirs = np.nanmin(adajax.sweep(noisy, adam_for_each, grid=rates, **options).metrics["excess"].mean(axis=0))
        work, detail = f"robust fit to {name}, price {price}: excess over Adam's", f"{ours:.1e} against {theirs:.1e}"
        report(work, ours / theirs, 1, at_most=True, detail=detail)


if __name__ == "__main__":
    main(generated, robust_learning)
