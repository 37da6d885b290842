"""Games with a tree of moves. OpenSpiel is the judge."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import exploitability

import adajax
from adajax import problems
from adajax.problems.snapshots import oracle_for

from helpers import assert_close, flat, scanned
from written_games import Written, gain_of_replies, random_game

pytestmark = pytest.mark.usefixtures("x64")

GOOFSPIEL = "turn_based_simultaneous_game(game=goofspiel(num_cards=3,imp_info=True,returns_type=point_difference))"


def nash_conv(game, policy):
    return pyspiel.nash_conv(game, {name: list(chances.items()) for name, chances in policy.items()})


def average_after(problem, method, iterations):
    def run():
        return scanned(method, problem.operator, problem.x0, 2 * iterations, domain=problem.domain)[1]

    return jax.tree.map(lambda rows: rows[-1], jax.jit(run)())


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (problems.kuhn_poker, "kuhn_poker"),
        (problems.leduc_poker, "leduc_poker"),
        (lambda: problems.liars_dice(3), "liars_dice(dice_sides=3)"),
    ],
)
def test_our_rules_are_those_of_openspiel(build, name):
    ours, theirs = build(), problems.sequential_game(pyspiel.load_game(name))
    assert list(ours.policy(ours.x0).items()) == list(theirs.policy(theirs.x0).items())
    assert_close(ours.args, theirs.args, 1e-15)


def test_the_size_of_leduc():
    problem = problems.leduc_poker()
    assert repr(problem) == "Sequential game of 936 information sets, with 1093 and 1093 sequences"
    assert np.linalg.norm(problem.args[0].todense(), 2) <= problem.known.lipschitz


@pytest.mark.parametrize(("variant", "solver"), [("plain", pyspiel.CFRSolver), ("plus", pyspiel.CFRPlusSolver)])
@pytest.mark.parametrize("name", ["kuhn_poker", "leduc_poker"])
def test_cfr_has_the_average_policy_of_openspiel(name, variant, solver):
    game = pyspiel.load_game(name)
    problem, theirs = problems.sequential_game(game), solver(game)
    for _ in range(10):
        theirs.evaluate_and_update_policy()
    params = average_after(problem, adajax.cfr(variant), 10)
    policy, expected = problem.policy(params), theirs.tabular_average_policy().policy_table()
    assert_close(dict(policy), {name: dict(pairs) for name, pairs in expected.items()}, 1e-9)
    assert jax.jit(problem.gap)(params) == pytest.approx(nash_conv(game, policy), abs=1e-12)


@pytest.mark.parametrize("variant", ["plain", "plus", "discounted", "predictive"])
def test_cfr_on_simplices_follows_its_rule(variant):
    payoff = np.random.default_rng(0).normal(size=(4, 5))
    options = dict(alpha=2.0, beta=-0.5, gamma=3.0) if variant == "discounted" else {}
    gamma = {"plain": 0, "plus": 1, "discounted": 3, "predictive": 2}[variant]
    x, regrets, sums = [np.ones(4) / 4, np.ones(5) / 5], [0, 0], [0, 0]
    for t in np.arange(1.0, 21):
        for own in 0, 1:
            values = -x[0] @ payoff if own else payoff @ x[1]
            latest, sums[own] = values - x[own] @ values, sums[own] + t**gamma * x[own]
            total = regrets[own] + latest
            discounted = total * np.where(total > 0, t**2 / (t**2 + 1), t**-0.5 / (t**-0.5 + 1))
            regrets[own] = {"plain": total, "discounted": discounted}.get(variant, np.maximum(total, 0))
            weights = np.maximum(regrets[own] + (variant == "predictive") * latest, 0)
            x[own] = weights / weights.sum()
    found = average_after(problems.matrix_game(payoff), adajax.cfr(variant, **options), 20)
    assert_close(found, [total / total.sum() for total in sums], 1e-12)


def test_kuhn_in_float32_with_default_options():
    with jax.enable_x64(False):
        problem = problems.kuhn_poker()
        solution = adajax.solve(problem)
        assert solution.certified and solution.value == pytest.approx(-1 / 18, abs=1e-5)
    policy = pickle.loads(pickle.dumps(problem.policy(solution.params)))
    assert exploitability.nash_conv(pyspiel.load_game("kuhn_poker"), policy) <= solution.gap + 1e-7
    assert policy["2"][1] == pytest.approx(3 * policy["0"][1], abs=1e-3)


@pytest.mark.optimized
def test_leduc_to_high_accuracy():
    problem = problems.leduc_poker()
    solution = adajax.solve(problem, tol=1e-8)
    assert solution.certified and solution.value == pytest.approx(problem.known.value, abs=1e-8)
    assert nash_conv(pyspiel.load_game("leduc_poker"), problem.policy(solution.params)) <= 1e-8


def test_a_game_that_we_did_not_write():
    game = pyspiel.load_game(GOOFSPIEL)
    problem = problems.sequential_game(game)
    solution = adajax.solve(problem, tol=1e-3)
    assert solution.certified
    assert solution.gap == pytest.approx(nash_conv(game, problem.policy(solution.params)), abs=1e-12)


def test_a_numpy_start_leaves_the_payoff_sparse():
    """`compare` calls the operator at the start as it was given."""
    oracle = oracle_for(problems.kuhn_poker())
    assert len(jax.make_jaxpr(lambda: oracle.evaluate(oracle.x0))().eqns) < 20


def test_the_discounts_can_be_swept():
    problem = problems.kuhn_poker()
    result = adajax.sweep(problem, adajax.cfr, grid={"alpha": [1.5, 3.0], "beta": [0.0, 1.0]}, max_steps=60, tol=0)
    assert_close(result[1, 1].params, average_after(problem, adajax.cfr(alpha=3, beta=1), 30), 1e-9)
    assert len(set(flat(result.gap))) == 4


@pytest.mark.parametrize(
    "method", [adajax.ada_peg(), adajax.universal_extragradient(per_coordinate=True), adajax.mirror_prox(2.0)]
)
def test_first_order_methods_run_on_treeplexes(method):
    problem = problems.kuhn_poker()
    assert problem.gap(average_after(problem, method, 1000)) < 0.01


def test_a_single_action_a_player_who_never_moves_chance_in_mid_game_and_a_constant_sum():
    gamble = [(0.25, (0, "lucky", (9, 1))), (0.75, (0, "unlucky", (1, 9), (3, 7)))]
    problem = problems.sequential_game(Written((0, "first", gamble, (0, "unreached", (4, 6), (0, 10)))))
    solution = adajax.solve(problem, tol=1e-9)
    assert solution.certified and solution.value == pytest.approx(4.5)
    policy = problem.policy(jax.tree.map(np.round, solution.params))
    assert policy == {"first": {0: 1, 1: 0}, "lucky": {0: 1}, "unlucky": {0: 0, 1: 1}, "unreached": {0: 0.5, 1: 0.5}}


@pytest.mark.optimized
@pytest.mark.parametrize("is_wide", [False, True])
def test_the_default_solves_games_with_uneven_payoffs_and_any_constant_sum(is_wide):
    with jax.enable_x64(is_wide):
        for seed, spread, constant in itertools.product(range(6), (0, 2, 4), (0, 1e4)):
            game = random_game(seed, spread, constant)
            problem = problems.sequential_game(game)
            solution = adajax.solve(problem)
            assert solution.converged
            gain = gain_of_replies(game, problem.policy(solution.params))
            assert gain <= solution.gap + 1e-10
            assert gain <= (1e-7 if is_wide else 1e-4) * max(abs(float(solution.value) - constant), 0.1)


def unseen_choice(matrix):
    """The first player picks a row, and the second a column without seeing it."""
    return Written((0, "row", *((1, "column", *((float(v), -float(v)) for v in row)) for row in matrix)))


@pytest.mark.parametrize("stake", [1e3, 1e6, 1e8, 1e10])
def test_a_move_with_huge_payoffs_that_must_be_played_rarely(stake):
    found = adajax.solve(problems.sequential_game(unseen_choice([[1, 0], [-stake, stake]])))
    assert found.converged and abs(found.value - stake / (2 * stake + 1)) < 1e-4
    for seed in range(8):
        matrix = np.random.default_rng(seed).normal(size=(4, 4))
        matrix[seed % 4] *= min(stake, 1e8)
        with jax.enable_x64():
            game = unseen_choice(matrix)
            problem = problems.sequential_game(game)
            found = adajax.solve(problem)
            assert found.converged and gain_of_replies(game, problem.policy(found.params)) < 1e-6 * max(
                abs(found.value), 1
            )


@pytest.mark.optimized
@pytest.mark.parametrize(
    "rules", ["goofspiel(num_cards=4,imp_info=True,points_order=descending)", "oshi_zumo(coins=5,size=1,min_bid=1)"]
)
def test_a_symmetric_game_converges_although_its_value_is_0(rules):
    game = pyspiel.convert_to_turn_based(pyspiel.load_game(rules))
    with jax.enable_x64(False):
        problem = problems.sequential_game(game)
        solution = adajax.solve(problem)
    assert solution.converged and nash_conv(game, problem.policy(solution.params)) < 2e-6


def test_the_default_never_returns_a_worse_answer_than_its_regret_steps_found():
    problem = problems.sequential_game(random_game(0, spread=6))
    gaps = adajax.solve(problem, tol=1e-30, max_steps=4400, record_every=40).history.gap
    assert gaps[100:].max() <= gaps[99] * (1 + 1e-9) and gaps[-1] < gaps[99] / 10


@pytest.mark.parametrize("number", [float, np.float32, jnp.asarray])
def test_infinite_discounts_give_cfr_plus(number):
    problem, limits = problems.kuhn_poker(), adajax.cfr(alpha=number(np.inf), beta=number(-np.inf), gamma=1)
    assert_close(average_after(problem, limits, 20), average_after(problem, adajax.cfr("plus"), 20), 1e-12)


def test_infinite_discounts_can_be_swept():
    problem, grid = problems.kuhn_poker(), dict(alpha=[1.5, np.inf], beta=[-np.inf, 0.0])
    found = adajax.sweep(problem, functools.partial(adajax.cfr, gamma=1), grid=grid, tol=0, max_steps=40)
    assert_close([part[1, 0] for part in found.params], list(average_after(problem, adajax.cfr("plus"), 20)), 1e-12)
    with pytest.raises(ValueError, match="`beta` must be a number"):
        adajax.cfr(beta=np.nan)


@pytest.mark.parametrize("third", [1 / 3, np.float32(1 / 3)])
def test_a_sum_may_be_off_by_rounding(third):
    problem = problems.sequential_game(Written((0, "a", (third, 1 - third), (100 + third - 100, 1 - third), (1, 0))))
    assert problem.args[1] == pytest.approx(0.5, abs=1e-5)


FORGETFUL = (0, "again", (1, -1), (0, 0))
COMMON_INTEREST = (1, "b", (3, 3), (2, 2))


@pytest.mark.parametrize(
    ("message", "game"),
    [
        ("not a two-player game: it has 3", "kuhn_poker(players=3)"),
        ("neither zero-sum nor constant-sum", "turn_based_simultaneous_game(game=matrix_pd())"),
        ("convert_to_turn_based", "matrix_rps"),
        ("too large for `max_states=2,000,000`", "chess"),
        (
            "lacks perfect recall: player 0 reaches the information state 'again'",
            Written((0, "a", FORGETFUL, FORGETFUL)),
        ),
        ("has the actions", Written([(0.5, FORGETFUL), (0.5, FORGETFUL[:3])])),
        ("neither zero-sum nor constant-sum", Written((0, "a", (-1e9, 1e9), COMMON_INTEREST))),
        ("neither zero-sum nor constant-sum", Written((0, "a", COMMON_INTEREST, (-1e9, 1e9)))),
        ("neither zero-sum nor constant-sum", Written((0, "a", (1e9 + 1, 1e9), (1e9, 1e9)))),
        ("one finite number for each of two players", Written((0, "a", (np.inf, -np.inf)))),
        ("one finite number for each of two players", Written((0, "a", (1, -1, 0)))),
        ("player 0 has no legal action in the information state 'a'", Written((0, "a"))),
        ("at least 0, and sum to 1", Written([(0.5, FORGETFUL)])),
        ("at least 0, and sum to 1", Written([(-0.5, FORGETFUL), (1.5, FORGETFUL)])),
        ("must have OpenSpiel's methods", None),
    ],
)
def test_games_that_are_refused(message, game):
    with pytest.raises((TypeError, ValueError), match=message):
        problems.sequential_game(pyspiel.load_game(game) if isinstance(game, str) else game)


@pytest.mark.parametrize(
    ("method", "result"),
    [
        ("returns", {0: 5, 1: -5}),
        ("returns", {5, -5}),
        ("returns", 5.0),
        ("information_state_string", 3),
        ("information_state_string", None),
        ("current_player", None),
        ("current_player", 0.5),
        ("legal_actions", 2),
        ("legal_actions", [0, 0]),
        ("chance_outcomes", {0: 1.0}),
        ("chance_outcomes", [1.0]),
    ],
)
def test_a_method_that_gives_the_wrong_kind_of_result_is_named(monkeypatch, method, result):
    monkeypatch.setattr(Written, method, lambda *_: result)
    with pytest.raises((TypeError, ValueError), match=f"In `game`, `{method}` gave"):
        problems.sequential_game(Written([(1.0, FORGETFUL)]))


def shared_name():
    problem = problems.sequential_game(Written((0, "again", (1, *FORGETFUL[1:]))))
    assert problem.policy(problem.x0, player=0) == {"again": {0: 1}}
    problem.policy(problem.x0)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "too large for `max_states=50`",
            lambda: problems.sequential_game(pyspiel.load_game("kuhn_poker"), max_states=50),
        ),
        ("`sides=8` makes too large a tree", lambda: problems.liars_dice(8)),
        ("`params` of one run", lambda: problems.kuhn_poker().policy(np.ones((2, 3, 13)))),
        ("one `player` at a time", shared_name),
        ("cannot be traced", lambda: jax.grad(lambda stake: problems.sequential_game(Written((stake, -stake))))(1.0)),
        ("too large for float32", jax.enable_x64(False)(lambda: problems.sequential_game(Written((1e40, -1e40))))),
        ("`variant` must be one of", lambda: adajax.cfr("fast")),
        ('are for the variant "discounted"', lambda: adajax.cfr("plus", alpha=2)),
        ("`cfr` needs a `domain`", lambda: adajax.solve(problems.bilinear_game([[1.0]]), adajax.cfr())),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
