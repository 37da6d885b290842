import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adajax
from adajax import sets

from helpers import assert_close, flat, scanned, update

pytestmark = pytest.mark.usefixtures("x64")
norm = np.linalg.norm


def one_step(method, operator, z, **extra):
    z_next, state = jax.jit(lambda z: update(method, operator, z, method.init(z), **extra))(z)
    assert not hasattr(state, "inner_solves") or state.inner_solves.failures == 0
    return flat(z_next) - flat(z)


class Game:
    """A quadratic game with players of different sizes, the first a dict."""

    def __init__(self, rows, columns, curved=1):
        rng = np.random.default_rng(0)
        self.b, self.hx, self.hy = (
            rng.normal(size=(rows, columns)),
            *(curved * rng.uniform(1, 2, n) for n in (rows, columns)),
        )
        self.z = {"w": rng.normal(size=rows)}, rng.normal(size=columns)
        self.operator = adajax.game_gradient(
            lambda x, y: x["w"] @ self.b @ y + self.hx @ x["w"] ** 2 / 2 - self.hy @ y**2 / 2
        )
        self.jacobian = np.block([[np.diag(self.hx), self.b], [-self.b.T, np.diag(self.hy)]])
        self.g = self.jacobian @ flat(self.z)
        self.gx, self.gy = self.g[:rows], -self.g[rows:]

    def step(self, method):
        return one_step(method, self.operator, self.z)

    def proximal_step(self, eta):
        return -np.linalg.solve(self.jacobian + np.eye(len(self.g)) / eta, self.g)


SIZES = pytest.mark.parametrize("sizes", [(3, 2), (70, 90)], ids=["dense", "matrix-free"])


@SIZES
@pytest.mark.parametrize("build", [adajax.proximal_point, adajax.game_newton])
def test_implicit_steps_on_a_quadratic_game(build, sizes):
    game = Game(*sizes)
    assert_close(game.step(build(50.0)), game.proximal_step(50.0), 1e-7)


@SIZES
def test_competitive_gradient(sizes):
    game, eta = Game(*sizes), 0.3
    dx = -eta * np.linalg.solve(np.eye(sizes[0]) + eta**2 * game.b @ game.b.T, game.gx + eta * game.b @ game.gy)
    assert_close(game.step(adajax.competitive_gradient(eta)), (dx, eta * (game.gy + game.b.T @ dx)), 1e-9)
    bilinear = Game(*sizes, curved=0)
    assert_close(bilinear.step(adajax.competitive_gradient(eta)), bilinear.proximal_step(eta), 1e-9)


@SIZES
def test_cubic_competitive_gradient_meets_both_equations(sizes):
    game = Game(*sizes)
    dx, dy = np.split(game.step(adajax.cubic_competitive_gradient(3.0)), sizes[:1])
    assert norm(game.gx + game.b @ dy + 1.5 * norm(dx) * dx) < 1e-8 * norm(game.g)
    assert norm(game.gy + game.b.T @ dx - 1.5 * norm(dy) * dy) < 1e-8 * norm(game.g)


@SIZES
def test_follow_the_ridge(sizes):
    game = Game(*sizes)
    dy = 0.2 * game.gy + 0.1 * (game.b.T @ game.gx) / -game.hy
    assert_close(game.step(adajax.follow_the_ridge(0.1, follower_rate=0.2)), (-0.1 * game.gx, dy), 1e-9)


def test_consensus():
    game = Game(3, 2)
    assert_close(game.step(adajax.consensus(0.1, gamma=0.5)), -0.1 * (game.g + 0.5 * game.jacobian.T @ game.g), 1e-10)
    assert (
        norm(flat(scanned(adajax.consensus(0.3), adajax.game_gradient(jnp.multiply), (1.0, 1.0), 100)[1])[99::100])
        < 1e-8
    )


@pytest.mark.parametrize("eta", [0.1, 1000.0])
def test_proximal_point_contracts_exactly_on_xy(eta):
    x, y = scanned(adajax.proximal_point(eta), adajax.game_gradient(jnp.multiply), (jnp.ones(()),) * 2, 3)[1]
    np.testing.assert_allclose(x**2 + y**2, 2 / (1 + eta**2) ** np.arange(1, 4), rtol=1e-6)


def test_proximal_point_on_a_domain_with_a_long_step():
    game = adajax.problems.matrix_game(np.random.default_rng(0).normal(size=(4, 6)))
    step = one_step(adajax.proximal_point(30.0, domain=game.domain), game.operator, game.x0)
    z = tuple(np.split(flat(game.x0) + step, [4]))
    assert_close(z, game.domain.project(jax.tree.map(lambda a, g: a - 30 * g, game.x0, game.operator(z))), 1e-8)


