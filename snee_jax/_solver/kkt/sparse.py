"""Sparse factorisations of the whole KKT matrix, on the host.

With n variables, it has n positive eigenvalues exactly when the Hessian is positive definite along
the constraints (Nocedal and Wright, theorem 16.3). A tiny term on the constraints' diagonal keeps
it regular when they are dependent.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from ..._numerics import ldl
from ..._numerics.linalg import least_shift
from ..._numerics.matrices import Matrix, Sparse
from ..._numerics.precision import precision
from ..._numerics.vectors import largest
from ..._runtime.control import when
from .system import BarrierSolve, Factor, Response, System, is_flat

_DEPENDENCE = 100  # times eps: the term on the constraints' diagonal
_SUSPECT = 1e3  # a regularisation that bears this many times its size of the load may hide a flat
_BARRIER_TOLERANCE = 1e-7  # the relative error that a step of an interior-point method may have


class _Assembled(NamedTuple):
    """The host keeps its factors."""

    matrix: ldl.Symmetric
    regularization: Array

    def solve(self, r: Array, c: Array, _: Any) -> Response:
        matrix = self.matrix
        tolerance = precision(r.dtype)
        n = len(r)
        first, ok = ldl.solve(matrix, n, -jnp.concatenate([r, c]), tolerance.tight, strict=True)
        load = self.regularization[:, None] * first[:n]
        suspect = largest(load, 0) > _SUSPECT * tolerance.flat * largest(r, 0)
        load = jnp.pad(jnp.where(suspect, load, 0), ((0, len(c)), (0, 0)))
        refinement, _ = ldl.solve(matrix, n, load, tolerance.loose, strict=True)
        dx, dy = jnp.split(first + refinement, [n])
        load = self.regularization[:, None] * refinement[:n]
        return Response(dx, dy, is_flat(first[:n], refinement[:n]), ok, load)


def factorize_kkt(hessian: Matrix, system: System) -> Factor:
    point = system.point
    regularization = system.regularization
    tiny = _DEPENDENCE * precision(regularization.dtype).eps
    diagonal = jnp.concatenate(
        [jnp.where(point.fixed, 1, regularization), jnp.where(point.active, -tiny, -1)]
    )
    return _Assembled(_assemble(hessian, system.jacobian, diagonal), regularization)


def barrier_solver(
    hessian: Matrix,
    diagonal: Array,
    shares: Array,
    jacobian: Matrix,
    row_weights: Array,
    last_shift: Array,
) -> tuple[BarrierSolve, Array]:
    n = diagonal.size
    matrix = _assemble(hessian, jacobian, jnp.concatenate([diagonal, -1 / row_weights]))

    def attempt(shift: Array) -> Array:
        shifted = matrix.diagonal + jnp.pad(shift * shares, (0, row_weights.size))
        nothing = jnp.zeros((shifted.size, 0), shift.dtype)
        _, ok = ldl.solve(matrix._replace(diagonal=shifted), n, nothing, 1)
        return jnp.where(ok, shifted, jnp.nan)

    size = jnp.abs(hessian.entries).sum()
    enough = jnp.where(jnp.isfinite(size), size + 1, 0)
    # The same diagonal, to the last bit, lets the host reuse its factor.
    shifted, shift = least_shift(attempt, matrix.diagonal * jnp.nan, enough, last_shift)
    matrix = matrix._replace(diagonal=shifted)

    def solve(r: Array, target: Array) -> tuple[Array, Array]:
        rhs = -jnp.concatenate([r, target])[:, None]
        solution = when(
            (rhs != 0).any(), lambda: ldl.solve(matrix, n, rhs, _BARRIER_TOLERANCE)[0], rhs
        )[:, 0]
        return solution[:n], solution[n:]

    return solve, shift


def definite_solver(
    hessian: Matrix, diagonal: Array, jacobian: Matrix, row_weights: Array
) -> BarrierSolve:
    matrix = _assemble(hessian, jacobian, jnp.concatenate([diagonal, -1 / row_weights]))

    def solve(r: Array, target: Array) -> tuple[Array, Array]:
        rhs = -jnp.concatenate([r, target])
        solution = ldl.solve_quasidefinite(matrix, r.size, rhs, _BARRIER_TOLERANCE)
        return solution[: r.size], solution[r.size :]

    return solve


def _assemble(hessian: Matrix, jacobian: Matrix, diagonal: Array) -> ldl.Symmetric:
    h = cast(Sparse, hessian)
    a = cast(Sparse, jacobian)
    return ldl.Symmetric(
        jnp.concatenate([h.rows, a.columns]),
        jnp.concatenate([h.columns, a.rows + h.shape[0]]),
        jnp.concatenate([h.entries, a.entries]),
        diagonal,
    )
