"""What each release stored opens whole, and goes on."""

import contextlib
import functools
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import Status, problems, sets

import released
from helpers import ROOT, assert_close, assert_identical, contents, count_chunks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STORED = ROOT / "tests" / "stored"
WITH_TODAYS_DEFAULTS = "0.4.0"  # the release whose runs go on without a warm start


def stored_by(names_by_release):
    """Pairs (release, name), in the order of the names, so that a call's releases share its compilations."""
    pairs = [(release, name) for release, names in names_by_release.items() for name in names]
    return sorted(pairs, key=lambda pair: pair[1])


RESULTS = stored_by(
    {
        "0.2.0": released.PROBLEMS,
        "0.3.0": released.PROBLEMS | released.PROBLEMS_SINCE_0_3,
        "0.4.0": released.ALL_PROBLEMS,
    }
)
NAMED = stored_by({"0.3.0": released.NAMED_SINCE_0_3, "0.4.0": released.ALL_NAMED})
OF_FORMAT_2 = stored_by(
    {"0.3.0": released.EXPERIMENTS | released.EXPERIMENTS_SINCE_0_3, "0.4.0": released.ALL_EXPERIMENTS}
)


def unpickled(name, release="0.2.0"):
    return pickle.loads((STORED / release / f"{name}.pickle").read_bytes())


def copied(name, destination, release="0.2.0"):
    return shutil.copytree(STORED / release / name, destination / name)


def check_goes_on(name, release, saved):
    paused, ended = saved["paused"], saved["ended"]
    resumed = released.result(name, 2000 - released.PAUSE, resume=paused)
    assert resumed.status == ended.status
    if release == WITH_TODAYS_DEFAULTS:
        assert_identical(jax.device_get(released.result(name, 0, resume=paused).state.method), paused.state.method)
    if name == "poker":  # it has many equilibria, and a warm start finds another
        assert abs(resumed.value + 1 / 18) <= resumed.gap <= 2 * ended.gap
    elif name == "stochastic-game" and release != WITH_TODAYS_DEFAULTS:
        assert resumed.residual < ended.residual / 10  # the earlier default ended far from the solution
    elif ended.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        assert_close(resumed.params, ended.params, 5e-3)


@pytest.mark.parametrize("release, name", RESULTS)
def test_a_result_of_each_default_goes_on(release, name):
    check_goes_on(name, release, unpickled(name, release))


@pytest.mark.parametrize("name", ["many-parts", "market-shared"])
def test_a_bare_state_goes_on_whether_or_not_it_was_packed(name):
    saved = unpickled(name, "0.3.0")
    check_goes_on(name, "0.3.0", saved | {"paused": saved["paused"].state})


@pytest.mark.parametrize("release, name", RESULTS)
def test_a_result_of_each_default_opens(release, name):
    saved = unpickled(name, release)
    steps = min(released.PAUSE, saved["ended"].steps)  # the interior-point method may end before the pause
    assert f"after {steps} steps" in repr(saved["paused"]) and saved["ended"].message


def test_an_older_result_is_certified_only_where_its_gap_decided():
    results = {name: unpickled(name) for name in released.PROBLEMS}
    certified = {name for name, saved in results.items() if saved["ended"].certified}
    assert "inequality-penalty" in certified and not any(saved["paused"].certified for saved in results.values())
    assert not certified & {"minimization", "constrained-penalty"}  # on an unbounded set; under constraints
    swept = unpickled("sweep-default")
    assert swept.certified.shape == swept.status.shape and swept.certified[0] == swept[0].certified


def test_a_result_of_a_game_keeps_the_losses_and_regrets_of_its_players():
    ended = unpickled("market", "0.3.0")["ended"]
    assert_close(ended.losses, {"north": -1600.0, "south": -100.0}, 1e-3)
    assert ended.converged and 0 <= sum(ended.regrets.values()) <= ended.gap < 1


