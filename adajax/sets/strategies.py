"""What the entropic and the regret methods ask of simplices and treeplexes, whose points are strategies."""

from adajax._base.trees import Point
from adajax.sets.geometry import Geometry


class Strategies:
    """A geometry's domain, read as probabilities of actions. Ask `has_entropy` or `has_regrets` first."""

    def __init__(self, geometry: Geometry) -> None:
        self._domain = geometry.domain
        self.has_entropy = self._domain._has_entropy and not geometry.has_penalty
        self.has_regrets = self._domain._has_regrets and not geometry.is_scaled

    def softmax(self, logits: Point) -> tuple[Point, Point]:
        """The entropic counterpart of a projection, and a shift that keeps the logits small."""
        return self._domain._softmax(logits)

    def logits(self, logarithms: Point) -> Point:
        """Those whose softmax is the point with these logarithms."""
        return self._domain._logits(logarithms)

    def local_strategy(self, weights: Point) -> Point:
        """At each decision, the probabilities of its actions in proportion to their weights."""
        return self._domain._local_strategy(weights)

    def realized(self, strategy: Point) -> Point:
        """The point of the domain that a local strategy plays."""
        return self._domain._realized(strategy)

    def advantages(self, strategy: Point, utilities: Point) -> Point:
        """How much better each action is than the local strategy at its decision."""
        return self._domain._advantages(strategy, utilities)
