"""`jit`, with options for the compiler, and a bound on how many compilations of users' functions stay in memory."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from adajax._base.compiler_options import Options, options_for
from adajax._base.inputs import is_staging, is_traced
from adajax._base.sparse import is_sparse
from adajax._base.tracing import Program, static_parts
from adajax._base.trees import PyTree

Result = TypeVar("Result")

# A compiled run takes some tens of megabytes.
_KEPT_PROGRAMS = 32
_WORTH_REUSING = 2**18  # entries


class _Jitted:
    """A function of the leaves of one structure. Only an outermost `jit` may have options, so it has several."""

    def __init__(self, function: Callable[..., Any], parts: list[Any], reused: int) -> None:
        """`parts` are the static ones of the structure. The first `reused` leaves may be overwritten."""
        programs = [part for part in parts if isinstance(part, Program)]
        self.nested, self.has_programs = jax.jit(function), bool(programs)
        self.notes: dict[Any, dict[str, Any]] = {}
        self._function, self._reused = function, reused
        self._shapes = frozenset().union(*(program.shapes for program in programs))
        self._scatters = any(program.scatters for program in programs) or any(map(is_sparse, parts))
        self._outermost: dict[tuple[Options, tuple[int, ...]], Any] = {}

    def for_call(self, leaves: list[Any], is_rare: bool) -> Any:
        if is_traced(leaves) or is_staging():
            return self.nested
        shapes = self._shapes | {getattr(leaf, "shape", ()) for leaf in leaves}
        options = options_for(shapes, is_rare, self._scatters)
        # Overwriting saves a copy. But a loop over small arrays runs up to three times slower in the caller's buffers.
        reused = tuple(at for at, leaf in enumerate(leaves[: self._reused]) if leaf.size >= _WORTH_REUSING)
        if (key := (options, reused)) not in self._outermost:
            self._outermost[key] = jax.jit(
                self._function, compiler_options=dict(options) or None, donate_argnums=reused
            )
        return self._outermost[key]


class Compiled(Generic[Result]):
    """A jitted function of pytrees. Of its compilations that hold a user's program, it keeps the latest used.

    Args:
        reuses_first: Whether it may overwrite the large arrays of its first argument.
    """

    def __init__(self, function: Callable[..., Result], reuses_first: bool = False) -> None:
        self._function, self._reuses_first = function, reuses_first
        self._lock = threading.Lock()
        self._own: dict[Any, _Jitted] = {}
        self._users: collections.OrderedDict[Any, _Jitted] = collections.OrderedDict()

    def __call__(self, *args: PyTree, is_rare: bool = False) -> Result:
        """`is_rare` says that it runs so seldom that compiling it quickly matters more than its speed."""
        leaves, structure = jax.tree.flatten(args)
        return self._jitted(structure).for_call(leaves, is_rare)(*leaves)

    def prepared(self, *args: PyTree, is_rare: bool = False) -> Callable[..., Result]:
        """For repeated calls with arguments like these. It spares each of them the search for its compilation."""
        leaves, structure = jax.tree.flatten(args)
        jitted = self._jitted(structure).for_call(leaves, is_rare)
        return lambda *args: jitted(*jax.tree.leaves(args))

    def shapes(self, *args: PyTree) -> Result:
        """The shapes and dtypes of the result. It compiles nothing."""
        leaves, structure = jax.tree.flatten(args)
        return self._jitted(structure).nested.eval_shape(*leaves)

    def lower(self, *args: PyTree, is_rare: bool = False) -> jax.stages.Lowered:
        """Once the result is compiled, a call with such arguments only runs."""
        leaves, structure = jax.tree.flatten(args)
        return self._jitted(structure).for_call(leaves, is_rare).lower(*leaves)

    def notes(self, *args: PyTree) -> dict[str, Any]:
        """The caller's own notes on the compilation for arguments of these shapes and dtypes. They begin empty."""
        leaves, structure = jax.tree.flatten(args)
        signature = jax.enable_x64.value, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        return self._jitted(structure).notes.setdefault(signature, {})

    def _jitted(self, structure: Any) -> _Jitted:
        with self._lock:
            if (jitted := self._own.get(structure)) is not None:
                return jitted
            jitted = self._users.pop(structure, None) or self._new(structure)
            if structure not in self._own:
                self._users[structure] = jitted
            while len(self._users) > _KEPT_PROGRAMS:
                self._users.popitem(last=False)  # JAX frees a compilation together with its function
            return jitted

    def _new(self, structure: Any) -> _Jitted:
        def flat(*leaves: Any) -> Result:
            return self._function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = self._function.__name__
        reused = structure.children()[0].num_leaves if self._reuses_first else 0
        jitted = _Jitted(flat, list(static_parts(structure)), reused)
        if not jitted.has_programs:
            self._own[structure] = jitted
        return jitted


@contextlib.contextmanager
def compiling_together(inputs: PyTree) -> Iterator[Callable[..., None]]:
    """Gives `compile(function, *args)`, which traces now and compiles in a thread. The block ends when all are done.

    Args:
        inputs: The arrays from which all arguments will be computed. Bare shapes among these lie where they do.
    """
    committed = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array) and leaf.committed)
    sharding = next((leaf.sharding for leaf in committed), None)

    def placed(leaf: Any) -> Any:
        return leaf.update(sharding=sharding) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    with ThreadPoolExecutor() as pool:

        def compile(function: Compiled[Any], *args: PyTree, is_rare: bool = False) -> None:
            pool.submit(function.lower(*jax.tree.map(placed, args), is_rare=is_rare).compile)

        yield compile
