"""The contract of a method."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.trees import Point, PyTree
from adajax.contracts.clauses import clause, expect
from adajax.methods.core.protocol import Method, as_method, rule_of
from adajax.methods.core.rule import GAMES, TWO_PLAYERS
from adajax.methods.core.states import eval_params
from adajax.sets import Box

_STEPS = 600


def check_method(factory: Callable[..., Any], *, domain: Any = None, bilinear: bool = False) -> None:
    """Checks that a method keeps the promises that `solve`, `sweep` and optax's wrappers rely on.

    It runs the method on a small quadratic problem whose Lipschitz constant is about 2. It checks that the state
    keeps its shapes and dtypes, that `jit`, `scan`, `vmap` and optax's wrappers change nothing, that all which
    matters is in the state, and that the method approaches the solution, stays there, survives zero gradients and
    keeps to its domain. The built-in methods pass the same checks.

    Args:
        factory: A function that takes the keyword `domain` and returns the method, such as
            `functools.partial(adajax.extragradient, 0.25)`. A step size of 0.25 suits the test problem.
        domain: The set to test on, for a method that needs a special one. It must contain the point whose six
            entries are all 1/6. By default it is a box.
        bilinear: Whether to test on a bilinear game, for a method that solves no others.

    Raises:
        AssertionError: If a promise is broken. The message says which.

    Examples:
        >>> adajax.extend.check_method(lambda domain: adajax.gradient_descent(0.25, domain=domain))
    """
    if not callable(factory) or (
        "domain" not in (names := inspect.signature(factory).parameters)
        and not any(parameter.kind is parameter.VAR_KEYWORD for parameter in names.values())
    ):
        raise TypeError("`factory` must be a function with the argument `domain`, such as `lambda domain: ...`.")
    rule = rule_of(as_method(factory(domain=None), "factory(domain=None)"))
    must = functools.partial(clause, "The method" if rule is None else f"`{rule.name}`")
    takes_domain = rule is None or rule.takes_domain
    on_box = takes_domain and domain is None
    method = as_method(factory(domain=Box(-1, 1) if on_box else domain))
    trial = _Trial(
        method, is_game=bilinear or (rule is not None and rule.solves in (GAMES, TWO_PLAYERS)), is_bilinear=bilinear
    )
    start, solution = trial.start, trial.solution

    with must("keep the shapes and dtypes of its state and of the parameters"):
        _check_types(trial)
    with must("give the same steps with and without `jit`, and keep all that it needs in its state"):
        early = trial.run(4)
        chex.assert_trees_all_close(trial.update(*trial.run(3)), early, rtol=1e-4, atol=1e-4)
        chex.assert_trees_all_equal(trial.run(2, *jax.device_get(trial.run(2))), early)
    with must("share no buffer between its state and the parameters, so that both can be donated"):
        for carry in (start, method.init(start)), early:
            pointers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(carry) if leaf.dtype.kind in "biuf"]
            expect(len(set(pointers)) == len(pointers), "Two leaves are the same array.")
    with must("give the same steps under `scan` and `vmap`, inside optax's wrappers"):
        wrapped = optax.chain(optax.clip(1e6), optax.apply_if_finite(method, 3), optax.identity())
        answers = jax.jit(jax.vmap(functools.partial(trial.answers, wrapped)))(
            jax.tree.map(lambda *ends: jnp.stack(ends), start, solution)
        )
        fourth, last, resting = (
            jax.tree.map(lambda leaf, at=at: leaf[at], answers) for at in ((0, 3), (0, -1), (1, 3))
        )
        chex.assert_trees_all_close(fourth, eval_params(early[1], early[0]), rtol=1e-4, atol=1e-4)
    with must(f"approach the solution of a small quadratic problem in {_STEPS} updates"):
        share = float(trees.distance(last, solution) / trees.distance(start, solution))
        expect(share < 0.2, f"Its answer is still {share:.3g} of the first distance away.")
    with must("stay at a solution"):
        chex.assert_trees_all_close(resting, solution, atol=1e-6)
    with must("stay in place while the operator is 0, and move on afterwards"):
        still = trial.run(2, scale=0.0)
        chex.assert_trees_all_close(still[0], start, atol=1e-6)
        expect(trees.distance(trial.run(4, *still)[0], start) > 1e-4, "It does not move, or has become NaN.")
        chex.assert_tree_all_finite(trial.run(4, *trial.run(1500, *early, scale=0.0))[0])
    if on_box:
        with must("keep its answer in the `domain`, which an extra of `update` overrides"):
            narrow = Box(0.25, 0.5)
            last = jax.jit(lambda x: trial.answers(method, x, domain=narrow))(narrow.project(start))
            expect(narrow.contains(last), "An answer lies outside it. Move only by `geometry.step`.")


class _Trial:
    """A method on an affine operator of a nested pair, whose zero has 1/6 in every entry."""

    def __init__(self, method: Method, is_game: bool, is_bilinear: bool) -> None:
        x = {"a": np.array([0.25, 0.125]), "b": [np.array([[0.0625]])]}
        self.start = trees.cast((x, np.array([0.0625, 0.375, 0.125])), np.dtype(np.float32))
        self.solution = optax.tree.full_like(self.start, 1 / 6)
        index = np.arange(6)
        coupling = np.where((index[:, None] < 3) & (index >= 3), np.cos(np.outer(index + 1, index) / 2), 0)
        own = np.diag(1 + index / 6) * (not is_bilinear)
        self.matrix = own + coupling - coupling.T if is_game else own + 0.2 * (coupling + coupling.T)
        self.method, self.is_game, self._jitted = method, is_game, jax.jit(self.update)

    def update(self, params: Point, state: PyTree, scale: Any = 1.0, method: Any = None, **extra: Any) -> Any:
        def operator(z: Point) -> Point:
            vector, unravel = trees.ravel(z)
            return unravel(scale * jnp.asarray(self.matrix, vector.dtype) @ (vector - jnp.asarray(1 / 6, vector.dtype)))

        extra["operator_fn"] = operator
        if not self.is_game:
            extra["value_fn"] = lambda z: trees.vdot(jax.tree.map(lambda leaf: leaf - 1 / 6, z), operator(z)) / 2
        updates, state = (method or self.method).update(operator(params), state, params, **extra)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    def run(self, steps: int, params: Point = None, state: PyTree = None, scale: float = 1.0) -> tuple[Point, PyTree]:
        carry = (self.start, self.method.init(self.start)) if params is None else (params, state)
        for _ in range(steps):
            carry = self._jitted(*carry, scale)
        return carry

    def answers(self, method: Method, start: Point, **extra: Any) -> Point:
        """The answer after each update."""

        def step(carry: Any, _: None) -> Any:
            params, state = self.update(carry[0], carry[1], 1.0, method, **extra)
            return (params, state), eval_params(state, params)

        return jax.lax.scan(step, (start, method.init(start)), length=_STEPS)[1]


def _check_types(trial: _Trial) -> None:
    for dtype in "bfloat16", "float32", "float64":
        with jax.enable_x64() if dtype != "bfloat16" else contextlib.nullcontext():
            params = trees.cast(trial.start, jnp.dtype(dtype))
            state = jax.eval_shape(trial.method.init, params)
            chex.assert_trees_all_equal_shapes_and_dtypes(
                jax.eval_shape(lambda *carry: trial.update(*carry), params, state), (params, state)
            )
