"""Saved states and solutions keep opening, and going on as they would have.

Never rewrite a file in stored/. `python tests/test_stored.py` adds those of new methods.
"""

import pickle
import pickletools
import sys

import jax
import orbax.checkpoint as ocp
import pytest

import adajax
from adajax import problems, sets

from catalogue import CATALOGUE, start
from helpers import ROOT, assert_close, assert_identical, output_of, start_python

STORED = ROOT / "tests" / "stored"


def states(name, steps, params=None, state=None):
    return CATALOGUE[name].stepped(steps, params, state)


def solution(steps, resume=None):
    problem = problems.svm([[1, 2], [2, -1], [-1, 1]], [1, 1, 0], sets.Ball(1))
    return adajax.solve(problem, max_steps=steps, tol=0, record_every=3, resume=resume)


def sweep_result(steps, resume=None):
    problem = problems.svm([[1, 2], [2, -1], [-1, 1]], [1, 1, 0], sets.Ball(1), batch_size=1)
    options = dict(grid={"learning_rate": [0.1, 0.2]}, key=jax.random.key(0), max_steps=steps, tol=0)
    return adajax.sweep(problem, adajax.gda, resume=resume, **options)


def program(steps, resume=None):
    problem = problems.linear_program([-3, -2], [[1, 1], [1, 0]], upper=[4, 1])
    return adajax.solve(problem, max_steps=steps, tol=0, record_every=3, resume=resume, metrics=lambda x: {"x": x[0]})


def constrained(steps, resume=None):
    disc = {"disc": adajax.Constraint(lambda x: x @ x, upper=1)}
    problem = adajax.Minimization(lambda x: ((x - 2) ** 2).sum(), [1, 0], constraints=disc)
    return adajax.solve(problem, max_steps=steps, tol=0, resume=resume)


RUNS = {"solution": solution, "sweep_result": sweep_result, "solution-format-2": solution}
RUNS |= {"solution-program": program, "solution-constrained": constrained}


def layout(tree):
    """The names that Orbax stores."""
    return [(jax.tree_util.keystr(path), leaf.shape, leaf.dtype.name) for path, leaf in jax.tree.leaves_with_path(tree)]


def load(name):
    saved_layout, saved = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    assert layout(saved) == saved_layout
    return saved


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_saved_state_goes_on(name):
    params, state = load(name)
    resumed, unbroken = states(name, 1, params, state), states(name, 4)
    assert layout(resumed) == layout(unbroken) == layout((params, state))
    assert_close(*((params, adajax.eval_params(state, params)) for params, state in (resumed, unbroken)), 1e-4)


def test_a_saved_result_of_a_named_method_goes_on():
    resumed, unbroken = sweep_result(3, load("sweep_result")), sweep_result(6)
    assert layout(resumed) == layout(unbroken)
    assert_close(resumed.params, unbroken.params, 1e-5)


@pytest.mark.parametrize("name", sorted(RUNS.keys() - {"sweep_result"}))
def test_a_saved_result_of_an_earlier_default_is_a_warm_start(name):
    saved = load(name)
    resumed, unmoved = RUNS[name](3, saved), RUNS[name](0, saved)
    assert layout(resumed) == layout(RUNS[name](6)) and resumed.steps == 6
    assert_identical((unmoved.params, unmoved.multipliers), jax.device_put((saved.params, saved.multipliers)))
    if saved.history is not None:
        assert_identical(jax.device_get(jax.tree.map(lambda rows: rows[:1], resumed.history)), saved.history)


def test_format_1_opens_with_the_new_fields_empty():
    for old in load("solution"), load("sweep_result")[0]:
        assert (old.aux, old.metrics, old.multipliers, old.violation) == (None,) * 4 and old.status == 1
    assert load("sweep_result").problem_axes == () and len(load("sweep_result").to_pandas()) == 2


def test_format_1_resumes_from_orbax(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "old", load("solution"))
    assert_identical(solution(3, ocp.StandardCheckpointer().restore(tmp_path / "old")), solution(3, load("solution")))


def test_new_pickles_name_only_public_modules():
    saved = [*(run(3) for run in RUNS.values()), *(entry.build().init(start()) for entry in CATALOGUE.values())]
    words = {argument for _, argument, _ in pickletools.genops(pickle.dumps(saved)) if isinstance(argument, str)}
    assert {word for word in words if word.startswith("adajax")} == {"adajax", "adajax.stored"}


def test_every_state_of_a_method_has_a_public_module():
    modules = [module for name, module in sys.modules.items() if name.startswith("adajax.methods")]
    classes = {value for module in modules for value in vars(module).values() if hasattr(value, "_adajax_readers")}
    assert {state.__module__ for state in classes} == {"adajax.stored"}


def test_an_old_pickle_opens_before_adajax_is_imported():
    code = f"import pickle; print(pickle.load(open({str(STORED / 'solution.pickle')!r}, 'rb'))[1].steps)"
    assert output_of(start_python("-c", code)) == "3\n"


if __name__ == "__main__":
    for name in [*CATALOGUE, *RUNS]:
        if not (path := STORED / f"{name}.pickle").exists():
            saved = jax.device_get(RUNS[name](3) if name in RUNS else states(name, 3))
            path.write_bytes(pickle.dumps((layout(saved), saved), protocol=4))
