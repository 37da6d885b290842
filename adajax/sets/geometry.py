"""The backward step, and everything else that the library asks of a set."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.players import joined_like, parts_of
from adajax._base.pytrees import Node, find_all
from adajax._base.trees import Point, PyTree, Scalar
from adajax.sets.base import BoxAndRows, fit, is_array, is_masked, with_flat_parameters
from adajax.sets.box import Box
from adajax.sets.custom import Custom, as_set


class Geometry(Node):
    """What a method sees of the domain, and of the penalty h if there is one. A method moves only by its `step`.

    Args:
        domain: A set, or None for the whole space.
    """

    _data: ClassVar[tuple[str, ...]] = ("domain",)
    has_penalty: Any = False
    penalty: Any = None
    is_scaled = False

    def __init__(self, domain: Any = None) -> None:
        self.domain = as_set(domain)

    def step(self, x: Point, g: Point, step_size: Scalar, metric: Point = None) -> Point:
        """The backward step: the y in the domain that minimises ⟨g, y⟩ + h(y) + Σ metricᵢ·(yᵢ − xᵢ)²/(2η).

        Without a metric and a penalty this is P(x − ηg).

        Args:
            x: The point to step from.
            g: The direction to step against, such as a gradient.
            step_size: η.
            metric: A weight of at least 0 for each coordinate, shaped like `x`. By default all are 1.
        """
        direction = g if metric is None else jax.tree.map(trees.divide, g, metric)
        return self.backward(jax.tree.map(lambda a, b: a - step_size * b, x, direction), step_size, metric, x)

    def project(self, x: Point, metric: Point = None, near: Point = None) -> Point:
        """The nearest point of the domain, for a move that follows no gradient, such as an extrapolation.

        Args:
            x: Any point.
            metric: Weights of the distance, as in `step`.
            near: A point of the domain that is likely to lie on the same face as the result. It only saves time.
        """
        return self.domain._project(x, metric, near)

    def diameter(self, x: Point, ord: float = 2) -> jax.Array:
        """The largest distance between two points of the domain, or `inf`.

        Args:
            x: Any point. Only its shapes matter.
            ord: The norm: 2 or `inf`.
        """
        return self.domain._diameter(x, ord)

    def stationarity(self, x: Point, g: Point) -> jax.Array:
        """How far a point is from a solution: the gap on a bounded domain, and otherwise the residual.

        Args:
            x: A point of the domain.
            g: The operator there.
        """
        has_gap = self.has_gap(x)
        if isinstance(has_gap, bool):
            return self.gap(x, g) if has_gap else self.residual(x, g)
        return jnp.where(has_gap, self.gap(x, g), self.residual(x, g))

    def penalty_at(self, x: Point) -> Scalar:
        """h(x), which a method adds to `extras.value` to compare objectives. It is 0 if there is no penalty.

        Args:
            x: A point of the domain.
        """
        return 0.0

    def weighted(self, factor: Scalar) -> "Geometry":
        """The same domain with the penalty times `factor`. Use it to step against a weighted sum of gradients.

        Args:
            factor: The sum of the weights.
        """
        return self

    # The rest is for the library's own use. These take steps, and choose their lengths and metrics.

    def backward(self, x: Point, step_size: Scalar, metric: Point, near: Point, is_usable: bool = False) -> Point:
        """`step` for g = 0. `is_usable` says that the metric comes from `usable_metric`."""
        return self.domain._project_in_usable_metric(x, metric, near) if is_usable else self.project(x, metric, near)

    def settle(self, x: Point, subgradient: Point, step_size: Scalar, near: Point) -> Point:
        """`project`, which also stops at the penalty's kinks. x was found by taking h to have this subgradient."""
        if not self.has_penalty:
            return self.project(x, near=near)
        return self.backward(optax.tree.add_scale(x, step_size, subgradient), step_size, None, near)

    def slope(self, x: Point, g: Point) -> jax.Array:
        """Roughly the length of the objective's gradient."""
        if not self.has_penalty:
            return trees.norm(g)
        penalty = jnp.abs(self.penalty_at(x))
        return trees.norm(g) + trees.divide(penalty, trees.norm(x), penalty)

    def length_scale(self, x: Point) -> jax.Array:
        """A guess at the distance to the solution: the size of `x` or 1, and at most the diameter."""
        return jnp.minimum(self.diameter(x), jnp.maximum(trees.norm(x), 1))

    def probing_step(self, x: Point, g: Point) -> jax.Array:
        """A step size that is short enough to be harmless, and long enough to show the curvature."""
        return trees.divide(1e-3 * self.length_scale(x), self.slope(x, g))

    def usable_metric(self, metric: Point) -> Point:
        return self.domain._usable_metric(metric)

    def usable_scale(self, scale: Point) -> Point:
        """A scale like this one whose square is a metric in which the domain projects exactly and cheaply."""
        return jax.tree.map(jnp.sqrt, self.usable_metric(jax.tree.map(jnp.square, scale)))

    # These measure the error of a point. `Composite` brings the penalty into each.

    @property
    def may_have_gap(self) -> bool:
        return self.is_bounded is not False

    def has_gap(self, x: Point) -> Any:
        """Whether `gap` is finite for every g. It is a Python bool unless only traced values can tell."""
        return self.domain._has_gap(x)

    def gap(self, x: Point, g: Point, loss: Any = None) -> jax.Array:
        """The largest ⟨g, x − y⟩ over the domain. `loss` is the value at x, which a penalty may need."""
        return self.domain._gap(x, g)

    def tangent_gap(self, x: Point, loss: Any, level: Any, slope: Point) -> jax.Array:
        """The gap of a linear bound below the loss, which has this level at x."""
        return self.gap(x, slope)

    def model_gap(self, x: Point, value: Any, intercept: jax.Array, slope: Point) -> tuple[jax.Array, jax.Array]:
        """The error of x if the loss is at least intercept + ⟨slope, y⟩, and the size of the terms that this adds."""
        lowest = self.lowest(slope)
        return value - (intercept + lowest), jnp.abs(lowest)

    def gap_of_cut(self, x: Point, g: Point, loss: Any, slope: Point, rounding: jax.Array) -> jax.Array:
        """What to add to a cut's distance below the objective, penalty included, to bound the error of x.

        `rounding` is that of the slope's length.
        """
        return trees.select(self.domain._has_gap(x), self.domain._gap(x, slope), trees.scalar(jnp.inf, x))

    def gap_of_noise(self, x: Point, g: Point, loss: Any, noise: Point) -> jax.Array:
        """Roughly the gap that a solution shows if its operator g is off by `noise`."""
        return jax.vmap(self.gap, (None, 0))(x, jax.tree.map(lambda leaf: jnp.stack([leaf, -leaf]), noise)).mean()

    def residual(self, x: Point, g: Point) -> jax.Array:
        """‖x − P(x − g)‖."""
        return self.domain._residual(x, g)

    def lent_sizes(self, sizes: Point) -> Point:
        """What the domain adds to the size of each entry, from those of the others."""
        return self.domain._lent_sizes(sizes)

    def lowest(self, g: Point) -> jax.Array:
        """The least ⟨g, y⟩ over the domain."""
        return -self.domain._support(optax.tree.scale(-1, g))

    # These say what the domain is like.

    @property
    def is_everything(self) -> bool:
        return self.domain._is_everything

    @property
    def is_bounded(self) -> bool | None:
        """None if only traced values can tell."""
        return self.domain._bounded

    @property
    def takes_metric(self) -> bool:
        return self.domain._takes_metric

    @property
    def has_users_code(self) -> bool:
        return bool(find_all(self.domain, lambda node: isinstance(node, Custom)))

    def separates(self, part: PyTree) -> bool:
        """Whether the leaves that are not masked in `part` can move without the others."""
        return self.domain._separates(part)

    def bounds(self, x: Point) -> tuple[Point, Point] | None:
        """The lower and upper bound of each entry, if the domain is a box or a product of boxes."""
        if isinstance(self.domain, Box):
            return fit(self.domain.lower, x, "lower"), fit(self.domain.upper, x, "upper")
        if self.domain._is_everything:
            return optax.tree.full_like(x, -jnp.inf), optax.tree.full_like(x, jnp.inf)
        factors = self.without_penalty().split(x) or ()
        found = [own.bounds(part) for own, part in zip(factors, parts_of(x).values(), strict=False)]
        if not found or any(sides is None for sides in found):
            return None
        lower, upper = zip(*found, strict=True)
        return joined_like(x, lower), joined_like(x, upper)

    def as_box_and_rows(self, x: Point) -> BoxAndRows | None:
        return self.domain._as_box_and_rows(x)

    def check_fits(self, x: Point) -> None:
        """Raises if the domain is empty for points shaped like `x`."""
        self.domain._check_fits(x)

    # These make other geometries.

    def without_penalty(self) -> "Geometry":
        return Geometry(self.domain) if self.has_penalty else self

    def split(self, x: Point) -> "list[Geometry] | None":
        """One geometry for each child of x. It is None if x is one array, or if its children are coupled."""
        domains = None if is_array(x) else self.domain._split(x)
        return None if domains is None else [Geometry.tree_unflatten((), [domain]) for domain in domains]

    def on_one_vector(self, x: Point) -> "Geometry | None":
        """That of the flattened x. It is None if it would have to tell the leaves apart, or if there are none."""
        if not jax.tree.leaves(x):
            return None
        if self.domain._is_everything:
            return Geometry()
        if self.domain._per_entry is not None:
            return Geometry(with_flat_parameters(self.domain, self.domain._per_entry, x))
        bounds = self.bounds(x)
        return bounds and Geometry(Box.tree_unflatten((self.is_bounded,), [trees.ravel(side)[0] for side in bounds]))

    def scaled(self, scale: Point) -> "Geometry":
        """The same domain in the coordinates u = scale·x, for a `usable_scale`."""
        return _Scaled.tree_unflatten((), (self, scale))

    def snapshot(self, x: Point) -> Self:
        """The geometry for points shaped like `x`, with any code of the user's traced as it is now."""
        return self.tree_unflatten((), [self.domain._snapshot(x)])


