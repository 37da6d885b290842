"""A seeded sample of benchmarks/soundness.py."""

import pytest

import soundness


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "has_tol"), [(name, True) for name in soundness.DOMAINS] + [("box", False)])
def test_no_run_converges_with_a_true_error_above_tol(name, has_tol):
    converged, wrong = soundness.converged_and_wrong(name, has_tol, count=300, seed=99)
    assert converged.mean() > 0.3 and not wrong.any()
