"""Games of several players, against closed forms."""

import collections
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import Game, penalties, sets

from helpers import assert_close, assert_identical
from markets_and_roads import cournot, cournot_equilibrium, random_market

DUOPOLY = {"a": lambda q: q["a"] * (q["a"] + q["b"] - 9), "b": lambda q: q["b"] * (q["a"] + q["b"] - 6)}
START = {"a": 1.0, "b": 2.0}


def duopoly(**options):
    return Game(DUOPOLY, START, sets.Box(0, 10), **options)


def test_the_losses_the_regrets_and_the_result():
    game = duopoly()
    assert_close(game.operator(START), [-5, -1])
    assert_close(game.losses_at(START), [-6, -6])
    assert_close((game.regrets(START), game.gap(START)), [45, 8, 53], 1e-5)
    solution = adajax.solve(game)
    assert_close((solution.params, solution.losses), [4, 1, -16, -1], 1e-4)
    assert solution.converged and sum(solution.regrets.values()) <= solution.gap < 1e-3
    assert "player a: loss -16" in repr(solution) and "first-order equilibrium" in solution.message

    paused = pickle.loads(pickle.dumps(adajax.solve(game, max_steps=7)))
    assert_identical(adajax.solve(game, resume=paused).params, solution.params)
    assert_identical(adajax.solve(game, resume=paused.state).params, solution.params)


def test_markets_in_any_units_and_currencies():
    for rng in map(np.random.default_rng, range(20)):
        market = random_market(rng, 6)
        solution = adajax.solve(cournot(*market, stakes=10 ** rng.uniform(-4, 4, 6)))
        expected = cournot_equilibrium(*market)[0]
        assert solution.converged
        assert np.abs(solution.params - expected).max() < 2e-4 * expected.max()


def test_players_of_several_variables_in_any_units():
    losses = [lambda x, a, b, at=at: x[at] @ (a[at] @ jnp.concatenate(x) + b[at]) for at in range(3)]
    own = np.kron(np.eye(3), np.ones((2, 2)))
    for rng in map(np.random.default_rng, range(60)):
        square, units, stakes = rng.normal(size=(6, 6)), 10 ** rng.uniform(-2, 4, 6), 10 ** rng.uniform(-3, 5, 3)
        jacobian = square @ square.T / 6 + np.eye(6) / 10 + (square - square.T) * (1 - own)
        answer = rng.uniform(0.1, 1, 6) * (rng.random(6) < 0.7)
        rows = np.repeat(stakes, 2) / units
        a, b = rows[:, None] * jacobian * (1 - own / 2) / units, rows * ((answer == 0) - jacobian @ answer)
        solution = adajax.solve(
            Game(losses, [np.zeros(2)] * 3, sets.NonNegative(), (a.reshape(3, 2, 6), b.reshape(3, 2)))
        )
        assert solution.converged
        assert_close(np.concatenate(solution.params) / units, answer, 1e-3)


def test_fifty_firms():
    market = 100.0, 1.0, np.linspace(10, 16, 50)
    solution = adajax.solve(cournot(*market))
    assert solution.converged and "and 42 more" in repr(solution)
    assert_close(solution.params, cournot_equilibrium(*market)[0], 1e-3)


def test_the_derivatives_by_a_tax():
    costs = np.array([10.0, 20, 30])

    def outcome(tax):
        solution = adajax.solve(cournot(100.0, 2.0, costs + tax * np.eye(3)[0]))
        return solution.params, solution.losses[0]

    # The first firm's profit is slope·q², and q is 15.
    assert_close(jax.jacfwd(outcome)(0.0), [-3 / 8, 1 / 8, 1 / 8, 22.5], 1e-3)


def test_three_players_on_simplices_have_their_exact_regrets():
    payoffs = np.random.default_rng(1).normal(size=(3, 2, 3, 2))
    losses = [lambda x, own=own: jnp.einsum("ijk,i,j,k", own, *x) for own in payoffs]
    game = Game(losses, [np.ones(size) / size for size in (2, 3, 2)], sets.Simplex())

    def gains(x):
        replies = [[(*x[:at], pure, *x[at + 1 :]) for pure in np.eye(len(x[at]))] for at in range(3)]
        return [loss(x) - min(map(loss, own)) for loss, own in zip(losses, replies, strict=True)]

    assert_close(game.regrets(game.x0), gains(game.x0), 1e-5)
    solution = adajax.solve(game, tol=1e-4)
    assert solution.certified and sum(gains(solution.params)) <= solution.gap