@pytest.mark.parametrize("size", [4, 100])
def test_newton(size):
    rng = np.random.default_rng(0)
    a, x = rng.normal(size=(2 * size, size)) / size**0.5, rng.normal(size=size)

    def loss(x):
        return jnp.cosh(a @ x).sum()

    hessian, gradient = a.T @ (np.cosh(a @ x)[:, None] * a), a.T @ np.sinh(a @ x)
    step = one_step(adajax.newton(0.5, damping=2), jax.grad(loss), x, value_fn=loss)
    assert_close(step, -0.5 * np.linalg.solve(hessian + 2 * np.eye(size), gradient), 1e-9)


def test_newton_converges_quadratically():
    def loss(x):
        return jnp.sum(jnp.exp(x) - x)

    errors = np.abs(scanned(adajax.newton(), jax.grad(loss), jnp.full(1, 0.5), 4, value_fn=loss)[1][:, 0])
    np.testing.assert_allclose(errors[1:] / errors[:-1] ** 2, 0.5, atol=0.03)


@pytest.mark.parametrize("size", [5, 100])
@pytest.mark.parametrize("hard", [False, True])
def test_the_cubic_step_is_the_global_minimum(size, hard):
    """The conditions of Nesterov and Polyak: (H + λI)s = −g and H + λI ⪰ 0, for λ = M‖s‖/2."""
    rng = np.random.default_rng(0)
    basis, spectrum = np.linalg.qr(rng.normal(size=(size, size)))[0], np.r_[-2, np.linspace(-1, 3, size - 1)]
    hessian, g = basis * spectrum @ basis.T, basis @ (np.r_[not hard, np.ones(size - 1)] / size)

    def loss(x):
        return g @ x + x @ hessian @ x / 2

    s = one_step(adajax.cubic_newton(1.5), jax.grad(loss), np.zeros(size), value_fn=loss)
    assert norm(g + hessian @ s + 0.75 * norm(s) * s) < 1e-7
    assert 0.75 * norm(s) >= 2 - 1e-7


@pytest.mark.parametrize("regularization", [None, 1.0])
def test_cubic_newton_leaves_a_saddle_and_never_climbs(regularization):
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2) + (x[0] ** 2 - 1) ** 2

    points = scanned(adajax.cubic_newton(regularization), jax.grad(loss), jnp.zeros(2), 80, value_fn=loss)[1]
    values = np.r_[1, jax.vmap(loss)(points)]
    assert np.all(np.diff(values) <= 1e-15) and values[-1] < 1e-20


def test_cubic_newton_agrees_with_scipy():
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    solution = adajax.solve(adajax.Minimization(loss, [-1.2, 1]), adajax.cubic_newton(), tol=1e-9)
    assert_close(solution.params, scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1], tol=1e-12).x, 1e-4)


@pytest.mark.optimized
@pytest.mark.parametrize(
    "name",
    [
        "newton",
        "cubic_newton",
        "proximal_point",
        "game_newton",
        "competitive_gradient",
        "cubic_competitive_gradient",
        "consensus",
        "follow_the_ridge",
    ],
)
def test_100_000_parameters_take_linear_memory(name):
    z, method = (jnp.linspace(0, 1, 60_000), jnp.linspace(1, 0, 40_000)), getattr(adajax, name)(0.1)

    def saddle(x, y, sign=-1):
        return x @ x + sign * y @ y + jnp.diff(x)[:40_000] @ y / 2

    loss = {"value_fn": lambda z: saddle(*z, 1)} if name in ("newton", "cubic_newton") else {}
    operator = jax.grad(loss["value_fn"]) if loss else adajax.game_gradient(saddle)
    compiled = jax.jit(lambda z: update(method, operator, z, method.init(z), **loss)).lower(z).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * 100_000
    moved, state = compiled(z)
    assert norm(flat(moved)) < norm(flat(z))
    assert name == "consensus" or state.inner_solves.failures == 0


def test_a_missed_inner_solve_shows_in_the_state_and_the_result():
    solution = adajax.solve(adajax.problems.nesterov_worst(200), adajax.newton(inner_steps=3), max_steps=4)
    assert solution.status == adajax.Status.INNER_SOLVE_FAILED and solution.inner_failures == 4
    assert solution.state.method.inner_solves.residual > 1e-3
    assert "inner_steps" in repr(solution)


@pytest.mark.parametrize(
    ("method", "needed"),
    [
        (adajax.newton(), "value_fn"),
        (adajax.cubic_newton(), "value_fn"),
        (adajax.proximal_point(1), "operator_fn"),
        (adajax.competitive_gradient(1), "operator_fn"),
        (adajax.auto_bilinear(), "operator_fn"),
    ],
)
def test_a_missing_function_is_a_clear_error(method, needed):
    z = jnp.ones(2), jnp.ones(3)
    with pytest.raises(ValueError, match=f"needs `{needed}`"):
        method.update(z, method.init(z), z)


def test_a_problem_with_a_domain_is_refused():
    with pytest.raises(ValueError, match="no constrained form"):
        adajax.solve(adajax.Minimization(jnp.sum, [1.0], sets.Box(0, 1)), adajax.newton())
