"""A sweep in several processes. They must all make the same chunks, so the first decides and tells the others."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Value = TypeVar("Value")

_BLOCK = 2**20  # bytes. All messages go in blocks of one size, which share a compilation


def is_first_process(mesh: Mesh | None) -> bool:
    """Whether this process has the mesh's first device."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def from_first_process(value: Value, mesh: Mesh | None) -> Value:
    """The first process's value. Every process of the mesh must call this, and waits for the first."""
    if mesh is None or not mesh.is_multi_process:
        return value
    message = pickle.dumps(value) if is_first_process(mesh) else b""
    message = len(message).to_bytes(8) + message
    blocks = [_broadcast(message[:_BLOCK], mesh)]
    end = 8 + int.from_bytes(blocks[0][:8])
    blocks += [_broadcast(message[start : start + _BLOCK], mesh) for start in range(_BLOCK, end, _BLOCK)]
    return value if is_first_process(mesh) else pickle.loads(b"".join(blocks)[8:end])


def in_first_process(work: Callable[[], Value], mesh: Mesh | None) -> Value | None:
    """`work()` in the first process, and None in the others. If it raises, all do, so that none is left waiting."""
    done, failure = None, None
    try:
        done = work() if is_first_process(mesh) else None
    except Exception as error:
        failure = error
    is_plain = type(failure).__module__ == "builtins"  # any other class may not survive pickling
    told = from_first_process(failure if is_plain else RuntimeError(f"The first process raised {failure!r}."), mesh)
    if told is not None:
        raise failure or told
    return done


def _broadcast(block: bytes, mesh: Mesh) -> bytes:
    """The sum of the first device's block and the others' zeros. JAX's own broadcast spans all processes of a job."""
    words = np.frombuffer(block.ljust(_BLOCK, b"\0"), np.uint32)[None]

    def part(index: Any) -> np.ndarray:
        return np.zeros_like(words) if index[0].start else words

    parts = jax.make_array_from_callback((mesh.size, words.size), NamedSharding(mesh, PartitionSpec("runs")), part)
    return np.asarray(jax.jit(_sum, out_shardings=NamedSharding(mesh, PartitionSpec()))(parts)).tobytes()


def _sum(parts: jax.Array) -> jax.Array:
    return jnp.sum(parts, axis=0, dtype=parts.dtype)
