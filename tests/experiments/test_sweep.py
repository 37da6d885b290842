import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, Status, problems, sets
from adajax.experiments import chunks

from helpers import PROGRAMS_WITH_STEPS, assert_close, assert_identical, compilations

PAYOFFS = np.random.default_rng(0).normal(size=(5, 4, 6)).astype(np.float32)
RATES = [0.01, 0.1, 0.25]
games = functools.partial(
    adajax.sweep,
    problems.matrix_game,
    adajax.extragradient,
    instances=PAYOFFS,
    grid={"learning_rate": RATES},
    max_steps=60,
    tol=0,
    record_every=20,
)


def bowl(center):
    return Minimization(lambda x: jnp.sum((x - center) ** 2) / 2, np.zeros(2))


def test_every_run_equals_its_own_solve():
    result = games()
    assert result.axes == ("instance", "learning_rate")
    assert {leaf.shape[:2] for leaf in jax.tree.leaves(result)} == {(5, 3)}
    for i, j in np.ndindex(5, 3):
        alone = adajax.solve(
            problems.matrix_game(PAYOFFS[i]), adajax.extragradient(RATES[j]), max_steps=60, tol=0, record_every=20
        )
        assert_close((result[i, j].params, result[i, j].history), (alone.params, alone.history), 1e-5)


def test_new_data_and_step_sizes_compile_nothing():
    games()
    with compilations() as seen:
        games(instances=2 * PAYOFFS, grid={"learning_rate": [0.1, 0.2, 0.3]})
    assert not seen


@pytest.mark.parametrize("chunk_size", [2, 7])
def test_chunks_share_one_compilation_and_change_nothing(chunk_size, capsys):
    whole = games()
    with compilations() as seen:
        chunked = games(chunk_size=chunk_size, progress=True)
    assert PROGRAMS_WITH_STEPS & set(seen) and len(seen) == len(set(seen)) and "100%" in capsys.readouterr().err
    assert_close((chunked.params, chunked.history), (whole.params, whole.history), 1e-5)


@pytest.mark.filterwarnings("ignore:The best point")
def test_a_grid_of_two_names_keeps_their_order():
    def method(rate, kappa):
        return adajax.nesterov(rate, condition_number=kappa)

    result = adajax.sweep(bowl(1.0), method, grid={"rate": [0.1, 1], "kappa": [1, 4, 9]}, max_steps=2, tol=0)
    assert result.axes == ("rate", "kappa")
    assert_close(result.params[..., 0], [[0.19, 0.22, 0.235], [1, 1, 1]])
    assert result.best() == {"rate": 1.0, "kappa": 1}
    assert result.to_pandas()[["rate", "kappa"]].values[2].tolist() == pytest.approx([0.1, 9])


def test_instances_from_keys_with_the_default_method_under_jit():
    keys = jax.random.split(jax.random.key(0), 3)
    result = jax.jit(lambda keys: adajax.sweep(lambda key: problems.random_matrix_game(key, 4), instances=keys))(keys)
    assert result.converged.tolist() == [True] * 3
    assert problems.random_matrix_game(keys[2], 4).gap(result[2].params) < 1e-4


def test_stragglers_and_diverging_runs_change_no_other_run():
    """A bad step size changes which runs share a window."""
    targets = np.random.default_rng(0).normal(size=(16, 60)).astype(np.float32)
    matrix = np.random.default_rng(1).normal(size=(60, 40)).astype(np.float32) / 14

    def problem(instance):
        return problems.least_squares(matrix * instance[0], instance[1])

    scales = np.where(np.arange(16) == 3, 0.3, 1).astype(np.float32)
    run = functools.partial(
        adajax.sweep, problem, adajax.gradient_descent, instances=(scales, targets), tol=1e-4, record_every=500
    )
    calm, wild = run(grid={"learning_rate": [1, 0.9, 0.8, 0.05]}), run(grid={"learning_rate": [1, 0.9, 0.8, 500]})
    assert np.all(wild.status[:, 3] == Status.NON_FINITE) and np.all(wild.converged[:, :3])
    assert_identical(wild[:, :3], calm[:, :3])
    assert wild.steps[3, 0] > 5 * wild.steps[0, 0]
    alone = adajax.solve(problem((scales[3], targets[3])), adajax.gradient_descent(1), tol=1e-4, record_every=500)
    assert_close(wild[3, 0].history.value, alone.history.value, 1e-4)

    assert wild.best() == wild.best(by="steps") == {"learning_rate": 1.0}
    table = wild.to_pandas()
    assert len(table) == 64 and table.iloc[15][["instance", "learning_rate", "status"]].tolist() == [
        3,
        500,
        "non_finite",
    ]


