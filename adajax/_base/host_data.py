"""The entrance for all data that are not JAX's own: what NumPy, pandas or SciPy holds is read as it was meant."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from adajax._base import memory
from adajax._base.trees import PyTree
from adajax._base.warning import warn


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX on a CPU can take over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """In the dtype that JAX would give it. JAX would copy any other array again, at each call of compiled code."""
    own = aligned_zeros(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    own[...] = array
    return own


def _masked_parts(value: Any) -> list[Any]:
    """NumPy drops the mask of an array that it converts, and those of the rows in a list."""
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    return [part for part in parts if isinstance(part, np.ma.MaskedArray)]


def refuse_masked(value: Any, name: str) -> None:
    if any(map(np.ma.is_masked, _masked_parts(value))):
        raise ValueError(
            f"`{name}` has masked entries, but it cannot have missing ones. Leave those entries out, or give them "
            "values with `.filled(value)`. In `instances`, use `.filled(np.nan)` if the problem takes NaN as missing."
        )


def masked_as_nan(value: Any) -> Any:
    """The data with NaN in place of each masked entry, for a problem that can have missing entries."""

    def fill(part: Any) -> Any:
        if not np.ma.is_masked(part):
            return part
        return np.where(np.ma.getmaskarray(part), np.nan, np.ma.getdata(part))

    return jax.tree.map(fill, value) if _masked_parts(value) else value


def carried(array: np.ndarray, name: str) -> np.ndarray:
    """The array in a dtype that keeps its values. JAX itself would wrap integers that are too large for it."""
    if not array.dtype.isnative or array.dtype == np.longdouble:
        array = array.astype(np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("="))
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind not in "iu" or narrow == array.dtype or _fit_in(array, narrow):
        return array
    rounded = array.astype(np.float32)
    if np.array_equal(rounded, array):
        return rounded
    is_unsigned = _fit_in(array, np.uint32)  # as seeds often are
    fate = "are taken as uint32, in which a negative result wraps" if is_unsigned else "are rounded to float32"
    warn(
        f"`{name}` holds integers that are too large for int32, so they {fate}. Convert them yourself, subtract an "
        "offset, or turn on `jax_enable_x64`."
    )
    return array.astype(np.uint32) if is_unsigned else rounded


def _fit_in(integers: np.ndarray, dtype: Any) -> bool:
    return np.iinfo(dtype).min <= integers.min(initial=0) and integers.max(initial=0) <= np.iinfo(dtype).max


def read(value: Any, name: str) -> np.ndarray:
    """A plain NumPy copy, which means what `value` meant."""
    refuse_masked(value, name)
    if isinstance(value, range):
        memory.check_fits_on_host(8 * len(value), f"`{name}`, with its {len(value):,} entries,", "Give fewer.")
        return np.arange(value.start, value.stop, value.step)
    try:
        array = np.array(value.toarray() if hasattr(value, "tocoo") else value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Give rows of equal length.") from error
    if array.dtype == object and hasattr(value, "isna"):  # pandas has a missing value of its own
        array = np.where(value.isna(), np.nan, array)
    if array.dtype == object and all(isinstance(item, numbers.Real | np.bool_) for item in array.flat):
        return array.astype(float)  # a frame with columns of several types
    return array if array.dtype.kind in "iu" else carried(array, name)


def carried_entries(entries: Any, name: str) -> Any:
    """A sparse matrix's entries are sizes and never indices or seeds, so too large integers become floats."""
    narrow = jax.dtypes.canonicalize_dtype(entries.dtype)
    is_too_large = entries.dtype.kind in "iu" and narrow != entries.dtype and not _fit_in(entries, narrow)
    return entries.astype(float) if is_too_large else entries


def copied(tree: PyTree) -> PyTree:
    """The data as they are now. JAX may borrow a NumPy array's memory, and read it after the call has returned."""

    def copy(leaf: Any) -> Any:
        # Only the arrays in `args` can have changed since they were read.
        return aligned_copy(carried(leaf, "args")) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(copy, tree)
