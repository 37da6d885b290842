import errno
import os
import signal
import time

import jax
import numpy as np
import pytest

import adajax
from adajax.experiments import chunks

from helpers import ROOT, assert_identical, start_python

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
    """A list that gains an entry for each chunk that is computed."""
    seen, wait = [], chunks._wait
    monkeypatch.setattr(chunks, "_wait", lambda status: (seen.append(status), wait(status)))
    return seen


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
    assert len(computed) == 8 - 5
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


@pytest.mark.parametrize(
    "name, changes",
    [
        ("instances", dict(instances=jax.random.split(jax.random.key(1), 4))),
        ("max_steps", dict(max_steps=20)),
        ("problem", dict(problem=lambda key: bowl(key, 1.0))),
        ("problem", dict(problem=lambda key: adajax.Minimization(lambda x: bowl(key).value(x) ** 2, np.zeros(3)))),
        ("method", dict(method=adajax.gda(0.02))),
        ("method", dict(method=adajax.optimistic_gda(0.01))),
    ],
)
def test_another_experiment_is_refused(tmp_path, name, changes):
    sweep(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"another experiment: it differs in its .*`{name}`"):
        sweep(tmp_path, **changes)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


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
