"""What every set offers, and how its parameters are matched to a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_float_tree, require
from adajax._base.meshes import on_auto_axes
from adajax._base.players import joined_like, parts_of
from adajax._base.pytrees import Node
from adajax._base.trees import PyTree


class BoxAndRows(NamedTuple):
    """The vectors between two bounds whose products with some rows lie between `least` and `most`.

    Each entry has its weight in just one row, whose number is in `row_numbers`.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    weights: Any = 0.0
    least: Any = -np.inf
    most: Any = np.inf
    row_numbers: Any = 0


class Set(Node):
    """The operations that every set offers. A subclass may override any of them, and `solve` then uses its own."""

    # The public methods clean their input. The private ones take points whose leaves share one dtype, and the rest
    # of the library reaches them through `Geometry`.

    _bounded: bool | None = None  # None: only the traced values can tell
    _not_described = ("_bounded",)  # it follows from the numbers, and differs only in whether they were traced
    _is_everything = False
    _takes_metric = True
    _has_entropy = False  # whether it has a `_softmax`
    _has_regrets = False  # whether it holds probabilities of actions, and has `_local_strategy` and the two after it
    _per_entry: tuple[str, ...] | None = None  # the parameters shaped like a point, if it reads that as one vector

    @on_auto_axes
    def project(self, x: PyTree, metric: PyTree = None) -> PyTree:
        """The point y of the set that minimises Σ metricᵢ·(yᵢ − xᵢ)².

        Args:
            x: Any pytree of arrays.
            metric: Weights of at least 0, shaped like `x`. A weight of 0 acts as the limit of a small one.
        """
        x = as_float_tree(x, "x")
        wide = trees.widen(x)
        metric = None if metric is None else checked_metric(metric, wide)
        return trees.cast_like(self._project(wide, metric), x)

    @on_auto_axes
    def support(self, g: PyTree) -> jax.Array:
        """The largest ⟨g, y⟩ over the points y of the set, or `inf` if there is no largest.

        Args:
            g: A direction, shaped like a point.
        """
        return self._support(trees.widen(as_float_tree(g, "g")))

    @on_auto_axes
    def diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        """The largest distance between two points of the set.

        Args:
            x: Any point. Only its shapes matter.
            ord: The norm: 2 or `inf`.
        """
        if ord not in (2, np.inf):
            raise ValueError(f"`ord` must be 2 or inf, got {ord!r}.")
        return self._diameter(trees.widen(as_float_tree(x, "x")), ord)

    @on_auto_axes
    def contains(self, x: PyTree) -> jax.Array:
        """Whether a point is in the set, up to the rounding of its dtype.

        Args:
            x: Any pytree of arrays.
        """
        x = as_float_tree(x, "x")
        wide = trees.widen(x)
        return self._contains(wide, 2 * trees.epsilon(x) + 32 * trees.epsilon(wide))

    def _project(self, x: PyTree, metric: PyTree = None, near: PyTree = None) -> PyTree:
        """The projection. A set may find it sooner if it lies on the same face as the point `near`."""
        raise NotImplementedError

    def _project_in_usable_metric(self, x: PyTree, metric: PyTree, near: PyTree) -> PyTree:
        """`_project`, for a metric from `_usable_metric`. Where that is uniform, the plain projection will do."""
        return self._project(x, metric if self._takes_metric else None, near)

    def _snapshot(self, x: PyTree) -> "Set":
        """The set for points shaped like `x`, with any code of the user's traced as it is now."""
        return self

    def _support(self, g: PyTree) -> jax.Array:
        raise NotImplementedError

    def _diameter(self, x: PyTree, ord: float = 2) -> jax.Array:
        return trees.scalar(jnp.inf, x)

    def _contains(self, x: PyTree, rounding: float) -> jax.Array:
        nearest = self._project(x)
        return trees.distance(x, nearest) <= rounding * trees.norm(nearest)

    def _check_fits(self, x: PyTree) -> Any:
        """Raises if the set is empty for points shaped like `x`. Call it while the values are known."""

    def _has_gap(self, x: PyTree) -> Any:
        """Whether `_gap` is finite for every g. A Python bool unless only the traced values can tell."""
        return jnp.isfinite(self._diameter(x)) if self._bounded is None else self._bounded

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        """The largest ⟨g, x − y⟩ over the set, for x in it, plus a bound on the rounding of that difference."""
        return rounded_gap(x, g, self._support(optax.tree.scale(-1, g)))

    def _usable_metric(self, metric: PyTree) -> PyTree:
        """A metric like this one in which the set projects exactly and cheaply."""
        if not self._takes_metric:
            return uniform_metric(metric)
        return jax.tree.map(lambda leaf: jnp.maximum(leaf, trees.max_abs(metric) * trees.epsilon(metric) ** 2), metric)

    def _lent_sizes(self, sizes: PyTree) -> PyTree:
        """What each entry of a point, or of a normal, gains in size from the others. Most sets lend nothing.

        The projection on a cone or a set of matrices mixes entries, so that none can be judged by its own size alone.
        """
        return optax.tree.zeros_like(sizes)

    def _residual(self, x: PyTree, g: PyTree) -> jax.Array:
        """‖x − P(x − g)‖, for x in the set."""
        computed = trees.distance(x, self._project(optax.tree.sub(x, g), near=x))
        # A g that vanishes in x − g must not pass for a residual of 0.
        return jnp.maximum(computed, jnp.minimum(trees.max_abs(g), trees.epsilon(x) * trees.max_abs(x)))

    def _softmax(self, logits: PyTree) -> tuple[PyTree, PyTree]:
        """The point of the set that is proportional to exp(logits), and a shift of the logits that does not move it."""
        raise NotImplementedError

    def _logits(self, logarithms: PyTree) -> PyTree:
        """Those whose `_softmax` is the point that has these logarithms."""
        return logarithms

    def _local_strategy(self, weights: PyTree) -> PyTree:
        """In each information set, the positive weights over their sum, or even shares if there are none."""
        raise NotImplementedError

    def _realized(self, strategy: PyTree) -> PyTree:
        """The point that plays this local strategy."""
        raise NotImplementedError

    def _advantages(self, strategy: PyTree, utilities: PyTree) -> PyTree:
        """By how much each action does better than the local strategy of its information set."""
        raise NotImplementedError

    def _split(self, x: PyTree) -> "list[Set] | None":
        """One set for each child of x, or None if the set couples them."""
        return None

    def _separates(self, part: PyTree) -> bool:
        """Whether the leaves that `optax.partition` left in `part` can be projected without the others."""
        nodes = jax.tree.leaves(part, is_leaf=is_masked)
        return all(map(is_masked, nodes)) or not any(map(is_masked, nodes))

    def _as_box_and_rows(self, x: PyTree) -> BoxAndRows | None:
        """The set of flattened points like x in that form, if it has one."""
        return None

    def __repr__(self) -> str:
        shown = (name for name in self._data + self._static if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def checked_metric(metric: PyTree, x: PyTree) -> PyTree:
    return require(
        fit(as_float_tree(metric, "metric"), x, "metric"),
        lambda xp, m: all_leaves(xp, lambda leaf: (leaf >= 0) & xp.isfinite(leaf), m),
        "`metric` must be finite and at least 0 in every entry.",
    )


def refuse_metric(domain: Set, metric: PyTree) -> None:
    if metric is not None:
        raise TypeError(
            f"`sets.{type(domain).__name__}` has no exact projection in a `metric`, which a per-coordinate method "
            "needs. Leave the metric out, or use a method with one step size."
        )


def cone_support(cone: Set, g: PyTree) -> jax.Array:
    """0 if g lies in the polar cone, up to rounding, and otherwise `inf`."""
    is_polar = trees.norm(cone._project(g)) <= 16 * trees.epsilon(g) * trees.norm(g)
    return trees.scalar(jnp.where(is_polar, 0, jnp.inf), g)


def check_axis(x: PyTree, axis: int) -> None:
    if any(leaf.size and not -leaf.ndim <= axis < leaf.ndim for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"`axis={axis}` does not fit a point of shapes {trees.describe(x)}. Give an axis that every leaf has."
        )


def as_rows(x: PyTree, axis: int | None) -> tuple[list[jax.Array], Callable[[list[jax.Array]], PyTree]]:
    """`x` as arrays that have `axis` last, or as one vector if that is None, and the way back."""
    if optax.tree.size(x) == 0:
        return [], lambda _: x
    if axis is None:
        vector, unravel = trees.ravel(x)
        return [vector], lambda rows: unravel(rows[0])
    check_axis(x, axis)
    leaves, structure = jax.tree.flatten(x)

    def restore(rows: list[jax.Array]) -> PyTree:
        moved = (jnp.moveaxis(row, -1, axis) for row in rows)
        return jax.tree.unflatten(structure, [next(moved) if leaf.size else leaf for leaf in leaves])

    return [jnp.moveaxis(leaf, axis, -1) for leaf in leaves if leaf.size], restore


def rounded_gap(x: PyTree, g: PyTree, support: jax.Array) -> jax.Array:
    """⟨g, x⟩ + support, which cancel near a solution, with the rounding of both terms added."""
    rounding = 2 * trees.epsilon(x) * (trees.abs_vdot(g, x) + jnp.abs(support))
    return jnp.maximum(trees.vdot(g, x) + support, 0) + rounding


def uniform_metric(metric: PyTree) -> PyTree:
    """One weight for all entries: the geometric mean."""
    mean = jnp.exp(trees.total(jax.tree.map(jnp.log, metric)) / max(optax.tree.size(metric), 1))
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), metric)


