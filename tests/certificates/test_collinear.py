"""Fits on nearly collinear columns: Newton's step alone, the verdict on constructed points, and whole runs."""

import collinear
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adajax
from adajax import Minimization, Status, problems
from adajax.certificates.certify import Evidence, certify
from adajax.certificates.measure import measure
from adajax.certificates.status import UNDECIDED, Reason
from adajax.certificates.tolerance import tolerance_for
from adajax.methods.core.conjugate import Direction, newton_step
from adajax.problems.snapshots import oracle_for

from helpers import assert_identical, compilations

RNG = np.random.default_rng(0)
PLACES = RNG.normal(size=(120, 2))
DESIGN = np.float32(np.c_[np.ones(120), [40.75, -73.98] + 0.003 * PLACES])  # an intercept, a latitude and a longitude
TARGET = np.float32(PLACES @ [1, 1] + 0.1 * RNG.normal(size=120))


def excess(weights, design=DESIGN, target=TARGET):
    """Over the least squared error, as a fraction of that."""
    design, target = np.float64(design), np.float64(target)
    found, least = (
        np.sum((design @ w - target) ** 2) for w in (np.asarray(weights), np.linalg.lstsq(design, target)[0])
    )
    return found / least - 1


@pytest.mark.parametrize("columns", [6, 400], ids=["all directions kept", "by Lanczos"])
def test_newtons_step_resolves_curvatures_far_below_the_rounding_unit(columns):
    @jax.jit
    def step(design, slope):
        def respond(v):
            return Direction(v, v, (design @ v) @ design)

        return newton_step(respond, lambda v: v, slope, jnp.ones_like(slope), jnp.inf)

    left, _, right = np.linalg.svd(RNG.normal(size=(2 * columns, columns)), full_matrices=False)
    for least in 1e-2, 1e-4, 1e-5:
        values = np.r_[np.linspace(1, 0.5, columns - 2), 3 * least, least]
        residual = np.r_[np.zeros(columns - 2), 0.6, 0.8]
        found = step(np.float32(left * values @ right), np.float32(values * residual @ right))
        assert found.gain == pytest.approx(0.5, rel=0.02)
        assert np.linalg.norm(values * (right @ found.move) + residual) < 0.03


def test_a_point_with_only_its_strong_direction_solved_is_refuted_by_a_nearly_optimal_one():
    oracle = oracle_for(problems.least_squares(DESIGN, TARGET))

    @jax.jit
    def verdicts(x):
        given = oracle, measure(oracle, x), tolerance_for(oracle), Evidence(is_stalled=True, is_idle=True)
        return certify(*given), certify(*given, is_thorough=False)

    thorough, quick = verdicts(np.float32([TARGET.mean(), 0, 0]))
    assert (thorough.claim, thorough.reason) == (UNDECIDED, Reason.COLLINEAR) and excess(thorough.lower_point) < 0.01
    assert quick.claim == UNDECIDED and quick.is_pending and not thorough.is_pending


def test_the_default_finishes_a_fit_on_raw_coordinates_also_under_jit_and_after_a_pause():
    def run(target, **options):
        return adajax.solve(problems.least_squares(DESIGN, target), **options)

    whole = run(TARGET)
    for found in whole, jax.jit(run)(TARGET):
        assert int(found.status) in (Status.CONVERGED, Status.PRECISION_LIMIT) and excess(found.params) < 1e-3
    for pause in 10, 25, int(whole.steps) - 10:
        assert_identical(run(TARGET, resume=run(TARGET, max_steps=pause)).params, whole.params)


def test_a_named_method_does_not_converge_falsely_and_says_why():
    found = adajax.solve(problems.least_squares(DESIGN, TARGET), adajax.auto_lbfgs())
    assert excess(found.params) > 1 and found.status == Status.PRECISION_LIMIT
    assert "collinear" in found.message and "default method" in found.message


def test_a_function_with_no_forward_derivative_is_finished_too():
    @jax.custom_vjp
    def half_square(r):
        return r @ r / 2

    half_square.defvjp(lambda r: (half_square(r), r), lambda r, scale: (scale * r,))
    assert excess(adajax.solve(Minimization(lambda w: half_square(DESIGN @ w - TARGET), np.zeros(3))).params) < 0.01


