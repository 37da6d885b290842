"""The group lasso."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.control import any_run, while_loop
from adajax._base.host_data import refuse_masked
from adajax._base.inputs import is_readable, on_host_if_known
from adajax._base.trees import PyTree
from adajax.penalties.base import Penalty, checked_weight, dual_ratio

_FORMS = "Give a list of lists of indices, or one integer label for each entry."


class GroupL2(Penalty):
    """Σ weightⱼ·‖the entries of group j‖₂. It makes whole groups exactly 0.

    Args:
        weight: A number, one for each group, or an array shaped like the point that is constant in each group.
        groups: A list with the indices of each group, which count through the flattened point. Or an integer array
            shaped like the point, with each entry's label; the groups are then in the order of their labels. An
            entry that is in no list, or has a negative label, is free.

    Examples:
        >>> print(penalties.GroupL2(2.5, [[0, 1], [2]]).prox([3.0, 4.0, 1.0], 1.0))
        [1.5 2.  0. ]
    """

    _data = ("weight", "labels")
    _static = ("_count", "_labels_every_entry")
    _is_norm = True

    def __init__(self, weight: Any, groups: Any) -> None:
        if not is_readable(groups):
            raise TypeError("`groups` fixes the compiled program and cannot be traced. Pass lists or a NumPy array.")
        refuse_masked(groups, "groups")
        are_lists = isinstance(groups, list | tuple) and any(np.ndim(group) for group in groups)
        self.labels = _labels_from_lists(groups) if are_lists else _renumbered(groups)
        self._count, self._labels_every_entry = int(self.labels.max()) + 1, not are_lists
        self.weight = self._by_group(checked_weight(list(weight) if isinstance(weight, tuple) else weight))

    def _by_group(self, weight: Any) -> Any:
        weight = on_host_if_known(weight)[1]
        shape, size = np.shape(weight), self.labels.size
        if hasattr(weight, "shape") and shape in ((), (self._count,)):
            return weight
        if hasattr(weight, "shape") and (weight.size == size or (weight.size > size and not self._labels_every_entry)):
            chosen = weight.ravel()[np.unique(self.labels, return_index=True)[1][-self._count :]]
            if not is_readable(weight) or np.all((chosen[self.labels] == weight.ravel()[:size])[self.labels >= 0]):
                return chosen
        raise ValueError(
            f"`weight` has shapes {trees.describe(weight)}, but there are {self._count} groups. "
            "Give one number, or one for each group."
        )

    def _check_fits(self, x: PyTree) -> None:
        size, known = optax.tree.size(x), self.labels.size
        if known > size or (known < size and self._labels_every_entry):
            raise ValueError(f"`groups` covers {known} entries, but the point has {size}. {_FORMS}")

    def _layout(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """Each entry's group, and each group's weight. The free entries form a last group of weight 0."""
        labels = jnp.pad(jnp.asarray(self.labels), (0, optax.tree.size(x) - self.labels.size), constant_values=-1)
        weights = jnp.pad(jnp.broadcast_to(trees.scalar(self.weight, x), (self._count,)), (0, 1))
        return jnp.where(labels < 0, self._count, labels), weights

    def _norms(self, vector: jax.Array, labels: jax.Array) -> jax.Array:
        top = jax.lax.stop_gradient(jax.ops.segment_max(jnp.abs(vector), labels, self._count + 1))
        unit = jnp.where(top > 0, top, 1)
        return unit * trees.sqrt(jax.ops.segment_sum((vector / unit[labels]) ** 2, labels, self._count + 1))

    def _value(self, x: PyTree) -> jax.Array:
        labels, weights = self._layout(x)
        return jnp.sum(weights * self._norms(trees.ravel(x)[0], labels))

    def _prox(self, x: PyTree, step: jax.Array, metric: PyTree) -> PyTree:
        (vector, unravel), (labels, weights) = trees.ravel(x), self._layout(x)
        m, threshold = jnp.ones_like(vector) if metric is None else trees.ravel(metric)[0], step * weights
        size = self._norms(m * vector, labels)
        shrinks = size > threshold  # at a threshold of 0 too, where only the derivative shows it
        ratio = jnp.where(shrinks, trees.divide(threshold, size), 0.5)  # the other groups need only finite numbers
        if metric is None:
            kept = (1 - ratio)[labels]
        else:
            kept = self._kept_in_metric(
                jnp.where(shrinks[labels], trees.divide(m * vector, size[labels]), 0), m, ratio, labels
            )
        return unravel(
            jnp.where(shrinks[labels], kept * vector, jnp.where(threshold[labels] == 0, vector, jnp.abs(0 * vector)))
        )

    def _kept_in_metric(self, unit: jax.Array, m: jax.Array, ratio: jax.Array, labels: jax.Array) -> jax.Array:
        """yᵢ/xᵢ = mᵢt/(mᵢt + ratio), with each group's t such that pᵢ = unitᵢ/(mᵢt + ratio) has length 1.

        1/‖p‖ is concave and nearly linear in t, so Newton's method rises to the root (Moré and Sorensen).
        """
        m = m / jax.lax.stop_gradient(jax.ops.segment_max(m, labels, self._count + 1))[labels]

        def newton(t: jax.Array, unit: jax.Array, m: jax.Array, ratio: jax.Array) -> jax.Array:
            divisor = m * t[labels] + ratio[labels]
            squares = jnp.stack([(unit / divisor) ** 2, (unit / divisor) ** 2 * m / divisor], axis=1)
            length, slope = jax.ops.segment_sum(squares, labels, self._count + 1).T
            return t + trees.divide((trees.sqrt(length) - 1) * length, slope)

        def rise(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            raised = jnp.maximum(newton(carry[0], *fixed), carry[0])
            return raised, raised > carry[0] * (1 + trees.epsilon(m) ** 0.5)

        fixed = jax.lax.stop_gradient((unit, m, ratio))
        # The first start is below the root. The second is the root itself where the ratio is 0.
        start = jnp.where(ratio > 0, 1 - ratio, self._norms(unit / m, labels))
        t = while_loop(lambda carry: any_run(carry[1]), rise, (jax.lax.stop_gradient(start), ratio > 0))[0]
        for _ in range(2):  # from the root, these steps carry the first and second derivatives
            t = newton(t, unit, m, ratio)
        return m * t[labels] / (m * t[labels] + ratio[labels])

    def _bounds_every_direction(self, x: PyTree) -> Any:
        labels, weights = self._layout(x)
        return jnp.all(weights[labels] > 0)

    def _dual_norm(self, g: PyTree) -> jax.Array:
        labels, weights = self._layout(g)
        return jnp.max(dual_ratio(self._norms(trees.ravel(g)[0], labels), weights))


def _integers(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or array.ndim == 0 or array.size == 0:
        raise TypeError(f"`groups` holds {values!r}. {_FORMS}")
    return array.ravel()


def _renumbered(labels: Any) -> np.ndarray:
    labels = _integers(labels)
    if labels.max() < 0:
        raise ValueError(f"`groups` has no label of 0 or more, and so no group. {_FORMS}")
    return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels)).astype(np.int32)


def _labels_from_lists(groups: Any) -> np.ndarray:
    groups = list(map(_integers, groups))
    indices, counts = np.unique(np.concatenate(groups), return_counts=True)
    if indices[0] < 0:
        raise ValueError(f"`groups` holds the index {indices[0]}. Count the entries from 0.")
    if counts.max() > 1:
        raise ValueError(
            f"`groups` overlap: entry {indices[counts.argmax()]} is listed more than once. Put each entry in one "
            "group, or give each group its own copy of the entry and add the copies up in the loss."
        )
    labels = np.full(indices[-1] + 1, -1, np.int32)
    labels[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return labels
