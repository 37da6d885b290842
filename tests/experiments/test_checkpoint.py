import collections
import errno
import inspect
import json
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax.defaults import plans, stages
from adajax.experiments import chunks, memory, running
from adajax.methods.descent import gradient_descent
from adajax.solving import programs

from helpers import ROOT, assert_identical, contents, count_chunks, start_python

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

METHODS = {"slow": adajax.gda(0.01), "grid/swept": (adajax.gda, {"learning_rate": [0.001, 0.1, 3]})}


def bowl(key, shift=0.0):
    center = jax.random.normal(key, (3,)) + shift
    return adajax.Minimization(lambda x: ((x - center) ** 2).sum() / 2, np.zeros(3))


def options(**changes):
    return dict(instances=jax.random.split(jax.random.key(0), 4), tol=0, max_steps=10, record_every=5) | changes


def sweep(folder, problem=bowl, method=METHODS["slow"], **changes):
    return adajax.sweep(problem, method, checkpoint=folder, **options(**changes))


def compare(folder):
    return adajax.compare(bowl, METHODS, checkpoint=folder, **options())


def compare_and_hang(folder):
    """Stops in the middle of writing the sixth chunk."""
    count, sync = iter(range(100)), os.fsync
    os.fsync = lambda file: (print(flush=True), time.sleep(300)) if next(count) == 3 + 5 else sync(file)
    compare(folder)


@pytest.fixture
def computed(monkeypatch):
    return count_chunks(monkeypatch)


def test_after_sigkill_only_the_missing_runs_are_made(tmp_path, computed):
    code = f"import jax, test_checkpoint as t; t.compare_and_hang({str(tmp_path / 'killed')!r})"
    path = os.pathsep.join(map(str, (ROOT, ROOT / "tests", ROOT / "tests" / "experiments")))
    flag = str(jax.config.values["jax_disable_most_optimizations"])
    process = start_python("-c", code, PYTHONPATH=path, JAX_DISABLE_MOST_OPTIMIZATIONS=flag)
    assert process.stdout.readline(), process.stderr.read()
    process.kill()
    assert process.wait() == -signal.SIGKILL
    with pytest.warns(RuntimeWarning, match="half-written"):
        resumed = compare(tmp_path / "killed")
    assert len(computed) == 4 + 8 - 5
    assert_identical(dict(resumed), dict(compare(tmp_path / "whole")))
    assert resumed.costs["slow"].run_time > 0


def test_a_damaged_chunk_is_made_again(tmp_path, computed):
    whole = sweep(tmp_path)
    first, second, *_ = sorted(tmp_path.glob("chunk_*"))
    first.write_bytes(first.read_bytes()[:500])
    second.write_bytes(second.read_bytes().replace(np.asarray(whole.params[1]).tobytes(), bytes(12)))
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert_identical(sweep(tmp_path), whole)
    assert_identical(sweep(tmp_path, chunk_size=4), whole)
    assert len(computed) == 4 + 2


def with_loss(loss):
    return lambda key: adajax.Minimization(loss, np.ones(3))


def around_key(seed):
    key = jax.random.key(seed)
    return with_loss(jax.jit(lambda x: jnp.sum((x - jax.random.normal(key, (3,))) ** 2)))


def padded(widths):
    return with_loss(lambda x: jnp.sum((jnp.pad(x, widths) - jnp.arange(4)) ** 2))


def noisy(key, shift=0.0):
    return adajax.Minimization(None, np.zeros(3), estimate=lambda x, key: x @ jax.random.normal(key, (3,)))


