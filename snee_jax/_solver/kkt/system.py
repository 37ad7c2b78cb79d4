"""What the backends take and give. Their matrices are scaled to entries of about 1."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from ..._numerics.matrices import Matrix
from ..._numerics.vectors import largest
from ..point import Point

# A solution that owes more than this share to the regularisation has no curvature behind it.
REGULARIZED_SHARE = 0.1


class System(NamedTuple):
    regularization: Array
    jacobian: Matrix  # zero in inactive rows and fixed columns
    point: Point
    firmness: Array  # how far each multiplier is from the value at which its row would leave
    has_kinks: bool


class Response(NamedTuple):
    """A column for each right-hand side."""

    dx: Array
    dy: Array
    flat: Array  # the column runs along a direction without curvature: it is really infinite
    ok: Array  # the reduced Hessian is semidefinite, and the solve converged
    load: Array  # the part of −r that the regularisation bears, and H dx does not


class Factor(Protocol):
    def solve(self, r: Array, c: Array, tolerances: Any, /) -> Response: ...


KKTSolve = Callable[[Array, Array, Any], Response]  # see `KKT.solve`
BarrierSolve = Callable[[Array, Array], tuple[Array, Array]]


def is_flat(first: Array, refinement: Array, axis: int = 0) -> Array:
    """From a solution, and the step of iterative refinement that removes the regularisation."""
    return largest(refinement, axis) > REGULARIZED_SHARE * largest(first, axis)
