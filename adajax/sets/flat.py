"""A geometry for a point that has been flattened into one vector."""

from typing import Any

import jax

from adajax._base.flattening import Flattening
from adajax._base.trees import Point, Scalar
from adajax.sets.geometry import Geometry


class Flat(Geometry):
    """It has what the methods on flat vectors and `certify` ask for. Its `domain` still takes trees."""

    _data = ("original",)
    _static = ("flattening",)

    domain = property(lambda self: self.original.domain)
    has_penalty = property(lambda self: self.original.has_penalty)
    is_everything = property(lambda self: self.original.is_everything)

    def __init__(self, original: Geometry, flattening: Flattening) -> None:
        self.original, self.flattening = original, flattening

    def _trees(self, *vectors: Any) -> list[Point]:
        return [self.flattening.to_tree(vector) for vector in vectors]

    def project(self, x: Point, metric: Point = None, near: Point = None) -> Point:
        return self.flattening.to_vector(self.original.project(*self._trees(x, metric, near)))

    def backward(self, x: Point, step_size: Scalar, metric: Point, near: Point, is_usable: bool = False) -> Point:
        x, metric, near = self._trees(x, metric, near)
        return self.flattening.to_vector(self.original.backward(x, step_size, metric, near, is_usable))

    def usable_metric(self, metric: Point) -> Point:
        return self.flattening.to_vector(self.original.usable_metric(*self._trees(metric)))

    def without_penalty(self) -> Geometry:
        return Flat(self.original.without_penalty(), self.flattening)

    def penalty_at(self, x: Point) -> Scalar:
        return self.original.penalty_at(*self._trees(x))

    def diameter(self, x: Point, ord: float = 2) -> jax.Array:
        return self.original.diameter(self.flattening.to_tree(x), ord)

    def has_gap(self, x: Point) -> Any:
        return self.original.has_gap(*self._trees(x))

    def gap(self, x: Point, g: Point, loss: Any = None) -> jax.Array:
        x, g = self._trees(x, g)
        return self.original.gap(x, g, loss)

    def gap_of_noise(self, x: Point, g: Point, loss: Any, noise: Point) -> jax.Array:
        x, g, noise = self._trees(x, g, noise)
        return self.original.gap_of_noise(x, g, loss, noise)

    def residual(self, x: Point, g: Point) -> jax.Array:
        return self.original.residual(*self._trees(x, g))
