"""The inverse of one working set's KKT matrix, which principal pivoting leaves behind.

On that working set, Newton's method takes its step from it, and needs no factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.linalg import dot
from ..point import Point
from .system import Response


class Inverse(NamedTuple):
    """For the unknowns (x, y).

    Attributes:
        matrix: minus the inverse, among the basic unknowns. Its other entries do not count.
        is_basic: marks the free variables and the active multipliers.
        units: of the unknowns.
        scale: the unit of the weighted sum.
        is_valid: otherwise there is no inverse, or none that is accurate.
    """

    matrix: Array
    is_basic: Array
    units: Array
    scale: Array
    is_valid: Array

    @classmethod
    def none(cls, like: Point) -> "Inverse":
        zeros = jnp.zeros(like.x.size + like.y.size, like.x.dtype)
        matrix = jnp.zeros((zeros.size, zeros.size), zeros.dtype)
        return cls(matrix, zeros.astype(bool), zeros, jnp.ones((), zeros.dtype), jnp.array(False))

    def serves(self, point: Point) -> Array:
        """Whether it is accurate, and belongs to the working set of this point."""
        return self.is_valid & (self.is_basic == jnp.append(~point.fixed, point.active)).all()

    def solve(self, r: Array, c: Array) -> Response:
        """Solves H dx + Aᵀ dy = −r and A dx = −c, for columns of right-hand sides.

        A matrix that has an accurate inverse has no flat direction.
        """
        rhs = jnp.where(self.is_basic, jnp.hstack([r.T, c.T]) * (self.units / self.scale), 0)
        solution = jnp.where(self.is_basic, dot(rhs, self.matrix) * self.units, 0)
        dx, dy = jnp.split(solution.T, [len(r)])
        return Response(dx, dy, jnp.zeros(len(rhs), bool), jnp.array(True), jnp.zeros_like(r))