class _Scaled(Geometry):
    """A plain step here is a step in the metric scale² on the original domain."""

    _data = ("original", "scale")
    original: Geometry
    scale: Point

    domain = property(lambda self: self.original.domain)
    has_penalty = property(lambda self: self.original.has_penalty)
    penalty = property(lambda self: self.original.penalty)
    is_everything = property(lambda self: self.original.is_everything)
    is_scaled = True

    def _scale_of(self, x: Point) -> Point:
        return jax.tree.map(lambda leaf, scale: leaf if is_masked(leaf) else scale, x, self.scale, is_leaf=is_masked)

    def _unscaled(self, u: Point, g: Point = None) -> tuple[Point, Point]:
        scale = self._scale_of(u)
        return optax.tree.div(u, scale), None if g is None else optax.tree.mul(g, scale)

    def project(self, x: Point, metric: Point = None, near: Point = None) -> Point:
        return self.without_penalty().backward(x, 0, metric, near)

    def backward(self, x: Point, step_size: Scalar, metric: Point, near: Point, is_usable: bool = False) -> Point:
        scale, point = self._scale_of(x), self._unscaled(x)[0]
        squares, near = jax.tree.map(jnp.square, scale), point if near is None else self._unscaled(near)[0]
        joint = squares if metric is None else optax.tree.mul(metric, squares)
        return optax.tree.mul(self.original.backward(point, step_size, joint, near, is_usable or metric is None), scale)

    def without_penalty(self) -> Geometry:
        return self.original.without_penalty().scaled(self.scale)

    def penalty_at(self, x: Point) -> Scalar:
        return self.original.penalty_at(self._unscaled(x)[0])

    def weighted(self, factor: Scalar) -> Geometry:
        return self.original.weighted(factor).scaled(self.scale)

    def usable_metric(self, metric: Point) -> Point:
        return self.original.usable_metric(metric)

    def separates(self, part: PyTree) -> bool:
        return self.original.separates(part)

    def split(self, x: Point) -> list[Geometry] | None:
        parts, scales = self.original.split(x), parts_of(self.scale).values()
        return parts and [own.scaled(scale) for own, scale in zip(parts, scales, strict=True)]

    def diameter(self, x: Point, ord: float = 2) -> jax.Array:
        """An upper bound."""
        return self.original.diameter(x, ord) * trees.max_abs(self.scale)

    def stationarity(self, x: Point, g: Point) -> jax.Array:
        return self.original.stationarity(*self._unscaled(x, g))

    def has_gap(self, x: Point) -> Any:
        return self.original.has_gap(x)

    def gap(self, x: Point, g: Point, loss: Any = None) -> jax.Array:
        return self.original.gap(*self._unscaled(x, g), loss)

    def residual(self, x: Point, g: Point) -> jax.Array:
        return self.original.residual(*self._unscaled(x, g))
