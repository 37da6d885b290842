"""Random trees, against their pure strategies."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

import adajax
from adajax import extend, sets

from helpers import assert_close, scanned


def random_tree(seed, count=7):
    """Parents and sizes, with the information sets in a random order."""
    rng = np.random.default_rng(seed)
    sizes, parents, known = rng.integers(1, 4, count), np.zeros(count, int), [0]
    for at in rng.permutation(count):
        parents[at] = rng.choice(known[-5:])
        known += range(1 + sizes[:at].sum(), 1 + sizes[: at + 1].sum())
    return parents, sizes


def pure_strategies(parents, sizes):
    firsts, found = np.cumsum(sizes) - sizes + 1, []
    for choice in itertools.product(*map(range, sizes)):
        x = np.eye(1 + sizes.sum())[0]
        for _ in sizes:
            x[firsts + choice] = x[parents]
        found.append(x)
    return np.unique(found, axis=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_projection_in_any_metric_and_the_best_response(seed, dtype):
    tree, corners = sets.Treeplex(*random_tree(seed)), pure_strategies(*random_tree(seed))
    rng, shape = np.random.default_rng(seed), (2000, corners.shape[1])
    x = (rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, (2000, 1))).astype(dtype)
    x[::2] = x[::2].round()  # for ties
    metric = (10 ** (rng.uniform(-3, 3, shape) * rng.integers(0, 2, (2000, 1)))).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        found, supports = jax.device_get(
            jax.jit(jax.vmap(lambda x, m: (tree.project(x, m), tree.support(x))))(x, metric)
        )
        assert tree.diameter(x[0]) == pytest.approx(pdist(corners).max())
    rounding, normals = 32 * np.finfo(dtype).eps, metric * (x.astype(float) - found)
    (parents, sizes), ends = random_tree(seed), np.cumsum(random_tree(seed)[1])
    assert found.min() >= 0 and np.all(found[:, 0] == 1)
    assert_close(np.add.reduceat(found, ends - sizes + 1, axis=1), found[:, parents], rounding)
    excess = (normals @ corners.T).max(axis=1) - np.sum(normals * found, axis=1)
    assert np.all(excess <= rounding * np.sum(metric * (1 + np.abs(x)), axis=1))
    assert np.all(np.abs(supports - (x @ corners.T).max(axis=1)) <= rounding * np.abs(x).sum(axis=1))


@pytest.mark.parametrize(("parents", "sizes"), [random_tree(3), ([], [])])
def test_the_contract(parents, sizes):
    extend.check_set(sets.Treeplex(parents, sizes), jnp.zeros(1 + sum(sizes)))


def test_mirror_descent_is_exponential_weights_over_the_pure_strategies(x64):
    """That is what the dilated entropy with equal weights comes to (Bai, Jin, Mei, Song and Yu, 2022)."""
    (parents, sizes), rng = random_tree(4), np.random.default_rng(0)
    corners, local = pure_strategies(parents, sizes), np.concatenate([[1], *(rng.dirichlet(np.ones(n)) for n in sizes)])
    cost = rng.normal(size=len(local))

    def mixed(steps):
        logits = corners @ (np.log(local) - 0.5 * steps * cost)
        return np.exp(logits - logsumexp(logits)) @ corners

    method = adajax.mirror_descent(0.5, domain=sets.Treeplex(parents, sizes))
    assert_close(scanned(method, lambda _: cost, jnp.asarray(mixed(0)), 3)[0], [mixed(k) for k in (1, 2, 3)], 1e-12)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`parents` form no tree: going up from information set 1", lambda: sets.Treeplex([0, 5, 3], [2, 2, 2])),
        ("`parents` form no tree: going up from information set 0", lambda: sets.Treeplex([1], [2])),
        ("`parents` form no tree: 9 is no sequence", lambda: sets.Treeplex([0, 9], [2, 2])),
        ("The empty sequence is 0", lambda: sets.Treeplex([-1], [2])),
        ("`sizes` must be a list of whole numbers of at least 1", lambda: sets.Treeplex([0], [0])),
        ("`parents` has 1 entries, and `sizes` 2", lambda: sets.Treeplex([0], [2, 2])),
        ("has 3 sequences, the empty one included", lambda: sets.Treeplex([0], [2]).project([0.5, 0.5])),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
