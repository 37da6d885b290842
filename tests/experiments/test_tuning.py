"""Baselines as papers tune them. One step on cx²/2 from 1, at the step size η, ends at 1 − ηc."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import adajax
from adajax import plot, problems

from helpers import assert_close, assert_identical

CURVATURES, ONE_STEP = np.array([1.0, 2.0, 4.0]), dict(tol=0, max_steps=1)
# Their step sizes a/b are 0.5, 0.125, 0.25, 2 and 1.
POINTS = [dict(a=2.0, b=4), dict(a=1.0, b=8), dict(a=1.25, b=5), dict(a=4.0, b=2), dict(a=3.0, b=3)]
RATES = np.array([point["a"] / point["b"] for point in POINTS])


def bowl(curvature, start=1.0):
    return adajax.Minimization(lambda x: curvature * x**2 / 2, start)


def descent(a, b):
    return adajax.gradient_descent(a / b)


@pytest.fixture(scope="module")
def listed():
    return adajax.sweep(bowl, descent, instances=CURVATURES, grid=POINTS, record_at=[0, 1], **ONE_STEP)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_builder_gets_the_problem_the_instance_and_the_problems_parameters():
    def build(c, problem, instance, start):
        return adajax.gradient_descent(c * problem.x0 / (start * instance))

    options = dict(instances=CURVATURES, problem_grid={"start": [1.0, 3.0]}, grid={"c": [0.25, 0.5]})
    assert_close(adajax.sweep(bowl, build, **options, **ONE_STEP).params, [[0.75, 0.5, 2.25, 1.5]] * 3)


def test_a_builder_needs_no_grid():
    def fit(curvature):
        return problems.least_squares(curvature[None, None] ** 0.5, [1.0])

    def build(problem):
        return adajax.gradient_descent(0.5 / problem.known.lipschitz)

    expected = 0.5 / CURVATURES**0.5
    assert_close(adajax.compare(fit, {"1/2β": build}, instances=CURVATURES, **ONE_STEP)["1/2β"].params, expected)
    for run in adajax.solve, adajax.sweep:
        assert_close(run(fit(CURVATURES[2]), build, **ONE_STEP).params, expected[2])


def test_a_default_or_the_grid_keeps_its_name():
    def build(problem, instance=0.5):
        return adajax.gradient_descent(problem * instance)

    found = adajax.sweep(bowl, build, instances=CURVATURES, grid={"problem": [0.5]}, **ONE_STEP)
    assert_close(found.params, 1 - CURVATURES / 4)


def test_a_builder_sees_the_problem_of_its_own_key_under_any_generator():
    def drawn(key):
        return bowl(1.0, jax.random.uniform(key))

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    found = adajax.sweep(drawn, lambda problem: adajax.gradient_descent(0.5 / problem.x0), instances=keys, **ONE_STEP)
    assert_close(found.params, [jax.random.uniform(key) - 0.5 for key in keys])


def test_listed_points_make_one_axis(listed):
    assert listed.axes == ("instance", "point") and listed.hyperparams.keys() == {"a", "b"}
    assert_close(listed.params, 1 - np.outer(CURVATURES, RATES))
    assert listed.best() == POINTS[0] and listed[0].best() == POINTS[4] and listed[:, 0].hyperparams == {}
    for index in POINTS[3], {"b": 2}, {"point": 3}:
        assert_identical(listed[index], listed[:, 3])
    with pytest.raises(KeyError, match="at one point"):
        listed[{"a": 2.0, "b": 8}]
    table = listed.to_pandas()
    assert list(table.columns[:4]) == ["instance", "point", "a", "b"]
    assert_close(
        table.residual.to_numpy(),
        np.abs(1 - CURVATURES[table.instance] * (table.a / table.b).to_numpy()) * CURVATURES[table.instance],
    )


def test_each_instance_is_tuned_by_itself(listed):
    best = listed.best(per_instance=True)
    assert best["a"].tolist() == [3, 2, 1.25] and best["b"].tolist() == [3, 4, 5]
    assert listed[best].axes == ("instance",) and not listed[best].params.any()
    with pytest.raises(ValueError, match="`per_instance=True`"):
        listed[0].best(per_instance=True)


def test_tuning_each_instance_beside_repeats_and_a_problem_grid():
    def noisy(curvature, factor):
        def loss(x, key=None):
            return factor * curvature * x**2 / 2

        return adajax.Minimization(loss, 1.0, estimate=loss)

    options = dict(instances=CURVATURES, repeats=3, problem_grid={"factor": [1, 2]}, key=jax.random.key(0), **ONE_STEP)
    methods = {"GD": (adajax.gradient_descent, {"learning_rate": [0.1, 0.125, 0.25, 0.5, 1]})}
    with pytest.warns(UserWarning, match="For 1 of the instances, the best learning_rate is at the edge"):
        found = adajax.compare(noisy, methods, per_instance=True, **options)
    assert_close(found.best("GD")["learning_rate"], 1 / np.outer(CURVATURES, [1, 2]))
    assert found.at_best("GD").params.shape == (3, 3, 2) and not found.at_best("GD").params.any()
    runs = found.to_pandas()
    assert np.array_equal(runs.is_best, runs.residual == 0)
    assert found.table().hyperparameters.tolist() == [
        "learning_rate=0.5 [0.375, 0.75]",
        "learning_rate=0.25 [0.188, 0.375]",
    ]
    assert_close(found.where(factor=2).best("GD")["learning_rate"], 0.5 / CURVATURES)


def test_a_checkpoint_keeps_both_and_knows_a_list_from_a_product(tmp_path):
    options = dict(instances=CURVATURES, checkpoint=tmp_path, **ONE_STEP)
    run = functools.partial(adajax.compare, bowl, per_instance=True, **options)
    made = run({"GD": (descent, POINTS), "fixed": descent(1, 8)}, record_at=[1])
    opened = adajax.load(tmp_path)
    assert opened["GD"].axes == ("instance", "point") and opened.best("GD")["b"].tolist() == [3, 4, 5]
    assert_identical(opened["GD"].params, made["GD"].params)
    with pytest.raises(ValueError, match="its `grid`"):
        run({"GD": (descent, {name: [point[name] for point in POINTS] for name in "ab"})}, record_at=[1])
    with pytest.raises(ValueError, match="its `record_at`"):
        run({"GD": (descent, POINTS)}, record_at=[0])

    table, lines = made.table(), str(made).splitlines()
    for line, cells in zip(lines, [table.columns, *table.to_numpy()], strict=False):
        assert " ".join(cells).split() == line.split()
    assert table.hyperparameters[0] == "a=1.25, b=5 for 1 of 3"
    assert table.method.tolist() == ["GD", "fixed"] and "hyperparameters of its own" in str(made)


def test_figures_of_listed_points_and_bounds(listed):
    ax = plot.convergence(listed, bound=lambda steps: 2 / steps)
    assert [line.get_label() for line in ax.lines][::5] == ["a=2, b=4", "bound"]
    assert ax.lines[-1].get_linestyle() == "--" and ax.lines[-1].get_xydata().tolist() == [[1, 2]]
    ax = plot.convergence({"one": listed[:, 0], "two": listed[:, 1]}, bound={"two": np.sqrt, "1/T": lambda t: 1 / t})
    assert [line.get_label() for line in ax.lines] == ["one", "two", "two, bound", "1/T"]
    assert ax.lines[2].get_color() == ax.lines[1].get_color()
    ax = plot.step_sensitivity(listed)
    assert ax.get_xlabel() == "point"
    assert_close(ax.lines[0].get_ydata(), np.median(listed.residual, axis=0))
    ax = plot.step_sensitivity({"listed": listed, "one": listed[:, 1]})
    assert_close([line.get_ydata()[0] for line in ax.lines], np.median(listed.residual, axis=0)[:2])
    for bound in 0.1, lambda steps: [1, 2]:
        with pytest.raises((TypeError, ValueError), match="`bound`"):
            plot.convergence(listed, bound=bound)


@pytest.mark.parametrize(
    ("method", "grid", "message"),
    [
        (descent, [], "list must hold dicts"),
        (descent, [0.1, 0.2], "list must hold dicts"),
        (descent, [dict(a=1, b=2), dict(a=1)], "the same names"),
        (descent, [dict(a=[1, 2], b=[3, 4])], "one number for each name"),
        (descent, [dict(a=1, c=2)], "does not fit"),
        (descent, [dict(a=1, b=2), dict(a=-1, b=2)], "`learning_rate`"),
        (lambda point: descent(point, 1), [dict(point=1)], 'the name "point"'),
        (lambda instance: descent(instance, 1), None, "no `instances`"),
    ],
)
def test_bad_grids_and_builders(method, grid, message):
    with pytest.raises(ValueError, match=message):
        adajax.sweep(bowl(1.0), method, grid=grid)
