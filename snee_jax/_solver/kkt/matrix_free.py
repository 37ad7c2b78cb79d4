"""Conjugate gradients on Hessian-vector products, for problems with only bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.conjugate_gradients import conjugate_gradients
from ..._numerics.linalg import dot
from ..._numerics.precision import precision
from ..._numerics.vectors import largest
from .system import REGULARIZED_SHARE, Response

_MAX_ITERATIONS = 5_000


class Products(NamedTuple):
    """In place of a factorisation."""

    hvp: Callable[[Array], Array]
    regularization: Array
    watch: Array | None

    def solve(self, r: Array, c: Array, tolerances: Any) -> Response:
        u, flat, ok = jax.lax.map(self._column, (-r.T, jnp.zeros_like(r[0]) + tolerances))
        # Another solve is costly, so the load counts only where it is a fair share of r.
        load = self.regularization[:, None] * u.T
        matters = largest(load, 0) > precision(r.dtype).loose * largest(r, 0)
        return Response(u.T, c, flat, ok.all(), jnp.where(matters, load, 0))

    def _column(self, task: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        rhs, tolerance = task
        found = conjugate_gradients(
            lambda v: self.hvp(v) + self.regularization * v,
            rhs,
            tolerance,
            _MAX_ITERATIONS,
            None,
            self.watch,
        )
        flat = dot(found.x**2, self.regularization) > REGULARIZED_SHARE * dot(found.x, rhs)
        return found.x, flat, found.definite & ~found.running
