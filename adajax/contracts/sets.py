"""The contract of a set."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import trees
from adajax._base.inputs import as_float_tree
from adajax._base.trees import Point
from adajax.contracts.clauses import clause, expect
from adajax.sets.geometry import Geometry

_SAMPLES = 48


def check_set(a_set: Any, point: Point) -> None:
    """Checks that a set keeps the promises that methods and certificates rely on.

    On seeded random points around `point`, it checks that `project` returns the nearest point of one convex set,
    also in a metric if it takes one, and that it works under `jit`, `vmap` and `grad`. If the set has `support`
    and `diameter`, it checks them against those projections. The built-in sets pass the same checks.

    Args:
        a_set: Any object with a `project` method.
        point: A point with the structure, shapes and dtype that the set is for. It need not be in the set.

    Raises:
        AssertionError: If a promise is broken. The message says which.

    Examples:
        >>> adajax.extend.check_set(sets.Box(0, 1), jnp.zeros(3))
    """
    x, geometry = trees.widen(as_float_tree(point, "point")), Geometry(a_set)
    must = functools.partial(clause, f"The set {type(a_set).__name__}")
    (vector, unravel), rng, slack = trees.ravel(x), np.random.default_rng(0), 10 * trees.epsilon(x) ** 0.75

    def project(v: jax.Array, metric: jax.Array | None = None) -> jax.Array:
        return trees.ravel(geometry.project(unravel(v), None if metric is None else unravel(metric)))[0]

    with must("project a point to one of the same shapes and dtypes, with and without `jit`"):
        plain = a_set.project(x)
        chex.assert_trees_all_equal_shapes_and_dtypes(jax.tree.map(jnp.asarray, plain), x)
        size = max(float(trees.norm(plain)), float(trees.norm(x))) or 1.0
        chex.assert_trees_all_close(jax.jit(geometry.project)(x), plain, rtol=slack, atol=slack * size)
    offsets = rng.normal(size=(_SAMPLES, vector.size)) * size * np.logspace(-1.5, 1.5, _SAMPLES)[:, None]
    samples = jnp.asarray(np.asarray(vector) + offsets, vector.dtype)
    metrics: list[Any] = [None]
    if geometry.snapshot(x).takes_metric:
        metrics.append(jnp.asarray(10 ** rng.uniform(-1, 1, samples.shape), vector.dtype))
    nearest = np.empty((0, vector.size))
    for metric in metrics:
        where = "" if metric is None else " in a `metric`"
        with must(f"give finite projections{where} under `vmap`"):
            project_all = jax.jit(jax.vmap(project))
            found = project_all(samples, metric)
            chex.assert_tree_all_finite(found)
        nearest = np.vstack([nearest, found])
        with must(f"leave a projected point where it is{where}"):
            moves = np.linalg.norm(project_all(found, metric) - found, axis=1)
            expect(np.all(moves <= slack * np.linalg.norm(samples, axis=1)), f"It moved one by {moves.max():.3g}.")
        with must(f"project{where} to the nearest point of a convex set"):
            middles = (found + found[::-1]) / 2
            moves = np.linalg.norm(project_all(middles, metric) - middles, axis=1)
            expect(
                np.all(moves <= slack * (np.linalg.norm(found, axis=1).max() + size)), "It lacks a midpoint of its own."
            )
            _check_obtuse_angles(np.asarray(samples, float), np.asarray(found, float), nearest, metric, slack)
    with must("have finite derivatives of `project`"):
        chex.assert_tree_all_finite(jax.jit(jax.vmap(lambda v: jax.jvp(project, (v,), (v,))[1]))(samples))
    for order in 2, np.inf:
        with must(f"have a `diameter` that is at least every distance in it, in the norm {order}"):
            widest = max(np.linalg.norm(nearest - one, order, axis=1).max() for one in nearest)
            expect(
                widest <= geometry.diameter(x, order) * (1 + slack) + slack * size,
                f"Two points are {widest:.6g} apart.",
            )
    if geometry.has_gap(x):
        with must("have a `support` that is the largest ⟨g, y⟩ over it"):
            # x − P(x) is normal to the set at P(x), so the largest value along it is known.
            normals = np.asarray(samples) - nearest[:_SAMPLES].astype(vector.dtype)
            support = -jax.jit(jax.vmap(lambda g: geometry.lowest(optax.tree.scale(-1, unravel(g)))))(normals)
            misses = np.abs(np.asarray(support) - (normals @ nearest.T).max(axis=1))
            allowed = slack * np.linalg.norm(samples, axis=1) * (np.linalg.norm(nearest, axis=1).max() + size)
            expect(np.all(misses <= allowed), f"It is off by {misses.max():.3g}.")


def _check_obtuse_angles(x: np.ndarray, projected: np.ndarray, others: np.ndarray, metric: Any, slack: float) -> None:
    """P(x) is the nearest point of a convex set just if ⟨x − P(x), y − P(x)⟩ ≤ 0 for every y in it."""
    weights = np.ones_like(x) if metric is None else np.asarray(metric)
    normals = weights * (x - projected)
    products = normals @ others.T - np.sum(normals * projected, axis=1, keepdims=True)
    lengths = np.linalg.norm(x, axis=1) + np.linalg.norm(projected, axis=1)
    allowed = (slack * weights.max(axis=1) * lengths)[:, None] * (lengths[:, None] + np.linalg.norm(others, axis=1))
    expect(np.all(products <= allowed), "Part of the way to another projected point is nearer.")
