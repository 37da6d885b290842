"""Every optimizer that optax exports works in `solve`, or is refused by name."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import adajax
from adajax import sets

from helpers import assert_close, assert_identical

TARGET = np.array([[2.0, -0.5], [0.25, 0.75]], np.float32)


def loss(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def exported():
    functions = (getattr(module, name) for module in (optax, contrib) for name in dir(module) if name[0] != "_")
    named = {f.__name__: f for f in functions if inspect.isfunction(f) and not f.__name__.startswith(("scale", "_"))}
    arguments = {"learning_rate", "max_learning_rate", "base_optimizer", "fast_optimizer", "optimizer"}
    builds = {name: f for name, f in named.items() if "Transformation" in str(inspect.signature(f).return_annotation)}
    return {name: f for name, f in builds.items() if arguments & set(inspect.signature(f).parameters)}


def adversary():
    return optax.chain(contrib.normalize(), optax.sgd(0.01))


SPECIAL = {
    "lookahead": lambda: optax.lookahead(optax.sgd(0.2), 3, 0.5),
    "lookahead in a chain": lambda: optax.chain(optax.clip(9), optax.lookahead(optax.sgd(0.2), 3, 0.5)),
    "sam": lambda: contrib.sam(optax.sgd(0.1), adversary()),
    "opaque sam": lambda: contrib.sam(optax.sgd(0.1), adversary(), opaque_mode=True),
    "sam in a chain": lambda: optax.chain(optax.clip(9), contrib.sam(optax.sgd(0.1), adversary())),
    "schedule_free": lambda: contrib.schedule_free(optax.sgd(0.1), 0.1),
    "mechanize": lambda: contrib.mechanize(optax.adam(1.0)),
    "noisy_sgd": lambda: optax.noisy_sgd(0.1, key=jax.random.key(0)),
    "adadelta": lambda: optax.adadelta(10.0),
    "dog": lambda: contrib.dog(1.0),
    "selective_transform": lambda: optax.selective_transform(optax.sgd(0.1), freeze_mask=False),
    "lars": lambda: optax.lars(3.0),
    **{
        name: getattr(optax if hasattr(optax, name) else contrib, name)
        for name in ("lbfgs", "polyak_sgd", "cocob", "dowg", "prodigy", "dadapt_adamw", "momo")
    },
}
REFUSED = {"dpsgd": lambda: contrib.dpsgd(0.1, 1.0, 0.1, jax.random.key(0))}


@pytest.mark.parametrize("name", sorted((exported() | SPECIAL).keys() - REFUSED.keys()))
def test_an_optimizer_descends_inside_the_domain(name):
    problem = adajax.Minimization(loss, np.full((2, 2), -0.75), sets.Box(-1, 3))
    solution = adajax.solve(
        problem, SPECIAL[name]() if name in SPECIAL else exported()[name](0.05), max_steps=1000, tol=0
    )
    assert solution.value < 0.2 * loss(problem.x0) and problem.domain.contains(solution.params)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_optimizer(name):
    with pytest.raises(TypeError, match=f"`{name}`.*gradient for each example"):
        adajax.solve(adajax.Minimization(loss, TARGET), REFUSED[name]())


@pytest.mark.parametrize("name", ["schedule_free", "lookahead"])
def test_the_answer_is_the_optimizers_own(name):
    optimizer, x0, is_lookahead = SPECIAL[name](), jnp.zeros((2, 2)), name == "lookahead"
    params = optax.LookaheadParams.init_synced(x0) if is_lookahead else x0
    state = optimizer.init(params)
    for _ in range(7):
        updates, state = optimizer.update(jax.grad(loss)(params.fast if is_lookahead else params), state, params)
        params = optax.apply_updates(params, updates)
    expected = params.slow if is_lookahead else contrib.schedule_free_eval_params(state, params)
    assert_close(adajax.solve(adajax.Minimization(loss, x0), optimizer, max_steps=7, tol=0).params, expected, 1e-5)


def test_a_sweep_holds_a_state_with_a_key():
    def run(**options):
        def method(rate):
            return optax.noisy_sgd(rate, key=jax.random.key(0))

        problem = adajax.Minimization(loss, np.zeros((2, 2)))
        return adajax.sweep(problem, method, grid={"rate": [0.1, 0.2, 0.3]}, tol=1e-9, chunk_size=2, **options)

    alone = adajax.solve(adajax.Minimization(loss, np.zeros((2, 2))), SPECIAL["noisy_sgd"](), max_steps=20, tol=0)
    whole = run(max_steps=20)
    assert_close(whole[0].params, alone.params)
    assert_identical(run(max_steps=10, resume=run(max_steps=10)).params, whole.params)
