"""Reads a pandas object by its index wherever one can be passed, and never by position."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Names = tuple[str, ...]  # along one axis
Axes = tuple[Names, ...]  # of a Series or a DataFrame

_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?(?:\.0+)?)?")
_MEND = "Align it with `.reindex(...)`, or pass `.to_numpy()` to have it read by position."


def is_pandas(value: Any) -> bool:
    return hasattr(type(value), "reindex") and hasattr(type(value), "axes")


def is_default(index: Names) -> bool:
    """Whether it is 0, 1, 2, …, which names nothing."""
    return index == tuple(map(str, range(len(index))))


def names_of(axis: Iterable[Any]) -> Names:
    """As text, with one form for the dates that pandas, NumPy and `datetime` spell differently."""

    def spell(text: str) -> str:
        date = _DATE.fullmatch(text)
        return f"{date[1]} {date[2] or '00:00'}{date[3] or ':00'}" if date else text

    return tuple(spell(str(name)) for name in axis)


def places(own: Names, wanted: Names, argument: str, others: str) -> list[int]:
    """Where each wanted name stands among `own`. The index 0, 1, 2, … is read by position."""
    place = {name: position for position, name in enumerate(own)}
    if len(place) == len(own) == len(wanted) and place.keys() == set(wanted):
        return [place[name] for name in wanted]
    if own == wanted or is_default(own) or is_default(wanted):
        return list(range(len(own)))
    odd = sorted(set(own) ^ set(wanted))
    cause = f"only one of them has {odd[0]!r}" if odd else "it repeats a name"
    raise ValueError(
        f"`{argument}` has a pandas index that differs from {others}: {cause}. {_MEND}"
    )


def by_objective(value: Any, names: Sequence[str], argument: str) -> Any:
    """A Series, or the columns of a DataFrame, in the order of these objectives."""
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        return [by_objective(row, names, argument) for row in value]
    if not is_pandas(value):
        return value
    others = f"the objectives' names, {list(names)}"
    order = places(names_of(value.axes[-1]), names_of(names), argument, others)
    return np.asarray(value)[..., order]


class Alignment:
    """Puts the pandas objects among `x0`, `bounds` and `args` in one order.

    Each array of `x0` takes its order from `labels`, or else from the first index that it meets. An
    axis in `args` takes the order of the first one that has the same names.

    Args:
        known: the order of each array of `x0`, by its number, from a problem that is being copied.
        labels: of the variables.
        earlier: the axes of the `args` that new ones replace.
    """

    def __init__(
        self, known: tuple[tuple[int, Axes], ...], labels: Names | None, earlier: Axes = ()
    ) -> None:
        self.known = dict(known)
        self.labels = names_of(labels or ())
        self.earlier = earlier

    def __call__(self, values: list[Any], argument: str) -> list[Any]:
        """There is a value for each array of `x0`, which comes first."""
        if argument == "x0":
            self.offsets = np.cumsum([0, *map(_size, values)])
        return [
            self._aligned(_respelt(value), number, argument) if is_pandas(value) else value
            for number, value in enumerate(values)
        ]

    def _aligned(self, value: Any, number: int, argument: str) -> Any:
        own = tuple(map(tuple, value.axes))
        labels = self.labels[self.offsets[number] : self.offsets[number + 1]]
        if len(own) == 1 and sorted(own[0]) == sorted(labels):
            self.known[number] = (labels,)
        elif number not in self.known:
            self.known[number] = self._first_order(value, number, argument)
        if tuple(map(len, self.known[number])) != value.shape:
            return value  # which is refused for its shape

        pairs = list(zip(own, self.known[number], strict=True))
        orders = [places(*pair, argument, "that of the variables") for pair in pairs]
        self.known[number] = tuple(
            ours if is_default(first) and set(ours) != set(first) else first
            for ours, first in pairs
        )
        return np.asarray(value)[np.ix_(*orders)]

    def _first_order(self, value: Any, number: int, argument: str) -> Axes:
        """For an array of `x0` that has met no index yet."""
        if self.labels and value.ndim == 1:
            if argument != "x0":
                return (self.labels[self.offsets[number] : self.offsets[number + 1]],)
            # Labels may rename all of `x0`'s index, but to rename a part of it is a slip.
            if len(value) == len(self.labels) and not set(value.index).isdisjoint(self.labels):
                return (self.labels,)
        return tuple(_like(axis, self.earlier) or axis for axis in map(names_of, value.axes))

    def data(self, values: list[Any]) -> list[Any]:
        """The leaves of `args`, with an aligned array for each pandas object."""
        axes = (names_of(axis) for value in values if is_pandas(value) for axis in value.axes)
        met = [axis for axis in axes if is_default(axis)]  # these come first, and so never move
        aligned = [self._data(value, met) if is_pandas(value) else value for value in values]
        # An axis that has new names, as a moving window's dates do, is forgotten.
        lengths = set(map(len, met))
        kept = [axis for axis in self.earlier if len(axis) not in lengths]
        self.earlier = tuple(dict.fromkeys(axis for axis in met + kept if not is_default(axis)))
        return aligned

    def _data(self, value: Any, met: list[Names]) -> np.ndarray:
        variables = self._variables()
        orders = []
        for own in map(names_of, value.axes):
            wanted = _like(own, [*variables, *met, *self.earlier])
            if wanted is None:
                # Without the same names, it may still be meant for an axis of its length.
                similar = [axis for axis in variables + met if not set(axis).isdisjoint(own)]
                if value.ndim == 1 and len(own) > 1:
                    similar += variables
                wanted = next((axis for axis in similar if len(axis) == len(own)), own)
            others = "that of the variables" if wanted in variables else "another in `args`"
            orders.append(places(own, wanted, "args", others))
            met.append(own if is_default(wanted) and set(own) != set(wanted) else wanted)
        return np.asarray(value)[np.ix_(*orders)]

    def _variables(self) -> list[Names]:
        """The named axes of `x0`."""
        slices = map(slice, self.offsets[:-1], self.offsets[1:])
        axes = [self.labels, *(self.labels[part] for part in slices)]
        axes += [axis for known in self.known.values() for axis in known]
        return [axis for axis in axes if axis and not is_default(axis)]


def _size(value: Any) -> int:
    return sum(map(_size, value)) if type(value) is list else getattr(value, "size", 1)


def _like(own: Names, axes: Iterable[Names]) -> Names | None:
    """The first of the axes that has the same names, in any order."""
    return next((axis for axis in axes if len(axis) == len(own) and set(axis) == set(own)), None)


def _respelt(value: Any) -> Any:
    for number, axis in enumerate(value.axes):
        value = value.set_axis(list(names_of(axis)), axis=number)
    return value
