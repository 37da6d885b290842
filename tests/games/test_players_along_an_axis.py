"""`Game(..., axis=0)`, against closed forms and against the same game with a function for each player."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Game, penalties, sets
from adajax.problems import axis

from helpers import assert_close, assert_identical


def firms(q, costs):
    return q * (costs + q.sum() - 100)


def market(costs, capacities=100.0, **options):
    return Game(firms, jnp.ones(len(costs)), sets.Box(0, capacities), (costs,), axis=0, **options)


def outputs(costs, capacities=100.0):
    """Each firm makes the price less its cost, within its capacity. Bisection finds the price."""
    low, high = 0.0, 100.0
    for _ in range(100):
        price = (low + high) / 2
        made = np.clip(price - costs, 0, capacities)
        low, high = (price, high) if price < 100 - made.sum() else (low, price)
    return made


def test_a_thousand_firms():
    for rng in map(np.random.default_rng, range(3)):
        costs, capacities = rng.uniform(10, 11, 1000), rng.uniform(0.05, 0.5, 1000)
        found, expected = adajax.solve(market(costs, capacities)), outputs(costs, capacities)
        assert found.converged and np.abs(found.params - expected).max() < 1e-3 * expected.max()
        assert_close(found.losses, firms(expected, costs), 1e-3)
        assert found.regrets.shape == (1000,) and 0 <= found.regrets.min() <= found.regrets.sum() <= found.gap < 0.1
    assert "player 7: loss" in repr(found) and "and 992 more" in repr(found)


def test_a_price_that_sums_many_outputs_has_all_their_rounding():
    """Responses to random signs cancel in that sum. The run would then wait for digits that it cannot have."""
    for rng in map(np.random.default_rng, range(4)):
        costs = rng.uniform(10, 20, 300)
        game = Game(lambda q, c: q * (c - 5000 * q.sum() ** (-1 / 1.1)), np.ones(300), sets.Box(0, 1e3), costs, axis=0)
        found = adajax.solve(game, max_steps=1000)
        assert found.converged and found.state.stage_name == "opening extragradient"
        q = np.asarray(found.params, float)
        margins = costs - 5000 * q.sum() ** (-1 / 1.1) * (1 - q / q.sum() / 1.1)
        assert np.abs(np.minimum(q, margins)).max() < 1e-3


RNG = np.random.default_rng(0)
PULL, TOTALS, WEIGHTS = RNG.normal(size=(4, 3)), RNG.uniform(1, 2, 4), RNG.uniform(0.1, 1, (4, 3))


def crowding(x):
    return jnp.sum(x * (x.sum(axis=0) + PULL), axis=1)


def crowding_in_any_shape(x):
    return crowding(x.reshape(4, -1))


class Cube:
    def project(self, x):
        return jnp.clip(x, 0, 1) * (x.shape == (3,))


# What all players get, and what player i gets.
DOMAINS = {
    "simplices": (sets.Simplex(), None, lambda i: (sets.Simplex(), None)),
    "budgets": (sets.Simplex(TOTALS, axis=1), None, lambda i: (sets.Simplex(TOTALS[i]), None)),
    "floors": (
        sets.FlooredSimplex(WEIGHTS / 4, TOTALS, axis=-1),
        None,
        lambda i: (sets.FlooredSimplex(WEIGHTS[i] / 4, TOTALS[i]), None),
    ),
    "sections": (sets.BoxSection(0, 1, WEIGHTS, 0.3), None, lambda i: (sets.BoxSection(0, 1, WEIGHTS[i], 0.3), None)),
    "balls": (sets.Ball(0.5), None, lambda i: (sets.Ball(0.5), None)),
    "a user's set": (Cube(), None, lambda i: (Cube(), None)),
    "logit": (sets.Simplex(), penalties.Entropy(WEIGHTS), lambda i: (sets.Simplex(), penalties.Entropy(WEIGHTS[i]))),
    "fees in balls": (sets.Ball(0.5), penalties.L1(WEIGHTS), lambda i: (sets.Ball(0.5), penalties.L1(WEIGHTS[i]))),
    "ridge in l1 balls": (sets.L1Ball(1), penalties.SquaredL2(2), lambda i: (sets.L1Ball(1), penalties.SquaredL2(2))),
    "fees": (sets.Box(-1, WEIGHTS), penalties.L1(0.2), lambda i: (sets.Box(-1, WEIGHTS[i]), penalties.L1(0.2))),
}


def both_forms(name):
    domain, penalty, of_player = DOMAINS[name]
    domains, own_penalties = zip(*map(of_player, range(4)), strict=True)
    losses = [lambda x, i=i: crowding(jnp.stack(x))[i] for i in range(4)]
    along = Game(crowding, WEIGHTS, domain, penalties=penalty, axis=0)
    return along, Game(losses, tuple(WEIGHTS), domains, penalties=own_penalties)


@pytest.mark.parametrize("name", DOMAINS)
def test_it_is_the_game_with_a_function_for_each_player(name):
    def measured(game):
        x = game.domain.project(game.x0)
        return x, game.operator(x), game.losses_at(x), game.regrets(x), game.residual(x)

    along, apart = (jax.jit(lambda game=game: measured(game))() for game in both_forms(name))
    for found, expected in zip(along, apart, strict=True):
        np.testing.assert_allclose(found, np.array(expected), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["budgets", "fees in balls", "logit"])
def test_its_answer_leaves_no_regret_in_that_game(name):
    along, apart = both_forms(name)
    found = adajax.solve(along)
    assert found.converged and jax.jit(apart.gap)(tuple(found.params)) < 1e-3


def test_a_point_of_several_arrays_with_an_aux_and_a_shared_capacity():
    def losses(x):
        return firms(x["q"], np.array([10, 20, 30])) + jnp.sum((x["mix"] - PULL[:3]) ** 2, axis=1), x["q"].sum()

    domain = sets.Product({"q": sets.NonNegative(), "mix": sets.Simplex()})
    pipeline = [adajax.Constraint(lambda x: x["q"].sum(), upper=45)]
    start = {"q": np.ones(3), "mix": np.zeros((3, 3))}
    found = adajax.solve(Game(losses, start, domain, has_aux=True, constraints=pipeline, axis=0))
    assert found.converged and found.losses.shape == found.regrets.shape == (3,)
    assert_close((found.params["q"], found.multipliers, found.aux), [25, 15, 5, 20, 45], 1e-3)
    assert_close(found.params["mix"], sets.Simplex(axis=1).project(PULL[:3]), 1e-3)


def test_only_a_player_whose_loss_is_not_convex_loses_its_bound():
    game = Game(lambda x: np.array([1, -1, 1]) * x**2 + x * x.sum() / 10, np.zeros(3), sets.Box(-1, 1), axis=0)
    assert np.isinf(game.regrets(np.zeros(3))).tolist() == [False, True, False]


def test_players_take_turns_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(axis, "_ENTRIES_AT_ONCE", 70)
    costs, q = np.arange(7.0), np.linspace(1, 30, 7)
    game, slopes = market(costs), costs + q.sum() + q - 100
    assert "scan" in str(jax.make_jaxpr(game.operator)(q))
    assert_close((game.operator(q), game.losses_at(q)), [*slopes, *firms(q, costs)], 1e-3)
    assert_close(jax.jit(game.regrets)(q), slopes * q, 1e-3)


def test_sweeps_and_derivatives():
    costs = np.array([[10.0, 20, 30], [10, 10, 10]])
    table = adajax.sweep(market, instances=costs).to_pandas()
    assert_close(table.loss_2.to_numpy(), [-100, -(22.5**2)], 0.1)
    assert_close(jax.jacobian(lambda costs: adajax.solve(market(costs)).params)(costs[0]), 1 / 4 - np.eye(3), 1e-3)


@pytest.mark.parametrize("start", [TOTALS, WEIGHTS])
def test_a_saved_run_goes_on_where_it_was(start):
    game = pickle.loads(pickle.dumps(Game(crowding_in_any_shape, start, sets.Box(-1, 1), axis=0)))
    paused = pickle.loads(pickle.dumps(adajax.solve(game, max_steps=3)))
    assert_identical(adajax.solve(game, resume=paused).params, adajax.solve(game).params)


def test_noisy_losses():
    def estimate(q, key, costs, *, step):
        return firms(q[:, 0], costs + jax.random.normal(key, costs.shape) / (1 + step))

    costs = np.array([10.0, 20, 30])
    game = Game(None, np.ones((3, 1)), sets.Box(0, 100), (costs,), estimate=estimate, axis=0)
    assert_close(adajax.solve(game, key=jax.random.key(0), max_steps=3000).params, outputs(costs), 0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Game(jnp.square, np.ones(3)), "pass `axis=0`"),
        (lambda: Game(jnp.square, np.ones((2, 3)), axis=1), "`axis` must be None or 0"),
        (lambda: Game([jnp.square] * 2, np.ones(2), axis=0), "`losses` is one object"),
        (lambda: Game(jnp.square, 1.0, axis=0), "`x0` has shapes"),
        (lambda: Game(jnp.square, (np.ones(2), np.ones(3)), axis=0), "`x0` has shapes"),
        (lambda: Game(crowding, WEIGHTS, sets.Simplex(axis=0), axis=0), "that of the players"),
        (lambda: Game(crowding, WEIGHTS, [sets.Simplex()] * 4, axis=0), "`domains` is one object"),
        (lambda: Game(crowding, WEIGHTS, penalties=penalties.TotalVariation(1), axis=0), "a term for each entry"),
        (
            lambda: Game(crowding, WEIGHTS, sets.Ball(1), penalties=penalties.Entropy(1), axis=0),
            "Ball.*for each player",
        ),
        (lambda: adajax.solve(Game(jnp.sum, np.ones(3), axis=0)), "a loss for each of the 3 players"),
        (lambda: adajax.solve(market(np.ones(2)), adajax.competitive_gradient(0.1)), "competitive_gradient"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
