"""Snapshots of a user's function, so that compiled code never answers for data that have since changed.

`jit` identifies a function by its Python identity, which says nothing about the objects and globals that it reads.
So each eager call traces the user's code again. The numbers that it read become arguments, and what is left, the
program, is compared by its structure. Equal programs share one compilation, whichever lambda they came from.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from adajax._base.description import Description, literal_value
from adajax._base.host_data import aligned_copy
from adajax._base.meshes import has_explicit_axes, lies_on_a_mesh, suspended_axes
from adajax._base.pytrees import Node, Static, find_all
from adajax._base.ties import with_exact_ties
from adajax._base.trees import PyTree


class Program:
    """A traced function without its numbers. Two are equal if they compile to the same code.

    Attributes:
        explicit_constants: The place and the sharding of each constant that it reads on explicit mesh axes.
    """

    def __init__(
        self, jaxpr: core.Jaxpr, outputs: Any, constants: list[Any], explicit_constants: tuple[Any, ...] = ()
    ) -> None:
        self.jaxpr, self.outputs, self.explicit_constants = jaxpr, outputs, explicit_constants
        self.description = Description(constants)
        self.description.add_jaxpr(jaxpr)
        self._key = self.description.digest, tuple(self.description.objects), outputs, explicit_constants
        self._hash = hash(self._key)
        self.description.add(outputs)
        self.description.finished()

    @functools.cached_property
    def runnable(self) -> core.ClosedJaxpr:
        return core.ClosedJaxpr(with_exact_ties(self.jaxpr), [])

    @functools.cached_property
    def shapes(self) -> frozenset[tuple[int, ...]]:
        """Of all the values that it computes."""
        return frozenset(
            getattr(kind, "shape", ()) for kind in self.description.objects if not isinstance(kind, Static)
        )

    @functools.cached_property
    def scatters(self) -> bool:
        return any(name.startswith(("scatter", "bcoo_", "bcsr_")) for name in self.description.operations)

    @property
    def names_mesh_axes(self) -> bool:
        meshes = (kind.sharding.mesh for kind in self.description.objects if hasattr(kind, "sharding"))
        is_explicit = any(mesh.explicit_axes for mesh in meshes)
        return is_explicit or not self.description.operations.isdisjoint(("sharding_constraint", "shard_map"))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Snapshot(Node):
    """A function as it was when it was traced. Its leaves are the numbers that it read."""

    _data = ("constants",)
    _static = ("program",)

    def __init__(self, constants: list[Any], program: Program) -> None:
        self.constants, self.program = constants, program

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        leaves = (*self.constants, *jax.tree.leaves(args))
        inputs = [_with_dtype(leaf, variable.aval) for leaf, variable in zip(leaves, jaxpr.invars, strict=True)]
        for at, sharding in self.program.explicit_constants:
            inputs[at] = jax.reshard(inputs[at], sharding)
        return jax.tree.unflatten(self.program.outputs, core.jaxpr_as_fun(self.program.runnable)(*inputs))


def snapshot(function: Callable[..., PyTree], *examples: PyTree) -> Snapshot:
    """Traces `function` now, for arguments with the shapes and dtypes of `examples`."""
    closed, shapes, is_explicit = _traced(function, examples)
    jaxpr, constants = _with_constants_as_arguments(closed.jaxpr, closed.consts)
    # JAX reuses its conversion of a NumPy array for as long as anyone holds it, even after the array has changed.
    constants = [value if isinstance(value, jax.Array) else aligned_copy(np.asarray(value)) for value in constants]
    if (axes := suspended_axes()) is None:
        return Snapshot(constants, Program(jaxpr, jax.tree.structure(shapes), constants))
    # A run needs all its arrays on automatic axes, so the snapshot puts these back at each call.
    shardings = tuple(
        (at, axes.sharding_of(value)) for at, value in enumerate(constants) if is_explicit or has_explicit_axes(value)
    )
    return Snapshot(axes.to_auto(constants), Program(jaxpr, jax.tree.structure(shapes), constants, shardings))


def result_shapes(function: Callable[..., PyTree], *examples: PyTree) -> PyTree:
    """`jax.eval_shape` for a user's function, which may be written for explicit mesh axes."""
    return _traced(function, examples)[1]