NOISY = dict(problem=noisy, key=jax.random.key(0))
# The argument to be named, the first call, and how the second differs.
CHANGES = [
    ("instances", {}, dict(instances=jax.random.split(jax.random.key(1), 4))),
    ("max_steps", {}, dict(max_steps=20)),
    ("tol", dict(tol=None, rtol=0.1), dict(tol=0.1, rtol=None)),
    ("rtol", dict(tol=None, rtol=0.1), dict(rtol=0.2)),
    ("check_every", dict(tol=None, rtol=0.1), dict(check_every=3)),
    ("record_every", {}, dict(record_every=6)),
    ("record_at", dict(record_every=None, record_at=[1, 4]), dict(record_at=[2, 4])),
    ("record_params", {}, dict(record_params=True)),
    ("metrics", {}, dict(metrics=lambda x: {"first": x[0]})),
    ("problem", {}, dict(problem=lambda key: bowl(key, 1.0))),
    ("problem", {}, dict(problem=lambda key: adajax.Minimization(lambda x: bowl(key).value(x) ** 2, np.zeros(3)))),
    ("problem", dict(problem=around_key(0)), dict(problem=around_key(1))),
    ("problem", dict(problem=padded((1, 0))), dict(problem=padded((0, 1)))),
    ("problem_grid", {}, dict(problem_grid={"shift": [0.0]})),
    ("method", {}, dict(method=adajax.gda(0.02))),
    ("method", {}, dict(method=adajax.gda(0.01, average="last"))),
    ("method", {}, dict(method=adajax.optimistic_gda(0.01))),
    ("method", {}, dict(method=None)),
    ("method", dict(method=optax.sgd(0.1, 0.5)), dict(method=optax.sgd(0.1, 0.5, nesterov=True))),
    ("grid", {}, dict(method=adajax.gda, grid={"learning_rate": [0.01]})),
    ("key", NOISY, dict(key=jax.random.key(1))),
    ("same_sample", NOISY, dict(same_sample=True)),
    ("repeats", NOISY, dict(repeats=1)),
    ("data_version", dict(data_version="1"), dict(data_version="2")),
]


def test_every_argument_that_decides_the_result_is_changed():
    others = set(inspect.signature(adajax.sweep).parameters) - {name for name, *_ in CHANGES}
    assert others == {"checkpoint", "chunk_size", "mesh", "progress", "resume"}


@pytest.mark.parametrize("name, first, changes", CHANGES)
def test_another_experiment_is_refused(tmp_path, name, first, changes):
    sweep(tmp_path, **first)
    for _ in "with the manifest", "without":
        before = contents(tmp_path)
        with pytest.raises(ValueError, match=f"another experiment: it differs in its .*`{name}`"):
            sweep(tmp_path, **first | changes)
        assert before == contents(tmp_path)
        (tmp_path / "experiment.json").unlink(missing_ok=True)


def test_a_resumed_sweep_is_another_experiment(tmp_path):
    with pytest.raises(ValueError, match="differs in its `resume`"):
        sweep(tmp_path, resume=sweep(tmp_path))


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_refused_comparison_changes_nothing(tmp_path, has_manifest, computed):
    whole = compare(tmp_path)
    if not has_manifest:
        (tmp_path / "experiment.json").unlink()
    before, new = contents(tmp_path), {"new": adajax.gda(0.01)}
    for call in (
        lambda: adajax.compare(lambda key: bowl(key, 1.0), new, checkpoint=tmp_path, **options()),
        lambda: adajax.compare(bowl, new | {"slow": adajax.gda(0.02)}, checkpoint=tmp_path, **options()),
        lambda: sweep(tmp_path),
    ):
        with pytest.raises(ValueError, match="another experiment"):
            call()
        assert contents(tmp_path) == before
    computed.clear()
    assert_identical(dict(compare(tmp_path)), dict(whole))
    adajax.compare(bowl, new, checkpoint=tmp_path, **options())
    assert len(computed) == 4 and set(adajax.load(tmp_path)) == {*METHODS, "new"}


def test_a_call_that_cannot_run_claims_no_folder(tmp_path):
    with pytest.raises(TypeError, match="auto_bilinear"):
        sweep(tmp_path / "new", method=adajax.auto_bilinear())
    assert not contents(tmp_path)


