"""General constraints, as the user states them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adajax._base import matrices, sparse, trees
from adajax._base.inputs import as_entries, as_floats, as_matrix, is_number_list, is_traced, on_host_if_known
from adajax._base.meshes import lies_on_a_mesh
from adajax._base.players import called
from adajax._base.pytrees import Node, Static, as_static_leaves, restore_static_leaves
from adajax._base.tracing import result_shapes
from adajax._base.trees import PyTree
from adajax.problems.samples import sample_for, stepped
from adajax.sets import Box
from adajax.sets.base import all_leaves, fit_together
from adajax.sets.custom import checked_set
from adajax.sets.geometry import Geometry

NO_BOUND = 1e20  # how files of linear programs write infinity


def without_far_bounds(lower: PyTree, upper: PyTree) -> Box:
    """The box, with each bound of 1e20 or beyond made infinite."""
    box = Box(lower, upper)

    def opened(bound: PyTree, sign: int) -> PyTree:
        xp, bound = on_host_if_known(bound)
        return jax.tree.map(
            lambda leaf: xp.where(sign * leaf >= NO_BOUND, xp.full_like(leaf, sign * np.inf), leaf), bound
        )

    return Box(opened(box.lower, -1), opened(box.upper, 1))


class GeneralConstraint(Node):
    """c(x) must lie in the set `allowed`."""

    _static = ("_form",)
    allowed: Any

    def _set_bounds(self, lower: PyTree, upper: PyTree) -> None:
        self.allowed, self._form = without_far_bounds(lower, upper), "any"
        if not is_traced(self.allowed):
            bounds = fit_together(np, lower=self.lower, upper=self.upper)
            if all_leaves(np, np.equal, *bounds):
                self._form = "equality"
            elif all_leaves(np, lambda low, high: (low == high) | np.isinf(low) | np.isinf(high), *bounds):
                self._form = "one-sided"
        elif lower is None or upper is None:
            self._form = "one-sided"

    @property
    def lower(self) -> PyTree:
        """The lower bounds, with `-inf` where there is none."""
        return self.allowed.lower

    @property
    def upper(self) -> PyTree:
        """The upper bounds, with `inf` where there is none."""
        return self.allowed.upper

    def _values(self, x: PyTree, args: tuple[Any, ...], key: Any = None) -> PyTree:
        raise NotImplementedError

    def _check_fits(self, x: PyTree, name: str) -> None:
        """Raises if it cannot apply to points shaped like `x`."""


class LinearConstraint(GeneralConstraint):
    """lower ≤ Ax ≤ upper. A point that is a pytree is read as one vector.

    Args:
        matrix: The matrix A: dense, SciPy sparse or `BCOO`. It is never made dense. A vector is one row.
        lower: A number, or one for each row. `None`, `-inf` and anything from −1e20 down mean no bound.
        upper: The same for the upper bounds. A row with lower == upper is an equation.

    Examples:
        >>> budget = adajax.LinearConstraint([[1, 1]], upper=1)
        >>> solution = adajax.solve(adajax.Minimization(lambda x: jnp.sum((x - 1) ** 2), [0, 0], constraints=[budget]))
        >>> print(solution.params.round(2), solution.multipliers[0].round(2))
        [0.5 0.5] [1.]
    """

    _data = ("matrix", "allowed")

    def __init__(self, matrix: Any, lower: Any = None, upper: Any = None) -> None:
        matrix = as_entries(matrix, "matrix")
        matrix = _as_row(matrix) if matrix.ndim == 1 else matrix
        has_no_rows = matrix.ndim == 2 and matrix.shape[0] == 0
        self.matrix = np.zeros(matrix.shape, np.float32) if has_no_rows else as_matrix(matrix, "matrix")
        self._set_bounds(_as_row_bounds(lower, "lower"), _as_row_bounds(upper, "upper"))
        for name in ("lower", "upper"):
            if getattr(getattr(self, name), "shape", None) not in ((), (1,), matrix.shape[:1]):
                raise ValueError(
                    f"`{name}` has shapes {trees.describe(getattr(self, name))}, but `matrix` has {matrix.shape[0]} "
                    "rows. Give one number, or one for each row."
                )

    def _check_fits(self, x: PyTree, name: str) -> None:
        if self.matrix.shape[1] != optax.tree.size(x):
            raise ValueError(
                f"The `matrix` of `{name}` has {self.matrix.shape[1]} columns, but the point has "
                f"{optax.tree.size(x)} entries. Give one column for each."
            )

    def _values(self, x: PyTree, args: tuple[Any, ...], key: jax.Array | None = None) -> PyTree:
        return matrices.product(self.matrix, trees.ravel(x)[0])


def _as_row(vector: Any) -> Any:
    if not sparse.is_sparse(vector):
        return vector.reshape(1, vector.size)
    indices = jnp.pad(vector.indices, ((0, 0), (1, 0)))
    return sparse.bcoo(vector.data, indices, (1, *vector.shape))


def _as_row_bounds(bound: Any, name: str) -> Any:
    """A tuple as a list, and a list that is empty or holds arrays as one array. The rest is read as any bounds are."""
    bound = list(bound) if isinstance(bound, tuple) else bound
    is_odd = isinstance(bound, list) and not is_number_list(bound) and not any(item is None for item in bound)
    return as_floats(bound, name) if is_odd else bound


class Constraint(GeneralConstraint):
    """lower ≤ fun(x, *args) ≤ upper, or fun(x, *args) within a set. It receives the problem's `args`.

    Args:
        fun: A smooth JAX function. It may return a number, an array or a pytree, and its multipliers have that shape.
        lower: A number, or a bound for each entry. `None`, `-inf` and anything from −1e20 down mean no bound.
        upper: The same for the upper bounds. An entry with lower == upper is an equation.
        within: A set in place of the bounds. With the identity as `fun`, this intersects the domain with it.
        estimate: `estimate(x, key, *args)`, a minibatch form of `fun`, for the methods that run on `lagrangian`.

    Examples:
        >>> disc = adajax.Constraint(lambda x: x @ x, upper=25)
        >>> problem = adajax.Minimization(lambda x: -3 * x[0] - 4 * x[1], [0, 0], constraints=[disc])
        >>> print(adajax.solve(problem).params.round(2))
        [3. 4.]
    """

    _data = ("_fun", "_estimate", "allowed")

    def __init__(
        self, fun: Any, lower: PyTree = None, upper: PyTree = None, *, within: Any = None, estimate: Any = None
    ) -> None:
        if not callable(fun) or not (estimate is None or callable(estimate)):
            raise TypeError("`fun` and `estimate` must be functions. For a matrix, use `adajax.LinearConstraint`.")
        self._fun, self._estimate = as_static_leaves(fun), as_static_leaves(stepped(estimate))
        if hasattr(lower, "project"):
            raise TypeError("`lower` is a set. Pass it by name, as `within=`.")
        if within is None:
            self._set_bounds(lower, upper)
        elif lower is None and upper is None:
            self.allowed, self._form = checked_set(within, "within"), "any"
        else:
            raise ValueError("A `Constraint` takes bounds or `within`, not both. Make two constraints.")

    def _values(self, x: PyTree, args: tuple[Any, ...], key: jax.Array | None = None) -> PyTree:
        function = self._fun
        if key is not None and self._estimate is not None:
            function, args = self._estimate, (sample_for(self._estimate, key), *args)
        found = called(restore_static_leaves(function), "The `fun` of a `Constraint`", x, *args)
        if isinstance(found, list) and all(np.ndim(item) == 0 and hasattr(item, "dtype") for item in found):
            found = jnp.asarray(found)
        if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in jax.tree.leaves(found)):
            raise TypeError(
                "The `fun` of a `Constraint` must return real numbers, not a comparison. Give the bounds apart."
            )
        return trees.cast(found, trees.working_dtype(x))


def is_constraint(node: Any) -> bool:
    return isinstance(node, GeneralConstraint)


def checked_constraints(constraints: Any, x0: PyTree = None) -> Any:
    """A tuple or a dict of constraints. The multipliers come in the same container."""
    constraints = (constraints,) if is_constraint(constraints) else constraints
    is_named = isinstance(constraints, dict)
    named = dict(enumerate(constraints)) if isinstance(constraints, list | tuple) else constraints
    if not isinstance(named, dict) or not all(map(is_constraint, named.values())):
        raise TypeError(
            "`constraints` must be a list or a dict of `adajax.LinearConstraint` and `adajax.Constraint`. "
            "Pass a set as the `domain`, or as `adajax.Constraint(lambda x: x, within=the_set)`."
        )
    for name, constraint in named.items() if x0 is not None else ():
        constraint._check_fits(x0, f"constraints[{name!r}]")
    return dict(constraints) if is_named else tuple(constraints)


def zero_multipliers(constraints: Any, x0: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Zeros in the shapes of the constraints' values."""
    # A function may need the values of its `args`. Only an array on a mesh must be an argument, to change its axes.
    known_args = jax.tree.map(lambda leaf: leaf if lies_on_a_mesh(leaf) else Static(leaf), args)

    def zeros(constraint: Any) -> PyTree:
        if isinstance(constraint, LinearConstraint):
            return np.zeros(constraint.matrix.shape[0], trees.working_dtype(x0))
        shapes = result_shapes(lambda x, args: constraint._values(x, restore_static_leaves(args)), x0, known_args)
        found = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        Geometry(constraint.allowed).check_fits(found)
        return found

    return jax.tree.map(zeros, constraints, is_leaf=is_constraint)
