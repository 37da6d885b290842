"""Looking for evidence against the assumptions behind the guarantees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import trees
from adajax._base.compiling import Compiled
from adajax._base.host_data import copied
from adajax._base.inputs import as_count, as_key, as_number
from adajax._base.pytrees import Static
from adajax._base.trees import PyTree
from adajax.problems.base import Problem, check_problem
from adajax.problems.diagnosis.inequalities import Pair, evaluate_pair, violations
from adajax.problems.oracle import Oracle
from adajax.problems.snapshots import oracle_without_rows

_SEARCH_STEPS = 300
_HALVINGS = 12
_FURTHEST = 100


class Counterexample(NamedTuple):
    """Two feasible points at which an assumption fails.

    Attributes:
        assumption: Such as "monotone".
        inequality: What should hold at x and y.
        x: The first point.
        y: The second point.
        violation: By how much it fails, beyond rounding.
    """

    assumption: str
    inequality: str
    x: PyTree
    y: PyTree
    violation: float


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a report.

    Attributes:
        counterexamples: One for each inequality that failed.
        lipschitz: The largest ‖ΔF‖/‖Δx‖ seen. The true constant is at least this.
        strong_monotonicity: The least ⟨ΔF, Δx⟩/‖Δx‖² seen. The true constant is at most this.
        samples: The number of random pairs.
    """

    counterexamples: tuple[Counterexample, ...]
    lipschitz: float
    strong_monotonicity: float
    samples: int

    @property
    def counterexample(self) -> Counterexample | None:
        """The most basic failure, or None."""
        return self.counterexamples[0] if self.counterexamples else None

    def __repr__(self) -> str:
        lines = [f"Not {c.assumption}: {c.inequality} fails by {c.violation:.3g}." for c in self.counterexamples]
        failed = {c.assumption for c in self.counterexamples}
        if "monotone" in failed and "convex" not in failed:
            lines.append(
                "In a game, check the signs: each player minimises its loss, and in a `MinMax` y maximises. "
                "A general-sum game need not be monotone, and runs on it may then cycle."
            )
        lines = lines or [f"No counterexample in {self.samples} pairs of points."]
        lines.append(
            f"Lipschitz constant ≥ {self.lipschitz:.4g}; strong monotonicity ≤ {self.strong_monotonicity:.4g}."
        )
        return "\n".join([*lines, "Sampling proves nothing: it can only refute an assumption."])


def diagnose(
    problem: Problem,
    key: jax.Array,
    *,
    samples: int = 1000,
    lipschitz: Any = None,
    strong_monotonicity: Any = None,
) -> Diagnosis:
    """Samples the domain for points at which the problem is not monotone, convex or smooth.

    It draws pairs at many scales around the start, then moves the most extreme ones further by gradient steps.
    Finding nothing proves nothing.

    Args:
        problem: Any problem with an exact function.
        key: A PRNG key.
        samples: The number of pairs.
        lipschitz: A claimed β, to test as well.
        strong_monotonicity: A claimed μ, to test as well.

    Examples:
        >>> flipped = adajax.MinMax(lambda x, y: y**2 - x**2, 0.0, 0.0)
        >>> print(adajax.diagnose(flipped, jax.random.key(0)).counterexample.assumption)
        monotone
    """
    beta = None if lipschitz is None else as_number(lipschitz, "lipschitz", strict=True)
    mu = None if strong_monotonicity is None else as_number(strong_monotonicity, "strong_monotonicity")
    samples = as_count(samples, "samples")
    oracle = oracle_without_rows(copied(check_problem(problem)), allows_fast_steps=False)
    pairs, jump = _search(oracle, as_key(key), Static(samples))
    found = []
    for (assumption, inequality), excess in violations(oracle, pairs, jump, beta, mu).items():
        worst = jnp.argmax(jnp.nan_to_num(excess, nan=0))
        if excess[worst] > 0:
            x, y = _pick((pairs.x, pairs.y), worst)
            found.append(Counterexample(assumption, inequality, x, y, float(excess[worst])))
    steepest, flattest = _steepness(pairs).max(), (-_flatness(pairs)).min()
    return Diagnosis(tuple(found), max(float(steepest), 0.0), float(flattest), samples)


def _pick(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _steepness(pair: Pair) -> jax.Array:
    """‖ΔF‖/‖Δx‖, less its rounding; −inf where it is undefined."""
    ratio = trees.divide(pair.change - pair.noise, pair.distance, -jnp.inf)
    return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)


