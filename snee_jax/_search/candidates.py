"""The local knees that a search ends with, by any route, and the choice among them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._model.program import Program
from .._results import History, Status
from .._runtime.arrays import xp
from .._runtime.trees import repeat, take
from .._solver import Minimum, Point
from .landscape import Landscape
from .limits import meets
from .minimax import Binding
from .options import Options
from .ranking import has_tie, winner


class Candidates(NamedTuple):
    """Each field has a row for each knee."""

    weights: Array
    value: Array  # log MCF; infinite for a row that is no knee
    minimum: Minimum
    status: Array
    history: History
    iterations: Array
    at_end: Array
    disagree: Array  # starts in x have reached different minima
    doubt: Array  # the code of a `Doubt`
    is_tied: Array  # see `Knee`
    # What holds it in place, if a descent has found it.
    landscape: Landscape | None = None
    binding: Binding | None = None
    competitor: Point | None = None  # beyond the last boundary; a convex problem has none

    def winner(self) -> Array:
        return winner(self.weights, self.value, self.minimum.f)


def at_equal_weights(minima: Minimum) -> Candidates:
    """With two objectives, every minimum at equal weights is a knee with an MCF of 1."""
    f = minima.f
    no = xp.zeros_like(minima.success)
    weights = xp.full_like(f, 0.5)
    value = xp.where(minima.success, 0, xp.inf).astype(f.dtype)
    history = History(weights[:, None], xp.exp(value)[:, None], f[:, None])
    zeros = xp.zeros(len(f), np.int32)
    return Candidates(weights, value, minima, minima.status, history, zeros + 1, no, no, zeros, no)


def chosen(
    program: Program, found: Candidates, options: Options, ranges: Array | None = None
) -> Candidates:
    """Rules out those that break a limit, and keeps just the winner unless every knee is wanted.

    Several candidates need the objectives' `ranges`, in which ties are measured.
    """
    is_allowed = meets(program, found.minimum).all(1)
    found = found._replace(value=xp.where(is_allowed, found.value, np.inf))
    if ranges is None:
        return found
    value = xp.where(found.status == Status.SUCCESS, found.value, np.inf)
    found = found._replace(is_tied=has_tie(value, found.minimum.f, ranges))
    return found if options.every_knee else repeat(take(found, found.winner()), 1)


def breaks_limits(program: Program, found: Candidates) -> Array:
    """Whether the winner breaks a limit."""
    minimum = take(found.minimum, found.winner())
    return minimum.success & ~meets(program, minimum).all()


def validated(program: Program, starts: Array | None, floor: Array) -> Program:
    """With a fault for any input that could not be checked while it was traced."""
    valid = (xp.asarray(floor) >= 0) & (xp.asarray(floor) <= 1 / program.q + 1e-7)
    if starts is not None:
        rows = xp.asarray(starts)
        valid &= (rows >= 0).all() & (rows.sum(1) > 0).all() & xp.isfinite(rows).all()
    return program.requiring(valid)
