"""`certify` on points that the test constructs: a solution, and points a known distance from it. No solver runs."""

import functools

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest

from adajax import Constraint, LinearConstraint, Minimization, Status, problems, sets
from adajax.certificates.certify import Evidence, certify
from adajax.certificates.cuts import CombinedCut
from adajax.certificates.measure import measure
from adajax.certificates.status import UNDECIDED, Reason
from adajax.certificates.tolerance import tolerance_for
from adajax.problems.snapshots import oracle_for

CENTRE, WEIGHTS = np.float32([1, -2, 3]), np.float32([1, 1e3, 1e-3])
NO_EVIDENCE = Evidence()


def verdict(problem, z, evidence=NO_EVIDENCE, **tolerance):
    oracle = oracle_for(problem)
    return certify(oracle, measure(oracle, z), tolerance_for(oracle, **tolerance), evidence)


def bowl(domain=None, constant=1.0):
    return Minimization(lambda x: constant + jnp.sum(WEIGHTS * (x - CENTRE) ** 2), np.zeros(3), domain)


def with_errors(errors):
    """Points whose values are so far above the least, each moved in one entry."""
    return np.float32(CENTRE + np.sqrt(np.multiply.outer(errors, np.eye(3) / WEIGHTS)))


@pytest.mark.parametrize("domain, proof", [(sets.Box(-5, 5), Reason.GAP), (None, Reason.ESTIMATE)], ids=["box", "free"])
def test_only_points_within_the_tolerance_converge_whatever_their_units(domain, proof):
    errors = np.array([0, 2e-4, 1e-2, 1])  # the default allows 1e-4 of a value of 1
    found = jax.jit(jax.vmap(jax.vmap(functools.partial(verdict, bowl(domain)))))(with_errors(errors))
    assert np.all(found.claim[0] == Status.CONVERGED) and np.all(found.reason[0] == proof)
    assert np.all(found.claim[1:] == UNDECIDED) and np.all(found.gap >= 0.99 * errors[:, None])
    assert np.all(found.expected_error[1:] < np.minimum(found.gap, found.residual if domain is None else np.inf)[1:])


def test_an_absolute_tolerance_applies_to_the_gap_and_without_one_to_the_residual():
    point = CENTRE + np.float32([0.01, 0, 0])  # the gradient is 0.02, and the far bound 6.01 away

    @functools.partial(jax.jit, static_argnums=0)
    def outcome(is_boxed, tol):
        return verdict(bowl(sets.Box(-5, 5) if is_boxed else None), point, tol=tol)[:2]

    assert outcome(True, 0.121) == (Status.CONVERGED, Reason.GAP) and outcome(True, 0.119)[0] == UNDECIDED
    assert outcome(False, 0.021) == (Status.CONVERGED, Reason.RESIDUAL) and outcome(False, 0.019)[0] == UNDECIDED


def test_a_stalled_run_is_allowed_more_rounding_but_not_much_more():
    @jax.jit
    def outcome(roundings, is_stalled):
        x = jnp.float32([1000]) * (1 + roundings * np.finfo(np.float32).eps)
        found = verdict(
            Minimization(lambda x: jnp.sum((x - 1000) ** 2), np.zeros(1)), x, Evidence(is_stalled=is_stalled)
        )
        return found.claim == Status.CONVERGED.value, found.is_near_floor

    assert outcome(1, False)[0] and outcome(8, True)[0]
    assert outcome(8, False) == outcome(60, True) == (False, True)
    assert outcome(1000, True) == (False, False)


def test_entries_that_have_nearly_vanished_are_reported_as_zero():
    problem, x = Minimization(lambda x: x @ x, np.ones(2)), np.float32([1e-12, -1e-13])
    claim = jax.jit(lambda sizes: verdict(problem, x, Evidence(sizes, x)))
    after_a_long_way, from_nearby = claim(np.ones(2, np.float32)), claim(np.abs(x))
    assert after_a_long_way.claim == Status.CONVERGED and not after_a_long_way.point.any()
    assert from_nearby.claim == UNDECIDED and np.array_equal(from_nearby.point, x)


@pytest.mark.parametrize(
    "function, x, reason",
    [
        (lambda x: jnp.sum(jnp.round(x) ** 2), 3.0, Reason.REFUTED),
        (lambda x: jnp.sum(jnp.cos(x - 1)), 1.0, Reason.REFUTED),
        (lambda x: -jnp.sum(jnp.log(x)), 1e9, Reason.RUNNING_AWAY),
    ],
    ids=["a staircase", "a maximum", "a fading slope"],
)
def test_a_small_gradient_must_be_borne_out(function, x, reason):
    found = jax.jit(lambda x: verdict(Minimization(function, np.ones(1)), x, tol=1e-6))(np.float32([x]))
    assert (found.claim, found.reason) == (UNDECIDED, reason)


