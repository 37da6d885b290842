"""Every dense factorisation that compiled code makes. On a CPU, each call of LAPACK gets one matrix.

In jaxlib 0.10, a call with a batch of matrices hands them to the thread pool and waits, from a thread of that pool.
As many such calls at once as there are threads wait for ever. A call with one matrix waits for nothing.

JAX cannot transpose a custom batching rule, so each derivative is written here in terms of the factors.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adajax._base.varying import vary_alike


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, which `vmap` turns into a loop on a CPU. It has no reverse derivative."""

    @jax.custom_batching.custom_vmap
    def single(*arrays: jax.Array) -> Any:
        return function(*arrays)

    @single.def_vmap
    def batched(size: int, are_batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        stacks = [
            a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in zip(arrays, are_batched, strict=True)
        ]
        found = jax.lax.platform_dependent(
            *stacks, cpu=lambda *stacks: jax.lax.map(lambda own: single(*own), stacks), default=jax.vmap(function)
        )
        return found, jax.tree.map(lambda _: True, found)

    return single


def _for_each_matrix(function: Callable[[jax.Array], Any], matrices: jax.Array) -> Any:
    """NaN for a matrix that is not finite, on which LAPACK can loop for ever."""

    def of_finite(matrix: jax.Array) -> Any:
        is_finite = jnp.isfinite(matrix)
        found = function(jnp.where(is_finite, matrix, 0))
        return jax.tree.map(lambda part: jnp.where(is_finite.all(), part, jnp.nan), found)

    mapped = one_at_a_time(of_finite)
    for _ in matrices.shape[:-2]:
        mapped = jax.vmap(mapped)
    return mapped(matrices)


def product(*factors: jax.Array) -> jax.Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def symmetric(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.mT) / 2


def _inverse_differences(values: jax.Array) -> jax.Array:
    """1/(vⱼ − vᵢ), with 0 on the diagonal."""
    identity = jnp.eye(values.shape[-1], dtype=values.dtype)
    identity = identity.reshape((1,) * (values.ndim - 1) + identity.shape)
    return 1 / (values[..., None, :] - values[..., :, None] + identity) - identity


@jax.custom_jvp
def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of the symmetric part, in rising order, and its eigenvectors as columns."""
    return _for_each_matrix(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices)


@eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    rotated = product(vectors.mT, symmetric(tangents[0]), vectors)
    return (values, vectors), (jnp.linalg.diagonal(rotated), product(vectors, _inverse_differences(values) * rotated))


@jax.custom_jvp
def svd(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin factors U, S and Vᵀ, with the singular values in falling order."""
    return _for_each_matrix(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)), matrices)


@svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (move,), (u, values, vt) = tangents, svd(*primals)
    rotated = product(u.mT, move, vt.mT)
    spread = 2 * _inverse_differences(values**2)
    du = product(u, spread * symmetric(rotated * values[..., None, :]))
    dvt = product((spread * symmetric(values[..., :, None] * rotated)).mT, vt)
    # The longer side's vectors also turn out of their span.
    inverses = jnp.where(values == 0, 0, 1 / jnp.where(values == 0, 1, values))
    if move.shape[-2] > move.shape[-1]:
        du += (product(move, vt.mT) - product(u, rotated)) * inverses[..., None, :]
    if move.shape[-2] < move.shape[-1]:
        dvt += inverses[..., :, None] * (product(u.mT, move) - product(rotated, vt))
    return (u, values, vt), (du, jnp.linalg.diagonal(rotated), dvt)


@jax.custom_jvp
def singular_values(matrices: jax.Array) -> jax.Array:
    return _for_each_matrix(functools.partial(jnp.linalg.svd, compute_uv=False), matrices)


@singular_values.defjvp
def _singular_values_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    u, values, vt = svd(*primals)
    return values, jnp.linalg.diagonal(product(u.mT, tangents[0], vt.mT))


def spectral_norm(matrix: jax.Array) -> jax.Array:
    return singular_values(matrix)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def pinv(matrix: jax.Array, rtol: float | None = None) -> jax.Array:
    """The pseudo-inverse, without the singular values below `rtol` times the largest."""
    return _for_each_matrix(functools.partial(jnp.linalg.pinv, rtol=rtol), matrix)


