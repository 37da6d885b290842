"""The monitor and the status, on made-up sequences of measures. No problem is ever called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adajax import Minimization, Status, VariationalInequality
from adajax.certificates import monitor
from adajax.certificates.certify import no_verdict
from adajax.certificates.measure import Measures
from adajax.certificates.status import Reason, outcome
from adajax.certificates.tolerance import tolerance_for
from adajax.problems.snapshots import oracle_for

from helpers import assert_identical

STEPS = np.arange(0, 2000, 20, dtype=np.int32)
FALLING, LEVEL = np.float32(0.8) ** np.arange(100, dtype=np.float32), np.ones(100, np.float32)
ORACLES = {
    "minimization": lambda: oracle_for(Minimization(jnp.sum, np.zeros(1))),
    "inequality": lambda: oracle_for(VariationalInequality(lambda x: x, np.zeros(1))),
}


@jax.jit
def watched(oracle, residuals, points, is_scheduled=True, is_near_floor=False, expected_error=1e-3):
    """At each check: whether a certificate was asked for, the outcome, and the state. No verdict claims anything."""
    tolerance = tolerance_for(oracle)

    def check(state, entry):
        steps, residual, x, is_scheduled = entry
        value = jnp.ones(()) if oracle.has_values else None
        measures = Measures(x[None], (), jnp.inf, residual, value, value, x[None], x[None])
        seen = monitor.Check(steps, is_scheduled, is_scheduled & (steps >= state.next_step), x[None], measures)
        state, is_wanted, _ = monitor.monitor(oracle, state, seen, tolerance)
        verdict = no_verdict(oracle, measures, tolerance)._replace(
            expected_error=jnp.where(is_wanted, expected_error, jnp.nan), is_near_floor=is_wanted & is_near_floor
        )
        state, trend = monitor.review(oracle, state, seen, tolerance, verdict)
        return state, (is_wanted, outcome(oracle, verdict, trend, True, 0), state)

    entries = STEPS, residuals, points, jnp.broadcast_to(is_scheduled, STEPS.shape)
    return jax.lax.scan(check, monitor.start_monitor(oracle, jnp.zeros(1), STEPS[0]), entries)[1]


def first_step(holds):
    return STEPS[np.argmax(holds)] if np.any(holds) else None


def test_it_asks_for_a_certificate_at_first_then_as_the_run_triples_and_then_below_the_prediction():
    is_wanted, found, _ = watched(ORACLES["minimization"](), FALLING, FALLING)
    reaches = first_step(FALLING <= 1e-3)
    assert STEPS[np.asarray(is_wanted)][:4].tolist() == [0, 120, 480, reaches] and is_wanted[reaches <= STEPS].all()
    assert np.all(found.reason == Reason.PROGRESSING) and not found.is_final.any()


def test_a_run_is_stalled_once_its_latter_half_has_brought_no_progress():
    errors = np.maximum(FALLING, FALLING[15])
    found = watched(ORACLES["minimization"](), errors, 1 + FALLING[::-1] / 1e9 + LEVEL / (1 + STEPS))[1]
    assert first_step(found.reason == Reason.STALLED) == 680  # the first check beyond 2 × 300 + 60
    assert np.all(found.status == Status.MAX_STEPS) and not found.is_final.any()


def test_even_the_rate_of_the_subgradient_method_is_progress():
    errors = LEVEL / np.sqrt(1 + STEPS, dtype=np.float32)
    assert np.all(watched(ORACLES["minimization"](), errors, errors)[1].reason == Reason.PROGRESSING)


def test_an_answer_that_has_stopped_moving_ends_the_run_without_a_claim():
    found = watched(ORACLES["minimization"](), LEVEL, LEVEL)[1]
    assert first_step(found.is_final) == 520 and np.all(found.status == Status.MAX_STEPS)


def test_only_a_stalled_run_near_the_floor_is_at_the_limit_of_precision():
    oracle = ORACLES["minimization"]()
    assert first_step(watched(oracle, LEVEL, LEVEL, is_near_floor=True)[1].status == Status.PRECISION_LIMIT) == 80
    assert not np.any(watched(oracle, FALLING, FALLING, is_near_floor=True)[1].status == Status.PRECISION_LIMIT)


def test_a_point_that_swings_without_progress_cycles_and_one_that_drifts_does_not():
    oracle = ORACLES["inequality"]()
    assert watched(oracle, LEVEL, np.float32(np.sin(STEPS / 50)))[1].reason[-1] == Reason.CYCLING
    assert watched(oracle, LEVEL, np.float32(STEPS))[1].reason[-1] == Reason.STALLED
    assert watched(oracle, FALLING, np.float32(np.sin(STEPS / 50)))[1].reason[-1] == Reason.PROGRESSING


@pytest.mark.parametrize("failing", ["residuals", "points"])
def test_nan_ends_the_run(failing):
    sequences = dict(residuals=FALLING, points=FALLING) | {failing: np.where(STEPS < 100, FALLING, np.nan)}
    found = watched(ORACLES["minimization"](), **sequences)[1]
    assert first_step(found.status == Status.NON_FINITE) == first_step(found.is_final) == 100


def test_a_check_that_is_not_scheduled_leaves_no_trace():
    oracle, is_scheduled = ORACLES["inequality"](), STEPS % 40 == 0
    quiet = watched(oracle, FALLING, FALLING, is_scheduled)[2]
    wild = watched(oracle, np.where(is_scheduled, FALLING, 0), np.where(is_scheduled, FALLING, 1e6), is_scheduled)[2]
    assert_identical(wild, quiet)
