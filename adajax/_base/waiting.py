"""Control flow that does not make an accelerator wait for the host.

On a GPU, each `cond` and each turn of a data-dependent `while_loop` sends its predicate to the host, which then
launches the next kernels. So what a step needs has two forms: one that branches, for a CPU, and one that does a fixed
amount of work. JAX picks one when it lowers the program.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from adajax._base import control
from adajax._base.inputs import is_traced
from adajax._base.trees import PyTree, select
from adajax._base.varying import vary_alike

_may_wait = jax.make_user_context(False)  # unlike a Python variable, it is part of the key of `jit`'s cache


@contextlib.contextmanager
def waits_allowed() -> Iterator[None]:
    """For a loop that stops on the certificate. It waits at each step anyway, so it keeps the forms that skip work."""
    with _may_wait(True):
        yield


def by_platform(branching: Callable[[], PyTree], fixed: Callable[[], PyTree]) -> PyTree:
    """Either of two forms of one computation: `branching()` on a CPU or where waits are allowed, else `fixed()`."""
    return branching() if _may_wait.value else jax.lax.platform_dependent(cpu=branching, default=fixed)


def when_in_step(condition: Any, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`control.when`, except that an accelerator computes both sides and selects."""
    if _may_wait.value or not is_traced(condition):
        return control.when(condition, compute, otherwise)
    traced_once = jax.jit(compute)
    return by_platform(
        lambda: control.when(condition, traced_once, otherwise),
        lambda: select(condition, traced_once(), vary_alike(otherwise, condition)),
    )