def _traced(function: Callable[..., PyTree], examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree, bool]:
    """The trace, the shapes of its result, and whether it is on the explicit axes of the caller's `jax.set_mesh`.

    Automatic axes come first. JAX refuses a function there if it names the explicit ones, or reads an array on them.
    """

    def trace(function: Callable[..., PyTree]) -> tuple[core.ClosedJaxpr, PyTree]:
        # A new lambda, because `make_jaxpr` would reuse the trace of a function that it has seen.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)

    try:
        return *trace(function), False
    except ValueError:
        if (axes := suspended_axes()) is None:
            raise
        return *trace(axes.as_the_caller_wrote_it(function, examples)), True


def is_tied_to_a_mesh(tree: PyTree) -> bool:
    """Whether a snapshot in `tree` has read an array that lies on a mesh, or names the axes of one."""
    snapshots = find_all(tree, lambda node: isinstance(node, Snapshot))
    return any(any(map(lies_on_a_mesh, own.constants)) or own.program.names_mesh_axes for own in snapshots)


def operations_in(tree: PyTree) -> set[str]:
    """The names of the primitives in all snapshots of a tree."""
    snapshots = find_all(tree, lambda node: isinstance(node, Snapshot))
    return set().union(*(own.program.description.operations for own in snapshots))


def linearized(function: Callable[..., PyTree], *at: PyTree, within: PyTree) -> tuple[PyTree, Any] | None:
    """`jax.linearize`, or None if the user's code has no forward derivative. That code is the snapshots `within`."""
    if "custom_vjp_call" in operations_in(within):
        return None  # JAX would refuse this only when it compiles
    try:
        return jax.linearize(function, *at)
    except (TypeError, ValueError, NotImplementedError):
        return None


def outputs_that_vary(function: Callable[[Any], PyTree], example: Any) -> list[bool]:
    """For each leaf of the result, whether it may depend on the argument."""
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(atom) in reached for atom in jaxpr.outvars]


def is_library_function(function: Any) -> bool:
    """Whether `function` is adajax's own, and so depends on nothing but its arguments."""
    if isinstance(function, jax.tree_util.Partial):  # its arguments are leaves
        return is_library_function(function.func)
    if isinstance(function, functools.partial):
        bound = (*function.args, *function.keywords.values())
        return is_library_function(function.func) and all(isinstance(value, str | int | None) for value in bound)
    return callable(function) and not hasattr(function, "__self__") and is_library_object(function)


def is_library_object(value: Any) -> bool:
    return (getattr(value, "__module__", None) or "").partition(".")[0] == "adajax"


def static_parts(structure: Any) -> Iterator[Any]:
    """The node types and the metadata in a pytree's structure, from the root down."""

    def unpacked(part: Any) -> Iterator[Any]:
        if isinstance(part, tuple | list):
            for item in part:
                yield from unpacked(item)
        else:
            yield part.value if isinstance(part, Static) else part

    yield from unpacked(structure.node_data() or ())
    for child in structure.children():
        yield from static_parts(child)


def _with_dtype(value: Any, aval: Any) -> Any:
    return value if isinstance(value, jax.Array) and value.dtype == aval.dtype else jnp.asarray(value, aval.dtype)


def _with_constants_as_arguments(jaxpr: core.Jaxpr, consts: Any) -> tuple[core.Jaxpr, list[Any]]:
    """The same function with its arrays and floats as leading arguments, in the order of their first use."""
    known, constants = dict(zip(jaxpr.constvars, consts, strict=True)), {}

    def as_argument(atom: Any, is_fixed: bool = False) -> Any:
        if not isinstance(atom, core.Literal):
            if atom in known:
                constants[atom] = known[atom]
            return atom
        value = literal_value(atom)
        if is_fixed or not (value.shape or jnp.issubdtype(value.dtype, jnp.inexact)):
            return atom
        variable = core.Var(atom.aval)
        constants[variable] = value
        return variable

    exponents = _exponents(jaxpr)
    equations = [
        equation.replace(invars=[as_argument(atom, id(atom) in exponents) for atom in equation.invars])
        for equation in jaxpr.eqns
    ]
    outputs = [as_argument(atom) for atom in jaxpr.outvars]
    lifted = jaxpr.replace(constvars=[], invars=[*constants, *jaxpr.invars], eqns=equations, outvars=outputs)
    return lifted, list(constants.values())


def _exponents(jaxpr: core.Jaxpr) -> set[int]:
    """The ids of the scalars that make up an exponent. XLA turns x ** 2.0 into a product only if it sees the 2."""
    found: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name == "pow":
            found.add(id(equation.invars[1]))
        elif equation.primitive.name in ("sub", "convert_element_type") and id(equation.outvars[0]) in found:
            found.update(map(id, equation.invars))
    return found
