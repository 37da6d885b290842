"""Whatever changes a problem changes its fingerprint, and what cannot be read counts as changed."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import adajax
from adajax import (
    Constraint,
    Game,
    LinearConstraint,
    Minimization,
    MinMax,
    VariationalInequality,
    penalties,
    problems,
    sets,
)
from adajax._base.checksum import digest, unreadable_parts
from adajax.experiments.experiment import Experiment, Options
from adajax.problems.snapshots import oracle_for

from helpers import assert_close

X0, EYE = np.full((2, 2), 0.25), np.eye(2)


def statement(problem):
    return oracle_for(problem, allows_fast_steps=False).statement()


def squares(x):
    return jnp.sum(x**2)


def cubes(x):
    return jnp.sum(x**3)


def noisy(x, key):
    return squares(x + jax.random.normal(key))


def played(x, y, *_):
    return jnp.sum(x * y)


BALLS, WEIGHTS = (sets.Ball(1), sets.Ball(2)), (penalties.L1(1), penalties.L1(2))
TWO, AXES, MATRICES, VECTORS = (1, 2), (None, 0, 1), (EYE, 2 * EYE), ([1, 0], [0, 1])
KEYS, FLAGS, SIZES = (jax.random.key(0), jax.random.key(1)), (False, True), (2, 3)
DOMAINS, PENALTIES, ESTIMATES = (None, *BALLS), (None, *WEIGHTS), (None, noisy)
ROWS = (None, [Constraint(squares, upper=1)], [Constraint(squares, lower=1)], {"a": Constraint(squares, upper=1)})
CLASSIFIER = dict(features=MATRICES, labels=VECTORS, domain=DOMAINS, l2=TWO, batch_size=(None, 1, 2), penalty=PENALTIES)
PROGRAM = dict(cost=VECTORS, matrix=MATRICES, lower=(None, 0, 1), upper=(5, 6, None), domain=DOMAINS, constant=TWO)

# For each argument: a first value, and then others that each make another problem.
VALUES = {
    sets.Affine: dict(matrix=([[1, 1, 1, 1]], [[1, 1, 1, 2]]), rhs=TWO),
    sets.Ball: dict(radius=TWO, center=(0, 1, [0, 1])),
    sets.Box: dict(lower=(0, -1, None), upper=(1, 2, None)),
    sets.BoxSection: dict(lower=(0, -1), upper=TWO, weights=TWO, total=TWO, axis=AXES),
    sets.FlooredSimplex: dict(floor=(0, 0.1), total=TWO, axis=AXES),
    sets.Halfspace: dict(normal=TWO, offset=TWO),
    sets.Hyperplane: dict(normal=TWO, offset=TWO),
    sets.L1Ball: dict(radius=TWO),
    sets.Monotone: dict(increasing=FLAGS, axis=AXES),
    sets.NonNegative: {},
    sets.NuclearBall: dict(radius=TWO),
    sets.PositiveSemidefinite: {},
    sets.Product: dict(tree_of_sets=(*BALLS, None)),
    sets.Reals: {},
    sets.SecondOrderCone: dict(axis=AXES),
    sets.Simplex: dict(total=TWO, axis=AXES),
    sets.Spectraplex: dict(trace=TWO),
    sets.Treeplex: dict(parents=([0, 0], [0, 1]), sizes=([2, 1], [1, 2])),
    penalties.L1: dict(weight=TWO),
    penalties.ElasticNet: dict(l1=TWO, l2=TWO),
    penalties.Entropy: dict(weight=TWO),
    penalties.GroupL2: dict(weight=TWO, groups=([[0, 1]], [[0, 2]], [[0], [1]])),
    penalties.Nuclear: dict(weight=TWO),
    penalties.Product: dict(tree_of_penalties=WEIGHTS),
    penalties.SquaredL2: dict(weight=TWO),
    penalties.TotalVariation: dict(weight=TWO, axis=(0, 1)),
    LinearConstraint: dict(matrix=([1, 1, 1, 1], [1, 1, 1, 2]), lower=(None, 0, 1), upper=(5, 6, None)),
    Constraint: dict(fun=(squares, cubes), lower=(None, 0), upper=(None, 1), within=DOMAINS),
    Minimization: dict(
        fun=(lambda x, a: a * squares(x), lambda x, a: a * cubes(x)),
        x0=[X0],
        domain=DOMAINS,
        args=TWO,
        estimate=(None, lambda x, key, a: noisy(x, key)),
        penalty=WEIGHTS,
        lower_bound=(None, 0, -1),
    ),
    MinMax: dict(
        fun=(played, lambda x, y, a: played(y, -x)),
        x0=[X0],
        y0=[X0],
        x_domain=DOMAINS,
        y_domain=DOMAINS,
        args=TWO,
        estimate=(None, played),
        x_penalty=PENALTIES,
        y_penalty=PENALTIES,
    ),
    VariationalInequality: dict(
        operator=(jnp.add, jnp.subtract),
        x0=[X0],
        domain=DOMAINS,
        args=TWO,
        estimate=(None, lambda x, key, a: x),
        penalty=PENALTIES,
    ),
    Game: dict(
        losses=([lambda x, a: played(*x)] * 2, [lambda x, a: played(*x), lambda x, a: -played(*x)]),
        x0=[(X0, X0)],
        domains=DOMAINS,
        args=TWO,
        estimate=(None, [lambda x, key, a: noisy(x[0], key)] * 2),
        penalties=PENALTIES,
    ),
    problems.kuhn_poker: {},
    problems.leduc_poker: {},
    problems.liars_dice: dict(sides=TWO),
    problems.bilinear_game: dict(
        matrix=MATRICES, b=TWO, c=TWO, x_domain=DOMAINS, y_domain=DOMAINS, x_penalty=PENALTIES, y_penalty=PENALTIES
    ),
    problems.braess: dict(shortcut=FLAGS),
    problems.differencing_least_squares: dict(key=KEYS, size=SIZES),
    problems.lasso: dict(
        features=MATRICES,
        target=VECTORS,
        weight=TWO,
        domain=DOMAINS,
        l2=(None, 1, 2),
        intercept=FLAGS,
        sample_weight=(None, *VECTORS),
    ),
    problems.least_squares: dict(matrix=MATRICES, target=VECTORS, domain=DOMAINS, penalty=PENALTIES),
    problems.linear_program: PROGRAM,
    problems.logistic_regression: CLASSIFIER,
    problems.matrix_completion: dict(matrix=MATRICES, weight=TWO, observed=(None, EYE)),
    problems.matrix_game: dict(payoff=MATRICES),
    problems.nash_cournot: {},
    problems.normal_form_game: dict(payoffs=(MATRICES, MATRICES[::-1]), temperature=(0, 1, 2)),
    problems.quadratic: dict(key=KEYS, spectrum=VECTORS, domain=DOMAINS),
    problems.quadratic_game: dict(key=KEYS, size=SIZES, strong_monotonicity=TWO),
    problems.quadratic_program: dict(hessian=MATRICES) | PROGRAM,
    problems.random_least_squares: dict(key=KEYS, rows=SIZES, columns=SIZES, domain=DOMAINS),
    problems.random_matrix_game: dict(key=KEYS, rows=SIZES, columns=SIZES),
    problems.svm: CLASSIFIER,
    problems.total_variation_denoising: dict(signal=MATRICES, weight=TWO, axis=(0, 1), observed=(None, EYE)),
}
# The start and the reports are no part of a problem. Constraints are changed by a test of their own.
NOT_VARIED = {"start", "has_aux", "constraints"}


def as_problem(built):
    if hasattr(built, "project"):
        return Minimization(squares, X0, built)
    if hasattr(built, "prox"):
        return Minimization(squares, X0, penalty=built)
    return Minimization(squares, X0, constraints=[built]) if hasattr(built, "allowed") else built


def test_every_argument_is_varied():
    public = {getattr(space, name) for space in (sets, penalties, problems) for name in space.__all__}
    assert public - VALUES.keys() == {problems.nesterov_worst, problems.sequential_game}  # a shape, and `liars_dice`
    for build, values in VALUES.items():
        left = set(inspect.signature(build).parameters) - NOT_VARIED - values.keys()
        assert left == {Constraint: {"estimate"}, Game: {"axis"}}.get(build, set()), build


def test_each_change_of_a_game_along_an_axis_gives_another_fingerprint():
    def along(power=2, domain=None, **options):
        return Game(lambda x: jnp.sum(x**power, axis=1), np.ones((2, 3)), domain, axis=0, **options)

    def all_games():
        domains = sets.Ball(1), sets.Ball(2), sets.L1Ball(1), sets.Simplex(), sets.Simplex([1, 2], axis=1)
        return along(), along(4), along(penalties=penalties.L1(1)), *(along(domain=own) for own in domains)

    found, again = ([digest(statement(game)) for game in all_games()] for _ in range(2))
    assert found == again and len(set(found)) == len(found)


def test_each_change_of_each_argument_gives_another_fingerprint():
    seen = {}
    for build, values in VALUES.items():
        first = {name: options[0] for name, options in values.items()}
        for change in [{}, *({name: other} for name, options in values.items() for other in options[1:])]:
            found, again = (statement(as_problem(build(**first | change))) for _ in range(2))
            assert digest(found) == digest(again) and not unreadable_parts(found)
            # `Minimization(..., domain=None)` and the like are among the problems of other rows.
            assert seen.setdefault((build, digest(found)), change) is change, (build, change)
    assert len({fingerprint for _, fingerprint in seen}) >= len(seen) - 2


def with_rule(kind, factor):
    """The identity, with a derivative that is `factor` times the true one."""
    function = getattr(jax, f"custom_{kind}")(lambda x: x)
    if kind == "jvp":
        function.defjvp(lambda primals, tangents: (function(*primals), factor * tangents[0]))
    else:
        function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (factor * cotangent,))
    return function


def around_constant(constant, use):
    return jax.jit(lambda x: x + use(constant))


def with_rows(rows, wrap=lambda problem: problem):
    return wrap(Minimization(squares, X0, constraints=rows))


# Each list holds operators that all differ.
OPERATORS = {
    "keys": [around_constant(key, jax.random.normal) for key in (*KEYS, jax.random.key(0, impl="rbg"))],
    "constants": [around_constant(value, jnp.sum) for value in (np.ones(2), np.full(2, 2.0), jnp.ones(3), 5, 6)],
    "padding": [lambda x, pad=pad: jnp.pad(x, pad)[:2, :2] for pad in ((1, 0), (0, 1))],
    "slices": [lambda x, at=at: x + x[at] for at in (0, 1, np.int64(-1) + np.array([1, 2]))],
    "modes": [lambda x, m=m: x.at[jnp.array([1, 5])].get(mode=m) for m in ("clip", "fill", "promise_in_bounds")],
    "rounding": [functools.partial(jax.lax.round, rounding_method=way) for way in jax.lax.RoundingMethod],
    "precision": [lambda x, p=p: jnp.dot(x, x, precision=p) for p in ("highest", "high", "default")],
    "axes": [functools.partial(jnp.cumsum, axis=axis) for axis in (0, 1)] + [jnp.flipud, jnp.fliplr, jnp.transpose],
    "transforms": [lambda x, f=f: f(x).real for f in (jnp.fft.fft, jnp.fft.ifft)],
    "loops": [lambda x, r=r: jax.lax.scan(lambda c, y: (c + y, c), x[0], x, reverse=r)[1] for r in FLAGS],
    "rules": [with_rule(kind, factor) for kind in ("jvp", "vjp") for factor in (1.0, 2.0)],
    "rules under jit": [jax.jit(with_rule(kind, factor)) for kind in ("jvp", "vjp") for factor in (1.0, 2.0)],
    "library code": [sets.Simplex().project, sets.PositiveSemidefinite().project, jax.nn.relu, jax.nn.softplus],
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_each_part_of_a_function_counts(kind):
    found, again = ([statement(VariationalInequality(own, X0)) for own in OPERATORS[kind]] for _ in range(2))
    assert list(map(digest, found)) == list(map(digest, again)) and not unreadable_parts(found)
    assert len({int(oracle.checksum()) for oracle in found}) == len(set(map(digest, found))) == len(found)


def test_constraints_and_their_estimates_count():
    listed = [with_rows(rows) for rows in ROWS]
    listed += [with_rows([Constraint(squares, upper=1, estimate=own)], adajax.lagrangian) for own in ESTIMATES]
    assert len({digest(statement(problem)) for problem in listed}) == len(listed)


def test_names_and_printing_are_no_change():
    def loud(x):
        jax.debug.callback(lambda _: None, x)
        return x

    assert not unreadable_parts(statement(VariationalInequality(loud, X0)))
    renamed = (jax.jit(lambda x: jnp.sum(x**2)), jax.jit(squares))
    assert len({digest(statement(Minimization(function, X0))) for function in renamed}) == 1


def test_what_no_trace_shows_is_unreadable():
    own = jax.extend.core.Primitive("own")
    own.def_abstract_eval(lambda x: x)
    refusing = jax.custom_jvp(lambda x: x)
    refusing.defjvp(lambda *_: 1 / 0, symbolic_zeros=True)
    for name, operator in {
        "`pure_callback`": jax.jit(lambda x: jax.pure_callback(np.negative, x, x)),
        "`io_callback`": lambda x: jax.experimental.io_callback(np.negative, x, x),
        "`own`": own.bind,
        "a derivative rule that cannot be traced": refusing,
    }.items():
        assert unreadable_parts(statement(VariationalInequality(operator, X0))) == [name]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_may_close_over_data_and_over_an_instance(kind, wrap):
    def problem(factor):
        return Minimization(wrap(lambda x: squares(with_rule(kind, factor)(x))), X0)

    found = [statement(problem(jnp.full((), factor))) for factor in (1.0, 1.0, 2.0)]
    assert digest(found[0]) == digest(found[1]) != digest(found[2]) and not unreadable_parts(found)
    if wrap is not jax.jit:  # JAX itself loses an outer tracer in a rule under `jit`
        assert not Experiment(problem, adajax.gda(0.1), Options(instances=[1.0, 2.0])).unreadable_parts()


def test_an_ode_is_readable():
    def problem(rate):
        return Minimization(lambda x: squares(odeint(lambda y, _: -rate * y, x, jnp.array([0, 0.1]))), X0)

    found = [statement(problem(rate)) for rate in (1.0, 1.0, 2.0)]
    assert digest(found[0]) == digest(found[1]) != digest(found[2]) and not unreadable_parts(found)


def test_a_changed_rule_is_compiled_again():
    def newton_step(factor):
        problem = VariationalInequality(with_rule("jvp", factor), [1.0, 1.0])
        return adajax.solve(problem, adajax.proximal_point(1.0, inner_steps=1), max_steps=1, tol=0).state.query

    assert_close(newton_step(1.0), [0.5, 0.5])
    assert not np.allclose(newton_step(3.0), 0.5)


def test_a_run_on_a_falling_cone_starts_afresh_on_a_rising_one():
    def run(increasing, resume=None):
        problem = Minimization(lambda x: squares(x - np.array([3, 1, 2])), np.zeros(3), sets.Monotone(increasing))
        return adajax.solve(problem, adajax.gradient_descent(0.25), resume=resume)

    assert_close(run(True, run(False)).params, [2, 2, 2], 1e-3)


def test_a_problem_with_a_callback_always_starts_warm():
    problem = VariationalInequality(lambda x: jax.pure_callback(np.asarray, x, x, vmap_method="sequential"), 1.0)
    run = functools.partial(adajax.solve, problem, adajax.gda(0.5, average=None), max_steps=3, tol=0)
    resumed = run(resume=run())
    assert (resumed.steps, resumed.state.method.count, resumed.params) == (6, 3, 0.5**6)
