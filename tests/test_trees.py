"""The norm, over the whole range of floats."""

import jax
import numpy as np
import pytest

from adajax._base import trees


@pytest.mark.optimized
@pytest.mark.parametrize("dtype, decades", [(np.float32, 36), (np.float64, 305)])
@pytest.mark.parametrize("size", [1, 3, 100])
def test_the_norm_neither_overflows_nor_underflows(size, dtype, decades, x64):
    plain = np.random.default_rng(0).uniform(0.1, 3, (2000, size))
    scales = 10 ** np.linspace(-decades, decades, 2000)
    lengths = np.linalg.norm(plain, axis=1)
    norm = jax.jit(jax.value_and_grad(trees.norm))
    norms, gradients = zip(*map(norm, dtype(plain * scales[:, None])), strict=True)
    np.testing.assert_allclose(norms, lengths * scales, rtol=1e-6)
    np.testing.assert_allclose(gradients, plain / lengths[:, None], rtol=1e-5)
    assert not np.any(norm(np.zeros(size, dtype))[1])
    assert np.isnan(norm(np.r_[np.nan, np.ones(size - 1)].astype(dtype))[0])


@pytest.mark.parametrize("entry", [np.inf, 1e30, 1e-30])
def test_the_norm_of_constants_survives_their_folding(entry):
    norm = jax.jit(lambda: trees.norm([jax.numpy.float32(entry)] * 4))
    np.testing.assert_allclose(norm(), 2 * entry, rtol=1e-6)