def test_a_result_of_a_game_along_an_axis_keeps_an_entry_for_each_player():
    ended = unpickled("market-axis", "0.4.0")["ended"]
    assert_close(ended.losses, np.float32([-900, -400, -100]), 1e-3)
    assert ended.regrets.shape == (3,) and ended.regrets.sum() <= ended.gap < 1


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.4.0"])
def test_a_float64_result_goes_on(release, x64):
    check_goes_on("constrained-penalty", release, unpickled("float64", release))


@pytest.mark.parametrize("release, name", [("0.3.0", "stochastic"), ("0.3.0", "stochastic-penalty")])
def test_a_default_that_has_not_changed_goes_on_where_it_was(release, name):
    saved = unpickled(name, release)
    resumed = released.result(name, 2000 - released.PAUSE, resume=saved["paused"])
    assert resumed.state.method.count == saved["ended"].state.method.count


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_an_earlier_default_goes_on_where_it_was_if_it_is_named(release):
    saved, problem = unpickled("stochastic-game", release), released.PROBLEMS["stochastic-game"]()
    resumed = adajax.solve(problem, adajax.adaprox(), max_steps=2000 - released.PAUSE, resume=saved["paused"])
    assert resumed.state.method.count == saved["ended"].state.method.count
    assert_close(resumed.params, saved["ended"].params, 1e-4)


@pytest.mark.parametrize("release, name", NAMED)
def test_a_named_method_goes_on_where_it_was(release, name):
    paused, ended = (unpickled(name, release)[which] for which in ("paused", "ended"))
    resumed = released.named_result(name, released.NAMED_END - released.NAMED_PAUSE, paused)
    assert (resumed.status, resumed.steps) == (ended.status, ended.steps)
    assert resumed.state.method.count == ended.state.method.count > paused.state.method.count
    assert_close(resumed.params, ended.params, 1e-3)


def test_the_result_of_a_named_method_is_no_warm_start_for_the_default():
    with pytest.raises(ValueError, match="another method"):
        released.result("game-bounded", resume=unpickled("named-game", "0.3.0")["paused"])


def test_the_state_of_an_earlier_default_still_gives_its_answer():
    for release in "0.2.0", "0.3.0":
        ended = unpickled("minimization-penalty", release)["ended"]
        assert_close(adajax.eval_params(ended.state.method), ended.params)
    loaded = adajax.load(STORED / "0.3.0" / "sweep-program")[1]
    assert_close(adajax.eval_params(loaded.state.method)[0], loaded.params)


def answers(result):
    runs = list(result.values()) if isinstance(result, adajax.Comparison) else [result]
    return [(run.params, run.value, run.status, run.steps, run.history, run.metrics, run.multipliers) for run in runs]


def earlier_default(name, release="0.2.0"):
    if release != WITH_TODAYS_DEFAULTS and name in ("sweep-default", "sweep-program", "sweep-market", "compare"):
        return pytest.warns(RuntimeWarning, match="earlier default")
    return contextlib.nullcontext()


@pytest.mark.parametrize("name", released.EXPERIMENTS)
def test_a_folder_of_format_1_opens_through_its_call_which_upgrades_it(name, tmp_path, monkeypatch):
    call, expected, made = released.EXPERIMENTS[name], unpickled(name), count_chunks(monkeypatch)
    whole, half = copied(name, tmp_path), copied(f"{name}-half", tmp_path)
    with pytest.raises(ValueError, match=r"format 1.*once more"):
        adajax.load(whole)

    with earlier_default(name):
        assert_identical(answers(call(checkpoint=whole)), answers(expected))
    assert not made
    assert_identical(answers(adajax.load(whole)), answers(expected))

    with earlier_default(name):
        check_is_finished(call, half, expected, made)


@pytest.mark.parametrize("release, name", OF_FORMAT_2)
def test_a_folder_of_format_2_opens_without_its_call(release, name):
    whole, half = (adajax.load(STORED / release / folder) for folder in (name, f"{name}-half"))
    assert_identical(answers(whole), answers(unpickled(name, release)))
    statuses = np.concatenate([np.ravel(run[2]) for run in answers(half)])
    assert 0 < np.sum(statuses == Status.NOT_RUN) < statuses.size


