"""What the library can read from a method's state, through any optax wrappers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.pytrees import find_all
from adajax._base.trees import Point, PyTree
from adajax.sets.base import is_masked

StateClass = TypeVar("StateClass", bound=type)


@dataclasses.dataclass(frozen=True)
class _Readers:
    answer: Callable[[Any], Point] | None
    kept_on_restart: tuple[str, ...]
    averages_next_query: Callable[[Any], Any] | None
    answers_with_query_mean: Callable[[Any], Any] | None


def method_state(
    *,
    answer: Callable[[Any], Point] | None = None,
    kept_on_restart: tuple[str, ...] = (),
    averages_next_query: Callable[[Any], Any] | None = None,
    answers_with_query_mean: Callable[[Any], Any] | None = None,
) -> Callable[[StateClass], StateClass]:
    """Marks a `NamedTuple` as the state of a method, so that `eval_params`, `restarted` and `solve` can read it.

    Three field names have a meaning. `count` is the number of finished iterations. `mean` is the running mean
    from `Rule.start_mean`, and is the answer unless it is None. `looking_ahead` is for a method with two calls in
    an iteration, and is true before the second.

    Args:
        answer: Reads the answer from a state that keeps no mean. By default the answer is the query point.
        kept_on_restart: The fields that outlive a restart, such as an adapted step size. A field that holds
            another method's state keeps what that state keeps.
        averages_next_query: Tells from a state whether the next query belongs in the mean of lower bounds that
            certifies a non-smooth problem. By default every query does, or the second of each pair.
        answers_with_query_mean: Tells from a state whether the mean of those queries is the answer.

    Examples:
        >>> from typing import NamedTuple
        >>> @adajax.extend.method_state(answer=lambda state: state.best)
        ... class SearchState(NamedTuple):
        ...     best: jax.Array
        >>> print(adajax.eval_params(SearchState(jnp.ones(2))))
        [1. 1.]
    """

    def register(cls: StateClass) -> StateClass:
        fields = getattr(cls, "_fields", None)
        if fields is None:
            raise TypeError(f"`method_state` needs a `NamedTuple`, but {cls.__name__} is not one. Derive it from that.")
        if unknown := set(kept_on_restart) - set(fields):
            raise ValueError(f"`kept_on_restart` names {sorted(unknown)}, but the fields are {fields}. Name those.")
        readers = _Readers(answer, kept_on_restart, averages_next_query, answers_with_query_mean)
        cls._adajax_readers = readers  # type: ignore[attr-defined]
        return cls

    return register


def zero_count() -> jax.Array:
    """The first value of a state's `count`. `optax.safe_increment` raises it without overflow."""
    return jnp.zeros((), jnp.int32)


def count_if(due: Any, count: jax.Array) -> jax.Array:
    return trees.select(due, optax.safe_increment(count), count)


def is_method_state(node: Any) -> bool:
    return hasattr(type(node), "_adajax_readers")


def method_states(state: PyTree) -> list[Any]:
    """The outermost adajax states inside any optax state."""
    return find_all(state, is_method_state)


def after_restart(fresh: PyTree, old: PyTree) -> PyTree:
    """A fresh state with what the old one had learnt about the problem. Wrappers' states stay as they were."""

    def merge(fresh: Any, old: Any) -> Any:
        if not is_method_state(fresh):
            return old
        kept = fresh._adajax_readers.kept_on_restart
        return fresh._replace(**{name: after_restart(getattr(fresh, name), getattr(old, name)) for name in kept})

    return jax.tree.map(merge, fresh, old, is_leaf=is_method_state)


def looking_ahead(state: PyTree) -> Any:
    """Whether the next call is the second of a pair. It is None for a method with one call in an iteration."""
    phases = find_all(state, lambda node: hasattr(node, "looking_ahead"))
    return phases[0].looking_ahead if phases else None


def averages_next_query(state: PyTree) -> Any:
    """Whether the next query is one of those whose mean the method's guarantee is about."""
    phase = looking_ahead(state)
    return _read(state, "averages_next_query", True if phase is None else phase)


def answers_with_query_mean(state: PyTree) -> Any:
    return _read(state, "answers_with_query_mean", False)


def _read(state: PyTree, name: str, default: Any) -> Any:
    reader = getattr(state._adajax_readers, name) if is_method_state(state) else None
    return default if reader is None else reader(state)


def _answers_in(state: PyTree) -> list[Point]:
    found = (
        _read(node, "answer", None) if getattr(node, "mean", None) is None else node.mean.value
        for node in method_states(state)
    )
    return [answer for answer in found if answer is not None]


def _overlay(under: Point, over: Point) -> Point:
    """`over`, with the parts that are masked, as by `optax.partition`, taken from `under`."""
    if is_masked(under):
        return over
    return jax.tree.map(lambda top, low: low if is_masked(top) else top, over, under, is_leaf=is_masked)


def partial_answer(state: PyTree) -> Point:
    """The answer as far as the state holds it. The rest is masked."""
    return functools.reduce(_overlay, _answers_in(state), optax.MaskedNode())


def find_answer(state: PyTree, params: Point) -> Point:
    """The answer in the working dtype, with `params` wherever the state holds none."""
    answer = trees.widen(params)
    for part in _answers_in(state):
        answer = _overlay(answer, part)
    return trees.cast(answer, trees.working_dtype(params))


def eval_params(state: PyTree, params: Point = None) -> Point:
    """Returns a method's answer, which is the point that its guarantee is about.

    The parameters in a training loop are only where the method needs its next gradient. The answer is usually a
    mean of those points or a second sequence, and the state holds it.

    Args:
        state: An optimizer state that holds an adajax method's state, inside any optax wrappers.
        params: The current parameters. They are needed where the state holds no answer: with `average=None`, or
            for the part that `optax.partition` gave to another optimizer. If they are given, the answer has their
            dtypes. Otherwise it is at least float32.

    Examples:
        >>> opt = optax.chain(optax.clip(1.0), adajax.gradient_descent(0.5))
        >>> params = jnp.array([1.0])
        >>> _, state = opt.update(jnp.array([4.0]), opt.init(params), params)
        >>> print(adajax.eval_params(state))
        [0.5]
    """
    if not method_states(state):
        raise TypeError(
            "`state` holds no adajax method's state. Pass the optimizer state, not the parameters; "
            "for a plain optax optimizer the parameters are the answer."
        )
    if params is not None:
        return trees.cast_like(find_answer(state, params), params)
    answer = partial_answer(state)
    if find_all(answer, is_masked):
        raise ValueError(
            "`state` does not hold the whole answer: `average=None` keeps no copy of it, and nor do other "
            "optimizers in a partition. Call `eval_params(state, params)`."
        )
    return answer
