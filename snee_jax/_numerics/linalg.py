"""Linear algebra that stays fast on batches of tiny matrices, and survives rank deficiency."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import is_eager, xp
from .._runtime.control import anywhere, loop
from .._runtime.lapack import one_at_a_time
from .._runtime.trees import take
from .precision import precision
from .vectors import first_largest, first_true

# Up to these sizes fused elementwise code beats a call to BLAS or LAPACK.
_TINY_PRODUCT = 512
_TINY_SYSTEM = 8
_SMALL_SYSTEM = 48  # likewise under `vmap`, where LAPACK is called once for each matrix
_TALL = 4  # with this many rows per column, a Jacobian is cheaper column by column
# Inertia correction (Wächter and Biegler 2006, section 3.1): the first shift, and how the last
# one is lowered for a new matrix and raised after a failure.
_FIRST_SHIFT = 1e-4
_SHIFT_DECREASE = 3
_SHIFT_INCREASE = 6


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices.

    Small products are written out, so that they fuse. But under `vmap`, XLA sums many times too
    slowly along any axis but the last.
    """
    if b.ndim == 1:
        is_small = is_eager() or a.size <= _TINY_PRODUCT
        return (a * b).sum(-1) if is_small else jnp.matmul(a, b, precision="highest")
    if 0 < len(b) <= 2:
        return functools.reduce(operator.add, (a[..., k, None] * b[k] for k in range(len(b))))
    if is_eager() or (len(b) <= _TINY_SYSTEM and a.size * b.shape[1] <= _TINY_PRODUCT):
        return (a[..., None] * b).sum(-2)
    return jnp.matmul(a, b, precision="highest")


def diagonal_of(matrix: Array) -> Array:
    """As a slice, which fuses. That of `jnp.diag` is a gather."""
    return matrix.ravel()[:: len(matrix) + 1]


def norm(values: Array, axis: int = -1) -> Array:
    return root((values**2).sum(axis))


