"""Where a point lies between the best and the worst of each objective."""

from typing import Any

from .._numerics.precision import precision
from .._runtime.trees import numpy_for


def regret_and_bend(f: Any, own: Any, farthest: Any) -> tuple[Any, Any]:
    """The regret (f − best) / (worst − best), and the bend: see `Assessment`.

    The rows of `own` are the objectives' minimisers, and those of `farthest` the corners where
    each is worst. With NumPy arrays nothing is compiled.
    """
    xp = numpy_for(f, own, farthest)
    best = own.diagonal()
    ranges = farthest.diagonal() - own.diagonal()
    conflicts = ranges != 0
    ranges = xp.where(conflicts, ranges, 1)
    regret = (f - best) / ranges

    # Where minimisers tie, those that were found may coincide although others span a plane.
    normals, spans = _planes(xp.nan_to_num((xp.stack([own, farthest]) - best) / ranges))
    bend = 1 - (xp.where(spans[0], normals[0], normals[1]) * regret).sum()
    return xp.where(conflicts, regret, 0), xp.where(spans.any() & conflicts.all(), bend, xp.nan)


def _planes(points: Any) -> tuple[Any, Any]:
    """For each square matrix: the a with points @ a = 1, and whether its rows are independent.

    This is modified Gram–Schmidt on the equations, each with its right-hand side as a last column.
    On a batch of such small matrices it is many times quicker than LAPACK.
    """
    xp = numpy_for(points)
    rest = xp.concatenate([points, xp.ones_like(points[..., :1])], -1)
    normals = xp.zeros_like(points[:, 0])
    spans = xp.ones(len(points), bool)
    while rest.shape[1]:
        square = (rest[:, 0, :-1] ** 2).sum(-1)
        spans &= square > precision(points.dtype).loose ** 2
        first = rest[:, 0] / xp.sqrt(xp.where(spans, square, xp.inf))[:, None]
        normals = normals + first[:, -1:] * first[:, :-1]
        overlaps = (rest[:, 1:, :-1] * first[:, None, :-1]).sum(-1, keepdims=True)
        rest = rest[:, 1:] - overlaps * first[:, None]
    return normals, spans
