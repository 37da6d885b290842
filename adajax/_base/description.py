"""Reading all that decides what a traced function, or the static part of a pytree, computes.

The reading fails closed: whatever it cannot read is listed as `unreadable`, and is never skipped. It holds no address
and no module's name, so every process agrees on it, and code may move.
"""

import collections
import dataclasses
import enum
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh, Mesh, Sharding

from adajax._base.inputs import is_key, is_readable
from adajax._base.pytrees import Node, Static

_PLAIN = int, float, complex, str, bytes, np.generic, type(None), type(...), slice, range, np.dtype, enum.Enum
_OWN_PACKAGES = "adajax", "jax", "jaxlib"  # their functions read nothing but their arguments and closures

# Parameters that leave an operation's result as it is: a label, what to recompute, a reducer that is also there
# as a jaxpr, and a way to batch the same function.
_WITHOUT_EFFECT = {("jit", "name"), ("remat2", "policy"), ("reduce", "computation"), ("custom_vmap_call", "rule")}
_DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call"

# `jit` hands out the same jaxpr again, as for `jax.nn.softplus`, and tracing its rules anew would slow each call.
_DESCRIBED: weakref.WeakKeyDictionary[Any, "Description"] = weakref.WeakKeyDictionary()
_DESCRIBED_RULES: weakref.WeakKeyDictionary[Any, tuple[Any, "Description"]] = weakref.WeakKeyDictionary()


