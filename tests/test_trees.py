"""The norm, over the whole range of floats."""

import jax
import numpy as np
import pytest

from adajax._base import trees


@pytest.mark.parametrize("size", [3, 100])
def test_the_norm_neither_overflows_nor_underflows(size):
    rng = np.random.default_rng(0)
    vectors = np.float32(rng.uniform(0.1, 3, (2000, size)) * 10 ** np.linspace(-36, 36, 2000)[:, None])
    norms, gradients = jax.jit(jax.vmap(jax.value_and_grad(trees.norm)))(vectors)
    expected = np.linalg.norm(vectors.astype(float), axis=1)
    np.testing.assert_allclose(norms, expected, rtol=1e-6)
    np.testing.assert_allclose(gradients, vectors / expected[:, None], rtol=1e-5)
    assert not np.any(jax.grad(trees.norm)(np.zeros(size, np.float32)))
    assert np.isnan(trees.norm(np.r_[np.nan, np.ones(size - 1)].astype(np.float32)))
