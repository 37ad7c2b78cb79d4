"""Which points beat which."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._results import Status
from .._runtime.arrays import NO, xp
from .._runtime.chunks import map_blocks
from .._runtime.trees import frozen, take
from .._solver import Box, Minimum
from .._solver.multistart import is_apart, weighted_sum

_COMPARISONS = 2**30  # past this many pairs, rows are compared with a sample of the others
_AT_ONCE = 2**16  # pairs


class Competitors(NamedTuple):
    row: Array  # among the known points
    exists: Array
    wins: Array  # it disproves the row's own minimum as the least


def lowest(minima: Minimum, weights: Array) -> Array:
    """Which of these minima is best at `weights`."""
    return weighted_sum(weights, minima).argmin()


def find_competitors(
    box: Box, known: Minimum, weights: Array, own: Minimum, goals: Goal | None = None
) -> Competitors:
    """For each row of `weights`, `own` and `goals`: the `known` point that is lowest there."""
    stride = sampling_stride(len(weights), len(known.status))
    f = known.f[::stride]
    usable = known.success[::stride]

    def least(block: tuple[Array, Goal | None]) -> tuple[Array, Array]:
        sums = xp.where(usable, _sums(f, *block), np.inf)
        return sums.argmin(1).astype(np.int32), sums.min(1)

    index, value = _for_each_row(least, (weights, goals), len(weights), len(f))
    competitor = take(known, index * stride)
    is_lower = weighted_sum(weights, own) - value > own.error + competitor.error
    return Competitors(index * stride, value < np.inf, is_apart(box, competitor, own) & is_lower)


def _sums(f: Array, weights: Array, goals: Goal | None) -> Array:
    """What each row of `weights` and `goals` minimises, at each of the points `f`."""
    if goals is None:
        return dot(weights, f.T)
    f = f[:, :-1].T  # the last is the shortfall from that point's own target
    ceilings, target, slopes = (part[:, :, None] for part in goals)
    sums = dot(weights[:, :-1], f) + weights[:, -1:] * (slopes * (f - target)).max(1)
    return xp.where((f <= ceilings).all(1), sums, np.inf)


def sampling_stride(rows: int, others: int) -> int:
    """Every how many of the others a row is compared with."""
    return -(-(rows * others) // _COMPARISONS)


def is_dominated(f: Array, points: Array, usable: Array, or_repeated: bool = False) -> Array:
    """For each row of `f`: whether a usable point is better in one objective, and worse in none.

    With `or_repeated`, the points are the rows of `f`, and an earlier one that is the same counts.
    """
    f, points = frozen((f, points))
    tolerance = precision(f.dtype)
    most = xp.max(points, 0, where=usable[:, None], initial=-np.inf)
    least = xp.min(points, 0, where=usable[:, None], initial=np.inf)
    noise = tolerance.flat * (most - least) + tolerance.roundoff * xp.maximum(most, -least)

    def is_beaten(rows: Array) -> Array:
        no_worse = usable
        better = NO
        repeats = or_repeated & (np.arange(len(points)) < rows[:, None])
        for own, others, margin in zip(f[rows].T, points.T, noise, strict=True):
            lead = own[:, None] - others
            no_worse = no_worse & (lead >= -margin)
            better = better | (lead > 100 * margin)
            repeats = repeats & (lead <= margin)
        return (no_worse & (better | repeats)).any(1)

    return _for_each_row(is_beaten, xp.arange(len(f)), len(f), len(points))


def mark_dominated(f: Array, status: Array) -> Array:
    """Sets DOMINATED on each successful row that another beats, or an earlier one repeats."""
    solved = status == Status.SUCCESS
    return as_dominated(solved & is_dominated(f, f, solved, or_repeated=True), status)


def as_dominated(rows: Array, status: Array) -> Array:
    return xp.where(rows, Status.DOMINATED, status).astype(np.int32)


def mark_crowded(places: Array, is_end: Array, status: Array) -> Array:
    """Sets DOMINATED on all rows but one near each target.

    The targets beyond the front's rim all lead to that rim, and would crowd it. `places` are the
    rows' regrets, in steps of the targets' lattice.
    """
    places = places - places.min(1, keepdims=True)
    if places.shape[1] == 2:  # its lattice may miss the centre, but not the ends
        places = (places[:, :1] - places[:, 1:]) + places.max(where=is_end[:, None], initial=0)
    cells = xp.round(places)
    solved = status == Status.SUCCESS
    index = xp.arange(len(places))
    offset = xp.where(is_end, -1, xp.abs(places - cells).sum(1))

    def is_crowded(rows: Array) -> Array:
        own = offset[rows, None]
        is_nearer = (offset < own) | ((offset == own) & (index < rows[:, None]))
        is_same_cell = (cells.T[:, None] == cells[rows].T[:, :, None]).all(0)
        return (solved & is_nearer & is_same_cell).any(1)

    dropped = solved & ~is_end & _for_each_row(is_crowded, index, len(index), len(index))
    return as_dominated(dropped, status)


def _for_each_row(compare: Callable[[Any], Any], rows: Any, count: int, others: int) -> Any:
    return map_blocks(compare, rows, min(max(_AT_ONCE // others, 1), count))
