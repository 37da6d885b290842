import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax

import adajax
from adajax.experiments import chunks, path, running
from adajax.methods.auto.programs import HalpernPDHG
from adajax.solving import programs

ROOT = Path(__file__).parent.parent
PDHG = adajax.extend.build(HalpernPDHG())  # the default for large programs


def flat(tree):
    return np.concatenate([np.asarray(leaf).astype(float).ravel() for leaf in jax.tree.leaves(tree)])


def assert_close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(flat(actual), flat(expected), rtol=tol, atol=tol, equal_nan=False)


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (keys, a), b in zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(keys), strict=True)


def update(method, operator, params, state, **extra):
    updates, state = method.update(operator(params), state, params, operator_fn=operator, **extra)
    return optax.apply_updates(params, updates), state


def stepped(method, operator, params, steps, state=None, **extra):
    """The parameters and state after a few updates, outside `jit`."""
    state = method.init(params) if state is None else state
    for _ in range(steps):
        params, state = update(method, operator, params, state, **extra)
    return params, state


def scanned(method, operator, params, steps, **extra):
    """The query point and the answer after each update."""

    def step(carry, _):
        params, state = update(method, operator, *carry, **extra)
        return (params, state), (params, adajax.eval_params(state, params))

    return jax.lax.scan(step, (params, method.init(params)), length=steps)[1]


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


PROGRAMS_WITH_STEPS = {
    f"jit({program._function.__name__})"
    for program in (programs.blocks, programs.in_one_program, running._in_one_program, path._run_path)
}


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def count_chunks(monkeypatch):
    """A list that gains an entry for each chunk of a sweep that is computed."""
    seen, wait = [], chunks._wait
    monkeypatch.setattr(chunks, "_wait", lambda status: (seen.append(status), wait(status)))
    return seen


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def start_python(*arguments, python=sys.executable, cwd=None, **environment):
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    return subprocess.Popen([python, *map(str, arguments)], cwd=cwd, env=os.environ | environment, **pipes)


def output_of(process, seconds=400):
    try:
        output, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