def test_no_gap_is_claimed_for_a_loss_that_is_not_convex():
    """The second well of the first player is the deeper one."""
    losses = lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 0.1 * x[0] * x[1], lambda x: (x[1] - x[0]) ** 2
    game = Game(losses, (1.2, 0.0), sets.Box(-2, 2))
    solution = adajax.solve(game, tol=1e-3)
    assert solution.converged and solution.params[0] > 0.9 and not solution.certified
    assert solution.gap == solution.regrets[0] == game.gap(solution.params) == np.inf and solution.regrets[1] < 1e-3
    assert "not convex in its player's own variables" in solution.message
    found = adajax.diagnose(game, jax.random.key(0), samples=100).counterexamples
    assert "convex in each player's own variables" in [own.assumption for own in found]


def test_a_mean_of_cycling_play_is_no_equilibrium_and_the_cycle_is_named():
    """In Shapley's game, players who have no regret need not come near the one equilibrium."""
    first, second = np.roll(np.eye(3), 1, 1), np.roll(np.eye(3), -1, 1)
    losses = lambda x: -x[0] @ first @ x[1], lambda x: -x[0] @ second @ x[1]
    game = Game(losses, ([0.6, 0.3, 0.1], [0.1, 0.2, 0.7]), sets.Simplex())
    cycling = adajax.solve(game, adajax.extragradient(0.1, average=None), max_steps=4000)
    assert not cycling.converged and "cycle" in cycling.message and "extragradient_plus" in cycling.message
    solution = adajax.solve(game)
    assert solution.converged
    assert_close(solution.params, [1 / 3] * 6, 1e-3)


def test_slow_progress_is_no_cycle():
    solution = adajax.solve(duopoly(), adajax.gda(1e-6, average=None), max_steps=2000)
    assert "stalled" in solution.message and "cycle" not in solution.message


def test_penalties_aux_and_pytrees():
    losses = {
        "fit": lambda x, target: (jnp.sum((x["fit"]["w"] - target - x["shift"]) ** 2) / 2, {"n": x["shift"]}),
        "shift": lambda x, target: ((x["shift"] - x["fit"]["w"][0] / 2) ** 2, x["fit"]["w"]),
    }
    start, own = {"fit": {"w": [0, 0]}, "shift": 0}, {"fit": penalties.L1(1), "shift": None}
    solution = adajax.solve(Game(losses, start, args=([3, -2],), has_aux=True, penalties=own))
    assert solution.converged and solution.params["fit"]["w"][1] == 0
    assert_close((solution.params, solution.losses, solution.aux), [4, 0, 2, 4.5, 0, 2, 4, 0], 1e-3)


def test_a_sweep_and_a_comparison():
    costs = np.random.default_rng(0).uniform(5, 40, (4, 3))
    methods = {"default": None, "golden": adajax.golden_ratio()}
    comparison = adajax.compare(functools.partial(cournot, 100.0, 1.0), methods, instances=costs)
    for result in comparison.values():
        assert result.converged.all()
        assert_close(np.transpose(result.params), [cournot_equilibrium(100, 1, own)[0] for own in costs], 1e-3)
        assert_close(result.to_pandas()["loss_2"].to_numpy(), -(result.params[2] ** 2), 1e-3)


def test_a_game_of_estimates_alone():
    noisy = {
        name: lambda q, key, f=f, name=name: f(q) + q[name] * jax.random.normal(key) for name, f in DUOPOLY.items()
    }
    solution = adajax.solve(Game(None, START, sets.Box(0, 10), estimate=noisy), key=jax.random.key(0))
    assert solution.losses is None and solution.gap == np.inf
    assert_close(solution.params, [4, 1], 0.05)


def test_methods_for_two_players_take_a_general_sum_game():
    losses = lambda x: x[0] * (x[0] / 2 + 2 * x[1] - 5), lambda x: x[1] * (x[1] / 2 - x[0] - 1)
    for method in adajax.competitive_gradient(0.3), adajax.follow_the_ridge(0.1):
        assert_close(adajax.solve(Game(losses, (0, 0)), method).params, [1, 2], 1e-3)


