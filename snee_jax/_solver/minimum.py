"""What a solve is asked for, and what it gives."""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from .._results import Status
from .._runtime.arrays import NO, YES, xp
from .point import Point


class Effort(NamedTuple):
    """What a solve may leave out, and what it must not."""

    may_give_up: Any = NO  # early, since it is one start among many
    rough: Any = NO  # it only explores, so a matrix-free solve needs only a few digits
    tangent: Any = YES  # without it, a solve that is not dense gives zeros for dx/dλ
    is_global: Any = NO  # other starts are tried too, so none may cross a pole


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
    error: Array  # a bound on that of the weighted sum; infinite for a failure, unless on a jump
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
    return xp.where(stalled, Status.NOT_CONVERGED, status).astype(np.int32)


def blank(q: int, point: Point) -> Minimum:
    """A placeholder with the shapes of a result for q objectives."""
    n, m, dtype = point.x.size, point.y.size, point.x.dtype
    no = xp.zeros(q, bool)
    dx, dy, df = (xp.zeros((rows, q), dtype) for rows in (n, m, q))
    return Minimum(
        point=point,
        rows=xp.zeros(q + m, dtype),
        tangent=Tangent(dx, dy, df, no, no),
        status=xp.asarray(Status.NOT_CONVERGED, np.int32),
        error=xp.asarray(np.inf, dtype),
        maybe_tied=xp.asarray(False),
    )
