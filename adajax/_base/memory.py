"""Refusing work that cannot fit in memory, before anything is allocated or compiled."""

import math
import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax

from adajax._base.trees import PyTree

_ALWAYS_FITS = 2**26  # bytes; a small call should not pay for looking up the limits
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_fits_on_host(size: int, subject: str, remedy: str) -> None:
    """Raises if `subject`, which takes `size` bytes, is more than this process can have."""
    if size > _ALWAYS_FITS:
        _check(size, _bytes_of_host(), "the host's memory", subject, remedy)


def check_fits_on_devices(size: int, subject: str, remedy: str, devices: Collection[Any] = ()) -> None:
    """Raises if `subject` is more than these devices hold together. By default it lies on one."""
    if size <= _ALWAYS_FITS:
        return
    if (each := bytes_of_accelerator(devices)) is not None:
        _check(size, each * max(len(devices), 1), "device memory", subject, remedy)
    else:
        hosts = max(len({device.process_index for device in devices}), 1)
        check_fits_on_host(size // hosts, subject, remedy)


def bytes_of_accelerator(devices: Collection[Any] = ()) -> int | None:
    """All the memory that JAX may use on one of these devices, whether or not it is free. None for a CPU."""
    local = jax.local_devices()
    device = next((own for own in local if own in devices), local[0])
    return (device.memory_stats() or {}).get("bytes_limit") or None


def _check(size: int, available: int | None, place: str, subject: str, remedy: str) -> None:
    if available is not None and size > available:
        raise MemoryError(
            f"{subject} would take {size / 1e9:,.1f} GB of {place}, and there are {available / 1e9:,.1f} GB. {remedy}"
        )


def _bytes_of_host() -> int | None:
    limits = []
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in filter(Path.exists, map(Path, _CONTAINER_LIMITS)):
        limits += [int(text) for text in path.read_text().split() if text.isdigit()]
    return min((limit for limit in limits if limit > 0), default=None)