def root(squares: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    values, pull = jax.vjp(function, x)
    if values.size > _TALL * x.size:
        push = jax.linear_transpose(pull, values)
        return values, jax.vmap(lambda v: push((v,))[0], out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
    return values, jax.vmap(pull)(jnp.eye(values.size, dtype=x.dtype))[0]


def sweep(matrix: Array, k: Array | int) -> Array:
    """Exchanges unknown k and equation k of y = matrix @ x. All n exchanges invert the matrix."""
    in_row = (jnp.arange(matrix.shape[0]) == k)[:, None]
    in_column = jnp.arange(matrix.shape[1]) == k
    # Under `vmap`, these sums take fewer kernels than indexing does.
    old_row = jnp.where(in_row, matrix, 0).sum(0)
    column = jnp.where(in_column, matrix, 0).sum(1, keepdims=True)
    row = jnp.where(in_column, 1, -old_row) / jnp.where(in_column, old_row, 0).sum()
    return jnp.where(in_row, row, jnp.where(in_column, 0, matrix) + column * row)


def _inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the lower factor, by Gaussian elimination in place.

    An unknown that is coupled to no other takes no step. So at a solution with most variables on
    their bounds, there are few.
    """
    index = np.arange(len(matrix), dtype=np.int32)
    on_diagonal = index == index[:, None]

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, left = carry
        k = first_true(left)
        row = take(matrix, k)
        is_other = ~left | (index != k)  # under `vmap`, this matrix may have no step left
        left &= is_other
        multipliers = jnp.where(left, row / take(row, k), 0)
        # Column k now belongs to the inverse. A product clears it, since that vectorises.
        matrix = matrix * is_other - multipliers[:, None] * jnp.where(is_other, row, 1)
        return matrix, jnp.where(is_other, pivots, row), left

    is_coupled = ((matrix != 0) & ~on_diagonal).any(1)
    start = (matrix, diagonal_of(matrix), is_coupled)
    matrix, pivots, _ = loop(lambda last: anywhere(last[2].any()), eliminate, start, is_coupled[0])
    sizes = jnp.where((pivots > 0).all(), jnp.sqrt(pivots), jnp.nan)
    return jnp.where(index < index[:, None], matrix, on_diagonal) * (1 / sizes)[:, None]


@one_at_a_time
def _cholesky(matrix: Array) -> Array:
    """The upper factor. LAPACK stores columns, so with both transposes nothing is copied."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


@one_at_a_time
def _cholesky_solve(factor: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor.T, True), rhs.T).T


@one_at_a_time
def _pseudo_inverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(matrix, rtol=precision(matrix.dtype).rank)


def least_solution(matrix: Array, rhs: Array) -> Array:
    """The solution of least norm, for small equations that may be redundant."""
    inverse = _pseudo_inverse(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda v: dot(matrix, v), rhs, lambda _, v: dot(inverse, v), lambda _, v: dot(v, inverse)
    )


def factorize(matrix: Array) -> Array:
    """Prepares a symmetric matrix for `solve_factored`. NaN unless it is positive definite."""
    n = len(matrix)
    if n > _SMALL_SYSTEM:
        return _cholesky(matrix)
    if n > _TINY_SYSTEM:
        return _inverse_cholesky(matrix)

    def eliminate(k: Array | int, matrix: Array) -> Array:
        is_pivot = (np.arange(n) == k) & np.eye(n, dtype=bool)
        return sweep(jnp.where(is_pivot & (matrix <= 0), jnp.nan, matrix), k)

    return jax.lax.fori_loop(0, n, eliminate, matrix, unroll=n <= 3)


def least_shift(
    attempt: Callable[[Array], Array], failed: Array, enough: Array, last_shift: Array
) -> tuple[Array, Array]:
    """The factor of a matrix + shift · I, and about the least shift that makes it definite.

    `attempt` factorises for one shift, and gives NaN like `failed` unless that is enough.
    """
    least = precision(enough.dtype).flat
    resumed = jnp.where(last_shift > least, last_shift / _SHIFT_DECREASE, _FIRST_SHIFT)
    resumed = jnp.maximum(resumed, _SHIFT_INCREASE * least)

    def indefinite(carry: tuple[Array, Array]) -> Array:
        return ~is_definite(carry[0]) & (carry[1] <= enough)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.where(
            carry[1] > least, _SHIFT_INCREASE * carry[1], jnp.where(carry[1] > 0, resumed, least)
        )
        return attempt(shift), shift

    return loop(indefinite, retry, (failed, jnp.zeros_like(enough)), enough > 0)


def is_definite(factor: Array) -> Array:
    return jnp.isfinite(factor.ravel()[-1])


def solve_factored(factor: Array, rhs: Array) -> Array:
    """For one right-hand side, or for rows of them."""
    if len(factor) > _SMALL_SYSTEM:
        return _cholesky_solve(factor, rhs)
    if len(factor) > _TINY_SYSTEM:
        return dot(dot(rhs, factor.T), factor)
    return dot(rhs, factor.T)


def row_basis(rows: Array, priority: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q that span `rows` (of norm <= 1), and T such that Q = T @ rows.

    Gram–Schmidt with pivoting. A row that depends on those before it is left out, and the
    unused rows of Q and T are zero.
    """
    m, n = rows.shape
    rank = min(m, n)
    threshold = precision(rows.dtype).rank

    def add_row(k: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, mix, remainder = carry
        lengths = norm(remainder)
        pivot = first_largest(jnp.where(lengths > threshold, lengths * priority, 0))
        inverse = jnp.where(lengths[pivot] > threshold, 1 / lengths[pivot], 0)
        unit = remainder[pivot] * inverse
        recipe = ((jnp.arange(m) == pivot) - dot(dot(basis, rows[pivot]), mix)) * inverse
        here = (jnp.arange(rank) == k)[:, None]
        remainder = remainder - dot(remainder, unit)[:, None] * unit
        return jnp.where(here, unit, basis), jnp.where(here, recipe, mix), remainder

    empty = (jnp.zeros((rank, n), rows.dtype), jnp.zeros((rank, m), rows.dtype), rows)
    if rank <= _TINY_SYSTEM:
        return jax.lax.fori_loop(0, rank, add_row, empty, unroll=rank == 1)[:2]

    def unfinished(carry: tuple[Array, tuple[Array, ...]]) -> Array:
        return (carry[0] < rank) & (norm(carry[1][2]) > threshold).any()

    first: tuple[Array, tuple[Array, ...]] = (jnp.array(0), empty)
    _, (basis, mix, _) = loop(
        unfinished, lambda carry: (carry[0] + 1, add_row(*carry)), first, priority[0] > 0
    )
    return basis, mix
