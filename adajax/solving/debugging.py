"""Living with `jax_debug_nans`."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def without_nan_checks() -> Iterator[None]:
    """A healthy result holds NaN and `inf` on purpose: the value of an inequality, the gap on an unbounded set."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
