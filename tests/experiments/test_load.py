"""A checkpoint opens without its call, finished or not."""

import collections
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import adajax
from adajax import Status, plot
from adajax.experiments.checkpoints import layout

from catalogue import CATALOGUE, start
from helpers import assert_close, assert_identical, contents, count_chunks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTERS, RATES = np.array([1.0, 2, 3, 4]), [0.01, 0.5, 1.9]
METHODS = {
    "tuned": (adajax.gradient_descent, {"learning_rate": RATES}),
    "adam": optax.adam(0.1),
    "late": optax.sgd(0.1),
}
OPTIONS = dict(instances=CENTERS, tol=1e-3, max_steps=30, record_every=10, metrics=lambda x: {"size": abs(x)})


def bowl(center):
    return adajax.Minimization(lambda x: (x - center) ** 2 / 2, 0.0)


def compare(folder, **changes):
    return adajax.compare(bowl, METHODS, checkpoint=folder, **OPTIONS | changes)


def test_a_comparison_comes_back_whole(tmp_path):
    made, before = compare(tmp_path, by="steps"), contents(tmp_path)
    loaded = adajax.load(tmp_path)
    assert_identical(dict(loaded), dict(made))
    assert (list(loaded), loaded.costs, loaded.by, loaded.is_interrupted) == (list(METHODS), made.costs, "steps", False)
    assert repr(loaded) == repr(made) and contents(tmp_path) == before
    assert compare(tmp_path, by="steps").costs["adam"].compile_time >= made.costs["adam"].compile_time
    for manifest in tmp_path.rglob("experiment.json"):
        manifest.unlink()
    assert_identical(dict(adajax.load(tmp_path)), dict(made))


def test_an_unfinished_comparison_shows_its_runs_and_goes_on(tmp_path, monkeypatch):
    whole = compare(tmp_path)
    for pattern in "late*/chunk_*", "adam*/chunk_[123]*", "tuned*/chunk_[23]*":
        for chunk in tmp_path.glob(pattern):
            chunk.unlink()
    loaded = adajax.load(tmp_path)
    assert loaded.is_interrupted and np.all(loaded["late"].status == Status.NOT_RUN)
    assert_identical(loaded["tuned"][:2], whole["tuned"][:2])
    rows = {line.split()[0]: line for line in repr(loaded).splitlines()}
    assert "2 of 4  100%" in rows["tuned"] and rows["late"].split() == ["late", "0", "of", "4"]
    assert "inf" not in repr(loaded).replace("unfinished", "")

    ax = plot.convergence(loaded)
    assert [line.get_label() for line in ax.lines] == ["tuned", "adam"] and "7 of 20" in ax.get_title("right")
    assert_close(ax.lines[1].get_ydata(), whole["adam"].history.residual[0])
    assert_close(plot.step_sensitivity(loaded).lines[0].get_ydata(), whole["tuned"].residual[:2].mean(axis=0))
    assert plot.profile(loaded).lines[0].get_ydata()[0] == 1
    plt.close("all")

    finished = compare(None, resume=loaded, chunk_size=2)
    assert_close(*([(runs.params, runs.steps) for runs in own.values()] for own in (finished, whole)), 1e-5)
    made = count_chunks(monkeypatch)
    assert_identical(dict(compare(tmp_path, resume=loaded)), dict(whole))
    assert len(made) == 4 + 3 + 4 and not adajax.load(tmp_path).is_interrupted


Pair = collections.namedtuple("Pair", ["z", "a"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    weight: jax.Array
    bias: Pair


def test_any_tree_any_dtype_and_all_four_axes(tmp_path, x64):
    def problem(center, width):
        def estimate(x, key):
            loss = optax.tree.vdot(x, x) * width + x[7].weight * (center + jax.random.normal(key))
            return loss, {"key": key, "small": jnp.bfloat16(width), "none": None, "empty": jnp.zeros((0, 2))}

        return adajax.Minimization(None, {7: Model(1.0, Pair(2.0, [np.ones(2)]))}, estimate=estimate, has_aux=True)

    def sweep(**options):
        axes = dict(instances=CENTERS[:2], repeats=2, problem_grid={"width": [1, 2]}, grid={"learning_rate": [0.1]})
        return adajax.sweep(problem, optax.adam, **axes, key=jax.random.key(0), tol=0, max_steps=2, **options)

    made = sweep(checkpoint=tmp_path)
    with jax.enable_x64(False):
        loaded = adajax.load(tmp_path)
    assert loaded.axes == made.axes == ("instance", "repeat", "width", "learning_rate")
    assert loaded.params[7].bias.a[0].dtype == np.float64 and loaded.aux["small"].dtype == jnp.bfloat16
    assert np.all(loaded.aux["key"] == made.aux["key"]) and loaded.problem_axes == ("width",)
    assert_identical(*(jax.tree.leaves((run.params, run.state)) for run in (pickle.loads(pickle.dumps(loaded)), made)))
    assert_identical(sweep(resume=loaded).params, sweep(resume=made).params)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_state_comes_back_in_its_own_classes(name):
    state = jax.eval_shape(CATALOGUE[name].build().init, start())
    described = layout.layout_of(state)
    assert layout.rebuilt(described, layout.shapes_in(described), vars(optax) | vars(adajax.stored)) == state


def test_a_resumed_sweep_keeps_the_states_of_its_missing_runs(tmp_path):
    def sweep(**options):
        return adajax.sweep(bowl, optax.sgd(0.1), **OPTIONS, **options)

    first = sweep()
    whole = sweep(resume=first, checkpoint=tmp_path)
    max(tmp_path.glob("chunk_3*"), key=lambda path: path.stat().st_mtime_ns).unlink()
    loaded = adajax.load(tmp_path)
    assert loaded.status[3] == Status.NOT_RUN and loaded.steps[3] == first.steps[3]
    assert_identical(sweep(resume=loaded, chunk_size=1), whole)


def test_a_folder_with_no_checkpoint_is_named(tmp_path):
    (tmp_path / "experiment.json").write_text('{"format": 2}')
    for folder in tmp_path, tmp_path / "missing":
        with pytest.raises(FileNotFoundError, match=r"`folder`.*Give the `checkpoint`"):
            adajax.load(folder)
    (tmp_path / "experiment.json").write_text('{"format": 99, "written_by": {}}')
    with pytest.raises(ValueError, match="newer adajax"):
        adajax.load(tmp_path)
