"""Turning what people pass into clean arrays, and refusing what cannot be."""

import importlib
import math
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.trees import PyTree, working_dtype

THREEFRY = "threefry2x32"  # the one generator whose draws do not depend on how they are batched


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether the caller is under `jit`, even with no traced argument."""
    return is_traced(jax.device_put(0))


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_readable(tree: PyTree) -> bool:
    """Whether this process can look at the values now."""
    return not is_traced(tree) and all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, or of rows of them. Such a list means one array."""

    def holds_numbers(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return len(item) > 0 and all(map(holds_numbers, item))
        return isinstance(item, numbers.Number | np.bool_)

    return isinstance(node, list) and holds_numbers(node)


def as_array(value: Any, name: str) -> Any:
    """One real array: JAX's own as it is, anything else as a NumPy copy."""
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        try:
            value = np.array(value)
            if value.dtype == object and all(isinstance(item, numbers.Real | np.bool_) for item in value.flat):
                value = value.astype(float)  # a frame with columns of several types
        except ValueError as error:
            raise ValueError(f"`{name}` is ragged. Give rows of equal length.") from error
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` is complex. Pass its real and imaginary parts as two real arrays.")
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"`{name}` must hold numbers, but has dtype {value.dtype}. Convert it to floats.")
    return value


def as_floats(value: Any, name: str) -> Any:
    """Like `as_array`, with integers and booleans in JAX's default float type."""
    array = as_array(value, name)
    wanted = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else np.float64
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    return array.astype(dtype) if array.dtype != dtype or getattr(array, "weak_type", False) else array


def as_float_tree(tree: PyTree, name: str) -> PyTree:
    return jax.tree.map(lambda leaf: as_floats(leaf, name), tree, is_leaf=is_number_list)


def as_sparse(matrix: Any) -> Any:
    """A SciPy or JAX sparse matrix as a `BCOO`; None for anything else."""
    if not type(matrix).__module__.startswith(("scipy.sparse", "jax.experimental.sparse")):
        return None
    from jax.experimental import sparse  # slow to import, and rarely needed

    if hasattr(matrix, "tocoo"):
        return sparse.BCOO.from_scipy_sparse(matrix.tocoo())
    if isinstance(matrix, sparse.BCOO):
        return matrix
    if isinstance(matrix, sparse.BCSR):
        return matrix.to_bcoo()
    return sparse.BCOO.fromdense(matrix.todense())


def as_data(tree: PyTree, name: str) -> PyTree:
    """Lists, frames and sparse matrices as arrays. Dtypes stay, since integers may be indices."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        if hasattr(leaf, "tocoo"):
            return as_sparse(leaf)
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
            return leaf
        return as_array(leaf, name) if is_number_list(leaf) or hasattr(leaf, "__array__") else leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def require(value: PyTree, holds: Callable[..., Any], message: str, *others: PyTree) -> PyTree:
    """Returns `value` if `holds(xp, value, *others)`, where `xp` is NumPy or `jax.numpy`.

    Otherwise raises. Compiled code cannot, so a traced value turns NaN and its run fails.
    """
    if is_readable((value, others)):
        with np.errstate(all="ignore"):
            if not np.all(holds(np, *jax.tree.map(np.asarray, (value, *others)))):
                raise ValueError(message)
        return value
    valid = jnp.all(holds(jnp, value, *others))
    with jax.debug_nans(False):
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), value)


def require_finite(tree: PyTree, name: str) -> PyTree:
    """Refuses NaN and infinity. Traced ones need no check: they fail the run by themselves."""
    if is_readable(tree) and not all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` holds NaN or infinity. Replace those entries with finite numbers.")
    return tree


def as_matrix(value: Any, name: str) -> Any:
    """A finite matrix in float32 or float64: dense, or a `BCOO`."""
    sparse = as_sparse(value)
    entries = require_finite(as_floats(value if sparse is None else sparse.data, name), name)
    entries = entries if entries.dtype == working_dtype(entries) else entries.astype(np.float32)
    matrix = entries if sparse is None else type(sparse)((entries, sparse.indices), shape=sparse.shape)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(
            f"`{name}` must be a matrix with at least one entry, got shape {matrix.shape}. "
            "For a stack of matrices use `adajax.sweep`."
        )
    return matrix


def as_dense(matrix: Any) -> Any:
    return matrix if as_sparse(matrix) is None else as_sparse(matrix).todense()


def as_vector(value: Any, name: str, size: int | None = None) -> Any:
    vector = require_finite(as_floats(value, name), name)
    if vector.ndim != 1 or size not in (None, vector.size):
        wanted = "a vector" if size is None else f"a vector of {size} entries, one for each row"
        raise ValueError(f"`{name}` has shape {vector.shape}. Give {wanted}.")
    return vector


def as_number(value: Any, name: str, *, minimum: float = 0, strict: bool = False) -> Any:
    """One finite number, at least `minimum` (above it if `strict`). Kept in full precision if it is known."""
    if type(value) in (int, float) and minimum < value < math.inf:  # the usual case, which a tiny solve would feel
        return float(value)
    if value is None or isinstance(value, str) or callable(value):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    array = as_array(value, name)
    if array.shape != ():
        raise ValueError(f"`{name}` must be one number, got shape {array.shape}. To try several, use `adajax.sweep`.")
    number = as_floats(array, name) if is_traced(array) else float(array)
    shown = "" if is_traced(array) else f", got {number}"
    return require(
        number,
        lambda xp, v: (v > minimum if strict else v >= minimum) & xp.isfinite(v),
        f"`{name}` must be a finite number {'above' if strict else 'of at least'} {minimum:g}{shown}.",
    )


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number that is known before compilation."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes the compiled program and cannot be traced. Pass a Python integer.")
    number = as_number(value, name, minimum=minimum)
    if number != int(number) or number >= 2**31:
        raise ValueError(f"`{name}` must be a whole number below 2**31, got {value!r}.")
    return int(number)


def as_axis(axis: Any) -> int:
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be an integer, got {axis!r}.")
    return int(axis)


def check_positive(value: Any, name: str) -> Any:
    return None if value is None else as_number(value, name, strict=True)


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | bool | None) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def as_key(key: Any) -> jax.Array:
    """A typed PRNG key from a typed or a raw one."""
    if is_key(key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        is_default_size = (key.shape == (2,)) == (jax.config.values["jax_default_prng_impl"] == THREEFRY)
        return jax.random.wrap_key_data(key, impl=None if is_default_size else THREEFRY if key.size == 2 else "rbg")
    raise TypeError(f"`key` must be one PRNG key, such as `jax.random.key(0)`, got {key!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install adajax with its `{extra}` extra."
        ) from error