@pinv.defjvp
def _pinv_jvp(rtol: float | None, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """At a constant rank (Golub and Pereyra, 1973)."""
    (matrix,), (move,) = primals, tangents
    inverse = pinv(matrix, rtol)
    off_the_range = move.mT - product(move.mT, matrix, inverse)
    off_the_rows = move.mT - product(inverse, product(matrix, move.mT))
    change = product(inverse, product(inverse.mT, off_the_range)) + product(off_the_rows, product(inverse.mT, inverse))
    return inverse, change - product(inverse, product(move, inverse))


@jax.custom_jvp
def orthonormal_basis(columns: jax.Array) -> jax.Array:
    """Q of the QR factorisation of a tall matrix. Its derivative is that of the span: it has no part inside it."""
    return _for_each_matrix(lambda matrix: jnp.linalg.qr(matrix)[0], columns)


@orthonormal_basis.defjvp
def _orthonormal_basis_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (move,), basis = tangents, orthonormal_basis(*primals)
    across = move - product(basis, product(basis.mT, move))
    return basis, product(across, pinv(product(basis.mT, *primals)))


def solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The x with matrix @ x = vector. It is not finite if the matrix is singular."""
    return jax.lax.custom_linear_solve(
        functools.partial(product, matrix),
        vector,
        lambda _, vector: solve_without_derivative(matrix, vector),
        lambda _, vector: solve_without_derivative(matrix.T, vector),
    )


def solve_without_derivative(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return one_at_a_time(_eliminate)(*jax.lax.stop_gradient((matrix, vector)))


def _eliminate(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """With the vector as a last column, the factorisation also permutes it and solves with L.

    A row of zeros keeps the matrix square, since a GPU factorises any other batch one matrix after another.
    """
    factors = jax.lax.linalg.lu(jnp.pad(jnp.column_stack([matrix, vector]), ((0, 1), (0, 0))))[0][:-1]
    return jax.lax.linalg.triangular_solve(factors[:, :-1], factors[:, -1:], left_side=True)[:, 0]


def inverse_form(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """RA⁻¹Rᵀ for a positive definite A, with no derivative. It is NaN for any other."""

    def halved(matrix: jax.Array, rows: jax.Array) -> jax.Array:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.lax.linalg.triangular_solve(factor, rows.T, left_side=True, lower=True)

    half = one_at_a_time(halved)(*jax.lax.stop_gradient((matrix, rows)))
    return product(half.T, half)


def solve_tiny(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """For about ten unknowns, by elimination without pivoting, which is safe if the symmetric part is definite.

    A batch then takes each step together, which is far faster than a call of LAPACK for each matrix.
    """
    places = jnp.arange(len(vector), dtype=jnp.int32)

    def cleared(rows: jax.Array, place: jax.Array) -> tuple[jax.Array, None]:
        pivot_row = rows[place] / rows[place, place]
        return jnp.where((places == place)[:, None], pivot_row[None], rows - jnp.outer(rows[:, place], pivot_row)), None

    return jax.lax.scan(cleared, jnp.column_stack([matrix, vector]), places)[0][:, -1]


def lu_of_transpose(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The packed factors of the transpose and the order of its rows, with no derivative."""

    def by_columns(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        """LAPACK keeps a matrix by columns, so transposes save XLA a copy at every call."""
        packed, pivots, _ = jax.lax.linalg.lu(matrix.T)
        return packed.T, pivots

    packed, pivots = one_at_a_time(by_columns)(jax.lax.stop_gradient(matrix))
    places = jnp.arange(len(pivots), dtype=pivots.dtype)

    # JAX's own loop would run for each matrix of a batch, and take longer than the factorisation.
    def undo(order: jax.Array, swap: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        place, pivot = swap
        return jnp.where(order == place, pivot, jnp.where(order == pivot, place, order)), None

    return packed, jax.lax.scan(undo, vary_alike(places, pivots), (places, pivots), reverse=True)[0]


def lu_solvers(matrix: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]:
    """B ↦ A⁻¹B and C ↦ CA⁻¹, for one matrix outside `vmap`. They have no derivative, and a singular A gives NaN."""
    packed, order = lu_of_transpose(matrix.T)
    substitute = functools.partial(jax.lax.linalg.triangular_solve, packed.T)

    def from_the_left(columns: jax.Array) -> jax.Array:
        return substitute(substitute(columns[order], left_side=True, lower=True, unit_diagonal=True), left_side=True)

    def from_the_right(rows: jax.Array) -> jax.Array:
        return jnp.zeros_like(rows).at[:, order].set(substitute(substitute(rows), lower=True, unit_diagonal=True))

    return from_the_left, from_the_right


def refined_solve(matrix: jax.Array, factors: tuple[jax.Array, jax.Array], vector: jax.Array) -> jax.Array:
    """The x with matrix @ x = vector, from the factors of a nearby matrix, refined once. Derivatives need symmetry."""

    def solved(_: Any, vector: jax.Array) -> jax.Array:
        return nudged_solve(matrix, factors, vector, vector)

    return jax.lax.custom_linear_solve(functools.partial(product, matrix), vector, solved, symmetric=True)


def nudged_solve(
    matrix: jax.Array, factors: tuple[jax.Array, jax.Array], vector: jax.Array, nudged: jax.Array
) -> jax.Array:
    """The same with no derivative. The first solve is for `nudged`, which decides what the matrix leaves open."""

    def refined(matrix: jax.Array, packed: jax.Array, order: jax.Array, vectors: jax.Array) -> jax.Array:
        def roughly(vector: jax.Array) -> jax.Array:
            substitute = functools.partial(jax.lax.linalg.triangular_solve, packed.T, left_side=True)
            return substitute(substitute(vector[order, None], lower=True, unit_diagonal=True))[:, 0]

        first = roughly(vectors[1])
        return first + roughly(vectors[0] - product(matrix, first))

    matrix, vectors = jax.lax.stop_gradient((matrix, jnp.stack([vector, nudged])))
    return one_at_a_time(refined)(matrix, *factors, vectors)
