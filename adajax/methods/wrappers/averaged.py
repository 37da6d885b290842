"""An exponential mean of the parameters, for any optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_number, require
from adajax._base.trees import Point, Scalar
from adajax.methods.core.averaging import Mean, Sum, start_sum, update_running_mean
from adajax.methods.core.protocol import Method, advance, build
from adajax.methods.core.states import method_state, zero_count
from adajax.methods.wrappers.base import Wrapper, method_and_domain
from adajax.methods.wrappers.projected import constrainable
from adajax.sets.geometry import Geometry


def averaged(optimizer: Any, decay: Scalar = 0.999, *, domain: Any = None, penalty: Any = None) -> Method:
    """Keeps an exponential mean of the parameters, which `eval_params` gives. The steps themselves do not change.

    With xₜ the parameters after update t and β the `decay`, the mean is Σβᵀ⁻ᵗxₜ / Σβᵀ⁻ᵗ, so it has no bias toward
    the start. Where training circles around an equilibrium, as a GAN's does, the mean lies nearer to it than any
    iterate (Yazıcı and others, 2019).

    Args:
        optimizer: Any optax optimizer or adajax method.
        decay: β, from 0 up to but not including 1. The mean spans about 1/(1 − β) updates.
        domain: A set to stay in. By default it is that of `optimizer`.
        penalty: A penalty to add to the objective. By default it is that of `optimizer`.

    Examples:
        >>> opt, params = adajax.averaged(optax.sgd(1.0), 0.5), jnp.zeros(())
        >>> state = opt.init(params)
        >>> for _ in range(2):
        ...     updates, state = opt.update(jnp.array(-3.0), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params, adajax.eval_params(state))
        6.0 5.0
    """
    message = "`decay` must be below 1. For a mean that spans n updates, pass 1 − 1/n."
    decay = require(as_number(decay, "decay"), lambda _, decay: decay < 1, message)
    inner, domain = method_and_domain(optimizer, domain, penalty, "optimizer")
    return build(Averaged(inner, 1 - decay, domain=domain))


@method_state(kept_on_restart=("inner",))
class AveragedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    inner: optax.OptState
    mean: Mean


class Averaged(Wrapper):
    forgetting: Scalar  # 1 − β, which float32 holds far more precisely than β
    expects_penalty: bool = False

    name = "averaged"

    def init(self, x: Point) -> AveragedState:
        return AveragedState(zero_count(), self._method(x).init(x), Mean(*start_sum(x), None))

    def step(self, g: Point, state: AveragedState, x: Point, geometry: Geometry) -> tuple[Point, AveragedState]:
        x_next, inner = advance(self._method(x), g, state.inner, x, **self.inner_extras(geometry))
        count = optax.safe_increment(state.count)
        total_weight = -jnp.expm1(trees.scalar(count, x) * jnp.log1p(-self.forgetting))
        share = jnp.where(count == 1, 1, self.forgetting / total_weight)
        mean = update_running_mean(Sum(state.mean.value, state.mean.error), x_next, share)
        return x_next, AveragedState(count, inner, Mean(*mean, None))

    def _method(self, x: Point) -> Method:
        return constrainable(self.inner, x, self.expects_penalty, average=None)

    def ready_for_penalty(self) -> "Averaged":
        return self.with_options(expects_penalty=True)

    def answer_is_feasible(self) -> bool:
        return False
