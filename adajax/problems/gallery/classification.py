"""Linear classifiers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adajax._base import factorizations
from adajax._base.inputs import as_count, as_dense, as_matrix, as_number, as_vector, require
from adajax._base.sparse import is_sparse
from adajax.problems.base import Known, LinearFit, Minimization


class HingeFit(Minimization):
    """The one ready-made problem with kinks."""

    _is_smooth = False


def logistic_regression(
    features: Any, labels: Any, domain: Any = None, *, l2: Any = 0.0, batch_size: int | None = None, penalty: Any = None
) -> Minimization:
    """Builds the problem of fitting a linear classifier with the logistic loss.

    The objective is the mean of log(1 + exp(−yᵢ⟨xᵢ, w⟩)) over the examples, plus (l2/2)‖w‖², where yᵢ is the label
    as −1 or 1. The weights w start at 0.

    Args:
        features: A dense or sparse matrix with one row xᵢ for each example. Add a column of ones for an intercept.
        labels: The class of each example, as 0 and 1, as −1 and 1, or as booleans.
        domain: The set that w must lie in. By default there is no constraint.
        l2: The weight of the squared-norm penalty.
        batch_size: If given, the problem is stochastic, and each call draws this many rows with replacement.
            The features must then be dense.
        penalty: A penalty to add, such as `penalties.L1(0.01)`.

    Examples:
        >>> problem = problems.logistic_regression([[1, 0], [-1, 1]], [1, 0], sets.L1Ball(2))
        >>> print(adajax.solve(problem).params.round(2))
        [2. 0.]
    """
    return _classifier(_logistic, features, labels, domain, l2, batch_size, penalty)._knowing(_logistic_facts)


def svm(
    features: Any, labels: Any, domain: Any = None, *, l2: Any = 0.0, batch_size: int | None = None, penalty: Any = None
) -> Minimization:
    """Builds the problem of fitting a linear soft-margin support vector machine.

    The objective is the mean of max(0, 1 − yᵢ⟨xᵢ, w⟩) over the n examples, plus (l2/2)‖w‖², where yᵢ is the label
    as −1 or 1. It is not smooth, and corresponds to the usual parameter C = 1/(n·l2). The weights w start at 0.

    A gap needs a bounded domain or a `penalty`. The unconstrained solution lies in `sets.Ball(l2 ** -0.5)`, so that
    domain gives the run a certificate without changing the answer.

    Args:
        features: A dense or sparse matrix with one row xᵢ for each example. Add a column of ones for an intercept.
        labels: The class of each example, as 0 and 1, as −1 and 1, or as booleans.
        domain: The set that w must lie in. By default there is no constraint.
        l2: The weight of the squared-norm penalty.
        batch_size: If given, the problem is stochastic, and each call draws this many rows with replacement.
            The features must then be dense.
        penalty: A penalty to add, such as `penalties.L1(0.01)`.
    """
    return _classifier(_hinge, features, labels, domain, l2, batch_size, penalty)._knowing(_hinge_facts)


def _classifier(
    loss: Any, features: Any, labels: Any, domain: Any, l2: Any, batch_size: Any, penalty: Any
) -> Minimization:
    features = as_matrix(features, "features")
    labels = require(
        as_vector(labels, "labels", features.shape[0]),
        lambda xp, y: xp.all((y == 0) | (y == 1)) | xp.all(abs(y) == 1),
        "`labels` must be 0 and 1, or −1 and 1. For one class against the rest, pass `labels == that_class`.",
    )
    args = features, (labels - (labels == 0).astype(labels.dtype)).astype(features.dtype), as_number(l2, "l2")
    estimate = None
    if batch_size is not None:
        if is_sparse(features):
            raise TypeError("`batch_size` needs dense `features`. Convert them, or leave `batch_size` out.")
        # The index array only carries the batch's size, as a shape.
        estimate = jax.tree_util.Partial(_on_batch, loss, np.zeros(as_count(batch_size, "batch_size"), np.int8))
    return (LinearFit if loss is _logistic else HingeFit)(
        loss,
        np.zeros(features.shape[1], features.dtype),
        domain,
        args,
        estimate=estimate,
        penalty=penalty,
        lower_bound=0.0,
    )


def _on_batch(loss: Any, batch: jax.Array, w: jax.Array, key: jax.Array, features: Any, signs: Any, l2: Any) -> Any:
    rows = jax.random.randint(key, batch.shape, 0, len(signs))
    return loss(w, jnp.asarray(features)[rows], jnp.asarray(signs)[rows], l2)


def _logistic(w: jax.Array, features: Any, signs: jax.Array, l2: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + l2 / 2 * (w @ w)


def _hinge(w: jax.Array, features: Any, signs: jax.Array, l2: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.relu(1 - signs * (features @ w))) + l2 / 2 * (w @ w)


def _logistic_facts(problem: Minimization) -> Known:
    features, signs, l2 = problem.args
    return Known(
        lipschitz=factorizations.spectral_norm(as_dense(features)) ** 2 / (4 * len(signs)) + l2, strong_monotonicity=l2
    )


def _hinge_facts(problem: Minimization) -> Known:
    return Known(strong_monotonicity=problem.args[2])
