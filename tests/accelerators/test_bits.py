"""Work on the bits of floats is exact, and casts nothing to or from a 64-bit integer, which a TPU may refuse."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import problems, sets
from adajax._base.bits import bisect_floats, floor_to_power_of_two
from adajax._base.checksum import checksum

pytestmark = pytest.mark.usefixtures("x64")


def over_all_sizes(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.ldexp(rng.uniform(1, 2, 500), rng.integers(limits.minexp + 1, limits.maxexp - 2, 500))
    return np.r_[sizes, 1, np.nextafter(dtype(1), 0), 1 + 2.0**-20].astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_of_two(dtype, strict):
    x = over_all_sizes(dtype)
    expected = np.ldexp(dtype(0.5), np.frexp(x)[1])
    np.testing.assert_array_equal(floor_to_power_of_two(x), expected, strict=True)
    np.testing.assert_array_equal(floor_to_power_of_two(x, inverted=True), 1 / expected, strict=True)


@pytest.mark.parametrize("side_by_side", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bisection_ends_at_adjacent_floats(dtype, side_by_side, strict):
    roots, largest = np.r_[over_all_sizes(dtype), -over_all_sizes(dtype)], np.finfo(dtype).max
    search = jax.jit(lambda roots: bisect_floats(lambda x: x < roots, roots, side_by_side=side_by_side))
    np.testing.assert_array_equal(search(roots), [np.nextafter(roots, -largest), roots])
    np.testing.assert_array_equal(search(np.array([-np.inf, np.inf], dtype)), [[-largest, largest]] * 2)


def test_a_checksum_of_64_bits_is_that_of_release_0_3():
    assert checksum([np.array([[0.1, -3e200], [0, np.inf]]), np.array([-1, 2**40]), 0.3]) == 1931684770


@pytest.mark.parametrize(
    "problem",
    [
        lambda data: problems.matrix_game(data),
        lambda data: problems.least_squares(data, jnp.ones(3), sets.BoxSection(0, 1, 1, 1)),
    ],
    ids=["game", "fit"],
)
def test_a_run_in_float64_makes_no_such_cast(problem):
    run = jax.jit(lambda data: adajax.solve(problem(data))).trace(np.ones((3, 200)))
    casts = re.findall(r"bitcast_convert.*", run.lower(lowering_platforms=("tpu",)).as_text())
    assert any("f64" in cast for cast in casts) and not any("i64" in cast for cast in casts)
