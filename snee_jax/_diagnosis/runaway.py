"""The variables that a solve has driven towards infinity."""

import numpy as np

from .._model.start import bounds_of
from .._model.traced import Traced
from .._results.design import few, flat
from .._results.legend import Legend
from .._runtime.trees import PyTree

_FAR = 1e4  # times its start, or 1 if that is more
_MOST_NAMES = 6


def runaway(problem: Traced, legend: Legend, x: PyTree) -> str | None:
    start = flat(problem.x0)
    lower, upper = map(flat, bounds_of(problem))
    move = flat(x) - start
    is_open = np.where(move > 0, upper == np.inf, lower == -np.inf)
    distance = np.where(is_open & ~np.isnan(move), np.abs(move) / np.maximum(np.abs(start), 1), 0)
    if distance.max() < _FAR:
        return None

    # Others are often dragged a part of the way.
    has_fled = distance >= min(distance.max(), np.finfo(move.dtype).max) ** 0.5
    sentences = []
    for side, way, moves in (("upper", "Growing", move > 0), ("lower", "Falling", move < 0)):
        if (rows := np.flatnonzero(has_fled & moves)).size:
            names = few(legend.variables(problem.x0, rows[:_MOST_NAMES]), rows.size)
            sentences.append(f"{way} without limit, and with no {side} bound: {names}.")
    return " ".join([*sentences, "Add a bound, or check `maximize`."])
