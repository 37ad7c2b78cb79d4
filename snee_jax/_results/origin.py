"""Which rows of the user's table a batch came from."""

from typing import Any, NamedTuple

import numpy as np

from .design import label
from .status import Status

_MOST_ROWS = 10  # that a message names


class Origin(NamedTuple):
    index: Any  # a pandas index, or an array with a name or a number for each row
    faults: np.ndarray  # what is wrong with each row's data; empty text if nothing is

    @classmethod
    def numbered(cls, count: int) -> "Origin":
        return cls(np.arange(count), np.full(count, "", object))

    def take(self, rows: Any) -> "Origin":
        return Origin(self.index[rows], self.faults[rows])


def failed_rows(knees: Any, status: Status) -> str:
    """Those of a batch that have this status, by name, each with any fault in its data."""
    origin = knees._origin or Origin.numbered(len(knees))
    rows = np.flatnonzero(np.asarray(knees._code) == status)
    names = []
    for name, fault in zip(*origin.take(rows[:_MOST_ROWS]), strict=True):
        name = label(name) if isinstance(name, str) else f"row {name}"
        names.append(f"{name} ({fault})" if fault else name)
    more = len(rows) - len(names)
    return "; ".join(names) + (f"; and {more:,} more" if more else "")
