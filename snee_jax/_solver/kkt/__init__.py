"""The solvers' linear systems, by dense, sparse or matrix-free linear algebra."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.matrices import Dense, Matrix, Sparse
from ..._numerics.precision import precision
from ..._numerics.vectors import largest, positive_or
from ..._runtime.control import loop, varies_like
from ..model import Model
from ..point import Point
from ..scaling import Scaling
from . import dense, matrix_free, sparse
from .system import BarrierSolve, Factor, KKTSolve, Response, System

__all__ = [
    "KKT",
    "BarrierSolve",
    "KKTSolve",
    "Response",
    "barrier_solver",
    "definite_solver",
    "factorize_kkt",
]

# A curvature is plainly real if the gradient's terms are within this factor of it.
_REAL_CURVATURE = 10
# Corrections that shrink more slowly than this belong to a curvature that is all round-off.
_SLOWEST_REFINEMENT = 0.9
_MAX_REFINEMENTS = 50


class _Refinement(NamedTuple):
    running: Array
    solves: Array
    r: Array  # what is left of the right-hand sides
    c: Array
    dx: Array  # the solution so far
    dy: Array
    size: Array  # of the last correction


class KKT(NamedTuple):
    """The equations H dx + Aᵀ dy = −r and A dx = −c over the active rows of A, ready to solve.

    Attributes:
        factor: of the equations in the three units that follow, with H regularised.
        length: of each variable. Zero if it is fixed.
        unit: of the weighted sum.
        inverse_norms: of the rows. Zero for those that are not active.
    """

    factor: Factor
    length: Array
    unit: Array
    inverse_norms: Array

    def solve(self, r: Array, c: Array, tolerances: Any = None) -> Response:
        """For columns of right-hand sides. Only an iterative solver reads their `tolerances`."""
        tolerances = precision(r.dtype).tight if tolerances is None else tolerances
        response = self.factor.solve(*self._scaled(r, c), tolerances)
        dx, dy = self._unscaled(response.dx, response.dy)
        return response._replace(dx=dx, dy=dy)

    def solve_exactly(self, r: Array, c: Array) -> tuple[Array, Array]:
        """dx and dy for one right-hand side, without the bias of the regularisation.

        This is iterated Tikhonov regularisation (Riley 1955): the load that the regularisation
        bears is solved for again, for as long as the corrections shrink. Along a direction with no
        curvature at all they do not, and there the first solution stands. It is NaN at a saddle.
        """
        tolerance = precision(r.dtype)

        def refine(last: _Refinement) -> _Refinement:
            new = self.factor.solve(last.r, last.c, tolerance.tight)
            size = largest(new.dx)
            is_first = last.solves == 0
            helps = is_first | (size < _SLOWEST_REFINEMENT * last.size)
            dx = last.dx + jnp.where(new.ok, jnp.where(helps, new.dx, 0), jnp.nan)
            dy = last.dy + jnp.where(helps, new.dy, 0)
            # The regularisation is about `flat`, so this bounds the next correction.
            matters = largest(new.load) / tolerance.flat > tolerance.loose * largest(dx)
            running = helps & matters & (last.solves < _MAX_REFINEMENTS)
            return _Refinement(running, last.solves + 1, -new.load, 0 * last.c, dx, dy, size)

        r, c = self._scaled(r[:, None], c[:, None])
        first = _Refinement(jnp.array(True), jnp.array(0), r, c, 0 * r, 0 * c, 0 * self.unit)
        last = loop(lambda last: last.running, refine, first, varies_like((self.length, r, c)))
        dx, dy = self._unscaled(last.dx, last.dy)
        return dx[:, 0], dy[:, 0]

    def _scaled(self, r: Array, c: Array) -> tuple[Array, Array]:
        r = Dense(r).scaled(self.length / self.unit).entries
        return r, Dense(c).scaled(self.inverse_norms).entries

    def _unscaled(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        return self.length[:, None] * dx, (self.unit * self.inverse_norms)[:, None] * dy


def factorize_kkt(
    model: Model, scaling: Scaling, point: Point, shift: Array, watch: Array | None = None
) -> KKT:
    """Scales and factorises the equations of the point's working set.

    Fixed variables and inactive multipliers do not move. `shift` adds to H's diagonal. So does a
    tiny regularisation, which lets the directions without curvature stay where they are.
    """
    tolerance = precision(shift.dtype)
    length = jnp.where(point.fixed, 0, scaling.length)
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
