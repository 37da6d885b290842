"""Games in normal form, against Nashpy's equilibria and the equations of a logit equilibrium."""

import nashpy
import numpy as np
import pytest
from scipy.special import softmax

import adajax
from adajax import problems

from helpers import assert_close, flat

GAMES = {
    "battle of the sexes": ([[3, 0], [0, 1]], [[1, 0], [0, 2]]),
    "prisoner's dilemma": ([[3, 0], [5, 1]], [[3, 5], [0, 1]]),
    "asymmetric matching pennies": ([[9, 0], [0, 1]], [[0, 1], [1, 0]]),
    "von Stengel's example": ([[3, 3], [2, 5], [0, 6]], [[3, 2], [2, 6], [3, 1]]),
}


def distance_to_an_equilibrium(payoffs, strategies):
    return min(np.abs(flat(strategies) - flat(own)).max() for own in nashpy.Game(*payoffs).support_enumeration())


@pytest.mark.parametrize("name", GAMES)
def test_it_finds_one_of_nashpys_equilibria(name):
    found = adajax.solve(problems.normal_form_game(GAMES[name]))
    assert found.converged and distance_to_an_equilibrium(GAMES[name], found.params) < 1e-3
    assert_close(found.losses, [-found.params[0] @ np.array(own) @ found.params[1] for own in GAMES[name]], 1e-5)


def test_a_path_over_the_temperature_leads_to_a_nash_equilibrium():
    payoffs = GAMES["asymmetric matching pennies"]
    path = adajax.path(lambda t: problems.normal_form_game(payoffs, t), np.r_[np.geomspace(10, 1e-3, 9), 0])
    assert path.converged.all()
    distances = [distance_to_an_equilibrium(payoffs, path[at].params) for at in (0, 8, 9)]
    assert distances[0] > 0.3 and max(distances[1:]) < 2e-3


def test_three_players_each_give_a_logit_response():
    payoffs, t = np.random.default_rng(0).normal(size=(3, 2, 3, 4)), 0.3
    found = adajax.solve(problems.normal_form_game(payoffs, t))
    p, q, r = found.params
    gains = payoffs[0] @ r @ q, p @ (payoffs[1] @ r), np.einsum("ijk,i,j->k", payoffs[2], p, q)
    assert found.converged
    assert_close(found.params, [softmax(own / t) for own in gains], 5e-3)


@pytest.mark.parametrize("payoffs", [np.eye(2), [np.eye(2)], [np.eye(2), np.eye(3)], [], 1.0, [[[np.nan]], [[1]]]])
def test_bad_payoffs(payoffs):
    with pytest.raises((TypeError, ValueError), match="`payoffs`"):
        problems.normal_form_game(payoffs)
