"""What a solve is asked for, and what it gives."""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from .._results import Status
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import first_case
from .point import Point


class Effort(NamedTuple):
    """What a solve may leave out, and what it must not."""

    may_give_up: Any = NO  # early, since it is one start among many
    inexact: Any = NO  # it only explores, so a matrix-free solve needs only a few digits
    tangent: Any = YES  # without it, a solve that is not dense gives zeros for dx/dλ
    is_global: Any = NO  # other starts are tried too, so none may cross a pole


EXACT = Effort()


class Tangent(NamedTuple):
    """The derivatives of a solution with respect to the weights, which run along the last axis."""

    x: Array
    y: Array
    f: Array  # J
    is_zero: Array  # for each objective: its column of J is zero, to the problem's own scale
    is_unbounded: Array  # for each objective: its column of J is infinite
    is_sole: Array  # pivoting has proved x the only minimiser, whatever the other objectives are


class Minimum(NamedTuple):
    """How a solve has ended. With leading axes it holds many."""

    point: Point
    rows: Array  # the objectives and the constraints
    tangent: Tangent
    status: Array
    error: Array  # a bound on that of the weighted sum; infinite for a failure, unless on a jump
    maybe_tied: Array  # other points nearby may be as good
    iterations: Array  # of all the methods together

    @property
    def f(self) -> Array:
        return self.rows[..., : self.rows.shape[-1] - self.point.y.shape[-1]]

    def without_tangent(self) -> "Minimum":
        """Without its largest part, for a caller that keeps many."""
        return self._replace(tangent=cast(Tangent, None))

    @property
    def success(self) -> Array:
        return self.status == Status.SUCCESS


def first_status(endings: dict[Status, Array], otherwise: Any = Status.NOT_CONVERGED) -> Array:
    """The first status whose condition holds."""
    cases = [(holds, status) for status, holds in endings.items()]
    return first_case(cases, otherwise).astype(np.int32)


def once_feasible(status: Array, is_feasible: Array | bool = False) -> Array:
    """Replaces INFEASIBLE by NOT_CONVERGED, if some point is known to meet the constraints.

    A success among these statuses is such a point.
    """
    stalled = (status == Status.INFEASIBLE) & (is_feasible | (status == Status.SUCCESS).any())
    return xp.where(stalled, Status.NOT_CONVERGED, status).astype(np.int32)


def blank(q: int, point: Point) -> Minimum:
    """A placeholder with the shapes of a result for q objectives."""
    n = point.x.size
    m = point.y.size
    dtype = point.x.dtype
    no = xp.zeros(q, bool)
    dx, dy, df = (xp.zeros((rows, q), dtype) for rows in (n, m, q))
    return Minimum(
        point=point,
        rows=xp.zeros(q + m, dtype),
        tangent=Tangent(dx, dy, df, no, no, xp.asarray(False)),
        status=xp.asarray(Status.NOT_CONVERGED, np.int32),
        error=xp.asarray(np.inf, dtype),
        maybe_tied=xp.asarray(False),
        iterations=xp.zeros((), np.int32),
    )
