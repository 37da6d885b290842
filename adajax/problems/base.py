"""The three kinds of problem."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax import penalties
from adajax._base import trees
from adajax._base.host_data import copied
from adajax._base.inputs import as_data, as_float_tree, as_number, check_choice, require_finite
from adajax._base.meshes import on_auto_axes
from adajax._base.players import as_objective
from adajax._base.precision import highest_unless_set
from adajax._base.pytrees import Node, Static, as_static_leaves, restore_static_leaves
from adajax._base.tracing import is_library_object
from adajax._base.trees import PyTree, Scalar
from adajax.penalties.composite import geometry_of
from adajax.penalties.custom import as_penalty
from adajax.penalties.parts import where_finite
from adajax.problems.constraints import checked_constraints, without_far_bounds
from adajax.problems.samples import check_step_is_keyword_only, stepped
from adajax.sets import Box, Product
from adajax.sets.base import Set
from adajax.sets.custom import checked_set
from adajax.sets.geometry import Geometry


class Known(NamedTuple):
    """What is known about a ready-made problem. A field is None where nothing is.

    Attributes:
        solution: A solution.
        value: The value there.
        lipschitz: β, the Lipschitz constant of the operator, or an upper bound on it.
        strong_monotonicity: μ, or a lower bound on it.
    """

    solution: PyTree = None
    value: Any = None
    lipschitz: Any = None
    strong_monotonicity: Any = None


class Problem(Node):
    """What every problem offers. A subclass may override any of the four methods, and `solve` then uses its own.

    Attributes:
        x0: The start, with all leaves in the widest of their float types, and at least float32.
        domain: The set.
        penalty: The penalty, or None. For a game it is the product of the players' penalties.
        constraints: The general constraints, or None.
    """

    _data = ("x0", "domain", "_args", "_fun", "_estimate", "_aux", "_penalty", "_lower_bound", "_constraints")
    _static: ClassVar[tuple[str, ...]] = ("_facts",)
    _is_smooth = True  # it counts only for a ready-made problem
    _kind: ClassVar[str]
    _fun_name: ClassVar[str] = "fun"
    _first_player_maximizes: ClassVar[bool] = False

    def __init__(
        self,
        fun: Any,
        x0: PyTree,
        domain: Set,
        args: Any,
        estimate: Any,
        has_aux: bool,
        penalty: Any,
        lower_bound: Any = None,
        constraints: Any = None,
    ) -> None:
        for name, function in ((self._fun_name, fun), ("estimate", estimate)):
            if not (callable(function) or (function is None and (fun, estimate) != (None, None))):
                raise TypeError(f"`{name}` must be a function, got {type(function).__name__}.")
        if optax.tree.size(x0) == 0:
            raise ValueError("`x0` has no entries. Give a start with at least one.")
        dtype = trees.working_dtype(x0)
        self.x0 = jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), x0)
        if constraints is not None and type(domain) is Box:
            domain = without_far_bounds(domain.lower, domain.upper)
        self.domain = domain
        self._penalty = None if penalty is None else as_penalty(penalty)
        self._lower_bound = None if lower_bound is None else as_number(lower_bound, "lower_bound", minimum=-np.inf)
        self._constraints = None if constraints is None else checked_constraints(constraints, self.x0)
        self._geometry().check_fits(self.x0)
        self.domain = domain if self._penalty is None else where_finite(domain, self._penalty, self.x0)
        if penalty is not None and self._overrides("value"):
            raise TypeError("A problem that overrides `value` cannot take a `penalty`. Pass the loss as `fun` instead.")
        self._args = as_static_leaves(as_data(args if isinstance(args, tuple) else (args,), "args"))
        check_step_is_keyword_only(estimate, 2 + isinstance(self, MinMax) + len(self._args))
        estimate = stepped(estimate)
        self._fun, self._estimate = as_static_leaves(fun), as_static_leaves(estimate)
        self._aux = None
        if check_choice(has_aux, "has_aux", (False, True)):
            given = (self._fun_name, fun), ("estimate", estimate)
            self._fun, self._estimate = (self._part_of(name, function, 0) for name, function in given)
            self._aux = self._part_of(*given[fun is None], 1)
        self._facts: Callable[[Any], Known] | None = None

    @property
    def args(self) -> tuple[Any, ...]:
        """The data that the problem's function receives."""
        return restore_static_leaves(self._args)

    def __getattr__(self, name: str) -> Any:
        # Not a property, which would stop a subclass from using this name for an attribute of its own.
        if name in ("penalty", "constraints"):
            return vars(self)[f"_{name}"]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    @on_auto_axes
    @jax.default_matmul_precision("highest")
    def known(self) -> Known:
        """The solution and constants of a ready-made problem, computed when asked for."""
        return Known() if self._facts is None else self._facts(self)

    def operator(self, x: PyTree) -> PyTree:
        """F(x): the gradient, a game's (∇ₓf, −∇ᵧf), or the operator of a variational inequality.

        Args:
            x: A point shaped like the start.
        """
        x = self._as_point(x)
        if not self._overrides("value") or self._overrides("operator") or isinstance(self, VariationalInequality):
            return self._evaluate(x)[1]
        return self._call(lambda *point: self.value(point if isinstance(self, MinMax) else point[0]), "value", x, ())[1]

    def value(self, x: PyTree) -> jax.Array:
        """The objective, with the penalty. It is NaN for a variational inequality, which has none.

        Args:
            x: A point shaped like the start.
        """
        x = self._as_point(x)
        loss = self._evaluate(x)[0]
        if loss is None:
            return jax.device_put(np.array(np.nan, trees.working_dtype(self.x0)))
        return loss + penalty_term(self._geometry(), x, isinstance(self, MinMax), self._first_player_maximizes)

    @jax.default_matmul_precision("highest")
    def gap(self, x: PyTree) -> jax.Array:
        """The largest ⟨F(x), x − y⟩ over the points y of the domain. It bounds the error at x from above.

        With a penalty h, it is the largest ⟨F(x), x − y⟩ + h(x) − h(y), or the bound that `lower_bound` allows.

        Args:
            x: A point of the domain.
        """
        self._refuse_constraints("gap")
        loss = None if self._lower_bound is None else self._loss(x)
        return self._geometry().gap(self._as_point(x), self._as_point(self.operator(x)), loss)

    @jax.default_matmul_precision("highest")
    def residual(self, x: PyTree) -> jax.Array:
        """‖x − P(x − F(x))‖, which is 0 at a solution. With a penalty, P is its proximal map.

        Args:
            x: A point of the domain.
        """
        self._refuse_constraints("residual")
        return self._geometry().residual(self._as_point(x), self._as_point(self.operator(x)))

    def _geometry(self) -> Geometry:
        if (assigned := {"penalty", "constraints"} & vars(self).keys()) and is_library_object(self):
            raise AttributeError(f"A problem's `{min(assigned)}` cannot be assigned. Build a new problem with it.")
        return geometry_of(self.domain, self._penalty, self._lower_bound)

    def _refuse_constraints(self, name: str) -> None:
        if self._constraints:
            raise ValueError(
                f"Under `constraints` a point has its `{name}` only together with multipliers. Read `solution.{name}`"
                + ("." if name == "regrets" else f", or call `adajax.lagrangian(problem).{name}((x, multipliers))`.")
            )

    def _loss(self, x: PyTree) -> Any:
        return self.value(x) if self._penalty is None else self._evaluate(self._as_point(x))[0]

    def _overrides(self, name: str) -> bool:
        return not is_library_object(getattr(self, name))

    def _knowing(self, facts: Callable[[Any], Known]) -> Self:
        self._facts = facts
        return self

    def _as_point(self, x: PyTree) -> PyTree:
        x = trees.cast(as_float_tree(x, "x"), trees.working_dtype(self.x0))
        if not trees.same_shapes(x, self.x0):
            raise ValueError(f"`x` has shapes {trees.describe(x)}. Give it the start's, {trees.describe(self.x0)}.")
        return x

    @highest_unless_set()
    def _evaluate(self, x: PyTree) -> tuple[jax.Array | None, PyTree]:
        """The value of the function that the problem was built from, if it has values, and its operator."""
        if self._fun is None:
            raise ValueError(f"This needs the exact `{self._fun_name}`, but the problem has only an `estimate`.")
        # A user's function is written for the axes of the user's mesh, and ours for automatic ones.
        return (Problem._called if self._facts is None else on_auto_axes(Problem._called))(self, x)

    def _called(self, x: PyTree) -> tuple[jax.Array | None, PyTree]:
        found = self._call(restore_static_leaves(self._fun), self._fun_name, x, copied(self.args))
        return trees.cast(found, trees.working_dtype(x))

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        raise NotImplementedError

    @staticmethod
    def _part_of(name: str, function: Any, index: int) -> Any:
        return part_of(name, function, index)

    @staticmethod
    def _size_of(value: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        """What a relative tolerance is a fraction of."""
        return jnp.abs(value)

    @staticmethod
    def _term_sums(sizes: PyTree, args: tuple[Any, ...]) -> PyTree:
        """|J|·sizes + |b| if the operator is known to be Jx + b, or else None."""
        return None

    @staticmethod
    def _float32_copy(args: tuple[Any, ...]) -> PyTree:
        """For an affine F, data from which `_change_in_float32` is cheaper than F and less precise, or None."""
        return None

    @classmethod
    def _change_in_float32(cls, copy: PyTree, move: PyTree) -> PyTree:
        """F(x + move) − F(x)."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self._kind} over {type(self.domain).__name__}, with a point of shapes {trees.describe(self.x0)}"


def penalty_term(geometry: Geometry, x: PyTree, is_game: bool, first_player_maximizes: bool) -> Scalar:
    """What the penalty adds to the value. Each player of a game pays its own, so the maximiser's is subtracted."""
    if not (is_game and geometry.has_penalty):
        return geometry.penalty_at(x)
    first, second = (
        trees.scalar(geometry.penalty_at(part), x) for part in ((x[0], optax.MaskedNode()), (optax.MaskedNode(), x[1]))
    )
    return second - first if first_player_maximizes else first - second


def part_of(name: str, function: Any, index: int) -> Any:
    """The function that gives one item of the pair that `function` returns."""
    if function is None:
        return None
    return jax.tree_util.Partial(_item, Static(name), as_static_leaves(function), Static(index))


def _item(name: str, function: Any, index: int, *args: Any) -> PyTree:
    pair = function(*args)
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(
            f"`has_aux=True`, but `{name}` returned shapes {trees.describe(pair)}. Return a pair (result, aux)."
        )
    return pair[index]


def checked_start(x0: PyTree, name: str) -> PyTree:
    return require_finite(as_float_tree(x0, name), name)


class Minimization(Problem):
    """Minimise `fun(x, *args)` over the domain.

    Args:
        fun: The objective, which returns one number. It may be None if there is an `estimate`, but then nothing
            is certified.
        x0: The start, which may be any pytree of arrays. It need not be feasible.
        domain: The set that x must lie in. By default there is no constraint.
        args: A tuple of data for `fun`.
        estimate: `estimate(x, key, *args)`, a noisy or minibatch form of `fun`. Methods then see only this. If it has
            a keyword-only `step` with no default, it also gets the number of the sample, which counts from 0.
        has_aux: Whether `fun` and `estimate` return a pair (value, aux). Any pytree of arrays can be the aux. A run
            reports it at the answer, in `solution.aux` and `history.aux`.
        penalty: A convex term to add to `fun`, such as `penalties.L1(0.1)`. It need not be smooth.
        lower_bound: A number that `fun` itself is known never to go below, such as 0 for a squared error. With a
            norm as the penalty, it gives the run a gap although the domain is unbounded.
        constraints: A list of `LinearConstraint` and `Constraint`, or a dict of them by name. Unlike the domain,
            they hold only at the end of a run, and only within the tolerance.

    Examples:
        >>> problem = adajax.Minimization(lambda x, c: jnp.sum((x - c) ** 2), [0, 0], sets.Ball(5), ([6, 8],))
        >>> print(adajax.solve(problem).params.round(3))
        [3. 4.]
    """

    _kind = "Minimization"

    def __init__(
        self,
        fun: Any,
        x0: PyTree,
        domain: Any = None,
        args: Any = (),
        *,
        estimate: Any = None,
        has_aux: bool = False,
        penalty: Any = None,
        lower_bound: Any = None,
        constraints: Any = None,
    ) -> None:
        start = checked_start(x0, "x0")
        super().__init__(fun, start, checked_set(domain), args, estimate, has_aux, penalty, lower_bound, constraints)

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        return jax.value_and_grad(lambda x: as_objective(function(x, *args), name))(x)


class LinearFit(Minimization):
    """A ready-made fit whose first datum holds its features. A feature whose weight is 0 has no effect on its value."""

    @staticmethod
    def _on_columns(args: tuple[Any, ...], indices: jax.Array) -> tuple[Any, ...]:
        """The data of the same fit to these features alone."""
        return jnp.asarray(args[0])[:, indices], *args[1:]


class MinMax(Problem):
    """Find a saddle point of `fun(x, y, *args)`: x minimises and y maximises. A point is the pair `(x, y)`.

    Args:
        fun: The function, which returns one number. It may be None if there is an `estimate`.
        x0: The start of the minimising player, which may be any pytree of arrays.
        y0: The start of the maximising player.
        x_domain: The set that x must lie in. By default there is no constraint.
        y_domain: The set that y must lie in.
        args: A tuple of data for `fun`.
        estimate: `estimate(x, y, key, *args)`, a noisy or minibatch form of `fun`. Methods then see only this.
        has_aux: Whether `fun` and `estimate` return a pair (value, aux). Any pytree of arrays can be the aux. A run
            reports it at the answer, in `solution.aux` and `history.aux`.
        x_penalty: A convex term in x that is added to `fun`.
        y_penalty: A convex term in y that is subtracted from `fun`.
        constraints: General constraints on the pair `(x, y)`, which both players share, as in a `Game`.

    Examples:
        >>> x, y = adajax.solve(adajax.MinMax(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0)).params
        >>> print(x.round(2), y.round(2))
        1.0 2.0
    """

    _kind = "MinMax"

    def __init__(
        self,
        fun: Any,
        x0: PyTree,
        y0: PyTree,
        x_domain: Any = None,
        y_domain: Any = None,
        args: Any = (),
        *,
        estimate: Any = None,
        has_aux: bool = False,
        x_penalty: Any = None,
        y_penalty: Any = None,
        constraints: Any = None,
    ) -> None:
        start = checked_start(x0, "x0"), checked_start(y0, "y0")
        domain = Product((checked_set(x_domain, "x_domain"), checked_set(y_domain, "y_domain")))
        pair = tuple(
            p if p is None else as_penalty(p, name) for p, name in ((x_penalty, "x_penalty"), (y_penalty, "y_penalty"))
        )
        penalty = None if pair == (None, None) else penalties.Product(pair)
        super().__init__(fun, start, domain, args, estimate, has_aux, penalty, constraints=constraints)

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        value, (gx, gy) = jax.value_and_grad(lambda z: as_objective(function(*z, *args), name))(x)
        return value, (gx, optax.tree.scale(-1, gy))


class VariationalInequality(Problem):
    """Find x in the domain with ⟨F(x), y − x⟩ ≥ 0 for every y in it, where F(x) = `operator(x, *args)`.

    Args:
        operator: The function F, whose result is shaped like x. It may be None if there is an `estimate`.
        x0: The start, which may be any pytree of arrays. It need not be feasible.
        domain: The set that x must lie in. By default there is no constraint, and a solution is a zero of F.
        args: A tuple of data for `operator`.
        estimate: `estimate(x, key, *args)`, a noisy form of `operator`. Methods then see only this.
        has_aux: Whether `operator` and `estimate` return a pair (F(x), aux), as for a `Minimization`.
        penalty: A convex h, which makes the inequality ⟨F(x), y − x⟩ + h(y) − h(x) ≥ 0.
        constraints: General constraints, as for a `Minimization`. Both x and y must meet them.

    Examples:
        >>> problem = adajax.VariationalInequality(lambda x: x - jnp.array([2, -1]), [1, 1], sets.NonNegative())
        >>> print(adajax.solve(problem).params.round(3))
        [2. 0.]
    """

    _kind = "VariationalInequality"
    _fun_name = "operator"

    def __init__(
        self,
        operator: Any,
        x0: PyTree,
        domain: Any = None,
        args: Any = (),
        *,
        estimate: Any = None,
        has_aux: bool = False,
        penalty: Any = None,
        constraints: Any = None,
    ) -> None:
        start = checked_start(x0, "x0")
        super().__init__(operator, start, checked_set(domain), args, estimate, has_aux, penalty, None, constraints)

    @staticmethod
    def _call(function: Any, name: str, x: PyTree, args: tuple[Any, ...]) -> tuple[Any, PyTree]:
        g = function(x, *args)
        if isinstance(g, list | tuple) and isinstance(x, jax.Array | np.ndarray):
            g = jnp.asarray(g)
        if not trees.same_shapes(g, x):
            raise ValueError(
                f"`{name}` turned a point of shapes {trees.describe(x)} into {trees.describe(g)}. "
                "It must return the structure and shapes of its input."
            )
        return None, as_float_tree(g, name)


def check_problem(problem: Any, name: str = "problem") -> Problem:
    if isinstance(problem, Problem):
        return problem
    remedy = "Call it first, or wrap an objective in" if callable(problem) else "Build one with"
    raise TypeError(
        f"`{name}` must be a problem, got {type(problem).__name__}. "
        f"{remedy} `adajax.Minimization`, `MinMax`, `Game` or `VariationalInequality`."
    )
