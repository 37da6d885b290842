"""`jit`, with options for the compiler, and a bound on how many compilations of users' functions stay in memory."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from adajax._base.inputs import is_staging, is_traced
from adajax._base.tracing import Program, static_parts
from adajax._base.trees import PyTree

Result = TypeVar("Result")

# A compiled run takes some tens of megabytes.
_KEPT_PROGRAMS = 32
# A run has hundreds of tiny kernels. On the CPU, XLA's older emitters compile them in two thirds of the time.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any] | None:
    """The quick options, if this version of XLA has them."""
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_OPTIONS)
    except (jax.errors.JaxRuntimeError, ValueError):
        return None
    return _QUICK_OPTIONS


class _Jitted:
    """Only an outermost `jit` may have options, so a function is jitted both ways."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.nested = jax.jit(function)
        self._function = function

    @functools.cached_property
    def outermost(self) -> Any:
        return jax.jit(self._function, compiler_options=_options())

    def for_call(self, leaves: list[Any]) -> Any:
        return self.nested if is_traced(leaves) or is_staging() else self.outermost


class Compiled(Generic[Result]):
    """A jitted function of pytrees. Of its compilations that hold a user's program, it keeps the latest used."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._own: dict[Any, Any] = {}
        self._users: collections.OrderedDict[Any, Any] = collections.OrderedDict()

    def __call__(self, *args: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(args)
        return self._jitted(structure).for_call(leaves)(*leaves)

    def shapes(self, *args: PyTree) -> Result:
        """The shapes and dtypes of the result. It compiles nothing."""
        leaves, structure = jax.tree.flatten(args)
        return self._jitted(structure).nested.eval_shape(*leaves)

    def compile(self, *args: PyTree) -> None:
        """Compiles for these arguments now, so that a later call only runs."""
        leaves, structure = jax.tree.flatten(args)
        self._jitted(structure).for_call(leaves).lower(*leaves).compile()

    def _jitted(self, structure: Any) -> Any:
        with self._lock:
            jitted = self._own.get(structure) or self._users.pop(structure, None) or self._new(structure)
            if structure in self._own:
                return jitted
            self._users[structure] = jitted
            while len(self._users) > _KEPT_PROGRAMS:
                self._users.popitem(last=False)  # JAX frees a compilation together with its function
            return jitted

    def _new(self, structure: Any) -> Any:
        def flat(*leaves: Any) -> Result:
            return self._function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = self._function.__name__
        jitted = _Jitted(flat)
        if not any(isinstance(part, Program) for part in static_parts(structure)):
            self._own[structure] = jitted
        return jitted