def test_a_sweep_finishes_its_collinear_fits_and_the_others_never_compile_newtons_method():
    def run(spreads):
        designs = np.float32([np.c_[np.ones(120), 1 + spread * PLACES] for spread in spreads])
        with compilations() as seen:
            found = adajax.sweep(lambda design: problems.least_squares(design, TARGET), instances=designs)
        assert max(map(excess, found.params, designs)) < 1e-3
        return seen.count("jit(verdicts)"), found

    assert np.all(run([1, 2, 3])[1].converged)
    assert run([1e-4, 1, 3e-4])[0] == 1


FAMILIES = [
    *(("squared", extra, np.float32) for extra in collinear.EXTRAS),
    *((loss, "plain", dtype) for loss in ("logistic", "Huber") for dtype in (np.float32, np.float64)),
    ("squared", "ball", np.float64),
]


@pytest.mark.parametrize("loss, extra, dtype", FAMILIES)
def test_generated_fits_end_near_their_least_value_with_a_true_status(loss, extra, dtype):
    cases = collinear.cases(collinear.Fit(loss, extra), range(12), dtype)
    assert [case for case in cases if case.is_false or (case.is_representable and case.error > 0.05)] == []


def test_a_fit_too_wide_to_keep_all_directions_is_finished():
    cases = collinear.cases(collinear.Fit("squared", shape=(400, 260)), range(2), np.float32)
    assert [case for case in cases if case.is_false or case.error > 0.05] == []


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exactly_flat_directions_converge(dtype):
    for seed in range(16):
        rng = np.random.default_rng(seed)
        design = rng.normal(size=(120, 6)) * 10 ** rng.uniform(-2, 2, 6)
        if seed % 2:
            design[:, :4] = np.c_[np.eye(3)[rng.integers(3, size=120)], np.ones(120)]
        else:
            design[:, 1] = design[:, 0] * [1, 3.7][seed // 8]
        target = design @ (rng.normal(size=6) / np.abs(design).mean(axis=0)) + rng.normal(size=120)
        with jax.enable_x64(dtype is np.float64):
            found = adajax.solve(problems.least_squares(dtype(design), dtype(target)))
        assert found.converged and excess(found.params, design, target) < 1e-4


def test_the_search_ends_at_a_kink_at_zero_and_follows_a_weak_direction_that_is_not_quadratic():
    def reason(function, x):
        oracle = oracle_for(Minimization(function, x))
        evidence = Evidence(is_stalled=True, is_idle=True)
        return jax.jit(lambda x: certify(oracle, measure(oracle, x), tolerance_for(oracle), evidence).reason)(x)

    assert reason(lambda x: 4 * jnp.abs(x) + (x - 2) ** 2 / 2, np.float32(0)) == Reason.UNKNOWN
    assert reason(lambda x: 1 + x.sum() ** 2 + ((x[0] - x[1]) / 1e5 - 1) ** 4, np.float32([0, 0])) == Reason.COLLINEAR


@pytest.mark.parametrize(
    "seed, dtype",
    [(100139, np.float32), (100158, np.float32), (200001, np.float64)],
    ids=["noise cancels the slope", "and again", "a clipped step falls from a height"],
)
def test_fits_in_a_box_that_hide_their_error_well(seed, dtype):
    assert collinear.cases(collinear.Fit("squared", "box"), [seed], dtype)[0].error < 1e-3


def test_the_gain_in_the_last_bits_before_a_bound_is_not_passed_over():
    assert not collinear.cases(collinear.Fit("squared", "box"), [400133], np.float32)[0].is_false


def test_a_search_that_a_leap_across_corners_has_led_astray_starts_over():
    cases = collinear.cases(collinear.Fit("logistic", "l1"), [200069, 200117], np.float64)
    assert max(case.error for case in cases) < 1e-7


def test_a_normal_that_rounding_has_turned_inward_does_not_hide_an_error_on_a_ball():
    # The last bits decide whether this run gets all the way or crawls along the sphere, so processors differ in that.
    (case,) = collinear.cases(collinear.Fit("Huber", "ball"), [300039], np.float64)
    assert not case.is_false and case.error < 0.01
