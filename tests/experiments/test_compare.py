"""On the bowl c‖x − a‖²/2, gradient descent shrinks the residual by exactly |1 − cη| in each step."""

import itertools
import pickle
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import adajax
from adajax import plot

from helpers import PROGRAMS_WITH_STEPS, assert_close, assert_identical, compilations

CENTERS, CURVATURES, RATES = np.array([[1.0, 0], [2, 0], [8, 0]]), [1.0, 4.0], [0.05, 0.2, 0.75, 3.0]
METHODS = {
    "descent": (adajax.gradient_descent, {"learning_rate": RATES}),
    "sgd": optax.sgd(0.125),
    "newton": adajax.newton(),
}


def bowl(center, curvature=1.0):
    def loss(x):
        return curvature * jnp.sum((x - center) ** 2) / 2, {"first": x[0], "all": x}

    return adajax.Minimization(loss, np.zeros(2), has_aux=True)


def distance(x, instance):
    return {"distance": jnp.linalg.norm(x - instance), "nearness": -jnp.linalg.norm(x - instance)}


OPTIONS = dict(instances=CENTERS, problem_grid={"curvature": CURVATURES}, metrics=distance, tol=1e-3, max_steps=20)
OPTIONS |= dict(check_every=1, record_every=2)


@pytest.fixture(scope="module")
def comparison():
    yield adajax.compare(bowl, METHODS, **OPTIONS)
    plt.close("all")


def steps_needed(size, curvature, rate):
    return np.ceil(np.log(1e-3 / (curvature * size)) / np.log(abs(1 - curvature * rate)))


def test_each_method_keeps_its_whole_sweep(comparison):
    result = comparison["descent"]
    assert result.axes == ("instance", "curvature", "learning_rate") and result.problem_axes == ("curvature",)
    assert_identical(result, adajax.sweep(bowl, adajax.gradient_descent, grid={"learning_rate": RATES}, **OPTIONS))
    assert_close(result.hyperparams["curvature"][1, :, 2], CURVATURES)
    assert_close(result.steps[:, 1, 1], steps_needed(CENTERS[:, 0], 4, 0.2))
    assert_identical(pickle.loads(pickle.dumps(comparison))["sgd"], comparison["sgd"])


def test_the_best_point_is_found_for_each_problem_and_selects_its_runs(comparison):
    result = comparison["descent"]
    assert_close(result.best()["learning_rate"], [0.75, 0.2])
    chosen = result[result.best()]
    assert chosen.axes == ("instance", "curvature")
    assert_close(chosen.steps, np.stack([result.steps[:, 0, 2], result.steps[:, 1, 1]], axis=1))
    one = result[{"curvature": 4}]
    assert one.best() == {"learning_rate": 0.2} == one.best("nearness", maximize=True)
    assert_identical(one[one.best()], result[:, 1, 1])
    with pytest.raises(KeyError, match=r"no value 0\.3"):
        result[{"learning_rate": 0.3}]


def test_a_winner_at_the_edge_warns(comparison):
    with pytest.warns(UserWarning, match=r"learning_rate=0\.2, is at the edge"):
        comparison["descent"][:, 0, :2].best()


def test_metrics_and_aux_are_those_of_each_row(comparison):
    run = comparison["descent"][2, 0, 1]
    expected = 8 * 0.8 ** np.arange(2, 21, 2)
    assert_close(run.history.metrics["distance"], expected, 1e-5)
    assert_close(run.history.aux["first"], 8 - expected, 1e-5)
    assert_close((run.metrics["distance"], run.aux["all"]), (expected[-1], run.params), 1e-5)
    early = comparison["descent"][2, 0, 2]
    assert early.steps == 7
    assert_close(early.history.metrics["distance"], 8 * 0.25 ** np.minimum(np.arange(2, 21, 2), 7), 1e-5)


def test_the_table(comparison):
    lines = [" ".join(line.split()) for line in repr(comparison).splitlines()]
    assert lines[0].startswith("method curvature solved residual calls first distance nearness hyperparameters run")
    assert lines[1].startswith("descent 1 100%") and " 6 " in lines[1] and "learning_rate=0.75" in lines[1]
    assert lines[2].startswith("sgd 1 0%") and " >20 " in lines[2]
    assert lines[3].startswith("newton* 1 100%") and lines[-1].startswith("* Its steps call the function again")
    frame = comparison.to_pandas()
    assert frame.groupby("method").size().to_dict() == {"descent": 24, "sgd": 6, "newton": 6}
    best = frame[frame.is_best & (frame.method == "descent")]
    assert_close(best.groupby("curvature").learning_rate.mean().to_numpy(), [0.75, 0.2])
    assert set(frame[frame.extra_calls].method) == {"newton"} and {"distance", "first"} <= set(frame)


