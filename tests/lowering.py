"""Reading the program that JAX lowers for a GPU, and running on a CPU the forms that only an accelerator gets."""

import contextlib
import re
from typing import NamedTuple
from unittest import mock

import jax

_is_emulated = jax.make_user_context(False)  # it keeps these traces apart in `jit`'s cache


@contextlib.contextmanager
def as_on_an_accelerator():
    def other_form(*args, default, **_):
        return default(*args)

    with _is_emulated(True), mock.patch.object(jax.lax, "platform_dependent", other_form):
        yield


class Part(NamedTuple):
    """An MLIR operation, and the functions that it may call."""

    operation: object
    functions: dict
    module: object  # which owns the operation


def for_cuda(function, *args):
    module = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {own.name.value: own.operation for own in module.body.operations if hasattr(own, "is_external")}
    return Part(functions["main"], functions, module)


def _inside(part):
    """Every operation that running this one can reach."""
    for operation in (own.operation for region in part.operation.regions for block in region for own in block):
        yield operation
        is_call = operation.name == "func.call"
        inner = part.functions[operation.attributes["callee"].value] if is_call else operation
        yield from _inside(part._replace(operation=inner))


def names_in(part):
    return {operation.name for operation in _inside(part)}


def _constant(value):
    """The integer that a value is written as, or None."""
    attributes = getattr(value.owner, "attributes", {})
    found = "value" in attributes and re.fullmatch(r"dense<(\d+)> : tensor<i\d+>", str(attributes["value"]))
    return int(found[1]) if found else None


def _length(loop):
    """That of a scan, whose test compares a counter with a constant and does nothing else. Otherwise None."""
    tests = [own.operation for own in loop.regions[0].blocks[0] if own.operation.name != "stablehlo.constant"]
    is_plain = [test.name for test in tests] == ["stablehlo.compare", "stablehlo.return"]
    return _constant(tests[0].operands[1]) if is_plain else None


def loops_of_length(length, part):
    loops = (own for own in _inside(part) if own.name == "stablehlo.while" and _length(own) == length)
    return [part._replace(operation=loop) for loop in loops]


def waits_in(part):
    """The loops and branches that depend on data. XLA drops a branch on a constant, as `platform_dependent` leaves."""

    def waits(operation):
        if operation.name in ("stablehlo.case", "stablehlo.if"):
            return len(operation.regions) > 1 and _constant(operation.operands[0]) is None
        return operation.name == "stablehlo.while" and _length(operation) is None

    return [operation.name for operation in _inside(part) if waits(operation)]


def precisions_in(part):
    """Those that its matrix products ask for."""
    products = (own.attributes for own in _inside(part) if own.name == "stablehlo.dot_general")
    settings = (str(own["precision_config"]) if "precision_config" in own else "DEFAULT" for own in products)
    return {re.search("HIGHEST|HIGH|DEFAULT", setting)[0] for setting in settings}