def test_a_cut_decides_at_a_kink_where_the_gradient_cannot():
    problem = Minimization(lambda x: 1 + jnp.sum(jnp.abs(x - 1)), np.zeros(2))

    @jax.jit
    def outcome(error):
        cut = CombinedCut(error, jnp.float32(1e-7), is_final=False, is_searching=True)
        return verdict(problem, np.float32([1.00001, 0.99999]), Evidence(cut=cut))[:2]

    assert outcome(5e-5) == (Status.CONVERGED, Reason.CUTS)
    assert outcome(2e-4)[0] == outcome(np.inf)[0] == UNDECIDED


def test_a_ray_is_a_proof_only_if_it_holds_and_the_run_makes_no_progress():
    @jax.jit
    def outcome(most, y, least_error):
        problem = problems.linear_program([1, 1], [[1, 1], [1, 1]], [2, -np.inf], jnp.stack([np.inf, most]))
        zeros = jnp.zeros(2), (jnp.zeros(2),)
        return verdict(problem, (jnp.full(2, 0.75), (y,)), Evidence(earlier=zeros, least_error=least_error))[:2]

    ray, no_ray = np.float32([-5, 5]), np.float32([-5, 1])
    assert outcome(1.0, ray, 0.0) == (Status.INFEASIBLE, Reason.RAY)
    for undecided in outcome(2.5, ray, 0.0), outcome(1.0, no_ray, 0.0), outcome(1.0, ray, np.inf):
        assert undecided == (UNDECIDED, Reason.UNKNOWN)


def test_a_curved_row_proves_a_conflict_only_if_it_looks_convex():
    @jax.jit
    def claim(curvatures):
        """0 is a stationary point of the row, which it violates. With a negative curvature, other points meet it."""
        row = Constraint(lambda x: 1 + curvatures @ x**2, upper=0)
        problem, z = Minimization(jnp.sum, np.zeros(30), constraints=[row]), (jnp.zeros(30), (jnp.ones(()),))
        return verdict(problem, z, Evidence(earlier=jax.tree.map(jnp.zeros_like, z), least_error=0.0)).claim

    assert claim(np.ones(30)) == Status.INFEASIBLE
    assert claim(-np.ones(30)) == claim(np.r_[-0.5, np.ones(29)]) == UNDECIDED


def test_a_flat_objective_does_not_loosen_the_rows_of_an_unbounded_problem(x64):
    @jax.jit
    def claim(length, violation):
        """At a point beside the row, once the ray is known."""
        row = LinearConstraint([1.0, 0.0], length, length)
        problem = Minimization(lambda x: x[0] ** 2 / length - x[1], jnp.zeros(2), constraints=[row])
        return verdict(
            problem, (jnp.array([length + violation, 0]), (-jnp.ones(1),)), Evidence(has_descent_ray=True)
        ).claim

    for length in 1e2, 1e5, 1e8:
        assert claim(length, 0.0) == Status.UNBOUNDED
        assert claim(length, 1e-9 * length) == UNDECIDED


@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_no_point_near_the_solution_of_a_generated_program_converges_falsely(name, x64):
    family, rng = known.FAMILIES[name], np.random.default_rng(0)
    instances = [known.instance(name, seed, np.float64) for seed in range(300)]
    plains, stated = zip(*(pair for pair in instances if pair[0].outcome is Status.CONVERGED), strict=True)
    distances = np.array([0, 1e-9, 1e-7, 1e-5, 1e-3])

    def points(plain):
        moved = (plain.best + distances[:, None] * rng.normal(size=known.SIZE)).clip(plain.low, plain.high)
        return (moved + plain.shift) / plain.unit

    def verdicts(data, points, y):
        return jax.vmap(lambda x: verdict(family.problem(data), (x, (y,))))(points)

    multipliers = np.array([plain.weight * plain.y / plain.row_unit for plain in plains])
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *stated)
    found = jax.device_get(jax.jit(jax.vmap(verdicts))(data, np.array(list(map(points, plains))), multipliers))
    for at, which in np.ndindex(found.claim.shape):
        result = found.claim[at, which], found.point[0][at, which], found.value[at, which], 0
        assert not known.graded(family, at, plains[at], result, np.float64).is_false, (at, which)
    assert np.mean(found.claim[:, 0] == Status.CONVERGED) > 0.95


@pytest.mark.parametrize("multiplier", [0, 1e7, 1e9])
def test_multipliers_that_cancel_excuse_no_endless_slope_far_from_0(multiplier, x64):
    """The objective falls along (1, 1, 0), and one equation is stated twice. A huge cost holds the last variable."""
    hessian, rows, far = np.outer([1, -1, 0], [1, -1, 0]), [[1, -1, 0]] * 2, 1e8
    problem = problems.quadratic_program(hessian, [-far - 1, far, 1e12], rows, far, far, sets.Box(far, np.inf))
    found = verdict(problem, (np.array([3 * far, 2 * far, far]), (np.array([multiplier, -multiplier], float),)))
    assert found.claim == UNDECIDED