@pytest.mark.parametrize("method, options", [(adajax.gda(0.1), dict(tol=0, max_steps=3)), (None, {})])
def test_the_time_of_the_runs_holds_no_compilation(method, options, monkeypatch):
    """On this clock only a compilation takes time, and it takes a second."""
    ticks = itertools.count()
    with compilations() as seen:
        monkeypatch.setattr(time, "perf_counter", lambda: len(seen) + 1e-6 * next(ticks))
        cost = adajax.compare(bowl, {"one": method}, instances=CENTERS[:3], **options).costs["one"]
    assert 0 < cost.run_time < 0.5 and cost.compile_time >= len(PROGRAMS_WITH_STEPS & set(seen)) >= 1


def test_methods_and_problem_parameters_share_the_noise():
    def noisy(_, shift):
        return adajax.Minimization(None, 0.0, estimate=lambda x, key: x * (jax.random.normal(key) + shift))

    methods = {"a": adajax.gradient_descent(1.0), "b": optax.sgd(1.0)}
    options = dict(instances=range(2), problem_grid={"shift": [0, 1]}, key=jax.random.key(0), max_steps=5, tol=0)
    a, b = (result.params for result in adajax.compare(noisy, methods, **options).values())
    assert_close((a, a[:, 1]), (b, a[:, 0] - 5), 1e-5)
    assert a[0, 0] != a[1, 0]


def test_figures_of_a_comparison(comparison):
    one = comparison.where(curvature=4)
    ax = plot.convergence(one, metric="distance")
    assert [line.get_label() for line in ax.lines] == ["descent", "sgd", "newton*"] and len(ax.collections) == 3
    assert_close(ax.lines[1].get_ydata()[:3], 2 * 0.5 ** np.array([2, 4, 6]))
    ratios, shares = plot.profile(one).lines[1].get_data()  # Newton takes one step
    assert_close((ratios[:4], shares), ([1, *steps_needed(CENTERS[:, 0], 4, 0.125)], [0, 1 / 3, 2 / 3, 1, 1]))
    assert plot.step_sensitivity(comparison).get_xlabel() == "learning_rate"


def test_a_long_grid_gets_a_colour_bar_and_two_axes_a_heat_map(comparison):
    result = comparison["descent"]
    ax = plot.convergence(result)
    assert ax.get_legend_handles_labels()[1] == ["curvature=1", "curvature=4"]
    assert len(ax.lines) == 8 and ax.figure.axes[1].get_ylabel() == "learning_rate"
    ax = plot.step_sensitivity(result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("curvature", "learning_rate")
    assert_close(ax.images[0].get_array()[0].data, [2 * 0.95**20, 8 * 0.8**20], 1e-4)


@pytest.mark.parametrize(
    "message, methods, options",
    [
        ("must map names", [optax.sgd(0.1)], {}),
        ("takes no `grid`", METHODS, dict(grid={})),
        ("no option `steps`", METHODS, dict(steps=3)),
        ("`by` must be one of", METHODS, dict(by="accuracy")),
        (r'methods\["late"\]', {"fine": optax.sgd(0.1), "late": adajax.auto_bilinear()}, {}),
        ("`problem_grid` does not fit", METHODS, dict(problem_grid={"radius": [1]})),
        ("Return a dict", METHODS, dict(metrics=jnp.sum)),
        ("any of these by name: problem, curvature, instance", METHODS, dict(metrics=lambda x, data: {})),
    ],
)
def test_bad_input_is_refused_before_any_run(message, methods, options):
    with compilations() as seen, pytest.raises((TypeError, ValueError), match=message):
        adajax.compare(bowl, methods, **OPTIONS | options)
    assert not PROGRAMS_WITH_STEPS & set(seen)


def test_a_problem_grid_needs_no_instances_and_checks_its_values():
    def ball(radius):
        return adajax.Minimization(lambda x: x[0], np.zeros(1), adajax.sets.Ball(radius))

    options = dict(tol=0, max_steps=5, chunk_size=2)
    assert_close(
        adajax.sweep(ball, adajax.gradient_descent(1.0), problem_grid={"radius": [1, 2, 3]}, **options).value,
        [-1, -2, -3],
    )
    with pytest.raises(ValueError, match="`radius` must be"):
        adajax.sweep(ball, problem_grid={"radius": [-1, 2]})