def test_a_result_too_large_is_refused_before_any_work():
    with compilations() as seen, pytest.raises(MemoryError, match=r"GB.*Raise `record_every`"):
        games(max_steps=10**9, record_every=1, record_params=True)
    assert not seen


def test_ctrl_c_hands_over_the_finished_chunks(monkeypatch):
    whole, waits = games(chunk_size=6), []

    def interrupt_the_second(_):
        waits.append(1)
        if len(waits) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(chunks, "_wait", interrupt_the_second)
    with pytest.raises(adajax.SweepInterrupted) as caught:
        games(chunk_size=6)
    partial = caught.value.result
    assert_identical(partial[:2], whole[:2])
    assert np.all(partial.status[2:] == Status.NOT_RUN)
    with pytest.raises(ValueError, match="its problems differ"):
        games(chunk_size=6, resume=partial, instances=2 * PAYOFFS)
    assert_identical(games(chunk_size=6, resume=partial), whole)
    assert len(waits) == 4


def test_ctrl_c_in_a_resumed_sweep_keeps_the_earlier_steps(monkeypatch):
    first, waits = games(chunk_size=6), iter([False, True, False, False])
    whole = games(chunk_size=6, resume=first)

    def interrupt_the_second(_):
        if next(waits):
            raise KeyboardInterrupt

    monkeypatch.setattr(chunks, "_wait", interrupt_the_second)
    with pytest.raises(adajax.SweepInterrupted) as caught:
        games(chunk_size=6, resume=first)
    partial = caught.value.result
    assert partial.steps[:, 0].tolist() == [120, 120, 60, 60, 60]
    with pytest.raises(ValueError, match="`grid` differs"):
        games(chunk_size=6, resume=partial, grid={"learning_rate": [1, 2, 3]})
    assert_identical(games(chunk_size=6, resume=partial), whole)


def test_a_list_holds_one_instance_in_each_item():
    items = [(np.array([1.0, 2]), {"b": [10, 20]}), (np.array([3.0, 4]), {"b": [30, 40]})]
    result = adajax.sweep(lambda item: bowl(item[0] + item[1]["b"]), adajax.gda(1.0), instances=items, max_steps=1)
    assert_close(result.state.query, [11, 22, 33, 44])


@pytest.mark.filterwarnings("ignore:The best point")
def test_a_slice_keeps_its_axes():
    result = games()
    assert result[0].axes == ("learning_rate",) and result[1:, 0].axes == ("instance",)
    assert result[:3, :2].best() == result[0, :2].best() == {"learning_rate": 0.1}
    assert type(result[0, 0]) is type(result[[0, 2]]) is adajax.Solution
    with pytest.raises(ValueError, match="No run has a finite steps"):
        result.best("steps")


def test_an_equal_partial_compiles_nothing():
    def run(average):
        method = functools.partial(adajax.gda, average=average)
        return adajax.sweep(problem, method, grid={"learning_rate": [0.5]}, max_steps=2, tol=0).params

    problem = bowl(1.0)
    assert_close((run(None), run("uniform")), [0.75, 0.75, 0.25, 0.25])
    with compilations() as seen:
        run(None)
    assert not seen


@pytest.mark.parametrize("tol", [0, 1e-4])
def test_a_sweep_lowers_for_accelerators(tol):
    run = jax.jit(lambda payoffs: games(instances=payoffs, tol=tol).gap)
    for columns in 6, 16:  # a tiny game has no matrix product
        module = jax.export.export(run, platforms=("cuda", "tpu"))(np.ones((16, 4, columns), np.float32)).mlir_module()
        assert (
            "callback" not in module and "f64" not in module and ("HIGHEST" if columns > 12 else "multiply") in module
        )


def test_a_set_may_vary_by_instance():
    def problem(radius):
        return Minimization(jnp.sum, np.zeros(2), sets.Box(-radius, radius))

    assert_close(adajax.sweep(problem, instances=[1, 2, 3]).value, [-2, -4, -6])
