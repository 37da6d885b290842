"""Refusing work that cannot fit in memory, before anything is allocated or compiled."""

import math
import os
import sys
from pathlib import Path

import jax

from adajax._base.trees import PyTree

_ALWAYS_FITS = 2**26  # bytes; a small call should not pay for looking up the limits
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_fits(size: int, subject: str, remedy: str) -> None:
    """Raises if `subject`, which takes `size` bytes, is more than this process can have."""
    available = None if size <= _ALWAYS_FITS else _available_bytes()
    if available is not None and size > available:
        raise MemoryError(
            f"{subject} would take {size / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {remedy}"
        )


def _available_bytes() -> int | None:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in filter(Path.exists, map(Path, _CONTAINER_LIMITS)):
        limits += [int(text) for text in path.read_text().split() if text.isdigit()]
    return min((limit for limit in limits if limit and limit > 0), default=None)