def is_array(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def all_leaves(xp: Any, holds: Callable[..., Any], *trees: PyTree) -> Any:
    return xp.all(xp.asarray([xp.all(leaf) for leaf in jax.tree.leaves(jax.tree.map(holds, *trees))]))


def align(spec: PyTree, x: PyTree, is_leaf: Callable[[Any], bool], filler: Any, name: str) -> PyTree:
    """`spec`, a prefix of `x`, rebuilt in the containers of `x`. Parts of `x` with no leaves get `filler`."""
    if not jax.tree.leaves(x):
        return filler
    if is_leaf(spec):
        return spec
    specs, parts = parts_of(spec), parts_of(x)
    if list(specs) != list(parts):
        raise ValueError(
            f"`{name}` has the parts {list(specs)}, which do not fit a point of shapes {trees.describe(x)}. "
            f"Give `{name}` the structure of the point."
        )
    return joined_like(x, (align(specs[key], part, is_leaf, filler, name) for key, part in parts.items()))


def split_parameter(parameter: PyTree, x: PyTree, name: str) -> list[PyTree]:
    """A parameter that fits x, for each child of x."""
    aligned = None if parameter is None else align(parameter, x, is_array, 0.0, name)
    is_shared = aligned is None or is_array(aligned)
    return [aligned] * len(parts_of(x)) if is_shared else list(parts_of(aligned).values())


def fit(parameter: PyTree, x: PyTree, name: str, xp: Any = jnp) -> PyTree:
    """A set's parameter, broadcast to the structure, shapes and dtype of `x`."""
    if isinstance(parameter, tuple) and hasattr(x, "shape"):
        parameter = xp.asarray(parameter)  # (0, 1) for an array of two

    def broadcast(value: Any, leaf: Any) -> Any:
        if value.ndim > leaf.ndim or any(
            size not in (1, wanted) for size, wanted in zip(value.shape[::-1], leaf.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"`{name}` has shape {value.shape}, which does not fit a point of shape {leaf.shape}. "
                "Give one number, or an array of the point's shape."
            )
        return xp.broadcast_to(xp.asarray(value, leaf.dtype), leaf.shape)

    aligned = align(parameter, x, is_array, np.zeros(()), name)
    return jax.tree.map(
        lambda value, part: jax.tree.map(lambda leaf: broadcast(xp.asarray(value), leaf), part), aligned, x
    )


def with_flat_parameters(node: Node, names: tuple[str, ...], x: PyTree) -> Any:
    """The set or the penalty for the flattened x. Each of the parameters with these names is a number or a vector."""
    parameters, static = node.tree_flatten()
    for at, name in enumerate(node._data):
        if name in names and not (is_array(parameters[at]) and np.ndim(parameters[at]) == 0):
            parameters[at] = trees.ravel(fit(parameters[at], x, name))[0]
    return node.tree_unflatten(static, parameters)


def fit_together(xp: Any, **parameters: PyTree) -> list[PyTree]:
    """Several parameters of one set, broadcast against each other."""
    model = max(parameters.values(), key=lambda tree: (len(jax.tree.leaves(tree)), optax.tree.size(tree)))
    if any(hasattr(tree, "shape") and tree.ndim for tree in parameters.values()):
        arrays = [xp.asarray(v) if isinstance(v, tuple) else v for v in parameters.values()]
        if all(hasattr(array, "shape") for array in arrays):
            shapes = dict(zip(parameters, (array.shape for array in arrays), strict=True))
            try:
                return list(xp.broadcast_arrays(*arrays))
            except (ValueError, TypeError) as error:
                raise ValueError(f"The shapes {shapes} do not match. Give numbers, or one shape.") from error
    return [fit(tree, model, name, xp) for name, tree in parameters.items()]


def relative_metric(metric: PyTree, floor: float | None = None) -> PyTree:
    """The metric over its largest entry, with 0 raised to a weight that is negligible beside 1."""
    top = trees.max_abs(metric)
    least = trees.epsilon(metric) ** 2 if floor is None else floor
    return jax.tree.map(lambda leaf: jnp.maximum(trees.divide(leaf, top, 1.0), least), metric)