@pytest.mark.parametrize("release, name", OF_FORMAT_2)
def test_a_folder_of_format_2_goes_on(release, name, tmp_path, monkeypatch):
    half = copied(f"{name}-half", tmp_path, release)
    with earlier_default(name, release):
        check_is_finished(released.ALL_EXPERIMENTS[name], half, unpickled(name, release), count_chunks(monkeypatch))


def check_is_finished(call, half, expected, made):
    finished = call(checkpoint=half)
    assert 0 < len(made) < np.sum([run[2].size for run in answers(expected)])
    for found, old in zip(answers(finished), answers(expected), strict=True):
        assert_identical(found[2], old[2])
        if np.isnan(old[1]).all():  # a `Game` has no value
            assert_close(found[0], old[0], 2e-3)
        else:
            assert_close(found[1][old[2] != Status.NON_FINITE], old[1][old[2] != Status.NON_FINITE], 2e-3)
    assert_identical(answers(adajax.load(half)), answers(finished))
    before = contents(half)
    assert_identical(answers(call(checkpoint=half)), answers(finished))
    assert contents(half) == before


def shifted_fit(radius):
    return adajax.Minimization(lambda w: released.misfit(w) + jnp.sum(w) / 100, np.zeros(3), sets.Ball(radius))


def game_from_a_corner(payoff):
    return problems.matrix_game(payoff, start=([1, 0, 0], [1, 0, 0]))


@pytest.mark.parametrize(
    "name, argument, changes",
    [
        ("sweep-program", "rtol", dict(rtol=None, tol=1e-3)),
        ("sweep-program", "max_steps", dict(max_steps=100)),
        ("sweep-program", "instances", dict(instances=[-1.0, 2.0, 3.0, 5.0])),
        ("sweep-default", "problem", dict(problem=shifted_fit)),
        ("sweep-default", "metrics", dict(metrics=lambda w: {"size": 1.01 * jnp.linalg.norm(w)})),
        ("sweep-default", "method", dict(method=adajax.gda(0.1))),
        ("sweep-grid", "grid", dict(grid={"learning_rate": [0.01, 0.1, 0.3]})),
        ("sweep-grid", "method", dict(method=adajax.optimistic_gda)),
        ("sweep-grid", "method", dict(problem=game_from_a_corner)),
        ("sweep-noisy", "method", dict(method=optax.adam(0.0101))),
        ("compare", "methods", dict(problem=shifted_fit, methods={"new": adajax.gda(0.1)})),
    ],
)
def test_another_call_is_refused(name, argument, changes, tmp_path):
    call, folder = released.EXPERIMENTS[name], copied(f"{name}-half", tmp_path)
    given = dict(zip(("problem", "methods" if name == "compare" else "method"), call.args, strict=False))
    before = contents(folder)
    with pytest.raises(ValueError, match=f"another experiment.*`{argument}`"):
        functools.partial(call.func, **given, **call.keywords)(checkpoint=folder, **changes)
    assert contents(folder) == before


def test_an_interrupted_sweep_of_an_earlier_default_keeps_its_runs():
    call, old = released.EXPERIMENTS["sweep-default"], unpickled("sweep-default", "0.3.0")
    interrupted = jax.tree.map(np.array, old)
    interrupted.status[2:], interrupted.state.method_id[2:] = Status.NOT_RUN, 0
    finished = call(resume=interrupted)
    assert_identical(answers(finished[:2]), jax.device_put(answers(old[:2])))
    assert finished.converged.all()
    assert_close(jax.vmap(adajax.eval_params)(finished.state.method), old.params, 1e-3)


def test_an_interrupted_result_is_compared_by_its_values():
    call, old = released.EXPERIMENTS["sweep-grid"], unpickled("sweep-grid")
    interrupted = jax.tree.map(np.array, old)
    interrupted.status[1], interrupted.state.method_id[1] = Status.NOT_RUN, 0
    assert_close(answers(call(resume=interrupted)), answers(old), 1e-5)
    with pytest.raises(ValueError, match="its problems differ"):
        call(resume=interrupted, instances=2 * call.keywords["instances"])
