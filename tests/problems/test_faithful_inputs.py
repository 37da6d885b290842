"""Data mean the same in every form, and at every entrance."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from jax.experimental import sparse

import adajax
from adajax import Constraint, LinearConstraint, Minimization, penalties, problems, sets
from adajax._base.host_data import aligned_zeros

from helpers import PROGRAMS_WITH_STEPS, assert_close, assert_identical, compilations

SIZE = 2**14


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def towards(target):
    return Minimization(distance, np.zeros(SIZE), args=(target,))


def slowly(call, *problem, **options):
    """Steps of length 1 stay at the answer. There are enough for the caller to get ahead of the computation."""
    return call(*problem, adajax.gradient_descent(1.0), tol=0, max_steps=200, **options).params


BORROWERS = {
    "args": lambda buffer: slowly(adajax.solve, towards(buffer)),
    "a view": lambda buffer: slowly(adajax.solve, towards(np.ma.masked_array(buffer))),
    "closure": lambda buffer: slowly(adajax.solve, Minimization(lambda x: distance(x, buffer), np.zeros(SIZE))),
    "instances": lambda buffer: slowly(adajax.sweep, towards, instances=buffer[None]),
    "operator": lambda buffer: -towards(buffer).operator(np.zeros(SIZE)),
}


@pytest.mark.parametrize("name", BORROWERS)
def test_a_refilled_buffer_gives_each_call_its_own_answer(name):
    buffer, answers = aligned_zeros((SIZE,), np.float32), []
    for number in range(50):
        buffer[:] = number
        answers.append(BORROWERS[name](buffer))
    buffer[:] = -1
    assert [np.unique(answer).tolist() for answer in answers] == [[number] for number in range(50)]


def with_repeats(seed, dtype):
    """A dense matrix, and entries that add up to it: with repeats that cancel, stored zeros, and in any order."""
    random = np.random.default_rng(seed)
    largest = {np.int8: 60, np.int64: 3 * 10**9, np.float32: 10**5}[dtype]
    indices = np.repeat(random.integers(0, (3, 4), (6, 2)), 4, axis=0)
    large, small = random.integers(largest // 2, largest, (2, 6)), random.integers(0, 3, 6)
    entries = np.stack([large[0], small - large[0], *[large[1] * (dtype != np.float32)] * 2], axis=1).ravel()
    order, dense = random.permutation(len(entries)), np.zeros((3, 4))
    np.add.at(dense, tuple(indices.T), entries)
    return dense, entries[order].astype(dtype), indices[order]


def read_matrices(matrix):
    """The matrix as each entrance holds it."""
    return (
        LinearConstraint(matrix).matrix,
        problems.least_squares(matrix, np.zeros(3)).args[0],
        problems.matrix_game(matrix).args[0],
    )


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_matrix_is_its_dense_one_entry_by_entry(seed, dtype):
    dense, entries, indices = with_repeats(seed, dtype)
    listed = scipy.sparse.coo_array((entries, tuple(indices.T)), shape=dense.shape)
    read = [*read_matrices(listed), Minimization(jnp.sum, 0.0, args=(listed,)).args[0]]
    read += [*read_matrices(scipy.sparse.csc_matrix(dense.astype(np.int64)))]
    if dtype == np.float32:
        own = sparse.BCOO((entries, indices), shape=dense.shape)
        read.append(Minimization(jnp.sum, 0.0, args=(own,)).args[0])
        read += [
            *read_matrices(own),
            *jax.jit(read_matrices)(own),
            *read_matrices(sparse.BCOO.fromdense(dense, n_batch=1)),
        ]
    for matrix in read:
        assert_close((matrix.todense(), np.abs(matrix.data).sum(dtype=float)), (dense, np.abs(dense).sum()))
    assert listed.nnz == len(entries)


def test_programs_with_large_integers_and_with_repeats():
    large = scipy.sparse.csr_array([[3 * 10**9, 0], [0, 1]])
    repeated = scipy.sparse.coo_array(([1e5, 2 - 1e5, 1], ([0, 0, 1], [0, 0, 1])))
    for matrix, lower in (large, [6e9, 1]), (repeated, [4, 1]):
        solution = adajax.solve(problems.linear_program([1, 1], matrix, lower=lower))
        assert solution.converged
        assert_close(solution.params, [2, 1], 1e-3)


@pytest.mark.parametrize(
    "large", [3 * 10**9, np.int64(-(2**40)), [2**64], np.array([2**63], np.uint64), np.array([3 * 10**9], ">i8")]
)
def test_integers_never_wrap(large):
    def problem(target):
        return Minimization(lambda x, target: -jnp.sum(x * target), np.zeros(1), args=(target,))

    step, expected = dict(tol=0, max_steps=1), np.ravel(np.array(large, float))
    method = adajax.gradient_descent(2.0**-30)
    assert_close(adajax.solve(problem(large), method, **step).params, expected * 2.0**-30)
    listed = np.ravel(large).tolist()
    for axis in dict(instances=listed), dict(problem_grid={"target": listed}):
        assert_close(adajax.sweep(problem, method, **axis, **step).params, expected * 2.0**-30)


def test_integers_that_no_type_of_jax_holds_are_named():
    with pytest.warns(UserWarning, match="`args` holds integers .* rounded to float32") as caught:
        Minimization(distance, np.zeros(2), args=(np.array([1700000000000, 1700000005000]),))
    assert caught[0].filename == __file__

    def seeded(seed):
        return Minimization(distance, 0.0, args=(jax.random.normal(jax.random.key(seed)),))

    seeds = [2**32 - 5, 7]
    with pytest.warns(UserWarning, match="`instances` holds integers .* uint32"):
        found = adajax.sweep(seeded, adajax.gradient_descent(1.0), instances=seeds, tol=0, max_steps=1).params
    assert_close(found, [jax.random.normal(jax.random.key(np.uint32(seed))) for seed in seeds])


def test_sparse_instances_are_their_dense_ones():
    dense = np.array([[[1, 0], [0, 2]], [[0, 0], [0, 0]], [[3, 1], [1, 3 * 10**9]]], float)

    def gradient(instances, build=lambda matrix: problems.least_squares(matrix, [1, 2])):
        return (
            adajax.sweep(build, adajax.gradient_descent(1e-20), instances=instances, tol=0, max_steps=1).params * 1e20
        )

    listed = [scipy.sparse.csr_array(matrix.astype(int)) for matrix in dense]
    for instances in listed, list(map(sparse.BCOO.fromdense, dense)), sparse.BCOO.fromdense(dense, n_batch=1):
        assert_close(gradient(instances), [1, 2] @ dense)
    rows = gradient(listed[2], lambda row: problems.least_squares(np.eye(2), row))
    assert_close(rows, dense[2])


def test_a_frame_with_missing_values():
    frame = pandas.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Float64")
    assert_identical(problems.matrix_completion(frame, 1), problems.matrix_completion([[1, 2], [np.nan, 3]], 1))


def test_integers_that_fit_stay_indices():
    problem = Minimization(lambda x, at: x[at].sum(), np.arange(3), args=(np.array([2], np.int64),))
    assert problem.value(problem.x0) == 2


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, scipy.sparse.csr_array, sparse.BCOO.fromdense])
def test_a_sparse_vector_is_its_dense_one(convert):
    vector = np.array([1.0, 0, 2], np.float32)
    assert_close(LinearConstraint(convert(vector), upper=1).matrix.todense(), vector)
    assert LinearConstraint(convert(vector)).matrix.shape == (1, 3)
    for build in (
        problems.linear_program,
        lambda v: sets.Halfspace(v, 1),
        lambda v: problems.least_squares(np.eye(3), v),
    ):
        assert_identical(build(convert(vector)), build(vector))


VECTOR, MATRIX = np.array([1.0, 2], np.float32), np.array([[2.0, 1], [1, 3]], np.float32)
# For each array argument: its name, a valid value, and what it builds.
ARGUMENTS = [
    ("x0", VECTOR, lambda v: Minimization(jnp.sum, v)),
    ("args", VECTOR, lambda v: Minimization(distance, VECTOR, args=(v,))),
    ("lower", VECTOR, lambda v: Minimization(jnp.sum, VECTOR, sets.Box(v, 5), constraints=[])),
    ("lower", VECTOR, lambda v: Constraint(jnp.exp, lower=v)),
    (
        "upper",
        VECTOR,
        lambda v: adajax.lagrangian(Minimization(jnp.sum, VECTOR, constraints=[Constraint(jnp.exp, upper=v)])),
    ),
    ("upper", VECTOR, lambda v: LinearConstraint(MATRIX, 0, v)),
    ("matrix", MATRIX, LinearConstraint),
    ("center", VECTOR, lambda v: sets.Ball(1, v)),
    ("normal", VECTOR, lambda v: sets.Hyperplane(v, 1)),
    ("matrix", MATRIX, lambda m: sets.Affine(m, VECTOR)),
    ("rhs", VECTOR, lambda v: sets.Affine(MATRIX, v)),
    ("weights", VECTOR, lambda v: sets.BoxSection(0, 1, v, 1)),
    ("upper", VECTOR, lambda v: sets.BoxSection(0, v, 1, 1)),
    ("floor", VECTOR, lambda v: Minimization(jnp.sum, VECTOR, sets.FlooredSimplex(v, 5), penalty=penalties.L1(1))),
    ("weight", VECTOR, lambda v: Minimization(jnp.sum, VECTOR, penalty=penalties.L1(v))),
    ("weight", np.ones(2, np.float32), lambda v: penalties.GroupL2(v, [[0, 1]])),
    ("groups", np.array([0, 1]), lambda v: penalties.GroupL2(1, v)),
    ("weight", VECTOR, penalties.TotalVariation),
    ("features", MATRIX, lambda m: problems.lasso(m, VECTOR, 1, intercept=True)),
    ("target", VECTOR, lambda v: problems.lasso(MATRIX, v, 1)),
    ("sample_weight", VECTOR, lambda v: problems.lasso(MATRIX, VECTOR, 1, sample_weight=v)),
    ("labels", VECTOR - 1, lambda v: problems.svm(MATRIX, v)),
    ("payoff", MATRIX, problems.matrix_game),
    ("b", VECTOR, lambda v: problems.bilinear_game(MATRIX, v)),
    ("hessian", MATRIX, lambda m: problems.quadratic_program(m, VECTOR)),
    ("cost", VECTOR, problems.linear_program),
    ("observed", MATRIX, lambda m: problems.matrix_completion(MATRIX, 1, observed=m)),
]


@pytest.mark.parametrize("name, value, build", ARGUMENTS)
def test_a_hidden_entry_is_refused_and_an_empty_mask_is_not(name, value, build):
    hidden = np.ma.masked_array(value, np.arange(value.size) == 1)
    for form in hidden, list(hidden):
        with pytest.raises(ValueError, match=f"`{name}` has masked entries"):
            build(form)
    assert_identical(build(np.ma.masked_array(value, False)), build(value))


@pytest.mark.parametrize("name, value, build", ARGUMENTS)
def test_a_closed_over_jax_array_works_under_jit(name, value, build):
    closed_over = jnp.asarray(value)
    assert_close(jax.jit(lambda: jax.tree.leaves(build(closed_over)))(), build(value), 1e-5)


def test_a_closed_over_bound_in_a_sweep():
    floor = jnp.array([1.0, 2])

    def problem(target):
        return Minimization(
            distance, np.zeros(2), args=(target,), constraints=[Constraint(lambda x, _: x, lower=floor)]
        )

    result = adajax.sweep(problem, adajax.extragradient(0.3, average=None), instances=[0.0, 1.5], tol=0, max_steps=400)
    assert_close(result.params, [1, 2, 1.5, 2], 1e-4)


@pytest.mark.parametrize("build", [problems.matrix_completion, problems.total_variation_denoising])
def test_a_mask_marks_missing_entries(build):
    hidden = np.ma.masked_equal([[4, 2, 1], [2, -9999, 0]], -9999)
    for form in hidden, list(hidden):
        assert_identical(build(form, 1), build([[4, 2, 1], [2, np.nan, 0]], 1))


PENALTIES = {
    "L1": penalties.L1,
    "SquaredL2": penalties.SquaredL2,
    "ElasticNet": lambda weight: penalties.ElasticNet(weight, weight),
    "GroupL2": lambda weight: penalties.GroupL2(weight, [[0, 1], [2]]),
    "Nuclear": penalties.Nuclear,
    "TotalVariation": penalties.TotalVariation,
}


@pytest.mark.parametrize("name", PENALTIES)
def test_at_a_weight_of_0_a_step_has_its_derivative_from_above(name, x64):
    x, small = np.array([[3.0, 4], [-1, 2]]), 1e-7
    for metric in [None] if name == "Nuclear" else [None, np.array([[1, 1e-2], [30, 2]])]:
        step = jax.jit(lambda weight, metric=metric: PENALTIES[name](weight).prox(x, 1.0, metric))
        assert_close(jax.jvp(step, (0.0,), (1.0,)), (x, (step(small) - x) / small), 1e-4)


def test_the_derivative_of_a_group_lasso_at_a_weight_of_0():
    def answer(weight):
        penalty = penalties.GroupL2(weight, [[0, 1]])
        problem = Minimization(distance, np.zeros(2), args=([3, 4],), penalty=penalty)
        return adajax.solve(problem, adajax.gradient_descent(1.0), tol=1e-5).params

    assert_close(jax.jacrev(answer)(0.0), [-0.6, -0.8], 1e-5)


LARGE = Minimization(jnp.sum, np.zeros(10**5))
LONG = dict(max_steps=10**9, record_every=1, record_params=True)
WIDE = dict.fromkeys("abcd", range(1, 2000))


@pytest.mark.parametrize(
    "name, call",
    [
        ("record_every", lambda: adajax.solve(LARGE, adajax.gda(0.1), **LONG)),
        ("record_params", lambda: jax.jit(lambda: adajax.solve(LARGE, adajax.gda(0.1), tol=0, **LONG))()),
        ("record_every", lambda: adajax.sweep(LARGE, adajax.gda(0.1), **LONG)),
        ("record_every", lambda: adajax.path(towards, range(999), adajax.gda(0.1), max_steps=10**9, record_every=1)),
        ("grid", lambda: adajax.sweep(LARGE, lambda a, b, c, d: adajax.gda(a), grid=WIDE)),
        ("problem_grid", lambda: adajax.sweep(lambda a, b, c, d: LARGE, adajax.gda(0.1), problem_grid=WIDE)),
        ("grid", lambda: adajax.sweep(LARGE, adajax.gda, grid={"learning_rate": range(10**13)})),
        ("instances", lambda: adajax.sweep(towards, instances=range(10**13))),
        ("instances", lambda: adajax.sweep(towards, instances=np.broadcast_to(1.0, (10**9, SIZE)))),
        ("values", lambda: adajax.path(towards, range(10**13))),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_at_once(name, call):
    with compilations() as seen, pytest.raises(MemoryError, match=f"`{name}"):
        call()
    assert not (PROGRAMS_WITH_STEPS | {"jit(<lambda>)"}) & set(seen)
