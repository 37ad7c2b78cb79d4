"""Dense factorisations.

A working set is solved by the null-space method (Nocedal and Wright, section 16.2): with P the
projector onto the null space of the active constraints, P H P + (I − P) is positive definite
exactly when the second-order condition holds. Dependent constraints are left out.

The right-hand sides come and go as columns. In between they are rows, which vectorise better.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.linalg import dot, factorize, is_definite, least_shift, row_basis, solve_factored
from ..._numerics.matrices import Matrix
from ..._numerics.precision import precision
from ..._numerics.vectors import largest, positive_or
from ..._runtime.control import when
from .system import BarrierSolve, Factor, Response, System, is_flat

# Among dependent rows, those just added come first, and then those held most firmly.
_NEW_ROW_PRIORITY = 10
_LEAST_PRIORITY = 1e-2
_LARGE_BASIS = 128  # rows: worth a branch that skips the projections when all are zero


class _Unconstrained(NamedTuple):
    factor: Array
    regularization: Array

    def solve(self, r: Array, c: Array, _: Any) -> Response:
        u = solve_factored(self.factor, -r.T)
        refinement = solve_factored(self.factor, self.regularization * u)
        load = self.regularization * refinement
        flat = is_flat(u, refinement, axis=1)
        return Response((u + refinement).T, c, flat, is_definite(self.factor), load.T)


class _Singletons(NamedTuple):
    """The variables that a constraint holds on its own, as |x| does."""

    pinned: Array
    owner: Array  # that constraint
    inverse: Array  # of its entry
    hessian: Array
    jacobian: Array


class _NullSpace(NamedTuple):
    """dx is a normal step, which meets the constraints, plus a step in their null space."""

    factor: Array  # of P (H + regularization) P + (I − P)
    regularization: Array
    basis: Array  # Q, of the Jacobian's rows
    mix: Array  # which turns those into it
    image: Array  # Q H
    singletons: _Singletons | None

    def project(self, vectors: Array) -> Array:
        """P times each row."""
        if self.singletons is not None:
            vectors = jnp.where(self.singletons.pinned, 0, vectors)
        return vectors - dot(dot(vectors, self.basis.T), self.basis)

    def solve(self, r: Array, c: Array, _: Any) -> Response:
        factor, regularization, basis, mix, image, alone = self
        r = r.T
        c = c.T
        held = jnp.zeros_like(r)
        if alone is not None:
            held = -c[:, alone.owner] * alone.inverse
            c += dot(held, alone.jacobian.T)
            r += dot(held, alone.hessian)
        normal = -dot(c, mix.T)  # in terms of the basis

        # One step of iterative refinement removes most of the regularisation's bias.
        u = solve_factored(factor, -self.project(r + dot(normal, image)))
        refinement = solve_factored(factor, self.project(regularization * u))
        step = dot(normal, basis) + self.project(u + refinement)

        # The multipliers, by least squares.
        dy = -dot(dot(r, basis.T) + dot(step, image.T), mix)
        if alone is not None:
            residual = r + dot(step, alone.hessian) + dot(dy, alone.jacobian)
            dy = dy.at[:, alone.owner].add(-residual * alone.inverse)
        load = self.project(regularization * refinement)
        flat = is_flat(u, refinement, axis=1)
        return Response((held + step).T, dy.T, flat, is_definite(factor), load.T)


def factorize_kkt(matrix: Matrix, system: System) -> Factor:
    hessian = matrix.entries
    regularization = system.regularization
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    regularized = hessian + regularization * identity
    firmness = system.firmness
    if not firmness.size:
        return _Unconstrained(factorize(regularized), regularization)

    priority = _LEAST_PRIORITY + firmness / positive_or(largest(firmness), 1)
    priority = jnp.where(firmness == 0, _NEW_ROW_PRIORITY, priority)
    rows = system.jacobian.entries
    alone = _singletons(hessian, rows, priority) if system.has_kinks else None
    pinned: Any = False if alone is None else alone.pinned
    basis, mix = row_basis(jnp.where(pinned, 0, rows), priority)
    if alone is not None:
        regularized = jnp.where(pinned | pinned[:, None], identity, regularized)

    # This keeps the matrix definite despite the round-off of projecting. It adds to the
    # regularisation, so the refinement and the test for a flat direction must count it too.
    margin = precision(hessian.dtype).flat * (basis**2).sum(0)

    def reduce() -> tuple[Array, Array]:
        """P H P + (I − P) for the regularised H, and Q H for the plain one.

        With P = I − Qᵀ Q and U = Q H − (Q H Qᵀ + I) Q / 2, the first is H − Uᵀ Q − Qᵀ U.
        """
        image = dot(basis, hessian)
        u = jnp.where(pinned, 0, image) + regularization * basis
        u -= (dot(dot(u, basis.T), basis) + basis) / 2
        return regularized - dot(u.T, basis) - dot(basis.T, u) + margin * identity, image

    may_skip = alone is not None and len(basis) > _LARGE_BASIS
    reduced, image = when(basis[0].any(), reduce, (regularized, basis)) if may_skip else reduce()
    return _NullSpace(factorize(reduced), regularization + margin, basis, mix, image, alone)


def _singletons(hessian: Array, rows: Array, priority: Array) -> _Singletons:
    alone = ((rows != 0).sum(1) == 1)[:, None] & (jnp.abs(rows) > precision(rows.dtype).rank)
    strength = jnp.where(alone, jnp.abs(rows) * priority[:, None], 0)
    pinned = strength.max(0) > 0
    owner = strength.argmax(0)
    inverse = jnp.where(pinned, 1 / rows[owner, jnp.arange(owner.size)], 0)
    return _Singletons(pinned, owner, inverse, hessian, rows)


def barrier_solver(
    hessian: Matrix,
    diagonal: Array,
    shares: Array,
    jacobian: Matrix,
    row_weights: Array,
    last_shift: Array,
) -> tuple[BarrierSolve, Array]:
    matrix = _condensed(hessian, diagonal, jacobian, row_weights)
    enough = jnp.where(jnp.isfinite(matrix).all(), len(matrix) * largest(matrix) + 1, 0)
    factor, shift = least_shift(
        lambda shift: factorize(matrix + jnp.diag(shift * shares)),
        matrix * jnp.nan,
        enough,
        last_shift,
    )
    return _condensed_solve(factor, jacobian, row_weights), shift


def definite_solver(
    hessian: Matrix, diagonal: Array, jacobian: Matrix, row_weights: Array
) -> BarrierSolve:
    matrix = _condensed(hessian, diagonal, jacobian, row_weights)
    margin = precision(matrix.dtype).roundoff * jnp.eye(len(matrix), dtype=matrix.dtype)
    return _condensed_solve(factorize(matrix * (1 + margin)), jacobian, row_weights)


def _condensed(hessian: Matrix, diagonal: Array, jacobian: Matrix, row_weights: Array) -> Array:
    """H + D + Aᵀ W A."""
    rows = jacobian.entries
    identity = jnp.eye(diagonal.size, dtype=bool)
    return hessian.entries + dot(rows.T * row_weights, rows) + jnp.where(identity, diagonal, 0)


def _condensed_solve(factor: Array, jacobian: Matrix, row_weights: Array) -> BarrierSolve:
    def solve(r: Array, target: Array) -> tuple[Array, Array]:
        dx = -solve_factored(factor, r + jacobian.transposed_times(row_weights * target))
        return dx, row_weights * (jacobian.times(dx) + target)

    return solve
