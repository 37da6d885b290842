"""The wrappers for training loops, each against a loop written by hand."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import adajax
from adajax import Constraint, LinearConstraint, alternating, averaged, constrained, optimistic, penalties, sets

from helpers import assert_close

START = {"generator": jnp.array([1.0, -0.5]), "critic": jnp.array([0.3, 2.0])}
ADAM, SGD = optax.adam(optax.linear_schedule(0.1, 0.01, 10), b1=0.5), optax.sgd(0.2)


def operator(x):
    return {"generator": x["critic"] + x["generator"] ** 3, "critic": 0.1 * x["critic"] - x["generator"] + 0.5}


def trained(opt, steps, field=operator, params=START, **extra):
    """The parameters after each update, and the last state."""

    def step(carry, _):
        updates, state = opt.update(field(carry[0]), carry[1], carry[0], **extra)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    (_, state), path = jax.jit(lambda: jax.lax.scan(step, (params, opt.init(params)), length=steps))()
    return path, state


def by_hand(turns, is_optimistic=False, project=lambda x: x):
    """Each turn names the players who move. Each has an Adam of its own."""
    x, states, previous, path = dict(START), {name: ADAM.init(own) for name, own in START.items()}, {}, []
    for names in turns:
        g = operator(x)
        for name in names:
            update, states[name] = ADAM.update(g[name], states[name])
            x[name] = project(x[name] + update + is_optimistic * (update - previous.get(name, update)))
            previous[name] = update
        path.append(dict(x))
    return jax.tree.map(lambda *rows: np.stack(rows), *path)


def mean_of(path, decay):
    weights = decay ** np.arange(len(path["critic"]))[::-1]
    return jax.tree.map(lambda rows: np.average(rows, axis=0, weights=weights), path)


TOGETHER, IN_TURN = [tuple(START)] * 12, ([("generator",)] + [("critic",)] * 3) * 3
ROW = Constraint(lambda x, rows: x["critic"][0] * rows, upper=1)
TURNS = alternating({"generator": ADAM, "critic": ADAM}, {"critic": 3})


def test_alternating():
    path, state = trained(TURNS, 12)
    assert_close(path, by_hand(IN_TURN))
    assert_close(adajax.eval_params(state), jax.tree.map(lambda rows: rows[-1], path))
    assert state.count == 3


def test_optimistic_in_a_box():
    path, _ = trained(optimistic(ADAM, sets.Box(-0.4, 1.9)), 12)
    assert_close(path, by_hand(TOGETHER, True, lambda x: np.clip(x, -0.4, 1.9)))


def test_averaged():
    path, state = trained(averaged(ADAM, 0.8), 12)
    assert_close(path, by_hand(TOGETHER))
    assert_close(adajax.eval_params(state), mean_of(path, 0.8))


def test_a_long_mean_has_no_bias_toward_the_start():
    path, state = trained(averaged(SGD, 1 - 1e-9), 12)
    assert_close(adajax.eval_params(state), mean_of(path, 1.0))


@pytest.mark.parametrize(
    "opt",
    [
        averaged(optimistic(TURNS), 0.8),
        optimistic(averaged(TURNS, 0.8)),
        optax.chain(optax.clip(1e6), averaged(alternating(dict.fromkeys(START, optimistic(ADAM)), {"critic": 3}), 0.8)),
    ],
)
def test_they_compose_in_any_order(opt):
    path, state = trained(opt, 12)
    assert_close(path, by_hand(IN_TURN, True))
    assert_close(adajax.eval_params(state), mean_of(path, 0.8))


def test_a_mean_for_one_player_and_a_set_for_the_other():
    opt = alternating({"generator": averaged(SGD, 0.5), "critic": adajax.projected(SGD, sets.Simplex())})
    path, state = trained(opt, 6)
    answer = adajax.eval_params(state)
    assert_close(answer["generator"], np.average(path["generator"][::2], axis=0, weights=[1, 2, 4]))
    assert_close((answer["critic"], answer["critic"].sum()), (path["critic"][-1], 1))


def test_penalties_and_domains_reach_each_player():
    options = dict(domain=sets.Box(-0.4, 1.9), penalty=penalties.L1(0.6))
    expected = trained(adajax.optimistic_gda(0.2, **options), 30)[0]
    assert_close(trained(averaged(optimistic(SGD), **options), 30)[0], expected, 1e-5)
    assert (expected["generator"][-1] == 0).all()
    plain = adajax.gradient_descent(0.2, **options)
    expected = trained(alternating(dict.fromkeys(START, plain)), 30)[0]
    assert_close(trained(alternating(dict.fromkeys(START, SGD), **options), 30)[0], expected, 1e-5)


def test_an_outer_penalty_leaves_a_players_own_set():
    clipped, l1 = {"critic": optimistic(SGD, sets.Box(-0.01, 0.01)), "generator": SGD}, penalties.L1(1e-3)
    for opt in alternating(clipped, penalty=l1), averaged(alternating(clipped), penalty=l1):
        assert np.abs(trained(opt, 6)[0]["critic"]).max() < 0.0101


def test_on_xy_simultaneous_steps_spiral_out_alternating_ones_circle_and_optimistic_ones_converge():
    def radii(opt):
        return np.hypot(*trained(opt, 400, adajax.game_gradient(jnp.multiply), (jnp.ones(()), jnp.zeros(())))[0])

    assert_close(np.log(radii(SGD)), np.arange(1, 401) * np.log(1.04) / 2, 1e-4)
    assert np.abs(radii(alternating((SGD, SGD))) - 1).max() < 0.06
    assert radii(optimistic(SGD))[-1] < 1e-3


def test_flax():
    layers = {name: nn.Dense(1).init(jax.random.key(0), jnp.ones(2)) for name in START}
    state = TrainState.create(apply_fn=None, params=layers, tx=averaged(optimistic(TURNS), 0.0))
    moved = jax.jit(lambda state: state.apply_gradients(grads=optax.tree.ones_like(layers)))(state)
    expected = layers | {"generator": jax.tree.map(lambda leaf: leaf - 0.1, layers["generator"])}
    assert_close((moved.params, adajax.eval_params(moved.opt_state)), (expected, expected), 1e-5)

    model = nnx.Dict({name: nnx.Linear(2, 1, rngs=nnx.Rngs(0)) for name in START})
    optimizer = nnx.Optimizer(model, averaged(optimistic(TURNS), 0.0), wrt=nnx.Param)
    optimizer.update(model, optax.tree.ones_like(nnx.state(model, nnx.Param)))
    assert_close((model["generator"].bias[...], model["critic"].bias[...]), [-0.1, 0], 1e-5)


def test_constrained_is_dual_ascent_and_then_descent():
    rows = {"disc": Constraint(lambda x, r: x @ x - r, upper=0), "floor": LinearConstraint([0, 1], lower=0.5)}
    path, state = trained(
        constrained(SGD, optax.sgd(0.1), rows, example=9.0), 20, lambda x: x - 3, jnp.zeros(2), args=1.0
    )
    x, disc, floor = np.zeros(2), 0, 0
    for found in path:
        disc, floor = max(disc + 0.1 * (x @ x - 1), 0), max(floor + 0.1 * (0.5 - x[1]), 0)
        x = x - 0.2 * (x - 3 + 2 * disc * x - floor * np.eye(2)[1])
        assert_close(found, x, 1e-5)
    assert_close((state.multipliers, adajax.eval_params(state)), (disc, -floor, x), 1e-5)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (Constraint(jnp.sum, upper=2), [1, 1, 2]),
        (Constraint(jnp.sum, lower=8), [4, 4, -1]),
        (Constraint(jnp.sum, 8, 9), [4, 4, -1]),
        (Constraint(jnp.sum, 2, 2), [1, 1, 2]),
        (Constraint(jnp.sum, 0, 9), [3, 3, 0]),
    ],
)
def test_each_kind_of_bound_gets_the_right_sign(row, expected):
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 1500), b1=0.5)
    opt = averaged(constrained(adam, adam, [row]), 0.9)
    _, state = trained(opt, 1500, lambda x: x - 3, jnp.zeros(2))
    assert_close((adajax.eval_params(state), state.inner.multipliers), expected, 1e-2)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`optimizers` is one optimizer", lambda: alternating(SGD)),
        ("`steps` names the player 'critik'", lambda: alternating({"critic": SGD}, {"critik": 5})),
        ("`steps` has 1 entries for 2", lambda: alternating((SGD, SGD), (5,))),
        ("`steps` must be a finite number of at least 1", lambda: alternating((SGD, SGD), (1, 0))),
        ("`steps` must be a tuple or a dict", lambda: alternating((SGD, SGD), 5)),
        ("`optimizers` has nothing for the player 'generator'", lambda: alternating({"critic": SGD}).init(START)),
        ("`params` is one array", lambda: alternating((SGD, SGD)).init(jnp.ones(2))),
        ("couples them", lambda: trained(TURNS, 1, domain=sets.Ball(1))),
        ("Put `MultiSteps` around it", lambda: optimistic(optax.MultiSteps(SGD, 2)).init(START)),
        ("params, args=batch", lambda: trained(constrained(SGD, SGD, [ROW], example=[1, 2]), 1, batch=[1, 2])),
        ("one shape for all batches", lambda: trained(constrained(SGD, SGD, [ROW], example=[1, 2]), 1, args=[1])),
        ("`decay` must be below 1", lambda: averaged(SGD, 1)),
        ("put `optimistic` inside it", lambda: optimistic(optax.chain(optax.clip(1), TURNS)).init(START)),
        ("`multiplier_optimizer` must be an optax", lambda: constrained(SGD, 0.1, [])),
        (
            "Give them to the problem",
            lambda: adajax.solve(adajax.Minimization(jnp.sum, [0]), constrained(SGD, SGD, [LinearConstraint([1], 0)])),
        ),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