def test_no_file_of_the_users_is_touched(tmp_path):
    for name in "chunk_000.csv", "chunk_notes.unfinished", "experiment.json.1.unfinished", "chunk_0+1_0+1.npz.bak":
        (tmp_path / name).write_text("mine")
    (tmp_path / "chunk_folder").mkdir()
    np.savez(tmp_path / "chunk_0+1_0+1.npz", mine=1)
    mine = contents(tmp_path)
    with pytest.warns(RuntimeWarning, match="left as it is") as caught:
        whole = sweep(tmp_path)
    assert_identical(sweep(tmp_path), whole)
    assert len(caught) == 1 and mine.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("text", ['{"format": 1, "samples": 3}', "[]", '{"format": 2, "kind": "swe', "\udcff"])
def test_a_file_in_the_manifests_place_is_not_replaced(tmp_path, text):
    (tmp_path / "experiment.json").write_text(text, errors="surrogateescape")
    before = contents(tmp_path)
    for call in sweep, compare:
        with pytest.raises(ValueError, match="damaged or was not written by adajax"):
            call(tmp_path)
    assert contents(tmp_path) == before


def test_the_user_vouches_for_a_callback(tmp_path, computed):
    center = [1.0]

    def problem(_):
        def operator(x):
            return x - jax.pure_callback(lambda: np.float32(center[0]), jax.ShapeDtypeStruct((), np.float32))

        return adajax.VariationalInequality(operator, 0.0)

    first = sweep(tmp_path, problem)
    center[0] = 2.0
    with pytest.raises(ValueError, match=r"cannot vouch.*`pure_callback`.*`data_version="):
        sweep(tmp_path, problem)
    center[0] = 1.0
    assert_identical(sweep(tmp_path, problem, data_version="1"), first)
    with pytest.raises(ValueError, match="differs in its `data_version`"):
        sweep(tmp_path, problem, data_version="2")
    assert len(computed) == 4

    next(tmp_path.glob("chunk_0*")).unlink()
    with pytest.raises(ValueError, match=r"`resume` was interrupted.*`data_version="):
        sweep(None, problem, resume=adajax.load(tmp_path))
    assert_identical(sweep(None, problem, resume=adajax.load(tmp_path), data_version="1", chunk_size=1), first)


@pytest.mark.parametrize("instances, points, count", [(None, 200, 8), (2, 200, 8), (3, 5, 9), (40, 2, 8), (None, 3, 3)])
def test_work_is_kept_along_whichever_axis_there_is(tmp_path, instances, points, count):
    keys = instances and jax.random.split(jax.random.key(0), instances)
    problem = bowl if instances else bowl(jax.random.key(0))
    result = sweep(tmp_path, problem, adajax.gda, instances=keys, grid={"learning_rate": np.linspace(0.1, 1, points)})
    assert len(list(tmp_path.glob("chunk_*"))) == count
    assert_identical(adajax.load(tmp_path), result)


def test_a_renamed_module_is_no_change(tmp_path, monkeypatch, computed):
    whole = sweep(tmp_path, method=adajax.gradient_descent(0.1))
    for moved in vars(gradient_descent).values():
        if getattr(moved, "__module__", None) == gradient_descent.__name__:
            monkeypatch.setattr(moved, "__module__", "adajax.elsewhere")
    monkeypatch.setattr(bowl, "__module__", "__main__")
    assert_identical(sweep(tmp_path, method=adajax.gradient_descent(0.1)), whole)
    assert len(computed) == 4


def test_the_runs_of_an_earlier_default_keep_their_answers(tmp_path, monkeypatch, computed):
    def with_default(method, **changes):
        monkeypatch.setattr(plans, "for_minimization", lambda *_: stages.then(stages.Stage("descent", method)))
        for compiled in running.warm_states, running._in_one_program, memory.trace_one_run, programs.in_one_program:
            monkeypatch.setattr(compiled, "_users", collections.OrderedDict())
        return sweep(method=None, **changes)

    old = with_default(adajax.gda(0.1), folder=tmp_path)
    next(tmp_path.glob("chunk_3*")).unlink()
    with pytest.warns(RuntimeWarning, match="3 runs .* earlier default"):
        mixed = with_default(adajax.optimistic_gda(0.5), folder=tmp_path)
    assert_identical((mixed[:3].params, mixed[:3].history), (old[:3].params, old[:3].history))
    assert len(computed) == 5 and mixed.residual[3] < old.residual[3] / 10
    assert_identical(adajax.load(tmp_path), mixed)
    further = with_default(adajax.optimistic_gda(0.5), folder=None, resume=mixed)
    assert further.state.method.count.tolist() == [10, 10, 10, 20] and np.all(further.residual < mixed.residual)


