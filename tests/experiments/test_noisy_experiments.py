"""Repeats, and problems that have only an estimate."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import adajax
from adajax import plot

from helpers import assert_close, assert_identical

OPTIONS = dict(key=jax.random.key(0), max_steps=16, record_every=4)
METHODS = {"fixed": adajax.gradient_descent(1.0), "tuned": (adajax.gradient_descent, {"learning_rate": [0.1, 1, 2]})}


def walk(drift=0.0):
    """A step of length 1 adds a standard normal number, less the drift."""
    return adajax.Minimization(None, 0.0, estimate=lambda x, key: x * (jax.random.normal(key) + drift))


def distance(x):
    return {"distance": jnp.abs(x)}


def test_repeats_are_independent_draws():
    result = adajax.sweep(walk(), METHODS["fixed"], repeats=400, **OPTIONS)
    assert result.axes == ("repeat",) and len(np.unique(result.params)) == 400
    assert np.std(result.params) == pytest.approx(4, rel=0.1) and abs(np.mean(result.params)) < 0.6
    assert result.to_pandas()["repeat"].tolist() == list(range(400))


def test_more_repeats_leave_the_earlier_ones():
    def sweep(**options):
        return adajax.sweep(
            walk, *METHODS["tuned"][:1], grid=METHODS["tuned"][1], instances=[0, 9], **OPTIONS, **options
        )

    three = sweep(repeats=3, chunk_size=4)
    assert three.axes == ("instance", "repeat", "learning_rate") and len(np.unique(three.params[..., 1])) == 6
    assert_close(three.params[:, 0], sweep().params, 1e-5)
    assert_close(three.params[..., 2], 2 * three.params[..., 1], 1e-5)
    assert np.all(three.params[1, :, 1] < -100) and np.all(three.params[0, :, 1] > -100)


def test_without_an_exact_function_the_metric_stands_in():
    with pytest.warns(UserWarning, match='Pass `by="distance"`'):
        comparison = adajax.compare(walk(), METHODS, repeats=9, metrics=distance, **OPTIONS)
    assert_identical(comparison["fixed"].params, comparison["tuned"].params[:, 1])
    assert repr(comparison).split()[:3] == ["method", "calls", "distance"] and "inf" not in repr(comparison)
    assert "over the repeats" in repr(comparison) and "inf" not in repr(comparison["fixed"][0])
    ax = plot.convergence(comparison)
    assert ax.get_ylabel() == "distance" and len(ax.collections) == 2
    assert_close(ax.lines[0].get_ydata(), np.median(comparison["fixed"].history.metrics["distance"], axis=0))
    assert plot.step_sensitivity(comparison).get_ylabel() == "final distance"
    with pytest.raises(ValueError, match='Pass `metric="distance"`'):
        plot.convergence(comparison, metric="gap")
    plt.close("all")


def test_without_a_metric_it_says_what_to_pass():
    comparison = adajax.compare(walk(), {"fixed": METHODS["fixed"]}, **OPTIONS)
    assert "Pass `metrics=`" in repr(comparison) and "inf" not in repr(comparison)
    with pytest.raises(ValueError, match="`metrics=`"):
        plot.convergence(comparison)


@pytest.mark.parametrize(
    "message, problem, options",
    [
        ("has no `estimate`", adajax.Minimization(jnp.square, 0.0), dict(repeats=2)),
        ("`repeats` must be", walk(), dict(repeats=0)),
        ('name "repeat"', lambda repeat: walk(), dict(repeats=2, problem_grid={"repeat": [1]})),
    ],
)
def test_bad_repeats_are_refused(message, problem, options):
    with pytest.raises(ValueError, match=message):
        adajax.sweep(problem, METHODS["fixed"], **OPTIONS, **options)
