"""What every method promises."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax
from adajax import extend, sets

from catalogue import CATALOGUE, solution, start
from helpers import assert_close, flat, scanned, stepped


@pytest.fixture(params=CATALOGUE)
def entry(request):
    return CATALOGUE[request.param]


def answer(entry, steps, **options):
    params, state = entry.stepped(steps, **options)
    return adajax.eval_params(state, params)


def test_the_catalogue_holds_every_method():
    functions = (getattr(adajax, name) for name in adajax.__all__)
    returns = {f.__name__: inspect.signature(f).return_annotation for f in functions if inspect.isfunction(f)}
    methods = {name for name, kind in returns.items() if kind is optax.GradientTransformationExtraArgs}
    methods -= {"interior_point", "constrained"}  # they need rows, and have tests of their own
    assert methods == {name.partition("-")[0] for name in CATALOGUE}


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_public_contract(name):
    entry = CATALOGUE[name]
    special = entry.domain if isinstance(entry.domain, sets.Simplex) else None
    extend.check_method(entry.build, domain=special, bilinear=entry.kind == "bilinear")


def test_jit_scan_and_vmap_match_plain_updates_and_converge(entry):
    def run(value):
        return scanned(entry.build(value), entry.operator, start(), 600, **entry.extra)[1]

    answers = jax.jit(jax.vmap(run))(jnp.array([0.25, 0.125]))
    for index, value in enumerate((0.25, 0.125)):
        early, last = (jax.tree.map(lambda leaf, at=(index, step): leaf[at], answers) for step in (3, -1))
        assert_close(early, answer(entry, 4, value=value), 1e-4)
        assert np.linalg.norm(flat(last) - 1 / 6) < 0.2 * np.linalg.norm(flat(start()) - 1 / 6)


@pytest.mark.parametrize(
    ("dtype", "wide"),
    [("bfloat16", False), ("float32", False), ("float16", True), ("float32", True), ("float64", True)],
)
def test_an_update_keeps_structure_and_dtypes(entry, dtype, wide, strict):
    def types(tree):
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)

    # optax's own optimizers promote by a NumPy step size. Our wrappers must cast the result back.
    with jax.enable_x64(wide), jax.numpy_dtype_promotion("standard" if entry.holds_optax else "strict"):
        params, method = start(dtype), entry.build(np.float64(0.25) if wide else np.float32(0.25))
        state = jax.eval_shape(method.init, params)
        updates, after = jax.eval_shape(
            lambda state: method.update(params, state, params, operator_fn=entry.operator, **entry.extra), state
        )
    assert types(after) == types(state)
    assert types(updates) == types(params)
    floats = {leaf.dtype for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    assert floats == {np.dtype("float64" if dtype == "float64" else "float32")}


def test_state_and_params_share_no_buffer(entry):
    params = start()
    for carry in (params, entry.build().init(params)), entry.stepped(1):
        pointers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(carry)]
        assert len(set(pointers)) == len(pointers)


def test_optax_wrappers_change_nothing(entry):
    """All five at once. The partition gives the leaf "c" to SGD, and MultiSteps takes two updates for one."""
    x, y = start()
    injected = optax.inject_hyperparams(lambda value: entry.build(value))(value=0.25)
    ours = optax.chain(optax.clip(1e6), injected, optax.identity())
    method = optax.partition({"ours": ours, "sgd": optax.sgd(1.0)}, ({"a": "ours", "b": "ours", "c": "sgd"}, "ours"))
    method = optax.MultiSteps(optax.apply_if_finite(method, 3), 2)

    def operator(z):
        gx, gy = entry.operator((z[0] | {"c": optax.MaskedNode()}, z[1]))
        return gx | {"c": jax.tree.map(jnp.ones_like, z[0]["c"])}, gy

    x_found, y_found = jax.jit(lambda z: scanned(method, operator, z, 6, **entry.extra)[1])((x | {"c": 0.0}, y))
    assert x_found.pop("c")[-1] == -3
    assert_close(jax.tree.map(lambda leaf: np.asarray(leaf)[-1], (x_found, y_found)), answer(entry, 3), 1e-5)


def test_it_stays_at_a_solution(entry):
    params, state = entry.stepped(4, solution(start()))
    assert_close((params, adajax.eval_params(state, params)), [solution(params)] * 2)
    assert not np.isnan(flat(state)).any()


def test_zero_gradients_give_no_nan_and_do_not_jam_it(entry):
    params, state = entry.stepped(2, scale=0.0)
    assert_close(params, start())
    params, state = entry.stepped(4, params, state)
    assert not np.isnan(flat(state)).any()
    assert np.abs(flat(params) - flat(start())).max() > 1e-4


def test_a_long_rest_gives_no_nan(entry):
    """While the operator is 0, nothing holds back a step that may grow."""
    resting = entry.stepped(1500, *entry.stepped(4), scale=0.0)
    assert np.isfinite(flat(resting[0])).all()
    assert np.isfinite(flat(entry.stepped(4, *resting)[0])).all()


def test_the_extra_domain_overrides_the_constructors(entry):
    if entry.domain is None:
        with pytest.raises(ValueError, match="cannot take a `domain`"):
            entry.build(domain=sets.Box(0, 1))
        return
    domain = sets.Simplex(2) if isinstance(entry.domain, sets.Simplex) else sets.Box(0.25, 0.5)
    params, _ = stepped(entry.build(), entry.operator, domain.project(start()), 1, domain=domain, **entry.extra)
    assert domain.contains(params)


def test_bad_calls_are_refused(entry):
    method, params = entry.build(), start()
    with pytest.raises(ValueError, match="needs `params`"):
        method.update(params, method.init(params))
    with pytest.raises(TypeError, match="real and imaginary"):
        method.init(start(np.complex64))
    if entry.knob and not entry.holds_optax:
        for bad in (-1, np.nan):
            with pytest.raises(ValueError, match=f"`{entry.knob}` must be a finite number"):
                entry.build(bad)


def test_a_run_lowers_for_accelerators(entry):
    def run(problem, value):
        return adajax.solve(problem, entry.build(value, domain=None), tol=1e-4).gap

    problem = entry.problem()
    module = jax.export.export(jax.jit(lambda value: run(problem, value)), platforms=("cuda", "tpu"))(
        0.25
    ).mlir_module()
    assert "callback" not in module and "f64" not in module
    assert "HIGHEST" in module
