"""Training under general constraints in one's own loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.inputs import as_data, is_number_list
from adajax._base.trees import Point, PyTree
from adajax.methods.core.protocol import Method, advance, as_method
from adajax.methods.core.states import method_state, partial_answer, zero_count
from adajax.methods.wrappers.base import method_and_domain, with_geometry
from adajax.methods.wrappers.projected import constrainable
from adajax.penalties.composite import geometry_of
from adajax.problems.constraints import checked_constraints, zero_multipliers
from adajax.problems.lagrangian import excesses, multipliers_geometry
from adajax.problems.samples import Sample


def constrained(
    optimizer: Any,
    multiplier_optimizer: Any,
    constraints: Any,
    args: Any = (),
    *,
    example: Any = None,
    domain: Any = None,
    penalty: Any = None,
) -> Method:
    """Makes an optimizer respect general constraints in your own training loop. No sign is left for you to choose.

    Pass it the gradient of your loss alone. It keeps the multipliers in `state.multipliers`. Each update evaluates the
    constraints at `params`, lets the multipliers ascend and projects them, adds Σ Jᵀy to your gradient, and lets the
    weights descend. Both optimizers are ordinary ones, which minimise. The constraints hold on average, since the
    iterates oscillate about a bound, so let the steps decay or wrap it in `averaged`.

    To train on batches, give one as the `example`, and pass each to `update` as the extra `args=`. With the extra
    `key=`, a `Constraint` that has an `estimate` uses that. Its `step` counts the updates.

    Args:
        optimizer: Any optax optimizer or adajax method, for the weights.
        multiplier_optimizer: Another, for the multipliers.
        constraints: A list of `LinearConstraint` and `Constraint`, or a dict of them by name.
        args: A tuple of data for the constraints, if it is the same in every update.
        example: Such a tuple, of which only the shapes count. Every update must then bring its own `args=`.
        domain: A set for the weights to stay in. By default it is that of `optimizer`.
        penalty: A penalty on the weights. By default it is that of `optimizer`.

    Examples:
        >>> opt = adajax.constrained(optax.sgd(0.25), optax.sgd(1.0), {"floor": adajax.Constraint(jnp.sum, lower=1)})
        >>> params = jnp.zeros(())
        >>> state = opt.init(params)
        >>> for _ in range(30):
        ...     updates, state = opt.update(2 * params, state, params)  # the gradient of params²
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(2), state.multipliers["floor"].round(2))
        1.0 -2.0
    """
    inner, where = method_and_domain(optimizer, domain, penalty, "optimizer")
    dual = as_method(multiplier_optimizer, "multiplier_optimizer")
    listed, primal_geometry = checked_constraints(constraints), geometry_of(where)
    dual_geometry = geometry_of(*multipliers_geometry(listed))

    def methods(x: Point, y: PyTree) -> tuple[Method, Method]:
        return (
            constrainable(inner, x, primal_geometry.has_penalty, average="last"),
            constrainable(dual, y, dual_geometry.has_penalty, average=None),
        )

    def init(params: Point) -> ConstrainedState:
        x = trees.widen(params)
        y = jax.tree.map(
            jnp.asarray,
            zero_multipliers(checked_constraints(listed, x), x, _as_args(args if example is None else example)),
        )
        states = (method.init(point) for method, point in zip(methods(x, y), (x, y), strict=True))
        return ConstrainedState(zero_count(), y, *states)

    def update(grads: Point, state: ConstrainedState, params: Point = None, **extra: Any) -> tuple[Point, Any]:
        _check_call(grads, params, extra)
        if example is not None and "args" not in extra:
            raise TypeError("`constrained` was given an `example`, so call `update(grads, state, params, args=batch)`.")
        x, data, key = trees.widen(params), _as_args(extra.pop("args", args)), extra.pop("key", None)
        sample = None if key is None else Sample(key, state.count)
        excess, pull_back = jax.vjp(lambda x: excesses(listed, x, data, sample), x)
        if not trees.same_shapes(excess, state.multipliers):
            raise ValueError(
                f"With these `args`, the `constraints` have shapes {trees.describe(excess)}, but their multipliers "
                f"have {trees.describe(state.multipliers)}. Let each return one shape for all batches, as a mean does."
            )
        descent, ascent = methods(x, state.multipliers)
        falling = optax.tree.scale(-1, excess)
        y, dual_state = advance(ascent, falling, state.dual, state.multipliers, domain=dual_geometry)
        gradient = optax.tree.add(trees.cast_like(grads, x), pull_back(y)[0])
        extra = with_geometry(extra, primal_geometry) | extra
        x_next, primal_state = advance(descent, gradient, state.inner, x, **extra)
        updates = trees.cast_like(optax.tree.sub(x_next, x), params)
        return updates, ConstrainedState(optax.safe_increment(state.count), y, primal_state, dual_state)

    return Method(init, update)  # type: ignore[arg-type]


@method_state(answer=lambda state: partial_answer(state.inner))
class ConstrainedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    multipliers: PyTree
    inner: optax.OptState
    dual: optax.OptState


def _as_args(args: Any) -> tuple[Any, ...]:
    """A data loader gives its batch as a list of arrays."""
    is_several = isinstance(args, tuple) or (isinstance(args, list) and not is_number_list(args))
    return as_data(tuple(args) if is_several else (args,), "args")


def _check_call(grads: Point, params: Point, extra: dict[str, Any]) -> None:
    if params is None or not trees.same_shapes(grads, params):
        raise ValueError("`constrained` needs `params`, shaped like `grads`. Call `update(grads, state, params)`.")
    if "problem_kind" in extra:
        raise TypeError(
            "`method` is `constrained`, whose constraints a run cannot see. Give them to the problem, and pass "
            "`adajax.alternating((optimizer, multiplier_optimizer))`."
        )
    if extra.keys() & {"value_fn", "operator_fn"}:
        raise TypeError(
            "`constrained` cannot pass on `value_fn` or `operator_fn`, which lack the constraints' terms. Use an "
            "`optimizer` that needs gradients alone."
        )