class Description:
    """What has been read so far.

    Attributes:
        words: What is computed.
        objects: What else a compilation depends on, such as shardings and callbacks. It means nothing elsewhere.
        unreadable: A name for each part that could change without changing the words.
        operations: The names of its primitives.
    """

    def __init__(self, constants: Sequence[Any] = (), reads_rules: bool = True) -> None:
        """`constants` are values that the caller accounts for, and which a derivative rule may close over."""
        self.words: list[str] = []
        self.objects: list[Hashable] = []
        self.unreadable: list[str] = []
        self.operations: set[str] = set()
        self._constants, self._reads_rules = constants, reads_rules
        self._may_change = False  # whether it holds a tracer, or a NumPy array, which can be changed in place
        self._enclosing: list[int] = []

    @property
    def digest(self) -> str:
        return hashlib.sha256("\0".join(self.words).encode(errors="backslashreplace")).hexdigest()

    def finished(self) -> "Description":
        """Lets go of the constants, which a description that is kept must not keep alive."""
        self._constants = ()
        return self

    def add(self, value: Any) -> None:
        """Reads any value."""
        if isinstance(value, _PLAIN):
            self.words.append(repr(value.item() if isinstance(value, np.generic) else value))
        elif id(value) in self._enclosing:
            self.words.append(f"enclosing {self._enclosing.index(id(value))}")
        else:
            self._enclosing.append(id(value))
            self._add_composite(value)
            self._enclosing.pop()

    def _add_composite(self, value: Any) -> None:
        if isinstance(getattr(value, "description", None), Description):
            self._include(value.description)
        elif isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self._add_inner_function(value)
        elif isinstance(value, jax.tree_util.PyTreeDef):
            self._add_structure(value)
        elif isinstance(value, np.ndarray | jax.Array):
            self._add_array(value)
        elif isinstance(value, Static):
            self.add(value.value)
        elif isinstance(value, type):
            self.words.append(value.__name__)
        elif isinstance(value, tuple | list):
            self._add_all("sequence", value)
        elif isinstance(value, dict):
            self._add_all("mapping", value.items())
        elif isinstance(value, set | frozenset):
            self._add_all("set", sorted(value, key=repr))
        elif isinstance(value, functools.partial):
            self._add_all("partial", (value.func, value.args, value.keywords))
        elif dataclasses.is_dataclass(value) and _is_own(type(value)):
            self._add_fields(value, {field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
        elif isinstance(value, types.FunctionType) and _is_own(value):
            self._add_all(value.__name__, [cell.cell_contents for cell in value.__closure__ or ()])
        else:
            self._add_opaque(value)

    def _add_all(self, kind: str, items: Iterable[Any]) -> None:
        self.words.append(f"{kind}(")
        for item in items:
            self.add(item)
        self.words.append(")")

    def _add_fields(self, owner: Any, fields: dict[str, Any]) -> None:
        skipped = getattr(owner, "_not_described", ())
        self.add({name: value for name, value in fields.items() if name not in skipped})

    def _add_array(self, array: Any) -> None:
        if not is_readable(array):
            return self._add_tracer(array)
        self.words.append(f"{array.dtype}{array.shape}")
        self._may_change |= isinstance(array, np.ndarray) and array.ndim > 0
        data = _key_data(array) if is_key(array) else np.asarray(array)
        if data.dtype == object:
            return self.add(data.tolist())
        self.words.append(hashlib.sha256(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data).hexdigest())

    def _add_tracer(self, tracer: Any) -> None:
        self._may_change = True
        place = next((at for at, constant in enumerate(self._constants) if constant is tracer), None)
        if place is None:
            return self._add_unreadable(tracer, "a traced value that only a derivative rule reads")
        self.objects.append(Static(tracer))
        self.words.append(f"constant {place}")

    def _add_opaque(self, value: Any) -> None:
        if _is_placement(value):
            return self.objects.append(Static(value))
        if _is_own(type(value)) and not callable(value) and " at 0x" not in repr(value):
            self.objects.append(Static(value))
            return self.words.append(repr(value))
        self._add_unreadable(value, f"a `{type(value).__name__}`")

    def _add_unreadable(self, value: Any, name: str) -> None:
        self.words.append("unreadable")
        self.objects.append(Static(value))
        self.unreadable.append(name)

    def _include(self, other: "Description") -> None:
        self.words.append(other.digest)
        self.objects += other.objects
        self.unreadable += other.unreadable
        self.operations |= other.operations
        self._may_change |= other._may_change

    def _add_structure(self, structure: Any) -> None:
        if structure.node_data() is None:
            return self.words.append("leaf")
        kind, metadata = structure.node_data()
        self.words.append(kind.__name__)
        if issubclass(kind, Node):
            self._add_fields(kind, dict(zip(kind._static, metadata, strict=False)))
            self.add(metadata[len(kind._static) :])
        elif _is_own(kind):
            self.add(metadata)
        else:
            # Only the user's own code can read the metadata of the user's container, and that code is traced.
            before = len(self.unreadable)
            self.add(metadata)
            del self.unreadable[before:]
        self._add_all("children", structure.children())

    def _add_inner_function(self, function: Any) -> None:
        inner = _DESCRIBED.get(function) if self._reads_rules else None
        if inner is None:
            inner = Description(self._constants, self._reads_rules)
            inner.add_jaxpr(getattr(function, "jaxpr", function))
            inner.add(tuple(getattr(function, "consts", ())))
            if self._reads_rules and not inner._may_change and not inner.unreadable:
                _DESCRIBED[function] = inner.finished()
        self._include(inner)

    def add_jaxpr(self, jaxpr: core.Jaxpr) -> None:
        """Reads the operations, without the constants that go with them."""
        names: dict[Any, int] = collections.defaultdict(itertools.count().__next__)

        def add_atoms(atoms: Any) -> None:
            for atom in atoms:
                self.objects.append(atom.aval)
                if isinstance(atom, core.Literal):
                    self._add_array(literal_value(atom))
                else:
                    self.words.append(str(names[atom]))

        inputs = *jaxpr.constvars, *jaxpr.invars
        self.words += [f"{getattr(atom.aval, 'dtype', '')}{getattr(atom.aval, 'shape', '')}" for atom in inputs]
        add_atoms(inputs)
        for equation in jaxpr.eqns:
            if _only_drops_a_weak_type(equation):  # a traced Python float needs this, and a known one does not
                names[equation.outvars[0]] = names[equation.invars[0]]
                continue
            self.words.append(equation.primitive.name)
            self.operations.add(equation.primitive.name)
            add_atoms((*equation.invars, *equation.outvars))
            self._add_parameters(equation)
            if equation.primitive.name in _DERIVATIVE_RULES and self._reads_rules:
                self._add_derivative_rule(jaxpr, equation)
        self.words.append("return")
        add_atoms(jaxpr.outvars)

    def _add_parameters(self, equation: core.JaxprEqn) -> None:
        operation, before = equation.primitive.name, len(self.unreadable)
        for name, value in sorted(equation.params.items()):
            if (operation, name) in _WITHOUT_EFFECT or (operation in _DERIVATIVE_RULES and _is_rule(value)):
                continue
            if _is_placement(value) or (name == "precision" and _is_full_precision(value)):
                self.objects.append(Static(value))
            else:
                self.words.append(name)
                self.add(value)
        if operation in ("pure_callback", "io_callback", "ffi_call") or _is_foreign(equation.primitive):
            self.unreadable[before:] = [f"`{operation}`"]
        if not equation.outvars:  # it only shows values, as `jax.debug.callback` does
            del self.unreadable[before:]

    def _add_derivative_rule(self, jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> None:
        """A rule is a Python function, so it is read by applying it. No method differentiates the operator twice."""
        function, rules = equation.params["call_jaxpr"], tuple(filter(_is_rule, equation.params.values()))
        known_rules, known = _DESCRIBED_RULES.get(function, (None, None))
        if known is not None and known_rules == rules:
            return self._include(known)
        try:
            derivative = _traced_derivative(jaxpr, equation)
        except Exception:  # the rule is the user's code, and may refuse in any way
            if not equation.params["symbolic_zeros"]:  # it sees all tangents, so it would refuse a method too
                return self.words.append("no derivative")
            return self._add_unreadable(tuple(map(Static, rules)), "a derivative rule that cannot be traced")
        inner = Description(self._constants, reads_rules=False)
        inner.add(derivative)
        if not inner._may_change and not inner.unreadable:
            _DESCRIBED_RULES[function] = rules, inner.finished()
        self._include(inner)


def described(value: Any) -> Description:
    description = Description()
    description.add(value)
    return description


def literal_value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _key_data(key: jax.Array) -> np.ndarray:
    with jax.ensure_compile_time_eval():  # a sweep reads its problem while it traces the function that builds it
        return np.asarray(jax.random.key_data(key))


def _is_own(code: Any) -> bool:
    return (getattr(code, "__module__", None) or "").partition(".")[0] in _OWN_PACKAGES


@functools.cache
def _is_foreign(primitive: core.Primitive) -> bool:
    """Whether code outside JAX defined it. What it computes is then in a lowering rule, which no trace shows."""
    rule = primitive.abstract_eval
    wrapped = (cell.cell_contents for cell in getattr(rule, "__closure__", None) or ())
    return any(isinstance(function, types.FunctionType) and not _is_own(function) for function in (rule, *wrapped))


def _is_rule(parameter: Any) -> bool:
    return not isinstance(parameter, core.Jaxpr | core.ClosedJaxpr | int | str | tuple)


def _is_placement(value: Any) -> bool:
    """Whether it says only where values lie, or nothing at all."""
    if type(value) is tuple and value:
        return all(map(_is_placement, value)) and any(item is not None for item in value)
    is_unspecified = type(value).__name__ == "UnspecifiedValue"
    return value is None or is_unspecified or isinstance(value, Sharding | Mesh | AbstractMesh | jax.Device)


def _is_full_precision(precision: Any) -> bool:
    """adajax itself asks for this precision. That is no change of the function."""
    return all(part == jax.lax.Precision.HIGHEST for part in jax.tree.leaves(precision))


def _only_drops_a_weak_type(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type" or isinstance(equation.invars[0], core.Literal):
        return False
    return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype and equation.params.get("sharding") is None


def _traced_derivative(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """The derivative of one operation of `jaxpr`, in the mode that its rule is for."""
    inputs: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    outputs: list[Any] = [core.Var(atom.aval) for atom in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    floats = [atom for atom in outputs if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
    operation = core.ClosedJaxpr(jaxpr.replace(constvars=[], invars=inputs, eqns=[alone], outvars=floats), [])
    arguments = list(enumerate(inputs))[equation.params["num_consts"] :]
    moved = [at for at, atom in arguments if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]

    def of_moved(values: list[Any]) -> Callable[..., Any]:
        def function(*moving: Any) -> Any:
            replaced = dict(zip(moved, moving, strict=True))
            return core.jaxpr_as_fun(operation)(*(replaced.get(at, value) for at, value in enumerate(values)))

        return function

    def forward(values: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(of_moved(values), [values[at] for at in moved], tangents)

    def backward(values: list[Any], cotangents: list[Any]) -> Any:
        results, pull_back = jax.vjp(of_moved(values), *(values[at] for at in moved))
        return results, pull_back(cotangents)

    examples = [atom.aval for atom in inputs]
    if equation.primitive.name == "custom_jvp_call":
        return jax.make_jaxpr(forward)(examples, [examples[at] for at in moved])
    return jax.make_jaxpr(backward)(examples, [atom.aval for atom in floats])