def test_game_gradient_takes_losses():
    assert_close(adajax.game_gradient(DUOPOLY)(START), [-5, -1])
    operator = adajax.game_gradient([lambda x, c: c * x[0] * x[1], lambda x, c: x[1] ** 3])
    assert_close(operator((2.0, 3.0), c=2), [6, 27])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`losses` has nothing for the player 'c' of `x0`", lambda: Game(DUOPOLY, START | {"c": 0})),
        ("`losses` names the player 'b', which `x0` lacks", lambda: Game(DUOPOLY, {"a": 0})),
        ("`losses` has nothing for the player 0, 1", lambda: Game(DUOPOLY, (0, 0))),
        ("`domains` has nothing for the player 'b'", lambda: Game(DUOPOLY, START, {"a": sets.Reals()})),
        ("`penalties` must be a penalty", lambda: duopoly(penalties={"a": 0.1, "b": None})),
        (r"`losses\['b'\]` must be a function", lambda: Game(DUOPOLY | {"b": None}, START)),
        ("`losses` must be a tuple or a dict", lambda: Game(DUOPOLY["a"], START)),
        (r"pass `tuple\(x0\)`", lambda: Game(list(DUOPOLY.values()), np.zeros(2))),
        (r"`losses\[1\]` must return one number", lambda: adajax.solve(Game([sum, jnp.stack], (0, 0)))),
        (r"`losses\[0\]` cannot be called", lambda: adajax.solve(Game([lambda x, y: x * y] * 2, (0, 0)))),
        ("requires real", lambda: adajax.game_gradient([sum, sum])((1, 1))),
        ("not a Game of 3 players", lambda: adajax.solve(Game([sum] * 3, [0] * 3), adajax.competitive_gradient(0.1))),
        ("give them as a tuple", lambda: adajax.solve(Game(DUOPOLY, START), adajax.follow_the_ridge(0.1))),
        ("Read `solution.regrets`", lambda: duopoly(constraints=[adajax.LinearConstraint([1, 1], 0)]).regrets(START)),
        ("`f` has nothing for the player 2", lambda: adajax.game_gradient([sum, sum])((1.0, 1.0, 1.0))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_columns_that_may_be_in_another_order_are_pointed_out():
    start = {"b": 0, "a": 0}
    Game(DUOPOLY, start, constraints=[adajax.LinearConstraint([1, 1], upper=1)])
    with pytest.warns(UserWarning, match="sorted keys"):
        Game(DUOPOLY, start, constraints=[adajax.LinearConstraint([1, 2], upper=1)])


def test_players_take_turns_under_solve():
    solution = adajax.solve(duopoly(), adajax.alternating({"b": optax.sgd(0.4), "a": optax.sgd(0.4)}))
    assert solution.converged
    assert_close(solution.params, [4, 1], 1e-3)


def test_a_player_at_0_is_not_overlooked_beside_a_large_one():
    losses = lambda x: (x[0] - 1) ** 2 + x[0] * x[1] / 1000, lambda x: (x[1] - 1000) ** 2 - 1000 * x[0] * x[1]
    solution = adajax.solve(Game(losses, (0, 0), sets.Product((sets.Box(0, 10), sets.Box(0, 1e4)))))
    assert solution.converged
    assert_close(solution.params, [0.4, 1200], 1e-3)


def test_a_saddle_of_a_players_own_loss_has_no_regret():
    Pair = collections.namedtuple("Pair", "first second")
    losses, start = [lambda x, a: x.first @ a @ x.first, lambda x, a: x.second**2], Pair(np.zeros(5), 0)
    regrets = jax.jit(lambda a: Game(losses, start, sets.Box(-1, 1), a).regrets(start))
    for rotation in np.linalg.qr(np.random.default_rng(0).normal(size=(20, 5, 5)))[0]:
        assert regrets(rotation * [1, 1, 1, 1, -0.3] @ rotation.T) == (np.inf, 0)
        assert regrets(rotation * [1, 1, 1, 1, 0] @ rotation.T) == (0, 0)
