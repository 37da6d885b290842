"""A loss plus a penalty: sparse regression, matrix completion and denoising."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base.host_data import masked_as_nan
from adajax._base.inputs import as_dense, as_floats, as_matrix, as_vector, check_choice, require
from adajax._base.meshes import on_auto_axes
from adajax._base.sparse import is_sparse, with_entries
from adajax.penalties import L1, ElasticNet, Nuclear, TotalVariation
from adajax.penalties.base import checked_weight
from adajax.problems.base import Known, LinearFit, Minimization

_TALL = 4  # rows for each column, from which a product with XᵀX is well worth forming it


def lasso(
    features: Any,
    target: Any,
    weight: Any,
    domain: Any = None,
    *,
    l2: Any = None,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Minimization:
    """Builds the lasso, or with `l2` the elastic net, on the scale that scikit-learn uses.

    The objective is half the mean of (⟨xᵢ, w⟩ + b − yᵢ)², plus weight·‖w‖₁ + (l2/2)‖w‖². The point is w, which starts
    at 0. The best b follows from w, and is in `solution.aux["intercept"]`. So an intercept costs the run no gap.

    Args:
        features: A dense or sparse matrix with one row xᵢ for each example.
        target: The vector y.
        weight: The weight of the l1 norm: a number, or one for each feature.
        domain: The set that w must lie in, such as `sets.NonNegative()`.
        l2: The weight of the squared norm.
        intercept: Whether to fit an unpenalised b. Otherwise it is 0.
        sample_weight: The weight of each example in the mean. Zeros and ones select a fold, also under `vmap`.

    Examples:
        >>> solution = adajax.solve(problems.lasso([[1, 0], [0, 1]], [3, 0.5], 0.5))
        >>> print(solution.params.round(3))
        [2. 0.]
    """
    features = as_matrix(features, "features")
    (rows, columns), dtype = features.shape, features.dtype
    target = as_vector(target, "target", rows).astype(dtype)
    shares = require(
        as_vector(np.ones(rows) if sample_weight is None else sample_weight, "sample_weight", rows).astype(dtype),
        lambda xp, weights: xp.all(weights >= 0) & xp.any(weights > 0),
        "`sample_weight` must be at least 0 in every entry, and not 0 in all.",
    )
    # Each operation of JAX would compile a program of its own, and the plain case needs none.
    xp = np if sample_weight is None else jnp
    root, is_dense = xp.sqrt(xp.asarray(shares) / xp.sum(shares)), not is_sparse(features)
    means: Any = None
    if check_choice(intercept, "intercept", (False, True)):
        shares = jnp.asarray(shares)
        means = _over_examples(shares, features) / shares.sum(), _over_examples(shares, target) / shares.sum()
        target = target - means[1]
    target = root * target
    loss: Any
    if not is_dense:
        loss, data = _sparse_misfit, (features, target, root)
    else:
        features = features - means[0][None] if intercept else features
        loss, data = _dense_misfit, (features, target, root)
        if dtype == np.float64 and rows >= _TALL * columns:  # float32 would lose too many digits in XᵀX
            features = jnp.asarray(root[:, None]) * features
            products = (features.T, features), (target, features), (target, target)
            loss, data = _gram_misfit, tuple(_over_examples(*pair) for pair in products)  # type: ignore[assignment]
    penalty = L1(weight) if l2 is None else ElasticNet(checked_weight(weight), l2)
    options: dict[str, Any] = dict(has_aux=intercept, penalty=penalty, lower_bound=0.0)
    kind = Minimization if loss is _gram_misfit else Lasso
    return kind(loss, np.zeros(columns, dtype), domain, (*data, means), **options)._knowing(_nothing)


@on_auto_axes
@jax.default_matmul_precision("highest")
def _over_examples(left: Any, right: Any) -> Any:
    """A product that sums over the examples, which may be sharded."""
    return left @ right


class Lasso(LinearFit):
    @staticmethod
    def _on_columns(args: tuple[Any, ...], indices: jax.Array) -> tuple[Any, ...]:
        *data, means = LinearFit._on_columns(args, indices)
        return *data, means and (means[0][indices], means[1])


def _with_intercept(loss: jax.Array, w: jax.Array, means: Any) -> Any:
    return loss if means is None else (loss, {"intercept": means[1] - jnp.sum(means[0] * w)})


def _dense_misfit(w: jax.Array, features: Any, target: jax.Array, root: jax.Array, means: Any) -> Any:
    return _with_intercept(jnp.sum((root * (features @ w) - target) ** 2) / 2, w, means)


def _sparse_misfit(w: jax.Array, features: Any, target: jax.Array, root: jax.Array, means: Any) -> Any:
    """Centring the features would make them dense."""
    fitted = features @ w - (0 if means is None else jnp.sum(means[0] * w))
    return _with_intercept(jnp.sum((root * fitted - target) ** 2) / 2, w, means)


def _gram_misfit(w: jax.Array, gram: jax.Array, moments: jax.Array, squares: jax.Array, means: Any) -> Any:
    return _with_intercept(jnp.sum(w * (gram @ w / 2 - moments)) + squares / 2, w, means)


def matrix_completion(matrix: Any, weight: Any, *, observed: Any = None) -> Minimization:
    """Builds the problem of filling in a matrix with one of low rank.

    The objective is half the sum of the squared errors on the observed entries, plus weight times the nuclear norm.
    The point is the whole matrix, which starts at 0.

    Args:
        matrix: The data, in which a missing entry is NaN or masked. The stored entries of a sparse matrix are its
            observed ones.
        weight: The weight of the nuclear norm.
        observed: A boolean matrix that is False for further entries to leave out.

    Examples:
        >>> solution = adajax.solve(problems.matrix_completion([[4, 2], [2, float("nan")]], 0.01))
        >>> print(solution.params[1, 1].round(1))
        1.0
    """
    if is_sparse(matrix):
        stored = as_matrix(matrix, "matrix")
        is_stored = as_dense(with_entries(stored, jnp.ones_like(stored.data))) > 0
        matrix = jnp.where(is_stored, as_dense(stored), jnp.nan)
    data, mask = _observed(matrix, observed, "matrix")
    if data.ndim != 2:
        raise ValueError(f"`matrix` has shape {data.shape}. Give a matrix.")
    return _fit_to(data, mask, np.zeros(data.shape, data.dtype), Nuclear(weight))


def total_variation_denoising(signal: Any, weight: Any, *, axis: int = -1, observed: Any = None) -> Minimization:
    """Builds the problem of approximating a signal by a piecewise constant one.

    The objective is half the sum of the squared errors on the observed samples, plus weight·Σ|xᵢ₊₁ − xᵢ|. The start
    is the signal itself, with its mean in place of missing samples.

    Args:
        signal: The samples, in which a missing one is NaN or masked.
        weight: The weight of the total variation, in the signal's units.
        axis: The axis along which neighbours are compared.
        observed: A boolean array that is False for further samples to leave out.

    Examples:
        >>> print(adajax.solve(problems.total_variation_denoising([0, 1, 5], 1)).params.round(2))
        [1. 1. 4.]
    """
    data, mask = _observed(signal, observed, "signal")
    start = jnp.where(mask, data, data.sum() / jnp.maximum(mask.sum(dtype=data.dtype), 1))
    return _fit_to(data, mask, start, TotalVariation(weight, axis))


def _observed(values: Any, observed: Any, name: str) -> tuple[jax.Array, jax.Array]:
    """The values with 0 where they are missing, and where they are not."""
    values = as_floats(masked_as_nan(values), name)
    values = require(values, lambda xp, v: ~xp.isinf(v), f"`{name}` holds infinity. Mark gaps with NaN.")
    if observed is not None and np.shape(observed) != values.shape:
        raise ValueError(f"`observed` has shape {np.shape(observed)}. Give it that of `{name}`, {values.shape}.")
    with jax.debug_nans(False):
        mask = ~jnp.isnan(values) & (True if observed is None else as_floats(observed, "observed") != 0)
        return jnp.where(mask, values, 0).astype(np.promote_types(values.dtype, np.float32)), mask


def _fit_to(data: jax.Array, mask: jax.Array, start: Any, penalty: Any) -> Minimization:
    return Minimization(_masked_misfit, start, None, (data, mask), penalty=penalty, lower_bound=0.0)._knowing(
        _unit_curvature
    )


def _masked_misfit(x: jax.Array, data: jax.Array, mask: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(mask, x - data, 0) ** 2) / 2


def _nothing(_: Minimization) -> Known:
    return Known()


def _unit_curvature(_: Minimization) -> Known:
    return Known(lipschitz=1.0)