def test_another_release_may_trace_differently_so_its_runs_are_checked(tmp_path, monkeypatch, computed):
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.1")
        whole = sweep(tmp_path, lambda key: bowl(key, jnp.zeros(3) * 2))
    for name, changes in (
        ("problem", dict(problem=lambda key: bowl(key, 0.01))),
        ("method", dict(method=adajax.gda(0.011))),
    ):
        with pytest.raises(ValueError, match=f"differs in its `{name}`"):
            sweep(tmp_path, **changes)
    assert_identical(sweep(tmp_path).params, whole.params)
    assert len(computed) == len(list(tmp_path.glob("chunk_*"))) == 4
    assert json.loads((tmp_path / "experiment.json").read_text())["written_by"]["jax"] == jax.__version__


def with_rates(rates):
    return dict(method=lambda at: adajax.gda(jnp.array(rates)[at]), grid={"at": range(5)})


def from_the_start(start):
    return lambda key: adajax.Minimization(bowl(key).value, start * (jax.random.normal(key, (3,)) > 1.5))


@pytest.mark.parametrize(
    "first, changes",
    [
        (dict(method=adajax.gda(1e9)), dict(method=adajax.gda(0.1))),
        (dict(method=adajax.gda(0.1), tol=1e-3), dict(method=adajax.gda(1.0))),
        (with_rates([0.1, 0.2, 0.3, 0.4, 0.5]), with_rates([0.1, 0.25, 0.3, 0.4, 0.5])),
        (dict(problem=from_the_start(0)), dict(problem=from_the_start(9))),
        (dict(metrics=lambda x: {"top": x.max()}), dict(metrics=lambda x: {"top": jnp.minimum(x.max(), 0.07)})),
    ],
)
def test_after_an_upgrade_one_changed_run_is_enough_to_refuse(tmp_path, monkeypatch, first, changes):
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.1")
        sweep(tmp_path, **first)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="another experiment"):
        sweep(tmp_path, **first | changes)
    assert contents(tmp_path) == before


def test_after_an_upgrade_a_run_that_failed_at_its_start_is_kept(tmp_path, monkeypatch, computed):
    def problem(radius):
        return adajax.Minimization(jnp.sum, np.ones(2), adajax.sets.Ball(radius))

    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.1")
        old = sweep(tmp_path, lambda radius: problem(1 * radius), instances=[1.0, -1.0])
    assert sweep(tmp_path, problem, instances=[1.0, -1.0]).status.tolist() == old.status.tolist() == [1, 2]
    assert len(computed) == 2


def test_a_full_disk_loses_no_run(tmp_path, monkeypatch, computed):
    whole, room = sweep(tmp_path / "whole"), iter(range(3))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.warns(RuntimeWarning, match="No space left.*Free some disk space"):
            assert_identical(sweep(tmp_path / "full"), whole)
        with pytest.raises(OSError, match="`checkpoint` cannot be written"):
            sweep(tmp_path / "other")
    computed.clear()
    assert_identical(sweep(tmp_path / "full"), whole)
    assert len(computed) == 2


def test_an_interrupted_comparison_goes_on(tmp_path, monkeypatch):
    calls = iter(range(100))

    def wait(_):
        if next(calls) == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(adajax.SweepInterrupted) as caught:
        patch.setattr(chunks, "_wait", wait)
        compare(tmp_path / "a")
    finished = adajax.compare(bowl, METHODS, resume=caught.value.result, **options(chunk_size=3))
    assert_identical(dict(finished), dict(compare(tmp_path / "b")))
