"""The precision of matrix products.

By default JAX multiplies float32 matrices with 11 bits on a GPU and 8 on a TPU, and a method's error would level off
there. So a run asks for the highest precision. A user who has set `jax_default_matmul_precision` gets that in the
steps, but never in a number on which a certificate rests.
"""

import contextlib
from collections.abc import Iterator

import jax


def of_steps() -> str:
    """The user's setting, or "highest" if there is none. "float32" is JAX's other name for that."""
    setting = jax.default_matmul_precision.value
    return "highest" if setting in (None, "float32") else setting


def is_lowered() -> bool:
    return of_steps() != "highest"


@contextlib.contextmanager
def highest_unless_set() -> Iterator[None]:
    with jax.default_matmul_precision(of_steps()):
        yield


def matmul_precision(is_precise: bool) -> contextlib.AbstractContextManager[None]:
    """The highest for a number on which a certificate rests, and otherwise that of the steps."""
    return jax.default_matmul_precision("highest" if is_precise else of_steps())
