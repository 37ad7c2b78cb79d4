"""Puts the pandas objects among `x0` and `bounds` in one order, so none is read by position."""

from typing import Any

import numpy as np

Axes = tuple[tuple[str, ...], ...]  # of a Series or a DataFrame


class Alignment:
    """Each array of `x0` takes its order from `labels`, or else from the first index that it meets.

    Args:
        known: the order of each array, by its number, from the problem that is being copied.
    """

    def __init__(self, known: tuple[tuple[int, Axes], ...], labels: tuple[str, ...] | None) -> None:
        self.known = dict(known)
        self.labels = labels or ()

    def __call__(self, values: list[Any], argument: str) -> list[Any]:
        """There is a value for each array of `x0`, which comes first."""
        if argument == "x0":
            self.offsets = np.cumsum([0, *(_size(value) for value in values)])
        return [
            self._aligned(value, number, argument) if _is_pandas(value) else value
            for number, value in enumerate(values)
        ]

    def _aligned(self, value: Any, number: int, argument: str) -> Any:
        own = tuple(tuple(map(str, axis)) for axis in value.axes)
        labels = self.labels[self.offsets[number] : self.offsets[number + 1]]
        if len(own) == 1 and sorted(own[0]) == sorted(labels):
            self.known[number] = (labels,)
        wanted = self.known.get(number, own)
        if tuple(map(len, wanted)) != value.shape:
            return value  # which is refused for its shape
        places = [_places(*pair, argument) for pair in zip(own, wanted, strict=True)]
        pairs = zip(own, wanted, strict=True)
        self.known[number] = tuple(
            ours if _is_default(first) and set(ours) != set(first) else first
            for ours, first in pairs
        )
        return np.asarray(value)[np.ix_(*places)]


def _is_pandas(value: Any) -> bool:
    return hasattr(type(value), "reindex") and hasattr(type(value), "axes")


def _size(value: Any) -> int:
    return sum(map(_size, value)) if type(value) is list else getattr(value, "size", 1)


def _is_default(index: tuple[str, ...]) -> bool:
    return index == tuple(map(str, range(len(index))))


def _places(own: tuple[str, ...], wanted: tuple[str, ...], argument: str) -> list[int]:
    places = {name: place for place, name in enumerate(own)}
    if len(places) == len(own) and places.keys() == set(wanted):
        return [places[name] for name in wanted]
    if own == wanted or _is_default(own) or _is_default(wanted):  # which names nothing
        return list(range(len(own)))
    odd = sorted(set(own) ^ set(wanted))
    cause = f"only one of them has {odd[0]!r}" if odd else "it repeats a name, in another order"
    raise ValueError(
        f"`{argument}` has a pandas index that differs from that of the variables: {cause}. "
        "Align it with `.reindex(...)`, or pass `.to_numpy()` to have it read by position."
    )
