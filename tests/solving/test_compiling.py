"""What a run compiles, and that the way in which it is driven does not change its answer."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.extend import core
from jax.flatten_util import ravel_pytree

import adajax
from adajax import LinearConstraint, Minimization, penalties, problems, sets
from adajax._base import compiler_options, compiling

from helpers import compilations

RNG = np.random.default_rng(0)
MATRIX, TARGET = np.float32(RNG.normal(size=(40, 14))), np.float32(RNG.normal(size=40))
LEAVES = tuple(np.zeros(size) for size in (2, 3, 4, 5))
MANY_LEAVES = tuple(np.zeros((60, 1)))


def loss(w):
    return jnp.mean(jax.nn.softplus(TARGET * (MATRIX @ w)))


def saddle(x, y):
    return x @ x + y @ MATRIX @ x - y @ y


def many_rows():
    linear = [LinearConstraint(row, upper=1) for row in MATRIX[:30]]
    return linear + [adajax.Constraint(lambda w, row=row: (row @ w) ** 2, upper=1) for row in MATRIX[10:]]


def equations(jaxpr):
    """A function counts at each of its calls, as XLA compiles it for each."""
    params = jax.tree.leaves([list(equation.params.values()) for equation in jaxpr.eqns])
    inner = (getattr(param, "jaxpr", param) for param in params if isinstance(param, core.Jaxpr | core.ClosedJaxpr))
    return len(jaxpr.eqns) + sum(map(equations, inner))


# Each budget is at most a twentieth above the count. Raise one only for something that is worth a longer first call.
BUDGETS = {
    "a ball": (lambda: Minimization(loss, np.zeros(14), sets.Ball(1)), 8000),
    "four leaves": (lambda: Minimization(lambda w: loss(jnp.concatenate(w)), LEAVES, sets.Ball(1)), 9400),
    "sixty leaves": (lambda: Minimization(lambda w: loss(jnp.hstack(w)[:14]), MANY_LEAVES, sets.Ball(1)), 9600),
    "sixty rows": (lambda: Minimization(loss, np.zeros(14), constraints=many_rows()), 13_200),
    "a lasso": (lambda: problems.lasso(MATRIX, TARGET, 0.1), 6450),
    "a wide lasso": (lambda: problems.lasso(np.ones((300, 1000)), np.ones(300), 0.1), 7900),
    "a matrix game": (lambda: problems.matrix_game(MATRIX), 6200),
    "a saddle": (lambda: adajax.MinMax(saddle, np.ones(14), np.ones(40), sets.Box(-1, 1), sets.Box(-1, 1)), 9100),
    "a row": (lambda: Minimization(loss, np.zeros(14), constraints=[LinearConstraint(np.ones(14), upper=-1)]), 8900),
    "a small program": (lambda: problems.linear_program(np.ones(14), MATRIX, upper=1), 5450),
    "a large program": (lambda: problems.linear_program(np.ones(14), np.tile(MATRIX, (130, 1)), upper=1), 3800),
    "noise": (lambda: problems.logistic_regression(MATRIX, TARGET > 0, batch_size=4), 3900),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_each_default_keeps_to_its_budget_of_equations(name):
    build, budget = BUDGETS[name]
    assert equations(jax.make_jaxpr(lambda key: adajax.solve(build(), key=key))(jax.random.key(0)).jaxpr) <= budget


def test_a_thousand_players_along_an_axis_compile_no_more_than_three():
    def size(firms):
        market = adajax.Game(lambda q: q * (q.sum() - 9), np.ones(firms), sets.Box(0, 9), axis=0)
        return equations(jax.make_jaxpr(lambda: adajax.solve(market))().jaxpr)

    assert size(1000) <= 1.02 * size(3)


SWEEPS = {
    "matrix games": (problems.matrix_game, (20, 30), 7900),
    "quadratic programs": (lambda cost: problems.quadratic_program(np.eye(14), cost, MATRIX, upper=1), (14,), 8500),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_keeps_to_its_budget_which_has_room_for_one_loop(name):
    problem, shape, budget = SWEEPS[name]
    traced = jax.make_jaxpr(lambda instances: adajax.sweep(problem, instances=instances))(np.ones((256, *shape)))
    assert equations(traced.jaxpr) <= budget


def test_an_eager_call_compiles_each_part_once_and_only_the_stages_that_it_reaches(x64):
    def problem(kink):
        center = jax.device_put(np.arange(5.0), jax.devices()[0])
        return Minimization(
            lambda x, c: jnp.sum((x - c) ** 2) + kink * jnp.abs(x[0] - x[4] + 1), np.ones(5), sets.Box(-9, 9), center
        )

    def parts(kink):
        with compilations() as seen:
            adajax.solve(problem(kink), max_steps=600)
        return collections.Counter(name for name in seen if name in ("jit(blocks)", "jit(verdicts)"))

    assert parts(0.0) == {"jit(blocks)": 1, "jit(verdicts)": 1}
    assert parts(50.0) == {"jit(blocks)": 1}
    assert parts(60.0) == parts(0.0) == {}


@pytest.mark.parametrize("kink", [0.0, 50.0])
def test_a_run_under_jit_takes_the_same_steps_and_stages(kink, x64):
    def run(kink):
        problem = Minimization(
            lambda x: jnp.sum((x - jnp.arange(3)) ** 2) + kink * jnp.abs(x[0] - x[2] + 1), np.ones(3), sets.Box(-9, 9)
        )
        return adajax.solve(problem, max_steps=400, record_every=7, metrics=lambda x: {"first": x[0]})

    eager, jitted = run(jnp.asarray(kink)), jax.jit(run)(jnp.asarray(kink))
    assert (eager.status, eager.steps, eager.reason) == (jitted.status, jitted.steps, jitted.reason)
    assert (eager.state.method.parts["r-algorithm"].state.count > 0) == (kink > 0)
    np.testing.assert_array_equal(eager.history.steps, jitted.history.steps)
    np.testing.assert_allclose(eager.history.metrics["first"], jitted.history.metrics["first"], atol=1e-6)


def test_a_pytree_takes_the_steps_of_its_flat_vector(x64):
    def as_tree(w):
        return {"a": w[0], "b": w[1:7].reshape(2, 3), "c": (w[7:], w[:0])}

    def tree_loss(tree):
        return loss(ravel_pytree(tree)[0])

    upper, weights = np.linspace(0.01, 1, 14), np.linspace(0.05, 0, 14)
    flat = adajax.solve(Minimization(loss, np.zeros(14), sets.Box(None, upper), penalty=penalties.L1(weights)))
    parts = as_tree(np.zeros(14)), sets.Box(None, as_tree(upper))
    tree = adajax.solve(Minimization(tree_loss, *parts, penalty=penalties.L1(as_tree(weights))))
    assert flat.converged and (tree.status, tree.steps, tree.reason) == (flat.status, flat.steps, flat.reason)
    np.testing.assert_allclose(ravel_pytree(tree.params)[0], flat.params, atol=1e-9)


def options_on(backend, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        patch.setattr(compiler_options, "_known_names", compiler_options._known_names.__wrapped__)
        return dict(compiler_options.options_for([(3,)], is_rare=True, scatters=False))


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiler_options, "_OLD_EMITTERS", (("xla_no_such_option", True),))
    names = options_on("cpu", monkeypatch)
    assert "xla_backend_optimization_level" in names and "xla_no_such_option" not in names
    assert jax.jit(lambda x: x + 1, compiler_options=names)(np.float32(1)) == 2


def test_the_users_flags_overrule_the_options(monkeypatch):
    compiler_options._known_names()  # XLA reads its flags at its first compilation
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2 --xla_gpu_enable_triton_gemm=true")
    names = options_on("cpu", monkeypatch)
    assert "xla_backend_optimization_level" not in names and "xla_disable_hlo_passes" in names
    assert options_on("gpu", monkeypatch) == {"xla_gpu_autotune_level": 0} and not options_on("tpu", monkeypatch)


@pytest.mark.optimized
@pytest.mark.parametrize("is_rare", [False, True])
@pytest.mark.parametrize("shape", [(4000,), (60, 60), (1000, 1000), (100_000,)])
def test_the_options_keep_long_sums_accurate(shape, is_rare):
    terms = np.full(shape, 0.1, np.float32)  # equal terms all round the same way
    found = compiling.Compiled(lambda x: jnp.sum(x * x))(terms, is_rare=is_rare)
    # Unoptimised code adds up each tile of 32 × 32 terms in one chain. A large array is never left to it.
    rtol = 1.3e-5 if is_rare and shape == (60, 60) else 2e-6
    assert found == pytest.approx(np.float64(terms * terms).sum(), rel=rtol)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_large_sparse_matrix_is_the_same_in_tiles(layout):
    matrix = scipy.sparse.random_array((9000, 20_000), density=1e-4, rng=np.random.default_rng(0), format=layout)
    stored = LinearConstraint(matrix, upper=1).matrix
    rows, columns = np.asarray(stored.indices).T
    assert np.all(np.diff(columns // 2**13) >= 0)
    assert abs(scipy.sparse.coo_array((stored.data, (rows, columns)), matrix.shape) - matrix).max() < 1e-7
