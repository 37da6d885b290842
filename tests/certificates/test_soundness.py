"""A seeded sample of benchmarks/soundness.py."""

import numpy as np
import pytest

import soundness

COUNT, SEED = 300, 99


def roundings_in_tol(name):
    """How many times each `tol` is the rounding of what the value can change by within the set."""
    p = soundness.instances(name, COUNT, SEED)
    reach = np.abs(p["offset"]) + p["width"][:, None]
    terms = np.abs(p["cost"]) * reach + p["weight"] * (np.abs(p["target"]) + reach) * p["width"][:, None]
    return p["tol"] / (np.finfo(np.float32).eps * terms.sum(axis=1))


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "has_tol"), [(name, True) for name in soundness.DOMAINS] + [("box", False)])
def test_a_run_converges_if_rounding_allows_it_and_never_with_a_true_error_above_tol(name, has_tol):
    converged, wrong = soundness.converged_and_wrong(name, has_tol, COUNT, SEED)
    is_within_reach = roundings_in_tol(name) > 16 if has_tol else np.ones(COUNT, bool)
    assert is_within_reach.sum() > 100 and converged[is_within_reach].all() and not wrong.any()
