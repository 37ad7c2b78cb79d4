"""The solvers' linear systems, by dense, sparse or matrix-free linear algebra."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.matrices import Dense, Matrix, Sparse
from ..._numerics.precision import precision
from ..._numerics.vectors import largest, positive_or
from ..model import Model
from ..point import Point
from ..scaling import Scaling
from . import dense, matrix_free, sparse
from .system import BarrierSolve, Factor, Response, System

__all__ = ["KKT", "BarrierSolve", "Response", "barrier_solver", "definite_solver", "factorize_kkt"]

# A curvature is plainly real if the gradient's terms are within this factor of it.
_REAL_CURVATURE = 10


class KKT(NamedTuple):
    """The equations H dx + Aᵀ dy = −r and A dx = −c over the active rows of A, ready to solve."""

    factor: Factor  # of the scaled equations
    length: Array
    unit: Array
    inverse_norms: Array

    def solve(self, r: Array, c: Array, tolerances: Any = None) -> Response:
        """Only an iterative solver reads `tolerances`, which has one for each column."""
        factor, length, unit, inverse_norms = self
        r, c = Dense(r).scaled(length / unit).entries, Dense(c).scaled(inverse_norms).entries
        tolerances = precision(r.dtype).tight if tolerances is None else tolerances
        dx, dy, flat, ok = factor.solve(r, c, tolerances)
        return Response(length[:, None] * dx, (unit * inverse_norms)[:, None] * dy, flat, ok)


def factorize_kkt(
    model: Model, scaling: Scaling, point: Point, shift: Array, watch: Array | None = None
) -> KKT:
    """Fixed variables and inactive multipliers do not move. `shift` adds to H's diagonal. A trace
    of regularisation lets directions without curvature stay where they are."""
    tolerance, length = precision(shift.dtype), jnp.where(point.fixed, 0, scaling.length)
    diagonal = jnp.where(point.fixed, 0, scaling.diagonal * length * length)
    unit = positive_or(largest(diagonal), 1)
    # A start of almost zero gives a tiny magnitude, and so a diagonal that would swamp the
    # curvature.
    real = model.gradient_size <= _REAL_CURVATURE * model.curvature
    share = jnp.where(real, 2 * model.curvature / scaling.diagonal, 1).clip(max=1)
    regularization = tolerance.flat * positive_or(share * diagonal / unit, 1)
    regularization += jnp.where(point.fixed, 0, shift * (length / unit) * length)

    norms = positive_or(model.jacobian.row_norms(scaling.length), 1)
    inverse_norms = jnp.where(point.active, 1 / norms, 0)
    jacobian = model.jacobian.scaled(inverse_norms, length)
    firmness = jnp.abs(point.y)
    if model.kink_weights is not None:
        own = point.y.size - model.kink_weights.size
        firmness = firmness.at[own:].set(jnp.abs(model.kink_weights - firmness[own:]))
    system = System(
        regularization, jacobian, point, firmness * norms, model.kink_weights is not None
    )
    factor: Factor
    if model.hessian is None:
        factor = matrix_free.Products(
            lambda v: jnp.where(point.fixed, 0, length / unit * model.hvp(length * v)),
            regularization,
            watch,
        )
    else:
        hessian = model.hessian.scaled(length / unit, length)
        factor = _backend(hessian).factorize_kkt(hessian, system)
    return KKT(factor, length, unit, inverse_norms)


def barrier_solver(
    hessian: Matrix, diagonal: Array, jacobian: Matrix, row_weights: Array, last_shift: Array
) -> tuple[BarrierSolve, Array]:
    """Returns solve(r, t), and the shift that made H + D + Aᵀ W A positive definite.

    The solution (dx, y) has (H + D + shift) dx + Aᵀ y = −r and y = W (A dx + t).
    """
    # One variable's steep negative curvature, as of √x near 0, should not hold back the others.
    shares = (-hessian.diagonal() - diagonal).clip(min=1)
    backend = _backend(hessian)
    return backend.barrier_solver(hessian, diagonal, shares, jacobian, row_weights, last_shift)


def definite_solver(
    hessian: Matrix, diagonal: Array, jacobian: Matrix, row_weights: Array
) -> BarrierSolve:
    """The same for a convex problem, which needs no shift."""
    return _backend(hessian).definite_solver(hessian, diagonal, jacobian, row_weights)


def _backend(hessian: Matrix) -> Any:
    return sparse if isinstance(hessian, Sparse) else dense
