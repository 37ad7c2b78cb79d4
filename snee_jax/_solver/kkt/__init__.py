"""The solvers' linear systems, by dense, sparse or matrix-free linear algebra."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics.matrices import Dense, Matrix, Sparse
from ..._numerics.precision import precision
from ..._numerics.vectors import largest, positive_or
from ..point import Point
from ..quadratic import Model, Scaling
from . import dense, matrix_free, sparse
from .system import BarrierSolve, Response, System

__all__ = ["BarrierSolve", "Response", "barrier_solver", "kkt_solver"]

# A curvature is plainly real if the gradient's terms are within this factor of it.
_REAL_CURVATURE = 10


def kkt_solver(
    model: Model, scaling: Scaling, point: Point, shift: Array, watch: Array | None = None
) -> Callable[..., Response]:
    """Returns solve(r, c), with H dx + Aᵀ dy = −r and A dx = −c over the active rows of A.

    Fixed variables and inactive multipliers do not move. `shift` adds to H's diagonal. A trace of
    regularisation lets directions without curvature stay where they are. An iterative solver takes
    a third argument, each column's tolerance.
    """
    tolerance, length = precision(shift.dtype), jnp.where(point.fixed, 0, scaling.length)
    diagonal = jnp.where(point.fixed, 0, scaling.diagonal * length * length)
    unit = positive_or(largest(diagonal), 1)
    # A start of almost zero gives a tiny magnitude, and so a diagonal that would swamp the
    # curvature.
    real = model.gradient_size <= _REAL_CURVATURE * model.curvature
    share = jnp.where(real, 2 * model.curvature / scaling.diagonal, 1).clip(max=1)
    regularization = tolerance.flat * positive_or(share * diagonal / unit, 1)
    regularization += jnp.where(point.fixed, 0, shift * (length / unit) * length)

    norms = positive_or(model.normals.row_norms(scaling.length), 1)
    inverse_norms = jnp.where(point.active, 1 / norms, 0)
    normals = model.normals.scaled(inverse_norms, length)
    firmness = jnp.abs(point.y)
    if model.kink_weights is not None:
        own = point.y.size - model.kink_weights.size
        firmness = firmness.at[own:].set(jnp.abs(model.kink_weights - firmness[own:]))
    system = System(
        regularization, normals, point, firmness * norms, model.kink_weights is not None
    )
    if model.hessian is None:
        solver = matrix_free.kkt_solver(
            lambda v: jnp.where(point.fixed, 0, length / unit * model.hvp(length * v)),
            system,
            watch,
        )
    else:
        hessian = model.hessian.scaled(length / unit, length)
        solver = (sparse if isinstance(hessian, Sparse) else dense).kkt_solver(hessian, system)

    def solve(r: Array, c: Array, tolerances: Any = tolerance.tight) -> Response:
        r, c = Dense(r).scaled(length / unit).entries, Dense(c).scaled(inverse_norms).entries
        dx, dy, flat, ok = solver(r, c, tolerances)
        return Response(length[:, None] * dx, (unit * inverse_norms)[:, None] * dy, flat, ok)

    return solve


def barrier_solver(
    hessian: Matrix, diagonal: Array, normals: Matrix, row_weights: Array, last_shift: Array
) -> tuple[BarrierSolve, Array]:
    """Returns solve(r, t), and the shift that made H + D + Aᵀ W A positive definite.

    The solution (dx, y) has (H + D + shift) dx + Aᵀ y = −r and y = W (A dx + t).
    """
    backend = sparse if isinstance(hessian, Sparse) else dense
    # One variable's steep negative curvature, as of √x near 0, should not hold back the others.
    shares = (-hessian.diagonal() - diagonal).clip(min=1)
    return backend.barrier_solver(hessian, diagonal, shares, normals, row_weights, last_shift)
