"""An `estimate` that asks for the `step`. Its slope is the step, so unit steps move x by minus the sum of those."""

import jax
import jax.numpy as jnp
import optax
import pytest

import adajax

KEY, DESCENT = jax.random.key(0), adajax.gradient_descent(1.0)


def moved(problem, method=DESCENT, steps=4, **options):
    return adajax.solve(problem, method, key=KEY, tol=0, max_steps=steps, **options)


def stream(x, key, *, step):
    return step * x


def test_it_counts_from_0_and_goes_on_in_a_resumed_run_and_in_each_run_of_a_sweep():
    problem = adajax.Minimization(None, 0.0, estimate=stream)
    assert moved(problem).params == -6 and moved(problem, resume=moved(problem)).params == -28
    assert adajax.sweep(problem, DESCENT, key=KEY, repeats=2, tol=0, max_steps=4).params.tolist() == [-6, -6]


def test_two_calls_that_share_a_sample_share_its_number_and_none_is_skipped():
    problem, method = adajax.Minimization(None, 0.0, estimate=stream), adajax.extragradient(1.0, average=None)
    assert moved(problem, method, 6).params == -(1 + 3 + 5)
    assert moved(problem, method, 6, same_sample=True).params == -(0 + 1 + 2)


def test_every_kind_of_problem():
    def with_aux(x, y, key, factor, *, step):
        return factor * step * (x + y), step

    found = moved(adajax.MinMax(None, 0.0, 0.0, args=(2.0,), estimate=with_aux, has_aux=True))
    assert (*found.params, found.aux) == (-12, 12, 4)
    assert moved(adajax.VariationalInequality(None, 0.0, estimate=lambda x, key, *, step: step + 0 * x)).params == -6
    estimates = lambda z, key, *, step: step * z[0], lambda z, key: z[1] + 0 * jax.random.normal(key)
    assert moved(adajax.Game(None, (0.0, 0.0), estimate=estimates)).params == (-6, -4)


def test_a_constraint_and_its_objective_ask_apart():
    row = adajax.Constraint(lambda x: 0 * x, 0, 0, estimate=lambda x, key, *, step: step + 0 * x)
    problem = adajax.Minimization(None, 0.0, estimate=lambda x, key: x + 0 * jax.random.normal(key), constraints=[row])
    assert moved(adajax.lagrangian(problem)).params == (-4, (6,))

    opt, x = adajax.constrained(optax.sgd(1.0), optax.sgd(1.0), [row]), jnp.zeros(())
    state = opt.init(x)
    for _ in range(4):
        state = opt.update(x, state, x, key=KEY)[1]
    assert state.multipliers == (6,)


@pytest.mark.parametrize(
    ("estimate", "args"), [(lambda x, key, *, step=5: step * x, ()), (lambda x, key, step: step * x, (5.0,))]
)
def test_any_other_step_is_the_users_own(estimate, args):
    assert moved(adajax.Minimization(None, 0.0, args=args, estimate=estimate)).params == -20


def test_a_step_that_nothing_would_fill_must_be_keyword_only():
    with pytest.raises(TypeError, match=r"`\*, step`"):
        adajax.Minimization(None, 0.0, estimate=lambda x, key, step: step * x)


def test_the_step_leaves_the_noise_as_it_is():
    def noisy(x, key):
        return jax.random.normal(key) * x

    estimates = noisy, lambda x, key, *, step: noisy(x, key)
    first, second = (moved(adajax.Minimization(None, 0.0, estimate=own), optax.sgd(1.0)).params for own in estimates)
    assert first == second != 0
