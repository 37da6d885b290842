import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import adajax
from adajax import plot

from helpers import assert_close


def bowl(center):
    return adajax.Minimization(lambda x: (x - center) @ (x - center) / 2, np.zeros(2))


@pytest.fixture(scope="module")
def result():
    options = dict(grid={"learning_rate": [0.5, 0.1]}, max_steps=4, tol=0, record_every=1, record_params=True)
    yield adajax.sweep(bowl, adajax.gradient_descent, instances=[[1, 0], [2, 0], [9, 0]], **options)
    plt.close("all")


def test_convergence_draws_the_median_and_a_band_for_each_grid_point(result):
    ax = plot.convergence(result)
    assert [line.get_label() for line in ax.lines] == ["learning_rate=0.5", "learning_rate=0.1"]
    assert_close(ax.lines[0].get_data(), [1, 2, 3, 4, 1, 0.5, 0.25, 0.125])
    assert ax.get_ylabel() == "residual" and ax.collections[0].get_paths()[0].vertices[:, 1].max() == 4.5


def test_step_sensitivity_sorts_the_steps_and_adds_levels(result):
    ax = plot.step_sensitivity({"swept": result, "level": result[:, 0]})
    assert_close(ax.lines[0].get_data(), [0.1, 0.5, 2 * 0.9**4, 0.125])
    assert_close(ax.lines[1].get_ydata(), [0.125] * 2)


def test_a_trajectory_begins_at_the_start(result):
    ax = plot.trajectory(result[1, 0], problem=bowl(np.array([2.0, 0])))
    assert_close(ax.lines[0].get_xdata(), [0, 1, 1.5, 1.75, 1.875])


def test_a_missing_history_says_how_to_get_one():
    with pytest.raises(ValueError, match="record_every"):
        plot.convergence(adajax.solve(bowl(1.0), adajax.gda(0.1), max_steps=1, tol=0))


@pytest.mark.parametrize("draw", [plot.convergence, plot.step_sensitivity, plot.trajectory, plot.profile])
def test_labels_are_shown_as_they_were_typed(result, draw):
    labels = ["_base", "$5_a_b or $6", r"$\eta_0$", "__", r"$\unknown$", "100% & more"]
    options = dict(tol=1.0) if draw is plot.profile else {}
    ax = draw(dict.fromkeys(labels, result[0, 0]), **options)
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == labels and texts[2].get_parse_math()
    plt.close(ax.figure)


def test_names_of_metrics_and_entries_are_shown_as_they_were_typed(result):
    name = "$5_a_b or $6"
    named = dataclasses.replace(result, metrics={name: result.value})
    for ax in plot.step_sensitivity(named, metric=name), plot.path(result[0], names=[f"_{name}", "b"]):
        ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f"_{name}"]


def test_the_median_of_an_even_number_of_runs_is_that_of_the_table(result):
    assert_close(plot.convergence(result[1:]).lines[0].get_ydata(), np.median(result[1:, 0].history.residual, axis=0))


@pytest.mark.filterwarnings("error")
def test_an_infinite_value_of_a_grid_is_shown_apart_and_is_no_edge():
    game, alphas = adajax.problems.matrix_game([[3, 0], [1, 2]]), [*range(1, 15), np.inf]
    found = adajax.sweep(game, adajax.cfr, grid={"alpha": alphas}, tol=0, max_steps=40, record_every=20)
    level = plot.step_sensitivity(found).lines[-1]
    assert level.get_label() == "alpha=inf" and level.get_ydata()[0] == found.gap[-1]
    curve = plot.convergence(found).lines[-1]
    assert curve.get_label() == "alpha=inf" and curve.get_color() == "black"
    assert dataclasses.replace(found, gap=found.gap.at[-1].set(0)).best() == {"alpha": np.inf}
