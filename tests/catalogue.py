"""Every method, with a small problem that it can solve. A new method needs an entry here."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import adajax
from adajax import sets

from helpers import update

BOX = sets.Box(-1, 1)


class Entry(NamedTuple):
    function: object
    knob: str | None  # a numeric argument, for which 0.25 is a sensible value
    kind: str = "minimization"
    domain: object = BOX
    holds_optax: bool = False

    def build(self, value=0.25, **options):
        options = {"domain": self.domain} | options
        return self.function(**({} if self.knob is None else {self.knob: value}), **options)

    def operator(self, z):
        """An affine map of any pair, with its zero at `solution(z)`."""
        vector, unravel = ravel_pytree(z)
        index, first = np.arange(vector.size), optax.tree.size(z[0])
        own = np.diag(1 + index / vector.size) * (self.kind != "bilinear")
        coupling = np.where((index[:, None] < first) & (index >= first), np.cos(np.outer(index + 1, index) / 2), 0)
        matrix = own + coupling.T * 0.2 + coupling * 0.2 if self.kind == "minimization" else own + coupling - coupling.T
        return unravel(jnp.asarray(matrix, vector.dtype) @ (vector - ravel_pytree(solution(z))[0]))

    def loss(self, z):
        return optax.tree.vdot(optax.tree.sub(z, solution(z)), self.operator(z)) / 2

    @property
    def extra(self):
        return {"value_fn": self.loss} if self.kind == "minimization" else {}

    def stepped(self, steps, params=None, state=None, *, value=0.25, scale=1.0):
        """The parameters and state after some updates with the operator times `scale`. It compiles one update."""
        method, params = self.build(value), params or start()
        state = method.init(params) if state is None else state
        for _ in range(steps):
            params, state = _update(self, params, state, value, scale)
        return params, state

    def problem(self, dtype=np.float32):
        x, y = start(dtype)
        if self.kind == "minimization":
            return adajax.Minimization(self.loss, (x, y), self.domain)

        def saddle(x, y):
            (u, v), (gx, gy) = optax.tree.sub((x, y), solution((x, y))), self.operator((x, y))
            return (optax.tree.vdot(u, gx) - optax.tree.vdot(v, gy)) / 2

        return adajax.MinMax(saddle, x, y, self.domain, self.domain)


@functools.partial(jax.jit, static_argnums=0)
def _update(entry, params, state, value, scale):
    extra = {"value_fn": lambda z: scale * entry.loss(z)} if entry.extra else {}
    return update(
        entry.build(value), lambda z: optax.tree.scale(scale, entry.operator(z)), params, state, unheard_of=1, **extra
    )


def start(dtype=np.float32):
    """A nested pair that lies in the box and on the simplex."""
    x = {"a": np.array([0.25, 0.125]), "b": [np.array([[0.0625]])]}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (x, np.array([0.0625, 0.375, 0.125])))


def solution(z):
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, 1 / 6), z)


def around(wrapper, inner):
    return lambda domain=None, penalty=None, **options: wrapper(inner(**options), domain=domain, penalty=penalty)


RATE, FIRST = "learning_rate", "initial_step"
CATALOGUE = {
    "adagrad_norm": Entry(adajax.adagrad_norm, "diameter"),
    "adagrad_diagonal": Entry(adajax.adagrad_diagonal, "diameter"),
    "adagrad_plus": Entry(adajax.adagrad_plus, FIRST),
    "agd_plus": Entry(adajax.agd_plus, RATE),
    "ada_agd_plus": Entry(adajax.ada_agd_plus, FIRST),
    "extragradient": Entry(adajax.extragradient, RATE, "game"),
    "universal_extragradient": Entry(adajax.universal_extragradient, FIRST, "game"),
    "ada_extragradient": Entry(adajax.ada_extragradient, FIRST, "game"),
    "ada_peg": Entry(adajax.ada_peg, FIRST, "game"),
    "adaprox": Entry(adajax.adaprox, FIRST, "game"),
    "gradient_descent": Entry(adajax.gradient_descent, RATE),
    "gda": Entry(adajax.gda, RATE, "game"),
    "barzilai_borwein": Entry(adajax.barzilai_borwein, FIRST),
    "nesterov": Entry(adajax.nesterov, RATE),
    "mirror_descent": Entry(adajax.mirror_descent, RATE, domain=sets.Simplex()),
    "mirror_prox": Entry(adajax.mirror_prox, RATE, domain=sets.Simplex()),
    "cfr": Entry(adajax.cfr, "gamma", "game", sets.Simplex()),
    "newton": Entry(adajax.newton, RATE, domain=None),
    "cubic_newton": Entry(adajax.cubic_newton, "regularization", domain=None),
    "optimistic_gda": Entry(adajax.optimistic_gda, RATE, "game"),
    "proximal_point": Entry(adajax.proximal_point, RATE, "game"),
    "competitive_gradient": Entry(adajax.competitive_gradient, RATE, "game", None),
    "cubic_competitive_gradient": Entry(adajax.cubic_competitive_gradient, "regularization", "bilinear", None),
    "game_newton": Entry(adajax.game_newton, RATE, "game", None),
    "consensus": Entry(functools.partial(adajax.consensus, gamma=0.1), RATE, "game", None),
    "follow_the_ridge": Entry(adajax.follow_the_ridge, RATE, "game", None),
    "projected": Entry(around(adajax.projected, functools.partial(optax.sgd, momentum=0.5)), RATE, holds_optax=True),
    "extrapolated": Entry(around(adajax.extrapolated, optax.sgd), RATE, "game", holds_optax=True),
    "optimistic": Entry(around(adajax.optimistic, optax.sgd), RATE, "game", holds_optax=True),
    "alternating": Entry(
        around(lambda sgd, **own: adajax.alternating((sgd, sgd), (2, 1), **own), optax.sgd),
        RATE,
        "game",
        holds_optax=True,
    ),
    "averaged": Entry(around(functools.partial(adajax.averaged, decay=0.9), optax.sgd), RATE, holds_optax=True),
    "golden_ratio": Entry(adajax.golden_ratio, FIRST, "game"),
    "anchored_extragradient": Entry(adajax.anchored_extragradient, RATE, "game"),
    "extragradient_plus": Entry(adajax.extragradient_plus, RATE, "game"),
    "auto_gradient": Entry(adajax.auto_gradient, FIRST),
    "auto_lbfgs": Entry(adajax.auto_lbfgs, FIRST),
    "auto_quasi_newton": Entry(adajax.auto_quasi_newton, FIRST),
    "equilibrated": Entry(
        around(functools.partial(adajax.equilibrated, after=8), adajax.auto_extragradient), FIRST, "game"
    ),
    "auto_extragradient": Entry(adajax.auto_extragradient, FIRST, "game"),
    "auto_bilinear": Entry(adajax.auto_bilinear, FIRST, "bilinear"),
    "r_algorithm": Entry(adajax.r_algorithm, None),
    "auto_stochastic": Entry(adajax.auto_stochastic, None),
    "auto_stochastic_extragradient": Entry(adajax.auto_stochastic_extragradient, None, "game"),
    "auto_subgradient": Entry(adajax.auto_subgradient, None),
    "restarted": Entry(around(functools.partial(adajax.restarted, period=2), adajax.extragradient), RATE, "game"),
    "with_fallback": Entry(around(adajax.with_fallback, adajax.auto_lbfgs), FIRST),
}
for name in ("adagrad_plus", "ada_agd_plus", "universal_extragradient", "ada_extragradient", "ada_peg"):
    per_coordinate = functools.partial(CATALOGUE[name].function, per_coordinate=True)
    CATALOGUE[f"{name}-per_coordinate"] = CATALOGUE[name]._replace(function=per_coordinate, knob="diameter")
