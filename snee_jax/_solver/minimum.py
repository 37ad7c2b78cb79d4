"""What a solve is asked for, and what it gives."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._results import Status
from .point import Point


class Effort(NamedTuple):
    """What a solve may leave out, and what it must not."""

    may_give_up: Array | bool = False  # early, since it is one start among many
    rough: Array | bool = False  # a matrix-free solve needs only a few digits
    tangent: Array | bool = True  # without it, a solve that is not dense gives zeros for dx/dλ
    is_global: Array | bool = False  # other starts are tried too, so none may cross a pole


EXACT = Effort()


class Tangent(NamedTuple):
    """Derivatives of a solution with respect to the weights, which run along the last axis."""

    x: Array
    y: Array
    f: Array  # J
    still: Array  # for each objective: its column of J is zero, to the problem's own scale
    jumps: Array  # for each objective: its column of J is infinite


class Minimum(NamedTuple):
    point: Point
    rows: Array  # the objectives and the constraints
    tangent: Tangent
    status: Array
    error: Array  # a bound on that of the weighted sum
    maybe_tied: Array  # other points nearby may be as good

    @property
    def f(self) -> Array:
        return self.rows[..., : self.rows.shape[-1] - self.point.y.shape[-1]]

    def without_tangent(self) -> "Minimum":
        """For keeping many."""
        return self._replace(tangent=cast(Tangent, None))

    @property
    def success(self) -> Array:
        return self.status == Status.SUCCESS


def once_feasible(status: Array, is_feasible: Array | bool = False) -> Array:
    """The statuses of solves under the same constraints. If any point is known to meet those, a
    solve that found none has only stalled."""
    stalled = (status == Status.INFEASIBLE) & (is_feasible | (status == Status.SUCCESS).any())
    return jnp.where(stalled, Status.NOT_CONVERGED, status).astype(jnp.int32)


def blank(program: Program, point: Point) -> Minimum:
    """A placeholder with the shapes of a result."""
    q, dtype, no = program.q, program.dtype, jnp.zeros(program.q, bool)
    dx, dy, df = (jnp.zeros((rows, q), dtype) for rows in (program.n, program.m, q))
    rows, status = jnp.zeros(q + program.m, dtype), jnp.int32(Status.NOT_CONVERGED)
    tangent = Tangent(dx, dy, df, no, no)
    return Minimum(point, rows, tangent, status, jnp.zeros((), dtype), jnp.array(False))