def _flatness(pair: Pair) -> jax.Array:
    """−⟨ΔF, Δx⟩/‖Δx‖², likewise."""
    ratio = trees.divide(-pair.alignment - pair.noise * pair.distance, pair.distance**2, -jnp.inf)
    return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)


@Compiled
def _search(oracle: Oracle, key: jax.Array, samples: Static) -> tuple[Pair, jax.Array]:
    """Random pairs and three extreme ones, and for each how much halving it raised its steepness."""
    start = oracle.geometry.project(oracle.x0)
    diameter = oracle.geometry.diameter(start)
    size = jnp.where(jnp.isfinite(diameter), diameter, jnp.maximum(trees.norm(start), 1))

    def draw(key: jax.Array) -> PyTree:
        direction_key, scale_key, share_key = jax.random.split(key, 3)
        direction = trees.normalize(optax.tree.random_like(direction_key, start))[0]
        reach = size * 10 ** jax.random.uniform(scale_key, dtype=size.dtype, minval=-2, maxval=1.5)
        far = oracle.geometry.project(optax.tree.add_scale(start, reach, direction))
        return trees.lerp(start, far, jax.random.uniform(share_key, dtype=size.dtype) ** 0.5)

    pairs = jax.lax.map(lambda keys: evaluate_pair(oracle, *map(draw, keys)), jax.random.split(key, (samples.value, 2)))
    steep, flat = (_climb(oracle, _pick(pairs, jnp.argmax(f(pairs))), f, size) for f in (_steepness, _flatness))
    wide = _pick(pairs, jnp.argmax(_steepness(pairs)))
    narrow = jax.lax.fori_loop(0, _HALVINGS, lambda _, pair: _steeper_half(oracle, pair), wide)
    pairs = jax.tree.map(lambda many, *few: jnp.concatenate([many, jnp.stack(few)]), pairs, steep, flat, narrow)
    kept = jnp.where(_steepness(wide) > 0, _steepness(narrow) / _steepness(wide), 0)
    if oracle.has_values or oracle.has_players_losses:
        pairs = pairs._replace(value_noise=pairs.value_noise + _cancellation(oracle, pairs))
    return pairs, jnp.zeros_like(pairs.distance).at[-1].set(kept)


def _cancellation(oracle: Oracle, pairs: Pair) -> jax.Array:
    """The rounding that f's own terms cause. Over a fiftieth of a pair a real violation shrinks, and this does not."""
    short = jax.lax.map(lambda p: evaluate_pair(oracle, p.x, trees.lerp(p.x, p.y, 0.02)), pairs)
    return 4 * jnp.max(-short.above_tangent, where=jnp.isfinite(short.above_tangent), initial=0)


def _climb(oracle: Oracle, pair: Pair, score: Callable[[Pair], jax.Array], size: jax.Array) -> Pair:
    """Moves y to raise the score: in many dimensions no random pair comes near an extreme eigenvalue."""
    slope_at = jax.grad(lambda y: score(evaluate_pair(oracle, pair.x, y)))
    try:
        jax.eval_shape(slope_at, pair.y)
    except (ValueError, NotImplementedError):  # F has no reverse-mode derivative
        return pair

    def step(_: int, carry: Any) -> Any:
        pair, previous, length = carry
        uphill = optax.tree.add_scale(pair.y, length * pair.distance, trees.normalize(slope_at(pair.y))[0])
        pushed = optax.tree.add_scale(uphill, 0.8, optax.tree.sub(pair.y, previous))
        trial = evaluate_pair(oracle, pair.x, oracle.geometry.project(pushed))
        better = (score(trial) > score(pair)) & (trial.distance < _FURTHEST * size)
        better &= jnp.isfinite(trial.change + trial.above_tangent)  # an overflow is no counterexample
        return (
            trees.select(better, trial, pair),
            pair.y,
            jnp.where(better, jnp.minimum(1.2 * length, 1), length / 2),
        )

    return jax.lax.fori_loop(0, _SEARCH_STEPS, step, (pair, pair.y, trees.scalar(0.1, pair.x)))[0]


def _steeper_half(oracle: Oracle, pair: Pair) -> Pair:
    middle = trees.lerp(pair.x, pair.y, 0.5)
    left, right = evaluate_pair(oracle, pair.x, middle), evaluate_pair(oracle, middle, pair.y)
    return trees.select(left.change >= right.change, left, right)
