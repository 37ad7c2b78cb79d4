"""Dense factorisations.

A working set is solved by the null-space method (Nocedal and Wright, section 16.2): with P the
projector onto the null space of the active constraints, P H P + (I − P) is positive definite
exactly when the second-order condition holds. Dependent constraints are left out.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics.linalg import dot, factorize, is_definite, least_shift, row_basis, solve_factored
from ..._numerics.matrices import Matrix
from ..._numerics.precision import precision
from ..._numerics.vectors import largest, positive_or
from ..._runtime.control import when
from .system import BarrierSolve, Response, Solve, System, is_flat

# Among dependent rows, those just added come first, and then those held most firmly.
_NEW_ROW_PRIORITY, _LEAST_PRIORITY = 10, 1e-2
_LARGE_BASIS = 128  # rows: worth a branch that skips the projections when all are zero


def kkt_solver(matrix: Matrix, system: System) -> Solve:
    hessian, regularization = matrix.entries, system.regularization[:, None]
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    regularized, firmness = hessian + regularization * identity, system.firmness

    if not firmness.size:
        factor = factorize(regularized)

        def solve_free(r: Array, c: Array, _: Any) -> Response:
            u = solve_factored(factor, -r)
            refinement = solve_factored(factor, regularization * u)
            return Response(u + refinement, c, is_flat(u, refinement), is_definite(factor))

        return solve_free

    priority = _LEAST_PRIORITY + firmness / positive_or(largest(firmness), 1)
    priority = jnp.where(firmness == 0, _NEW_ROW_PRIORITY, priority)
    rows, has_kinks = system.normals.entries, system.has_kinks
    none: Any = (False, None, None)
    pinned, owner, inverse = _singletons(rows, priority) if has_kinks else none
    basis, mix = row_basis(jnp.where(pinned, 0, rows), priority)

    def project(columns: Array) -> Array:
        columns = jnp.where(jnp.reshape(pinned, (-1, 1)), 0, columns)
        return columns - dot(basis.T, dot(basis, columns))

    def reduce() -> Array:
        across = dot(basis.T, basis) * (1 + precision(hessian.dtype).flat * identity)
        return project(project(regularized).T) + across + pinned * identity

    if has_kinks and len(basis) > _LARGE_BASIS:
        plain = jnp.where(pinned | pinned[:, None], identity, regularized)
        factor = factorize(when(basis[0].any(), reduce, plain))
    else:
        factor = factorize(reduce())

    def solve(r: Array, c: Array, _: Any) -> Response:
        normal = jnp.zeros_like(r)
        if has_kinks:
            normal = -c[owner] * inverse
            c += dot(rows, normal)
        normal -= dot(basis.T, dot(mix, c))
        u = solve_factored(factor, -project(r + dot(hessian, normal)))
        refinement = solve_factored(factor, project(regularization * u))
        total = normal + project(u + refinement)
        residual = r + dot(hessian, total)
        dy = -dot(mix.T, dot(basis, residual))
        if has_kinks:
            dy = dy.at[owner].add(-(residual + dot(rows.T, dy)) * inverse)
        return Response(total, dy, is_flat(u, refinement), is_definite(factor))

    return solve


def _singletons(rows: Array, priority: Array) -> tuple[Any, Any, Any]:
    """The variables that a row holds on its own, as |x| does; that row; and 1 / its entry."""
    alone = ((rows != 0).sum(1) == 1)[:, None] & (jnp.abs(rows) > precision(rows.dtype).rank)
    strength = jnp.where(alone, jnp.abs(rows) * priority[:, None], 0)
    pinned, owner = strength.max(0) > 0, strength.argmax(0)
    return pinned, owner, jnp.where(pinned, 1 / rows[owner, jnp.arange(owner.size)], 0)[:, None]


def barrier_solver(
    hessian: Matrix,
    diagonal: Array,
    shares: Array,
    normals: Matrix,
    row_weights: Array,
    last_shift: Array,
) -> tuple[BarrierSolve, Array]:
    rows = normals.entries
    matrix = hessian.entries + dot(rows.T * row_weights, rows) + jnp.diag(diagonal)
    enough = jnp.where(jnp.isfinite(matrix).all(), len(matrix) * largest(matrix) + 1, 0)
    factor, shift = least_shift(
        lambda shift: factorize(matrix + jnp.diag(shift * shares)),
        matrix * jnp.nan,
        enough,
        last_shift,
    )

    def solve(r: Array, target: Array) -> tuple[Array, Array]:
        dx = -solve_factored(factor, r + dot(row_weights * target, rows))
        return dx, row_weights * (dot(rows, dx) + target)

    return solve, shift
