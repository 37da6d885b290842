"""An eager call answers for the data as they are now, and a new function of the same form compiles nothing."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import Minimization, sets
from adajax._base import compiling

from helpers import assert_close, compilations

TARGET = 1.0


def answer(problem, method=None):
    solution = adajax.solve(problem, method, tol=1e-5)
    assert solution.converged
    return solution.params


class Data:
    def __init__(self, target):
        self.target = target

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


@pytest.mark.parametrize("convert", [float, int, lambda v: np.full(2, float(v)), lambda v: jnp.full(2, float(v))])
def test_a_changed_attribute(convert):
    data = Data(convert(1))
    problems = Minimization(data.loss, np.zeros(2)), Minimization(lambda x, d: d.loss(x), np.zeros(2), args=(data,))
    assert_close([answer(problem) for problem in problems], [1] * 4, 1e-4)
    data.target = convert(5)
    with compilations() as seen:
        found = [answer(problem) for problem in problems]
    assert_close(found, [5] * 4, 1e-4)
    assert not seen


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_changed_in_place(dtype):
    target = np.ones(3, dtype)
    problems = (
        Minimization(Data(target).loss, np.zeros(3)),
        Minimization(lambda x, t: Data(t).loss(x), np.zeros(3), args=target),
    )
    for value in 1, 2, 3:
        target[:] = value
        assert_close([answer(problem) for problem in problems], [value] * 6, 1e-4)


def test_a_rebound_global_in_a_loss_and_in_a_loop(monkeypatch):
    plain = Minimization(lambda x: (x - TARGET) ** 2, 0.0)
    looped = Minimization(lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + (x - TARGET) ** 2, 0.0), 0.0)
    for value in 1.0, 4.0:
        monkeypatch.setitem(globals(), "TARGET", value)
        assert_close((answer(plain), answer(looped)), [value] * 2, 1e-4)


def test_data_that_only_a_custom_gradient_reads():
    data = Data(1.0)

    @jax.custom_vjp
    def loss(x):
        return 0 * x

    loss.defvjp(lambda x: (0 * x, x), lambda x, scale: (scale * (x - data.target),))
    for data.target in 1.0, 3.0:
        assert_close(answer(Minimization(loss, 0.0), adajax.gradient_descent(0.5)), data.target, 1e-4)


@dataclasses.dataclass
class AtMost:
    limit: float

    def project(self, x):
        return jax.tree.map(lambda leaf: jnp.minimum(leaf, self.limit), x)


def test_a_changed_set():
    domain = AtMost(1.0)
    problems = [
        Minimization(lambda x: (x[0] - 9) ** 2, (0.0,), wrapped) for wrapped in (domain, sets.Product((domain,)))
    ]
    for domain.limit in 1.0, 2.0:
        assert_close([answer(problem) for problem in problems], [domain.limit] * 2)


def test_a_changed_schedule_and_a_new_optimizer():
    problem, data = Minimization(jnp.sum, np.zeros(1)), Data(1.0)
    scheduled = adajax.gradient_descent(lambda count: data.target)

    def ends(rate):
        data.target = rate
        return [adajax.solve(problem, method, max_steps=3, tol=0).params for method in (scheduled, optax.adam(rate))]

    assert_close(ends(1.0), [-3, -3], 1e-4)
    with compilations() as seen:
        found = ends(2.0)
    assert_close(found, [-6, -6], 1e-4)
    assert not seen


def test_a_sweeps_closures():
    data = Data(1.0)

    def problem(shift):
        return Minimization(lambda x: data.loss(x - shift), 0.0)

    def method(rate):
        return optax.sgd(rate * data.target)

    def one_step():
        return adajax.sweep(problem, method, instances=[0.0, 1], grid={"rate": [0.25]}, max_steps=1, tol=0).params

    assert_close(one_step(), [0.5, 1])
    data.target = 2.0
    with compilations() as seen:
        found = one_step()
    assert_close(found, [2, 3])
    assert not seen


def test_diagnose_sees_a_changed_sign():
    data = Data(1.0)
    problem = Minimization(lambda x: data.target * x**2, 0.0)
    assert adajax.diagnose(problem, jax.random.key(0), samples=20).counterexample is None
    data.target = -1.0
    assert adajax.diagnose(problem, jax.random.key(0), samples=20).counterexample.assumption == "monotone"


def test_a_solve_keeps_no_closure():
    data = Data(jnp.arange(7.0))
    references = weakref.ref(data), weakref.ref(data.target)
    assert_close(answer(Minimization(data.loss, np.zeros(7))), np.arange(7), 1e-4)
    del data
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_only_the_latest_programs_stay_compiled(monkeypatch):
    monkeypatch.setattr(compiling, "_KEPT_PROGRAMS", 2)

    def compiles(power):
        with compilations() as seen:
            adajax.solve(Minimization(lambda x: x**power, 1.0), adajax.gda(0.1), max_steps=1, tol=0)
        return "jit(blocks)" in seen

    assert [compiles(power) for power in (11, 12, 11, 13, 11, 12)] == [True, True, False, True, False, True]


class Symmetric(sets.Box):
    def __init__(self, limit, shift):
        super().__init__(-limit, limit)
        self.shift = shift

    def project(self, x, metric=None):
        return super().project(jnp.full_like(x, x.mean())) + self.shift


class Shifted(adajax.VariationalInequality):
    def operator(self, x):
        return super().operator(x) - self.shift


class Ridge(Minimization):
    def value(self, x):
        return super().value(x) + jnp.sum(x**2)


class RidgeByHand(Ridge):
    def operator(self, x):
        return super().operator(x) + 2 * x


class KnownOptimum(Minimization):
    def gap(self, x):
        return self.value(x)


def test_a_subclass_projects_for_itself():
    problem = Minimization(Data(np.array([0.0, 1])).loss, np.zeros(2), Symmetric(5, 0.0))
    assert isinstance(problem.domain, Symmetric)
    assert_close((answer(problem), jax.jit(lambda problem: adajax.solve(problem).params)(problem)), [0.5] * 4, 1e-4)
    assert_close(
        adajax.eval_params(
            adajax.gradient_descent(1, domain=problem.domain).update(
                jnp.array([0.0, -1]), adajax.gradient_descent(1).init(jnp.zeros(2)), jnp.zeros(2)
            )[1]
        ),
        [0.5] * 2,
    )


def test_a_subclass_has_its_own_operator_value_and_gap():
    shifted = Shifted(lambda x: x, 0.0)
    for shifted.shift in 2.0, 3.0:
        assert_close((answer(shifted), shifted.residual(0.0)), [shifted.shift] * 2, 1e-4)
    for kind in Ridge, RidgeByHand:
        solution = adajax.solve(kind(Data(2.0).loss, np.zeros(2)))
        assert_close((solution.params, solution.value), [1, 1, 4], 1e-4)
    solution = adajax.solve(KnownOptimum(Data(2.0).loss, 0.0), adajax.gradient_descent(0.25), tol=0.01, check_every=1)
    assert_close((solution.steps, solution.gap), [5, 4 / 4**5])


def test_a_users_set_multiplies_at_the_highest_precision():
    class Line:
        def project(self, x):
            return jnp.full((3, 3), 1 / 3) @ x

    def run(x0):
        return adajax.solve(Minimization(Data(1.0).loss, x0, Line()), adajax.gradient_descent(0.1), max_steps=3, tol=0)

    module = jax.export.export(jax.jit(lambda x0: run(x0).residual), platforms=("tpu",))(
        np.ones(3, np.float32)
    ).mlir_module()
    products = [line for line in module.splitlines() if "dot_general" in line and "stablehlo." in line]
    assert products and all("HIGHEST" in line for line in products)
