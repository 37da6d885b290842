import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from sklearn.datasets import load_digits

import adajax

from helpers import assert_close, assert_identical

DESCENT = adajax.gradient_descent(0.5)


def square(x):
    return {"square": x**2}


def bowl(center):
    return adajax.Minimization(lambda x, c: ((x - c) ** 2 / 2, x + c), 0.0, args=(center,), has_aux=True)


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_metrics_and_aux_have_derivatives(tol):
    def observed(center):
        solution = adajax.solve(bowl(center), DESCENT, tol=tol, max_steps=40, metrics=square)
        return solution.metrics["square"] + 10 * solution.aux

    assert_close(jax.grad(observed)(3.0), 6 + 20, 1e-5)


def test_a_history_with_metrics_resumes_and_a_plain_one_has_five_fields():
    options = dict(tol=0, record_every=1, metrics=square)
    first = adajax.solve(bowl(1.0), DESCENT, max_steps=2, **options)
    both = adajax.solve(bowl(1.0), DESCENT, max_steps=2, resume=first, **options)
    assert_close(both.history.metrics["square"], (1 - 0.5 ** np.arange(1, 5)) ** 2)
    assert_identical(adajax.solve(bowl(1.0), DESCENT, max_steps=2, tol=0, resume=first.state).params, both.params)
    with pytest.raises(ValueError, match="same `metrics`"):
        adajax.solve(bowl(1.0), DESCENT, max_steps=2, tol=0, resume=first)
    plain = adajax.solve(adajax.Minimization(jnp.square, 1.0), DESCENT, max_steps=2, tol=0, record_every=1).history
    assert len(plain) == 5 and plain.metrics is None


def test_every_kind_of_problem_takes_an_aux():
    options = dict(method=adajax.gda(0.5, average="last"), tol=0, max_steps=1, key=jax.random.key(0))
    game = adajax.MinMax(lambda x, y: (x * y, x + y), 1.0, 2.0, has_aux=True)
    inequality = adajax.VariationalInequality(lambda x: (x, 2 * x), 4.0, has_aux=True)
    noisy = adajax.Minimization(None, 4.0, estimate=lambda x, key: (x**2 / 2, 3 * x), has_aux=True)
    assert_close([adajax.solve(problem, **options).aux for problem in (game, inequality, noisy)], [2.5, 4, 6])
    with pytest.raises(TypeError, match=r"Return a pair \(result, aux\)"):
        adajax.solve(adajax.Minimization(jnp.square, 1.0, has_aux=True))
    with pytest.raises(ValueError, match="Pass `has_aux=True`"):
        adajax.solve(adajax.Minimization(lambda x: (x, x), 1.0))


@pytest.mark.parametrize("method", [adajax.adagrad_norm, adajax.adagrad_diagonal])
def test_adagrad_trains_a_network_without_a_diameter(method):
    images, labels = (part[:300] for part in load_digits(return_X_y=True))
    model = linen.Sequential([linen.Dense(16), linen.relu, linen.Dense(10)])

    def loss(params):
        logits = model.apply(params, images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), logits.argmax(1) == labels

    problem = adajax.Minimization(loss, model.init(jax.random.key(0), images), has_aux=True)
    assert adajax.solve(problem, method(), tol=0, max_steps=400).aux.mean() > 0.9


def test_metrics_may_read_the_state_and_the_last_iterate():
    def bowl(center):
        return adajax.Minimization(lambda x: (x - center) ** 2 / 2, 0.0)

    def metrics(x, state, last):
        return {"count": state.count, "mean": x, "last": last}

    method, options = adajax.gda(0.5, average="uniform"), dict(metrics=metrics, tol=0, max_steps=3, record_every=1)
    expected = {"count": [1, 2, 3], "mean": [0, 2, 10 / 3], "last": [4, 6, 7]}
    for history in (
        adajax.solve(bowl(8.0), method, **options).history,
        adajax.sweep(bowl, adajax.gda, instances=[8.0], grid={"learning_rate": [0.5]}, **options).history,
        adajax.path(bowl, [8.0], method, **options).history,
    ):
        assert_close(history.metrics, expected)


def test_the_state_of_an_optax_optimizer_under_constraints():
    problem = adajax.Minimization(jnp.square, 1.0, constraints=[adajax.Constraint(lambda x: x, lower=0.5)])
    method = optax.inject_hyperparams(optax.sgd)(lambda count: 0.5**count)

    def metrics(x, state, last):
        return {"step": optax.tree.get(state, "hyperparams")["learning_rate"], "last": last}

    history = adajax.solve(problem, method, metrics=metrics, tol=1e-9, max_steps=3, record_every=1).history
    assert_close((history.metrics["step"], history.metrics["last"][0]), [1, 0.5, 0.25, -1])


def test_a_parameter_that_the_user_has_bound_keeps_its_value():
    def metrics(x, state=5.0):
        return {"mine": state}

    problem = adajax.Minimization(jnp.square, 1.0)
    assert adajax.solve(problem, adajax.gda(0.1), metrics=metrics, tol=0, max_steps=1).metrics["mine"] == 5
